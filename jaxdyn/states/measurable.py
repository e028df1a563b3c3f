"""What the measures ask of a result. Each kind of result answers in its own way, or refuses."""

import abc
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray

from jaxdyn.model.lattice import Cut, Lattice
from jaxdyn.model.lindbladian import Model, check_model
from jaxdyn.model.terms import Terms
from jaxdyn.spaces.signs import Numbers
from jaxdyn.spectra.margins import ABSOLUTE_MARGIN
from jaxdyn.spectra.spectrum import Spectrum, stacked
from jaxdyn.states.abilities import Feature, Need, Task, advice, in_words
from jaxdyn.support.bound import Bound
from jaxdyn.support.checks import PrecisionWarning, known, require_float64, warn
from jaxdyn.support.pytrees import Stackable

if TYPE_CHECKING:
    from jaxdyn.states.matrices import DensityMatrix


class Measurable:
    """A state or an operator. A subclass supplies what its method declares.

    The public measures check their arguments, and then call one of these.
    """

    lattice: Lattice

    @property
    def _task(self) -> Task:
        """The task that makes such a result."""
        return Task.STATE

    def _spectrum(self, cut: Cut, count: int | None) -> Spectrum:
        raise self._lacks(Feature.SCHMIDT)

    def _spectra(self, cuts: Sequence[int], count: int | None) -> Spectrum:
        """The spectra at several cuts, along the last axis of a stack."""
        return stacked([self._spectrum(cut, count) for cut in cuts])

    def _spectrum_of_charge(self, cut: Cut, count: int | None, charge: int | Numbers) -> Spectrum:
        raise self._lacks(Feature.CHARGE)

    def _means(self, observables: Sequence[Terms]) -> Sequence[Complex[Array, "*stack"]]:
        raise self._lacks(Feature.EXPECTATION)

    def _reduced(self, sites: tuple[int, ...]) -> "DensityMatrix":
        raise self._lacks(Feature.REDUCED)

    def _cut_around(self, sites: tuple[int, ...]) -> Cut | None:
        """A cut whose Schmidt values give the entropy of these sites, if the result has one."""
        return None

    @property
    def _origin(self) -> Task:
        """The task that another method would have to do, to give this result."""
        return self._task

    def _lacks(self, feature: Feature) -> TypeError:
        need = Need(self._origin, feature, self.lattice)
        return TypeError(
            f"This {type(self).__name__} does not support {in_words(feature)}. {advice(need)}"
        )


class BoundedState(Measurable, Stackable):
    """A state that is held whole, so that one bound serves every measure."""

    if TYPE_CHECKING:
        bound: Bound

    @property
    def error(self) -> Float[Array, "*stack"]:
        """A bound on the distance from the exact state, in the norm that `.bound` names."""
        return self.bound.value

    @property
    def error_is_estimate(self) -> bool:
        """Whether `error` is not proved, as that of a `ground_state` or of TDVP is not."""
        return self.bound.is_estimate

    @property
    def _stack(self) -> tuple[int, ...]:
        return self.error.shape

    @property
    @abc.abstractmethod
    def _as_start(self) -> Feature:
        """What a method has to support, to start from this state."""

    @abc.abstractmethod
    def _mean(self, observable: Terms) -> Complex[Array, "*stack"]:
        """The mean of an observable that is fitted to the lattice."""

    @abc.abstractmethod
    def _shots(self, shots: int, key: PRNGKeyArray) -> tuple[Int[Array, "shots sites"], Array]:
        """Measured levels of one state, and its size in the norm of its error."""

    def _may_leave_open(self, observables: Sequence[Terms]) -> bool:
        """Whether the error of some of these means may be of first order in that of the state."""
        return True

    def _means(self, observables: Sequence[Terms]) -> Sequence[Complex[Array, "*stack"]]:
        error = known(self.bound.counted)
        if (
            error is not None
            and leaves_means_open(error).any()
            and self._may_leave_open(observables)
        ):
            warn(
                f"The state's .error is {np.nanmax(error):.2g}, so a mean may be off by twice that "
                "times the observable's norm. Raise bond=, or lower tolerance= or error=.",
                PrecisionWarning,
            )
        return [self._mean(observable) for observable in observables]


def leaves_means_open(error: Float[np.ndarray, "*times"]) -> Bool[np.ndarray, "*times"]:
    """Whether a state of unit norm with this error leaves the mean of a unitary open."""
    return np.asarray(2 * error > ABSOLUTE_MARGIN)


def check_state(x: object, name: str) -> None:
    """Raise unless the measure of this name was given a state."""
    require_float64()
    if not isinstance(x, Measurable) or x._task in (Task.PROPAGATOR, Task.CHANNEL):
        raise TypeError(f"{name}() needs a state, got {type(x).__name__}.")


def check_pair(model: Model, state: object) -> None:
    """Raise unless `state` is one state that `model` can act on."""
    check_model(model)
    if isinstance(state, Measurable) and not isinstance(state, BoundedState):
        raise TypeError(
            f"No method can start from a {type(state).__name__}. Evolve the first state through "
            "both drives at once."
        )
    if not isinstance(state, BoundedState):
        raise TypeError(
            f"state must be a State, a DensityMatrix or an MPS, got {type(state).__name__}. Use "
            "product_state(lattice, spec) or State(lattice, vector)."
        )
    ours, theirs = model.lattice, state.lattice
    if (ours.size, ours.local_dim) != (theirs.size, theirs.local_dim):
        raise ValueError(
            f"The model has {ours.size} sites of dimension {ours.local_dim}, but the state has "
            f"{theirs.size} of dimension {theirs.local_dim}. Build both on one lattice."
        )
    if state.error.ndim:
        raise ValueError("state is a stack of states. Pick one with state[i], or use jax.vmap.")
