// The kernel's entry points for jax.ffi. Leading axes are a batch, the same on every argument.
#include "chebyshev.h"
#include "limbs.h"
#include "products.h"
#include "taylor.h"
#include "xla/ffi/api/ffi.h"

namespace jaxdyn {
namespace {

namespace ffi = xla::ffi;
using Reals = ffi::Buffer<ffi::F64>;
using Complexes = ffi::Buffer<ffi::C128>;
using Integers = ffi::Buffer<ffi::S64>;
using Numbers = ffi::Span<const Index>;

template <class B>
Index extent(const B& buffer, Index from_end) {
  return buffer.dimensions()[buffer.dimensions().size() - from_end];
}

template <class F>
ffi::Error guarded(F f) {
  try {
    f();
    return ffi::Error::Success();
  } catch (const std::bad_alloc&) {
    return {ffi::ErrorCode::kResourceExhausted, "jaxdyn ran out of memory. Use fewer sites or a smaller batch."};
  } catch (const std::exception& error) {
    return ffi::Error::Internal(error.what());
  }
}

// One member of the batch: its steps and its output times.
struct Evolution {
  Index parts, slots, steps, outputs;
  double tolerance;
  const Index* stops;
  const Complex* tables;
  const double* weights;

  Evolution(Reals tolerances, Integers all_stops, Complexes all_tables, Reals all_weights, Index member)
      : parts(extent(all_tables, 2)), slots(extent(all_tables, 1)), steps(extent(all_weights, 2)),
        outputs(extent(all_stops, 1)), tolerance(std::max(1e-30, tolerances.typed_data()[member])),
        stops(all_stops.typed_data() + member * outputs),
        tables(all_tables.typed_data() + member * parts * slots),
        weights(all_weights.typed_data() + member * steps * parts) {}
  Index stop(Index output) const { return output < 0 ? 0 : std::clamp<Index>(stops[output], 0, steps); }
};

// The size of a state, for `share`. A long evolution in two halves that seldom meet repays a second
// thread sooner: the planes under a real H, or a state and its adjoint.
Index worth(const Plan& plan, Reals weights, bool halves) {
  return std::max(2 * plan.dim, halves && plan.dim >= 1 << 12 && extent(weights, 2) >= 8 ? 2 * kWorthAThread : 0);
}

ffi::Error propagate(Reals tolerance, Integers stops, Complexes tables, Reals weights, Complexes states,
                     ffi::Result<Complexes> results, Numbers numbers, Index threads) {
  return guarded([&] {
    const Plan plan(numbers.begin());
    const Index columns = extent(states, 2);
    const Complex* table = tables.typed_data();
    const bool real = std::all_of(table, table + extent(tables, 2) * extent(tables, 1), [](Complex c) { return c.imag() == 0; });
    share(tolerance.element_count() * columns, worth(plan, weights, real), threads, [&](Team& team, auto next) {
      Stepper stepper(plan, team, extent(tables, 2), extent(tables, 1));
      for (Index task; (task = next()) >= 0;) {
        const Evolution e(tolerance, stops, tables, weights, task / columns);
        stepper.failed = false;
        stepper.load(0, states.typed_data() + task * plan.dim, false, false);
        for (Index t = 0; t < e.outputs; ++t) {
          for (Index j = e.stop(t - 1); j < e.stop(t); ++j)
            stepper.advance(e.tables, e.weights + j * e.parts, e.tolerance);
          Complex* out = results->typed_data() + ((task / columns * e.outputs + t) * columns + task % columns) * plan.dim;
          stepper.save(0, out, false);
          if (stepper.failed) std::fill_n(out, plan.dim, Complex(NAN, NAN));
        }
        stepper.clean();
      }
    });
  });
}

ffi::Error pull_back(Reals tolerance, Integers stops, Complexes tables, Reals weights, Complexes states,
                     Complexes cotangents, ffi::Result<Complexes> tables_bar, ffi::Result<Reals> weights_bar,
                     ffi::Result<Complexes> states_bar, Numbers numbers, Index threads, bool every_slot, Index first_part,
                     double longest) {
  return guarded([&] {
    if (longest == 0) throw std::bad_alloc();  // not even the shortest steps fit
    const Plan plan(numbers.begin());
    const Index columns = extent(states, 2);
    std::fill_n(tables_bar->typed_data(), tables_bar->element_count(), 0.0);
    std::fill_n(weights_bar->typed_data(), weights_bar->element_count(), 0.0);
    // A member's columns stay on one worker, so that their sum has a fixed order.
    share(tolerance.element_count(), worth(plan, weights, true), threads, [&](Team& team, auto next) {
      Stepper stepper(plan, team, extent(tables, 2), extent(tables, 1));
      std::vector<double> pulled(2 * extent(tables, 1));
      for (Index member; (member = next()) >= 0;) {
        const Evolution e(tolerance, stops, tables, weights, member);
        Complex* table_bar = tables_bar->typed_data() + member * e.parts * e.slots;
        double* weight_bar = weights_bar->typed_data() + member * e.steps * e.parts;
        if (every_slot) stepper.watch_slots();
        else stepper.watch_parts(e.tables, first_part);
        for (Index column = 0; column < columns; ++column) {
          stepper.failed = false;
          for (Index t = e.outputs - 1; t >= 0; --t) {
            const Index at = ((member * e.outputs + t) * columns + column) * plan.dim;
            stepper.load(0, states.typed_data() + at, false, false);
            stepper.load(1, cotangents.typed_data() + at, true, t < e.outputs - 1);
            for (Index j = e.stop(t) - 1; j >= e.stop(t - 1); --j) {
              stepper.undo(e.tables, e.weights + j * e.parts, e.tolerance, longest, pulled.data(), weight_bar + j * e.parts);
              for (Index c = 0; every_slot && c < e.parts; ++c) {
                double sum = 0;
                for (Index s = 0, i = c * e.slots; s < e.slots; ++s, ++i) {
                  const Complex slot(pulled[e.slots + s], -pulled[s]);  // times −i
                  sum += slot.real() * e.tables[i].real() - slot.imag() * e.tables[i].imag();
                  table_bar[i] += e.weights[j * e.parts + c] * slot;
                }
                weight_bar[j * e.parts + c] += sum;
              }
            }
          }
          Complex* out = states_bar->typed_data() + (member * columns + column) * plan.dim;
          stepper.save(1, out, true);
          if (stepper.failed) std::fill_n(out, plan.dim, Complex(NAN, NAN));
          stepper.clean();
        }
      }
    });
  });
}

ffi::Error taylor(Complexes tables, Complexes states, ffi::Result<Complexes> results, Numbers numbers, Index threads) {
  return guarded([&] {
    const Plan plan(numbers.begin());
    const Index orders = extent(tables, 2), slots = extent(tables, 1), columns = extent(states, 2);
    share(states.element_count() / (orders * plan.dim), 2 * plan.dim, threads, [&](Team& team, auto next) {
      TaylorStepper stepper(plan, team, orders, slots);
      for (Index task; (task = next()) >= 0;) {
        const Index member = task / columns, at = (member * orders * columns + task % columns) * plan.dim;
        stepper.prepare(tables.typed_data() + member * orders * slots, 64);
        stepper.advance(states.typed_data() + at, results->typed_data() + at, columns * plan.dim);
      }
    });
  });
}

// Run f(stepper, member, offset of the column) for every column of every member.
template <class F>
ffi::Error each_column(Reals table, Reals factors, Integers needed, Reals states, Numbers numbers, Index threads, F f) {
  if (extent(table, 3) > kMaxLimbs) return ffi::Error::InvalidArgument("Too many digits for the CPU kernel.");
  return guarded([&] {
    const Plan plan(numbers.begin());
    const Index limbs = extent(table, 3), slots = extent(table, 1), most = extent(needed, 1);
    const Index columns = extent(states, 2), size = 2 * limbs * plan.dim;
    share(states.element_count() / size, size, threads, [&](Team& team, auto next) {
      LimbStepper stepper(plan, team, limbs, slots, columns);
      for (Index task; (task = next()) >= 0;) {
        const Index member = task / columns;
        stepper.prepare(table.typed_data() + member * 2 * limbs * slots,
                        factors.typed_data() + member * most * limbs, needed.typed_data() + member * most, most);
        f(stepper, member, member * columns * size + task % columns * plan.dim);
      }
    });
  });
}

ffi::Error series(Reals table, Reals factors, Integers needed, Reals states, ffi::Result<Reals> results,
                  Numbers numbers, Index threads) {
  return each_column(table, factors, needed, states, numbers, threads, [&](LimbStepper& stepper, Index, Index at) {
    stepper.advance(states.typed_data() + at, results->typed_data() + at);
  });
}

ffi::Error series_pull_back(Reals table, Reals factors, Integers needed, Reals states, Reals adjoints,
                            ffi::Result<Reals> table_bar, ffi::Result<Reals> results, Numbers numbers, Index threads) {
  const Index size = 2 * extent(table, 3) * extent(table, 1);
  std::fill_n(table_bar->typed_data(), table_bar->element_count(), 0.0);
  std::mutex lock;
  return each_column(table, factors, needed, states, numbers, threads, [&](LimbStepper& stepper, Index member, Index at) {
    std::vector<double> pulled(size);
    stepper.pull_back(states.typed_data() + at, adjoints.typed_data() + at, results->typed_data() + at, pulled.data());
    std::lock_guard<std::mutex> guard(lock);  // the sums are exact, so their order is free
    for (Index i = 0; i < size; ++i) table_bar->typed_data()[member * size + i] += pulled[i];
  });
}

// Run job(member) on the runs of `count` columns of each member, with threads if there is `work` for them.
template <class F>
void each_run(Index members, Index count, Index work, Index threads, F job) {
  const Index step = std::max<Index>(kChunk, count / (8 * threads * kChunk) * kChunk), runs = (count + step - 1) / step;
  share(members * runs, 1, work > (1 << 20) ? threads : 1, [&](Team&, auto next) {
    for (Index task; (task = next()) >= 0;)
      run(job(task / runs), task % runs * step, std::min(count, (task % runs + 1) * step));
  });
}

ffi::Error multiply(Reals a, Reals b, ffi::Result<Reals> out, Index threads) {
  return guarded([&] {
    const Index limbs = extent(a, 3), count = extent(a, 1), size = 2 * limbs * count;
    if (!size) return;
    each_run(a.element_count() / size, count, a.element_count() * limbs, threads, [&](Index i) {
      return Elementwise{a.typed_data() + i * size, b.typed_data() + i * size, out->typed_data() + i * size, limbs, count};
    });
  });
}

ffi::Error matmul(Reals a, Reals b, Integers used, ffi::Result<Reals> out, Index threads) {
  return guarded([&] {
    const Index la = extent(a, 4), lb = extent(b, 4), m = extent(a, 2), k = extent(a, 1), n = extent(b, 1);
    const Index members = used.element_count(), limbs = std::max(la, lb), size = 2 * la * m * k;
    const Buffer tidy(members * size);
    each_run(members, m * k, members * size, threads, [&](Index i) {
      return Elementwise{a.typed_data() + i * size, nullptr, tidy.data() + i * size, la, m * k};
    });
    each_run(members, n, members * size * lb * n, threads, [&](Index i) {
      return MatrixProduct{tidy.data() + i * size, b.typed_data() + i * 2 * lb * k * n, out->typed_data() + i * 2 * limbs * m * n,
                           la, lb, std::clamp<Index>(used.typed_data()[i], 1, limbs), m, k, n};
    });
  });
}

auto evolution_arguments() { return ffi::Ffi::Bind().Arg<Reals>().Arg<Integers>().Arg<Complexes>().Arg<Reals>().Arg<Complexes>(); }
auto series_arguments() { return ffi::Ffi::Bind().Arg<Reals>().Arg<Reals>().Arg<Integers>().Arg<Reals>(); }

}  // namespace
}  // namespace jaxdyn

using namespace jaxdyn;

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxdyn_propagate, propagate,
    evolution_arguments().Ret<Complexes>().Attr<Numbers>("plan").Attr<Index>("threads"));
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxdyn_pull_back, pull_back,
    evolution_arguments().Arg<Complexes>().Ret<Complexes>().Ret<Reals>().Ret<Complexes>()
        .Attr<Numbers>("plan").Attr<Index>("threads").Attr<bool>("every_slot").Attr<Index>("first_part")
        .Attr<double>("longest"));
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxdyn_taylor, taylor,
    ffi::Ffi::Bind().Arg<Complexes>().Arg<Complexes>().Ret<Complexes>().Attr<Numbers>("plan").Attr<Index>("threads"));
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxdyn_series, series,
    series_arguments().Ret<Reals>().Attr<Numbers>("plan").Attr<Index>("threads"));
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxdyn_series_pull_back, series_pull_back,
    series_arguments().Arg<Reals>().Ret<Reals>().Ret<Reals>().Attr<Numbers>("plan").Attr<Index>("threads"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxdyn_multiply, multiply,
    ffi::Ffi::Bind().Arg<Reals>().Arg<Reals>().Ret<Reals>().Attr<Index>("threads"));
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxdyn_matmul, matmul,
    ffi::Ffi::Bind().Arg<Reals>().Arg<Reals>().Arg<Integers>().Ret<Reals>().Attr<Index>("threads"));

extern "C" const char* jaxdyn_instructions() {
  return lanes() == 8 ? "AVX-512" : lanes() == 4 ? "AVX2" : "128-bit vectors";
}
