"""`jaxdyn optimize`."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxdyn.app import plots
from jaxdyn.app.config import OptimizeSection
from jaxdyn.app.measure import Meter
from jaxdyn.app.problem import Problem, terms_of
from jaxdyn.app.pulse_files import format_pulse
from jaxdyn.app.routes import Windows, fitted, meter_for
from jaxdyn.app.run import Destination, Run, open_run, progress, say
from jaxdyn.control import objectives
from jaxdyn.control.search import Optimum, Search, first_search, judged_again, optimize
from jaxdyn.drives.drive import Drive
from jaxdyn.drives.families import Family
from jaxdyn.drives.pulse import Pulse
from jaxdyn.lightcone.paths import cells_within
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.terms import Terms

_KEYS = {"log_tail": "rank", "renyi": "alpha", "soft_rank": "epsilon"}
# A continuous drive goes into pulse.csv as its values at the middles of this many intervals.
_SAMPLES = 2048


def checked_section(problem: Problem) -> OptimizeSection:
    """The section `optimize`, with the one parameter that its objective takes."""
    section = problem.config.optimize
    if section is None:
        raise ValueError(
            'The config has no [optimize] section. Add one, with objective = "log_tail" and rank.'
        )
    for objective, key in _KEYS.items():
        if objective == section.objective and getattr(section, key) is None:
            raise ValueError(f'optimize.{key} is missing. The objective "{objective}" needs it.')
    unused = {key: None for objective, key in _KEYS.items() if objective != section.objective}
    return section.model_copy(update=unused)


def _objective(
    meter: Meter, section: OptimizeSection, digits: int | None
) -> Callable[[Drive], Array]:
    problem, average = meter.problem, section.average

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
        return meter.questions.answers(meter.spectrum(drive, digits, model))[0]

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


def _search(
    run: Run, meter: Meter, section: OptimizeSection, family: Family, digits: int | None
) -> Optimum:
    meter.require_gradient_memory(digits)
    leaves, tree = jax.tree.flatten(
        first_search(family, section.starts, section.steps, section.seed)
    )
    if run.saved and run.saved["digits"] == (digits or 0):
        leaves = [run.saved[f"search/{i}"] for i in range(len(leaves))]
    search = jax.tree.map(jax.numpy.asarray, jax.tree.unflatten(tree, leaves))
    steps, latest = itertools.count(int(search.step) + 1), [search.step]
    with progress("Optimising", section.steps, int(search.step)) as show:

        def after_step(now: Search) -> None:
            arrays = {f"search/{i}": x for i, x in enumerate(jax.tree.leaves(now))}
            last = next(steps) == section.steps
            run.checkpoint(lambda: arrays | {"digits": digits or 0}, always=last)
            # The bar is a step behind, so that the device has work while the host waits.
            show(section.steps if last else int(latest.pop()))
            latest.append(now.step)

        return optimize(
            _objective(meter, section, digits),
            family,
            **section.model_dump(include={"maximize", "starts", "steps", "seed", "learning_rate"}),
            random=_n_random(meter, section, digits),
            chunk=meter.chunk(digits, section.average.samples if section.average else 1),
            callback=after_step,
            resume=search,
        )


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


def main(problem: Problem, where: Destination) -> None:
    """Search for the best drive, and write it with its spectrum."""
    section, family = checked_section(problem), problem.family()
    meter, windows = meter_for(problem, section, gradient=True), None
    if meter.route.method == "lightcone":
        cells = cells_within(problem.bounds(), float(family.duration))
        windows = Windows(meter, cells, gradient=True)
        points = first_search(family, 2, 1, section.seed).parameters
        meter = windows.for_search([family.sketch(x) for x in (*points, np.ones(family.size))])
    count = meter.n_values
    if section.rank is not None and section.rank >= count:
        raise ValueError(
            f"optimize.rank must be below {count}, the number of Schmidt values at this cut."
        )
    _objective(meter, section, None)
    meter.require_gradient_memory(meter.first_digits)
    settings = problem.settings("optimize", section)
    with open_run(where, "optimize", settings, problem.config.run.checkpoint_seconds) as run:
        if run.saved:
            digits = int(run.saved["digits"]) or None
        else:
            digits = _first_digits(meter, section, family)
        while True:
            result = _search(run, meter, section, family, digits)
            needed, spectrum, _, resolved = meter.settle(result.drive, digits)
            if needed == digits:
                break
            digits = needed
        n_random = _n_random(meter, section, digits)
        static = Pulse(np.zeros((1, family.n_controls)), family.duration)
        static_meter = meter
        if windows is not None:
            static_meter = meter = windows.certified([result.drive])
            digits = meter.first_digits
            objective = _objective(meter, section, digits)
            result = judged_again(result, objective, family, section.maximize, meter.chunk(digits))
            digits, spectrum, _, resolved = meter.settle(result.drive, digits)
        # Without a drive the tail may be exactly zero, which no precision resolves.
        say("Now the static drive, for comparison.")
        if windows is not None:
            with contextlib.suppress(ValueError):
                static_meter = fitted(windows.meter, static, [static], gradient=False)
        first = digits if static_meter is meter else static_meter.first_digits
        static_digits, static_spectrum, *_ = static_meter.settle(static, first, rungs=1)
        static_value = result.static_value
        if static_digits != digits or static_meter is not meter:
            static_value = jax.jit(_objective(static_meter, section, static_digits))(static)

        label = meter.questions.labels[0]
        headline = {
            "objective": result.value,
            "objective_name": label,
            "static_objective": static_value,
            "random_objective": result.random_value,
            "random_drives": n_random,
            "faulty_starts": np.flatnonzero(np.isnan(result.history).any(axis=0)),
            "digits": digits,
            "unresolved": meter.announce(digits, resolved),
            "floor": spectrum.floor,
            "schmidt_values": spectrum.values,
            "controls": problem.controls,
            **meter.route.summary,
        }
        say(
            f"{label}: {result.value:.6g} optimised, {static_value:.6g} static"
            + f", {result.random_value:.6g} best of {n_random} random drives" * bool(n_random)
        )
        drive: Any = result.drive
        arrays = {"edges": drive.edges, "parameters": result.parameters, "history": result.history}
        arrays |= {
            "start_objectives": result.values,
            "static_schmidt_values": static_spectrum.values,
        }
        arrays |= {"static_floor": static_spectrum.floor}
        arrays |= {key: headline[key] for key in ("objective", "floor", "schmidt_values")}
        pulse = drive
        if isinstance(drive, Pulse):
            arrays["amplitudes"] = drive.amplitudes
        else:
            arrays["coefficients"] = drive.coefficients
            pulse = Pulse(
                drive((np.arange(_SAMPLES) + 0.5) / _SAMPLES * drive.duration), drive.duration
            )
        files = {
            "pulse.csv": format_pulse(pulse, problem.controls),
            "pulse.png": plots.drive_plot(drive, problem.controls, problem.bounds()),
            "spectrum.png": plots.spectra_plot(
                {"optimised": spectrum, "static": static_spectrum}, section.rank
            ),
            "convergence.png": _convergence(result, float(static_value), label),
        }
        run.finish(headline, arrays, files)


def _convergence(result: Optimum, static: float, label: str) -> bytes:
    figure, (ax,) = plots.panels()
    ax.plot(result.history[:, :200], color="C0", alpha=0.3, lw=0.8)[0].set_label("each start")
    for value, name, color in (
        (result.value, "best", "C0"),
        (result.random_value, "best random", "C2"),
        (static, "static", "C1"),
    ):
        if np.isfinite(value):
            ax.axhline(value, color=color, ls="--", lw=1.2, label=f"{name}: {value:.5g}")
    ax.set(xlabel="step", ylabel=label)
    ax.legend()
    return plots.png(figure)
