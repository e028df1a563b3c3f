"""`jaxdyn spectrum`."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from jaxdyn import plots
from jaxdyn.app import plots as pages
from jaxdyn.app.config import ROUTE_KEYS, SpectrumSection
from jaxdyn.app.experiments import announce, chunk_for, experiment_for, inherited, summary_of
from jaxdyn.app.files.tables import format_table
from jaxdyn.app.jobs import scan
from jaxdyn.app.problem import Problem
from jaxdyn.app.pulse_files import Samples, read_batch
from jaxdyn.app.run import Destination, Files, Run, open_run, progress, say
from jaxdyn.control.batch import batched
from jaxdyn.methods.experiment import Experiment, Survey, check_finite
from jaxdyn.methods.planning import fitted
from jaxdyn.spectra.spectrum import Spectrum
from jaxdyn.states.abilities import Task
from jaxdyn.support.checks import require_memory
from jaxdyn.support.pytrees import replaced

Data = dict[str, np.ndarray]


def _drives(problem: Problem, section: SpectrumSection) -> tuple[Samples, bool]:
    """The amplitudes of every drive with their shared edges, and whether they are a batch."""
    samples = problem.samples()
    values = samples.values
    drive = problem.config.drive
    sources = [section.random, section.file, drive.file, drive.amplitudes]
    if sum(x is not None for x in sources) > 1:
        raise ValueError(
            "Keep only one of spectrum.random, spectrum.file, drive.file and drive.amplitudes."
        )
    if section.file is not None:
        values = read_batch(problem.file(section.file), len(problem.controls))
        if drive.intervals not in (None, values.shape[1] - samples.ramps):
            raise ValueError(
                f"drive.intervals is {drive.intervals}, but spectrum.file has {values.shape[1]}."
            )
    elif section.random is not None:
        if drive.intervals is None and drive.edges is None:
            raise ValueError("drive.intervals is missing. Random drives need it.")
        require_memory(
            32 * section.random * values.size,
            "The batch",
            "Use fewer drives or intervals.",
            host=True,
        )
        share = np.random.default_rng(section.seed).random((section.random, *values.shape))
        share = share.round() if section.distribution == "extremes" else share
        values = problem.bounds()[:, 0] * (1 - share) + problem.bounds()[:, 1] * share
    elif problem.controls and not any(sources):
        say("The config gives no amplitudes, so the controls are off.")
    batch = values.reshape(-1, *values.shape[-2:]) if values.size else values[None]
    return problem.timed(samples._replace(values=batch)), values.ndim == 3


def _evaluate(
    run: Run, problem: Problem, experiment: Experiment, samples: Samples
) -> tuple[Experiment, Data]:
    """The measures of every drive, and the experiment at the last precision that they needed."""
    amplitudes, saved = samples.values, dict(run.saved)
    if saved:
        experiment = experiment.with_digits(int(saved.pop("digits")) or None)
    parts, done = [saved] * bool(saved), len(saved.get("floor", []))

    @functools.cache
    def reader(own: Experiment) -> Callable[[np.ndarray], Data]:
        return batched(lambda x: own.measures_of(samples.drive(x)), chunk=chunk_for(problem, own))

    def joined(count: int, **others: int) -> Data:
        return jax.tree.map(lambda *x: np.concatenate(x), *parts[:count]) | others

    with progress("Spectra", len(amplitudes), done) as show:
        while done < len(amplitudes):
            size = min(chunk_for(problem, experiment) * jax.device_count(), len(amplitudes))
            part = reader(experiment)(
                amplitudes[np.minimum(np.arange(done, done + size), len(amplitudes) - 1)]
            )
            finer = experiment.finer(part["resolved"][np.isfinite(part["floor"])])
            if finer is experiment:
                parts.append({key: x[: len(amplitudes) - done] for key, x in part.items()})
                done += size
                run.checkpoint(functools.partial(joined, len(parts), digits=experiment.digits or 0))
                show(done)
            experiment = finer
    return experiment, joined(len(parts))


def main(problem: Problem, where: Destination) -> None:
    """Write the spectra and measures of one drive or of a batch."""
    section = problem.config.spectrum or inherited(
        problem, SpectrumSection, {*ROUTE_KEYS, "rank", "epsilon"}
    )
    if section.times or section.cuts or section.observables or section.shots:
        return scan.main(problem, section, where)
    experiment = experiment_for(problem, section, gradients=False)
    samples, is_batch = _drives(problem, section)
    drives = [samples.drive(x) for x in samples.values[:4]]
    experiment = fitted(experiment, Survey.of_batch(drives, samples.values))
    size = 32 * len(samples.values) * (experiment.n_values + 4 * len(experiment.questions.labels))
    require_memory(
        size, f"The results of {len(samples.values)} drives", "Split the batch.", host=True
    )

    settings = problem.settings("spectrum", section)
    with open_run(where, "spectrum", settings, problem.config.run.checkpoint_seconds) as run:
        experiment, data = _evaluate(run, problem, experiment, samples)
        check_finite(data["floor"])
        _finish(run, experiment, samples, data, is_batch)


def _finish(run: Run, experiment: Experiment, samples: Samples, data: Data, is_batch: bool) -> None:
    questions = experiment.questions
    answers = data.pop("answers")
    sound = np.isfinite(data["floor"])
    (failed,) = np.nonzero(~sound)
    if len(failed):
        say(f"Warning: drives {failed[:20].tolist()} gave no finite state, and are left empty.")
    data |= questions.by_kind(answers)
    asked = {key: np.array(getattr(questions, key)) for key in ("rank", "alpha", "epsilon")}
    headline = {
        "drives": len(answers),
        "failed_drives": failed,
        "ramps": samples.ramps,
        **summary_of(experiment, [samples.drive(x) for x in samples.values[sound][:4]]),
        **asked,
        "unresolved": announce(experiment, data["resolved"][sound]),
    }
    rows = ([i, *row] for i, row in enumerate(answers))
    files: Files = {
        "measures.csv": format_table(["drive", *questions.labels], rows),
        "spectrum.png": _plot(data, sound, asked["alpha"], is_batch, experiment.task is Task.OPEN),
    }
    data["amplitudes"] = samples.values
    if is_batch:
        headline["lowest_median_highest"] = _said_ranges(questions.labels, answers[sound])
    else:
        data = {key: x[0] for key, x in data.items()}
        headline |= {key: x for key, x in data.items() if key not in ("amplitudes", "resolved")}
        say("\n".join(f"{x} = {a:.8g}" for x, a in zip(questions.labels, answers[0], strict=True)))
    run.finish(headline, {**data, **asked, "edges": samples.edges}, files)


def _said_ranges(labels: list[str], answers: Float[np.ndarray, "drives answers"]) -> Data:
    ranges = dict(
        zip(labels, np.percentile(answers, [0, 50, 100], axis=0, method="nearest").T, strict=True)
    )
    for label, (low, median, high) in ranges.items():
        say(f"{label}: median {median:.6g}, from {low:.6g} to {high:.6g}")
    return ranges


def _plot(data: Data, sound: np.ndarray, alpha: np.ndarray, is_batch: bool, mixed: bool) -> Figure:
    figure, axes = pages.panels(1, 1 + bool(len(alpha)))
    values, floor = data["schmidt_values"][sound], data["floor"][sound].max()
    label = f"median of {len(values)} drives" if is_batch else "spectrum"
    if is_batch:
        shown = values[:, values.max(axis=0) > floor]
        axes[0].fill_between(
            np.arange(shown.shape[1]) + 1,
            shown.min(0).clip(floor),
            shown.max(0),
            alpha=0.25,
            label="range",
        )
    median = replaced(Spectrum(np.median(values, axis=0), floor), _mixed=mixed)
    plots.spectra({label: median}, axes[0])
    if len(alpha):
        order, place = np.argsort(alpha), np.arange(len(alpha))
        low, middle, high = (
            data[key][sound][:, order].round(10) for key in ("renyi_lower", "renyi", "renyi_upper")
        )
        axes[1].fill_between(
            place, low.min(0), high.max(0), alpha=0.25, label="range" if is_batch else "bounds"
        )
        axes[1].plot(
            place, np.median(middle, axis=0), "o-", ms=4, label=label if is_batch else "estimate"
        )
        ticks = place[:: -(-len(place) // 10)]
        axes[1].set_xticks(ticks, [f"{x:.3g}".replace("inf", "∞") for x in alpha[order][ticks]])
        name = (
            r"operator entanglement $E_\alpha$ of $\rho$" if mixed else r"Rényi entropy $E_\alpha$"
        )
        axes[1].set(xlabel=r"order $\alpha$", ylabel=name)
        axes[1].legend()
    return figure
