"""`jaxdyn optimize`."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxdyn import plots
from jaxdyn.app import plots as pages
from jaxdyn.app.config import OBJECTIVE_KEYS, OptimizeSection
from jaxdyn.app.measure import Meter, open_means
from jaxdyn.app.problem import Problem, at_key, terms_of
from jaxdyn.app.pulse_files import format_pulse
from jaxdyn.app.routes import Windows, fitted, meter_for, say_work
from jaxdyn.app.run import Destination, Run, open_run, progress, say
from jaxdyn.app.top_level import top_level
from jaxdyn.control import objectives
from jaxdyn.control.baselines import optional, static_drive
from jaxdyn.control.optimum import judged_again, with_static_value
from jaxdyn.control.search import Optimum, Search, first_search, optimize
from jaxdyn.drives.drive import Drive
from jaxdyn.drives.families import Family
from jaxdyn.drives.fitting import parameters_of
from jaxdyn.drives.pulse import Pulse
from jaxdyn.dynamics.expectation import expectation
from jaxdyn.lightcone.paths import cells_within
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.states import State
from jaxdyn.model.terms import Terms
from jaxdyn.spectra.mixed import fidelity
from jaxdyn.spectra.spectrum import Spectrum

_SYMBOLS = {"fidelity": "F", "observable": r"\langle O \rangle"}
# A continuous drive goes into pulse.csv as its values at the middles of this many intervals.
_SAMPLES = 2048


def checked_section(problem: Problem) -> OptimizeSection:
    """The section `optimize`, with the one parameter that its objective takes."""
    section = problem.config.optimize
    if section is None:
        raise ValueError(
            'The config has no [optimize] section. Add one, with objective = "log_tail" and rank.'
        )
    for objective, key in OBJECTIVE_KEYS.items():
        if objective == section.objective and getattr(section, key) is None:
            raise ValueError(f'optimize.{key} is missing. The objective "{objective}" needs it.')
    unused = {
        key: None for objective, key in OBJECTIVE_KEYS.items() if objective != section.objective
    }
    return section.model_copy(update=unused)


def _goal(meter: Meter, section: OptimizeSection) -> State | Terms | None:
    """The target of a fidelity, or an observable."""
    if meter.questions.labels:
        return None
    if meter.route.method == "lightcone" or meter.probe != "state":
        raise ValueError(
            f'The objective "{section.objective}" needs the whole state: probe = "state", and '
            'fewer sites or method = "mps".'
        )
    if section.target is not None:
        return meter.problem.state(section.target, "optimize.target")
    entries, lattice = enumerate(section.observable or []), meter.problem.model.lattice
    total = sum((terms_of(x, lattice, f"optimize.observable[{i}]") for i, x in entries), Terms())
    with at_key("optimize.observable"):
        return Hamiltonian(lattice, total).drift


def _objective(
    meter: Meter, section: OptimizeSection, digits: int | None
) -> Callable[[Drive], Array]:
    problem, average, goal = meter.problem, section.average, _goal(meter, section)

    def measure(drive: Drive, sample: Any = None) -> Array:
        model = problem.model
        if sample is not None:
            drive = objectives.miscalibrated(drive, *sample[:2])
            drift = (
                (lambda m: m.drift)
                if isinstance(model, Hamiltonian)
                else (lambda m: m.hamiltonian.drift)
            )
            model = eqx.tree_at(drift, model, drift(model) + sample[2])
        if goal is None:
            return meter.questions.answers(meter.spectrum(drive, digits, model))[0]
        state = meter.state(drive, digits, model)
        return expectation(state, goal).real if isinstance(goal, Terms) else fidelity(state, goal)

    mean: Callable[[Drive], Array] = measure
    if average is not None:
        rng, shape = np.random.default_rng(section.seed), (average.samples, len(problem.controls))
        lattice, groups = problem.model.lattice, []
        for i, entry in enumerate(average.disorder):
            for group in terms_of(entry, lattice, f"optimize.average.disorder[{i}]").groups:
                # Each term gets a factor of its own, so each has to be Hermitian by itself.
                Hamiltonian(lattice, Terms((group.placed([0], group.supports[:1]),)))
                drawn = rng.normal(size=(average.samples, len(group.supports))) * np.asarray(
                    group.strength
                )
                entries = jax.numpy.broadcast_to(
                    group.entries, (average.samples, *group.entries.shape)
                )
                groups.append(dataclasses.replace(group, entries=entries, strength=drawn))
        samples = (
            rng.normal(1, average.gain, shape),
            rng.normal(0, average.offset, shape),
            Terms(tuple(groups)),
        )
        mean = objectives.averaged(measure, samples)
    weight = section.total_variation * (1 if section.maximize else -1)
    return (
        (lambda drive: mean(drive) - weight * objectives.total_variation(drive)) if weight else mean
    )


def _arrays(search: Search) -> dict[str, Any]:
    return {f"search/{i}": x for i, x in enumerate(jax.tree.leaves(search))}


def _search(
    run: Run,
    meter: Meter,
    section: OptimizeSection,
    family: Family,
    digits: int | None,
    initial: Drive | None,
) -> Optimum:
    meter.require_gradient_memory(digits)
    options: Any = {"method": section.optimizer or "adam", "polish": section.polish or 0}
    sizes, total = (
        (family, section.starts, section.steps, section.seed),
        section.steps + options["polish"],
    )
    search = first_search(*sizes, initial=initial, **options)
    if run.saved and run.saved["digits"] == (digits or 0):
        # A search that had no polish lacks the last leaves, which are the memory of L-BFGS.
        leaves, tree = jax.tree.flatten(search)
        leaves = [jax.numpy.asarray(run.saved.get(f"search/{i}", x)) for i, x in enumerate(leaves)]
        search = jax.tree.unflatten(tree, leaves)
    latest = [search.step]
    with progress("Optimising", total, int(search.step)) as show:

        def after_step(now: Search) -> None:
            run.checkpoint(lambda: _arrays(now) | {"digits": digits or 0})
            # The bar is a step behind, so that the device has work while the host waits.
            show(int(latest.pop()))
            latest.append(now.step)

        result = optimize(
            _objective(meter, section, digits),
            family,
            **section.model_dump(include={"maximize", "starts", "steps", "seed", "learning_rate"}),
            random=_n_random(meter, section, digits),
            chunk=meter.chunk(digits, section.average.samples if section.average else 1),
            callback=after_step,
            resume=search,
            converged=section.converged,
            **options,
        )
        show(total)
    run.save()
    return result


def _first_digits(meter: Meter, section: OptimizeSection, family: Family) -> int | None:
    """The precision at which most starts can be seen. A few may nearly cancel the dynamics."""
    digits = meter.first_digits
    starts = first_search(family, section.starts, 1, section.seed).parameters[:7]
    drives = [family.sketch(x) for x in starts]
    dim = [drive for drive in drives if not meter.read(drive, digits)[2].all()]
    return meter.settle(dim[0], digits)[0] if 2 * len(dim) > len(drives) else digits


def _n_random(meter: Meter, section: OptimizeSection, digits: int | None) -> int:
    cheap = digits is None and meter.problem.config.drive.family in ("piecewise", "bang_bang")
    cheap &= meter.route.method != "mps"
    return (1000 if cheap else 100) if section.random is None else section.random


def _for_search(
    meter: Meter, section: OptimizeSection, family: Family
) -> tuple[Meter, Windows | None]:
    """The meter on which to search, and a light cone's windows. It checks all that it can."""
    windows = None
    if meter.route.method == "lightcone":
        cells = cells_within(meter.problem.bounds(), float(family.duration))
        windows, points = (
            Windows(meter, cells, gradient=True),
            first_search(family, 2, 1, section.seed).parameters,
        )
        meter = windows.for_search(
            [family.sketch(x) for x in (*points, jax.numpy.ones(family.size))]
        )
    if section.rank is not None and section.rank >= meter.n_values:
        raise ValueError(
            f"optimize.rank must be below {meter.n_values}, the number of Schmidt values at this "
            "cut."
        )
    say_work(meter, family.drive(jax.numpy.ones(family.size)))
    _objective(meter, section, None)
    meter.require_gradient_memory(meter.first_digits)
    return meter, windows


class _Static(NamedTuple):
    """The static drive's spectrum, and the meter and the digits that it needed."""

    spectrum: Spectrum
    meter: Meter
    digits: int | None


def _static(meter: Meter, family: Family, digits: int | None, windows: Windows | None) -> _Static:
    say("Now the static drive, for comparison.")
    static, own = static_drive(family), meter
    if windows is not None:
        with contextlib.suppress(ValueError):
            own = fitted(windows.meter, static, [static])
    # Without a drive the tail may be exactly zero, which no precision resolves.
    needed, spectrum, *_ = own.settle(static, digits if own is meter else own.first_digits, rungs=1)
    return _Static(spectrum, own, needed)


def _files(
    result: Optimum, meter: Meter, section: OptimizeSection, spectra: dict[str, Spectrum]
) -> dict[str, Any]:
    pulse, problem = result.drive, meter.problem
    if not isinstance(pulse, Pulse):
        pulse = Pulse(
            pulse((np.arange(_SAMPLES) + 0.5) / _SAMPLES * pulse.duration), pulse.duration
        )
    (first, (left,)), (second, (right,)) = pages.panels(), pages.panels()
    plots.spectra(spectra, left, rank=section.rank)
    symbol = (meter.symbols or [_SYMBOLS.get(section.objective, "")])[0]
    plots.convergence(result, right, label=f"${symbol}$")
    return {
        "pulse.csv": format_pulse(pulse, problem.controls),
        "pulse.png": pages.drive_plot(result, problem.controls, problem.bounds()),
        "spectrum.png": first,
        "convergence.png": second,
    }


def _finish(
    run: Run,
    result: Any,
    meter: Meter,
    section: OptimizeSection,
    headline: dict[str, Any],
    arrays: dict[str, Any],
    static: Spectrum | None,
) -> None:
    """Say and write the results. `headline` and `arrays` have what only the search knows."""
    digits, n_random, drive = headline["digits"], headline["random_drives"], result.drive
    spectrum, _, resolved = meter.read(drive, digits)
    label = (meter.questions.labels or [section.objective])[0]
    unresolved = meter.announce(digits, resolved)
    if not meter.questions.labels and meter.route.method == "mps":
        # The floor of an MPS is its error, and rounding.
        unresolved += open_means([label], np.asarray(spectrum.floor))
    headline |= {
        "objective": result.value,
        "objective_name": label,
        "static_objective": result.static_value,
        "random_objective": result.random_value,
        "constant_objective": result.constant_value,
        "constant_amplitudes": result.constant_drive and result.constant_drive.amplitudes[0],
        "steps_taken": len(result.history),
        "faulty_starts": np.flatnonzero(np.isnan(result.history).any(axis=0)),
        "unresolved": unresolved,
        "floor": spectrum.floor,
        "schmidt_values": spectrum.values,
        "controls": meter.problem.controls,
        **meter.summary,
        **top_level(meter, [drive]),
    }
    shown = 13 if section.objective == "fidelity" else 6
    say(
        f"{label}: {result.value:.{shown}g} optimised, {result.constant_value:.6g} best constant, "
        f"{result.static_value:.6g} static"
        + f", {result.random_value:.6g} best of {n_random} random drives"
        * bool(n_random)
    )
    numbers = "amplitudes" if isinstance(drive, Pulse) else "coefficients"
    arrays |= {key: headline[key] for key in ("objective", "floor", "schmidt_values")} | {
        numbers: getattr(drive, numbers),
        "edges": drive.edges,
        "parameters": result.parameters,
        "history": result.history,
        "start_objectives": result.values,
        "static_schmidt_values": np.full(1, np.nan) if static is None else static.values,
        "static_floor": np.nan if static is None else static.floor,
    }
    spectra = {"optimised": spectrum}
    if result.constant_drive is not None:
        with optional("the spectrum of the best constant drive"):
            spectra["best constant"] = meter.read(result.constant_drive, digits)[0]
    if static is not None:
        spectra["static"] = static
    run.finish(headline, arrays, _files(result, meter, section, spectra))


def main(problem: Problem, where: Destination) -> None:
    """Search for the best drive, and write it with its spectrum."""
    section, family = checked_section(problem), problem.family()
    meter = meter_for(problem, section, gradient=True)
    _goal(meter, section)
    with at_key("optimize.initial"):
        stored = None if section.initial is None else problem.stored_drive(section.initial)
        initial = None if stored is None else family.drive(parameters_of(family, stored))
    meter, windows = _for_search(meter, section, family)
    settings = problem.settings("optimize", section)
    with open_run(where, "optimize", settings, problem.config.run.checkpoint_seconds) as run:
        digits = (
            (int(run.saved["digits"]) or None)
            if run.saved
            else _first_digits(meter, section, family)
        )
        while True:
            result = _search(run, meter, section, family, digits, initial)
            if (needed := meter.settle(result.drive, digits)[0]) == digits:
                break
            digits = needed
        n_random = _n_random(meter, section, digits)
        searched = _arrays(result._search) | {"search/digits": digits or 0}
        if windows is not None:
            meter = windows.certified([result.drive])
            digits = meter.first_digits
            objective = _objective(meter, section, digits)
            result = judged_again(result, objective, family, section.maximize, meter.chunk(digits))
            digits = meter.settle(result.drive, digits)[0]
        static = None
        with optional("the static drive"):
            static, own, needed = _static(meter, family, digits, windows)
            if needed != digits or own is not meter:
                value = jax.jit(_objective(own, section, needed))(static_drive(family))
                result = with_static_value(result, value, family, section.maximize)
                if result.value is value:
                    meter, digits = own, needed
        headline = {"digits": digits, "random_drives": n_random}
        _finish(run, result, meter, section, headline, searched, static)
