"""`jaxdyn optimize`."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import cast

import numpy as np

from jaxdyn import plots
from jaxdyn.app import plots as pages
from jaxdyn.app.checkpoints import arrays_of, restored
from jaxdyn.app.config import OBJECTIVE_KEYS, Jump, OptimizeSection
from jaxdyn.app.experiments import (
    announce,
    chunk_for,
    experiment_for,
    open_means,
    summary_of,
    symbols_of,
)
from jaxdyn.app.problem import Problem, at_key, terms_of
from jaxdyn.app.pulse_files import format_pulse
from jaxdyn.app.run import Destination, Files, Run, open_run, progress, say
from jaxdyn.control.baselines import optional
from jaxdyn.control.certify import Outcome, PlannedSearch
from jaxdyn.control.objectives import Objective, drawn_samples
from jaxdyn.control.optimize import optimize
from jaxdyn.control.optimum import Optimum
from jaxdyn.control.steps import Search, first_search
from jaxdyn.drives.drive import Drive, Piecewise
from jaxdyn.drives.fitting import parameters_of
from jaxdyn.drives.pulse import Pulse
from jaxdyn.methods.experiment import Experiment, Reading
from jaxdyn.methods.tensor import Tensor
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.terms import Terms
from jaxdyn.spectra.spectrum import Spectrum
from jaxdyn.states.abilities import Feature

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


def _sum_of(problem: Problem, entries: Sequence[Jump], key: str) -> Terms:
    lattice = problem.model.lattice
    return sum((terms_of(x, lattice, f"{key}[{i}]") for i, x in enumerate(entries)), Terms())


def _objective(problem: Problem, section: OptimizeSection) -> Objective:
    observables, target, samples = [], None, None
    if section.observable is not None:
        total = _sum_of(problem, section.observable, "optimize.observable")
        with at_key("optimize.observable"):
            observables = [Hamiltonian(problem.model.lattice, total).drift]
    experiment = experiment_for(problem, section, gradients=True, observables=observables)
    if not experiment.questions.labels and section.probe != "state":
        raise ValueError(f'The objective "{section.objective}" needs probe = "state".')
    if section.target is not None:
        request = experiment.request
        experiment.method._require(request._replace(features=request.features | Feature.FIDELITY))
        target = problem.state(section.target, "optimize.target")
    if (average := section.average) is not None:
        disorder = _sum_of(problem, average.disorder, "optimize.average.disorder")
        samples = drawn_samples(
            problem.model, average.samples, section.seed, average.gain, average.offset, disorder
        )
    penalty = section.total_variation * (1 if section.maximize else -1)
    return Objective(experiment, target=target, samples=samples, penalty=penalty)


@dataclasses.dataclass(frozen=True)
class _Job:
    """What every stage of the job needs."""

    problem: Problem
    section: OptimizeSection
    planned: PlannedSearch
    initial: Drive | None

    def n_random(self, experiment: Experiment) -> int:
        """How many random drives the result is compared with. By default, more if they are
        quick."""
        if self.section.random is not None:
            return self.section.random
        is_pulse = self.problem.config.drive.family in ("piecewise", "bang_bang")
        return (
            1000
            if is_pulse and not experiment.digits and not isinstance(experiment.method, Tensor)
            else 100
        )

    def search(self, run: Run, experiment: Experiment) -> Optimum:
        """The search at one precision. It goes on from a checkpoint of that precision."""
        section, family, digits = self.section, self.planned.family, experiment.digits or 0
        method, polish = section.optimizer or "adam", section.polish or 0
        search = first_search(
            family,
            section.starts,
            section.steps,
            section.seed,
            method=method,
            polish=polish,
            initial=self.initial,
        )
        if run.saved and run.saved["digits"] == digits:
            search = restored(search, run.saved)
        latest, total = [search.step], section.steps + polish

        with progress("Optimising", total, int(search.step)) as show:

            def after_step(now: Search) -> None:
                run.checkpoint(lambda: arrays_of(now) | {"digits": digits})
                # The bar is a step behind, so that the device has work while the host waits.
                show(int(latest.pop()))
                latest.append(now.step)

            result = optimize(
                self.planned.objective.by(experiment),
                family,
                **section.model_dump(
                    include={"maximize", "starts", "steps", "seed", "learning_rate", "converged"}
                ),
                random=self.n_random(experiment),
                chunk=chunk_for(
                    self.problem, experiment, section.average.samples if section.average else 1
                ),
                callback=after_step,
                resume=search,
                method=method,
                polish=polish,
            )
            show(total)
        run.save()
        return result

    def headline(self, outcome: Outcome, reading: Reading, n_random: int) -> dict[str, object]:
        """Say the results, and give them as the summary has them."""
        (result, experiment, _), spectrum = outcome, reading.spectrum
        label = (experiment.questions.labels or [self.section.objective])[0]
        unresolved = announce(experiment, reading.resolved)
        if not experiment.questions.labels and isinstance(experiment.method, Tensor):
            # The floor of an MPS is its error, and rounding.
            unresolved += open_means(experiment, [label], spectrum.floor)
        summary = summary_of(experiment, [result.drive])
        shown = 13 if self.section.objective == "fidelity" else 6
        say(
            f"{label}: {result.value:.{shown}g} optimised, {result.constant_value:.6g} best "
            "constant, "
            f"{result.static_value:.6g} static"
            + f", {result.random_value:.6g} best of {n_random} random drives"
            * bool(n_random)
        )
        return summary | {
            "random_drives": n_random,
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
            "controls": self.problem.controls,
        }

    def files(self, outcome: Outcome, spectrum: Spectrum) -> Files:
        """The pulse file and the figures."""
        (result, experiment, static), controls = outcome, self.problem.controls
        spectra, pulse = {"optimised": spectrum}, result.drive
        if result.constant_drive is not None:
            with optional("the spectrum of the best constant drive"):
                spectra["best constant"] = experiment.read(result.constant_drive).spectrum
        if static is not None:
            spectra["static"] = static
        if not isinstance(pulse, Pulse):
            pulse = Pulse(
                pulse((np.arange(_SAMPLES) + 0.5) / _SAMPLES * pulse.duration), pulse.duration
            )
        (first, (left,)), (second, (right,)) = pages.panels(), pages.panels()
        symbol = (symbols_of(experiment) or [_SYMBOLS.get(self.section.objective, "")])[0]
        plots.convergence(result, right, label=f"${symbol}$")
        files: Files = {
            "pulse.csv": format_pulse(pulse, controls),
            "pulse.png": pages.drive_plot(result, controls, self.problem.bounds()),
        }
        if experiment.has_spectrum:
            plots.spectra(spectra, left, rank=self.section.rank)
            files["spectrum.png"] = first
        return files | {"convergence.png": second}


def _arrays(outcome: Outcome, spectrum: Spectrum) -> dict[str, object]:
    result, _, static = outcome
    drive = cast(Piecewise, result.drive)
    numbers = "amplitudes" if isinstance(drive, Pulse) else "coefficients"
    return {
        "objective": result.value,
        "floor": spectrum.floor,
        "schmidt_values": spectrum.values,
        numbers: getattr(drive, numbers),
        "edges": drive.edges,
        "parameters": result.parameters,
        "history": result.history,
        "start_objectives": result.values,
        "static_schmidt_values": np.full(1, np.nan) if static is None else static.values,
        "static_floor": np.nan if static is None else static.floor,
    }


def main(problem: Problem, where: Destination) -> None:
    """Search for the best drive, and write it with its spectrum."""
    section, family = checked_section(problem), problem.family()
    objective = _objective(problem, section)
    with at_key("optimize.initial"):
        stored = None if section.initial is None else problem.stored_drive(section.initial)
        initial = None if stored is None else family.drive(parameters_of(family, stored))
    with at_key("optimize"):
        planned = PlannedSearch(objective, family, maximize=section.maximize, seed=section.seed)
    job, settings = _Job(problem, section, planned, initial), problem.settings("optimize", section)

    with open_run(where, "optimize", settings, problem.config.run.checkpoint_seconds) as run:
        if run.saved:
            first = planned.cheap.with_digits(int(run.saved["digits"]) or None)
        else:
            first = planned.at_first_digits(section.starts)
        found, cheap = planned.searched(functools.partial(job.search, run), first)
        outcome = planned.certified(found, cheap, problem.config.run.chunk)
        reading = outcome.experiment.read(outcome.optimum.drive)
        # The search is kept, so that more steps can be added to it.
        kept = arrays_of(cast(Search, found._search)) | {"search/digits": cheap.digits or 0}
        run.finish(
            job.headline(outcome, reading, job.n_random(cheap)),
            kept | _arrays(outcome, reading.spectrum),
            job.files(outcome, reading.spectrum),
        )
