"""The jumps of a Smooth drive, which move with its parameters.

The function's own derivative knows nothing of them. So the edge of a cell that lies on a jump is
made to follow the switch that causes it, and samples then check that the jump went where the
switch said.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdyn.drives.recording import Recording
from jaxdyn.support.guards import generic, handle_of, no_derivative

# A cell is halved at most so many times, and so a jump is found to within 2^-DEEPEST.
DEEPEST = 50
# The relative change of the parameters with which a jump is tried.
_TRIAL = 1e-7
# A jump that is smaller than this share of its control is taken for rounding.
_NEGLIGIBLE = 1e-9


def following_jumps(function: Recording, t: Array, duration: Array) -> Float[Array, ""]:
    """`t`, moving with the parameters as any jump of the drive at that time does."""
    if not function.parameters:
        return t
    gaps, slopes = jax.jvp(lax.stop_gradient(function).switches, (t,), (jnp.ones_like(t),))
    if not gaps.size:
        return t
    near = jnp.abs(gaps) < 2.0 ** (4 - DEEPEST) * duration * jnp.abs(slopes)
    near &= jnp.isfinite(slopes)
    which = near.argmax()
    rate = jnp.where(near[which], 1 / slopes[which], 0)
    # Away from a jump the switches may have infinite slopes, which must reach no parameter.
    point = [jnp.where(near[which], x, lax.stop_gradient(x)) for x in function.point]
    # Each of Newton's steps makes one more derivative of the position right.
    for _ in range(2):
        gap = jnp.where(near[which], function.with_parameters(point).switches(t)[which], 0)
        t -= rate * (gap - lax.stop_gradient(gap))
    return t


def unexplained(
    function: Recording,
    edges: Float[Array, " edges"],
    duration: Float[Array, ""],
    sizes: Float[Array, " controls"],
) -> Bool[Array, " parameters"]:
    """For each parameter, whether it moves some jump otherwise than `following_jumps` says."""
    if not (point := function.point):
        return jnp.zeros(0, bool)

    def step_at(drive: Recording, t: Array, reach: Array) -> Float[Array, " controls"]:
        before, after = jax.vmap(drive)(t + reach * np.array([-1, 1]))
        return after - before

    def at_edge(t: Array, change: list[Array]) -> Array:
        # A jump keeps its height as one looks closer, and a steep slope does not.
        reaches = 2.0**-DEEPEST * duration * np.array([4, 64])
        close, wide = jax.vmap(lambda reach: step_at(function, t, reach))(reaches)
        is_jump = (jnp.abs(close - wide) < jnp.abs(close) / 8) & (
            jnp.abs(close) > _NEGLIGIBLE * sizes
        )
        _, shift = jax.jvp(
            lambda x: following_jumps(function.with_parameters(x), t, duration), (point,), (change,)
        )
        moved = function.with_parameters([x + dx for x, dx in zip(point, change, strict=True)])
        reach = 1e-3 * jnp.maximum(jnp.abs(shift), _TRIAL * duration)
        miss = jnp.abs(step_at(moved, t + shift, reach) - close)
        is_lost = miss > jnp.abs(close) / 100 + 100 * _TRIAL * sizes
        return jnp.any(is_jump & is_lost) & (t > 0) & (t < duration)

    def for_parameter(k: Array) -> Array:
        change = [
            (
                _TRIAL * generic(x, i) * jnp.maximum(jnp.abs(x), duration.clip(max=1)) * (i == k)
            ).astype(x.dtype)
            for i, x in enumerate(point)
        ]
        return jax.vmap(at_edge, (0, None))(edges, change).any()

    return lax.map(for_parameter, jnp.arange(len(point)))


def doubt_of(function: Recording, lost: Bool[Array, " parameters"]) -> Float[Array, ""]:
    """Zero, whose derivative is NaN in each parameter that is `lost`."""
    handles = [handle_of([x]) for x in function.point]
    return no_derivative(jnp.stack(handles), lost).sum() if handles else jnp.zeros(())
