"""`jaxdyn spectrum` for one drive, against time and the cut, with observables."""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

from jaxdyn import plots
from jaxdyn.app import plots as pages
from jaxdyn.app.config import SpectrumSection
from jaxdyn.app.experiments import announce, experiment_for, open_means, summary_of, symbols_of
from jaxdyn.app.files.tables import format_table
from jaxdyn.app.problem import Problem, at_key, terms_of
from jaxdyn.app.run import Destination, Files, Run, open_run, say
from jaxdyn.drives.drive import Drive
from jaxdyn.methods.experiment import Experiment, Survey, check_finite
from jaxdyn.methods.light_cone import LightCone
from jaxdyn.methods.planning import fitted
from jaxdyn.model.lattice import Cut
from jaxdyn.model.terms import Terms
from jaxdyn.support.checks import integer
from jaxdyn.support.progress import waited


def _times(section: SpectrumSection, duration: float) -> np.ndarray:
    if isinstance(section.times, int):
        return duration * (np.arange(section.times + 1) / section.times)
    return np.array(section.times or [duration], float)


def _observables(problem: Problem, section: SpectrumSection) -> dict[str, Terms]:
    """Entries of one name are added."""
    sums: dict[str, Terms] = {}
    for i, entry in enumerate(section.observables or []):
        name = entry.name or (entry.op if isinstance(entry.op, str) else f"O{i}")
        name += f" ({i})" * (entry.name is None and name in sums)
        term = terms_of(entry, problem.model.lattice, f"spectrum.observables[{i}]")
        sums[name] = sums.get(name, Terms()) + term
    return sums


def _cuts(problem: Problem, section: SpectrumSection) -> list[Cut]:
    size = problem.model.lattice.size
    with at_key("spectrum.cuts"):
        listed = range(1, size) if section.cuts == "all" else section.cuts or []
        return [integer(cut, "A cut", 1, size - 1) for cut in listed] or [problem.brief_cut]


def main(problem: Problem, section: SpectrumSection, where: Destination) -> None:
    """Write each measure at each time and cut, and each observable at each time."""
    if section.random is not None or section.file is not None or section.probe != "state":
        raise ValueError(
            'times, cuts, observables and shots are for one drive, and probe = "state".'
        )
    observables, cuts = _observables(problem, section), _cuts(problem, section)
    experiment = experiment_for(
        problem, section, gradients=False, observables=[*observables.values()]
    )
    drive = problem.pulse()
    times = _times(section, float(drive.duration))
    experiment = fitted(experiment, Survey([drive], times=jnp.asarray(times)))
    shots = None if section.shots is None else (section.shots, section.seed)
    scanned = jax.jit(lambda drive: experiment.scanned(drive, times, cuts, shots))
    scanned.eval_shape(drive)
    seconds = experiment.method._seconds(experiment, drive)

    with open_run(where, "spectrum", problem.settings("spectrum", section)) as run:
        data = run.once("scan", lambda: waited("the scan", seconds, lambda: scanned(drive)))
        if experiment.has_spectrum:
            check_finite(data["floor"])
        numbers = np.array([cut if isinstance(cut, int) else len([*cut]) for cut in cuts])
        _finish(run, experiment, drive, data | {"times": times, "cuts": numbers}, list(observables))


def _finish(
    run: Run, experiment: Experiment, drive: Drive, data: dict[str, np.ndarray], names: list[str]
) -> None:
    questions, answers, means = experiment.questions, data.pop("answers"), data["observables"]
    times, cuts = data["times"], data["cuts"]
    asked = {key: np.array(getattr(questions, key)) for key in ("rank", "alpha", "epsilon")}
    unresolved = announce(experiment, data["resolved"].reshape(len(times) * len(cuts), -1))
    if not isinstance(experiment.method, LightCone):
        unresolved += open_means(experiment, names, data["error"])
    elif empty := [name for name, x in zip(names, means.T, strict=True) if np.isnan(x).any()]:
        say(
            f"Warning: the window leaves {', '.join(empty)} open at some times, which are left "
            "empty."
        )
        unresolved += empty
    say(f"Measured at {len(times)} times and {len(cuts)} cuts.")
    rows = ([t, k, *answers[i, j]] for i, t in enumerate(times) for j, k in enumerate(cuts))
    files: Files = {"measures.csv": format_table(["t", "cut", *questions.labels], rows)}
    if names:
        header = ["t", *(f"{part} {name}" for name in names for part in ("Re", "Im"))]
        parts = np.stack([means.real, means.imag], axis=-1).reshape(len(times), -1)
        files["observables.csv"] = format_table(header, np.column_stack([times, parts]))
    if "shots" in data:
        if (data["shots"] < 0).any():
            say(
                "Warning: the state is too uncertain to sample, and -1 stands for its levels."
                + experiment.method.cure
            )
        sites = [f"site {i}" for i in range(data["shots"].shape[-1])]
        rows = ([t, *shot] for t, own in zip(times, data["shots"], strict=True) for shot in own)
        files["shots.csv"] = format_table(["t", *sites], rows)
    files["scan.png"] = _plot(
        experiment, times, cuts, answers, dict(zip(names, means.real.T, strict=True))
    )
    headline = {
        "unresolved": unresolved,
        "observables": names,
        "times": times,
        "cuts": cuts,
        **asked,
    }
    run.finish(
        headline | summary_of(experiment, [drive]), data | questions.by_kind(answers) | asked, files
    )


def _plot(
    experiment: Experiment,
    times: np.ndarray,
    cuts: np.ndarray,
    answers: np.ndarray,
    means: dict[str, np.ndarray],
) -> Figure:
    labels, order = symbols_of(experiment)[:6], np.argsort(times)
    count = max(len(labels) + bool(means), 1)
    figure, axes = pages.panels(-(-count // 2), min(count, 2), height=3.2)
    for ax, label, values in zip(axes, labels, np.moveaxis(answers, -1, 0), strict=False):
        # Rounding noise about zero is not a signal.
        plots.scan(times, cuts, values.round(10), ax, label=f"${label}$")
    if means:
        ax = axes[len(labels)]
        for name, values in means.items():
            ax.plot(
                times[order], values[order].round(10), "o-", ms=3 * (len(times) < 60), label=name
            )
        ax.set(xlabel="time $t$", ylabel=r"Re $\langle O \rangle$")
        for text in ax.legend().get_texts():
            text.set_parse_math(False)
    for ax in axes[count:]:
        ax.remove()
    return figure
