"""Expectation values of sums of local terms."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from jaxdyn.dynamics.hops import apply, layout_of, tables_of
from jaxdyn.model.states import State
from jaxdyn.model.terms import Terms


@functools.singledispatch
def expectation(state: object, observable: Terms) -> Complex[Array, "*times"]:
    """<ψ|O|ψ> or tr(ρO), for a sum of terms O that need not be Hermitian."""
    raise TypeError(f"expectation() needs a state, got {type(state).__name__}.")


@expectation.register(State)
@jax.jit
def _of_state(state: State, observable: Terms) -> Complex[Array, "*times"]:
    if not isinstance(observable, Terms):
        raise TypeError(f"observable must be made by terms(), got {type(observable).__name__}.")
    observable.check_fits(state.lattice)
    layout = layout_of([observable], state.lattice.size, state.lattice.local_dim)
    image = apply(layout, tables_of(layout, [observable])[0], state.vector)
    return jnp.sum(state.vector.conj() * image, axis=-1)
