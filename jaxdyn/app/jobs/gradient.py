"""`jaxdyn gradient`."""

import functools

import jax
import numpy as np
from jaxtyping import Array

from jaxdyn.app import plots
from jaxdyn.app.config import ROUTE_KEYS, GradientSection
from jaxdyn.app.files.tables import format_table
from jaxdyn.app.jobs.spectrum import inherited
from jaxdyn.app.problem import Problem, at_key
from jaxdyn.app.routes import fitted, meter_for
from jaxdyn.app.run import Destination, open_run, progress, say
from jaxdyn.drives.drive import Piecewise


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
    meter = fitted(meter, pulse, [pulse], gradient=True)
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
        headline = {
            "measures": labels,
            "values": answers,
            "gradient_norms": norms,
            "digits": digits,
            "ramps": samples.ramps,
            **meter.route.summary,
        }
        headline |= {"unresolved": meter.announce(digits, resolved), "controls": problem.controls}
        arrays = {"values": answers, "gradient": by_amplitude, "edge_gradient": by_edge}
        arrays |= {"amplitudes": samples.values, "edges": edges}
        arrays |= {"schmidt_values": spectrum.values, "floor": spectrum.floor}
        names = [f"d {label} / d {control}" for label in labels for control in problem.controls]
        times = {"t": edges} if samples.ramps else {"t_start": edges[:-1], "t_end": edges[1:]}
        rows = np.column_stack([*times.values(), *by_amplitude])
        files = {
            "gradient.csv": format_table([*times, *names], rows),
            "sensitivity.png": _plot(pulse, problem.controls[:4], labels[:8], by_amplitude),
        }
        run.finish(headline, arrays, files)


def _plot(pulse: Piecewise, controls: list[str], labels: list[str], slopes: np.ndarray) -> bytes:
    figure, axes = plots.panels(1 + len(labels), len(controls), height=1.7, sharex=True)
    axes, edges = axes.reshape(-1, len(controls)), np.asarray(pulse.edges)
    if slopes.shape[1] == len(edges):
        # A sample between ramps stands for the time up to the middle of each.
        edges = np.concatenate([edges[:1], (edges[1:] + edges[:-1]) / 2, edges[-1:]])
    widths = np.where(np.diff(edges) > 0, np.diff(edges), np.inf)
    for c, name in enumerate(controls):
        plots.draw_drive(axes[0, c], pulse, c, name)
        for ax, label, slope in zip(axes[1:, c], labels, slopes, strict=False):
            ax.stairs(np.nan_to_num(slope[:, c] / widths), edges, fill=True, color="C1", alpha=0.8)
            ax.set_ylabel(label if np.isfinite(slope).all() else f"{label}\n(no value)")
        axes[-1, c].set_xlabel("time")
    figure.suptitle("The drive, and each measure's gradient per unit time")
    return plots.png(figure)
