// Unitary steps in double precision, and their reverse pass.
#pragma once

#include "coefficients.h"
#include "passes.h"
#include "team.h"

namespace jaxdyn {

constexpr double kMaxAction = 1e9;  // MAX_ACTION in chebyshev.py
constexpr double kForwardRadius = 64;

constexpr Index kFitsTheCache = 1 << 13;

class Stepper {
 public:
  Stepper(const Plan& plan, Team& team, Index parts, Index slots)
      : plan_(plan), team_(team), parts_(parts), slots_(slots), op_(plan),
        table_(2 * slots), places_(plan) {}

  // The state is vector 0 of side 0, and its adjoint is vector 0 of side 1.
  void load(Index side, const Complex* from, bool conjugate, bool add) {
    angle_ = 0;
    visit(side, [=](double& re, double& im, Index i) {
      re = (add ? re : 0) + from[i].real();
      im = (add ? im : 0) + (conjugate ? -from[i].imag() : from[i].imag());
    });
  }
  void save(Index side, Complex* to, bool conjugate) {
    const Complex phase = std::polar(1.0, angle_.high) * std::polar(1.0, angle_.low);
    const double c = phase.real(), s = phase.imag(), sign = conjugate ? -1 : 1;
    visit(side, [=](double& re, double& im, Index i) { to[i] = {c * re + s * im, sign * (c * im - s * re)}; });
  }

  // Clenshaw's recurrence for the change of the state, so that rounding shrinks with the step.
  // The phase of the spectrum's centre waits for `save`, so each coefficient is real or imaginary.
  void advance(const Complex* tables, const double* weights, double tolerance) {
    if (std::all_of(weights, weights + parts_, [](double w) { return w == 0; })) return;
    if (!prepare(tables, weights, kForwardRadius)) return;
    const double x = radius_ / repeats_;
    const Index degree = degree_for(x, tolerance / repeats_);
    auto exact = bessel<DoubleDouble>(x, degree);
    exact[0] = exact[0] - 1;
    std::vector<double> j(degree + 1);
    for (Index n = 0; n <= degree; ++n) j[n] = (n + 1) & 2 ? -exact[n].high : exact[n].high;
    // The top vector is a multiple of the state, and is never formed.
    j[degree - 2] -= j[degree];
    angle_ = angle_ + centre_;
    auto& v = vectors(0, 3);
    for (Index repeat = 0; repeat < repeats_; ++repeat) {
      std::vector<Recurrence> series;
      for (Index n = degree - 1; n >= 0; --n) {
        const bool top = n == degree - 1;
        double *out = v[1 + n % 2], scale = (n ? 2 : 1) * (top ? j[degree] : 1);
        series.push_back({op_, top ? v[0] : v[2 - n % 2], n < degree - 2 ? out : nullptr, v[0], out,
                          scale, j[n], top && degree % 2, n % 2 == 1, n == 0});
      }
      run_series(series, team_);
      std::swap(v[0], v[1]);
    }
  }

  // Ask `undo` for the derivative in every slot of the table.
  void watch_slots() {
    watched_ = op_.passes.list;
    for (Index e = 0; e < plan_.n_entries; ++e)
      watched_[e] = {watched_[e].offset, std::int32_t(places_.at[e]), kComplex + kWide * !!plan_.entries[e].wide};
    while (Index(sums_.size()) < team_.size()) sums_.emplace_back(2 * places_.plane);
  }

  // Ask it only for the derivatives in the weights of the parts from `first` on, which is cheaper.
  void watch_parts(const Complex* tables, Index first) {
    watched_parts_.clear();
    watched_parts_.reserve(parts_);
    for (Index c = first; c < parts_; ++c) {
      for (Index s = 0; s < slots_; ++s)
        table_[s] = tables[c * slots_ + s].real(), table_[slots_ + s] = tables[c * slots_ + s].imag();
      watched_parts_.emplace_back(plan_).fill(table_.data(), table_.data() + slots_, 1);
    }
  }

  // Take the state ψ and the adjoint λ back through a step. `pulled` gets the real and imaginary
  // planes of ∫ conj(λ) · moved ψ, from their values at quadrature nodes inside the step, or
  // ∫ Im <λ|H_c|ψ> is added to `weights_bar`. A whole series of radius up to `longest` is stored twice over.
  void undo(const Complex* tables, const double* weights, double tolerance, double longest, double* pulled,
            double* weights_bar) {
    std::fill_n(pulled, 2 * slots_, 0.0);
    if (!prepare(tables, weights, longest)) {
      std::fill_n(pulled, 2 * slots_, NAN);
      return (void)std::fill_n(weights_bar, parts_, NAN);
    }
    const Index n_watched = watched_parts_.size();
    std::vector<double> overlaps(team_.size() * n_watched);
    const double x = radius_ / repeats_;
    tolerance = std::max(tolerance / repeats_, 1e-22);
    const auto& nodes = quadrature(x, std::max(tolerance * 16, 1e-16));
    const Index outputs = nodes.size() + 1, terms = std::max(degree_for(x, tolerance) + 1, outputs);
    std::vector<double> mix;
    for (Index k = 0; k < outputs; ++k) {
      const double weight = k ? std::sqrt(nodes[k - 1].second / repeats_) : 1;
      if (k) for (double j : bessel<double>(x * nodes[k - 1].first, terms - 1)) mix.push_back(j * weight);
      else for (auto j : bessel<DoubleDouble>(x, terms - 1)) mix.push_back(j.high);
    }
    const Complex phase = std::polar(1.0, centre_ / repeats_);
    for (Index repeat = 0; repeat < repeats_; ++repeat) {
      vectors(0, terms), vectors(1, terms);
      const auto expand = [&](Index side, Team& team) {
        const auto& v = vectors_[side];
        std::vector<Recurrence> series;
        for (Index n = 1; n < terms; ++n)
          series.push_back({op_, v[n - 1], n > 1 ? v[n - 2] : nullptr, nullptr, v[n], n > 1 ? 2.0 : 1.0});
        run_series(series, team);
        const Combination job{plan_.width, plan_.gap, terms, outputs, mix.data(), v.data(), phase};
        team.split(plan_.rows, [&](Index first, Index last, Index) { run(job, first, last); });
      };
      if (team_.size() != 2) expand(0, team_), expand(1, team_);
      else
        team_.split(2, [&](Index side, Index, Index) {
          Team alone(1);
          expand(side, alone);
        });
      team_.split(plan_.rows, [&](Index first, Index last, Index member) {
        for (Index k = 1; k < outputs; ++k) {
          const double *state = vectors_[0][k], *adjoint = vectors_[1][k];
          if (!watched_.empty())
            run(Correlation{plan_, watched_.data(), places_, state, adjoint, sums_[member].data()}, first, last);
          for (Index c = 0; c < n_watched; ++c)
            run(Overlap{watched_parts_[c], state, adjoint, &overlaps[member * n_watched + c]}, first, last);
        }
      });
    }
    for (Index i = 0; i < Index(overlaps.size()); ++i) weights_bar[parts_ - n_watched + i % n_watched] += overlaps[i];
    for (auto& sums : sums_)
      for (Index plane : {0, 1})
        places_.collect(plan_, sums.data() + plane * places_.plane, pulled + plane * slots_);
  }

  // A NaN in the padding of a row would spread to the next task's state.
  void clean() {
    if (plan_.columns == plan_.width) return;
    for (auto& side : vectors_)
      for (double* x : side) std::fill_n(x, 2 * plan_.gap, 0.0);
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
    op_.fill(re, im, 1 / radius_);
    return true;
  }

  // Under a real H the planes do not meet until the series ends. Two threads then take one each
  // and never wait; more threads take each plane in turn, which needs half the cache.
  void run_series(const std::vector<Recurrence>& series, Team& team) const {
    const Index planes = op_.imaginary.empty ? 1 : 2;
    const bool shared = planes == 2 ? plan_.dim > kFitsTheCache : team.size() > 2;
    const auto on_planes = [&](Index low, Index high, Index) {
      if (high == low + 1 && series[0].z && plan_.dim <= kFitsTheCache)
        run(Fetch{series[0].z + !low * plan_.gap, series.back().out + low * plan_.gap}, 0, plan_.gap);
      for (; low < high; low += planes)
        for (Recurrence job : series) {
          job.low = low, job.high = low + planes;
          if (shared) team.split(plan_.rows, [&](Index first, Index last, Index) { run(job, first, last); });
          else run(job, 0, plan_.rows);
        }
    };
    if (shared || planes == 2) on_planes(0, 2, 0);
    else team.split(2, on_planes);
  }

  std::vector<double*>& vectors(Index side, Index count) {
    while (Index(vectors_[side].size()) < count) {
      // Unequal margins keep the vectors from falling on the same cache sets.
      buffers_.emplace_back(2 * plan_.gap, plan_.width + 72 * (buffers_.size() % 16));
      vectors_[side].push_back(buffers_.back().data());
    }
    return vectors_[side];
  }

  template <class F>
  void visit(Index side, F f) {
    double* x = vectors(side, 1)[0];
    team_.split(plan_.rows, [&](Index first, Index last, Index) {
      for (Index row = first; row < last; ++row)
        for (Index c = 0, at = plan_.width * row; c < plan_.columns; ++c)
          f(x[at + c], x[at + plan_.gap + c], row * plan_.columns + c);
    });
  }

  const Plan& plan_;
  Team& team_;
  Index parts_, slots_, repeats_ = 1;
  double centre_ = 0, radius_ = 0;
  DoubleDouble angle_;
  Operator op_;
  std::vector<Operator> watched_parts_;
  std::vector<double> table_;
  Sums places_;
  std::vector<Pass> watched_;
  std::vector<Buffer> buffers_, sums_;
  std::vector<double*> vectors_[2];
};

}  // namespace jaxdyn
