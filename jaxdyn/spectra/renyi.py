"""Rényi entropies of a list of Schmidt values, for every order in [0, ∞]."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxdyn.support.checks import known

Values = Float[Array, " n"]
Scalar = Float[Array, ""]

# The factor by which a second derivative that is infinite is made to stand out. It is small enough
# that values at the level of rounding, which gain almost no weight, add nothing.
STEEP = 1e14


def checked_orders(alpha: ArrayLike) -> Float[Array, "*alpha"]:
    """`alpha` as an array of orders in [0, ∞]."""
    value = known(alpha)
    if value is not None and (value.dtype.kind not in "iuf" or not np.all(value >= 0)):
        raise ValueError(f"alpha must be zero or more, and may be inf; got {alpha}.")
    return jnp.asarray(alpha, float)


def exprel(x: Array) -> Array:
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

    # The usual formula is 0/0 at α = 1, so nearby orders take one with that factor divided out.
    near, infinite = jnp.abs(alpha - 1) < 0.125, jnp.isinf(alpha)
    t = jnp.where(near, alpha - 1, 0)
    slope = jnp.sum(jnp.where(kept, jnp.exp(log_p) * log_p * exprel(t * log_p), 0))
    a = jnp.where(near | infinite, 2, alpha)
    far = (a * log_top + jnp.log1p(jnp.sum(jnp.where(rest, jnp.exp(a * log_ratio), 0)))) / (1 - a)
    result = jnp.where(
        near, -slope / exprel(jnp.log1p(t * slope)), jnp.where(infinite, -log_top, far)
    )

    if spread is not None:
        # The spreads are zero, and add only the second derivatives at ties and zeros.
        a, y = lax.stop_gradient((jnp.where(infinite, 1, alpha), log_p + result))
        exponent = jnp.minimum((a - 1) * y, 600)
        curvature = -a * (2 * jnp.exp(exponent) + y * exprel(exponent))
        curvature = jnp.where(kept, curvature, jnp.where(a > 1, a / (a - 1), STEEP * (a > 0)))
        curvature = jnp.where(infinite, jnp.arange(len(values)) > 0, curvature)
        result += jnp.sum(spread * curvature) * lax.stop_gradient(jnp.exp(log_top) / values[0] ** 2)
    return jnp.where(kept[0] & (alpha >= 0), result + 0.0, jnp.nan)


def entropy_bounds(
    values: Values,
    margin: Values,
    alpha: Scalar,
    log_size: float | None = None,
    shells: Float[Array, "2 shells"] | None = None,
) -> tuple[Scalar, Scalar]:
    """Bounds on E_α over all spectra that lie within `margin` of `values`.

    The weights are boxed in. The most peaked distribution in the box majorises every other, and
    the flattest is majorised by every other, so the two bound all orders at once.

    With `log_size` there are up to e^log_size values. The zeros among `values`, and all those
    beyond them, then have a norm within the last margin between them. `shells` may say more: the
    log of the rank at which each ends, and the log of a bound on its norm.
    """
    listed, pool = (values > 0, margin[-1]) if log_size is not None else (True, 0.0)
    low, high = jnp.maximum(values - margin, 0), jnp.where(listed, values + margin, 0)
    least = low / jnp.hypot(jnp.linalg.norm(high), pool)
    peaked = least.at[0].set(jnp.sqrt(1 - jnp.sum(least[1:] ** 2)))
    weight = 0.0 if log_size is None else (pool / jnp.linalg.norm(low)) ** 2
    most = jnp.minimum(high / jnp.linalg.norm(low) / jnp.sqrt(1 - weight), 1)
    beyond = jnp.append(lax.cumsum(most[1:] ** 2, reverse=True), 0)
    flat = jnp.minimum(most, jnp.sqrt(jnp.max((1 - beyond) / jnp.arange(1, len(values) + 1))))
    lower, upper = jax.vmap(lambda x: entropy(x, x > 0, alpha))(jnp.stack([peaked, flat]))
    if log_size is not None:
        log_count: ArrayLike = log_size
        if shells is not None:
            # An entropy falls with its order, so one under 1 serves all that are larger.
            a, own = jnp.minimum(alpha, 0.9), np.log(len(values) + 1)
            powers = (1 - a) * shells[0] + 2 * a * jnp.minimum(shells[1] - jnp.log(pool), 0)
            total = jax.nn.logsumexp(jnp.append(powers, (1 - a) * own + np.log(2)))
            log_count = jnp.minimum(total / (1 - a), log_size)
        both = with_pool(upper, weight, log_count, alpha)
        upper = jnp.where(weight < 0.5, jnp.minimum(both, log_size), log_size) + 0 * values[0]
    return lower * (1 - 1e-14), upper * (1 + 1e-14)


def bounds_with_rest(
    values: Values, margin: Values, rest: Scalar, slack: Scalar, log_count: float, alpha: Scalar
) -> tuple[Scalar, Scalar]:
    """`entropy_bounds` where up to e^log_count smaller values follow, of norm `rest` ± `slack`."""
    lower, upper = entropy_bounds(values, margin, alpha)
    ends = jnp.maximum(rest + jnp.stack([-slack, slack]), 0)
    listed = (jnp.linalg.norm(x) for x in (values + margin, jnp.maximum(values - margin, 0)))
    weights = ends**2 / (ends**2 + jnp.stack(list(listed)) ** 2)
    fewest = jnp.maximum(2 * jnp.log(ends[0] / (values[-1] + margin[-1])), 0)
    # In the weight of the rest, the entropy rises to one peak and falls again.
    low = jax.vmap(lambda w: jnp.where(w > 0, with_pool(lower, w, fewest, alpha), lower))(weights)
    peak = jnp.clip(jax.nn.sigmoid(log_count - upper), weights[0], weights[1])
    return jnp.maximum(low.min() - 1e-14, 0), with_pool(upper, peak, log_count, alpha) * (1 + 1e-14)


def with_pool(own: Scalar, weight: ArrayLike, log_count: ArrayLike, alpha: Scalar) -> Scalar:
    """E_α of a distribution of entropy `own` that gives `weight` to e^log_count equal values."""
    shares = jnp.stack([1 - weight, jnp.maximum(weight, 1e-300)])
    parts, t = jnp.stack([own, jnp.asarray(log_count)]) - jnp.log(shares), 1 - alpha
    near = jnp.abs(t) * parts.max() < 1
    mean = jnp.sum(shares * parts * exprel(jnp.where(near, t, 0) * parts))
    far = jax.nn.logsumexp(t * parts + jnp.log(shares)) / t
    general = jnp.where(near, mean / exprel(jnp.log1p(t * mean)), far)
    return jnp.where(jnp.isinf(alpha), parts.min(), general) + 1e-15
