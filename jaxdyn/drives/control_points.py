"""Pinned ends and joint limits for drives that stay within the convex hull of some points.

The points of a pulse are its amplitudes, and those of a spline are its B-spline coefficients. So it
is enough that each point meets the bounds and the joint limits, and that the outer two are pinned.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdyn.drives.limits import SAFETY, Limits
from jaxdyn.support.guards import clipped_rounding

Points = Float[Array, "points controls"]


class _Ranges(NamedTuple):
    """The range of each control at each point, and the value in it that is nearest to zero."""

    low: Points
    high: Points
    quietest: Points


def _ranges(limits: Limits, times: Float[Array, " points"]) -> _Ranges:
    low, high = (jnp.tile(x, (len(times), 1)) for x in (limits.low, limits.high))
    if limits.ends is not None:
        # A control can be no further from its pinned value than its slew rate has let it go.
        is_end = np.isin(np.arange(len(times)), [0, len(times) - 1])[:, None]
        elapsed = jnp.minimum(times - times[0], times[-1] - times)[:, None]
        reach = high - low if limits.slew is None else elapsed * limits.slew[None] * SAFETY**2
        reach, pinned = jnp.where(is_end, 0, reach), np.array(limits.pinned)[None]
        low = jnp.where(pinned, jnp.maximum(low, limits.ends[None] - reach), low)
        high = jnp.where(pinned, jnp.minimum(high, limits.ends[None] + reach), high)
    return _Ranges(low, high, jnp.clip(0, low, high))


def _towards_bounds(ranges: _Ranges, away: Points) -> Points:
    """How much of the way from its quietest value to a bound each control has gone."""
    room = jnp.where(away < 0, ranges.low, ranges.high) - ranges.quietest
    return away / jnp.where(room == 0, jnp.where(away < 0, -1, 1), room)


def _roundness(shares: Points) -> Float[Array, " points"]:
    """√(1 − Π(1 − x²)): a smooth radius that is 1 on the whole surface of the box."""
    square = jnp.zeros(len(shares))
    for share in shares.T:
        square += share**2 * (1 - square)
    return jnp.sqrt(square)


def _gauge(
    limits: Limits, linked: tuple[int, ...], ranges: _Ranges, away: Points
) -> Float[Array, " points"]:
    """The factor by which these controls have to shrink towards the quietest, to just fit."""
    gauge = _towards_bounds(ranges, away)[:, linked].max(axis=1)
    for group, radius in limits.joint:
        if group[0] in linked:
            centre, step = ranges.quietest[:, group], away[:, group]
            room = jnp.maximum((radius * SAFETY) ** 2 - jnp.sum(centre**2, axis=1), 1e-100)
            along, square = jnp.sum(centre * step, axis=1), jnp.sum(step**2, axis=1)
            gauge = jnp.maximum(gauge, (along + jnp.sqrt(along**2 + square * room + 1e-300)) / room)
    return gauge


def _off_centre(ranges: _Ranges, away: Points, linked: tuple[int, ...]) -> Points:
    """`away`, but a little way out where it is zero, since a ratio of radii is 0/0 there."""
    is_centred = (jnp.abs(_towards_bounds(ranges, away)[:, linked]) < 1e-30).all(axis=1)
    up, down = ranges.high - ranges.quietest, ranges.low - ranges.quietest
    outwards = 1e-20 * jnp.where(up > 0, up, jnp.where(down < 0, down, 1))
    return jnp.where(is_centred[:, None], outwards, away)


def points_of(limits: Limits, shape: Points, times: Float[Array, " points"]) -> Points:
    """Points within the bounds, the ends and the joint limits, from numbers in [−1, 1].

    Under a joint limit each ray of the box is scaled to end on the limit. Merely projecting would
    leave the corners flat, and a search that entered one could not come back inside.
    """
    ranges = _ranges(limits, times)
    points = (ranges.low + ranges.high) / 2 + shape * (ranges.high - ranges.low) / 2
    points = clipped_rounding(points, ranges.low, ranges.high)
    for linked in limits.linked:
        away = points - ranges.quietest
        probe = _off_centre(ranges, away, linked)
        radius = _roundness(_towards_bounds(ranges, probe)[:, linked])
        scaled = ranges.quietest + away * (radius / _gauge(limits, linked, ranges, probe))[:, None]
        points = points.at[:, linked].set(scaled[:, linked])
    return points


def shape_of(limits: Limits, points: Points, times: Float[Array, " points"]) -> Points:
    """The inverse of `points_of`. A point beyond the limits gives way to one on them."""
    ranges = _ranges(limits, times)
    points = jnp.clip(points, ranges.low, ranges.high)
    for linked in limits.linked:
        away = _off_centre(ranges, points - ranges.quietest, linked)
        shares = _towards_bounds(ranges, away)[:, linked]
        scale = _scale_for(shares, _gauge(limits, linked, ranges, away))
        points = points.at[:, linked].set((ranges.quietest + away * scale[:, None])[:, linked])
    half = (ranges.high - ranges.low) / 2
    return jnp.clip((points - ranges.low - half) / jnp.where(half > 0, half, 1), -1, 1)


def _scale_for(shares: Points, radius: Float[Array, " points"]) -> Float[Array, " points"]:
    """The multiple of each row of `shares` that has this roundness, by bisection."""
    most = 1 / shares.max(axis=1)

    def halve(k: Array, scale: Array) -> Array:
        trial = scale + most * 0.5 ** (k + 1)
        return jnp.where(_roundness(shares * trial[:, None]) <= radius, trial, scale)

    return lax.fori_loop(0, 53, halve, jnp.zeros_like(most))
