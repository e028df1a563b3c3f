"""Expectation values of sums of local terms."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from jaxdyn._checks import require_float64
from jaxdyn.dynamics.operator.layout import layout_of
from jaxdyn.dynamics.operator.tables import apply, tables_of
from jaxdyn.model.lattice import Lattice
from jaxdyn.model.operators import DensityMatrix
from jaxdyn.model.states import State
from jaxdyn.model.terms import Terms


@functools.singledispatch
def expectation(state: object, observable: Terms) -> Complex[Array, "*times"]:
    """<ψ|O|ψ> or tr(ρO), for a sum of terms O that need not be Hermitian."""
    raise TypeError(f"expectation() needs a state, got {type(state).__name__}.")


@expectation.register(State)
@jax.jit
def _of_state(state: State, observable: Terms) -> Complex[Array, "*times"]:
    return jnp.sum(state.vector.conj() * _image(observable, state.lattice, state.vector), axis=-1)


@expectation.register(DensityMatrix)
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


def _image(observable: Terms, lattice: Lattice, vectors: Array) -> Array:
    observable = checked_observable(observable, lattice)
    layout = layout_of([observable], lattice.dims)
    return apply(layout, tables_of(layout, [observable])[0], vectors)
