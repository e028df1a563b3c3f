"""Rényi entropies of a list of Schmidt values, for every order in [0, ∞]."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxdyn._checks import known

Values = Float[Array, " n"]
Scalar = Float[Array, ""]


def checked_orders(alpha: ArrayLike) -> Float[Array, "*alpha"]:
    """`alpha` as an array of orders in [0, ∞]."""
    value = known(alpha)
    if value is not None and (value.dtype.kind not in "iuf" or not np.all(value >= 0)):
        raise ValueError(f"alpha must be zero or more, and may be inf; got {alpha}.")
    return jnp.asarray(alpha, float)


def _exprel(x: Array) -> Array:
    """(eˣ − 1)/x."""
    small = jnp.abs(x) < 1e-4
    safe = jnp.where(small, 1, x)
    return jnp.where(small, 1 + x / 2 * (1 + x / 3 * (1 + x / 4)), jnp.expm1(safe) / safe)


def entropy(
    values: Values, kept: Bool[Array, " n"], alpha: Scalar, spread: Values | None = None
) -> Scalar:
    """E_α of the kept values, which descend, after normalising their weights.

    Everything is relative to the largest value, so that a nearly product state keeps its digits.
    """
    rest = kept.at[0].set(False)
    log_ratio = 2 * jnp.log(jnp.where(rest, values, values[0]) / values[0])
    log_top = -jnp.log1p(jnp.sum(jnp.where(rest, jnp.exp(log_ratio), 0)))
    log_p = log_ratio + log_top

    near, infinite = jnp.abs(alpha - 1) < 0.125, jnp.isinf(alpha)
    t = jnp.where(near, alpha - 1, 0)
    slope = jnp.sum(jnp.where(kept, jnp.exp(log_p) * log_p * _exprel(t * log_p), 0))
    a = jnp.where(near | infinite, 2, alpha)
    far = (a * log_top + jnp.log1p(jnp.sum(jnp.where(rest, jnp.exp(a * log_ratio), 0)))) / (1 - a)
    result = jnp.where(
        near, -slope / _exprel(jnp.log1p(t * slope)), jnp.where(infinite, -log_top, far)
    )

    if spread is not None:
        a, y = lax.stop_gradient((jnp.where(infinite, 1, alpha), log_p + result))
        exponent = jnp.minimum((a - 1) * y, 600)
        curvature = -a * (2 * jnp.exp(exponent) + y * _exprel(exponent))
        curvature = jnp.where(kept, curvature, jnp.where(a > 1, a / (a - 1), 0))
        curvature = jnp.where(infinite, jnp.arange(len(values)) > 0, curvature)
        result += jnp.sum(spread * curvature) * lax.stop_gradient(jnp.exp(log_top) / values[0] ** 2)
    return jnp.where(kept[0] & (alpha >= 0), result + 0.0, jnp.nan)


def entropy_bounds(values: Values, margin: Values, alpha: Scalar) -> tuple[Scalar, Scalar]:
    """Bounds on E_α over all spectra that lie within `margin` of `values`.

    The weights are boxed in. The most peaked distribution in the box majorises every other, and
    the flattest is majorised by every other, so the two bound all orders at once.
    """
    low, high = jnp.maximum(values - margin, 0), values + margin
    least = low / jnp.linalg.norm(high)
    peaked = least.at[0].set(jnp.sqrt(1 - jnp.sum(least[1:] ** 2)))
    most = jnp.minimum(high / jnp.linalg.norm(low), 1)
    beyond = jnp.append(lax.cumsum(most[1:] ** 2, reverse=True), 0)
    flat = jnp.minimum(most, jnp.sqrt(jnp.max((1 - beyond) / jnp.arange(1, len(values) + 1))))
    lower, upper = jax.vmap(lambda x: entropy(x, x > 0, alpha))(jnp.stack([peaked, flat]))
    return lower * (1 - 1e-14), upper * (1 + 1e-14)
