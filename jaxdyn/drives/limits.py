"""Limits on a drive, and the shrinking that makes a drive meet them at every time."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Float
from numpy.polynomial import chebyshev

from jaxdyn.drives.polynomial import chebyshev_nodes
from jaxdyn.support.checks import known, numbers

Series = Float[Array, "intervals degree+1 controls"]
PerControl = Float[Array, " controls"]


class Limits(eqx.Module):
    """For each control: low ≤ u ≤ high, |du/dt| ≤ slew and ∫u²dt ≤ energy.

    The slew rate of a pulse is each jump over the time between the middles of its two intervals.
    """

    low: PerControl
    high: PerControl
    slew: PerControl | None
    energy: PerControl | None

    def __init__(
        self, bounds: ArrayLike, slew: ArrayLike | None, energy: ArrayLike | None, duration: Array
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
        if self.energy is not None:
            short = known(self._quietest**2 * duration > self.energy)
            if short is not None and short.any():
                raise ValueError("No drive within the bounds has so little energy. Raise energy.")

    @property
    def _quietest(self) -> PerControl:
        return jnp.clip(0, self.low, self.high)

    def impose(self, shape: Series, widths: Float[Array, " intervals"]) -> Series:
        """The drive that runs from low to high as `shape` runs from −1 to 1, shrunk to fit."""
        half, constant = (self.high - self.low) / 2, jnp.zeros_like(shape).at[:, 0].set(1)
        if shape.shape[1] > 1:
            shape *= _shrink(peak(shape), 1.0)
        series = shape * half[None, None]
        if self.slew is not None:
            series *= _shrink(slew_rate(series, widths), self.slew)
        series += constant * (self.low + half)[None, None]
        if self.energy is not None:
            # Moving toward a constant within the bounds keeps the other two limits.
            anchor = constant * self._quietest[None, None]
            change = series - anchor
            a, b = overlap(change, change, widths), overlap(change, anchor, widths)
            room = jnp.maximum(self.energy - overlap(anchor, anchor, widths), 1e-300)
            series = anchor + change * _shrink(b + jnp.sqrt(b**2 + a * room + 1e-300), room)
        if series.shape[1] > 1:
            return series
        # Clipping removes the last bit of rounding, and must not block the gradient at a bound.
        low, high = self.low[None, None], self.high[None, None]
        return series + stop_gradient(jnp.clip(series, low, high) - series)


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
    allowed = limit * (1 - 1e-12)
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
