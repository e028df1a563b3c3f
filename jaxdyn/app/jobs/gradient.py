"""`jaxdyn gradient`."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float
from matplotlib.figure import Figure

from jaxdyn import plots
from jaxdyn.app import plots as pages
from jaxdyn.app.config import ROUTE_KEYS, GradientSection
from jaxdyn.app.experiments import announce, experiment_for, inherited, summary_of, symbols_of
from jaxdyn.app.files.tables import format_table
from jaxdyn.app.problem import Problem, at_key
from jaxdyn.app.pulse_files import Samples
from jaxdyn.app.run import Destination, Files, Run, open_run, progress, say
from jaxdyn.drives.drive import Piecewise
from jaxdyn.methods.experiment import Experiment, Reading, Survey
from jaxdyn.methods.planning import fitted
from jaxdyn.support.progress import waited


def main(problem: Problem, where: Destination) -> None:
    """Write each measure with its derivatives in every amplitude and every edge of the pulse."""
    keys = {*ROUTE_KEYS, "rank", "alpha", "epsilon", "width"}
    section = problem.config.gradient or inherited(problem, GradientSection, keys)
    experiment = experiment_for(problem, section, gradients=True)
    samples = problem.timed(problem.samples())
    if samples.degree is not None:
        raise ValueError(
            "drive.file holds a polynomial, and gradient differentiates in amplitudes. Give it "
            "samples, such as pulse.csv."
        )
    with at_key("drive"):
        pulse = samples.drive(samples.values)
    if not experiment.questions.labels:
        raise ValueError(
            "There is nothing to differentiate. Give rank, alpha or epsilon in [gradient]."
        )
    if not problem.controls:
        raise ValueError(
            'No term has a control, so there is no pulse to vary. Add control = "name".'
        )
    experiment = fitted(experiment, Survey.of_drive(pulse, gradients=True))
    experiment.require_gradient_memory()

    with open_run(where, "gradient", problem.settings("gradient", section)) as run:
        seconds = experiment.method._seconds(experiment, pulse)
        experiment, reading = waited(
            "the value", seconds, functools.partial(experiment.settled, pulse)
        )
        experiment.require_gradient_memory()
        slopes = _slopes(run, experiment, samples, np.asarray(reading.answers))
        headline = {
            "measures": experiment.questions.labels,
            "values": reading.answers,
            "gradient_norms": _said_norms(experiment, reading, slopes),
            "ramps": samples.ramps,
            **summary_of(experiment, [pulse]),
            "unresolved": announce(experiment, reading.resolved),
            "controls": problem.controls,
            **experiment.method._gradient_summary(experiment, pulse, reading.spectrum),
        }
        arrays = {
            "values": reading.answers,
            "gradient": slopes.amplitudes,
            "edge_gradient": slopes.edges,
            "amplitudes": samples.values,
            "edges": samples.edges,
            "schmidt_values": reading.spectrum.values,
            "floor": reading.spectrum.floor,
        }
        files: Files = {
            "gradient.csv": _table(problem, experiment, samples, slopes),
            "sensitivity.png": _plot(problem, experiment, pulse, slopes.amplitudes, reading),
        }
        run.finish(headline, arrays, files)


class _Slopes(NamedTuple):
    amplitudes: Float[np.ndarray, "answers intervals controls"]
    edges: Float[np.ndarray, "answers edges"]


def _slopes(run: Run, experiment: Experiment, samples: Samples, answers: np.ndarray) -> _Slopes:
    """The gradient of each answer, as a stage of the run. That of one that is left open is NaN."""
    gradient, stages = experiment.gradient_of(samples.drive), []

    def stage(which: int) -> dict[str, Array]:
        amplitudes, edges = gradient((samples.values, np.asarray(samples.edges)), which)
        return {"amplitudes": amplitudes, "edges": edges}

    with progress("Gradients", len(answers)) as show:
        for i, answer in enumerate(answers):
            saved = run.once(f"gradient/{i}", functools.partial(stage, i))
            stages.append(
                {key: x if np.isfinite(answer) else np.nan * x for key, x in saved.items()}
            )
            show(i + 1)
    return _Slopes(*(np.stack([x[key] for x in stages]) for key in _Slopes._fields))


def _said_norms(experiment: Experiment, reading: Reading, slopes: _Slopes) -> np.ndarray:
    labels = np.array(experiment.questions.labels)
    norms = np.linalg.norm(slopes.amplitudes, axis=(1, 2))
    for label, value, norm in zip(labels, reading.answers, norms, strict=True):
        say(f"{label} = {value:.8g}, with a gradient of norm {norm:.4g}")
    if (lost := np.isfinite(reading.answers) & np.isnan(norms)).any():
        say(
            f"Warning: the gradient of {', '.join(labels[lost])} cannot be vouched for, and is "
            f"left empty.{experiment.method.gradient_cure}"
        )
    return norms


def _table(problem: Problem, experiment: Experiment, samples: Samples, slopes: _Slopes) -> bytes:
    names = [f"d {x} / d {name}" for x in experiment.questions.labels for name in problem.controls]
    edges = np.asarray(samples.edges)
    times = {"t": edges} if samples.ramps else {"t_start": edges[:-1], "t_end": edges[1:]}
    return format_table([*times, *names], np.column_stack([*times.values(), *slopes.amplitudes]))


def _plot(
    problem: Problem, experiment: Experiment, pulse: Piecewise, slopes: np.ndarray, reading: Reading
) -> Figure:
    controls, symbols = problem.controls[:4], symbols_of(experiment)[:8]
    noise = experiment.questions.rounding_of_gradients(
        np.asarray(reading.answers), float(reading.spectrum.floor)
    )
    figure, axes = pages.panels(1 + len(symbols), len(controls), height=1.7, sharex=True)
    for c, (name, column) in enumerate(
        zip(controls, axes.reshape(-1, len(controls)).T, strict=True)
    ):
        pages.named(plots.drive(pulse, column[0], control=c), name)
        groups = problem.model.controls[c].groups
        size = sum(float(np.abs(g.strength).max() * np.abs(g.entries).max()) for g in groups)
        for ax, symbol, slope, level in zip(column[1:], symbols, slopes, noise, strict=False):
            plots.sensitivity(pulse, slope[:, c], ax, noise=level * size, label=symbol)
        for ax in column[:-1]:
            ax.set_xlabel("")
    figure.suptitle("The drive $u(t)$, and the derivative of each measure in it")
    return figure
