// H·x on a list of orbits.
#pragma once

#include "panels.h"

namespace jaxdyn {

// The real part and the imaginary part of an amplitude, side by side, which one load fetches.
typedef double Pair __attribute__((vector_size(16), aligned(8), may_alias));

// One real matrix: the real part of H, or its imaginary part.
class ListedOperator {
 public:
  bool empty = true;
  // The range of the diagonal.
  double low = 0, high = 0;

  // Add up the diagonal from one plane of a table. Most drives leave it as it was in the last step.
  void note_diagonal(const Plan& plan, const double* table) {
    const Neighbours& neighbours = *plan.neighbours;
    std::vector<double> slots;
    for (const auto* hop = plan.hops; hop < plan.hops + plan.n_hops; ++hop)
      if (hop->diagonal) slots.insert(slots.end(), table + hop->start, table + hop->stop);
    if (slots == diagonal_slots_) return;
    diagonal_slots_ = std::move(slots);
    diagonal_.assign(neighbours.padded(), 0.0);
    has_diagonal_ = std::any_of(diagonal_slots_.begin(), diagonal_slots_.end(), [](double x) { return x != 0; });
    for (Index h = 0; has_diagonal_ && h < plan.n_hops; ++h)
      if (plan.hops[h].diagonal)
        neighbours.each_row(h, 0, plan.dim, [&](Index row, Index kind) { diagonal_[row] += table[neighbours.lent.slots[kind]]; });
    low = high = diagonal_[0];
    for (Index row = 0; row < plan.dim; ++row) low = std::min(low, diagonal_[row]), high = std::max(high, diagonal_[row]);
  }

  // Become `scale` times that part of the table, less `shift`. Its diagonal has been noted.
  void fill(const Neighbours& neighbours, const double* re, const double* im, double shift, double scale, bool imaginary) {
    const auto& lent = neighbours.lent;
    shift_ = shift, scale_ = scale;
    coefficients_.resize(lent.n_kinds);
    bool moves = false;
    for (const Index kind : neighbours.moving) {
      const double a = re[lent.slots[kind]], b = im[lent.slots[kind]], c = lent.phases[kind].real(), s = lent.phases[kind].imag();
      moves |= (coefficients_[kind] = imaginary ? a * s + b * c : a * c - b * s) != 0;
    }
    empty = !moves && !has_diagonal_ && shift == 0;
    if (!moves) return sorted_.reset();
    const auto is_plain = choose_plain(neighbours);
    if (!sorted_ || sorted_->is_plain != is_plain) sorted_ = neighbours.sorted(is_plain);
  }

  // Add `sign` times a chunk of H x to y, or begin y with it. A `Number` is one plane of an amplitude, or a pair.
  template <class Number>
  INLINE void add(Index chunk, const Number* x, double sign, Number* y, bool begins) const {
    const Index first = chunk * kChunk;
    const double scale = sign * scale_, plain = plain_, shift = shift_, *diagonal = diagonal_.data() + first;
    const Sorted* sorted = sorted_.get();
    for (Index row = 0; row < kChunk; row += kSlice) {
      Number sum[kSlice] = {};
      if (sorted) {
        const Index* span = sorted->slices.data() + (first + row) / kSlice;
        for (const auto *source = sorted->plain.data() + span[0], *end = sorted->plain.data() + span[1]; source < end; source += kSlice)
          _Pragma("GCC unroll 4") for (int i = 0; i < kSlice; i += 2) {
            // Loads are what limits this loop, so two places come in one.
            std::uint64_t both;
            __builtin_memcpy(&both, source + i, sizeof both);
            sum[i + kIsBigEndian] += x[std::uint32_t(both)], sum[i + !kIsBigEndian] += x[both >> 32];
          }
      }
      EACH_OF(kSlice) sum[v] = scale * (plain * sum[v] + (diagonal[row + v] - shift) * x[first + row + v]);
      if (!begins) EACH_OF(kSlice) sum[v] += y[row + v];
      EACH_OF(kSlice) y[row + v] = sum[v];
    }
    if (!sorted) return;
    const Sorted::Other* others = sorted->others.data();
    for (const auto *e = others + sorted->chunks[chunk], *end = others + sorted->chunks[chunk + 1]; e < end; ++e)
      y[e->row] += scale * coefficients_[e->kind] * x[e->source];
  }

  // With wide vectors at hand the compiler would gather, which is slower than loading one by one.
  __attribute__((noinline)) void add_plane(Index chunk, const double* x, double sign, double* y, bool begins) const {
    add(chunk, x, sign, y, begins);
  }

 private:
  static constexpr bool kIsBigEndian = __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__;

  // The kinds with the coefficient that most entries have, by Boyer and Moore's majority vote.
  std::vector<char> choose_plain(const Neighbours& neighbours) {
    Index lead = 0, agreeing = 0, all = 0;
    for (const Index kind : neighbours.moving) {
      const Index count = neighbours.counts[kind];
      if (coefficients_[kind] == plain_) lead += count;
      else if ((lead -= count) < 0) plain_ = coefficients_[kind], lead = -lead;
    }
    std::vector<char> is_plain(neighbours.lent.n_kinds);
    for (const Index kind : neighbours.moving) {
      is_plain[kind] = coefficients_[kind] == plain_;
      all += neighbours.counts[kind], agreeing += neighbours.counts[kind] * is_plain[kind];
    }
    if (2 * agreeing <= all) std::fill(is_plain.begin(), is_plain.end(), false), plain_ = 0;
    return is_plain;
  }

  std::vector<double> coefficients_, diagonal_, diagonal_slots_;
  std::shared_ptr<const Sorted> sorted_;
  double plain_ = 0, shift_ = 0, scale_ = 1;
  bool has_diagonal_ = false;
};

// Gershgorin's bound on the entries beside the diagonal. A pass over them all would cost as much as
// a product. So the rows are summed once, for slots of the `usual` sizes, and this scales that sum.
inline double largest_ratio(const Neighbours& neighbours, const double* re, const double* im, const std::vector<double>& usual) {
  double ratio = 0;
  for (const Index kind : neighbours.moving)
    if (const Index slot = neighbours.lent.slots[kind]; usual[slot] > 0)
      ratio = std::max(ratio, (im[slot] == 0 ? std::abs(re[slot]) : std::hypot(re[slot], im[slot])) / usual[slot]);
  return ratio;
}

// For every slot, add Σ conj(adjoint) · moved state in the chunks [first, last) to the planes of `sums`.
inline void correlate(const Neighbours& neighbours, Index gap, Index slots, const double* state, const double* adjoint,
                      double* sums, Index first, Index last) {
  for (Index h = 0; h < neighbours.lent.hops; ++h)
    neighbours.each_row(h, first * kChunk, last * kChunk, [&](Index row, Index kind) {
      const double *a = adjoint + row, *x = state + neighbours.source(h, row);
      const double re = a[0] * x[0] + a[gap] * x[gap], im = a[0] * x[gap] - a[gap] * x[0];
      const auto factor = neighbours.lent.phases[kind] * neighbours.weights[row];
      sums[neighbours.lent.slots[kind]] += re * factor.real() - im * factor.imag();
      sums[slots + neighbours.lent.slots[kind]] += re * factor.imag() + im * factor.real();
    });
}

}  // namespace jaxdyn
