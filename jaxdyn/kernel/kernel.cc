// The kernel's entry points for jax.ffi. Leading axes are a batch, the same on every argument.
#include "chebyshev.h"
#include "dense.h"
#include "householder.h"
#include "limbs.h"
#include "loop.h"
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

Schedule schedule_of(Reals tolerance, Integers stops, Integers padding, Reals weights, Index member) {
  const Index steps = extent(weights, 3), terms = extent(weights, 2), parts = extent(weights, 1), outputs = extent(stops, 1);
  return {steps, outputs, terms - 1, parts, std::max(1e-30, tolerance.typed_data()[member]), stops.typed_data() + member * outputs,
          padding.typed_data() + member * steps, weights.typed_data() + member * steps * terms * parts};
}

// The size of a state, for `share`. An amplitude in a list of orbits is the work of several.
Index size_of(const Plan& plan) { return (plan.neighbours ? 8 : 2) * plan.dim; }

// The same for an evolution. A long evolution in two halves that seldom meet repays a second
// thread sooner: the planes under a real H, or a state and its adjoint.
Index worth(const System& system, Reals weights, bool halves) {
  const bool is_long = extent(weights, 3) >= 8 || extent(weights, 2) > 1;
  if (system.plan.neighbours) return size_of(system.plan);
  return std::max(2 * system.plan.dim, halves && is_long && system.plan.dim >= 1 << 12 ? 2 * kWorthAThread : 0);
}

// Call f with the series that suits the system.
template <class F>
void with_series(Workspace& space, Reals weights, F f) {
  if (space.system.hermitian && extent(weights, 2) == 1) f(Chebyshev(space));
  else f(Taylor(space));
}

// States have the shape (columns, blocks, dim).
ffi::Error propagate(Reals tolerance, Integers stops, Integers padding, Complexes tables, Reals weights, Complexes states,
                     ffi::Result<Complexes> results, Numbers numbers, Numbers links, Index threads, bool roomy) {
  return guarded([&] {
    const Plan plan(numbers.begin());
    const System system(plan, links.begin(), extent(tables, 2), extent(tables, 1));
    const Index columns = extent(states, 3), size = system.blocks * plan.dim, each = system.parts * system.slots;
    const Complex* table = tables.typed_data();
    const bool real = std::all_of(table, table + each, [](Complex c) { return c.imag() == 0; });
    share(tolerance.element_count() * columns, worth(system, weights, real), threads, [&](Team& team, auto next) {
      Workspace space(system, team);
      space.roomy = roomy;
      with_series(space, weights, [&](auto&& series) {
        for (Index task; (task = next()) >= 0; space.reset()) {
          const Index member = task / columns;
          const Schedule schedule = schedule_of(tolerance, stops, padding, weights, member);
          series.bind(table + member * each, nullptr);
          space.load(space.side[0](1)[0], states.typed_data() + task * size);
          for (Index t = 0; t < schedule.outputs; ++t) {
            advance(series, schedule, {schedule.stop(t - 1), schedule.stop(t)});
            space.save(space.side[0](1)[0], results->typed_data() + ((member * schedule.outputs + t) * columns + task % columns) * size);
          }
        }
      });
    });
  });
}

ffi::Error pull_back(Reals tolerance, Integers stops, Integers padding, Complexes tables, Reals weights, Complexes states,
                     Complexes adjoint_tables, Complexes outputs, Complexes cotangents, ffi::Result<Complexes> tables_bar,
                     ffi::Result<Reals> weights_bar, ffi::Result<Complexes> states_bar, Numbers numbers, Numbers links,
                     Index threads, Numbers wanted, bool every_slot, Index most) {
  return guarded([&] {
    const Plan plan(numbers.begin());
    const System system(plan, links.begin(), extent(tables, 2), extent(tables, 1));
    const Index columns = extent(states, 3), size = system.blocks * plan.dim, each = system.parts * system.slots;
    std::fill_n(tables_bar->typed_data(), tables_bar->element_count(), 0.0);
    std::fill_n(weights_bar->typed_data(), weights_bar->element_count(), 0.0);
    // A member's columns stay on one worker, so that their sum has a fixed order.
    share(tolerance.element_count(), worth(system, weights, true), threads, [&](Team& team, auto next) {
      Workspace space(system, team);
      Gradient gradient(space, wanted.begin(), every_slot);
      with_series(space, weights, [&](auto&& series) {
        Reversal reversal(series, space, gradient, std::min(most, kMaxReverseTerms));
        for (Index member; (member = next()) >= 0;) {
          Schedule schedule = schedule_of(tolerance, stops, padding, weights, member);
          schedule.weights_bar = weights_bar->typed_data() + (schedule.weights - weights.typed_data());
          gradient.bind(tables.typed_data() + member * each, tables_bar->typed_data() + member * each);
          for (Index column = 0; column < columns; ++column, space.reset()) {
            const auto at = [&](Index t) { return ((member * schedule.outputs + t) * columns + column) * size; };
            const Index own = (member * columns + column) * size;
            series.bind(tables.typed_data() + member * each, adjoint_tables.typed_data() + member * each);
            for (Index t = schedule.outputs - 1; t >= 0; --t) {
              space.load(space.side[0](1)[0], outputs.typed_data() + at(t));
              space.load(space.side[1](1)[0], cotangents.typed_data() + at(t), true, t < schedule.outputs - 1);
              const Complex* before = t ? outputs.typed_data() + at(t - 1) : states.typed_data() + own;
              reversal.undo(schedule, {schedule.stop(t - 1), schedule.stop(t)}, before);
            }
            space.save(space.side[1](1)[0], states_bar->typed_data() + own, true);
            if (!space.failed) continue;
            std::fill(schedule.weights_bar, schedule[schedule.steps].weights_bar, NAN);
            std::fill_n(tables_bar->typed_data() + member * each, each, Complex(NAN, NAN));
          }
        }
      });
    });
  });
}

// T_degree(H) times each of the states, which have the shape (columns, dim).
ffi::Error polynomial(Complexes table, Complexes states, ffi::Result<Complexes> results, Numbers numbers, Index threads,
                      Index degree) {
  return guarded([&] {
    const Plan plan(numbers.begin());
    constexpr Index kOnePartOnOneBlock[] = {1, 1, 1, 1, 0, 0, 0, 0};
    const System system(plan, kOnePartOnOneBlock, 1, extent(table, 1));
    share(states.element_count() / plan.dim, size_of(plan), threads, [&](Team& team, auto next) {
      Workspace space(system, team);
      Chebyshev series(space);
      for (Index task; (task = next()) >= 0; space.reset()) {
        series.bind(table.typed_data() + task / extent(states, 2) * system.slots, nullptr);
        space.load(space.side[0](1)[0], states.typed_data() + task * plan.dim);
        series.polynomial(degree);
        space.save(space.side[0](1)[0], results->typed_data() + task * plan.dim);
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

// Real or complex numbers, as doubles.
using Either = ffi::AnyBuffer;
double* doubles(const Either& x) { return static_cast<double*>(x.untyped_data()); }
Index parts_of(const Either& x) { return x.element_type() == ffi::C128 ? 2 : 1; }

// For `share`: a thread repays its start after some millions of multiplications.
Index size_of_work(Index multiplications) { return std::min(multiplications >> 7, kOneAtATime - 1); }

// Each a multiplies a stack of b.
ffi::Error product(Either a, Either b, ffi::Result<Either> out, Index threads) {
  return guarded([&] {
    const Index parts = parts_of(a), m = extent(a, 2), k = extent(a, 1), n = extent(b, 1);
    const Index count = b.element_count() / (k * n), stack = count / (a.element_count() / (m * k));
    const Index each = size_of_work(m * k * n * parts * parts);
    share(count, each, count * each < 2 * kWorthAThread ? 1 : threads, [&](Team& team, auto next) {
      for (Index i; (i = next()) >= 0;) {
        const DenseProduct job{doubles(a) + i / stack * m * k * parts, doubles(b) + i * k * n * parts,
                               doubles(*out) + i * m * n * parts, m, k * parts, n * parts, parts};
        team.split(job.shares(), [&](Index first, Index last, Index) { run(job, first, last); });
      }
    });
  });
}

ffi::Error qr(Either a, ffi::Result<Either> q, ffi::Result<Either> r, Index threads) {
  return guarded([&] {
    const Index m = extent(a, 2), n = extent(a, 1), count = a.element_count() / (m * n);
    share(count, 0, count * size_of_work(8 * m * n * n) < 2 * kWorthAThread ? 1 : threads, [&](Team&, auto next) {
      for (Index i; (i = next()) >= 0;)
        run(Householder{m, n, doubles(a) + 2 * i * m * n, doubles(*q) + 2 * i * m * n, doubles(*r) + 2 * i * n * n}, 0, 1);
    });
  });
}

ffi::Error krylov(Reals tolerance, Either left, Either core, Either right, Either start, ffi::Result<Either> vectors,
                  ffi::Result<Either> bands, ffi::Result<Integers> size, ffi::Result<Reals> norm, ffi::Result<Reals> error,
                  Index threads) {
  return guarded([&] {
    const Index parts = parts_of(start), bond = extent(left, 1), channels = extent(left, 2), d = extent(core, 2);
    const Index most = extent(*bands, 2), sides = bond * channels * bond * parts, typical = 6;
    const Index work = size_of_work(typical * 2 * sides * d * bond * parts);
    share(tolerance.element_count(), work, threads, [&](Team& team, auto next) {
      Effective op(bond, d, channels, parts, team.size());
      for (Index i; (i = next()) >= 0;) {
        run(KrylovSpace{op, team, most, tolerance.typed_data()[i], doubles(left) + i * sides,
                        doubles(core) + i * channels * d * d * channels * parts, doubles(right) + i * sides, doubles(start) + i * op.size(),
                        doubles(*vectors) + i * most * op.size(), doubles(*bands) + i * most * 3 * parts,
                        norm->typed_data() + i, error->typed_data() + i, size->typed_data() + i}, 0, 1);
      }
    });
  });
}

auto evolution_arguments() {
  return ffi::Ffi::Bind().Arg<Reals>().Arg<Integers>().Arg<Integers>().Arg<Complexes>().Arg<Reals>().Arg<Complexes>();
}
auto series_arguments() { return ffi::Ffi::Bind().Arg<Reals>().Arg<Reals>().Arg<Integers>().Arg<Reals>(); }

}  // namespace
}  // namespace jaxdyn

using namespace jaxdyn;

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxdyn_propagate, propagate,
    evolution_arguments().Ret<Complexes>().Attr<Numbers>("plan").Attr<Numbers>("links").Attr<Index>("threads")
        .Attr<bool>("roomy"));
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxdyn_pull_back, pull_back,
    evolution_arguments().Arg<Complexes>().Arg<Complexes>().Arg<Complexes>().Ret<Complexes>().Ret<Reals>().Ret<Complexes>()
        .Attr<Numbers>("plan").Attr<Numbers>("links").Attr<Index>("threads")
        .Attr<Numbers>("wanted").Attr<bool>("every_slot").Attr<Index>("most"));
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxdyn_polynomial, polynomial,
    ffi::Ffi::Bind().Arg<Complexes>().Arg<Complexes>().Ret<Complexes>().Attr<Numbers>("plan")
        .Attr<Index>("threads").Attr<Index>("degree"));
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxdyn_series, series,
    series_arguments().Ret<Reals>().Attr<Numbers>("plan").Attr<Index>("threads"));
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxdyn_series_pull_back, series_pull_back,
    series_arguments().Arg<Reals>().Ret<Reals>().Ret<Reals>().Attr<Numbers>("plan").Attr<Index>("threads"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxdyn_multiply, multiply,
    ffi::Ffi::Bind().Arg<Reals>().Arg<Reals>().Ret<Reals>().Attr<Index>("threads"));
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxdyn_matmul, matmul,
    ffi::Ffi::Bind().Arg<Reals>().Arg<Reals>().Arg<Integers>().Ret<Reals>().Attr<Index>("threads"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxdyn_product, product,
    ffi::Ffi::Bind().Arg<Either>().Arg<Either>().Ret<Either>().Attr<Index>("threads"));
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxdyn_qr, qr,
    ffi::Ffi::Bind().Arg<Either>().Ret<Either>().Ret<Either>().Attr<Index>("threads"));
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxdyn_krylov, krylov,
    ffi::Ffi::Bind().Arg<Reals>().Arg<Either>().Arg<Either>().Arg<Either>().Arg<Either>()
        .Ret<Either>().Ret<Either>().Ret<Integers>().Ret<Reals>().Ret<Reals>().Attr<Index>("threads"));

extern "C" int jaxdyn_lend(Index key, const Neighbours::Lent* lent) {
  return guarded([&] { Neighbours::lend(key, *lent); }).success();
}

extern "C" void jaxdyn_forget(Index key, const void* sources) { Neighbours::forget(key, sources); }

extern "C" const char* jaxdyn_instructions() {
  return lanes() == 8 ? "AVX-512" : lanes() == 4 ? "AVX2" : "128-bit vectors";
}
