// Steps joined into an evolution, forwards and backwards, for either series.
#pragma once

#include "gradient.h"

namespace jaxdyn {

// Undoing steps that lose more than this would raise their errors too much.
constexpr double kMaxLoss = 3;

// One member of a batch: its steps, and how many of them come before each output.
struct Schedule {
  Index steps, outputs, degree, parts;
  double tolerance;
  const Index *stops, *padding;
  const double* weights;
  double* weights_bar = nullptr;

  Index stop(Index output) const { return output < 0 ? 0 : std::clamp<Index>(stops[output], 0, steps); }
  Step operator[](Index j) const {
    const Index at = j * (degree + 1) * parts;
    return {weights + at, degree, tolerance, weights_bar ? weights_bar + at : nullptr};
  }
};

// The steps [first, last), or the fractions from `from` to `to` of a single step.
struct Stretch { Index first, last; double from = 0, to = 1; };

template <class Series>
void advance(Series& series, const Schedule& schedule, Stretch stretch) {
  for (Index j = stretch.first; j < stretch.last; ++j) {
    const Step step = schedule[j];
    if (std::any_of(step.weights, schedule[j + 1].weights, [](double w) { return w != 0; }))
      series.advance(step, stretch.from, stretch.to);
  }
}

// The reverse pass undoes each step. Where steps are lossy, it first halves their stretch, and
// finds the state in the middle again from that at the start.
template <class Series>
class Reversal {
 public:
  Reversal(Series& series, Workspace& space, Gradient& gradient, Index most)
      : series_(series), space_(space), gradient_(gradient), most_(most), checkpoints_(space.system) {}

  // The workspace holds the state and the adjoint at the end of the stretch.
  void undo(const Schedule& schedule, Stretch stretch, const Complex* before) {
    if (is_lossy(schedule, stretch)) space_.load(checkpoints_(1)[0], before);
    undo(schedule, stretch, 0, 1);
  }

 private:
  bool is_lossy(const Schedule& schedule, Stretch stretch) const {
    double loss = 0;
    for (Index j = stretch.first; j < stretch.last; ++j) loss += series_.loss(schedule[j]);
    return std::isfinite(loss) && loss * (stretch.to - stretch.from) > kMaxLoss && !space_.failed;
  }

  // Checkpoint `start` has the state at the start of the stretch, and those from `spare` on are free.
  void undo(const Schedule& schedule, Stretch stretch, Index start, Index spare) {
    if (!is_lossy(schedule, stretch)) {
      for (Index j = stretch.last - 1; j >= stretch.first; --j)
        if (!schedule.padding[j]) series_.undo(schedule[j], stretch.from, stretch.to, most_, gradient_);
      return;
    }
    Stretch early = stretch, late = stretch;
    if (stretch.last - stretch.first > 1) early.last = late.first = (stretch.first + stretch.last) / 2;
    else early.to = late.from = (stretch.from + stretch.to) / 2;
    const auto saved = checkpoints_(spare + 1);
    const auto state = [&] { return space_.side[0](0)[0]; };
    const Index size = checkpoints_.size();
    std::copy_n(state(), size, saved[spare]);
    std::copy_n(saved[start], size, state());
    advance(series_, schedule, early);
    std::swap_ranges(saved[spare], saved[spare] + size, state());
    undo(schedule, late, spare, spare + 1);
    std::copy_n(saved[spare], size, state());
    undo(schedule, early, start, spare);
  }

  Series& series_;
  Workspace& space_;
  Gradient& gradient_;
  Index most_;
  Pool checkpoints_;
};

}  // namespace jaxdyn
