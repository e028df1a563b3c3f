"""Expectation values of sums of local terms."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from jaxdyn._checks import require_float64
from jaxdyn.dynamics.operator.layout import layout_of
from jaxdyn.dynamics.operator.tables import apply, tables_of
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Lattice
from jaxdyn.model.operators import DensityMatrix
from jaxdyn.model.sectors import Sector
from jaxdyn.model.states import State, amplitudes_of, sector_of
from jaxdyn.model.terms import Terms


def expectation(
    state: object, observable: Terms | Hamiltonian | Sequence[Terms | Hamiltonian]
) -> Complex[Array, "..."]:
    """<ψ|O|ψ> or tr(ρO).

    Args:
        state: A `State`, a `DensityMatrix` or an `MPS`, or a stack of them.
        observable: A sum of terms, which need not be Hermitian; a `Hamiltonian`, for its energy
            with the controls off; or a list of either.

    Returns:
        A complex number for each state and, along the last axis, each observable of a list.

    >>> state = jd.product_state(jd.Lattice((2,)), "0+")
    >>> expectation(state, [jd.terms("Z", [0]), jd.terms("X", [1], 2.0)]).real.round(9).tolist()
    [1.0, 2.0]
    """
    if isinstance(observable, Sequence) and not isinstance(observable, str):
        if not observable:
            raise ValueError("The list of observables is empty. Give one or more.")
        return jnp.stack([expectation(state, x) for x in observable], axis=-1)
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
    return observable.fitted(lattice)


def _image(
    observable: Terms, lattice: Lattice, vectors: Array, sector: Sector | None = None
) -> Array:
    observable = checked_observable(observable, lattice)
    layout = layout_of([observable], lattice.dims, sector)
    return apply(layout, tables_of(layout, [observable])[0], vectors)
