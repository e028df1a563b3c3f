"""From the section `optimize` to an objective and its constraints."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import cast

import numpy as np
from jaxtyping import Array

from jaxdyn.app.config import OBJECTIVE_KEYS, Constraint, Jump, OptimizeSection
from jaxdyn.app.experiments import experiment_for
from jaxdyn.app.problem import Problem, as_numbers, at_key, terms_of
from jaxdyn.app.search_domains import at_numbers
from jaxdyn.control.constraints import Function
from jaxdyn.control.objectives import Measure, Objective, first_answer
from jaxdyn.control.robustness import drawn_samples
from jaxdyn.drives.domains import Point
from jaxdyn.drives.drive import Drive
from jaxdyn.drives.family import Family
from jaxdyn.drives.filters import low_passed
from jaxdyn.measures.expectation import expectation
from jaxdyn.measures.fidelity import fidelity
from jaxdyn.methods.experiment import Experiment, Survey
from jaxdyn.methods.planning import fitted
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lindbladian import Model
from jaxdyn.model.terms import Terms
from jaxdyn.states.abilities import Feature
from jaxdyn.states.matrices import Operator
from jaxdyn.states.measurable import BoundedState

# Beside numbers of the model, which go by their keys, a point has its drive under this one.
DRIVE = "drive"


def checked_section(section: OptimizeSection | None, key: str = "optimize") -> OptimizeSection:
    """The section, with the one parameter that its objective takes."""
    if section is None:
        raise ValueError(
            'The config has no [optimize] section. Add one, with objective = "log_tail" and rank.'
        )
    for objective, name in OBJECTIVE_KEYS.items():
        if objective == section.objective and getattr(section, name) is None:
            raise ValueError(f'{key}.{name} is missing. The objective "{objective}" needs it.')
    unused = {name: None for x, name in OBJECTIVE_KEYS.items() if x != section.objective}
    return section.model_copy(update=unused)


def _sum_of(problem: Problem, entries: Sequence[Jump], key: str) -> Terms:
    lattice = problem.model.lattice
    return sum((terms_of(x, lattice, f"{key}[{i}]") for i, x in enumerate(entries)), Terms())


def _experiment(problem: Problem, section: OptimizeSection, family: Family, key: str) -> Experiment:
    observables = []
    if section.observable is not None:
        total = _sum_of(problem, section.observable, f"{key}.observable")
        with at_key(f"{key}.observable"):
            observables = [Hamiltonian(problem.model.lattice, total).drift]
    if section.objective in ("fidelity", "observable") and section.probe != "state":
        raise ValueError(f'The objective "{section.objective}" needs probe = "state".')
    if section.objective == "gate" or (section.objective == "duration" and not problem.has_start):
        section = section.model_copy(update={"probe": "propagator"})
    experiment = experiment_for(problem, section, gradients=True, observables=observables)
    if section.filter is None:
        return experiment
    apparatus = functools.partial(low_passed, bandwidth=section.filter, longest=family.duration)
    return dataclasses.replace(experiment, apparatus=apparatus, _programs={})


def _measure(problem: Problem, section: OptimizeSection, own: Experiment, key: str) -> Measure:
    if section.objective == "duration":
        return lambda _, drive, __: drive.duration
    if section.objective == "observable":
        return lambda x, *given: expectation(x.result(*given), x.observables[0]).real
    if section.target is None and section.gate is None:
        return first_answer
    own.method._require(own.request._replace(features=own.request.features | Feature.FIDELITY))
    if section.target is not None:
        target = problem.state(section.target, f"{key}.target")
        return lambda x, *given: fidelity(cast(BoundedState, x.result(*given)), target)
    lattice = problem.model.lattice
    with at_key(f"{key}.gate"):
        gate = as_numbers(section.gate)
        fidelity(Operator(lattice, np.eye(lattice.dim)), gate, subspace=section.subspace)

    def of_the_gate(experiment: Experiment, drive: Drive, model: Model) -> Array:
        process = cast(Operator, experiment.result(drive, model))
        return fidelity(process, gate, subspace=section.subspace)

    return of_the_gate


def objective_of(
    problem: Problem, section: OptimizeSection, family: Family, key: str = "optimize"
) -> Objective:
    """The objective of a checked section, whose method may have yet to be sized."""
    experiment, sign = _experiment(problem, section, family, key), 1 if section.maximize else -1
    measure = _measure(problem, section, experiment, key)
    objective = Objective(experiment, measure=measure, penalty=sign * section.total_variation)
    if (average := section.average) is None:
        return objective
    disorder = _sum_of(problem, average.disorder, "optimize.average.disorder")
    samples = drawn_samples(
        problem.model, average.samples, section.seed, average.gain, average.offset, disorder
    )
    # The config counts a quantile from the worst case.
    level = (
        average.quantile if section.maximize or average.quantile is None else 1 - average.quantile
    )
    return dataclasses.replace(objective, samples=samples, level=level)


def sized_for(experiment: Experiment, family: Family, seed: int) -> Experiment:
    """The experiment by one method that serves, and certifies, a whole search."""
    survey = Survey.of_family(family, seed, gradients=True)
    experiment = fitted(experiment, survey)
    return experiment.settled_for_most(survey.drives) if experiment.questions.labels else experiment


def under(problem: Problem, experiment: Experiment) -> Experiment:
    """The same experiment, on the model and the start of another problem."""
    start = None if experiment.start is None else problem.start()
    return dataclasses.replace(experiment, model=problem.model, start=start, _programs={})


def of_a_point(problem: Problem, objective: Objective, experiment: Experiment) -> Function:
    """The objective of a drive, or of a dict of a drive and numbers of the model."""

    def value(point: Point) -> Array:
        if not isinstance(point, dict):
            return objective.by(experiment)(point)
        varied = at_numbers(problem, {key: x for key, x in point.items() if key != DRIVE})
        return objective.by(under(varied, experiment))(point[DRIVE])

    return value


@dataclasses.dataclass(frozen=True)
class Demand:
    """One side of a constraint: sign · (measure − limit) has to end at 0 or above."""

    words: str
    measure: Function
    sign: int
    limit: float

    def __call__(self, point: Point) -> Array:
        return self.sign * (self.measure(point) - self.limit)


def demands_of(problem: Problem, section: OptimizeSection, family: Family) -> list[Demand]:
    """The constraints. Each is measured by the method, the filter and the samples of the search."""
    demands = []
    for i, entry in enumerate(section.constraints or []):
        key = f"optimize.constraints[{i}]"
        shared = set(Constraint.model_fields) & set(OptimizeSection.model_fields)
        asked = {name: getattr(entry, name) for name in shared}
        asked |= {"objective": entry.measure, "total_variation": 0.0}
        asked |= {"probe": "state"} if entry.measure in ("fidelity", "observable") else {}
        for sign, relation, limit in ((1, "≥", entry.at_least), (-1, "≤", entry.at_most)):
            if limit is not None:
                own = checked_section(
                    section.model_copy(update=asked | {"maximize": sign > 0}), key
                )
                objective = objective_of(problem, own, family, key)
                experiment = sized_for(objective.experiment, family, section.seed)
                label = (experiment.questions.labels or [entry.measure])[0]
                measure = of_a_point(problem, objective, experiment)
                demands.append(Demand(f"{label} {relation} {limit:.12g}", measure, sign, limit))
    return demands
