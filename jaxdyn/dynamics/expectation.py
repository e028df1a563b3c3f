"""Expectation values of sums of local terms."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxdyn._checks import PrecisionWarning, known, require_float64, warn
from jaxdyn.dynamics.operator.layout import layout_of
from jaxdyn.dynamics.operator.tables import apply, tables_of
from jaxdyn.model.hamiltonian import Hamiltonian, crossed_only
from jaxdyn.model.lattice import Lattice, fermions_of
from jaxdyn.model.operators import DensityMatrix
from jaxdyn.model.sectors import Sector
from jaxdyn.model.states import State, amplitudes_of, sector_of
from jaxdyn.model.terms import Terms
from jaxdyn.spectra.margins import ABSOLUTE_MARGIN


def expectation(
    state: object, observable: Terms | Hamiltonian | Sequence[Terms | Hamiltonian]
) -> Complex[Array, "..."]:
    """<ψ|O|ψ> or tr(ρO).

    Args:
        state: A `State`, a `DensityMatrix` or an `MPS`, or a stack of them.
        observable: A sum of terms, which need not be Hermitian; a `Hamiltonian`, for its energy
            with the controls off; or a list of either.

    Returns:
        A complex number for each state and, along the last axis, each observable of a list. There
        is a warning if the state's `.error` leaves a mean open by over 0.01 of its norm.

    >>> state = jd.product_state(jd.Lattice((2,)), "0+")
    >>> expectation(state, [jd.terms("Z", [0]), jd.terms("X", [1], 2.0)]).real.round(9).tolist()
    [1.0, 2.0]
    """
    means = _means(state, observable)
    error = known(getattr(state, "error", 0.0))
    if error is not None and leaves_means_open(error).any():
        warn(
            f"The state's .error is {np.nanmax(error):.2g}, so a mean may be off by twice that "
            "times the observable's norm. Raise bond=, or lower tolerance= or error=.",
            PrecisionWarning,
        )
    return means


def leaves_means_open(error: Float[np.ndarray, "*times"]) -> Bool[np.ndarray, "*times"]:
    """Whether a state of unit norm with this error leaves the mean of a unitary open."""
    return np.asarray(2 * error > ABSOLUTE_MARGIN)


def _means(
    state: object, observable: Terms | Hamiltonian | Sequence[Terms | Hamiltonian]
) -> Complex[Array, "..."]:
    if isinstance(observable, Sequence) and not isinstance(observable, str):
        if not observable:
            raise ValueError("The list of observables is empty. Give one or more.")
        return jnp.stack([_means(state, x) for x in observable], axis=-1)
    return expectation_by_kind(
        state, observable.drift if isinstance(observable, Hamiltonian) else observable
    )


@functools.singledispatch
def expectation_by_kind(state: object, observable: Terms) -> Complex[Array, "*times"]:
    """`expectation`, to which each kind of state adds its own case."""
    raise TypeError(f"expectation() needs a state, got {type(state).__name__}.")


@expectation_by_kind.register(State)
@jax.jit
def _of_state(state: State, observable: Terms) -> Complex[Array, "*times"]:
    # The part of an observable that changes the charge has a mean of zero.
    vector = amplitudes_of(state, sector := sector_of(state))
    return jnp.sum(vector.conj() * _image(observable, state.lattice, vector, sector), axis=-1)


@expectation_by_kind.register(DensityMatrix)
@jax.jit
def _of_mixed(state: DensityMatrix, observable: Terms) -> Complex[Array, "*times"]:
    image = _image(observable, state.lattice, state.matrix.swapaxes(-1, -2))
    return jnp.trace(image, axis1=-2, axis2=-1)


def checked_observable(observable: Terms, lattice: Lattice) -> Terms:
    """`observable`, which must be a sum of terms, fitted to `lattice`."""
    require_float64()
    if not isinstance(observable, Terms):
        raise TypeError(f"observable must be made by terms(), got {type(observable).__name__}.")
    if fermions_of(lattice) and (crossed := crossed_only(lattice, [observable])):
        warn(
            f"The observable's Jordan–Wigner string crosses site {min(crossed)}, so that is taken "
            "for a fermion, though the model did not. Say what each site is, with Lattice(kind=)."
        )
    return observable.fitted(lattice)


def _image(
    observable: Terms, lattice: Lattice, vectors: Array, sector: Sector | None = None
) -> Array:
    observable = checked_observable(observable, lattice)
    layout = layout_of([observable], lattice.dims, sector)
    return apply(layout, tables_of(layout, [observable])[0], vectors)
