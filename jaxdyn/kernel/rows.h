// The inner loops. Each is a template on the vector width, and is built for every instruction set.
#pragma once

#include "plan.h"

namespace jaxdyn {

#define INLINE inline __attribute__((always_inline))
#define EACH_VECTOR _Pragma("GCC unroll 4") for (int v = 0; v < 4; ++v)

// Four vectors of real parts and four of imaginary parts, which stay in registers.
template <int Lanes>
struct Block {
  // Runs start at any double. `auto` and template deduction drop this alignment, so name the type.
  typedef double Vector __attribute__((vector_size(8 * Lanes), aligned(8), may_alias));
  static constexpr Index kSize = 4 * Lanes;
  Vector re[4] = {}, im[4] = {};

  static INLINE const Vector* at(const double* p) { return reinterpret_cast<const Vector*>(p); }
  static INLINE Vector* at(double* p) { return reinterpret_cast<Vector*>(p); }

  // Left to itself the compiler keeps eight addresses in registers, and spills the sums.
  static INLINE const Vector* opaque(const double* p) {
    asm("" : "+r"(p));
    return at(p);
  }
  template <class V = Vector>
  static INLINE void permute(Vector& to, const Vector& source, Index flip) {
    const V from = source;
#ifdef __clang__
    for (int i = 0; i < Lanes; ++i) to[i] = from[i ^ flip];
#else
    static constexpr Index kLanes[8] = {0, 1, 2, 3, 4, 5, 6, 7};
    decltype(from < from) order;
    __builtin_memcpy(&order, kLanes, sizeof(order));
    to = __builtin_shuffle(from, order ^ flip);
#endif
  }

  // Copy the block at `column ^ flip` of a row to `out`, in the order of `column`.
  static INLINE void gather(const double* row, Index gap, Index column, Index flip, double* out) {
    const double* x = row + (column ^ (flip & -kSize));
    EACH_VECTOR {
      const Index u = v ^ (flip / Lanes & 3);
      permute(at(out)[v], at(x)[u], flip & (Lanes - 1));
      permute(at(out + kSize)[v], at(x + gap)[u], flip & (Lanes - 1));
    }
  }

  template <int Bit>
  INLINE void add_near(const double* near, const double* row, Index column) {
    constexpr Index flip = 1 << Bit;
    const double c = near[Bit];
    if (c != 0) {
      const Vector* x = opaque(row + (column ^ (flip & -kSize)));
      EACH_VECTOR {
        Vector a, b;
        permute(a, x[v ^ (flip / Lanes & 3)], flip & (Lanes - 1));
        permute(b, x[kChunk / Lanes + (v ^ (flip / Lanes & 3))], flip & (Lanes - 1));
        re[v] += c * a, im[v] += c * b;
      }
    }
    if constexpr (Bit < 4) add_near<Bit + 1>(near, row, column);
  }

  INLINE void add(const Stencil& stencil, const double* x, Index row, Index stride, Index column) {
    for (const auto& far : stencil.far) add(far.c, x + (row ^ far.rows) * stride + column, kChunk);
    add_near<0>(stencil.near, x + row * stride, column);
  }

  INLINE void store(double* x, Index width) const {
    EACH_VECTOR { at(x)[v] = re[v], at(x + width)[v] = im[v]; }
  }
  INLINE void scale(double c) { EACH_VECTOR { re[v] *= c, im[v] *= c; } }
  INLINE void add(double c, const double* x, Index width) {
    const Vector *p = opaque(x), *q = opaque(x + width);
    EACH_VECTOR { re[v] += c * p[v], im[v] += c * q[v]; }
  }
  INLINE void add_imaginary(double c, const double* x, Index width) {
    const Vector *p = opaque(x), *q = opaque(x + width);
    EACH_VECTOR { re[v] -= c * q[v], im[v] += c * p[v]; }
  }

  // Add one pass's coefficients times the run of the state at x.
  INLINE void add(int kind, const double* c, Index plane, Index column, const double* x, Index width) {
    if (kind < kWide) {
      if (kind & kReal) add(c[0], x, width);
      if (kind & kImaginary) add_imaginary(c[plane], x, width);
      return;
    }
    const Vector *p = opaque(x), *q = opaque(x + width);
    if (kind & kReal) {
      const Vector* a = opaque(c + column);
      EACH_VECTOR { re[v] += a[v] * p[v], im[v] += a[v] * q[v]; }
    }
    if (kind & kImaginary) {
      const Vector* b = opaque(c + plane + column);
      EACH_VECTOR { re[v] -= b[v] * q[v], im[v] += b[v] * p[v]; }
    }
  }

  // Add a + ib times the block at x, whose planes are adjacent.
  INLINE void add_complex(double a, double b, const double* x) {
    const Vector* p = opaque(x);
    EACH_VECTOR {
      const Vector c = p[v], d = p[4 + v];
      re[v] += a * c, im[v] += a * d;
      re[v] -= b * d, im[v] += b * c;
    }
  }

  // Add conj(x) times y.
  INLINE void add_product(const double* x, Index x_width, const double* y, Index y_width) {
    const Vector *a = opaque(x), *b = opaque(x + x_width), *c = opaque(y), *d = opaque(y + y_width);
    EACH_VECTOR {
      re[v] += a[v] * c[v], im[v] += a[v] * d[v];
      re[v] += b[v] * d[v], im[v] -= b[v] * c[v];
    }
  }

  // Add this block to an entry's sums, which are laid out as for `correlate`.
  INLINE void deposit(int kind, double* sums, Index plane, Index column) const {
    if (kind & kWide) {
      EACH_VECTOR { at(sums + column)[v] += re[v], at(sums + plane + column)[v] += im[v]; }
    } else {
      *at(sums) += re[0] + re[1] + re[2] + re[3], *at(sums + plane) += im[0] + im[1] + im[2] + im[3];
    }
  }

  // Add conj(this) times the run at x to the sums that `kind` asks for. A scalar entry's sums are
  // the first vector of each plane; a wide entry has one sum for each column.
  INLINE void correlate(int kind, const double* x, Index width, double* sums, Index plane, Index column) const {
    const Vector *a = opaque(x), *b = opaque(x + width);
    if (kind & kWide) {
      if (kind & kImaginary) EACH_VECTOR { at(sums + column)[v] += re[v] * a[v] + im[v] * b[v]; }
      if (kind & kReal) EACH_VECTOR { at(sums + plane + column)[v] += re[v] * b[v] - im[v] * a[v]; }
      return;
    }
    if (kind & kImaginary) {
      Vector p = {}, q = {};
      EACH_VECTOR { p += re[v] * a[v], q += im[v] * b[v]; }
      *at(sums) += p + q;
    }
    if (kind & kReal) {
      Vector p = {}, q = {};
      EACH_VECTOR { p += re[v] * b[v], q += im[v] * a[v]; }
      *at(sums + plane) += p - q;
    }
  }
};

// A row, as the values o and i of its outer and inner sites. Indexing gives the entry of a move.
struct Cursor {
  const Plan& plan;
  Index row, o, i;
  INLINE Cursor(const Plan& plan, Index row) : plan(plan), row(row), o(row / plan.inners), i(row % plan.inners) {}
  INLINE void next() {
    ++row;
    if (++i == plan.inners) i = 0, ++o;
  }
  INLINE Index operator[](Index m) const { return plan.outer[o * plan.moves + m] + plan.inner[i * plan.moves + m]; }
};

// Where each entry's correlation sums lie: a row's width for a wide entry, else eight lanes.
struct Sums {
  std::vector<Index> at;
  Index plane = 0;
  explicit Sums(const Plan& plan) {
    for (Index e = 0; e < plan.n_entries; ++e) {
      at.push_back(plane);
      plane += plan.entries[e].wide ? plan.width : 8;
    }
  }
  // Add one plane of sums into the table's slots, and clear it.
  void collect(const Plan& plan, double* sums, double* table) const {
    const Index* source = plan.source;
    for (Index e = 0; e < plan.n_entries; source += plan.length(e++)) {
      const bool wide = plan.entries[e].wide;
      for (Index i = 0; i < (wide ? plan.width : 8); ++i)
        if (const Index slot = source[wide ? i : 0]; slot >= 0) table[slot] += sums[at[e] + i];
    }
    std::fill_n(sums, plane, 0.0);
  }
};

#if defined(__x86_64__)
inline int lanes() {
  static const int widest = __builtin_cpu_supports("avx512f") ? 8
      : __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") ? 4 : 2;
  static const char* limit = std::getenv("JAXDYN_LANES");
  return limit ? std::min(widest, std::atoi(limit)) : widest;
}
template <class Job>
__attribute__((target("avx512f,fma,prfchw"))) void run8(const Job& job, Index first, Index last) {
  job.template run<8>(first, last);
}
template <class Job>
__attribute__((target("avx2,fma,prfchw"))) void run4(const Job& job, Index first, Index last) {
  job.template run<4>(first, last);
}
#else
inline int lanes() { return 2; }
#endif

// Run a job on rows [first, last), with the widest vectors that this processor has.
template <class Job>
void run(const Job& job, Index first, Index last) {
#if defined(__x86_64__)
  if (lanes() == 8) return run8(job, first, last);
  if (lanes() == 4) return run4(job, first, last);
#endif
  job.template run<2>(first, last);
}

}  // namespace jaxdyn
