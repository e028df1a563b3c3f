"""From the matrix of a state across a cut to its `Spectrum`."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxdyn.precision import ROUNDOFF, peeling
from jaxdyn.precision.wide_form import Wide
from jaxdyn.spectra.leading import Mesh, leading_values
from jaxdyn.spectra.singular_values import singular_values
from jaxdyn.spectra.spectrum import Spectrum
from jaxdyn.support.bound import NOISE
from jaxdyn.support.checks import known

COUNT_CURE = "Raise count=, or leave it out. Beneath 1e-13 or so, pass digits= to evolve()."


def check_not_zero(nonzero: ArrayLike) -> None:
    """Raise if an operator is known to be zero."""
    if (flags := known(nonzero)) is not None and not flags.all():
        raise ValueError(
            "This operator is zero, so its Schmidt values cannot be scaled to Σλ² = 1. Check the "
            "factors and the differences that made it."
        )


def svd_rounding(matrix: Array) -> float:
    """The error of the SVD, relative to the matrix's norm."""
    sums = max(4 * min(matrix.shape), max(matrix.shape))
    return ROUNDOFF * (8 + math.sqrt(sums) + math.log2(matrix.size))


def spectrum_of(
    matrix: Complex[Array, "m n"],
    error: Float[Array, ""],
    cure: str | None = None,
    noise: float = NOISE,
) -> Spectrum:
    """The singular values of a matrix that is known to within `error`.

    Those beneath both the floor and `noise` times the norm have no derivatives.
    """
    norm = jnp.linalg.norm(lax.stop_gradient(matrix))
    floor = lax.stop_gradient(error + svd_rounding(matrix) * norm)
    values, spreads = singular_values(matrix, jnp.fmin(floor, noise * norm))
    return Spectrum(values, floor, spreads, _cure=cure)


def leading_spectrum_of(
    matrix: Complex[Array, "m n"], error: Float[Array, ""], count: int, mesh: Mesh
) -> Spectrum:
    """The `count` largest values, and the weight of the rest, without a whole SVD."""
    size, norm = min(matrix.shape), jnp.linalg.norm(lax.stop_gradient(matrix))
    count, known_to = min(count, size), error + svd_rounding(matrix) * norm
    values, rest, miss = leading_values(matrix, count, jnp.fmin(known_to, NOISE * norm), mesh)
    floor = lax.stop_gradient(known_to + miss)
    return Spectrum(values, floor, _rest=rest, _unlisted=size - count, _cure=COUNT_CURE)


def extended_spectrum_of(
    blocks: Sequence[Wide], error: Float[Array, ""], digits: int, norm: Float[Array, ""]
) -> Spectrum:
    """`spectrum_of` in fixed point, for a matrix with these diagonal blocks and this 2-norm.

    An entry of `blocks` is one matrix, or a stack of them along the third axis from the end.
    """
    # The second term covers the rounding of the peeling.
    floor = lax.stop_gradient(error + 10.0**-digits * (0.5 + 1e-6 * norm))
    noise = jnp.minimum(floor, NOISE * lax.stop_gradient(norm))

    def values_of(block: Wide) -> Float[Array, " values"]:
        if block.ndim == 4:
            return peeling.singular_values(block, noise)
        return lax.map(values_of, jnp.moveaxis(block, -3, 0)).ravel()

    values = jnp.sort(jnp.concatenate(list(map(values_of, blocks))), descending=True)
    return Spectrum(values, floor, None, peeling.RELATIVE_ERROR)
