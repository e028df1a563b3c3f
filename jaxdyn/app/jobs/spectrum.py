"""`jaxdyn spectrum`."""

import functools
import types
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

from jaxdyn import plots
from jaxdyn._checks import require_memory
from jaxdyn.app import plots as pages
from jaxdyn.app.config import ROUTE_KEYS, SpectrumSection
from jaxdyn.app.files.tables import format_table
from jaxdyn.app.jobs import scan
from jaxdyn.app.measure import Meter, check_finite
from jaxdyn.app.problem import Problem
from jaxdyn.app.pulse_files import Samples, read_batch
from jaxdyn.app.routes import fitted, meter_for, say_work
from jaxdyn.app.run import Destination, Run, open_run, progress, say
from jaxdyn.app.top_level import top_level
from jaxdyn.control.batch import batched
from jaxdyn.lightcone.paths import cells_within


def inherited(problem: Problem, kind: Any, keys: set[str]) -> Any:
    """For a config with no section of this kind, one that asks what `[optimize]` asks."""
    source = problem.config.optimize
    return kind(**source.model_dump(include=keys, exclude_none=True) if source else {})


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


def _with_window(meter: Meter, samples: Samples) -> Meter:
    """A light cone's window is fitted to a few of the drives, and to the range of them all."""
    if meter.route.method != "lightcone":
        return meter
    drives, values = [samples.drive(x) for x in samples.values[:4]], samples.values
    bounds = np.column_stack([values.min(axis=(0, 1)), values.max(axis=(0, 1))])
    # Before the first edge the controls are off.
    if drives[0].edges[0] > 0:
        bounds = np.column_stack([np.minimum(bounds[:, 0], 0), np.maximum(bounds[:, 1], 0)])
    cells = drives[0] if len(values) == 1 else cells_within(bounds, float(drives[0].duration))
    return fitted(meter, cells, drives)


def _evaluate(run: Run, meter: Meter, samples: Samples) -> dict[str, np.ndarray]:
    amplitudes = samples.values
    questions = meter.questions

    @functools.cache
    def reader(digits: int | None) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
        def read(values: Any) -> dict[str, Any]:
            spectrum = meter.spectrum(samples.drive(values), digits)
            lower, upper = spectrum.renyi_bounds(np.array(questions.alpha, float))
            return {
                "schmidt_values": spectrum.values,
                "floor": spectrum.floor,
                "answers": questions.answers(spectrum),
                "resolved": questions.resolved(spectrum),
                "renyi_lower": lower,
                "renyi_upper": upper,
                "rank_at_epsilon": spectrum.rank(np.array(questions.epsilon, float)),
            }

        return batched(read, chunk=meter.chunk(digits))

    saved = dict(run.saved)
    digits = (int(saved.pop("digits")) or None) if saved else meter.first_digits
    parts, done = [saved] * bool(saved), len(saved.get("floor", []))

    def joined(count: int, digits: int | None) -> dict[str, Any]:
        return jax.tree.map(lambda *x: np.concatenate(x), *parts[:count]) | {"digits": digits or 0}

    with progress("Spectra", len(amplitudes), done) as show:
        while done < len(amplitudes):
            size = min(meter.chunk(digits) * jax.device_count(), len(amplitudes))
            index = np.minimum(np.arange(done, done + size), len(amplitudes) - 1)
            part = reader(digits)(amplitudes[index])
            more = meter.more_digits(digits, part["resolved"][np.isfinite(part["floor"])])
            if more == digits:
                parts.append({key: x[: len(amplitudes) - done] for key, x in part.items()})
                done += size
                run.checkpoint(functools.partial(joined, len(parts), digits))
                show(done)
            digits = more
    return joined(len(parts), digits)


def main(problem: Problem, where: Destination) -> None:
    """Write the spectra and measures of one drive or of a batch."""
    section = problem.config.spectrum or inherited(
        problem, SpectrumSection, {*ROUTE_KEYS, "rank", "epsilon"}
    )
    meter = meter_for(problem, section, gradient=False)
    if section.times or section.cuts or section.observables:
        return scan.main(problem, section, meter, where)
    samples, is_batch = _drives(problem, section)
    say_work(meter, samples.drive(samples.values[0]))
    meter = _with_window(meter, samples)
    questions, amplitudes = meter.questions, samples.values
    size = 32 * len(amplitudes) * (meter.n_values + 4 * len(questions.labels))
    require_memory(size, f"The results of {len(amplitudes)} drives", "Split the batch.", host=True)
    settings = problem.settings("spectrum", section)
    with open_run(where, "spectrum", settings, problem.config.run.checkpoint_seconds) as run:
        data = _evaluate(run, meter, samples)
        check_finite(data["floor"])
        digits = int(data.pop("digits")) or None
        answers = data.pop("answers")
        sound = np.isfinite(data["floor"])
        if not sound.all():
            say(
                f"Warning: drives {(~sound).nonzero()[0][:20].tolist()} gave no finite "
                "state, and are left empty."
            )
        splits = np.cumsum([len(questions.rank), len(questions.alpha)])
        data |= dict(
            zip(("log_tail", "renyi", "soft_rank"), np.split(answers, splits, axis=1), strict=True)
        )
        asked = {key: np.array(getattr(questions, key)) for key in ("rank", "alpha", "epsilon")}
        headline: dict[str, Any] = {
            "drives": len(amplitudes),
            "failed_drives": (~sound).nonzero()[0],
            "digits": digits,
            "ramps": samples.ramps,
            **meter.summary,
            **top_level(meter, [samples.drive(x) for x in amplitudes[sound][:4]]),
            **asked,
        }
        headline["unresolved"] = meter.announce(digits, data["resolved"][sound])
        table = format_table(
            ["drive", *questions.labels], ([i, *row] for i, row in enumerate(answers))
        )
        files = {
            "measures.csv": table,
            "spectrum.png": _plot(data, sound, asked["alpha"], is_batch, meter.is_mixed),
        }
        data["amplitudes"] = amplitudes
        if is_batch:
            ranges = {
                x: np.percentile(a[sound], [0, 50, 100], method="nearest")
                for x, a in zip(questions.labels, answers.T, strict=True)
            }
            headline["lowest_median_highest"] = ranges
            say(
                "\n".join(
                    f"{x}: median {r[1]:.6g}, from {r[0]:.6g} to {r[2]:.6g}"
                    for x, r in ranges.items()
                )
            )
        else:
            data = {key: x[0] for key, x in data.items()}
            headline |= {key: x for key, x in data.items() if key not in ("amplitudes", "resolved")}
            say(
                "\n".join(
                    f"{x} = {a:.8g}" for x, a in zip(questions.labels, answers[0], strict=True)
                )
            )
        run.finish(headline, data | asked | {"edges": samples.edges}, files)


def _plot(
    data: dict[str, np.ndarray], sound: np.ndarray, alpha: np.ndarray, is_batch: bool, mixed: bool
) -> Figure:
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
    median = types.SimpleNamespace(values=np.median(values, axis=0), floor=floor, _mixed=mixed)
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
