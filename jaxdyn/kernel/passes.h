// Single passes over a state in double precision.
#pragma once

#include <complex>

#include "operator.h"

namespace jaxdyn {

using Complex = std::complex<double>;
constexpr Index kMaxReverseTerms = 48;

// out = scale H x − older + weight z, and z once more if `finish`, on the planes [low, high).
// With `turn_x` or `turn_z`, that vector is first multiplied by i.
struct Recurrence {
  const Operator& op;
  const double *x, *older, *z;
  double *out, scale, weight = 0;
  bool turn_x = false, turn_z = false, finish = false;
  Index low = 0, high = 2;

  template <int Lanes>
  INLINE void run(Index first, Index last) const {
    const Index width = op.plan.width, gap = op.plan.gap;
    for (Cursor row(op.plan, first); row.row < last; row.next())
      for (Index plane = low; plane < high; ++plane)
        for (Index column = 0; column < width; column += kChunk) {
          const Index at = width * row.row + column;
          const double sign = plane ? 1 : -1;
          Strip<Lanes> sum;
          op.apply(sum, x, plane ^ turn_x, row, column);
          sum.scale(turn_x ? sign * scale : scale);
          if (older) sum.add(-1, older + plane * gap + at);
          if (z) sum.add(turn_z ? sign * weight : weight, z + (plane ^ turn_z) * gap + at);
          if (finish) sum.add(1, z + plane * gap + at);
          sum.store(out + plane * gap + at);
        }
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

// Add Im <adjoint| H |state> to `total`.
struct Overlap {
  const Operator& op;
  const double *state, *adjoint;
  double* total;

  template <int Lanes>
  INLINE void run(Index first, Index last) const {
    const Index width = op.plan.width;
    typename Strip<Lanes>::Vector lanes = {};
    for (Cursor row(op.plan, first); row.row < last; row.next())
      for (Index plane = 0; plane < 2; ++plane)
        for (Index column = 0; column < width; column += kChunk) {
          Strip<Lanes> sum;
          op.apply(sum, state, plane, row, column);
          sum.dot(plane ? 1 : -1, adjoint + !plane * op.plan.gap + width * row.row + column, lanes);
        }
    for (int lane = 0; lane < Lanes; ++lane) *total += lanes[lane];
  }
};

// In place: vectors[k] = Σ_n iⁿ weights[k][n] vectors[n] for the nodes k ≥ 1, and the same with a
// phase for k = 0, which is the state at the start of the step.
struct Combination {
  Index width, gap, terms, outputs;
  const double* weights;
  double* const* vectors;
  Complex phase;

  template <int Lanes>
  INLINE void run(Index first, Index last) const {
    constexpr Index size = Block<Lanes>::kSize;
    alignas(64) double held[kMaxReverseTerms + 1][2 * size];
    for (Index row = first; row < last; ++row)
      for (Index at = width * row; at < width * row + width; at += size) {
        for (Index n = 0; n < terms; ++n) {
          Block<Lanes> turned;
          const double sign = n & 2 ? -1 : 1;
          if (n & 1) turned.add_imaginary(sign, vectors[n] + at, gap);
          else turned.add(sign, vectors[n] + at, gap);
          turned.store(held[n], size);
        }
        for (Index k = 0; k < outputs; ++k) {
          Block<Lanes> sum;
          for (Index n = terms - 1; n >= 0; --n) sum.add(weights[k * terms + n], held[n], size);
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
