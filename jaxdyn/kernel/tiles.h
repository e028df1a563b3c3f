// A state beyond the cache, a tile at a time, with one pass over memory for each term of a series.
//
// H = S + B + N, where S stays within a slab, B within a bundle, and N within neither (see `Within`).
// Passes go over slabs and over bundles in turn. One over slabs finds a term that lacks only S x and
// N x. It adds those, and then the term is whole within the slab, which is still in the cache. So it
// also begins the next term, with S times this one, and leaves that for a pass over bundles to end.
#pragma once

#include <numeric>

#include "passes.h"
#include "team.h"

namespace jaxdyn {

#define IN_PLACE __attribute__((always_inline))

// A strip of a tile: its row, plane and column, and its place in the state and in a bundle's copy.
struct InTile {
  Cursor row;
  Index plane, column, at, here;
};

// The parts of H, and the planes [low, high) that a pass works on.
struct TilePass {
  const Plan& plan;
  const ComplexOperator &slab, &bundle, &neither;
  Index low, high;

  // The distance between the planes of a bundle's copy. The odd end keeps them on different sets of the cache.
  Index copy_gap() const { return (plan.outers * kBundle + 2) * plan.width + 72; }
  Index slab_size() const { return plan.inners * plan.width; }

  template <class F>
  INLINE void each_strip(Index first_outer, Index last_outer, Index first_inner, Index last_inner, F f) const {
    Cursor row(plan, 0);
    for (row.o = first_outer; row.o < last_outer; ++row.o)
      for (row.i = first_inner; row.i < last_inner; ++row.i) {
        row.row = row.o * plan.inners + row.i;
        for (Index plane = low; plane < high; ++plane)
          for (Index column = 0; column < plan.width; column += kChunk)
            f(InTile{row, plane, column, plane * plan.gap + row.row * plan.width + column,
                     plane * copy_gap() + (row.o * kBundle + row.i - first_inner) * plan.width + column});
      }
  }
  template <class F>
  INLINE void in_slab(Index k, F f) const { each_strip(k, k + 1, 0, plan.inners, f); }
  template <class F>
  INLINE void in_bundle(Index k, F f) const { each_strip(0, plan.outers, k * kBundle, std::min(plan.inners, (k + 1) * kBundle), f); }

  // The rows of a bundle would all fall on the same few sets of the cache, so B acts on a copy.
  template <int Lanes>
  INLINE void copy_strip(const double* x, double* copy) const {
    Strip<Lanes> strip;
    prefetch(x + slab_size());
    strip.add(1, x), strip.store(copy);
  }
  template <int Lanes>
  INLINE void add_within_bundle(Strip<Lanes>& sum, const double* copy, Index plane, const InTile& s) const {
    Cursor row = s.row;
    row.row = row.o * kBundle + row.i % kBundle;
    bundle.apply(sum, copy, copy_gap(), plane, row, s.column);
  }
};

// The term that a pass ends, and the one that it begins. Either may be null. Each term meets one pass
// over slabs, and takes its multiple of z there.
struct OverSlabs : TilePass {
  const Recurrence *ending, *beginning;

  template <int Lanes>
  INLINE void run(Index first, Index last) const {
    for (Index k = first; k < last; ++k)
      for (const bool ends : {true, false})
        if (const Recurrence* term = ends ? ending : beginning)
          in_slab(k, [&](const InTile& s) IN_PLACE { add<Lanes>(*term, ends, s); });
  }

  template <int Lanes>
  INLINE void add(const Recurrence& r, bool ends, const InTile& s) const {
    // While the second sweep finds all that it needs in the cache, the next slab comes in.
    if (!ends && ending) prefetch<false, 2>(ending->x + s.at + slab_size());
    else prefetch<true>(r.out + s.at + kAhead);
    Strip<Lanes> sum;
    for (const ComplexOperator* op = &slab; op; op = op == &slab && ends ? &neither : nullptr)
      op->apply(sum, r.x, plan.gap, s.plane ^ r.turn_x, s.row, s.column);
    const double sign = s.plane ? 1 : -1;
    sum.scale(r.turn_x ? sign * r.scale : r.scale);
    if (ends) sum.add(1, r.out + s.at);
    else if (r.older) sum.add(-1, r.older + s.at);
    if (r.z) sum.add(r.turn_z ? sign * r.weight : r.weight, r.z + s.at + ((s.plane ^ r.turn_z) - s.plane) * plan.gap);
    if (r.finish) sum.add(1, r.z + s.at);
    sum.store(r.out + s.at);
  }
};

// This pass always ends a term.
struct OverBundles : TilePass {
  const Recurrence *ending, *beginning;
  double* room;

  template <int Lanes>
  INLINE void run(Index first, Index last) const {
    double *x = room, *term = room + 2 * copy_gap();
    const Index turn = ending->turn_x;
    // The copy has the planes that the image needs. Under a complex H that is both, in their own order.
    const Index swap = high - low == 1 ? turn : 0;
    const double* source = ending->x + ((low ^ swap) - low) * plan.gap;
    for (Index k = first; k < last; ++k) {
      if (k == first || !beginning) in_bundle(k, [&](const InTile& s) IN_PLACE { copy_strip<Lanes>(source + s.at, x + s.here); });
      in_bundle(k, [&](const InTile& s) IN_PLACE {
        prefetch<true>(ending->out + s.at + slab_size());
        Strip<Lanes> sum;
        add_within_bundle(sum, x, s.plane ^ turn ^ swap, s);
        if (!neither.empty()) neither.apply(sum, ending->x, plan.gap, s.plane ^ turn, s.row, s.column);
        sum.scale(turn && !s.plane ? -ending->scale : ending->scale);
        sum.add(1, ending->out + s.at);
        sum.store(ending->out + s.at), sum.store(term + s.here);
      });
      if (!beginning) continue;
      in_bundle(k, [&](const InTile& s) IN_PLACE {
        prefetch<true>(beginning->out + s.at + slab_size());
        Strip<Lanes> sum;
        add_within_bundle(sum, term, s.plane, s);
        sum.scale(beginning->scale);
        if (beginning->older) sum.add(-1, x + s.here);
        sum.store(beginning->out + s.at);
        // The next bundle comes in while this one's arithmetic hides the wait.
        if (k + 1 < last && s.row.i + kBundle < plan.inners) copy_strip<Lanes>(source + s.at + kBundle * plan.width, x + s.here);
      });
    }
  }
};

// Add the share of Im <adjoint| H |state> that is within bundles to `total`, or with no `room`, the rest.
struct TileOverlap : TilePass {
  const double *state, *adjoint;
  double *room, *total;

  template <int Lanes>
  INLINE void run(Index first, Index last) const {
    typename Strip<Lanes>::Vector lanes = {};
    const auto across = [&](const InTile& s) IN_PLACE { return adjoint + s.at + (s.plane ? -plan.gap : plan.gap); };
    for (Index k = first; k < last && !room; ++k)
      in_slab(k, [&](const InTile& s) IN_PLACE {
        prefetch<false, 2>(state + s.at + slab_size());
        Strip<Lanes> sum;
        for (const ComplexOperator* op = &slab; op; op = op == &slab ? &neither : nullptr)
          op->apply(sum, state, plan.gap, s.plane, s.row, s.column);
        sum.dot(s.plane ? 1 : -1, across(s), lanes);
      });
    for (Index k = first; k < last && room; ++k) {
      in_bundle(k, [&](const InTile& s) IN_PLACE { copy_strip<Lanes>(state + s.at, room + s.here); });
      in_bundle(k, [&](const InTile& s) IN_PLACE {
        prefetch(across(s) + slab_size());
        Strip<Lanes> sum;
        add_within_bundle(sum, room, s.plane, s);
        sum.dot(s.plane ? 1 : -1, across(s), lanes);
      });
    }
    for (int lane = 0; lane < Lanes; ++lane) *total += lanes[lane];
  }
};

// An operator, taken apart.
class Tiles {
 public:
  explicit Tiles(const Plan& plan)
      : plan_(plan), slab_(plan, Within::kSlab), bundle_(plan, Within::kBundle), neither_(plan, Within::kNeither) {}

  // Smaller states gain nothing, and nor do those with few tiles.
  static bool serve(const Plan& plan) { return plan.moves && plan.dim >= 1 << 19 && std::min(plan.outers, plan.inners) >= 32; }

  void fill(const Operator& op) {
    for (auto* part : {&slab_, &bundle_, &neither_}) part->fill(op.passes, op.coefficients.data());
  }
  // N reads other tiles, so a term must then not be begun in the place of the last but one.
  bool read_each_other() const { return !neither_.empty(); }

  // Each term's x is the term before, and its `older`, if it has one, is that term's x, which is not turned.
  void run_series(const std::vector<Recurrence>& series, Index low, Index high, Team& team) const {
    const TilePass pass{plan_, slab_, bundle_, neither_, low, high};
    const Index count = series.size(), size = 4 * pass.copy_gap();
    const Buffer room(team.size() * size, plan_.width);
    for (Index n = 0; n <= count; ++n) {
      const Recurrence *ending = n ? &series[n - 1] : nullptr, *beginning = n < count ? &series[n] : nullptr;
      team.split(n % 2 ? bundles() : plan_.outers, [&](Index first, Index last, Index member) {
        if (n % 2) run(OverBundles{pass, ending, beginning, room.data() + member * size}, first, last);
        else run(OverSlabs{pass, ending, beginning}, first, last);
      });
    }
  }

  // Im <adjoint| H |state>.
  double overlap(const double* state, const double* adjoint, Team& team) const {
    const bool real = slab_.imaginary.empty && bundle_.imaginary.empty && neither_.imaginary.empty;
    std::vector<double> shares(team.size());
    for (Index low = 0; low < 2; low += real ? 1 : 2) {
      const TilePass pass{plan_, slab_, bundle_, neither_, low, real ? low + 1 : 2};
      const Index size = 2 * pass.copy_gap();
      const Buffer room(team.size() * size, plan_.width);
      team.split(plan_.outers, [&](Index first, Index last, Index member) {
        run(TileOverlap{pass, state, adjoint, nullptr, &shares[member]}, first, last);
      });
      team.split(bundle_.empty() ? 0 : bundles(), [&](Index first, Index last, Index member) {
        run(TileOverlap{pass, state, adjoint, room.data() + member * size, &shares[member]}, first, last);
      });
    }
    return std::accumulate(shares.begin(), shares.end(), 0.0);
  }

 private:
  Index bundles() const { return (plan_.inners + kBundle - 1) / kBundle; }

  const Plan& plan_;
  ComplexOperator slab_, bundle_, neither_;
};

}  // namespace jaxdyn
