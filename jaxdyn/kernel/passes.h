// Single passes over a state in double precision.
#pragma once

#include "system.h"

namespace jaxdyn {

constexpr Index kMaxReverseTerms = 48;  // _MOST_TERMS in series/kernel.py

// out = scale Σ H x − older + weight z, and z once more if `finish`, for the block at `offset`.
// With `turn_x` or `turn_z`, that vector is first multiplied by i.
struct Recurrence {
  const Plan& plan;
  Sources sources;
  const double *older, *z;
  double *out, scale, weight = 0;
  bool turn_x = false, turn_z = false, finish = false;
  Index offset = 0;
  const double* x = nullptr;
};

// A recurrence on the planes [low, high).
struct OnPlanes {
  const Recurrence& r;
  Index low, high;

  template <int Lanes>
  INLINE void run(Index first, Index last) const {
    each_strip<Lanes>(*this, r.plan, r.sources, r.turn_x, low, high, first, last);
  }

  template <int Lanes>
  INLINE void finish(Strip<Lanes>& sum, Index plane, Index place) const {
    const Index gap = r.plan.gap, at = r.offset + place;
    const double sign = plane ? 1 : -1;
    if (r.plan.rows > kRowsInCache) prefetch<true>(r.out + plane * gap + at + kAhead);
    sum.scale(r.turn_x ? sign * r.scale : r.scale);
    if (r.older) sum.add(-1, r.older + plane * gap + at);
    if (r.z) sum.add(r.turn_z ? sign * r.weight : r.weight, r.z + (plane ^ r.turn_z) * gap + at);
    if (r.finish) sum.add(1, r.z + plane * gap + at);
    sum.store(r.out + plane * gap + at);
  }
};

// On a list of orbits loads are what costs, so a series keeps a copy of its latest vector with the
// planes in pairs. This makes that copy of the block at x.
struct Pairing {
  const Plan& plan;
  const double* x;
  double* paired;

  template <int Lanes>
  INLINE void run(Index first, Index last) const {
    const double *__restrict re = x, *__restrict im = x + plan.gap;
    double* __restrict to = paired;
    for (Index i = first * kChunk; i < last * kChunk; ++i) to[2 * i] = re[i], to[2 * i + 1] = im[i];
  }
};

// A recurrence on both planes. It reads the copy `paired` of the vector x, and makes the next one.
struct InPairs {
  const Recurrence& r;
  const double* paired;
  double* next;

  template <int Lanes>
  INLINE void run(Index first, Index last) const {
    for (Index chunk = first; chunk < last; ++chunk) {
      // The imaginary matrix goes first, and its image is then multiplied by i.
      Pair image[kChunk];
      bool begins = true;
      for (Index cross : {1, 0}) {
        for (const auto& [op, x] : r.sources)
          if (!op->listed[cross].empty)
            op->listed[cross].add(chunk, reinterpret_cast<const Pair*>(paired + (x - r.x)), 1, image, std::exchange(begins, false));
        for (Index i = 0; cross && !begins && i < kChunk; ++i) image[i] = Pair{-image[i][1], image[i][0]};
      }
      if (begins) __builtin_memset(image, 0, sizeof image);
      alignas(64) double planes[2][kChunk];
      const double* numbers = reinterpret_cast<const double*>(image);
      for (Index i = 0; i < kChunk; ++i) planes[0][i] = numbers[2 * i], planes[1][i] = numbers[2 * i + 1];
      for (Index plane : {0, 1}) {
        Strip<Lanes> sum;
        sum.add(1, planes[plane ^ r.turn_x]);
        OnPlanes{r, 0, 2}.finish(sum, plane, chunk * kChunk);
      }
      Pairing{r.plan, r.out + r.offset, next + r.offset}.run<Lanes>(chunk, chunk + 1);
    }
  }
};

// out = −i scale Σ H x, which is also added to any `total`, or begins it.
struct TaylorTerm {
  const Plan& plan;
  Sources sources;
  double *out, *total, scale;
  bool begins;
};

// A Taylor term, whose squared norm is added to `square`.
struct Measured {
  const TaylorTerm& t;
  double* square;

  template <int Lanes>
  INLINE void run(Index first, Index last) const {
    Summing<Lanes, Measured> sums{*this};
    each_strip<Lanes>(sums, t.plan, t.sources, true, 0, 2, first, last);
    sums.add_to(*square);
  }

  template <int Lanes>
  INLINE void finish(Strip<Lanes>& sum, Index plane, Index place, typename Strip<Lanes>::Vector& lanes) const {
    const Index at = plane * t.plan.gap + place;
    if (t.plan.rows > kRowsInCache) prefetch<true>(t.out + at + kAhead);
    sum.scale(plane ? -t.scale : t.scale);
    sum.store(t.out + at);
    sum.square(t.plan, place, lanes);
    if (!t.total) return;
    if (!t.begins) sum.add(1, t.total + at);
    sum.store(t.total + at);
  }
};

// out = Σ c x, on the blocks at these offsets.
struct Mix {
  struct Term { double c; const double* x; };
  const Plan& plan;
  const std::vector<Index>& blocks;
  double* out;
  std::vector<Term> terms;

  template <int Lanes>
  INLINE void run(Index first, Index last) const {
    for (const Index block : blocks)
      for (const Index base : {block, block + plan.gap})
        for (Index at = base + first * plan.width; at < base + last * plan.width; at += kChunk) {
          Strip<Lanes> sum;
          for (const auto& term : terms) sum.add(term.c, term.x + at);
          sum.store(out + at);
        }
  }
};

// Add the squared norm of so many planes to `total`.
struct Squares {
  const Plan& plan;
  Index planes;
  const double* x;
  double* total;

  template <int Lanes>
  INLINE void run(Index first, Index last) const {
    typename Strip<Lanes>::Vector lanes = {};
    for (Index plane = 0; plane < planes; ++plane)
      for (Index at = first * plan.width; at < last * plan.width; at += kChunk) {
        Strip<Lanes> strip;
        strip.add(1, x + plane * plan.gap + at);
        strip.square(plan, at, lanes);
      }
    for (int lane = 0; lane < Lanes; ++lane) *total += lanes[lane];
  }
};

// Bring numbers that another core last held into this one's cache, all at once.
struct Fetch {
  const double *to_read, *to_write;

  template <int Lanes>
  INLINE void run(Index first, Index last) const {
    for (Index i = first; i < last; i += 8) __builtin_prefetch(to_read + i, 0, 2), __builtin_prefetch(to_write + i, 1);
  }
};

// Add the imaginary part of <adjoint| H |state> to `total`, or its `real` part.
struct Overlap {
  const Operator& op;
  const double *state, *adjoint;
  double* total;
  bool real = false;

  template <int Lanes>
  INLINE void run(Index first, Index last) const {
    const Source source[] = {{&op, state}};
    Summing<Lanes, Overlap> sums{*this};
    each_strip<Lanes>(sums, op.plan, source, false, 0, 2, first, last);
    sums.add_to(*total);
  }

  template <int Lanes>
  INLINE void finish(Strip<Lanes>& sum, Index plane, Index place, typename Strip<Lanes>::Vector& lanes) const {
    sum.weigh(op.plan, place);
    sum.dot(plane || real ? 1 : -1, adjoint + (plane ^ !real) * op.plan.gap + place, lanes);
  }
};

// In place, on the block at `offset`: vectors[k] = Σ_n weights[k][n] i^turns[n] vectors[n], with a
// further phase for k = 0, which is the end of the step.
struct Combination {
  const Plan& plan;
  Index offset, terms, outputs;
  const double* weights;
  double* const* vectors;
  const Index* turns;
  Complex phase;

  template <int Lanes>
  INLINE void run(Index first, Index last) const {
    constexpr Index size = Block<Lanes>::kSize;
    const Index width = plan.width, gap = plan.gap;
    alignas(64) double held[kMaxReverseTerms + 1][2 * size];
    struct { Index first, last; } used[kMaxReverseTerms];
    for (Index k = 0; k < outputs; ++k) {
      auto& [from, to] = used[k] = {0, terms};
      while (to > 0 && weights[k * terms + to - 1] == 0) --to;
      while (from < to && weights[k * terms + from] == 0) ++from;
    }
    for (Index row = first; row < last; ++row)
      for (Index at = offset + width * row; at < offset + width * row + width; at += size) {
        for (Index n = 0; n < terms; ++n) {
          prefetch(vectors[n] + at + 2 * size, size), prefetch(vectors[n] + at + gap + 2 * size, size);
          Block<Lanes> term;
          const double sign = turns[n] & 2 ? -1 : 1;
          if (turns[n] & 1) term.add_imaginary(sign, vectors[n] + at, gap);
          else term.add(sign, vectors[n] + at, gap);
          term.store(held[n], size);
        }
        for (Index k = 0; k < outputs; ++k) {
          Block<Lanes> sum;
          for (Index n = used[k].last - 1; n >= used[k].first; --n) sum.add(weights[k * terms + n], held[n], size);
          if (k == 0) {
            sum.store(held[terms], size);
            sum.scale(phase.real());
            sum.add_imaginary(phase.imag(), held[terms], size);
          }
          sum.store(vectors[k] + at, gap);
        }
      }
  }
};

// For every entry, add Σ_rows conj(adjoint) · moved state to its sums.
struct Correlation {
  const Plan& plan;
  const Pass* list;
  const Sums& places;
  const double *state, *adjoint;
  double* sums;

  template <int Lanes>
  INLINE void run(Index first, Index last) const {
    constexpr Index size = Block<Lanes>::kSize;
    const Index width = plan.width, moves = plan.moves, plane = places.plane;
    alignas(64) double flipped[2 * size];
    for (Cursor entry(plan, first); entry.row < last; entry.next()) {
      for (Index column = 0; column < width; column += Block<Lanes>::kSize) {
        const Index at = width * entry.row + column;
        Block<Lanes> held;
        held.add(1, adjoint + at, plan.gap);
        for (Index m = 0; m < moves; ++m) {
          const Pass pass = list[entry[m]];
          const Index flip = plan.move[m].flip;
          const double* from = state + at + pass.offset;
          if (flip) Block<Lanes>::gather(from - column, plan.gap, column, flip, flipped);
          held.correlate(pass.kind, flip ? flipped : from, flip ? size : plan.gap, sums + pass.at, plane, column);
        }
      }
    }
  }
};

}  // namespace jaxdyn
