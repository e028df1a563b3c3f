// H·x in double precision, one plane at a time. H is a real matrix plus i times another, and each
// is sorted into lists of the runs of x that a row adds, so that zeros cost nothing.
#pragma once

#include "listed.h"
#include "panels.h"

namespace jaxdyn {

#define EACH_IN_STRIP _Pragma("GCC unroll 16") for (int v = 0; v < kCount; ++v)

// A pass reads more runs at once than the processor follows by itself, so distant ones are asked for early.
constexpr Index kRowsInCache = 512, kAhead = 8 * kChunk;

template <bool ToWrite = false, int Nearness = 3>
INLINE void prefetch(const double* x, Index count = kChunk) {
  for (Index i = 0; i < count; i += 8) __builtin_prefetch(x + i, ToWrite, Nearness);
}

// A chunk of one plane, which stays in registers.
template <int Lanes>
struct Strip {
  using Vector = typename Block<Lanes>::Vector;
  static constexpr int kCount = kChunk / Lanes;
  Vector sum[kCount] = {};

  INLINE void scale(double c) { EACH_IN_STRIP sum[v] *= c; }
  INLINE void store(double* x) const { EACH_IN_STRIP Block<Lanes>::at(x)[v] = sum[v]; }
  INLINE void add(double c, const double* x) {
    const Vector* p = Block<Lanes>::opaque(x);
    EACH_IN_STRIP sum[v] += c * p[v];
  }
  INLINE void add(const double* c, const double* x) {
    const Vector *a = Block<Lanes>::opaque(c), *p = Block<Lanes>::opaque(x);
    EACH_IN_STRIP sum[v] += a[v] * p[v];
  }

  // Add c[i] x[i ^ flip]. The search ends at the instance whose shuffles are constants.
  template <int Low = 0, int Range = Lanes>
  INLINE void add(const double* c, const double* x, Index flip) {
    if constexpr (Range > 1) {
      if (flip & Range / 2) add<Low + Range / 2, Range / 2>(c, x, flip);
      else add<Low, Range / 2>(c, x, flip);
    } else {
      const Vector* a = Block<Lanes>::opaque(c);
      const Index across = flip & -Lanes;
      EACH_IN_STRIP {
        Vector moved;
        Block<Lanes>::permute(moved, *Block<Lanes>::at(x + (v * Lanes ^ across)), Low);
        sum[v] += a[v] * moved;
      }
    }
  }

  // Add Σ_bit near[bit] x[i ^ 2^bit], reading x once.
  INLINE void add_near(const double* near, const double* x) {
    const Vector* p = Block<Lanes>::opaque(x);
    EACH_IN_STRIP {
      const Vector value = p[v];
      _Pragma("GCC unroll 5") for (int bit = 0; bit < 5; ++bit) {
        Vector moved;
        Block<Lanes>::permute(moved, value, (1 << bit) % Lanes);
        sum[v ^ (1 << bit) / Lanes] += near[bit] * moved;
      }
    }
  }

  // On a list of orbits the rows of an inner product have weights.
  INLINE void weigh(const Plan& plan, Index place) {
    if (plan.neighbours) EACH_IN_STRIP sum[v] *= Block<Lanes>::at(plan.neighbours->weights.data() + place)[v];
  }

  INLINE void square(const Plan& plan, Index place, Vector& total) const {
    Strip weighed = *this;
    weighed.weigh(plan, place);
    Vector even = {}, odd = {};
    EACH_IN_STRIP (v % 2 ? odd : even) += weighed.sum[v] * sum[v];
    total += even + odd;
  }
  INLINE void dot(double sign, const double* x, Vector& total) const {
    Vector part = {};
    EACH_IN_STRIP part += sum[v] * Block<Lanes>::at(x)[v];
    total += sign * part;
  }
};

// What some moves add to a row: a multiple of the row itself, and runs at fixed offsets from it.
struct Runs {
  struct Scalar { Index offset; double c; };
  struct Wide { Index offset; const double* c; Index flip; };
  double own = 0;
  std::vector<Scalar> scalars;
  std::vector<Wide> wides;

  template <int Lanes>
  INLINE void apply(Strip<Lanes>& sum, const double* x, Index column) const {
    for (const auto& run : scalars) sum.add(run.c, x + run.offset);
    for (const auto& run : wides) {
      if (run.flip) sum.add(run.c, x + run.offset, run.flip);
      else sum.add(run.c + column, x + run.offset);
    }
  }
};

// Which moves an operator holds: all, or those of one kind, for tiles.h. A slab is the rows with one
// value of the outer sites, and a bundle is `kBundle` rows from each slab, copied side by side.
enum class Within { kState, kSlab, kBundle, kNeither };
constexpr Index kBundle = 4;

inline Within tile_of(const Plan::Move& move) {
  return !move.changes_outer ? Within::kSlab : move.changes_inner ? Within::kNeither : Within::kBundle;
}

// One real matrix. A move whose entry depends on the outer sites alone, or on the inner ones alone,
// is listed for each of their values. Those that straddle the two are listed by entry.
class RealOperator {
 public:
  bool empty = true;

  explicit RealOperator(const Plan& plan, Within within = Within::kState) : plan_(plan), within_(within) {}

  // `part` is kReal or kImaginary, and `c` is that plane of the coefficients.
  void fill(const Passes& passes, const double* c, int part) {
    const Plan& plan = plan_;
    const auto used = [&](Pass pass) { return pass.kind & part; };
    const auto in_rows = [&](Index jump) { return within_ == Within::kBundle ? jump / plan.inners * kBundle : jump; };
    empty = true;
    if (std::none_of(passes.list.begin(), passes.list.end(), used)) return;
    lists_.resize(plan.outers + plan.inners);
    for (auto& runs : lists_) runs.own = 0, runs.scalars.clear(), runs.wides.clear();
    straddling_.clear();
    stencil_.clear();
    has_near_ = false;
    for (Index m = 0; m < plan.moves; ++m) {
      auto move = plan.move[m];
      const Pass *first = &passes.list[move.first], *last = first + (move.last - move.first);
      if (std::none_of(first, last, used) || (within_ != Within::kState && within_ != tile_of(move))) continue;
      empty = false;
      move.rows = in_rows(move.rows);
      const bool even = std::all_of(first, last, [&](Pass p) { return p.kind < kWide && c[p.at] == c[first->at]; });
      if (even && plan.is_simple(move) && (move.flip || move.rows)) {
        stencil_.add(move, c[first->at]);
        has_near_ |= move.flip;
        continue;
      }
      const Index *outer = plan.outer + m, *inner = plan.inner + m;
      const bool by_outer = plan.varies(outer, plan.outers), by_inner = plan.varies(inner, plan.inners);
      const auto list = [&](Runs& runs, Index entry) {
        Pass pass = passes.list[entry];
        if (!used(pass)) return;
        pass.offset = in_rows(plan.entries[entry].jump) * plan.width + plan.entries[entry].slide;
        if (pass.kind & kWide || move.flip) runs.wides.push_back({pass.offset, c + pass.at, move.flip});
        else if (pass.offset) runs.scalars.push_back({pass.offset, c[pass.at]});
        else runs.own += c[pass.at];
      };
      if (by_outer && by_inner) {
        straddling_.push_back(m);
        by_entry_.resize(plan.n_entries);
        for (Index e = move.first; e < move.last; ++e) {
          Runs& runs = by_entry_[e];
          runs.own = 0, runs.scalars.clear(), runs.wides.clear();
          list(runs, e);
        }
      } else if (by_inner) {
        for (Index i = 0; i < plan.inners; ++i) list(lists_[plan.outers + i], *outer + inner[i * plan.moves]);
      } else {
        for (Index o = 0; o < plan.outers; ++o) list(lists_[o], outer[o * plan.moves] + *inner);
      }
    }
  }

  template <int Lanes>
  INLINE void apply(Strip<Lanes>& sum, const double* plane, const Cursor& at, Index column) const {
    const double* x = plane + at.row * plan_.width + column;
    for (const auto& far : stencil_.far) {
      sum.add(far.c, plane + (at.row ^ far.rows) * kChunk);
      if (far.rows >= kRowsInCache && within_ == Within::kState) prefetch(plane + ((at.row + 2) ^ far.rows) * kChunk);
    }
    if (has_near_) sum.add_near(stencil_.near, x);
    double own = 0;
    for (Index i = -2, count = straddling_.size(); i < count; ++i) {
      const Runs& runs = i >= 0 ? by_entry_[at[straddling_[i]]] : lists_[i == -2 ? at.o : plan_.outers + at.i];
      runs.apply(sum, x, column);
      own += runs.own;
    }
    if (own != 0) sum.add(own, x);
  }

 private:
  const Plan& plan_;
  const Within within_;
  Stencil stencil_;
  bool has_near_ = false;
  std::vector<Runs> lists_, by_entry_;
  std::vector<Index> straddling_;
};

struct ComplexOperator {
  RealOperator real, imaginary;

  explicit ComplexOperator(const Plan& plan, Within within = Within::kState) : real(plan, within), imaginary(plan, within) {}
  bool empty() const { return real.empty && imaginary.empty; }

  void fill(const Passes& passes, const double* coefficients) {
    real.fill(passes, coefficients, kReal);
    imaginary.fill(passes, coefficients + passes.plane, kImaginary);
  }

  // Add one strip of a plane of H x to `sum`: the real plane for 0, the imaginary one for 1, which lies `gap` on.
  template <int Lanes>
  INLINE void apply(Strip<Lanes>& sum, const double* x, Index gap, Index plane, const Cursor& at, Index column) const {
    for (Index cross = !imaginary.empty; cross >= real.empty; --cross) {
      if (cross > plane) sum.scale(-1);
      (cross ? imaginary : real).apply(sum, x + (plane ^ cross) * gap, at, column);
      if (cross > plane) sum.scale(-1);
    }
  }
};

struct Operator : ComplexOperator {
  const Plan& plan;
  Passes passes;
  Buffer coefficients;
  // In a sector: the real matrix, the imaginary one, and minus that.
  SectorOperator in_sector[3];
  // On a list of orbits: the real matrix, and the imaginary one.
  ListedOperator listed[2];

  explicit Operator(const Plan& plan)
      : ComplexOperator(plan), plan(plan), passes(plan, plan.width), coefficients(2 * passes.plane) {}

  void fill(const double* re, const double* im, double scale) {
    if (plan.sector) {
      const Index slots = plan.hops[plan.n_hops - 1].stop;
      for (Index k : {0, 1, 2}) in_sector[k].fill(*plan.sector, k ? im : re, slots, k == 2 ? -scale : scale);
      real.empty = in_sector[0].empty, imaginary.empty = in_sector[1].empty;
      return;
    }
    passes.fill(plan, re, im, scale, coefficients.data());
    ComplexOperator::fill(passes, coefficients.data());
  }

  void fill_listed(const double* re, const double* im, double shift, double scale) {
    for (Index k : {0, 1}) listed[k].fill(*plan.neighbours, re, im, k ? 0 : shift, scale, k);
    real.empty = listed[0].empty, imaginary.empty = listed[1].empty;
  }
};

}  // namespace jaxdyn
