// The linear system that the kernel solves, and the operators that it sums for a step.
#pragma once

#include <cmath>
#include <complex>
#include <utility>

#include "operator.h"

namespace jaxdyn {

using Complex = std::complex<double>;

// A vector is one or more blocks of amplitudes: a state, and then its derivatives. Each part belongs
// to a group, and the sum of a group takes block `from` to block `to` along each of its links.
// Group 0 takes every block to itself.
struct System {
  struct Link { Index group, from, to; };

  const Plan& plan;
  Index parts, slots, groups, blocks, hermitian;
  const Index* group_of;
  std::vector<Link> links;

  System(const Plan& plan, const Index* p, Index parts, Index slots)
      : plan(plan), parts(parts), slots(slots), groups(p[0]), blocks(p[1]), hermitian(p[2]), group_of(p + 4) {
    const Link* first = reinterpret_cast<const Link*>(group_of + parts);
    links.assign(first, first + p[3]);
  }
  Index stride() const { return 2 * plan.gap; }
};

// A weighted sum of the parts of one group, with its spectrum enclosed by Gershgorin's theorem.
class Sum {
 public:
  Operator op;
  double centre = 0, radius = 0;

  explicit Sum(const System& system) : op(system.plan), system_(system), table_(2 * system.slots) {}

  void mix(const Complex* tables, const double* weights, Index group) {
    const Index slots = system_.slots;
    double *re = table_.data(), *im = re + slots;
    std::fill(table_.begin(), table_.end(), 0.0);
    for (Index c = 0; c < system_.parts; ++c)
      for (Index s = 0; system_.group_of[c] == group && s < slots; ++s) {
        re[s] += weights[c] * tables[c * slots + s].real();
        im[s] += weights[c] * tables[c * slots + s].imag();
      }
    if (system_.plan.neighbours) op.listed[0].note_diagonal(system_.plan, re), op.listed[1].note_diagonal(system_.plan, im);
  }

  // `mix`, with the enclosure. The radius is NaN if some number is not finite.
  void add_up(const Complex* tables, const double* weights, Index group) {
    mix(tables, weights, group);
    const double *re = table_.data(), *im = re + system_.slots;
    double check = 0;
    centre = radius = 0;
    const Plan& plan = system_.plan;
    for (const auto* hop = plan.hops; hop < plan.hops + plan.n_hops; ++hop) {
      const bool centred = hop->diagonal && system_.hermitian && group == 0;
      double low = INFINITY, high = -INFINITY;
      for (Index s = hop->start; s < hop->stop; ++s) {
        const double value = centred ? re[s] : re[s] * re[s] + im[s] * im[s];
        low = std::min(low, value), high = std::max(high, value), check += value;
      }
      if (centred) centre += (high + low) / 2, radius += (high - low) / 2;
      else radius += std::sqrt(high);
    }
    if (plan.sector) {
      const auto [low, high] = enclosure(*plan.sector, re, im);
      centre = group == 0 ? (high + low) / 2 : 0, radius = std::max(high - centre, centre - low);
    }
    if (plan.neighbours) {
      note_usual_sizes(tables);
      const double beside = usual_row_sum_ * largest_ratio(*plan.neighbours, re, im, usual_);
      const double low = op.listed[0].low - beside, high = op.listed[0].high + beside;
      const double middle = group == 0 ? (high + low) / 2 : 0, reach = std::max(high - middle, middle - low);
      if (reach < radius) centre = middle, radius = reach;
    }
    if (!std::isfinite(check)) radius = NAN;
  }

  void take_part(const Complex* tables, Index part) {
    std::vector<double> weights(system_.parts);
    weights[part] = 1;
    add_up(tables, weights.data(), system_.group_of[part]);
  }

  // Make `op` the sum less `shift`, times `scale`. The first hop is always diagonal.
  void finish(double shift, double scale) {
    if (system_.plan.neighbours) return op.fill_listed(table_.data(), table_.data() + system_.slots, shift, scale);
    for (Index s = system_.plan.hops->start; s < system_.plan.hops->stop; ++s) table_[s] -= shift;
    op.fill(table_.data(), table_.data() + system_.slots, scale);
  }

 private:
  // The usual size of a slot is the sum of its sizes in all parts.
  void note_usual_sizes(const Complex* tables) {
    if (std::exchange(noted_, tables) == tables) return;
    usual_.assign(system_.slots, 0.0);
    for (Index i = 0; i < system_.parts * system_.slots; ++i) usual_[i % system_.slots] += std::abs(tables[i]);
    usual_row_sum_ = system_.plan.neighbours->largest_row_sum(usual_);
  }

  const System& system_;
  std::vector<double> table_, usual_;
  const Complex* noted_ = nullptr;
  double usual_row_sum_ = 0;
};

// One operator on one block.
struct Source { const Operator* op; const double* x; };
using Sources = std::vector<Source>;

// One plane of Σ H x on a panel of a sector. It lasts until this thread asks for the next.
template <class List>
const double* image_of(const Sector& sector, const Sector::Panel& panel, const List& sources, Index plane) {
  thread_local std::vector<double> room;
  const Index size = kPanel * sector.widest + 8;
  if (Index(room.size()) < 2 * size + 8) room.resize(2 * size + 8);
  double* y = room.data() + (-reinterpret_cast<std::uintptr_t>(room.data()) % 64) / sizeof(double);
  bool begins = true;
  for (const auto& [op, x] : sources)
    for (Index cross : {0, 1})
      if (const auto& matrix = op->in_sector[cross ? 2 - plane : 0]; !matrix.empty)
        run(PanelImage{matrix, panel, x + (plane ^ cross) * op->plan.gap, y, y + size, std::exchange(begins, false)}, 0, 0);
  if (begins) std::fill_n(y, panel.size, 0.0);
  return y;
}

// Call job.finish(strip, plane, place) for every strip of Σ H x in the rows [first, last) and the
// planes [low, high). With `turn`, the planes of the image are exchanged.
template <int Lanes, class Job, class List>
INLINE void each_strip(Job&& job, const Plan& plan, const List& sources, bool turn, Index low, Index high, Index first, Index last) {
  if (plan.neighbours) {
    for (Index chunk = first; chunk < last; ++chunk)
      for (Index plane = low; plane < high; ++plane) {
        alignas(64) double y[kChunk];
        bool begins = true;
        for (const auto& [op, x] : sources)
          for (Index cross : {0, 1})
            if (!op->listed[cross].empty)
              op->listed[cross].add_plane(chunk, x + (plane ^ turn ^ cross) * plan.gap, cross > (plane ^ turn) ? -1 : 1, y,
                                          std::exchange(begins, false));
        Strip<Lanes> sum;
        if (!begins) sum.add(1, y);
        job.finish(sum, plane, chunk * kChunk);
      }
    return;
  }
  if (plan.sector) {
    for (const auto& panel : plan.sector->share(first, last))
      for (Index plane = low; plane < high; ++plane) {
        const double* y = image_of(*plan.sector, panel, sources, plane ^ turn);
        for (Index i = 0; i < panel.size; i += kChunk) {
          Strip<Lanes> sum;
          sum.add(1, y + i);
          job.finish(sum, plane, panel.start + i);
        }
      }
    return;
  }
  for (Cursor row(plan, first); row.row < last; row.next())
    for (Index plane = low; plane < high; ++plane)
      for (Index column = 0; column < plan.width; column += kChunk) {
        Strip<Lanes> sum;
        for (const auto& source : sources) source.op->apply(sum, source.x, plan.gap, plane ^ turn, row, column);
        job.finish(sum, plane, plan.width * row.row + column);
      }
}

// Adds up the lanes that a job's strips leave.
template <int Lanes, class Job>
struct Summing {
  const Job& job;
  typename Strip<Lanes>::Vector lanes = {};

  INLINE void finish(Strip<Lanes>& sum, Index plane, Index at) { job.finish(sum, plane, at, lanes); }
  INLINE void add_to(double& total) const {
    for (int lane = 0; lane < Lanes; ++lane) total += lanes[lane];
  }
};

// List what the operator of a group adds to a block from the vector x. An adjoint runs the links backwards.
inline void gather(Sources& sources, const System& system, const Operator& op, Index group, const double* x,
                   Index block, bool adjoint) {
  for (const auto& link : system.links)
    if (link.group == group && (adjoint ? link.from : link.to) == block && !op.empty())
      sources.push_back({&op, x + (adjoint ? link.to : link.from) * system.stride()});
}

}  // namespace jaxdyn
