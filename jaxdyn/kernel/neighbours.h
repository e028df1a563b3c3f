// H·x on a list of orbits, from the tables that spaces/neighbours.py lends to the kernel.
#pragma once

#include <algorithm>
#include <cmath>
#include <complex>
#include <memory>
#include <mutex>
#include <stdexcept>
#include <thread>

#include "sector.h"

namespace jaxdyn {

// Rows are worked on in slices, whose sums stay in registers.
constexpr Index kSlice = 8;

// The entries beside the diagonal, sorted for one real matrix. In a symmetric model most have the
// same coefficient. Those are *plain*, and need only the place that they read. They are stored by
// slices, as in SELL-C (Kreutzer et al., arXiv:1307.6209). The others are listed one by one.
struct Sorted {
  struct Other { std::uint32_t source, row : 5, kind : 27; };
  std::vector<char> is_plain;
  std::vector<std::uint32_t> plain;
  std::vector<Other> others;
  // Where each slice begins among the plain entries, and each chunk among the others.
  std::vector<Index> slices{0}, chunks{0};
};

class Neighbours {
 public:
  // As the class of this name in Python has them. It keeps them alive until it calls `forget`.
  struct Lent {
    Index dim, hops, n_kinds, has_wide_kinds;
    const std::int32_t* sources;
    const void* kinds;
    const Index *slots, *is_diagonal;
    const std::complex<double>* factors;
    const double* scales;
  };
  const Lent lent;
  // How many entries beside the diagonal have each kind.
  std::vector<Index> counts;

  explicit Neighbours(const Lent& lent) : lent(lent), counts(lent.n_kinds) {
    for (Index h = 0; h < lent.hops; ++h)
      if (!lent.is_diagonal[h]) each_row(h, 0, lent.dim, [&](Index, Index kind) { counts[kind] += kind != 0; });
  }

  // Call f(row, kind) for a hop's entries in the rows [first, last).
  template <class F>
  void each_row(Index hop, Index first, Index last, F f) const {
    const auto over = [&](const auto* kinds) {
      for (Index row = first, end = std::min(last, lent.dim); row < end; ++row) f(row, kinds[hop * lent.dim + row]);
    };
    if (lent.has_wide_kinds) over(static_cast<const std::int32_t*>(lent.kinds));
    else over(static_cast<const std::uint16_t*>(lent.kinds));
  }

  Index source(Index hop, Index row) const { return lent.sources[hop * lent.dim + row]; }
  // The rows are padded to whole chunks, and are followed by a zero.
  Index padded() const { return (lent.dim + kChunk - 1) / kChunk * kChunk; }

  // The entries, with these kinds as the plain ones. The latest few such lists are kept.
  std::shared_ptr<const Sorted> sorted(const std::vector<char>& is_plain) const {
    const std::lock_guard<std::mutex> guard(lock_);
    for (const auto& known : sorted_)
      if (known->is_plain == is_plain) return known;
    if (sorted_.size() >= 4) sorted_.erase(sorted_.begin());
    return sorted_.emplace_back(sort(is_plain));
  }

  // The largest sum of a row's entries beside the diagonal, if each slot has this size.
  double largest_row_sum(const std::vector<double>& sizes) const {
    const std::lock_guard<std::mutex> guard(lock_);
    if (sizes == summed_) return largest_;
    std::vector<double> sums(lent.dim);
    for (Index h = 0; h < lent.hops; ++h)
      if (!lent.is_diagonal[h]) each_row(h, 0, lent.dim, [&](Index row, Index kind) { sums[row] += kind ? sizes[lent.slots[kind]] : 0; });
    summed_ = sizes;
    return largest_ = *std::max_element(sums.begin(), sums.end());
  }

  static void lend(Index key, const Lent& lent) {
    auto table = std::make_shared<const Neighbours>(lent);
    const std::lock_guard<std::mutex> guard(registry().lock);
    registry().tables[key] = std::move(table);
  }

  // It returns once no evolution reads these tables any more.
  static void forget(Index key, const void* sources) {
    std::weak_ptr<const Neighbours> table;
    {
      const std::lock_guard<std::mutex> guard(registry().lock);
      const auto found = registry().tables.find(key);
      if (found == registry().tables.end() || found->second->lent.sources != sources) return;
      table = found->second;
      registry().tables.erase(found);
    }
    while (!table.expired()) std::this_thread::sleep_for(std::chrono::milliseconds(1));
  }

  static std::shared_ptr<const Neighbours> find(Index key) {
    const std::lock_guard<std::mutex> guard(registry().lock);
    const auto found = registry().tables.find(key);
    if (found == registry().tables.end())
      throw std::runtime_error("This program needs the tables of a symmetric space, which this process does not hold. "
                               "Trace and compile it again here, or pass sector=\"off\".");
    return found->second;
  }

 private:
  struct Registry {
    std::mutex lock;
    std::map<Index, std::shared_ptr<const Neighbours>> tables;
  };
  static Registry& registry() {
    static Registry* const one = new Registry;  // never destroyed, since threads may outlive main
    return *one;
  }

  std::shared_ptr<const Sorted> sort(const std::vector<char>& is_plain) const {
    auto out = std::make_shared<Sorted>();
    out->is_plain = is_plain;
    Index plain = 0, others = 0;
    for (Index kind = 0; kind < lent.n_kinds; ++kind) (is_plain[kind] ? plain : others) += counts[kind];
    out->plain.reserve(plain + plain / 3), out->others.reserve(others);
    std::vector<std::uint32_t> rows[kChunk];
    for (Index first = 0; first < lent.dim; first += kChunk) {
      for (auto& row : rows) row.clear();
      for (Index h = 0; h < lent.hops; ++h)
        if (!lent.is_diagonal[h])
          each_row(h, first, first + kChunk, [&](Index row, Index kind) {
            if (is_plain[kind]) rows[row - first].push_back(source(h, row));
            else if (kind) out->others.push_back({std::uint32_t(source(h, row)), std::uint32_t(row - first), std::uint32_t(kind)});
          });
      for (const auto* slice = rows; slice < rows + kChunk; slice += kSlice) {
        std::size_t width = 0;
        for (Index i = 0; i < kSlice; ++i) width = std::max(width, slice[i].size());
        for (std::size_t k = 0; k < width; ++k)
          for (Index i = 0; i < kSlice; ++i) out->plain.push_back(k < slice[i].size() ? slice[i][k] : padded());
        out->slices.push_back(out->plain.size());
      }
      out->chunks.push_back(out->others.size());
    }
    return out;
  }

  mutable std::mutex lock_;
  mutable std::vector<std::shared_ptr<const Sorted>> sorted_;
  mutable std::vector<double> summed_;
  mutable double largest_ = 0;
};

// One real matrix: the real part of H, or its imaginary part.
class ListedOperator {
 public:
  bool empty = true;

  void fill(const Neighbours& table, const double* re, const double* im, double scale, bool imaginary) {
    const auto& lent = table.lent;
    coefficients_.resize(lent.n_kinds);
    empty = true;
    bool moves = false;
    for (Index kind = 0; kind < lent.n_kinds; ++kind) {
      const double a = scale * re[lent.slots[kind]], b = scale * im[lent.slots[kind]];
      const auto factor = lent.factors[kind];
      coefficients_[kind] = imaginary ? a * factor.imag() + b * factor.real() : a * factor.real() - b * factor.imag();
      empty &= coefficients_[kind] == 0, moves |= coefficients_[kind] != 0 && table.counts[kind];
    }
    if (empty) return;
    diagonal_.assign(table.padded(), 0.0);
    for (Index h = 0; h < lent.hops; ++h)
      if (lent.is_diagonal[h]) table.each_row(h, 0, lent.dim, [&](Index row, Index kind) { diagonal_[row] += coefficients_[kind]; });
    if (scales_.empty()) scales_.assign(lent.scales, lent.scales + lent.dim), scales_.resize(table.padded());
    if (!moves) return sorted_.reset();
    const auto is_plain = choose_plain(table);
    if (!sorted_ || sorted_->is_plain != is_plain) sorted_ = table.sorted(is_plain);
  }

  // Add `sign` times a chunk of H x to y.
  __attribute__((noinline)) void add(Index chunk, const double* x, double sign, double* __restrict y) const {
    const Index first = chunk * kChunk;
    double sums[kChunk];
    for (Index i = 0; i < kChunk; ++i) sums[i] = diagonal_[first + i] * x[first + i];
    if (sorted_) {
      const Index* slices = sorted_->slices.data() + first / kSlice;
      const std::uint32_t* source = sorted_->plain.data() + *slices;
      for (Index slice = 0; slice < kChunk / kSlice; ++slice) {
        double sum[kSlice] = {};
        for (const auto* end = sorted_->plain.data() + slices[slice + 1]; source < end; source += kSlice)
          _Pragma("GCC unroll 4") for (int i = 0; i < kSlice; i += 2) {
            // Loads are what limits this loop, so two places come in one.
            std::uint64_t both;
            __builtin_memcpy(&both, source + i, sizeof both);
            sum[i + kIsBigEndian] += x[std::uint32_t(both)], sum[i + !kIsBigEndian] += x[both >> 32];
          }
        for (Index i = 0; i < kSlice; ++i) sums[slice * kSlice + i] += plain_ * sum[i];
      }
      const Sorted::Other* others = sorted_->others.data();
      for (const auto *e = others + sorted_->chunks[chunk], *end = others + sorted_->chunks[chunk + 1]; e < end; ++e)
        sums[e->row] += coefficients_[e->kind] * x[e->source];
    }
    for (Index i = 0; i < kChunk; ++i) y[i] += sign * scales_[first + i] * sums[i];
  }

 private:
  static constexpr bool kIsBigEndian = __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__;

  // The kinds with the coefficient that most entries have, by Boyer and Moore's majority vote.
  std::vector<char> choose_plain(const Neighbours& table) {
    Index lead = 0, agreeing = 0, all = 0;
    for (Index kind = 0; kind < table.lent.n_kinds; ++kind) {
      const Index count = table.counts[kind];
      if (coefficients_[kind] == plain_) lead += count;
      else if ((lead -= count) < 0) plain_ = coefficients_[kind], lead = -lead;
    }
    std::vector<char> is_plain(table.lent.n_kinds);
    for (Index kind = 0; kind < table.lent.n_kinds; ++kind) {
      is_plain[kind] = table.counts[kind] && coefficients_[kind] == plain_;
      all += table.counts[kind], agreeing += table.counts[kind] * is_plain[kind];
    }
    if (2 * agreeing <= all) std::fill(is_plain.begin(), is_plain.end(), false), plain_ = 0;
    return is_plain;
  }

  std::vector<double> coefficients_, diagonal_, scales_;
  std::shared_ptr<const Sorted> sorted_;
  double plain_ = 0;
};

// Gershgorin's bounds on the spectrum of a Hermitian table. A pass over all entries would cost as
// much as a product. So the rows are summed once, for slots of the `usual` sizes, and then scaled.
inline std::pair<double, double> enclosure(const Neighbours& table, const double* re, const double* im,
                                           const std::vector<double>& usual, double usual_row_sum) {
  const auto& lent = table.lent;
  double ratio = 0, low = INFINITY, high = -INFINITY;
  for (Index kind = 1; kind < lent.n_kinds; ++kind)
    if (const Index slot = lent.slots[kind]; table.counts[kind] && usual[slot] > 0)
      ratio = std::max(ratio, (im[slot] == 0 ? std::abs(re[slot]) : std::hypot(re[slot], im[slot])) / usual[slot]);
  constexpr Index kRows = 1024;
  for (Index first = 0; first < lent.dim; first += kRows) {
    double diagonal[kRows] = {};
    for (Index h = 0; h < lent.hops; ++h)
      if (lent.is_diagonal[h]) table.each_row(h, first, first + kRows, [&](Index row, Index kind) { diagonal[row - first] += re[lent.slots[kind]]; });
    for (Index i = 0; i < std::min(kRows, lent.dim - first); ++i) low = std::min(low, diagonal[i]), high = std::max(high, diagonal[i]);
  }
  return {low - ratio * usual_row_sum, high + ratio * usual_row_sum};
}

// For every slot, add Σ conj(adjoint) · moved state in the chunks [first, last) to the planes of `sums`.
inline void correlate(const Neighbours& table, Index gap, Index slots, const double* state, const double* adjoint,
                      double* sums, Index first, Index last) {
  for (Index h = 0; h < table.lent.hops; ++h)
    table.each_row(h, first * kChunk, last * kChunk, [&](Index row, Index kind) {
      const double *a = adjoint + row, *x = state + table.source(h, row);
      const double re = a[0] * x[0] + a[gap] * x[gap], im = a[0] * x[gap] - a[gap] * x[0];
      const auto factor = table.lent.factors[kind] * table.lent.scales[row];
      sums[table.lent.slots[kind]] += re * factor.real() - im * factor.imag();
      sums[slots + table.lent.slots[kind]] += re * factor.imag() + im * factor.real();
    });
}

}  // namespace jaxdyn
