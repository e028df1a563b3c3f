// Taylor steps in fixed point, and their reverse pass. Every sum and product of limbs is exact;
// precision/fixed.py describes the format and series/fixed_point.py the method.
#pragma once

#include <cmath>

#include "rows.h"
#include "team.h"

namespace jaxdyn {

constexpr double kBase = 1 << 21;
constexpr double kRounder = 6755399441055744.0;  // adding 1.5 · 2^52 rounds to an integer
constexpr Index kMaxLimbs = 64, kExactProducts = 4096;

// The limbs [low, high) that matter in a vector. A row holds each limb's real and imaginary parts in turn.
struct Span { Index low, high; };

// Bring limbs (low, high) into [−base/2, base/2], for `size` numbers whose limbs lie `stride` apart.
template <Index Size>
INLINE void carry(double* __restrict x, Index stride, Span span) {
  double up[Size] = {};
  for (Index l = span.high - 1; l > span.low; --l)
    for (Index i = 0; i < Size; ++i) {
      const double value = x[l * stride + i] + up[i];
      up[i] = (value * (1 / kBase) + kRounder) - kRounder;
      x[l * stride + i] = value - up[i] * kBase;
    }
  for (Index i = 0; i < Size; ++i) x[span.low * stride + i] += up[i];
}

// An operator in limbs. For each entry, `used` lists the limbs of its coefficients that are not zero.
// Uniform moves with equal coefficients form a bundle, whose sources are added before multiplying.
struct LimbOperator {
  struct Limb { std::int32_t index, kind; };
  struct Bundle { Index entry, size; Stencil stencil; };
  static constexpr Index kMaxBundle = 16;
  Passes passes;
  Buffer coefficients;
  std::vector<std::vector<Limb>> used;
  std::vector<Bundle> bundles;
  std::vector<Index> general;
  Index longest = 1;

  LimbOperator(const Plan& plan, Index limbs)
      : passes(plan, 2 * plan.width * limbs), coefficients(2 * passes.plane * limbs), used(plan.n_entries) {}

  void fill(const Plan& plan, const double* table, Index limbs, Index slots) {
    for (auto& list : used) list.clear();
    std::vector<char> uniform(plan.moves, true), idle(plan.moves, true);
    longest = 1;
    for (Index l = 0; l < limbs; ++l) {
      const double* re = table + 2 * l * slots;
      double* out = coefficients.data() + 2 * l * passes.plane;
      passes.fill(plan, re, re + slots, 1, out);
      for (Index e = 0; e < plan.n_entries; ++e)
        if (const auto kind = passes.list[e].kind) {
          used[e].push_back({std::int32_t(l), kind});
          longest = std::max<Index>(longest, used[e].size());
        }
      for (Index m = 0; m < plan.moves; ++m)
        uniform[m] &= passes.uniform(plan, plan.move[m], out), idle[m] &= passes.idle(plan.move[m]);
    }
    bundles.clear();
    general.clear();
    for (Index m = 0; m < plan.moves; ++m) {
      if (idle[m]) continue;
      if (uniform[m]) join(plan.move[m], limbs);
      else general.push_back(m);
    }
  }

  void join(const Plan::Move& move, Index limbs) {
    auto bundle = std::find_if(bundles.begin(), bundles.end(), [&](const Bundle& b) {
      const double *ours = coefficients.data() + passes.list[move.first].at;
      const double *theirs = coefficients.data() + passes.list[b.entry].at;
      for (Index l = 0; l < limbs; ++l)
        if (ours[2 * l * passes.plane] != theirs[2 * l * passes.plane]) return false;
      return b.size < kMaxBundle;
    });
    if (bundle == bundles.end()) bundle = bundles.insert(bundle, {move.first, 0, {}});
    bundle->size += 1;
    bundle->stencil.add(move, 1);
  }
};

// out = z + sign · i · factor · H x on the limbs of `span`, where H and z are optional.
struct LimbProduct {
  const Plan& plan;
  const LimbOperator* op;
  Index limbs;
  Span span;
  const double *factor, *x, *z;
  double *out, sign;

  template <int Lanes>
  INLINE void run(Index first, Index last) const {
    constexpr Index size = Block<Lanes>::kSize;
    const Index width = plan.width, step = 2 * width;
    alignas(64) double held[kMaxLimbs][2 * size], next[kMaxLimbs][2 * size], signed_factor[kMaxLimbs];
    Index lead = limbs, reach = 0;
    for (Index k = 0; factor && k < limbs; ++k)
      if ((signed_factor[k] = sign * factor[k]) != 0) lead = std::min(lead, k), reach = k;
    for (Index row = first; row < last; ++row)
      for (Index column = 0; column < width; column += size) {
        const Index at = row * limbs * step + column;
        if (op) image<Lanes>(row, column, held[0], next[0]);
        const double* from = op ? held[0] : x + at;
        const Index from_width = op ? size : width;
        for (Index l = span.low; l < span.high; ++l) {
          Block<Lanes> sum;
          if (z) sum.add(1, z + at + l * step, width);
          if (!factor) sum.add(1, from + 2 * l * from_width, from_width);
          else
            for (Index k = lead; k <= std::min(l - span.low, reach); ++k)
              sum.add_imaginary(signed_factor[k], from + 2 * (l - k) * from_width, from_width);
          sum.store(next[l], size);
        }
        carry<2 * size>(next[0], 2 * size, span);
        for (Index l = span.low; l < span.high; ++l) {
          Block<Lanes> result;
          result.add(1, next[l], size);
          result.store(out + at + l * step, width);
        }
      }
  }

  // held = H x on one block, tidy.
  template <int Lanes>
  INLINE void image(Index row, Index column, double* held, double* scratch) const {
    constexpr Index size = Block<Lanes>::kSize;
    const Index width = plan.width, stride = 2 * width * limbs, plane = op->passes.plane;
    const Index n_bundles = op->bundles.size(), count = n_bundles + op->general.size();
    const Cursor cursor(plan, row);
    bool begun = false;
    for (Index i = 0, products = 0; i < count; ++i) {
      const double* from = scratch;
      Index entry, from_width = size, weight = 1;
      if (i < n_bundles) {
        const auto& bundle = op->bundles[i];
        entry = bundle.entry, weight = bundle.size;
        for (Index l = span.low; l < span.high; ++l) {
          Block<Lanes> sum;
          sum.add(bundle.stencil, x + 2 * width * l, row, stride, column);
          sum.store(scratch + 2 * size * l, size);
        }
      } else {
        const Index m = op->general[i - n_bundles], flip = plan.move[m].flip;
        if (op->used[entry = cursor[m]].empty()) continue;
        const double* source = x + row * stride + op->passes.list[entry].offset;
        if (!flip) from = source + column, from_width = width;
        else
          for (Index l = span.low; l < span.high; ++l)
            Block<Lanes>::gather(source + 2 * width * l, width, column, flip, scratch + 2 * size * l);
      }
      if ((products += 2 * weight * op->longest) > kExactProducts) {
        carry<2 * size>(held, 2 * size, span);
        products = 2 * weight * op->longest;
      }
      const double* c = op->coefficients.data() + op->passes.list[entry].at;
      for (Index l = span.low; l < span.high; ++l) {
        Block<Lanes> sum;
        if (begun) sum.add(1, held + 2 * size * l, size);
        for (const auto [k, kind] : op->used[entry]) {
          if (k > l - span.low) break;
          sum.add(kind, c + 2 * k * plane, plane, column, from + 2 * (l - k) * from_width, from_width);
        }
        sum.store(held + 2 * size * l, size);
      }
      begun = true;
    }
    if (!begun) std::fill(held + 2 * size * span.low, held + 2 * size * span.high, 0.0);
    carry<2 * size>(held, 2 * size, span);
  }
};

// For every entry, add Σ_rows conj(adjoint) · moved state to its sums, limb by limb.
struct LimbCorrelation {
  const Plan& plan;
  const Passes& passes;
  const Sums& places;
  Index limbs, low;
  const double *state, *adjoint;
  double* sums;

  template <int Lanes>
  INLINE void run(Index first, Index last) const {
    const Index width = plan.width, plane = places.plane, step = 2 * width;
    // A block adds up to 8 products to a lane for each limb of the adjoint.
    const Index safe_blocks = kExactProducts / (8 * (limbs - low));
    constexpr Index size = Block<Lanes>::kSize;
    alignas(64) double flipped[kMaxLimbs][2 * size];
    Index blocks = 0;
    for (Index row = first; row < last; ++row) {
      const Cursor entry(plan, row);
      for (Index column = 0; column < width; column += Block<Lanes>::kSize) {
        const Index at = row * limbs * step + column;
        for (Index m = 0; m < plan.moves; ++m) {
          const Index e = entry[m], flip = plan.move[m].flip;
          const int kind = kComplex + kWide * plan.entries[e].wide;
          const double* source = state + at + passes.list[e].offset;
          if (flip)
            for (Index b = 0; low + b < limbs; ++b)
              Block<Lanes>::gather(source - column + b * step, width, column, flip, flipped[b]);
          const double* moved = flip ? flipped[0] : source;
          const Index moved_width = flip ? size : width;
          for (Index l = low; l < limbs; ++l) {
            Block<Lanes> sum;
            for (Index a = low; a <= l; ++a)
              sum.add_product(adjoint + at + a * step, width, moved + 2 * (l - a) * moved_width, moved_width);
            sum.deposit(kind, sums + 2 * l * plane + places.at[e], plane, column);
          }
        }
        if (++blocks % safe_blocks == 0) settle();
      }
    }
    settle();
  }

  INLINE void settle() const {
    for (Index i = 0; i < 2 * places.plane; i += 16) carry<16>(sums + i, 2 * places.plane, {0, limbs});
  }
};

// Term n of the series has factor τ/n, and matters down to needed[n − 1] limbs; 0 ends the series.
class LimbStepper {
 public:
  LimbStepper(const Plan& plan, Team& team, Index limbs, Index slots, Index columns)
      : plan_(plan), team_(team), limbs_(limbs), slots_(slots), columns_(columns), op_(plan, limbs), places_(plan) {}

  void prepare(const double* table, const double* factors, const Index* needed, Index most) {
    if (table != table_) op_.fill(plan_, table_ = table, limbs_, slots_);
    factors_ = factors, needed_ = needed;
    terms_ = std::find(needed, needed + most, 0) - needed;
  }

  void advance(const double* from, double* to) {
    load(vector(0), from);
    save(horner([&](Index n) { return vector(1 + n % 2); }, 0), to);
  }

  // `to` gets the adjoint before the step; the planes of ∫ conj(λ) · (−iτ) moved ψ go to `pulled`.
  void pull_back(const double* state, const double* adjoint, double* to, double* pulled) {
    while (Index(sums_.size()) < team_.size()) sums_.emplace_back(2 * places_.plane * limbs_);
    double *total = vector(1), *term = vector(2), *scaled = vector(3);
    load(vector(0), state);
    horner([&](Index n) { return vector(4 + n); }, 1);
    load(total, adjoint);
    load(term, adjoint);
    for (Index n = 1; n <= terms_; ++n) {
      const Span span{limbs_ - needed_[n - 1], limbs_};
      const Index previous = n > 1 ? limbs_ - needed_[n - 2] : 0;
      if (span.low > previous) fold(term, previous, span.low);
      product({plan_, nullptr, limbs_, span, factors_ + (n - 1) * limbs_, term, nullptr, scaled, 1});
      const double* partial = n == terms_ ? vector(0) : vector(4 + n);
      team_.split(plan_.rows, [&](Index first, Index last, Index member) {
        run(LimbCorrelation{plan_, op_.passes, places_, limbs_, span.low, partial, scaled, sums_[member].data()},
            first, last);
      });
      product({plan_, &op_, limbs_, span, nullptr, scaled, nullptr, term, 0});
      product({plan_, nullptr, limbs_, span, nullptr, term, total, total, 0});
    }
    save(total, to);
    for (auto& sums : sums_)
      for (Index plane = 0; plane < 2 * limbs_; ++plane)
        places_.collect(plan_, sums.data() + plane * places_.plane, pulled + plane * slots_);
  }

 private:
  // y_N = ψ and y_{n−1} = ψ − i (τ/n) H y_n, down to y_last, with y_n written to place(n).
  template <class F>
  const double* horner(F place, Index last) {
    const double *state = vector(0), *partial = state;
    for (Index n = terms_; n > last; --n) {
      double* out = place(n - 1);
      const Index high = needed_[n - 1], wanted = n > 1 ? needed_[n - 2] : limbs_;
      product({plan_, &op_, limbs_, {0, high}, factors_ + (n - 1) * limbs_, partial, state, out, -1});
      // The limbs that the next term reads beyond these are the state's own.
      if (wanted > high)
        each_row([&](Index at) {
          std::copy(state + at + high * step(), state + at + wanted * step(), out + at + high * step());
        });
      partial = out;
    }
    return partial;
  }

  // Move what little is left in limbs [from, to) down into limb `to`.
  void fold(double* x, Index from, Index to) {
    each_row([&](Index at) {
      for (Index i = at + from * step(); i < at + to * step(); ++i) x[i + step()] += x[i] * kBase;
    });
  }

  void product(const LimbProduct& job) {
    team_.split(plan_.rows, [&](Index first, Index last, Index) { run(job, first, last); });
  }
  template <class F>
  void each_row(F f) {
    team_.split(plan_.rows, [&](Index first, Index last, Index) {
      for (Index row = first; row < last; ++row) f(row * limbs_ * step());
    });
  }
  void load(double* x, const double* from) {
    each_row([&](Index at) {
      for (Index plane = 0; plane < 2 * limbs_; ++plane)
        std::copy_n(from + outside(at, plane), plan_.columns, x + at + plane * plan_.width);
    });
  }
  void save(const double* x, double* to) {
    each_row([&](Index at) {
      for (Index plane = 0; plane < 2 * limbs_; ++plane)
        std::copy_n(x + at + plane * plan_.width, plan_.columns, to + outside(at, plane));
    });
  }
  Index outside(Index at, Index plane) const {
    return plane * columns_ * plan_.dim + at / (limbs_ * step()) * plan_.columns;
  }
  Index step() const { return 2 * plan_.width; }
  double* vector(Index i) {
    while (Index(buffers_.size()) <= i) buffers_.emplace_back(plan_.rows * limbs_ * step(), plan_.width);
    return buffers_[i].data();
  }

  const Plan& plan_;
  Team& team_;
  Index limbs_, slots_, columns_, terms_ = 0;
  const double *table_ = nullptr, *factors_ = nullptr;
  const Index* needed_ = nullptr;
  LimbOperator op_;
  Sums places_;
  std::vector<Buffer> buffers_, sums_;
};

}  // namespace jaxdyn
