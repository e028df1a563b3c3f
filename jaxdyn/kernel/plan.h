// What the kernel knows of an operator: the plan that spaces/kernel_plans.py writes, and its coefficients.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <memory>
#include <new>
#include <vector>
#ifdef __linux__
#include <sys/mman.h>
#endif

#include "neighbours.h"
#include "sector.h"

namespace jaxdyn {

// A state is a real plane and, `gap` further on, an imaginary one. Each is rows of `width` numbers.
// The plan of a sector or of a list of orbits has no moves, and its rows are merely chunks of the plane.
struct Plan {
  static constexpr Index kListed = -1;
  struct Entry { Index jump, slide, wide; };
  // Qubits move by XOR: of the row with `rows`, and of the column with `flip`. Others slide.
  struct Move { Index first, last, rows, flip, changes_outer, changes_inner; };
  struct Hop { Index start, stop, diagonal; };

  Index outers, inners, columns, width, moves, n_entries, n_hops, qubits, rows, dim, gap, n_coefficients = 0;
  const Index *outer, *inner, *source;
  const Entry* entries;
  const Move* move;
  const Hop* hops;
  std::unique_ptr<const Sector> sector;
  std::shared_ptr<const Neighbours> neighbours;

  explicit Plan(const Index* p)
      : outers(p[0]), inners(p[1]), columns(p[2]), width(p[3]), moves(p[4]), n_entries(p[5]),
        n_hops(p[6]), qubits(p[7]), rows(outers * inners), dim(rows * columns), gap((rows + 1) * width) {
    outer = p + 8;
    inner = outer + outers * moves;
    entries = reinterpret_cast<const Entry*>(inner + inners * moves);
    move = reinterpret_cast<const Move*>(entries + n_entries);
    hops = reinterpret_cast<const Hop*>(move + moves);
    source = reinterpret_cast<const Index*>(hops + n_hops);
    for (Index e = 0; e < n_entries; ++e) n_coefficients += length(e);
    if (moves) return;
    if (qubits == kListed) neighbours = Neighbours::find(*source);
    else sector = std::make_unique<Sector>(&hops->start, n_hops, source);
    dim = sector ? sector->dim : neighbours->lent.dim;
  }
  Index length(Index e) const { return entries[e].wide ? width : 1; }
  // Whether a move's column of `outer` or `inner` has unequal entries. The last most often tells.
  bool varies(const Index* column, Index count) const {
    while (--count && column[count * moves] == *column) {}
    return count > 0;
  }
  // Whether a `Stencil` can hold the move.
  bool is_simple(const Move& move) const { return qubits && !(move.flip && (move.rows || (move.flip & (move.flip - 1)))); }
};

// Zeroed, aligned memory. A slid row reads a little past either end, with coefficient zero.
class Buffer {
 public:
  explicit Buffer(Index size = 0, Index margin = 0)
      : memory_(std::calloc(size + 2 * margin + 8, sizeof(double)), std::free) {
    if (!memory_) throw std::bad_alloc();
    auto address = reinterpret_cast<std::uintptr_t>(memory_.get());
    data_ = reinterpret_cast<double*>((address + 63) / 64 * 64) + margin;
#ifdef MADV_HUGEPAGE
    if (size >= (1 << 18))
      madvise(reinterpret_cast<void*>(address / 4096 * 4096), size * sizeof(double), MADV_HUGEPAGE);
#endif
  }
  double* data() const { return data_; }

 private:
  std::unique_ptr<void, decltype(&std::free)> memory_;
  double* data_;
};

enum Kind : std::int32_t { kZero = 0, kReal = 1, kImaginary = 2, kComplex = 3, kWide = 4 };

// One entry, ready to run: where it reads from, and where its coefficients lie.
struct Pass {
  Index offset;
  std::int32_t at, kind;
};

// Coefficients are kept as a real plane and an imaginary plane. Wide entries are aligned.
struct Passes {
  std::vector<Pass> list;
  Index plane = 0;

  Passes(const Plan& plan, Index row_stride) : list(plan.n_entries) {
    for (Index wide : {1, 0})
      for (Index e = 0; e < plan.n_entries; ++e) {
        const auto& entry = plan.entries[e];
        if (entry.wide != wide) continue;
        list[e] = {entry.jump * row_stride + entry.slide, std::int32_t(plane), kZero};
        plane += plan.length(e);
      }
    plane = (plane + 7) / 8 * 8;
  }

  // Spread a table over the planes at `out`, and note which entries are real or zero.
  void fill(const Plan& plan, const double* re, const double* im, double scale, double* out) {
    const Index* source = plan.source;
    for (Index e = 0; e < plan.n_entries; ++e) {
      bool real = false, imaginary = false, varies = !plan.qubits;
      const Index first = list[e].at;
      for (Index at = first; at < first + plan.length(e); ++at, ++source) {
        if (*source < 0) continue;
        real |= (out[at] = scale * re[*source]) != 0;
        imaginary |= (out[plane + at] = scale * im[*source]) != 0;
        varies |= out[at] != out[first] || out[plane + at] != out[plane + first];
      }
      const int kind = real * kReal + imaginary * kImaginary;
      list[e].kind = kind && varies && plan.entries[e].wide ? kind + kWide : kind;
    }
  }

  bool idle(const Plan::Move& move) const {
    return std::all_of(&list[move.first], &list[move.last - 1] + 1, [](Pass p) { return p.kind == kZero; });
  }

  // Whether a move has one real coefficient everywhere, and is simple enough for a `Stencil`.
  bool uniform(const Plan& plan, const Plan::Move& move, const double* coefficients) const {
    if (!plan.is_simple(move)) return false;
    return std::all_of(&list[move.first], &list[move.last - 1] + 1, [&](Pass p) {
      return p.kind <= kReal && coefficients[p.at] == coefficients[list[move.first].at];
    });
  }
};

// Uniform moves, such as fields in X, which need no look-up.
struct Stencil {
  struct Far { Index rows; double c; };
  double near[5] = {};
  std::vector<Far> far;

  void clear() { std::fill_n(near, 5, 0.0), far.clear(); }
  void add(const Plan::Move& move, double c) {
    if (move.flip) near[__builtin_ctzll(move.flip)] += c;
    else far.push_back({move.rows, c});
  }
};

}  // namespace jaxdyn
