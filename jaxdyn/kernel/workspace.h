// The vectors of one evolution, and their way in and out of the kernel.
#pragma once

#include "double_double.h"
#include "system.h"
#include "team.h"

namespace jaxdyn {

// Vectors that are allocated when they are first asked for.
class Pool {
 public:
  explicit Pool(const System& system) : system_(system) {}

  std::vector<double*>& operator()(Index count) {
    static std::atomic<Index> made{0};
    while (Index(vectors_.size()) < count) {
      // Unequal margins keep the vectors from falling on the same cache sets.
      buffers_.emplace_back(size(), system_.plan.width + 72 * (made++ % 16));
      vectors_.push_back(buffers_.back().data());
    }
    return vectors_;
  }
  Index size() const { return system_.blocks * system_.stride(); }
  void clear() {
    for (double* x : vectors_) std::fill_n(x, size(), 0.0);
  }

 private:
  const System& system_;
  std::vector<Buffer> buffers_;
  std::vector<double*> vectors_;
};

// The state is the first vector of side 0, and its adjoint is that of side 1.
class Workspace {
 public:
  const System& system;
  Team& team;
  Pool side[2], scratch[2], spare;
  // A phase that the state has yet to be given. It waits for `save`, so that it is rounded once.
  DoubleDouble angle;
  // Set by a step that is not finite or too long to take; the results are then NaN.
  bool failed = false;
  // Whether there is memory for a vector that only saves time.
  bool roomy = true;

  Workspace(const System& system, Team& team)
      : system(system), team(team), side{Pool(system), Pool(system)}, scratch{Pool(system), Pool(system)}, spare(system) {}

  // An adjoint is the conjugate of the cotangent that it is loaded from, or saved to.
  void load(double* x, const Complex* from, bool conjugate = false, bool add = false) {
    angle = 0;
    visit(x, [=](double& re, double& im, Index i) {
      const Complex value = system.plan.neighbours ? from[i] * root(i) : from[i];
      re = (add ? re : 0) + value.real();
      im = (add ? im : 0) + (conjugate ? -value.imag() : value.imag());
    });
  }
  void save(double* x, Complex* to, bool conjugate = false) {
    const Complex phase = failed ? Complex(NAN, NAN) : std::polar(1.0, angle.high) * std::polar(1.0, angle.low);
    const double c = phase.real(), s = phase.imag(), sign = conjugate ? -1 : 1;
    visit(x, [=](double& re, double& im, Index i) {
      to[i] = {c * re + s * im, sign * (c * im - s * re)};
      if (system.plan.neighbours) to[i] /= root(i);
    });
  }

  // A NaN in the padding of a row would spread to the next task's state.
  void reset() {
    failed = false;
    if (system.plan.columns == system.plan.width && system.plan.moves) return;
    for (Index k : {0, 1}) side[k].clear(), scratch[k].clear();
    spare.clear();
  }

  // Whether the series of the two sides would push each other out of the cache.
  bool is_large() const { return system.plan.rows > 2 * kRowsInCache; }

  // Run work(side, team) for both sides. On a small state two threads take one each, and never wait.
  template <class F>
  void on_both_sides(F work) {
    if (team.size() != 2 || is_large()) return work(0, team), work(1, team);
    team.split(2, [&](Index k, Index, Index) {
      Team alone(1);
      work(k, alone);
    });
  }

 private:
  double root(Index i) const { return system.plan.neighbours->lent.roots[i % system.plan.dim]; }

  template <class F>
  void visit(double* x, F f) {
    const Plan& plan = system.plan;
    team.split(plan.rows, [&](Index first, Index last, Index) {
      for (Index block = 0; block < system.blocks; ++block) {
        const auto rows = [&](Index at, Index packed, Index count, Index columns, Index width) {
          at += block * system.stride(), packed += block * plan.dim;
          for (; count--; at += width, packed += columns)
            for (Index c = 0; c < columns; ++c) f(x[at + c], x[at + plan.gap + c], packed + c);
        };
        if (plan.neighbours) rows(first * kChunk, first * kChunk, 1, std::min(last * kChunk, plan.dim) - first * kChunk, 0);
        else if (!plan.sector) rows(first * plan.width, first * plan.columns, last - first, plan.columns, plan.width);
        else
          for (const auto& panel : plan.sector->share(first, last))
            rows(panel.start, panel.packed, panel.rows, panel.block->columns, panel.block->width);
      }
    });
  }
};

}  // namespace jaxdyn
