// H·x within a sector, one panel of one plane at a time. Hops of the left half add whole rows. Those
// of the right half add whole columns, which are contiguous once the panel has been transposed.
#pragma once

#include <cmath>

#include "rows.h"

namespace jaxdyn {

#define EACH_OF(count) _Pragma("GCC unroll 16") for (int v = 0; v < (count); ++v)
#ifdef __clang__
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, decltype(a < b){__VA_ARGS__})
#endif

// Write the 4 × 4 tile with these rows, transposed, to rows that lie `stride` apart, or add it.
INLINE void transpose(const double* const (&rows)[4], Index column, double* out, Index stride, bool add = false) {
  using Four = Block<4>;
  typedef double Plain __attribute__((vector_size(32)));
  const Plain a = *Four::at(rows[0] + column), b = *Four::at(rows[1] + column);
  const Plain c = *Four::at(rows[2] + column), d = *Four::at(rows[3] + column);
  const Plain p = SHUFFLE(a, c, 0, 1, 4, 5), q = SHUFFLE(b, d, 0, 1, 4, 5), r = SHUFFLE(a, c, 2, 3, 6, 7), s = SHUFFLE(b, d, 2, 3, 6, 7);
  Plain turned[4] = {SHUFFLE(p, q, 0, 4, 2, 6), SHUFFLE(p, q, 1, 5, 3, 7), SHUFFLE(r, s, 0, 4, 2, 6), SHUFFLE(r, s, 1, 5, 3, 7)};
  if (add) EACH_OF(4) turned[v] += *Four::at(out + v * stride);
  EACH_OF(4) *Four::at(out + v * stride) = turned[v];
}

// One real matrix. Each half is a diagonal and a sparse matrix, in which zeros cost nothing.
class SectorOperator {
 public:
  bool empty = true;

  void fill(const Sector& sector, const double* table, Index slots, double scale) {
    sector_ = &sector;
    if ((empty = std::all_of(table, table + slots, [](double x) { return x == 0; }))) return;
    table_.resize(slots);
    for (Index s = 0; s < slots; ++s) table_[s] = scale * table[s];
    for (Index side : {0, 1}) {
      Half& half = halves_[side];
      half.entries.clear();
      half.spans.resize(sector.states[side]);
      half.diagonal.resize(sector.states[side] + kChunk);
      for (const auto& block : sector.blocks)
        for (Index first = side ? block.column : block.row, i = first; i < first + (side ? block.columns : block.rows); ++i) {
          half.spans[i].first = half.entries.size();
          double own = 0;
          for (const auto& hop : sector.hops[side]) {
            const Index source = hop.moves[i].source();
            const double c = table_[hop.start + hop.moves[i].slot()];
            if (hop.diagonal) own += c;
            else if (source >= 0 && c != 0) half.entries.push_back({side ? (source - first) * kPanel : sector.place[source], c});
          }
          half.diagonal[i] = own, half.spans[i].second = half.entries.size();
        }
    }
  }

  // Add a panel of H x to y, or begin y with it. `turned` has room for a panel.
  template <int Lanes>
  INLINE void apply(const Sector::Panel& panel, const double* x, double* y, double* turned, bool begins) const {
    const Index width = panel.block->width;
    if (!halves_[1].entries.empty()) by_columns<Lanes>(panel, x + panel.start, y, turned, begins);
    else if (begins) std::fill_n(y, panel.size, 0.0);
    for (Index row = panel.row; row < panel.row + panel.rows; ++row, y += width) {
      Index column = 0;
      for (; column + kChunk <= width; column += kChunk) by_rows<Lanes, kChunk>(*panel.block, row, column, x, y);
      if (width & 16) by_rows<Lanes, 16>(*panel.block, row, column, x, y);
      if (width & 8) by_rows<Lanes, 8>(*panel.block, row, width - 8, x, y);
      across<Lanes>(row, x, y);
    }
  }

 private:
  struct Entry { Index source; double c; };
  struct Half {
    std::vector<double> diagonal;
    std::vector<std::pair<Index, Index>> spans;
    std::vector<Entry> entries;
  };

  template <int Lanes, int Count>
  INLINE static void add(const Half& half, Index state, const double* x, typename Block<Lanes>::Vector (&sum)[Count]) {
    const Entry* entries = half.entries.data();
    for (const Entry *e = entries + half.spans[state].first, *end = entries + half.spans[state].second; e < end; ++e) {
      const typename Block<Lanes>::Vector* from = Block<Lanes>::opaque(x + e->source);
      EACH_OF(Count) sum[v] += e->c * from[v];
    }
  }

  template <int Lanes, int Size>
  INLINE void by_rows(const Sector::Block& block, Index row, Index column, const double* x, double* y) const {
    using B = Block<Lanes>;
    const double *own = x + sector_->place[row] + column, *right = halves_[1].diagonal.data() + block.column + column;
    const double left = halves_[0].diagonal[row];
    typename B::Vector sum[Size / Lanes];
    EACH_OF(Size / Lanes) sum[v] = B::at(y + column)[v] + (left + B::at(right)[v]) * B::at(own)[v];
    add<Lanes>(halves_[0], row, x + column, sum);
    EACH_OF(Size / Lanes) B::at(y + column)[v] = sum[v];
  }

  template <int Lanes>
  INLINE void by_columns(const Sector::Panel& panel, const double* x, double* y, double* turned, bool begins) const {
    const Index width = panel.block->width, columns = panel.block->columns, first = panel.block->column;
    const auto line = [&](Index row) { return x + std::min(row, panel.rows - 1) * width; };
    for (Index row = 0; row < kPanel; row += 4) {
      const double* const rows[4] = {line(row), line(row + 1), line(row + 2), line(row + 3)};
      for (Index column = 0; column < width; column += 4) transpose(rows, column, turned + column * kPanel + row, kPanel);
    }
    alignas(64) double tile[8][kPanel];
    for (Index column = 0; column < width; column += 8) {
      for (Index k = 0; k < 8; ++k) {
        typename Block<Lanes>::Vector sum[kPanel / Lanes] = {};
        if (column + k < columns) add<Lanes>(halves_[1], first + column + k, turned, sum);
        EACH_OF(kPanel / Lanes) Block<Lanes>::at(tile[k])[v] = sum[v];
      }
      for (Index row = 0; row < panel.rows; row += 4) {
        transpose({tile[0], tile[1], tile[2], tile[3]}, row, y + row * width + column, width, !begins);
        transpose({tile[4], tile[5], tile[6], tile[7]}, row, y + row * width + column + 4, width, !begins);
      }
    }
    std::fill(y + panel.rows * width, y + panel.size, 0.0);
  }

  template <int Lanes>
  INLINE void across(Index row, const double* x, double* y) const {
    using B = Block<Lanes>;
    for (Index k = sector_->first_crossing[row]; k < sector_->first_crossing[row + 1]; ++k) {
      const auto crossing = sector_->crossings[k];
      for (const auto run : sector_->runs[crossing.runs].list) {
        const double c = table_[run.slot], *from = x + crossing.source + run.source;
        double* to = y + run.column;
        if (c == 0) continue;
        Index i = 0;
        for (; i + 2 * Lanes <= run.length; i += 2 * Lanes) EACH_OF(2) B::at(to + i)[v] += c * B::at(from + i)[v];
        // The barrier keeps the compiler from vectorising the last few again.
        for (; i < run.length; ++i) {
          to[i] += c * from[i];
          asm("" : "+r"(i));
        }
      }
    }
  }

  const Sector* sector_ = nullptr;
  std::vector<double> table_;
  Half halves_[2];
};

struct PanelImage {
  const SectorOperator& op;
  const Sector::Panel& panel;
  const double* x;
  double *y, *turned;
  bool begins;

  template <int Lanes>
  INLINE void run(Index, Index) const { op.apply<Lanes>(panel, x, y, turned, begins); }
};

// Gershgorin's bounds on the spectrum of a Hermitian table, block by block.
struct Interval {
  double low = 0, high = 0;
  Interval& operator+=(Interval x) { return low += x.low, high += x.high, *this; }
  void cover(Interval x) { low = std::min(low, x.low), high = std::max(high, x.high); }
};

inline Interval enclosure(const Sector& sector, const double* re, const double* im) {
  const auto of = [&](Index slot, bool diagonal) {
    if (diagonal) return Interval{re[slot], re[slot]};
    const double size = im[slot] == 0 ? std::abs(re[slot]) : std::sqrt(re[slot] * re[slot] + im[slot] * im[slot]);
    return Interval{-size, size};
  };
  const Interval none{INFINITY, -INFINITY};
  std::vector<Interval> across(sector.runs.size(), none);
  for (Index k = 0; k < Index(across.size()); ++k)
    for (const auto run : sector.runs[k].list) across[k].cover(of(run.slot, sector.runs[k].diagonal));
  Interval all = none;
  for (const auto& block : sector.blocks) {
    Interval halves[2] = {none, none};
    for (Index side : {0, 1})
      for (Index first = side ? block.column : block.row, i = first; i < first + (side ? block.columns : block.rows); ++i) {
        Interval sum;
        for (const auto& hop : sector.hops[side])
          if (hop.moves[i].source() >= 0) sum += of(hop.start + hop.moves[i].slot(), hop.diagonal);
        if (!side)
          for (Index k = sector.first_crossing[i]; k < sector.first_crossing[i + 1]; ++k) sum += across[sector.crossings[k].runs];
        halves[side].cover(sum);
      }
    all.cover(halves[0] += halves[1]);
  }
  return all;
}

// For every slot, add Σ conj(adjoint) · moved state to the planes of `sums`, which lie `slots` apart.
struct SectorCorrelation {
  const Sector& sector;
  Index gap, slots;
  const double *state, *adjoint;
  double* sums;

  INLINE void add(Index slot, Index to, Index from, Index count, Index stride) const {
    double re = 0, im = 0;
    for (const double *a = adjoint + to, *x = state + from; count--; a += stride, x += stride)
      re += a[0] * x[0] + a[gap] * x[gap], im += a[0] * x[gap] - a[gap] * x[0];
    sums[slot] += re, sums[slots + slot] += im;
  }

  // Rows are padded with zeros to whole vectors.
  template <int Lanes>
  INLINE void add_row(Index slot, Index to, Index from, Index width) const {
    using B = Block<Lanes>;
    typename B::Vector re = {}, im = {};
    for (const double *a = adjoint + to, *x = state + from; a < adjoint + to + width; a += Lanes, x += Lanes) {
      re += *B::at(a) * *B::at(x) + *B::at(a + gap) * *B::at(x + gap);
      im += *B::at(a) * *B::at(x + gap) - *B::at(a + gap) * *B::at(x);
    }
    EACH_OF(Lanes) sums[slot] += re[v], sums[slots + slot] += im[v];
  }

  template <int Lanes>
  INLINE void run(Index first, Index last) const {
    for (const auto& panel : sector.share(first, last)) {
      const auto& block = *panel.block;
      for (const auto& hop : sector.hops[1])
        for (Index column = 0; column < block.columns; ++column)
          if (const auto move = hop.moves[block.column + column]; move.source() >= 0)
            add(hop.start + move.slot(), panel.start + column, panel.start + move.source() - block.column, panel.rows, block.width);
      for (Index row = panel.row; row < panel.row + panel.rows; ++row) {
        for (const auto& hop : sector.hops[0])
          if (const auto move = hop.moves[row]; move.source() >= 0)
            add_row<Lanes>(hop.start + move.slot(), sector.place[row], sector.place[move.source()], block.width);
        for (Index k = sector.first_crossing[row]; k < sector.first_crossing[row + 1]; ++k)
          for (const auto run : sector.runs[sector.crossings[k].runs].list)
            add(run.slot, sector.place[row] + run.column, sector.crossings[k].source + run.source, run.length, 1);
      }
    }
  }
};

}  // namespace jaxdyn
