// A piece of a step, as a generator in powers of time, and the Taylor series of a vector under it.
#pragma once

#include <deque>

#include "gradient.h"

namespace jaxdyn {

constexpr double kRoundoff = 1.1102230246251565e-16;

// Row j of the result holds, for each part, the coefficient of s^j in (to − from) times the step's
// weight at the fraction from + s (to − from).
inline std::vector<double> powers_of(const Step& step, Index parts, double from, double to) {
  const Index size = (step.degree + 1) * parts;
  std::vector<double> newer(size), older(size);
  for (Index n = step.degree; n >= 0; --n) {
    const double twice = n ? 2 : 1, x = twice * (2 * from - 1), pace = twice * 2 * (to - from);
    for (Index i = 0; i < size - n * parts; ++i)
      older[i] = x * newer[i] + (i < parts ? step.weights[n * parts + i] : pace * newer[i - parts]) - older[i];
    newer.swap(older);
  }
  for (double& x : newer) x *= to - from;
  return newer;
}

// A(s) = Σ_j A_j s^j, for which (k + 1) ψ_{k+1} = −i Σ_j A_j ψ_{k−j}. That sum takes a pass over
// the state for each power, or for each part that varies if those are fewer.
class Piece {
 public:
  // What a piece may cost, for each unit of the vector's norm.
  struct Budget { double truncation, rounding; };

  Piece(Workspace& space, Index side) : space_(space), system_(space.system), side_(side) {}

  // `powers` is as from `powers_of`. Each part is taken less its `shifts`, which keeps the terms small.
  void prepare(const Complex* tables, const std::vector<double>& powers, const std::vector<double>& radii,
               const std::vector<double>& shifts, double negligible) {
    const Index parts = system_.parts, count = powers.size() / parts;
    used_ = 0, dropped_ = 0;
    for (depth_ = count; depth_ > 1; --depth_) {
      double size = 0;
      for (Index c = 0; c < parts; ++c) size += 2 * std::abs(powers[(depth_ - 1) * parts + c]) * radii[c];
      if (dropped_ + size > negligible) break;
      dropped_ += size;
    }
    sizes_.assign(depth_, 0.0);
    for (Index group = 0; group < system_.groups; ++group) {
      std::vector<Index> varying;
      for (Index c = 0; c < parts; ++c)
        for (Index j = 1; system_.group_of[c] == group && j < depth_; ++j)
          if (powers[j * parts + c] != 0) varying.push_back(c), j = depth_;
      const bool by_parts = Index(varying.size()) < depth_ - 1;
      for (Index j = 0; j < (by_parts ? 1 : depth_); ++j) {
        Channel& channel = next(group, j);
        channel.sum.add_up(tables, &powers[j * parts], group);
        double shift = 0;
        for (Index c = 0; group == 0 && c < parts; ++c) shift += powers[j * parts + c] * shifts[c];
        sizes_[j] += channel.finish(shift);
      }
      for (Index i = 0; by_parts && i < Index(varying.size()); ++i) {
        Channel& channel = next(group, 1);
        channel.sum.take_part(tables, varying[i]);
        const double norm = channel.finish(shifts[varying[i]]);
        for (Index j = 0; j < depth_; ++j) {
          channel.mix.push_back(j ? powers[j * parts + varying[i]] : 0);
          sizes_[j] += norm * std::abs(channel.mix[j]);
        }
      }
    }
    space_.scratch[side_](1 + 2 * used_mixes());
  }

  // The number of terms that take the side's first vector through the piece, or 0 if that would
  // need more than `most`, or break the budget. They are all kept, or else added to that vector.
  Index expand(Team& team, Budget budget, Index most, bool keep) {
    const Plan& plan = system_.plan;
    const Index ring = keep ? most : depth_ + 1, least = std::min(system_.blocks > 2 ? system_.blocks + 8 : 1, most);
    const auto &v = space_.side[side_](keep ? most : 1 + ring), &scratch = space_.scratch[side_](0);
    const auto term = [&](Index k) { return v[k ? 1 + (k - 1) % ring : 0]; };
    std::vector<double> norms{norm_of(team, v[0])}, squares(8 * team.size());
    if (!std::isfinite(norms[0])) return (space_.failed = true);
    double rounding = 0, skipped = dropped_ * norms[0];
    for (Index k = 0; k + 1 < most; ++k) {
      std::vector<TaylorTerm> jobs;
      std::vector<Mix> mixes;
      for (Index block = 0; block < system_.blocks; ++block) {
        const Index at = block * system_.stride();
        jobs.push_back({plan, {}, term(k + 1) + at, keep ? nullptr : scratch[0] + at, 1.0 / (k + 1), k == 0});
      }
      for (Index i = 0, spare = 1; i < used_; ++i) {
        const Channel& channel = channels_[i];
        const bool mixed = !channel.mix.empty();
        const double* x = k < channel.power ? nullptr : mixed ? scratch[spare + k % 2] : term(k - channel.power);
        for (Index block = 0; x && block < system_.blocks; ++block)
          gather(jobs[block].sources, system_, channel.sum.op, channel.group, x, block, side_);
        if (!mixed) continue;
        // The next term's mixture needs no vector that this one has yet to make.
        Mix& mix = mixes.emplace_back(Mix{plan, channel.blocks, scratch[spare + (k + 1) % 2], {}});
        for (Index j = 1; j < depth_ && j <= k + 1; ++j) {
          const double size = sizes_[j] * norms[k + 1 - j] / (k + 2);
          if (size > 0.0005 * budget.truncation * norms[0]) mix.terms.push_back({channel.mix[j], term(k + 1 - j)});
          else skipped += size;
        }
        spare += 2;
      }
      team.split(plan.rows, [&](Index first, Index last, Index member) {
        squares[8 * member] = 0;
        for (const auto& job : jobs) run(Measured{job, &squares[8 * member]}, first, last);
        for (const auto& job : mixes) run(job, first, last);
      });
      norms.push_back(root_of_sum(squares));
      rounding += kRoundoff * (norms[k + 1] + norms[k] * sizes_[0] / (k + 1));
      if (!(rounding <= budget.rounding * norms[0])) return 0;
      if (k + 2 < least || skipped + residual(norms) > budget.truncation * norms[0]) continue;
      if (!keep) add_change(team, v[0], scratch[0]);
      return k + 2;
    }
    return 0;
  }

 private:
  // One pass of each term: on the term `power` places back, or on a `mix` of the earlier ones.
  struct Channel {
    Sum sum;
    Index group = 0, power = 0;
    std::vector<double> mix;
    std::vector<Index> blocks;

    double finish(double shift) {
      sum.finish(shift, 1);
      return sum.radius + std::abs(sum.centre - shift);
    }
  };

  Channel& next(Index group, Index power) {
    if (used_ == Index(channels_.size())) channels_.push_back({Sum(system_)});
    Channel& channel = channels_[used_++];
    channel.group = group, channel.power = power, channel.mix.clear(), channel.blocks.clear();
    for (const auto& link : system_.links)
      if (link.group == group) channel.blocks.push_back((side_ ? link.to : link.from) * system_.stride());
    return channel;
  }
  Index used_mixes() const {
    return std::count_if(channels_.begin(), channels_.begin() + used_, [](const Channel& x) { return !x.mix.empty(); });
  }

  // The sum of these terms solves the equation up to a residual, whose integral bounds its error.
  double residual(const std::vector<double>& norms) const {
    double total = 0;
    for (Index last = norms.size() - 1, m = std::max<Index>(last + 1 - depth_, 0); m <= last; ++m)
      for (Index j = last - m; j < depth_; ++j) total += norms[m] * sizes_[j] / (m + j + 1);
    return total;
  }

  static double root_of_sum(const std::vector<double>& squares) {
    double total = 0;
    for (double x : squares) total += x;
    return std::sqrt(total);
  }
  double norm_of(Team& team, const double* x) const {
    std::vector<double> squares(team.size());
    team.split(system_.plan.rows, [&](Index first, Index last, Index member) {
      run(Squares{system_.plan, 2 * system_.blocks, x, &squares[member]}, first, last);
    });
    return root_of_sum(squares);
  }
  void add_change(Team& team, double* state, const double* change) const {
    std::vector<Index> blocks;
    for (Index block = 0; block < system_.blocks; ++block) blocks.push_back(block * system_.stride());
    const Mix job{system_.plan, blocks, state, {{1, change}, {1, state}}};
    team.split(system_.plan.rows, [&](Index first, Index last, Index) { run(job, first, last); });
  }

  Workspace& space_;
  const System& system_;
  Index side_, used_ = 0, depth_ = 1;
  double dropped_ = 0;
  std::deque<Channel> channels_;
  std::vector<double> sizes_;
};

}  // namespace jaxdyn
