// A list of orbits: the tables that spaces/neighbours.py lends to the kernel, and their sorted forms.
// Within the kernel an amplitude is held times its `root`, so that it is that of the representative
// up to a constant. H·x is then a plain sum, and only inner products need weights.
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
    const std::complex<double>* phases;
    const double* roots;
  };
  const Lent lent;
  // How many entries beside the diagonal have each kind.
  std::vector<Index> counts;
  // The kinds that have such entries, and the weight of each row in an inner product.
  std::vector<Index> moving;
  std::vector<double> weights;

  explicit Neighbours(const Lent& lent) : lent(lent), counts(lent.n_kinds), weights(padded()) {
    for (Index h = 0; h < lent.hops; ++h)
      if (!lent.is_diagonal[h]) each_row(h, 0, lent.dim, [&](Index, Index kind) { counts[kind] += kind != 0; });
    for (Index kind = 0; kind < lent.n_kinds; ++kind)
      if (counts[kind]) moving.push_back(kind);
    for (Index row = 0; row < lent.dim; ++row) weights[row] = 1 / (lent.roots[row] * lent.roots[row]);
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

}  // namespace jaxdyn
