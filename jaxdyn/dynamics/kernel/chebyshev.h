// Unitary steps in double precision, and their reverse pass.
#pragma once

#include <cmath>
#include <complex>
#include <map>
#include <utility>

#include "rows.h"
#include "team.h"

namespace jaxdyn {

using Complex = std::complex<double>;
constexpr double kMaxAction = 1e9;  // MAX_ACTION in chebyshev.py
// The reverse pass stores a whole series twice over, so it takes shorter steps.
constexpr double kForwardRadius = 64, kReverseRadius = 6;
constexpr Index kMaxReverseTerms = 48;

// out = scale H x − older + weight z, and z once more if `finish`.
struct Recurrence {
  const Plan& plan;
  const Passes& passes;
  const double *coefficients, *x, *older, *z;
  double *out, scale;
  Complex weight;
  bool finish;

  template <int Lanes>
  INLINE void run(Index first, Index last) const {
    const Index width = plan.width, moves = plan.moves, plane = passes.plane;
    const Pass* list = passes.list.data();
    for (Index row = first; row < last; ++row) {
      const Cursor entry(plan, row);
      for (Index column = 0; column < width; column += Block<Lanes>::kSize) {
        const Index at = 2 * width * row + column;
        Block<Lanes> sum;
        for (Index m = 0; m < moves; ++m) {
          const Pass pass = list[entry[m]];
          sum.add(pass.kind, coefficients + pass.at, plane, column, x + at + pass.offset, width);
        }
        sum.scale(scale);
        if (older) sum.add(-1, older + at, width);
        if (z) {
          sum.add(weight.real(), z + at, width);
          sum.add_imaginary(weight.imag(), z + at, width);
          if (finish) sum.add(1, z + at, width);
        }
        sum.store(out + at, width);
      }
    }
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
    const Index width = plan.width, moves = plan.moves, plane = places.plane;
    for (Index row = first; row < last; ++row) {
      const Cursor entry(plan, row);
      for (Index column = 0; column < width; column += Block<Lanes>::kSize) {
        const Index at = 2 * width * row + column;
        Block<Lanes> held;
        held.add(1, adjoint + at, width);
        for (Index m = 0; m < moves; ++m) {
          const Pass pass = list[entry[m]];
          held.correlate(pass.kind, state + at + pass.offset, width, sums + pass.at, plane, column);
        }
      }
    }
  }
};

// The degree past which the Chebyshev series of exp(−ix·) sums to less than `tolerance`.
inline Index degree_for(double x, double tolerance) {
  Index n = 1;
  for (double term = x / 2; n < x || 4 * term > tolerance;) term *= x / 2 / ++n;
  return std::max<Index>(n - 1, 2);
}

// J_0(x), 2 J_1(x), …, 2 J_degree(x) by Miller's recurrence, with bits to spare for J_0 − 1.
inline std::vector<long double> bessel(double x, Index degree) {
  const Index top = std::max(degree, degree_for(x, 1e-20)) + 4;
  std::vector<long double> j(top + 2);
  const long double inverse = 2.0L / x;
  long double total = 0;
  j[top] = 1e-200L;
  for (Index n = top; n > 0; --n) {
    j[n - 1] = n * inverse * j[n] - j[n + 1];
    if (n % 2 == 0) total += 2 * j[n];
  }
  const long double scale = 1 / (total + j[0]);
  j.resize(degree + 1);
  for (Index n = 0; n <= degree; ++n) j[n] *= n ? 2 * scale : scale;
  return j;
}

// The fewest Gauss–Legendre nodes and weights on [0, 1] that integrate frequencies up to 2x.
inline const std::vector<std::pair<double, double>>& quadrature(double x, double tolerance) {
  thread_local std::map<Index, std::vector<std::pair<double, double>>> rules;
  Index count = 1;
  for (double error = x * x / 6; error > tolerance; ++count)
    error *= x * x * (count + 1) / (2.0 * (2 * count + 3) * (2 * count + 1) * (2 * count + 1));
  auto& rule = rules[count];
  for (Index k = rule.size(); k < count; ++k) {
    long double t = std::cos(M_PI * (k + 0.75) / (count + 0.5)), slope = 1;
    for (int round = 0; round < 8; ++round) {
      long double p = 1, q = 0;
      for (Index n = 1; n <= count; ++n) q = std::exchange(p, ((2 * n - 1) * t * p - (n - 1) * q) / n);
      slope = count * (t * p - q) / (t * t - 1);
      t -= p / slope;
    }
    rule.emplace_back((1 + t) / 2, 1 / ((1 - t * t) * slope * slope));
  }
  return rule;
}

class Stepper {
 public:
  Stepper(const Plan& plan, Team& team, Index parts, Index slots)
      : plan_(plan), team_(team), parts_(parts), slots_(slots), passes_(plan, 2 * plan.width),
        coefficients_(2 * passes_.plane), table_(2 * slots), places_(plan) {}

  // The state is vector 0 of side 0, and its adjoint is vector 0 of side 1.
  void load(Index side, const Complex* from, bool conjugate, bool add) {
    visit(side, [=](double& re, double& im, Index i) {
      re = (add ? re : 0) + from[i].real();
      im = (add ? im : 0) + (conjugate ? -from[i].imag() : from[i].imag());
    });
  }
  void save(Index side, Complex* to, bool conjugate) {
    visit(side, [=](double& re, double& im, Index i) { to[i] = {re, conjugate ? -im : im}; });
  }

  // Clenshaw's recurrence for the change of the state, so that rounding shrinks with the step.
  void advance(const Complex* tables, const double* weights, double tolerance) {
    if (std::all_of(weights, weights + parts_, [](double w) { return w == 0; })) return;
    if (!prepare(tables, weights, kForwardRadius)) return;
    const double x = radius_ / repeats_;
    const Index degree = degree_for(x, tolerance / repeats_);
    const auto j = bessel(x, degree);
    std::vector<Complex> c;
    auto phase = std::polar(1.0L, -static_cast<long double>(centre_) / repeats_);
    for (Index n = 0; n <= degree; ++n, phase = {phase.imag(), -phase.real()})
      c.emplace_back(phase * j[n] - (n ? 0.0L : 1.0L));
    auto& v = vectors(0, 3);
    for (Index repeat = 0; repeat < repeats_; ++repeat) {
      const Complex top = c[degree];
      double *newer = v[1], *older = v[2];
      team_.split(plan_.rows, [&](Index first, Index last, Index) {
        for (Index at = 2 * plan_.width * first; at < 2 * plan_.width * last; at += 2 * plan_.width)
          for (Index i = at; i < at + plan_.width; ++i) {
            const double re = v[0][i], im = v[0][i + plan_.width];
            newer[i] = top.real() * re - top.imag() * im;
            newer[i + plan_.width] = top.real() * im + top.imag() * re;
          }
      });
      for (Index n = degree - 1; n >= 0; --n) {
        recur(older, n ? 2 : 1, newer, n == degree - 1 ? nullptr : older, c[n], v[0], n == 0);
        std::swap(newer, older);
      }
      std::swap(v[0], newer == v[1] ? v[1] : v[2]);
    }
  }

  // Choose the entries whose correlations matter: all, or those that some part can fill.
  void watch(const Complex* tables, bool every_slot) {
    std::fill(table_.begin(), table_.end(), every_slot);
    for (Index i = 0; i < parts_ * slots_; ++i) {
      table_[i % slots_] += std::abs(tables[i].real());
      table_[slots_ + i % slots_] += std::abs(tables[i].imag());
    }
    passes_.fill(plan_, table_.data(), table_.data() + slots_, 1, coefficients_.data());
    watched_ = passes_.list;
    for (Index e = 0; e < plan_.n_entries; ++e) watched_[e].at = places_.at[e];
    while (Index(sums_.size()) < team_.size()) sums_.emplace_back(2 * places_.plane);
  }

  // Take the state ψ and the adjoint λ back through a step. `pulled` gets the real and imaginary
  // planes of ∫ conj(λ) · moved ψ, from their values at quadrature nodes inside the step.
  void undo(const Complex* tables, const double* weights, double tolerance, double* pulled) {
    std::fill_n(pulled, 2 * slots_, 0.0);
    if (!prepare(tables, weights, kReverseRadius)) return (void)std::fill_n(pulled, 2 * slots_, NAN);
    const double x = radius_ / repeats_;
    tolerance = std::max(tolerance / repeats_, 1e-22);
    const auto& nodes = quadrature(x, std::max(tolerance * 16, 1e-16));
    const Index outputs = nodes.size() + 1, terms = std::max(degree_for(x, tolerance) + 1, outputs);
    std::vector<double> mix;
    for (Index k = 0; k < outputs; ++k) {
      const double weight = k ? std::sqrt(nodes[k - 1].second / repeats_) : 1;
      for (auto j : bessel(k ? x * nodes[k - 1].first : x, terms - 1)) mix.push_back(j * weight);
    }
    const Complex phase = std::polar(1.0, centre_ / repeats_);
    for (Index repeat = 0; repeat < repeats_; ++repeat) {
      for (Index side : {0, 1}) {
        auto& v = vectors(side, terms);
        for (Index n = 1; n < terms; ++n)
          recur(v[n], n > 1 ? 2 : 1, v[n - 1], n > 1 ? v[n - 2] : nullptr, 0, nullptr, false);
        const Combination job{plan_.width, terms, outputs, mix.data(), v.data(), phase};
        team_.split(plan_.rows, [&](Index first, Index last, Index) { run(job, first, last); });
      }
      team_.split(plan_.rows, [&](Index first, Index last, Index member) {
        for (Index k = 1; k < outputs; ++k)
          run(Correlation{plan_, watched_.data(), places_, vectors_[0][k], vectors_[1][k], sums_[member].data()},
              first, last);
      });
    }
    for (auto& sums : sums_)
      for (Index plane : {0, 1})
        places_.collect(plan_, sums.data() + plane * places_.plane, pulled + plane * slots_);
  }

  // A NaN in the padding of a row would spread to the next task's state.
  void clean() {
    if (plan_.columns == plan_.width) return;
    for (auto& side : vectors_)
      for (double* x : side) std::fill_n(x, 2 * plan_.width * plan_.rows, 0.0);
  }

  // Set by a step that is not finite or too long to take; the results are then NaN.
  bool failed = false;

 private:
  // Sum the step's table, and enclose its spectrum by Gershgorin's theorem.
  bool prepare(const Complex* tables, const double* weights, double longest) {
    double *re = table_.data(), *im = re + slots_, check = 0;
    std::fill(table_.begin(), table_.end(), 0.0);
    for (Index c = 0; c < parts_; ++c)
      for (Index s = 0; s < slots_; ++s) {
        re[s] += weights[c] * tables[c * slots_ + s].real();
        im[s] += weights[c] * tables[c * slots_ + s].imag();
      }
    centre_ = radius_ = 0;
    for (const auto* hop = plan_.hops; hop < plan_.hops + plan_.n_hops; ++hop) {
      double low = INFINITY, high = -INFINITY;
      for (Index s = hop->start; s < hop->stop; ++s) {
        const double value = hop->diagonal ? re[s] : re[s] * re[s] + im[s] * im[s];
        low = std::min(low, value), high = std::max(high, value), check += value;
      }
      if (hop->diagonal) centre_ += (high + low) / 2, radius_ += (high - low) / 2;
      else radius_ += std::sqrt(high);
    }
    failed |= !std::isfinite(check) || !(radius_ <= kMaxAction);
    if (failed) return false;
    radius_ = std::max(radius_, 1e-12 * std::max(1.0, std::abs(centre_)));
    repeats_ = std::ceil(radius_ / longest);
    for (Index s = plan_.hops->start; s < plan_.hops->stop; ++s) re[s] -= centre_;
    passes_.fill(plan_, re, im, 1 / radius_, coefficients_.data());
    return true;
  }

  void recur(double* out, double scale, const double* x, const double* older, Complex weight,
             const double* z, bool finish) {
    const Recurrence job{plan_, passes_, coefficients_.data(), x, older, z, out, scale, weight, finish};
    team_.split(plan_.rows, [&](Index first, Index last, Index) { run(job, first, last); });
  }

  std::vector<double*>& vectors(Index side, Index count) {
    while (Index(vectors_[side].size()) < count) {
      // Unequal margins keep the vectors from falling on the same cache sets.
      buffers_.emplace_back(2 * plan_.width * plan_.rows, plan_.width + 72 * (buffers_.size() % 16));
      vectors_[side].push_back(buffers_.back().data());
    }
    return vectors_[side];
  }

  template <class F>
  void visit(Index side, F f) {
    double* x = vectors(side, 1)[0];
    team_.split(plan_.rows, [&](Index first, Index last, Index) {
      for (Index row = first; row < last; ++row)
        for (Index c = 0, at = 2 * plan_.width * row; c < plan_.columns; ++c)
          f(x[at + c], x[at + plan_.width + c], row * plan_.columns + c);
    });
  }

  const Plan& plan_;
  Team& team_;
  Index parts_, slots_, repeats_ = 1;
  double centre_ = 0, radius_ = 0;
  Passes passes_;
  Buffer coefficients_;
  std::vector<double> table_;
  Sums places_;
  std::vector<Pass> watched_;
  std::vector<Buffer> buffers_, sums_;
  std::vector<double*> vectors_[2];
};

}  // namespace jaxdyn
