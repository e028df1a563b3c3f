"""`jaxdyn gradient`."""

import functools

import jax
import numpy as np
from jaxtyping import Array
from matplotlib.figure import Figure

from jaxdyn import plots
from jaxdyn.app import plots as pages
from jaxdyn.app.config import ROUTE_KEYS, GradientSection
from jaxdyn.app.files.tables import format_table
from jaxdyn.app.jobs.spectrum import inherited
from jaxdyn.app.measure import Meter
from jaxdyn.app.problem import Problem, at_key
from jaxdyn.app.routes import Windows, meter_for, say_work
from jaxdyn.app.run import Destination, open_run, progress, say
from jaxdyn.app.top_level import top_level
from jaxdyn.drives.drive import Piecewise
from jaxdyn.spectra.margins import NOISE
from jaxdyn.spectra.spectrum import Spectrum


def main(problem: Problem, where: Destination) -> None:
    """Write each measure with its derivatives in every amplitude and every edge of the pulse."""
    keys = {*ROUTE_KEYS, "rank", "alpha", "epsilon", "width"}
    section = problem.config.gradient or inherited(problem, GradientSection, keys)
    meter, samples = meter_for(problem, section, gradient=True), problem.timed(problem.samples())
    with at_key("drive"):
        pulse, edges = samples.drive(samples.values), np.asarray(samples.edges)
    labels = meter.questions.labels
    if not labels:
        raise ValueError(
            "There is nothing to differentiate. Give rank, alpha or epsilon in [gradient]."
        )
    if not problem.controls:
        raise ValueError(
            'No term has a control, so there is no pulse to vary. Add control = "name".'
        )
    windows = Windows(meter, pulse, gradient=True) if meter.route.method == "lightcone" else None
    say_work(meter, pulse)
    if windows:
        meter = windows.certified([pulse], with_derivative=True)
    meter.require_gradient_memory(meter.first_digits)
    with open_run(where, "gradient", problem.settings("gradient", section)) as run:
        digits, spectrum, answers, resolved = meter.settle(pulse, meter.first_digits)
        meter.require_gradient_memory(digits)

        @jax.jit
        @jax.grad
        def slope(numbers: tuple[Array, Array], which: Array) -> Array:
            # Each answer is a branch of its own, so that one beneath the floor spoils no other.
            branches = [lambda s, q=q: q.answers(s)[0] for q in meter.questions.each()]
            return jax.lax.switch(which, branches, meter.spectrum(samples.drive(*numbers), digits))

        def stage(which: int) -> dict[str, Array]:
            by_amplitude, by_edge = slope((samples.values, edges), which)
            return {"amplitudes": by_amplitude, "edges": by_edge}

        slopes = []
        with progress("Gradients", len(labels)) as show:
            for i in range(len(labels)):
                slopes.append(run.once(f"gradient/{i}", functools.partial(stage, i)))
                show(i + 1)
        blank = np.where(np.isfinite(answers), 1, np.nan)
        by_amplitude = np.stack([x["amplitudes"] for x in slopes]) * blank[:, None, None]
        by_edge = np.stack([x["edges"] for x in slopes]) * blank[:, None]
        norms = np.linalg.norm(by_amplitude, axis=(1, 2))
        for label, value, norm in zip(labels, answers, norms, strict=True):
            say(f"{label} = {value:.8g}, with a gradient of norm {norm:.4g}")
        if (lost := np.isfinite(answers) & np.isnan(norms)).any():
            cures = {
                "mps": " A larger bond makes room for it.",
                "lightcone": " Take a larger window.",
            }
            say(
                f"Warning: the gradient of {', '.join(np.array(labels)[lost])} cannot be vouched "
                f"for, and is left empty.{cures.get(meter.route.method, '')}"
            )
        headline = {
            "measures": labels,
            "values": answers,
            "gradient_norms": norms,
            "digits": digits,
            "ramps": samples.ramps,
            **meter.summary,
            **top_level(meter, [pulse]),
        }
        headline |= {"unresolved": meter.announce(digits, resolved), "controls": problem.controls}
        if windows:
            headline |= windows.derivative_summary(meter, np.asarray(spectrum.values))
        arrays = {"values": answers, "gradient": by_amplitude, "edge_gradient": by_edge}
        arrays |= {"amplitudes": samples.values, "edges": edges}
        arrays |= {"schmidt_values": spectrum.values, "floor": spectrum.floor}
        names = [f"d {label} / d {control}" for label in labels for control in problem.controls]
        times = {"t": edges} if samples.ramps else {"t_start": edges[:-1], "t_end": edges[1:]}
        rows = np.column_stack([*times.values(), *by_amplitude])
        files = {
            "gradient.csv": format_table([*times, *names], rows),
            "sensitivity.png": _plot(
                meter, pulse, by_amplitude, _noise(meter, spectrum, answers, digits)
            ),
        }
        run.finish(headline, arrays, files)


def _noise(meter: Meter, spectrum: Spectrum, answers: np.ndarray, digits: int | None) -> np.ndarray:
    """What rounding may add to each answer's gradient, in a unit of time, for a unit control."""
    questions, level = meter.questions, min(float(spectrum.floor), NOISE)
    depths = [
        *np.exp(answers[: len(questions.rank)]),
        *[0.1] * len(questions.alpha),
        *questions.epsilon,
    ]
    # With digits, the gradient is still rounded to float64.
    return level / np.array(depths) + (0 if digits is None else 1e-14)


def _plot(meter: Meter, pulse: Piecewise, slopes: np.ndarray, noise: np.ndarray) -> Figure:
    controls, symbols = meter.problem.controls[:4], meter.symbols[:8]
    figure, axes = pages.panels(1 + len(symbols), len(controls), height=1.7, sharex=True)
    for c, (name, column) in enumerate(
        zip(controls, axes.reshape(-1, len(controls)).T, strict=True)
    ):
        pages.named(plots.drive(pulse, column[0], control=c), name)
        groups = meter.problem.model.controls[c].groups
        size = sum(float(np.abs(g.strength).max() * np.abs(g.entries).max()) for g in groups)
        for ax, symbol, slope, level in zip(column[1:], symbols, slopes, noise, strict=False):
            plots.sensitivity(pulse, slope[:, c], ax, noise=level * size, label=symbol)
        for ax in column[:-1]:
            ax.set_xlabel("")
    figure.suptitle("The drive $u(t)$, and the derivative of each measure in it")
    return figure
