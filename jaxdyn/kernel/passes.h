// Single passes over a state in double precision.
#pragma once

#include <complex>

#include "rows.h"

namespace jaxdyn {

using Complex = std::complex<double>;
constexpr Index kMaxReverseTerms = 48;

// A table, sorted into the moves that need a look-up and those that do not.
struct Operator {
  const Plan& plan;
  Passes passes;
  Buffer coefficients;
  Stencil stencil;
  std::vector<Index> general;

  explicit Operator(const Plan& plan) : plan(plan), passes(plan, 2 * plan.width), coefficients(2 * passes.plane) {}

  void fill(const double* re, const double* im, double scale) {
    passes.fill(plan, re, im, scale, coefficients.data());
    stencil = {};
    general.clear();
    for (Index m = 0; m < plan.moves; ++m) {
      const auto& move = plan.move[m];
      if (passes.idle(move)) continue;
      if (!passes.uniform(plan, move, coefficients.data())) general.push_back(m);
      else stencil.add(move, coefficients.data()[passes.list[move.first].at]);
    }
  }

  // Add one block of H x to `sum`.
  template <int Lanes>
  INLINE void apply(Block<Lanes>& sum, const double* x, const Cursor& entry, Index row, Index column) const {
    constexpr Index size = Block<Lanes>::kSize;
    alignas(64) double flipped[2 * size];
    sum.add(stencil, x, row, 2 * kChunk, column);
    for (const Index m : general) {
      const Pass pass = passes.list[entry[m]];
      if (pass.kind == kZero) continue;
      const double *c = coefficients.data() + pass.at, *from = x + 2 * plan.width * row + pass.offset;
      if (const Index flip = plan.move[m].flip) {
        Block<Lanes>::gather(from, column, flip, flipped);
        sum.add(pass.kind, c, passes.plane, column, flipped, size);
      } else {
        sum.add(pass.kind, c, passes.plane, column, from + column, plan.width);
      }
    }
  }
};

// out = scale H x − older + weight z, and z once more if `finish`.
struct Recurrence {
  const Operator& op;
  const double *x, *older, *z;
  double *out, scale;
  Complex weight;
  bool finish;

  template <int Lanes>
  INLINE void run(Index first, Index last) const {
    const Index width = op.plan.width;
    for (Index row = first; row < last; ++row) {
      const Cursor entry(op.plan, row);
      for (Index column = 0; column < width; column += Block<Lanes>::kSize) {
        const Index at = 2 * width * row + column;
        Block<Lanes> sum;
        op.apply(sum, x, entry, row, column);
        sum.scale(scale);
        if (older) sum.add(-1, older + at, width);
        if (z) {
          if (weight.real() != 0) sum.add(weight.real(), z + at, width);
          if (weight.imag() != 0) sum.add_imaginary(weight.imag(), z + at, width);
          if (finish) sum.add(1, z + at, width);
        }
        sum.store(out + at, width);
      }
    }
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
    alignas(64) double lanes[Lanes] = {};
    for (Index row = first; row < last; ++row) {
      const Cursor entry(op.plan, row);
      for (Index column = 0; column < width; column += Block<Lanes>::kSize) {
        Block<Lanes> sum;
        op.apply(sum, state, entry, row, column);
        sum.correlate(kReal, adjoint + 2 * width * row + column, width, lanes, 0, 0);
      }
    }
    for (const double lane : lanes) *total -= lane;
  }
};

// In place: vectors[k] = Σ_n iⁿ weights[k][n] vectors[n] for the nodes k ≥ 1, and the same with a
// phase for k = 0, which is the state at the start of the step.
struct Combination {
  Index width, terms, outputs;
  const double* weights;
  double* const* vectors;
  Complex phase;

  template <int Lanes>
  INLINE void run(Index first, Index last) const {
    constexpr Index size = Block<Lanes>::kSize;
    alignas(64) double held[kMaxReverseTerms + 1][2 * size];
    for (Index row = first; row < last; ++row)
      for (Index at = 2 * width * row; at < 2 * width * row + width; at += size) {
        for (Index n = 0; n < terms; ++n) {
          Block<Lanes> turned;
          const double sign = n & 2 ? -1 : 1;
          if (n & 1) turned.add_imaginary(sign, vectors[n] + at, width);
          else turned.add(sign, vectors[n] + at, width);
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
          sum.store(vectors[k] + at, width);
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
    for (Index row = first; row < last; ++row) {
      const Cursor entry(plan, row);
      for (Index column = 0; column < width; column += Block<Lanes>::kSize) {
        const Index at = 2 * width * row + column;
        Block<Lanes> held;
        held.add(1, adjoint + at, width);
        for (Index m = 0; m < moves; ++m) {
          const Pass pass = list[entry[m]];
          const Index flip = plan.move[m].flip;
          const double* from = state + at + pass.offset;
          if (flip) Block<Lanes>::gather(from - column, column, flip, flipped);
          held.correlate(pass.kind, flip ? flipped : from, flip ? size : width, sums + pass.at, plane, column);
        }
      }
    }
  }
};

}  // namespace jaxdyn
