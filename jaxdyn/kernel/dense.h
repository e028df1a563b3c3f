// Products of small dense matrices, and the Krylov space of one tensor of a chain.
// A complex matrix is read as a real one with twice the columns, so one real product serves both.
#pragma once

#include "panels.h"
#include "team.h"

namespace jaxdyn {

// A matrix by rows, of which each begins `stride` doubles after the last.
template <class Number>
struct View {
  Number* data;
  Index stride;

  View at(Index row, Index column) const { return {data + row * stride + column, stride}; }
};

// The right factor of a product, in panels two vectors wide. Each row b of a complex one is
// followed by i·b, for the imaginary parts of the left factor.
class Packed {
 public:
  // It has room for a depth and a width in doubles. `parts` is 1 for reals, and 2 for complex numbers.
  Packed(Index depth, Index width, Index parts)
      : parts_(parts), data_(new double[depth * ((width + 15) / 16 * 16) + 8]) {}

  template <int Lanes>
  INLINE void fill(View<const double> from, Index depth, Index width) {
    constexpr Index panel = 2 * Lanes;
    depth_ = depth, width_ = width;
    double* __restrict to = aligned();
    for (Index column = 0; column < width; column += panel)
      for (Index row = 0, rows = depth / parts_; row < rows; ++row, to += parts_ * panel) {
        double padded[panel] = {};
        const double* b = from.at(row, column).data;
        if (width - column < panel) std::copy_n(b, width - column, padded), b = padded;
        EACH_OF(panel) to[v] = b[v];
        if (parts_ == 2) EACH_OF(panel) to[panel + v] = v % 2 ? b[v ^ 1] : -b[v ^ 1];
      }
  }

  // So many rows of a, times this, are written to `out` or added to it.
  template <int Lanes>
  INLINE void multiply(View<const double> a, Index rows, View<double> out, bool adds = false) const {
    for (Index column = 0; column < width_; column += 2 * Lanes) {
      Index row = 0;
      for (; row + 6 <= rows && rows - row != 8; row += 6) tile<Lanes, 6>(a.at(row, 0), column, out.at(row, column), adds);
      for (; row + 4 <= rows; row += 4) tile<Lanes, 4>(a.at(row, 0), column, out.at(row, column), adds);
      for (; row < rows; ++row) tile<Lanes, 1>(a.at(row, 0), column, out.at(row, column), adds);
    }
  }

 private:
  double* aligned() const { return data_.get() + -reinterpret_cast<std::uintptr_t>(data_.get()) % 64 / 8; }

  template <int Lanes, int Rows>
  INLINE void tile(View<const double> a, Index column, View<double> out, bool adds) const {
    using B = Block<Lanes>;
    typename B::Vector low[Rows], high[Rows];
    EACH_OF(Rows) low[v] = high[v] = typename B::Vector{};
    const Index depth = depth_, count = std::min<Index>(2 * Lanes, width_ - column);
    const double* panel = aligned() + column * depth;
    _Pragma("GCC unroll 2") for (Index k = 0; k < depth; ++k, panel += 2 * Lanes) {
      const typename B::Vector first = B::at(panel)[0], second = B::at(panel)[1];
      EACH_OF(Rows) low[v] += a.data[v * a.stride + k] * first, high[v] += a.data[v * a.stride + k] * second;
    }
    EACH_OF(Rows) {
      double partial[2 * Lanes], *to = out.at(v, 0).data;
      if (count == 2 * Lanes) {
        if (adds) low[v] += B::at(to)[0], high[v] += B::at(to)[1];
        B::at(to)[0] = low[v], B::at(to)[1] = high[v];
        continue;
      }
      B::at(partial)[0] = low[v], B::at(partial)[1] = high[v];
      for (Index j = 0; j < count; ++j) to[j] = partial[j] + (adds ? to[j] : 0);
    }
  }

  Index parts_, depth_ = 0, width_ = 0;
  std::unique_ptr<double[]> data_;
};

// out = a b. Its shares are rows, or whole panels of columns where there are more of those.
struct DenseProduct {
  const double *a, *b;
  double* out;
  Index rows, depth, width, parts;

  bool by_rows() const { return rows * parts >= width; }
  Index shares() const { return by_rows() ? rows : (width + 15) / 16; }

  template <int Lanes>
  INLINE void run(Index first, Index last) const {
    // A panel of this depth stays in the first cache, and a block of a and of b in the second.
    constexpr Index kDepth = 256, kWidth = 128, kRows = 48;
    const Index top = by_rows() ? first : 0, bottom = by_rows() ? last : rows;
    const Index left = by_rows() ? 0 : 16 * first, right = by_rows() ? width : std::min(16 * last, width);
    Packed packed(std::min(kDepth, depth), std::min(kWidth, width), parts);
    std::vector<double> near(depth > kDepth ? std::min(kRows, rows) * (kDepth + 8) : 0);
    for (Index k = 0; k < depth; k += kDepth)
      for (Index column = left; column < right; column += kWidth) {
        packed.fill<Lanes>({b + k / parts * width + column, width}, std::min(kDepth, depth - k), std::min(kWidth, right - column));
        for (Index row = top; row < bottom; row += kRows) {
          const Index count = std::min(kRows, bottom - row);
          View<const double> block{a + row * depth + k, depth};
          // Long rows would fall on the same lines of the cache, so they are copied side by side.
          if (depth > kDepth) {
            for (Index i = 0; i < count; ++i) std::copy_n(block.at(i, 0).data, std::min(kDepth, depth - k), near.data() + i * (kDepth + 8));
            block = {near.data(), kDepth + 8};
          }
          packed.multiply<Lanes>(block, count, {out + row * width + column, width}, k > 0);
        }
      }
  }
};

// The operator on one tensor, as `Effective` in tensors/variational/environments.py. That on a
// bond has d = 1, and a core that passes each channel on.
class Effective {
 public:
  const Index bond, d, channels, parts;

  Effective(Index bond, Index d, Index channels, Index parts, Index members)
      : bond(bond), d(d), channels(channels), parts(parts), ket_(bond * parts, d * bond * parts, parts),
        right_(channels * bond * parts, bond * parts, parts),
        scratch_(members * 2 * kRows * channels * d * bond * parts) {}

  Index size() const { return bond * d * bond * parts; }

  template <int Lanes>
  INLINE void bind(const double* left, const double* core, const double* right) {
    left_ = left;
    right_.fill<Lanes>({right, bond * parts}, channels * bond * parts, bond * parts);
    // Most entries of a core are zero. Those of each row of the result are listed together.
    links_.clear(), ends_.clear();
    for (Index out = 0; out < d; ++out)
      for (Index v = 0; v < channels; ++v) {
        for (Index w = 0; w < channels; ++w)
          for (Index in = 0; in < d; ++in) {
            const double* c = core + (((w * d + out) * d + in) * channels + v) * parts;
            const double re = c[0], im = parts == 2 ? c[1] : 0;
            if (re != 0 || im != 0) links_.push_back({w * d + in, re, im});
          }
        ends_.push_back(links_.size());
      }
  }

  template <int Lanes>
  INLINE void apply(Team& team, const double* x, double* y) {
    ket_.fill<Lanes>({x, d * bond * parts}, bond * parts, d * bond * parts);
    team.split(bond, [&](Index first, Index last, Index member) { jaxdyn::run(Rows{*this, y, member}, first, last); });
  }

 private:
  static constexpr Index kRows = 6;
  struct Link { Index source; double re, im; };

  // A few values of the left bra at a time: through the left side, the core, and the right side.
  struct Rows {
    const Effective& own;
    double* y;
    Index member;

    template <int Lanes>
    INLINE void run(Index first, Index last) const {
      const Index line = own.bond * own.parts, each = own.channels * own.d * line;
      double *half = own.scratch_.data() + member * 2 * kRows * each, *opened = half + kRows * each;
      for (Index row = first; row < last; row += kRows) {
        const Index count = std::min(kRows, last - row);
        own.ket_.multiply<Lanes>({own.left_ + row * own.channels * line, line}, count * own.channels, {half, own.d * line});
        for (Index i = 0; i < count; ++i) through_core(half + i * each, opened + i * each, line);
        own.right_.multiply<Lanes>({opened, own.channels * line}, count * own.d, {y + row * own.d * line, line});
      }
    }

    INLINE void through_core(const double* __restrict from, double* __restrict to, Index line) const {
      Index k = 0;
      for (const Index end : own.ends_) {
        for (Index j = 0; j < line; ++j) to[j] = 0;
        for (; k < end; ++k) {
          const auto [source, re, im] = own.links_[k];
          const double* __restrict x = from + source * line;
          for (Index j = 0; j < line; ++j) to[j] += re * x[j];
          if (im != 0)
            for (Index j = 0; j < line; j += 2) to[j] -= im * x[j + 1], to[j + 1] += im * x[j];
        }
        to += line;
      }
    }
  };

  const double* left_ = nullptr;
  Packed ket_, right_;
  Buffer scratch_;
  std::vector<Link> links_;
  std::vector<Index> ends_;
};

// `space_of` in tensors/variational/krylov.py. The vectors that it does not need are not written.
struct KrylovSpace {
  Effective& op;
  Team& team;
  Index most;
  double tolerance;
  const double *left, *core, *right, *start;
  double *vectors, *bands, *norm, *error;
  Index* size;

  template <int Lanes>
  INLINE Complex inner(const double* a, const double* b) const {
    // Eight sums run side by side. Neighbours among them are a real and an imaginary part.
    double same[8] = {}, crossed[8] = {};
    const Index count = op.size(), whole = count / 8 * 8;
    for (Index i = 0; i < whole; i += 8) EACH_OF(8) same[v] += a[i + v] * b[i + v], crossed[v] += a[i + v] * b[i + (v ^ 1)];
    for (Index i = whole; i < count; ++i) {
      same[i % 8] += a[i] * b[i];
      if (op.parts == 2) crossed[i % 8] += a[i] * b[i ^ 1];
    }
    Complex total;
    EACH_OF(8) total += Complex(same[v], op.parts == 2 ? crossed[v] * (v % 2 ? -1 : 1) : 0);
    return total;
  }

  INLINE void subtract(Complex c, const double* __restrict x, double* __restrict y) const {
    const Index count = op.size();
    const double re = c.real(), im = c.imag();
    if (op.parts == 1) for (Index i = 0; i < count; ++i) y[i] -= re * x[i];
    else for (Index i = 0; i < count; i += 2) y[i] -= re * x[i] - im * x[i + 1], y[i + 1] -= re * x[i + 1] + im * x[i];
  }

  template <int Lanes>
  INLINE void run(Index, Index) const {
    const Index count = op.size();
    const Buffer image(count);
    op.bind<Lanes>(left, core, right);
    const double* newest = start;
    double length = *norm = std::sqrt(inner<Lanes>(start, start).real());
    std::fill_n(bands, most * 3 * op.parts, 0.0);
    for (*size = 0, *error = 1; *size < most && *error > tolerance; newest = image.data()) {
      double* own = vectors + *size * count;
      const double scale = length > 0 ? 1 / length : 1;
      for (Index i = 0; i < count; ++i) own[i] = scale * newest[i];
      op.apply<Lanes>(team, own, image.data());
      const Complex above = *size ? inner<Lanes>(own - count, image.data()) : 0, diagonal = inner<Lanes>(own, image.data());
      if (*size) subtract(above, own - count, image.data());
      subtract(diagonal, own, image.data());
      length = std::sqrt(inner<Lanes>(image.data(), image.data()).real());
      const Complex column[3] = {above, diagonal, length};
      EACH_OF(3) std::copy_n(reinterpret_cast<const double*>(column + v), op.parts, bands + (*size * 3 + v) * op.parts);
      *error *= length / ++*size;
    }
  }
};

}  // namespace jaxdyn
