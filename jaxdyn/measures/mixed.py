"""The entropy of a density matrix, and the checks that the measures of mixed states share."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxdyn.precision.linalg import singly
from jaxdyn.spectra import margins, renyi
from jaxdyn.spectra.margins import COARSE, unless
from jaxdyn.spectra.matrices import svd_rounding
from jaxdyn.spectra.singular_values import singular_values
from jaxdyn.states.matrices import DensityMatrix
from jaxdyn.support.bound import NOISE
from jaxdyn.support.checks import PrecisionWarning, known, warn
from jaxdyn.support.pytrees import for_each
from jaxdyn.tensors.mps import MPS
from jaxdyn.tensors.traces import trace as chain_trace

_CURE = "That is the .error of the state: lower any tolerance= or error=, or raise bond= or width=."
# An eigenvalue below minus this share of the trace is more than the rounding of a user's matrix.
_NEGATIVE = 1e-6


def refuse_if_open(answers: Array, question: str) -> Array:
    words = f"{question} is left open by more than 0.01, or the state is zero or not finite."
    margins.refuse(jnp.isnan(answers), lambda: f"{words} {_CURE}")
    return answers


@jax.jit
def _is_positive(rho: DensityMatrix) -> Bool[Array, "*batch"]:
    def one(rho: DensityMatrix) -> Array:
        slack = rho.error + _NEGATIVE * jnp.abs(jnp.trace(rho.matrix))
        factor = singly(jnp.linalg.cholesky, rho.matrix + slack * jnp.eye(len(rho.matrix)))
        return jnp.isfinite(factor).all() | ~rho.matrix.any()

    return for_each(one, lax.stop_gradient(rho))


def if_positive(answers: Array, *states: object) -> Array:
    """`answers`, with a warning if a matrix is no density matrix, or NaN if that is hidden."""
    for rho in (x for x in states if isinstance(x, DensityMatrix)):
        positive = _is_positive(rho)
        if (flags := known(positive)) is None:
            open_ = ~positive[(..., *[None] * (answers.ndim - positive.ndim))]
            answers = unless(open_, answers, answers)
        elif not flags.all():
            warn(
                "This matrix has a negative eigenvalue, so it is no density matrix, and the answer "
                "has no meaning. Set its negative eigenvalues to zero first.",
                PrecisionWarning,
            )
    return answers


def eigenvalue_floor(rho: DensityMatrix) -> Float[Array, ""]:
    """A bound on the error of each eigenvalue."""
    return lax.stop_gradient(
        rho.bound.counted + svd_rounding(rho.matrix) * jnp.linalg.norm(rho.matrix)
    )


def entropy(rho: DensityMatrix | MPS, alpha: ArrayLike = 1) -> Float[Array, "..."]:
    """ln(tr ρ^α)/(1 − α) of a density matrix scaled to unit trace; −tr ρ ln ρ at α = 1.

    Eigenvalues at the level of rounding count as zero. For a part of a pure state, `schmidt` sees
    much smaller ones.

    Args:
        rho: A density matrix, or a stack of them. For a subsystem, pass `reduced(x, sites)`.
            A mixed `MPS` has the order 2 alone, which is minus the logarithm of its purity.
        alpha: One order in [0, ∞], or an array of them.

    Returns:
        One number for each matrix and each order.

    >>> print(f"{entropy(jd.DensityMatrix(jd.Lattice((1,)), [[0.5, 0], [0, 0.5]])):.4f}")
    0.6931
    """
    if isinstance(rho, MPS) and rho.is_mixed:
        if np.any(known(alpha) != 2):
            raise ValueError(
                "Of a whole chain of tensors only entropy(rho, 2) can be found. For a few sites "
                "pass reduced(rho, sites)."
            )
        return refuse_if_open(_second_entropies(rho), "entropy(alpha=2)")
    if not isinstance(rho, DensityMatrix):
        raise TypeError(
            f"entropy() needs a DensityMatrix, got {type(rho).__name__}. For a subsystem pass "
            "reduced(state, sites), or use schmidt(state, cut).renyi(alpha)."
        )
    entropies, gaps, kinked = _entropies(rho, renyi.checked_orders(alpha))
    refuse_if_open(entropies, f"entropy(alpha={alpha})")
    margins.flag_gap(gaps, alpha, lambda: "For a part of a pure state use schmidt().")
    entropies = margins.with_kink(entropies, kinked, rho.error, f"entropy(alpha={alpha})")
    return if_positive(entropies, rho)


@jax.jit
def _second_entropies(rho: MPS) -> Float[Array, "*stack"]:
    def one(rho: MPS) -> Array:
        purity = rho.overlap(rho).real / jnp.abs(chain_trace(rho._chain)) ** 2
        error = rho.bound.counted / (1 if rho.bound.norm == "relative frobenius" else purity**0.5)
        value = -jnp.log(purity)
        return unless(~(2 * error <= margins.ABSOLUTE_MARGIN), value, value)

    return for_each(one, rho)


@jax.jit
def _entropies(rho: DensityMatrix, orders: Array) -> tuple[Array, Array, Array]:
    def one(rho: DensityMatrix) -> tuple[Array, Array, Array]:
        trace = jnp.trace(rho.matrix).real
        floor = eigenvalue_floor(rho) / lax.stop_gradient(trace)
        noise = jnp.minimum(floor, NOISE)
        weights, spread = singular_values(rho.matrix / trace, noise)
        kept, fixed = weights > noise, lax.stop_gradient(weights)
        roots = jnp.sqrt(jnp.where(kept, weights, 1)) * kept
        margin = jnp.minimum(jnp.sqrt(floor), floor / jnp.sqrt(fixed))
        # What the zero eigenvalues gain, and the second derivatives at ties.
        gain = lax.stop_gradient(jnp.sum(weights * kept)) - jnp.sum(weights * kept)

        def at(alpha: Array) -> tuple[Array, Array, Array]:
            value = renyi.entropy(roots, kept, alpha)
            a, logs = lax.stop_gradient((jnp.minimum(alpha, 1e6), value + jnp.log(fixed + noise)))
            low = jnp.log(noise) + lax.stop_gradient(value)
            slope = -a * low * renyi.exprel((a - 1) * low)
            curvature = -a * jnp.exp(jnp.minimum((a - 1) * logs, 600)) / (fixed + noise)
            value += slope * gain + jnp.sum(kept * curvature * spread) / 2
            lower, upper = renyi.entropy_bounds(jnp.sqrt(fixed), margin, lax.stop_gradient(alpha))
            open_ = margins.too_wide(lower, upper, floor > COARSE) | jnp.isnan(value)
            kinked = (alpha <= 0.5) & margins.has_gap_to_zeros(fixed, noise)
            return unless(open_, value, weights[0]), upper - lower, kinked

        return jax.tree.map(lambda x: x.reshape(orders.shape), jax.vmap(at)(orders.ravel()))

    return for_each(one, rho)
