"""One search of `jaxdyn optimize`, with its checkpoints."""

import functools
from pathlib import Path
from typing import cast

from jaxdyn.app.checkpoints import arrays_of, restored
from jaxdyn.app.experiments import chunk_for
from jaxdyn.app.goals import (
    DRIVE,
    checked_section,
    demands_of,
    objective_of,
    of_a_point,
    sized_for,
    under,
)
from jaxdyn.app.jobs.optimum_files import Findings
from jaxdyn.app.key_paths import value_at
from jaxdyn.app.problem import Problem, at_key, stored_drive_of
from jaxdyn.app.run import Destination, Run, open_run, progress
from jaxdyn.app.search_domains import at_numbers, boxes_of, family_of
from jaxdyn.app.storage import Json, load
from jaxdyn.control.certify import Outcome, PlannedSearch
from jaxdyn.control.constrained import POLISH
from jaxdyn.control.loop import Setup, searched
from jaxdyn.control.optimize import warn_if_infeasible
from jaxdyn.control.optimum import Optimum
from jaxdyn.control.steps import Search, SearchOptions, adam
from jaxdyn.drives.domains import Fit, Point, as_domain
from jaxdyn.drives.drive import Drive
from jaxdyn.drives.fitting import parameters_of
from jaxdyn.methods.experiment import Experiment
from jaxdyn.methods.tensor import Tensor


class SearchJob:
    """The search of a config. Making it checks the config, and refuses what cannot be certified."""

    def __init__(self, problem: Problem):
        self.problem, self.section = problem, checked_section(problem.config.optimize)
        section, self.family = self.section, family_of(problem)
        self.boxes = boxes_of(problem, section.free or [])
        self.domain = as_domain({DRIVE: self.family, **self.boxes} if self.boxes else self.family)
        self.objective = objective_of(problem, section, self.family)
        self.demands = demands_of(problem, section, self.family)
        self.initial: Fit | None = None
        if section.initial is not None:
            with at_key("optimize.initial"):
                path = problem.file(section.initial)
                point = self._point(
                    problem.stored_drive(section.initial), load(path) if path.is_dir() else {}
                )
                self.initial = Fit(parameters_of(self.domain, point), 0.0)
        with at_key("optimize"):
            self.planned = PlannedSearch(
                self.objective,
                self.family,
                self.demands,
                maximize=section.maximize,
                seed=section.seed,
            )

    def _point(self, drive: Drive, stored: Json) -> Point:
        """A drive beside the model's numbers: those of an earlier search, or else the config's."""
        numbers = {
            key: stored.get(f"free/{key}", value_at(self.problem.config, key)) for key in self.boxes
        }
        return {DRIVE: drive, **numbers} if numbers else drive

    def begin_from(self, folder: Path) -> None:
        """Let the first start be the best of a neighbouring search, stretched to fit."""
        stored = load(folder)
        self.initial = self.domain._nearest(
            self._point(stored_drive_of(stored), stored), stretch=True
        )

    def _n_random(self, experiment: Experiment) -> int:
        """How many random drives to compare with: by default, more if they are quick."""
        if self.section.baselines is False:
            return 0
        if self.section.random is not None:
            return self.section.random
        is_pulse = self.problem.config.drive.family in ("piecewise", "bang_bang")
        is_quick = not (
            experiment.digits or self.section.filter or isinstance(experiment.method, Tensor)
        )
        return 1000 if is_pulse and is_quick else 100

    def _setup(self, experiment: Experiment) -> Setup:
        section = self.section
        options = SearchOptions(
            sign=1 if section.maximize else -1,
            starts=section.starts,
            steps=section.steps,
            polish=POLISH * bool(self.demands) if section.polish is None else section.polish,
            seed=section.seed,
            random=self._n_random(experiment),
            method=section.optimizer or "adam",
            converged=section.converged,
            baselines=section.baselines is not False,
        )
        copies = (section.average.samples if section.average else 1) * (1 + len(self.demands))
        chunk = chunk_for(self.problem, experiment, copies)
        rule = adam(section.steps, section.learning_rate)
        return Setup(self.domain, options, rule, tuple(self.demands), chunk, initial=self.initial)

    def _search(self, run: Run, experiment: Experiment) -> Optimum:
        """The search at one precision. It goes on from a checkpoint of that precision."""
        setup, digits = self._setup(experiment), experiment.digits or 0
        search = setup.first_search()
        if run.saved and run.saved["digits"] == digits:
            search = restored(search, run.saved)
        latest, total = [search.step], setup.options.total

        with progress("Optimising", total, int(search.step)) as show:

            def after_step(now: Search) -> None:
                run.checkpoint(lambda: arrays_of(now) | {"digits": digits})
                # The bar is a step behind, so that the device has work while the host waits.
                show(int(latest.pop()))
                latest.append(now.step)

            objective = of_a_point(self.problem, self.objective, experiment)
            result = searched(
                setup._replace(callback=after_step), objective, search, lambda _: None
            )
            show(total)
        run.save()
        return result

    def _outcome(self, run: Run) -> tuple[Outcome, Experiment]:
        """The certified result, and the experiment on which it was searched."""
        planned, section = self.planned, self.section
        if self.boxes:
            # The model changes from point to point, so one certified method serves throughout.
            experiment = sized_for(planned.unsized, self.family, section.seed)
            found = self._search(run, experiment)
            best = at_numbers(self.problem, {key: found.drive[key] for key in self.boxes})
            return Outcome(found, under(best, experiment), None), experiment
        if run.saved:
            first = planned.cheap.with_digits(int(run.saved["digits"]) or None)
        else:
            first = planned.at_first_digits(section.starts)
        found, cheap = planned.searched(functools.partial(self._search, run), first)
        return planned.certified(found, cheap, self.problem.config.run.chunk), cheap

    def run(self, where: Destination) -> None:
        """Search for the best drive, and write it with its spectrum."""
        problem, section = self.problem, self.section
        settings = problem.settings("optimize", section)
        with open_run(where, "optimize", settings, problem.config.run.checkpoint_seconds) as run:
            outcome, cheap = self._outcome(run)
            result, experiment, _ = outcome
            warn_if_infeasible(result)
            reading = experiment.read(result.drive[DRIVE] if self.boxes else result.drive)
            objective = of_a_point(problem, self.objective, experiment)
            findings = Findings(problem, section, outcome, reading, objective, self.demands)
            # The search is kept, so that more steps can be added to it.
            kept = arrays_of(cast(Search, result._search)) | {"search/digits": cheap.digits or 0}
            run.finish(
                findings.headline(self._n_random(cheap)), kept | findings.arrays(), findings.files()
            )
