// Steps of a constant Hermitian generator, by Chebyshev series.
#pragma once

#include "coefficients.h"
#include "gradient.h"

namespace jaxdyn {

constexpr double kMaxAction = 1e9;  // MAX_ACTION in series/chebyshev.py
constexpr double kForwardRadius = 64, kReverseRadius = 6;
constexpr Index kFitsTheCache = 1 << 13, kListFitsTheCache = 1 << 15;

class Chebyshev {
 public:
  explicit Chebyshev(Workspace& space) : space_(space), system_(space.system), plan_(system_.plan) {
    sums_.reserve(system_.groups);
    for (Index group = 0; group < system_.groups; ++group) sums_.emplace_back(system_);
  }

  void bind(const Complex* tables, const Complex*) { tables_ = tables; }
  double loss(const Step&) const { return 0; }

  // Clenshaw's recurrence for the change of the state, so that rounding shrinks with the step.
  // The phase of the spectrum's centre is left to wait, so each coefficient is real or imaginary.
  void advance(const Step& step, double, double) {
    if (!prepare(step)) return;
    const Index repeats = std::ceil(radius_ / kForwardRadius);
    const Index degree = degree_for(radius_ / repeats, step.tolerance / repeats);
    auto exact = bessel<DoubleDouble>(radius_ / repeats, degree);
    exact[0] = exact[0] - 1;
    std::vector<double> j(degree + 1);
    for (Index n = 0; n <= degree; ++n) j[n] = (n + 1) & 2 ? -exact[n].high : exact[n].high;
    // The top vector is a multiple of the state, and is never formed.
    j[degree - 2] -= j[degree];
    space_.angle = space_.angle + sums_[0].centre;
    auto& v = space_.side[0](3);
    for (Index repeat = 0; repeat < repeats; ++repeat) {
      std::vector<Recurrence> series;
      for (Index n = degree - 1; n >= 0; --n) {
        const bool top = n == degree - 1;
        double *out = v[1 + n % 2], scale = (n ? 2 : 1) * (top ? j[degree] : 1);
        list(series, top ? v[0] : v[2 - n % 2], false,
             {plan_, {}, n < degree - 2 ? out : nullptr, v[0], out, scale, j[n], top && degree % 2, n % 2 == 1, n == 0});
      }
      run_series(series, space_.team, 0);
      std::swap(v[0], v[1]);
    }
  }

  // Replace the state by T_degree(H) times it.
  void polynomial(Index degree) {
    const double weight = 1;
    sums_[0].mix(tables_, &weight, 0);
    sums_[0].finish(0, 1);
    auto& v = space_.side[0](2);
    std::vector<Recurrence> series;
    for (Index n = 1; n <= degree; ++n)
      list(series, v[(n - 1) % 2], false, {plan_, {}, n > 1 ? v[n % 2] : nullptr, nullptr, v[n % 2], n > 1 ? 2.0 : 1.0});
    run_series(series, space_.team, 0);
    std::swap(v[0], v[degree % 2]);
  }

  // Take the state and the adjoint back through a step. Each stores its series, of up to `most`
  // terms, which gives it at the quadrature nodes too.
  void undo(const Step& step, double, double, Index most, Gradient& gradient) {
    if (!prepare(step)) return;
    Index repeats = std::ceil(radius_ / kReverseRadius);
    const auto tolerance = [&] { return std::max(step.tolerance / repeats, 1e-22); };
    while (degree_for(radius_ / repeats, tolerance()) >= most) repeats += 1 + repeats / 4;
    const double x = radius_ / repeats;
    const auto& nodes = quadrature(nodes_for(x, std::max(tolerance() * 16, 1e-16)));
    const Index outputs = nodes.size() + 1, terms = std::max(degree_for(x, tolerance()) + 1, outputs);
    std::vector<double> mix;
    for (auto j : bessel<DoubleDouble>(x, terms - 1)) mix.push_back(j.high);
    for (const auto& [node, weight] : nodes)
      for (double j : bessel<double>(x * node, terms - 1)) mix.push_back(j * std::sqrt(weight / repeats));
    space_.side[0](terms), space_.side[1](terms);
    if (plan_.neighbours) space_.scratch[0](2), space_.scratch[1](2);
    for (Index repeat = 0; repeat < repeats; ++repeat) {
      space_.on_both_sides([&](Index side, Team& team) {
        const auto& v = space_.side[side](0);
        std::vector<Recurrence> series;
        for (Index n = 1; n < terms; ++n)
          list(series, v[n - 1], side, {plan_, {}, n > 1 ? v[n - 2] : nullptr, nullptr, v[n], n > 1 ? 2.0 : 1.0});
        run_series(series, team, side);
        combine(system_, team, v.data(), terms, mix, true, std::polar(1.0, sums_[0].centre / repeats));
      });
      gradient.add(step, 1, outputs, 0);
    }
  }

 private:
  bool prepare(const Step& step) {
    radius_ = 0;
    for (Index group = 0; group < system_.groups; ++group) {
      sums_[group].add_up(tables_, step.weights, group);
      radius_ += sums_[group].radius;
    }
    if ((space_.failed |= !(radius_ <= kMaxAction))) return false;
    radius_ = std::max(radius_, 1e-12 * std::max(1.0, std::abs(sums_[0].centre)));
    for (auto& sum : sums_) sum.finish(sum.centre, 1 / radius_);
    return true;
  }

  // Add a term to the series: a job for each block, with H applied to x.
  void list(std::vector<Recurrence>& series, const double* x, bool adjoint, const Recurrence& term) const {
    for (Index block = 0; block < system_.blocks; ++block) {
      Recurrence& job = series.emplace_back(term);
      for (Index group = 0; group < system_.groups; ++group)
        gather(job.sources, system_, sums_[group].op, group, x, block, adjoint);
      job.offset = block * system_.stride(), job.x = x;
    }
  }

  // On a list of orbits. Each term reads the vector that the last one wrote, block by block.
  void run_in_pairs(const std::vector<Recurrence>& series, Team& team, Index side) const {
    const auto& paired = space_.scratch[side](2);
    const Index blocks = system_.blocks;
    team.split(plan_.rows, [&](Index first, Index last, Index) {
      for (Index at = 0; at < blocks * system_.stride(); at += system_.stride())
        run(Pairing{plan_, series[0].x + at, paired[0] + at}, first, last);
    });
    for (Index n = 0; n < Index(series.size()) / blocks; ++n)
      team.split(plan_.rows, [&](Index first, Index last, Index) {
        for (const Recurrence* term = &series[n * blocks]; term < &series[n * blocks] + blocks; ++term)
          run(InPairs{*term, paired[n % 2], paired[1 - n % 2]}, first, last);
      });
  }

  // Under a real H the planes do not meet until the series ends. Two threads then take one each
  // and never wait; more threads take each plane in turn, which needs half the cache.
  void run_series(const std::vector<Recurrence>& series, Team& team, Index side) const {
    const bool real = std::all_of(sums_.begin(), sums_.end(), [](const Sum& sum) { return sum.op.imaginary.empty; });
    // Pairs halve the loads, but two threads then read what the other has just written.
    if (plan_.neighbours && !(real && team.size() == 2 && plan_.dim <= kListFitsTheCache)) return run_in_pairs(series, team, side);
    const Index planes = real ? 1 : 2;
    const bool shared = real ? team.size() > 2 : plan_.dim > kFitsTheCache;
    const auto on_planes = [&](Index low, Index high, Index) {
      if (high == low + 1 && series[0].z && plan_.dim <= kFitsTheCache)
        run(Fetch{series[0].z + !low * plan_.gap, series.back().out + low * plan_.gap}, 0, plan_.gap);
      for (; low < high; low += planes)
        for (const Recurrence& term : series) {
          const OnPlanes job{term, low, low + planes};
          if (shared) team.split(plan_.rows, [&](Index first, Index last, Index) { run(job, first, last); });
          else run(job, 0, plan_.rows);
        }
    };
    if (shared || !real) on_planes(0, 2, 0);
    else team.split(2, on_planes);
  }

  Workspace& space_;
  const System& system_;
  const Plan& plan_;
  const Complex* tables_ = nullptr;
  std::vector<Sum> sums_;
  double radius_ = 0;
};

}  // namespace jaxdyn
