"""From a state or an operator to its Schmidt spectrum."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxdyn._checks import require_memory
from jaxdyn.dynamics.chebyshev import ROUNDOFF
from jaxdyn.model.lattice import Cut, Sides, split_sites
from jaxdyn.model.operators import DensityMatrix, Operator, split_operator
from jaxdyn.model.states import FEWER_SITES, State
from jaxdyn.precision import peeling
from jaxdyn.precision.lifted import Wide
from jaxdyn.precision.svd import singular_values
from jaxdyn.spectra.spectrum import Spectrum


@functools.singledispatch
def schmidt(x: object, cut: Cut) -> Spectrum:
    """The Schmidt spectrum of a state or, scaled so that Σλ² = 1, of an operator or a channel.

    `cut` is a count of leading sites, or a collection of sites. A stack of states gives a stack
    of spectra.

    >>> import jaxdyn as jd
    >>> bell = jd.State(jd.Lattice((2,)), [0.6, 0, 0, 0.8])
    >>> print(jd.schmidt(bell, cut=1).values)
    [0.8 0.6]
    """
    raise TypeError(
        f"schmidt() needs a state or an operator, got {type(x).__name__}. "
        "Wrap a vector as State(lattice, vector)."
    )


@schmidt.register(State)
def _(state: State, cut: Cut) -> Spectrum:
    sides = state.lattice.sides(cut)
    size = 48 * (
        state.lattice.dim * state.error.size if state._limbs is None else state._limbs.size
    )
    require_memory(size, f"The spectrum of {state.lattice.size} sites", FEWER_SITES)
    return _of_state(state, sides)


@functools.partial(jax.jit, static_argnums=1)
def _of_state(state: State, sides: Sides) -> Spectrum:
    if state.error.ndim:
        return jax.vmap(lambda one: _of_state(one, sides))(state)
    if state.digits is None or state._limbs is None:
        return spectrum_of(split_sites(state.vector, sides, state.lattice.local_dim), state.error)
    matrix = split_sites(state._limbs, sides, state.lattice.local_dim)
    return extended_spectrum_of(matrix, state.error, state.digits, jnp.linalg.norm(state.vector))


@schmidt.register(Operator)
@schmidt.register(DensityMatrix)
def _(operator: Operator | DensityMatrix, cut: Cut) -> Spectrum:
    return _of_operator(operator, operator.lattice.sides(cut))


@functools.partial(jax.jit, static_argnums=1)
def _of_operator(operator: Operator | DensityMatrix, sides: Sides) -> Spectrum:
    if operator.error.ndim:
        return jax.vmap(lambda one: _of_operator(one, sides))(operator)
    matrix, norm = operator.matrix, jnp.linalg.norm(operator.matrix)
    error = operator.error * (math.sqrt(len(matrix)) if isinstance(operator, Operator) else 1)
    split = split_operator(matrix, sides, operator.lattice.local_dim)
    return spectrum_of(split / norm, 2 * error / norm)


def spectrum_of(matrix: Complex[Array, "m n"], error: Float[Array, ""]) -> Spectrum:
    """The singular values of a matrix that is known to within `error`."""
    rounding = ROUNDOFF * (8 + 2 * math.sqrt(min(matrix.shape)) + math.log2(matrix.size))
    floor = lax.stop_gradient(error + rounding * jnp.linalg.norm(lax.stop_gradient(matrix)))
    values, spread = singular_values(matrix, floor)
    return Spectrum(values, floor, spread)


def extended_spectrum_of(matrix: Wide, error: Array, digits: int, norm: Array) -> Spectrum:
    """`spectrum_of` for a matrix in fixed point, of the given Frobenius norm."""
    # The second term covers the rounding of the peeling.
    floor = lax.stop_gradient(error + 10.0**-digits * (0.5 + 1e-6 * norm))
    return Spectrum(peeling.singular_values(matrix, floor), floor, None, peeling.RELATIVE_ERROR)
