"""The spectrum, in fixed point, of a product whose factors are known to half as many digits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdyn.precision import fixed as fx
from jaxdyn.precision import peeling
from jaxdyn.precision.fixed import Limbs
from jaxdyn.spectra.factored import floor_lines


class DeepFactor(NamedTuple):
    """One side of a product.

    Attributes:
        vectors: A basis of the side, as rows in limbs.
        spread, remainder: Whatever multiplies the other side's error is, along any directions, at
            most `spread` times as large as these vectors, plus `remainder`.
        error: The norm of this side's error.
    """

    vectors: Limbs
    spread: float
    remainder: float
    error: float


@jax.jit
def values_and_floor(
    matrix: Limbs, left: DeepFactor, right: DeepFactor, noise: Float[Array, ""]
) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """The singular values, and what the factors' errors add to them beyond a relative 5e-10.

    Values far under `noise` are not worked out.
    """
    # A factor's rows are wanted only down to the root of the noise, and so in half the limbs.
    limbs = len(matrix) // 2 + 1
    factors = (left.vectors[:limbs].swapaxes(2, 3), right.vectors[:limbs])
    values, (alpha, beta) = peeling.values_with_rows(matrix, noise, factors)
    rounding = fx.unit(limbs) * 2**10
    alpha, beta = (x.spread * (1.01 * y + rounding) for x, y in ((left, alpha), (right, beta)))
    rest = left.error * (right.remainder + right.error) + right.error * left.remainder
    # The last row stands for all the directions that were not peeled.
    peeled = jnp.append(jnp.where(values > noise, values, 0), 0)
    slopes, offsets = floor_lines(peeled, left.error * beta, right.error * alpha, rest)
    floor = jnp.where(slopes <= peeling.RELATIVE_ERROR / 2, offsets, jnp.inf).min()
    return jnp.sort(values, descending=True), floor
