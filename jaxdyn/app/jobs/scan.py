"""`jaxdyn spectrum` for one drive, against time and the cut, with observables."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdyn import plots
from jaxdyn._checks import integer
from jaxdyn.app import plots as pages
from jaxdyn.app.config import SpectrumSection
from jaxdyn.app.files.tables import format_table
from jaxdyn.app.measure import Meter, check_finite, open_means
from jaxdyn.app.problem import Problem, at_key, terms_of
from jaxdyn.app.routes import say_work
from jaxdyn.app.run import Destination, open_run, say
from jaxdyn.app.top_level import top_level
from jaxdyn.dynamics.expectation import expectation
from jaxdyn.model.terms import Terms
from jaxdyn.spectra.schmidt import schmidt
from jaxdyn.spectra.spectrum import stacked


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


def main(problem: Problem, section: SpectrumSection, meter: Meter, where: Destination) -> None:
    """Write each measure at each time and cut, and each observable at each time."""
    if section.random is not None or section.file is not None or section.probe != "state":
        raise ValueError('times, cuts and observables are for one drive, and probe = "state".')
    if meter.route.method == "lightcone":
        raise ValueError(
            'A scan needs the whole state. Use fewer sites, or method = "mps" and bond.'
        )
    drive, size, questions = problem.pulse(), problem.model.lattice.size, meter.questions
    times, observables = _times(section, float(drive.duration)), _observables(problem, section)
    with at_key("spectrum.cuts"):
        listed = range(1, size) if section.cuts == "all" else section.cuts or []
        cuts: list[Any] = [integer(cut, "A cut", 1, size - 1) for cut in listed] or [
            problem.brief_cut
        ]
    numbers = np.array([cut if isinstance(cut, int) else len(cut) for cut in cuts])
    digits = meter.first_digits

    @jax.jit
    def measured(drive: Any) -> dict[str, Any]:
        states = meter.state(drive, digits, times=times)
        spectra = stacked([schmidt(states, cut) for cut in cuts])
        means = (
            expectation(states, [*observables.values()])
            if observables
            else jnp.zeros((len(times), 0))
        )
        answers, resolved = (
            jax.vmap(jax.vmap(f))(spectra) for f in (questions.answers, questions.resolved)
        )
        found = {"schmidt_values": spectra.values, "floor": spectra.floor, "resolved": resolved}
        return found | {"answers": answers, "observables": means, "error": states.error}

    jax.eval_shape(measured, drive)
    say_work(meter, drive)
    with open_run(where, "spectrum", problem.settings("spectrum", section)) as run:
        data = run.once("scan", lambda: measured(drive))
        check_finite(data["floor"])
        answers, means, names = data.pop("answers"), data["observables"], list(observables)
        splits = np.cumsum([len(questions.rank), len(questions.alpha)])
        data |= dict(
            zip(("log_tail", "renyi", "soft_rank"), np.split(answers, splits, -1), strict=True)
        )
        asked = {key: np.array(getattr(questions, key)) for key in ("rank", "alpha", "epsilon")}
        asked |= {"times": times, "cuts": numbers}
        unresolved = meter.announce(digits, data["resolved"].reshape(len(times) * len(cuts), -1))
        unresolved += open_means(names, data["error"])
        headline = {"digits": digits, "unresolved": unresolved, "observables": names, **asked}
        say(f"Measured at {len(times)} times and {len(cuts)} cuts.")
        rows = ([t, k, *answers[i, j]] for i, t in enumerate(times) for j, k in enumerate(numbers))
        files: dict[str, Any] = {
            "measures.csv": format_table(["t", "cut", *questions.labels], rows)
        }
        if names:
            header = ["t", *(f"{part} {name}" for name in names for part in ("Re", "Im"))]
            parts = np.stack([means.real, means.imag], axis=-1).reshape(len(times), -1)
            files["observables.csv"] = format_table(header, np.column_stack([times, parts]))
        files["scan.png"] = _plot(
            meter, times, numbers, answers, dict(zip(names, means.real.T, strict=True))
        )
        run.finish(headline | meter.summary | top_level(meter, [drive]), data | asked, files)


def _plot(meter: Meter, times: Any, cuts: Any, answers: np.ndarray, means: dict[str, Any]) -> Any:
    labels, order = meter.symbols[:6], np.argsort(times)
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
