"""The search for an `Objective`: search by a cheap method, then certify what was found."""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdyn.control.baselines import optional, static_drive
from jaxdyn.control.constraints import TOLERANCE, Function, side_by_side
from jaxdyn.control.objectives import Objective
from jaxdyn.control.optimum import Optimum, judged_again, with_static_value
from jaxdyn.drives.domains import Held, starting_points
from jaxdyn.drives.drive import Drive, as_drive
from jaxdyn.drives.family import Family
from jaxdyn.locality.cone import OutOfReach
from jaxdyn.methods.experiment import Experiment, Survey
from jaxdyn.methods.planning import cheapest, fitted, for_search
from jaxdyn.spectra.spectrum import Spectrum
from jaxdyn.support.checks import PrecisionWarning, warn
from jaxdyn.support.pytrees import replaced

# So many starts show the precision that a search needs.
_LOOKED_AT = 7


class Outcome(NamedTuple):
    """An optimum, the experiment that gave its value, and the static drive's spectrum, if any."""

    optimum: Optimum
    experiment: Experiment
    static: Spectrum | None


class PlannedSearch:
    """The methods for one search. Making it refuses what is known not to be certifiable.

    Attributes:
        cheap: The experiment on which to search, before its digits are known.
    """

    def __init__(
        self,
        objective: Objective,
        family: Family,
        constraints: Sequence[Function] = (),
        *,
        maximize: bool,
        seed: int,
    ):
        self.constraints = constraints
        self.objective, self.family, self.maximize, self.seed = objective, family, maximize, seed
        self.survey = Survey.of_family(family, seed, gradients=True)
        as_drive(self.survey.drives[0], len(objective.experiment.model.controls))
        choice = cheapest(objective.experiment, self.survey, for_search, is_free=objective.is_free)
        self.unsized, self.cheap = choice.unsized, choice.sized
        if max(self.cheap.questions.rank, default=-1) >= self.cheap.n_values:
            raise ValueError(
                f"rank must be below {self.cheap.n_values}, the number of Schmidt values at this "
                "cut."
            )
        self.cheap.require_gradient_memory()

    @property
    def _needs_certifying(self) -> bool:
        return getattr(self.cheap.method, "certified", True) != getattr(
            self.unsized.method, "certified", True
        )

    def at_first_digits(self, starts: int) -> Experiment:
        """The cheap experiment, at the precision at which most starts can be seen."""
        if not self.cheap._may_raise_digits:
            return self.cheap
        points = starting_points(self.family, starts, self.seed)[:_LOOKED_AT]
        return self.cheap.settled_for_most([self.family.sketch(x) for x in points])

    def searched(
        self, search: Callable[[Experiment], Optimum], experiment: Experiment
    ) -> tuple[Optimum, Experiment]:
        """The result of `search`, which runs again with more digits if its best drive needs
        them."""
        while True:
            experiment.require_gradient_memory()
            optimum = search(experiment)
            needed, _ = experiment.settled(optimum.drive)
            if needed.digits == experiment.digits:
                return optimum, experiment
            experiment = needed

    def certified(self, optimum: Optimum, experiment: Experiment, chunk: int | None) -> Outcome:
        """The optimum with every value, but not its history, from a method that resolves it."""
        if self._needs_certifying:
            experiment = fitted(self.unsized, Survey([optimum.drive], self.survey.bounds))
            function = self.objective.by(experiment)
            judged = judged_again(
                optimum,
                function,
                self.constraints,
                self.family,
                self.maximize,
                chunk or experiment.chunk(),
            )
            # If no drive can be certified, the search's own best is still the best guess.
            kept = () if np.isfinite(judged.value) else ("drive", "parameters", "constraints")
            optimum = replaced(judged, **{name: getattr(optimum, name) for name in kept})
            experiment, _ = experiment.settled(optimum.drive)
        outcome = Outcome(optimum, experiment, None)
        with optional("the static drive"):
            if optimum.constant_value is not None:
                outcome = self._with_static(optimum, experiment)
        return outcome._replace(optimum=replaced(outcome.optimum, method=outcome.experiment.method))

    def _with_static(self, optimum: Optimum, experiment: Experiment) -> Outcome:
        """The static drive has a deeper tail, and so may need a window and digits of its own."""
        experiment.report("Now the static drive, for comparison.")
        held = self.family._held(optimum.parameters)
        static, own = static_drive(held.family), experiment
        if self._needs_certifying:
            with contextlib.suppress(ValueError):
                own = fitted(self.unsized, Survey.of_drive(static))
        # Without a drive the tail may be exactly zero, which no precision resolves.
        own, reading = own.settled(static, rungs=1)
        if own.method != experiment.method or self._needs_certifying:
            value = jax.jit(self.objective.by(own))(static)
            optimum = self._with_static_value(optimum, value, held, static)
            experiment = own if optimum.value is value else experiment
        return Outcome(optimum, experiment, reading.spectrum)

    def _with_static_value(
        self, optimum: Optimum, value: Array, held: Held, static: Drive
    ) -> Optimum:
        if not self.constraints:
            return with_static_value(optimum, value, held, self.maximize)
        _, *functions = side_by_side(self.objective, self.constraints)
        constraints = jax.jit(lambda x: jnp.concatenate([f(x) for f in functions]))(static)
        if not constraints.min() >= -TOLERANCE:
            return optimum
        result = with_static_value(optimum, value, held, self.maximize)
        return replaced(result, constraints=constraints) if result.value is value else result


def search_and_certify(
    planned: PlannedSearch, search: Callable[[Experiment], Optimum], starts: int, chunk: int | None
) -> Optimum:
    """The whole way, for `optimize`. A result that cannot be certified keeps its drive."""
    optimum, experiment = planned.searched(search, planned.at_first_digits(starts))
    try:
        optimum, experiment, _ = planned.certified(optimum, experiment, chunk)
    except OutOfReach as error:
        warn(f"The best drive cannot be certified, so its value is NaN. {error}", PrecisionWarning)
        unknown = ("value", "values", "static_value", "random_value", "constant_value")
        stated = [name for name in unknown if getattr(optimum, name) is not None]
        return replaced(optimum, **{name: np.nan * getattr(optimum, name) for name in stated})
    if not experiment.read(optimum.drive).resolved.all():
        warn(
            f"The best drive's {experiment.questions.labels[0]} could be changed by values at or "
            f"beneath the floor of {experiment.method}.{experiment.method.cure}",
            PrecisionWarning,
        )
    return optimum
