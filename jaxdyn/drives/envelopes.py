"""Pinned ends and joint limits for sums of functions that each fill the whole window.

Every limit is convex. So a drive is shrunk towards an *anchor*, which has the pinned ends and lies
inside the limits at all other times, until an envelope about it fits.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from jaxdyn.drives.limits import SAFETY, Limits, PerControl, Series

Shape = Float[Array, "intervals degree+1"]
# An envelope has so many cells for each degree.
_CELLS = 32


class _Envelope(NamedTuple):
    """The drive lies in the convex hull of the boxes `centres` ± `widths`.

    The first two boxes are its values at the two ends of the window.
    """

    centres: Float[Array, "boxes controls"]
    widths: Float[Array, "boxes controls"]


def _envelope(series: Series) -> _Envelope:
    degree = max(series.shape[1] - 1, 1)
    x = -np.cos(np.linspace(0, np.pi, _CELLS * degree + 1))
    at_nodes = chebyshev.chebvander(x, series.shape[1] - 1)
    second = chebyshev.chebder(np.eye(series.shape[1]), 2)
    values, bends = at_nodes @ series, jnp.abs(at_nodes[:, : len(second)] @ second @ series)
    # By Bernstein's inequality, u'' passes its values at the nodes by at most this share.
    slack = (np.pi / _CELLS) ** 2 / 7 * bends.max(axis=1, keepdims=True)
    bend = jnp.maximum(bends[:, 1:], bends[:, :-1]) + slack
    # On a cell u lies between two parabolas, whose middle Bézier points are this far off the chord.
    sag = (bend * np.diff(x)[None, :, None] ** 2 / 4).reshape(-1, series.shape[2])
    middles = ((values[:, 1:] + values[:, :-1]) / 2).reshape(sag.shape)
    nodes = jnp.roll(values.reshape(-1, series.shape[2]), 1, axis=0)
    return _Envelope(jnp.vstack([nodes, middles]), jnp.vstack([0 * nodes, sag]))


def _share(at_anchor: Array, at_drive: Array, limit: Array) -> Array:
    """How far from the anchor a convex function is sure to stay within its limit, in every box."""
    rise, room = at_drive - at_anchor, jnp.maximum(limit - at_anchor, 0)
    # What is pinned on a limit differs from its anchor only by rounding.
    passes = (rise > room) & (rise > 2e-15 * jnp.abs(at_drive).max(axis=0, keepdims=True))
    return jnp.where(passes, room / jnp.where(passes, rise, 1), 1).min(axis=0)


def _zero_at_ends(shape: Series, odd: Shape) -> Series:
    """`shape`, less a constant and a multiple of an odd function."""
    first, last = (-1.0) ** np.arange(shape.shape[1]) @ shape[0], shape[-1].sum(axis=0)
    tilt = odd[..., None] / odd[-1].sum() * ((last - first) / 2)[None, None]
    return (shape - tilt).at[:, 0].add(-(last + first)[None] / 2)


def _bump(odd: Shape, even: Shape) -> Shape:
    """An even function that is monotonic on each half, scaled to be 0 at the ends and 1 between."""
    count, degree = even.shape[0], even.shape[1] - 1
    middle = even[count // 2] @ chebyshev.chebvander(count % 2 - 1.0, degree)[0]
    bump = even.at[:, 0].add(-even[-1].sum()) / (middle - even[-1].sum())
    # A nearly flat function has its rounding magnified, which must not move the ends.
    return _zero_at_ends(bump[..., None], odd)[..., 0]


def _anchor(limits: Limits, levels: PerControl, bump: Shape) -> Series:
    """A drive that is at `levels` in the middle, and goes to the ends where those are pinned."""
    ends = (
        levels if limits.ends is None else jnp.where(np.array(limits.pinned), limits.ends, levels)
    )
    return (bump[..., None] * (levels - ends)[None, None]).at[:, 0].add(ends[None])


def within_limits(
    limits: Limits,
    basis: Float[Array, "intervals degree+1 functions"],
    weights: Float[Array, "functions controls"],
    odd: int,
    even: int,
) -> Series:
    """A drive within the bounds, the ends and the joint limits, from weights in [−1, 1].

    The first function of the basis is 1. For pinned ends, `odd` and `even` are the slowest others.
    """
    middle, half = (limits.low + limits.high) / 2, (limits.high - limits.low) / 2
    bump = jnp.zeros(basis.shape[:2])
    shape = jnp.einsum("inf,fc->inc", basis, weights)
    if limits.ends is not None:
        # For a pinned control the bump takes the place of the constant.
        pinned, bump = np.array(limits.pinned), _bump(basis[..., odd], basis[..., even])
        own = _zero_at_ends(shape, basis[..., odd]) + bump[..., None] * weights[None, :1]
        shape = jnp.where(pinned[None, None], own, shape)
        weights = weights.at[odd].multiply(~pinned)

    # Each ray of weights is scaled to meet a bound where it leaves their box. Shrinking only the
    # drives that pass a bound would leave most of the box flat, and a search could not come back.
    anchor, swing = _anchor(limits, middle, bump), shape * half[None, None]
    radius = jnp.maximum(jnp.abs(weights).max(axis=0), 1e-30)[None, None]
    inner, outer = _envelope(anchor), _envelope(anchor + swing / radius)
    above, below = (
        _share(
            sign * inner.centres + inner.widths, sign * outer.centres + outer.widths, bound[None]
        )
        for sign, bound in ((1, limits.high), (-1, -limits.low))
    )
    series = anchor + swing * jnp.minimum(above, below)[None, None]
    if not limits.joint:
        return series

    anchor, shares = _anchor(limits, limits.quietest, bump), jnp.ones_like(half)
    envelopes = _envelope(anchor), _envelope(series)
    for group, radius in limits.joint:
        sizes = [(jnp.abs(x.centres) + x.widths)[:, group] for x in envelopes]
        at_anchor, at_drive = (jnp.sqrt(jnp.sum(x**2, axis=1) + 1e-300) for x in sizes)
        shares = shares.at[np.array(group)].min(_share(at_anchor, at_drive, radius * SAFETY))
    return anchor + (series - anchor) * limits.in_common(shares[None, None])
