"""Initial states on their way into either arithmetic, with no rounding."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxdyn.dynamics.stepping.arithmetic import Arithmetic, Extended
from jaxdyn.model.lattice import Lattice
from jaxdyn.model.states import State, assemble_state, factors_of, limbs_of
from jaxdyn.precision import fixed as fx
from jaxdyn.precision import wide_form


class Start(NamedTuple):
    """A state as 2^exponent times numbers of norm at most 1: its factors, or its amplitudes.

    Real `numbers` are wide, and have yet to be divided by 2^exponent.
    """

    numbers: Array
    is_product: bool
    exponent: Int[Array, ""]
    norm: Float[Array, ""]


def start_of(state: State) -> Start:
    """The most exact form that `state` has."""
    if (factors := factors_of(state)) is not None:
        return Start(factors, True, jnp.zeros((), int), jnp.ones(()))
    norm, limbs = jnp.linalg.norm(lax.stop_gradient(state.vector)), limbs_of(state)
    exponent = fx.exponent_above(norm)
    return Start(
        state.vector * fx.two_to(-exponent) if limbs is None else limbs, False, exponent, norm
    )


def expand(ar: Arithmetic, factors: Array, dims: tuple[int, ...]) -> Array:
    """The amplitudes of a product state, from its factors on sites of these dimensions."""
    # Two halves are built side by side, a site at a time. An odd one gets a spare site in |0>.
    half, spare = math.ceil(len(dims) / 2), len(dims) % 2
    padded = jnp.concatenate([ar.lift(np.eye(spare, factors.shape[-1])), factors], axis=-2)
    shapes = ((1,) * spare + dims[: half - spare], dims[half - spare :])
    left, right = map(math.prod, shapes)
    labels = np.zeros((half, 2, max(left, right)), int)
    for k, shape in enumerate(shapes):
        labels[:, k, : math.prod(shape)] = np.indices(shape).reshape(half, -1)

    def extend(halves: Array, site: Array) -> tuple[Array, None]:
        pair = padded[..., site + np.array([[0], [half]]), jnp.asarray(labels)[site]]
        return ar.multiply(halves, pair), None

    halves = lax.scan(extend, ar.lift(np.ones(labels.shape[1:])), jnp.arange(half))[0]
    product = ar.matmul(halves[..., 0, :left, None], halves[..., 1, None, :right])
    return product.reshape(*product.shape[:-2], -1)


def run_core(
    ar: Arithmetic,
    core: wide_form.Core,
    fixed: tuple[Array, ...],
    inputs: tuple[Array, ...],
    exponent_in: Array,
    exponent_out: Array,
) -> Array:
    """2^exponent_out · core(inputs): a complex array, or a wide one.

    `core` is told 0 limbs for double precision.
    """
    if isinstance(ar, Extended):
        return wide_form.in_limbs(core, ar.limbs, fixed, inputs, exponent_in, exponent_out)
    return core(0, fixed, inputs) * fx.two_to(exponent_out)


def finished(
    lattice: Lattice, like: State, result: Array, error: Array, digits: int | None
) -> State:
    """A state, or a stack of them, from the result of `run_core`."""
    vector = result if digits is None else wide_form.rounded(result)
    # A failed step shows in the bound.
    error = lax.stop_gradient(error + 0 * jnp.abs(vector).max(axis=-1))
    limbs = None if digits is None else jnp.moveaxis(result, (0, 1), (-3, -2))
    return assemble_state(
        lattice,
        error,
        vector=vector,
        limbs=limbs,
        digits=digits,
        estimate=like.error_is_estimate,
    )
