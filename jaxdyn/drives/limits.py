"""Limits on a drive, and the shrinking that makes a drive meet them at every time."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.polynomial import chebyshev

from jaxdyn.drives.polynomial import chebyshev_nodes
from jaxdyn.support.checks import integer, known, numbers, positive
from jaxdyn.support.guards import clipped_rounding
from jaxdyn.support.pytrees import Picklable

Series = Float[Array, "intervals degree+1 controls"]
PerControl = Float[Array, " controls"]
# One value for all controls, or one for each, with None for a control that is free.
Ends = ArrayLike | Sequence[float | None] | None
# Some controls, and the limit on the root of the sum of their squares.
Joint = Sequence[tuple[Sequence[int], ArrayLike]] | None

# A drive keeps to this share of a limit, so that rounding does not take it over.
SAFETY = 1 - 1e-12


class Limits(Picklable):
    """For each control: low ≤ u ≤ high, |du/dt| ≤ slew and ∫u²dt ≤ energy.

    The slew rate of a pulse is each jump over the time between the middles of its two intervals.

    Attributes:
        ends, pinned: The value at which each control begins and ends, if it is pinned.
        groups, radii: The controls of each joint limit, and that limit.
    """

    low: PerControl
    high: PerControl
    slew: PerControl | None
    energy: PerControl | None
    ends: PerControl | None = None
    pinned: tuple[bool, ...] = eqx.field(static=True, default=())
    groups: tuple[tuple[int, ...], ...] = eqx.field(static=True, default=())
    radii: tuple[Float[Array, ""], ...] = ()

    def __init__(
        self,
        bounds: ArrayLike,
        slew: ArrayLike | None,
        energy: ArrayLike | None,
        duration: Array,
        ends: Ends = None,
        joint: Joint = None,
    ):
        pairs = jnp.atleast_2d(numbers(bounds, "bounds", real=True))
        value = known(pairs)
        if pairs.shape[1:] != (2,) or (value is not None and (value[:, 0] > value[:, 1]).any()):
            raise ValueError(
                f"bounds must be (low, high) with low ≤ high, or one such pair for each control; "
                f"got {bounds}."
            )
        self.low, self.high = pairs.T
        self.slew = _per_control(slew, "slew", len(pairs))
        self.energy = _per_control(energy, "energy", len(pairs))
        self.ends, self.pinned = _checked_ends(ends, len(pairs))
        self.groups, self.radii = _checked_joint(joint, len(pairs))
        self._refuse_contradictions(duration)
        # No control can use more of its range than its joint limit leaves it.
        for group, radius in self.joint:
            self.low = self.low.at[np.array(group)].max(-radius)
            self.high = self.high.at[np.array(group)].min(radius)

    def _refuse_contradictions(self, duration: Array) -> None:
        """Every drive is shrunk towards `resting`, which therefore has to meet every limit."""

        def refuse(broken: Array, message: str) -> None:
            if (flags := known(broken)) is not None and flags.any():
                raise ValueError(message.format(control=flags.argmax()))

        resting = self.resting
        refuse(
            (resting < self.low) | (resting > self.high),
            "ends is outside the bounds of control {control}. Widen bounds, or change ends.",
        )
        for group, radius in self.joint:
            for levels, name in ((self.quietest, "bounds"), (resting, "ends")):
                refuse(
                    jnp.linalg.norm(levels[np.array(group)]) * SAFETY > radius,
                    f"With these {name}, the controls {group} cannot meet their joint limit. "
                    f"Raise it, or bring {name} nearer to zero.",
                )
        if self.energy is not None:
            refuse(
                self.quietest**2 * duration > self.energy,
                "No drive within the bounds has so little energy. Raise energy.",
            )
            refuse(
                resting**2 * duration > self.energy,
                "energy has to be enough to hold control {control} at its ends for the whole "
                "duration. Raise energy, or bring ends nearer to zero.",
            )

    @property
    def joint(self) -> list[tuple[tuple[int, ...], Float[Array, ""]]]:
        """Each joint limit, after its controls."""
        return list(zip(self.groups, self.radii, strict=True))

    @property
    def linked(self) -> list[tuple[int, ...]]:
        """The sets of controls that joint limits tie together, directly or through others."""
        sets: list[set[int]] = []
        for group in map(set, self.groups):
            sets = [x for x in sets if not x & group] + [
                group.union(*(x for x in sets if x & group))
            ]
        return [tuple(sorted(x)) for x in sets]

    @property
    def are_plain(self) -> bool:
        """Whether there are neither pinned ends nor joint limits."""
        return self.ends is None and not self.groups

    @property
    def quietest(self) -> PerControl:
        """The levels within the bounds that are nearest to zero."""
        return jnp.clip(0, self.low, self.high)

    @property
    def resting(self) -> PerControl:
        """The quietest constant drive that has the pinned ends."""
        if self.ends is None:
            return self.quietest
        return jnp.where(np.array(self.pinned), self.ends, self.quietest)

    def in_common(self, shares: Float[Array, "1 1 controls"]) -> Float[Array, "1 1 controls"]:
        """Linked controls shrink alike. One that moved alone could leave their joint limit."""
        for linked in self.linked:
            shares = shares.at[..., linked].set(shares[..., linked].min())
        return shares

    def impose(self, shape: Series, widths: Float[Array, " intervals"]) -> Series:
        """The drive that runs from low to high as `shape` runs from −1 to 1, shrunk to fit."""
        half = (self.high - self.low) / 2
        if shape.shape[1] > 1:
            shape *= _shrink(peak(shape), 1.0)
        return self._about(self.low + half, shape * half[None, None], widths)

    def slowed(self, series: Series, widths: Float[Array, " intervals"]) -> Series:
        """A drive that meets the bounds, the ends and the joint limits, shrunk to meet the rest."""
        middle, half = (self.low + self.high) / 2, (self.high - self.low) / 2
        is_tied = np.isin(np.arange(len(half)), sum(self.groups, ())) | np.array(
            self.pinned or False
        )
        centre = jnp.where(is_tied, self.resting, middle)
        series = self._about(centre, series.at[:, 0].add(-centre[None]), widths)
        if series.shape[1] == 1:
            return series
        # A polynomial that touches a bound would pass it by rounding, where it is evaluated.
        inset = jnp.minimum(1e-14 * (jnp.abs(middle) + half) / jnp.maximum(half, 1e-300), 1)
        return series - series.at[:, 0].add(-middle[None]) * inset[None, None]

    def _about(self, centre: PerControl, swing: Series, widths: Array) -> Series:
        """centre + swing, shrunk to the limits on slew and energy."""
        constant = jnp.zeros_like(swing).at[:, 0].set(1)
        if self.slew is not None:
            swing *= self.in_common(_shrink(slew_rate(swing, widths), self.slew))
        series = swing + constant * centre[None, None]
        if self.energy is not None:
            # Moving toward a constant within the other limits keeps them.
            anchor = constant * self.resting[None, None]
            change = series - anchor
            a, b = overlap(change, change, widths), overlap(change, anchor, widths)
            room = jnp.maximum(self.energy - overlap(anchor, anchor, widths), 1e-300)
            share = _shrink(b + jnp.sqrt(b**2 + a * room + 1e-300), room)
            series = anchor + change * self.in_common(share)
        if series.shape[1] > 1:
            return series
        return clipped_rounding(series, self.low[None, None], self.high[None, None])


def _checked_ends(ends: Ends, count: int) -> tuple[PerControl | None, tuple[bool, ...]]:
    if ends is None:
        return None, ()
    given = list(ends) if isinstance(ends, Sequence) else None
    values = numbers(
        ends if given is None else [0 if x is None else x for x in given], "ends", real=True
    )
    if values.shape not in ((), (count,)):
        raise ValueError(
            f"ends must be one number, or one for each of the {count} control(s) that bounds has, "
            f"with None for one that is free; got {ends}."
        )
    pinned = (True,) * count if given is None else tuple(x is not None for x in given)
    return (jnp.broadcast_to(values, (count,)), pinned) if any(pinned) else (None, ())


def _checked_joint(
    joint: Joint, count: int
) -> tuple[tuple[tuple[int, ...], ...], tuple[Array, ...]]:
    try:
        pairs = [(tuple(group), radius) for group, radius in joint or ()]
    except (TypeError, ValueError):
        raise TypeError(
            f"joint must be a list of (controls, limit), as in [((0, 1), 2.0)]; got {joint}."
        ) from None
    groups = tuple(tuple(integer(x, "A control of joint", 0) for x in group) for group, _ in pairs)
    for group in groups:
        if not group or len(set(group)) < len(group) or max(group) >= count:
            raise ValueError(
                f"joint names the controls {group}, but bounds has {count}, counted from 0. Name "
                "each once, and give bounds a pair (low, high) for every control."
            )
    return groups, tuple(positive(radius, "A joint limit") for _, radius in pairs)


def _per_control(x: ArrayLike | None, name: str, count: int) -> PerControl | None:
    if x is None:
        return None
    limit = numbers(x, name, real=True)
    if limit.shape not in ((), (count,)) or ((v := known(limit)) is not None and (v <= 0).any()):
        raise ValueError(
            f"{name} must be above zero: one number, or one for each control; got {x}."
        )
    return jnp.broadcast_to(limit, (count,))


def _shrink(size: PerControl, limit: ArrayLike) -> Float[Array, "1 1 controls"]:
    allowed = limit * SAFETY
    return jnp.divide(allowed, jnp.maximum(size, allowed))[None, None]


def peak(series: Series) -> PerControl:
    """A bound on |u| at all times, within 0.2% (Ehlich and Zeller's, from Chebyshev nodes)."""
    degree = series.shape[1] - 1
    values = chebyshev.chebvander(chebyshev_nodes(max(32 * degree, 1)), degree) @ series
    return jnp.abs(values).max(axis=(0, 1)) / (np.cos(np.pi / 64) if degree else 1)


def slew_rate(series: Series, widths: Float[Array, " intervals"]) -> PerControl:
    """A bound on |du/dt|, for a pulse or a continuous polynomial."""
    if series.shape[1] > 1:
        return peak(
            jnp.asarray(chebyshev.chebder(np.eye(series.shape[1])))
            @ series
            * 2
            / widths[:, None, None]
        )
    gaps = (widths[1:] + widths[:-1])[:, None] / 2
    return (jnp.abs(jnp.diff(series[:, 0], axis=0)) / gaps).max(axis=0, initial=0)


def overlap(a: Series, b: Series, widths: Float[Array, " intervals"]) -> PerControl:
    """∫ a b dt."""
    nodes, weights = np.polynomial.legendre.leggauss(a.shape[1])
    basis = chebyshev.chebvander(nodes, a.shape[1] - 1)
    return jnp.einsum("i,k,ikc->c", widths / 2, weights, (basis @ a) * (basis @ b))
