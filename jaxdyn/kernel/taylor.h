// Steps of any generator that is a polynomial in time, cut into pieces that suit the state.
#pragma once

#include "coefficients.h"
#include "piece.h"

namespace jaxdyn {

constexpr double kMaxTaylorAction = 2.5e8;
// The most ∫‖H‖dt of a piece, with each power of time counted kGrowth times more than the last.
constexpr double kReach = 10, kGrowth = 1.5;
constexpr Index kForwardTerms = 64;

class Taylor {
 public:
  explicit Taylor(Workspace& space)
      : space_(space), system_(space.system), pieces_{Piece(space, 0), Piece(space, 1)}, shifts_(system_.parts) {}

  void bind(const Complex* tables, const Complex* adjoints) {
    reach_ = kReach;
    if (std::exchange(tables_[0], tables) == tables) return;
    tables_[1] = adjoints, prepared_.clear(), parts_.clear(), radii_.clear(), losses_.clear();
    for (Index c = 0; c < system_.parts; ++c) {
      Sum& part = parts_.emplace_back(system_);
      part.take_part(tables, c);
      radii_.push_back(part.radius);
      if (system_.hermitian) part.finish(0, 1);
      double loss = 0;
      for (const auto* hop = system_.plan.hops; adjoints && hop < system_.plan.hops + system_.plan.n_hops; ++hop) {
        double most = 0;
        for (Index s = c * system_.slots + hop->start; s < c * system_.slots + hop->stop; ++s)
          most = std::max(most, std::norm(tables[s] - adjoints[s]));
        loss += std::sqrt(most) / 2;
      }
      losses_.push_back(loss);
    }
  }

  // The log of the most that the step can shrink a vector.
  double loss(const Step& step) const { return weighted(step, losses_); }

  // Take the state from one fraction of the step to a later one.
  void advance(const Step& step, double from, double to) {
    each_piece(step, from, to, [&](double, double, Piece::Budget budget, double phase) {
      if (!pieces_[0].expand(space_.team, budget, kForwardTerms + system_.blocks, false)) return false;
      space_.angle = space_.angle + phase;
      return true;
    });
  }

  // Take the state and the adjoint back from `to` to `from`. Each stores its series, of up to
  // `most` terms, which gives it at the quadrature nodes too.
  void undo(const Step& step, double from, double to, Index most, Gradient& gradient) {
    space_.side[0](most), space_.side[1](most);
    each_piece(step, to, from, [&](double start, double end, Piece::Budget budget, double phase) {
      // A derivative in a weight carries its T_n, which the nodes must follow too.
      const double turn = step.degree * std::abs(std::acos(2 * start - 1) - std::acos(2 * end - 1));
      const double extra = std::min<double>(step.degree, turn + 8) / 2, share = system_.blocks > 1 ? 0.5 : 0.4;
      if (extra > most / 2) return false;
      Index terms[2];
      budget.rounding *= 8;
      space_.on_both_sides([&](Index side, Team& team) { terms[side] = pieces_[side].expand(team, budget, most, true); });
      const Index count = std::ceil(share * std::max(terms[0], terms[1]) + extra + 0.5);
      if (!terms[0] || !terms[1] || count >= most) return false;
      const auto& nodes = quadrature(count);
      space_.on_both_sides([&](Index side, Team& team) {
        std::vector<double> mix(terms[side], 1.0);
        for (const auto& [node, weight] : nodes)
          for (Index k = 0; k < terms[side]; ++k) mix.push_back(k ? mix.back() * node : std::sqrt(weight * (start - end)));
        combine(system_, team, space_.side[side](0), std::vector<Index>(terms[side]), mix, std::polar(1.0, -phase));
      });
      if (!step.degree) gradient.add(step, 1, count + 1, 0);
      for (Index k = 0; step.degree && k < count; ++k)
        gradient.add(step, k + 1, k + 2, 2 * (start + nodes[k].first * (end - start)) - 1);
      return true;
    });
  }

 private:
  double weighted(const Step& step, const std::vector<double>& norms) const {
    double total = 0;
    for (Index i = 0; i < (step.degree + 1) * system_.parts; ++i) total += std::abs(step.weights[i]) * norms[i % system_.parts];
    return total;
  }
  double size_of(const std::vector<double>& powers) const {
    double total = 0, factor = 1;
    for (Index j = 0, parts = system_.parts; j * parts < Index(powers.size()); ++j, factor *= kGrowth)
      for (Index c = 0; c < parts; ++c) total += std::abs(powers[j * parts + c]) * radii_[c] * factor / (j + 1);
    return total;
  }

  // The terms of a series are smallest about the state's own energy, which is far narrower than the spectrum.
  void centre() {
    const Plan& plan = system_.plan;
    const double* state = space_.side[0](0)[0];
    const Index count = system_.parts + 1;
    std::vector<double> sums(space_.team.size() * count);
    space_.team.split(plan.rows, [&](Index first, Index last, Index member) {
      run(Squares{plan, 2, state, &sums[member * count + system_.parts]}, first, last);
      for (Index c = 0; c < system_.parts; ++c)
        if (system_.group_of[c] == 0) run(Overlap{parts_[c].op, state, state, &sums[member * count + c], true}, first, last);
    });
    for (Index i = count; i < Index(sums.size()); ++i) sums[i % count] += sums[i];
    for (Index c = 0; c < system_.parts; ++c)
      shifts_[c] = sums[system_.parts] > 0 ? sums[c] / sums[system_.parts] : parts_[c].centre;
  }

  // Cover the way from `start` to `goal` by pieces. One that `take` refuses is tried again, shorter.
  template <class F>
  void each_piece(const Step& step, double start, double goal, F take) {
    const double action = weighted(step, radii_);
    space_.failed |= !(action <= kMaxTaylorAction);
    const double rounding = kRoundoff * (1 + action * std::min(3.5 + 2 * action, 9.0));  // within `rounding` of series/taylor.py
    for (double count = 1; start != goal && !space_.failed;) {
      // Fractions of few bits make the step's variable exact.
      const double end = count == 1 ? goal : std::ldexp(std::round(std::ldexp(start + (goal - start) / count, 48)), -48);
      const auto powers = powers_of(step, system_.parts, start, end);
      const double size = size_of(powers), length = std::abs(end - start);
      space_.failed |= length == 0;
      if (!(size <= reach_)) {
        count = std::max(count + 1, std::ceil(count * std::min(step.degree ? 1.5 : 1e9, size / reach_)));
        continue;
      }
      if (system_.hermitian) centre();
      const double allowed = step.tolerance * length / 2;
      // The columns of a propagator, or the members of a jet, often repeat one constant piece.
      if (system_.hermitian || step.degree || end < start || powers != prepared_)
        for (Index side = 0; side <= (end < start); ++side) pieces_[side].prepare(tables_[side], powers, radii_, shifts_, allowed / 8);
      prepared_ = powers;
      double phase = 0;
      for (Index i = powers.size() - 1; i >= 0; --i) phase += powers[i] * shifts_[i % system_.parts] / (i / system_.parts + 1);
      if (take(start, end, Piece::Budget{allowed, allowed + length * rounding}, phase)) {
        start = end, count = std::max(1.0, count - (step.degree && size < reach_ / 2 ? 1 + std::floor(count / 4) : 1));
      } else {
        if (size > 1) reach_ = 0.6 * size;
        count *= 2;
      }
    }
  }

  Workspace& space_;
  const System& system_;
  Piece pieces_[2];
  const Complex* tables_[2] = {};
  std::deque<Sum> parts_;
  std::vector<double> radii_, losses_, shifts_, prepared_;
  double reach_ = kReach;
};

}  // namespace jaxdyn
