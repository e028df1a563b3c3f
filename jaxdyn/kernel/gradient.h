// The derivatives of a step, as integrals of Im <λ|δH|ψ> over it.
#pragma once

#include "tiles.h"
#include "workspace.h"

namespace jaxdyn {

// One step: Σ_n weights[n][c] T_n(x) multiplies part c, as x runs from −1 to 1.
struct Step {
  const double* weights;
  Index degree;
  double tolerance;
  double* weights_bar = nullptr;
};

class Gradient {
 public:
  // `wanted` marks the parts whose weights have derivatives. Those alone cost less than `every_slot`.
  Gradient(Workspace& space, const Index* wanted, bool every_slot)
      : space_(space), system_(space.system), wanted_(wanted), places_(system_.plan), pulled_(2 * system_.slots) {
    if (!every_slot) return;
    const Plan& plan = system_.plan;
    every_entry_ = Passes(plan, plan.width).list;
    for (Index e = 0; e < plan.n_entries; ++e)
      every_entry_[e] = {every_entry_[e].offset, std::int32_t(places_.at[e]), kComplex + kWide * !!plan.entries[e].wide};
    while (Index(sums_.size()) < space.team.size()) sums_.emplace_back(2 * (plan.moves ? places_.plane : system_.slots));
  }

  void bind(const Complex* tables, Complex* tables_bar) {
    tables_ = tables, tables_bar_ = tables_bar;
    parts_.clear();
    parts_.reserve(system_.parts);
    tiles_.clear();
    for (Index c = 0; sums_.empty() && c < system_.parts; ++c) {
      parts_.emplace_back(system_);
      if (wanted_[c]) parts_[c].take_part(tables, c), parts_[c].finish(0, 1);
      if (Tiles::serve(system_.plan)) tiles_.emplace_back(system_.plan).fill(parts_[c].op);
    }
  }

  // Add the nodes [first, last), whose vectors carry the roots of their quadrature weights, at the point x.
  void add(const Step& step, Index first, Index last, double x) {
    std::vector<double> basis(step.degree + 2, 1.0), slopes(system_.parts);
    basis[1] = x;
    for (Index n = 2; n <= step.degree; ++n) basis[n] = 2 * x * basis[n - 1] - basis[n - 2];
    if (sums_.empty()) by_parts(first, last, slopes);
    else
      for (Index group = 0; group < system_.groups; ++group) by_slots(step, group, first, last, basis, slopes);
    for (Index n = 0; n <= step.degree; ++n)
      for (Index c = 0; c < system_.parts; ++c) step.weights_bar[n * system_.parts + c] += basis[n] * slopes[c];
  }

 private:
  template <class F>
  void each_pair(Index group, Index first, Index last, F f) {
    for (Index k = first; k < last; ++k)
      for (const auto& link : system_.links)
        if (link.group == group)
          f(space_.side[0](0)[k] + link.from * system_.stride(), space_.side[1](0)[k] + link.to * system_.stride());
  }

  void by_parts(Index first, Index last, std::vector<double>& slopes) {
    for (Index c = 0; c < Index(tiles_.size()); ++c)
      each_pair(wanted_[c] ? system_.group_of[c] : -1, first, last, [&](const double* state, const double* adjoint) {
        slopes[c] += tiles_[c].overlap(state, adjoint, space_.team);
      });
    if (!tiles_.empty()) return;
    std::vector<double> shares(space_.team.size() * system_.parts);
    space_.team.split(system_.plan.rows, [&](Index low, Index high, Index member) {
      for (Index c = 0; c < system_.parts; ++c)
        each_pair(wanted_[c] ? system_.group_of[c] : -1, first, last, [&](const double* state, const double* adjoint) {
          run(Overlap{parts_[c].op, state, adjoint, &shares[member * system_.parts + c]}, low, high);
        });
    });
    for (Index i = 0; i < Index(shares.size()); ++i) slopes[i % system_.parts] += shares[i];
  }

  void by_slots(const Step& step, Index group, Index first, Index last, const std::vector<double>& basis,
                std::vector<double>& slopes) {
    const Index slots = system_.slots;
    const Plan& plan = system_.plan;
    space_.team.split(plan.rows, [&](Index low, Index high, Index member) {
      each_pair(group, first, last, [&](const double* state, const double* adjoint) {
        double* sums = sums_[member].data();
        if (plan.neighbours) correlate(*plan.neighbours, plan.gap, slots, state, adjoint, sums, low, high);
        else if (plan.sector) run(SectorCorrelation{*plan.sector, plan.gap, slots, state, adjoint, sums}, low, high);
        else run(Correlation{plan, every_entry_.data(), places_, state, adjoint, sums}, low, high);
      });
    });
    std::fill(pulled_.begin(), pulled_.end(), 0.0);
    for (auto& sums : sums_) {
      for (Index plane : {0, 1}) places_.collect(plan, sums.data() + plane * places_.plane, pulled_.data() + plane * slots);
      for (Index s = 0; !plan.moves && s < 2 * slots; ++s) pulled_[s] += std::exchange(sums.data()[s], 0.0);
    }
    for (Index c = 0; c < system_.parts; ++c) {
      double weight = 0;
      for (Index n = 0; n <= step.degree; ++n) weight += basis[n] * step.weights[n * system_.parts + c];
      for (Index s = 0, i = c * slots; system_.group_of[c] == group && s < slots; ++s, ++i) {
        const Complex slot(pulled_[slots + s], -pulled_[s]);  // times −i
        slopes[c] += slot.real() * tables_[i].real() - slot.imag() * tables_[i].imag();
        tables_bar_[i] += weight * slot;
      }
    }
  }

  Workspace& space_;
  const System& system_;
  const Index* wanted_;
  const Complex* tables_ = nullptr;
  Complex* tables_bar_ = nullptr;
  Sums places_;
  std::vector<Pass> every_entry_;
  std::vector<Buffer> sums_;
  std::vector<double> pulled_;
  std::vector<Sum> parts_;
  std::vector<Tiles> tiles_;
};

// Turn vectors into the one at the end of their step, and those that `Gradient::add` reads. See `Combination`.
inline void combine(const System& system, Team& team, const std::vector<double*>& vectors, const std::vector<Index>& turns,
                    const std::vector<double>& mix, Complex phase) {
  const Index count = turns.size();
  team.split(system.plan.rows, [&](Index first, Index last, Index) {
    for (Index block = 0; block < system.blocks; ++block)
      run(Combination{system.plan, block * system.stride(), count, Index(mix.size()) / count, mix.data(), vectors.data(), turns.data(), phase},
          first, last);
  });
}

}  // namespace jaxdyn
