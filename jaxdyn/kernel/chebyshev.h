// Steps of a constant Hermitian generator, by Chebyshev series.
#pragma once

#include <optional>

#include "coefficients.h"
#include "gradient.h"
#include "tiles.h"

namespace jaxdyn {

constexpr double kMaxAction = 1e9;  // MAX_ACTION in series/chebyshev.py
constexpr double kForwardRadius = 64, kReverseRadius = 6;
constexpr Index kFitsTheCache = 1 << 13, kListFitsTheCache = 1 << 15;

class Chebyshev {
 public:
  explicit Chebyshev(Workspace& space) : space_(space), system_(space.system), plan_(system_.plan) {
    sums_.reserve(system_.groups);
    for (Index group = 0; group < system_.groups; ++group) sums_.emplace_back(system_);
    if (system_.groups == 1 && system_.blocks == 1 && Tiles::serve(plan_)) tiles_.emplace(plan_);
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
    const Index cycle = vectors_in_turn();
    auto& v = space_.side[0](1 + cycle);
    const auto term = [&](Index n) { return v[1 + n % cycle]; };
    for (Index repeat = 0; repeat < repeats; ++repeat) {
      std::vector<Recurrence> series;
      for (Index n = degree - 1; n >= 0; --n) {
        const bool top = n == degree - 1;
        const double scale = (n ? 2 : 1) * (top ? j[degree] : 1);
        list(series, top ? v[0] : term(n + 1), false,
             {plan_, {}, n < degree - 2 ? term(n + 2) : nullptr, v[0], term(n), scale, j[n], top && degree % 2, n % 2 == 1, n == 0});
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
    fill_tiles();
    const Index cycle = vectors_in_turn();
    auto& v = space_.side[0](cycle);
    std::vector<Recurrence> series;
    for (Index n = 1; n <= degree; ++n)
      list(series, v[(n - 1) % cycle], false, {plan_, {}, n > 1 ? v[(n - 2) % cycle] : nullptr, nullptr, v[n % cycle], n > 1 ? 2.0 : 1.0});
    run_series(series, space_.team, 0);
    std::swap(v[0], v[degree % cycle]);
  }

  // Take the state and the adjoint back through a step. The terms of their series give them at the
  // quadrature nodes too. The two keep at most twice `most` vectors.
  void undo(const Step& step, double, double, Index most, Gradient& gradient) {
    if (!prepare(step)) return;
    Reversed r = reversed(step, std::ceil(radius_ / kReverseRadius));
    while (r.terms >= kMaxReverseTerms || r.vectors() > 2 * most) r = reversed(step, r.repeats + 1 + r.repeats / 4);
    const double x = radius_ / r.repeats;
    for (auto j : bessel<DoubleDouble>(x, r.terms - 1)) r.mix.push_back(j.high);
    for (const auto& [node, weight] : quadrature(r.outputs - 1))
      for (double j : bessel<double>(x * node, r.terms - 1)) r.mix.push_back(j * std::sqrt(weight / r.repeats));
    thin_out(&r.mix[r.terms], r.outputs - 1, r.terms, r.tolerance / r.repeats / 16);
    space_.side[0](r.own), space_.side[1](r.own), space_.spare(r.spares);
    if (plan_.neighbours) space_.scratch[0](2), space_.scratch[1](2);
    for (Index repeat = 0; repeat < r.repeats; ++repeat) {
      space_.on_both_sides([&](Index side, Team& team) { undo(r, side, team); });
      gradient.add(step, 1, r.outputs, 0);
    }
  }

 private:
  // A step backwards is `repeats` equal series. Row k of `mix` has the weights of the terms in output k.
  // Each side has `own` vectors. Further terms take turns in the `spares`, which the sides share.
  struct Reversed {
    Index repeats, terms, outputs, own, spares;
    double tolerance;
    std::vector<double> mix = {};
    Index vectors() const { return 2 * own + spares; }
  };

  Reversed reversed(const Step& step, Index repeats) const {
    const double x = radius_ / repeats, tolerance = std::max(step.tolerance / repeats, 1e-22);
    const Index outputs = nodes_for(x, std::max(tolerance * 16, 1e-16)) + 1, terms = std::max(degree_for(x, tolerance) + 1, outputs);
    if (!space_.is_large()) return {repeats, terms, outputs, terms, 0, tolerance};
    return {repeats, terms, outputs, outputs, std::max<Index>(3, (terms - outputs + 1) / 2), tolerance};
  }

  // Whenever the spares are full, their terms are added to the outputs, which take the first terms' places.
  void undo(const Reversed& r, Index side, Team& team) const {
    const auto &own = space_.side[side](0), &spare = space_.spare(0);
    const auto term = [&](Index n) { return n < r.own ? own[n] : spare[(n - r.own) % r.spares]; };
    for (Index first = 0, last; first < r.terms; first = last) {
      last = std::min(r.terms, std::max(first, r.own) + r.spares);
      std::vector<Recurrence> series;
      for (Index n = std::max<Index>(first, 1); n < last; ++n)
        list(series, term(n - 1), side, {plan_, {}, n > 1 ? term(n - 2) : nullptr, nullptr, term(n), n > 1 ? 2.0 : 1.0});
      run_series(series, team, side);

      // Late terms reach only the first few outputs.
      Index outputs = r.outputs;
      const auto row = [&](Index k) { return r.mix.begin() + k * r.terms; };
      while (first && outputs > 1 && std::count(row(outputs - 1) + first, row(outputs - 1) + last, 0.0) == last - first) --outputs;
      const Index begun = first ? outputs : 0;
      std::vector<double*> vectors(own.begin(), own.begin() + begun);
      std::vector<Index> turns(begun);
      for (Index n = first; n < last; ++n) vectors.push_back(term(n)), turns.push_back(n);
      std::vector<double> mix;
      for (Index k = 0; k < outputs; ++k) {
        for (Index n = 0; n < begun; ++n) mix.push_back(n == k);
        mix.insert(mix.end(), row(k) + first, row(k) + last);
      }
      combine(system_, team, vectors, turns, mix, std::polar(1.0, last == r.terms ? sums_[0].centre / r.repeats : 0));
    }
  }

  bool prepare(const Step& step) {
    radius_ = 0;
    for (Index group = 0; group < system_.groups; ++group) {
      sums_[group].add_up(tables_, step.weights, group);
      radius_ += sums_[group].radius;
    }
    if ((space_.failed |= !(radius_ <= kMaxAction))) return false;
    radius_ = std::max(radius_, 1e-12 * std::max(1.0, std::abs(sums_[0].centre)));
    for (auto& sum : sums_) sum.finish(sum.centre, 1 / radius_);
    fill_tiles();
    return true;
  }

  void fill_tiles() {
    if (tiles_) tiles_->fill(sums_[0].op);
    if (tiles_ && tiles_->read_each_other() && !space_.roomy) tiles_.reset();
  }

  // The fewest vectors that the terms of a series can take in turn.
  Index vectors_in_turn() const { return tiles_ && tiles_->read_each_other() ? 3 : 2; }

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
      Team alone(1);
      Team& own = shared ? team : alone;
      for (; low < high; low += planes) {
        if (tiles_) tiles_->run_series(series, low, low + planes, own);
        else
          for (const Recurrence& term : series)
            own.split(plan_.rows, [&](Index first, Index last, Index) { run(OnPlanes{term, low, low + planes}, first, last); });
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
  std::optional<Tiles> tiles_;
  double radius_ = 0;
};

}  // namespace jaxdyn
