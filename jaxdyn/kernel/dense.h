// Products of small dense matrices, and the Krylov space of one tensor of a chain.
// A complex matrix is read as a real one with twice the columns, so one real product serves both.
#pragma once

#include "panels.h"
#include "team.h"

namespace jaxdyn {

// The right factor of a product, in panels two vectors wide. Each row b of a complex one is
// followed by i·b, for the imaginary parts of the left factor.
class Packed {
 public:
  // `parts` is 1 for real numbers and 2 for complex ones.
  Packed(Index rows, Index columns, Index parts)
      : parts_(parts), depth_(rows * parts), width_(columns * parts), panel_(2 * std::max(lanes(), 2)),
        data_(depth_ * ((width_ + panel_ - 1) / panel_) * panel_) {}

  Index depth() const { return depth_; }
  Index width() const { return width_; }

  void fill(const double* from) {
    double* to = data_.data();
    for (Index column = 0; column < width_; column += panel_) {
      const Index count = std::min(panel_, width_ - column);
      for (Index row = 0; row < depth_ / parts_; ++row, to += parts_ * panel_) {
        const double* b = from + row * width_ + column;
        for (Index j = 0; j < count; j += parts_) {
          to[j] = b[j];
          if (parts_ == 2) to[j + 1] = b[j + 1], to[panel_ + j] = -b[j + 1], to[panel_ + j + 1] = b[j];
        }
      }
    }
  }

  // out = a times this, for `rows` rows of a.
  template <int Lanes>
  INLINE void multiply(const double* a, Index rows, double* out) const {
    for (Index column = 0; column < width_; column += 2 * Lanes) {
      Index row = 0;
      for (; row + 6 <= rows; row += 6) tile<Lanes, 6>(a, row, column, out);
      for (; row + 4 <= rows; row += 4) tile<Lanes, 4>(a, row, column, out);
      for (; row < rows; ++row) tile<Lanes, 1>(a, row, column, out);
    }
  }

 private:
  template <int Lanes, int Rows>
  INLINE void tile(const double* a, Index row, Index column, double* out) const {
    using B = Block<Lanes>;
    typename B::Vector low[Rows] = {}, high[Rows] = {};
    const Index depth = depth_, count = std::min<Index>(2 * Lanes, width_ - column);
    const double* panel = data_.data() + column * depth;
    a += row * depth;
    for (Index k = 0; k < depth; ++k, panel += 2 * Lanes) {
      const typename B::Vector first = B::at(panel)[0], second = B::at(panel)[1];
      EACH_OF(Rows) low[v] += a[v * depth + k] * first, high[v] += a[v * depth + k] * second;
    }
    EACH_OF(Rows) {
      double partial[2 * Lanes], *to = out + (row + v) * width_ + column;
      double* whole = count == 2 * Lanes ? to : partial;
      B::at(whole)[0] = low[v], B::at(whole)[1] = high[v];
      if (whole != to) std::copy_n(partial, count, to);
    }
  }

  Index parts_, depth_, width_, panel_;
  Buffer data_;
};

struct DenseProduct {
  const double* a;
  const Packed& b;
  double* out;

  template <int Lanes>
  INLINE void run(Index first, Index last) const {
    // So many rows of a stay in the cache, while the panels pass.
    constexpr Index block = 48;
    for (Index row = first; row < last; row += block)
      b.multiply<Lanes>(a + row * b.depth(), std::min(block, last - row), out + row * b.width());
  }
};

// The operator on one tensor, as `Effective` in tensors/variational/environments.py. That on a
// bond has d = 1, and a core that passes each channel on.
class Effective {
 public:
  const Index bond, d, channels, parts;

  Effective(Index bond, Index d, Index channels, Index parts, Index members)
      : bond(bond), d(d), channels(channels), parts(parts), ket_(bond, d * bond, parts), right_(channels * bond, bond, parts),
        scratch_(members * 2 * kRows * channels * d * bond * parts) {}

  Index size() const { return bond * d * bond * parts; }

  void bind(const double* left, const double* core, const double* right) {
    left_ = left;
    right_.fill(right);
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

  void apply(Team& team, const double* x, double* y) {
    ket_.fill(x);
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
        own.ket_.multiply<Lanes>(own.left_ + row * own.channels * line, count * own.channels, half);
        for (Index i = 0; i < count; ++i) through_core(half + i * each, opened + i * each, line);
        own.right_.multiply<Lanes>(opened, count * own.d, y + row * own.d * line);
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

// `space_of` in tensors/variational/krylov.py.
struct KrylovSpace {
  Effective& op;
  Team& team;
  Index most;
  double tolerance;
  const double* start;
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
    const double* newest = start;
    double length = *norm = std::sqrt(inner<Lanes>(start, start).real());
    std::fill_n(bands, most * 3 * op.parts, 0.0);
    for (*size = 0, *error = 1; *size < most && *error > tolerance; newest = image.data()) {
      double* own = vectors + *size * count;
      const double scale = length > 0 ? 1 / length : 1;
      for (Index i = 0; i < count; ++i) own[i] = scale * newest[i];
      op.apply(team, own, image.data());
      const Complex above = *size ? inner<Lanes>(own - count, image.data()) : 0, diagonal = inner<Lanes>(own, image.data());
      if (*size) subtract(above, own - count, image.data());
      subtract(diagonal, own, image.data());
      length = std::sqrt(inner<Lanes>(image.data(), image.data()).real());
      const Complex column[3] = {above, diagonal, length};
      EACH_OF(3) std::copy_n(reinterpret_cast<const double*>(column + v), op.parts, bands + (*size * 3 + v) * op.parts);
      *error *= length / ++*size;
    }
    std::fill(vectors + *size * count, vectors + most * count, 0.0);
  }
};

}  // namespace jaxdyn
