"""The static and the best constant drive of a family, with which a search is compared."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxdyn.drives.drive import Drive
from jaxdyn.drives.family import Family
from jaxdyn.drives.polynomial import Polynomial
from jaxdyn.drives.pulse import Pulse
from jaxdyn.drives.smooth import Smooth
from jaxdyn.support.checks import warn

Levels = Float[Array, " controls"]

# The best constant drive is sought on so many points at a time, in so many ever smaller boxes.
_POINTS, _ZOOMS = 16, 4


class ConstantPolynomial(Polynomial):
    """A constant drive of a family of polynomials, whose levels read like those of a pulse."""

    def __init__(self, drive: Polynomial):
        self.coefficients, self.edges = drive.coefficients, drive.edges

    @property
    def amplitudes(self) -> Float[Array, "intervals controls"]:
        """The level of each control on each interval."""
        return self.coefficients[..., 0, :]


class Baselines(NamedTuple):
    """The objective with the controls off, and the best constant levels with theirs."""

    static_value: float
    levels: Float[np.ndarray, " controls"]
    constant_value: float


def scores_of(values: ArrayLike, sign: int) -> np.ndarray:
    """Numbers of which the largest is the best. What is not finite is the worst."""
    return np.where(np.isfinite(values), sign * np.asarray(values), -np.inf)


@contextlib.contextmanager
def optional(what: str) -> Iterator[None]:
    """Turn a failure into a warning, since no comparison is worth the search that came before."""
    try:
        yield
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".partition("\n")[0]
        warn(f"The result is not compared with {what}, which failed with {cause}")


def _shaped(like: Drive, levels: Levels, duration: Array) -> Drive:
    """A constant drive of the same type and shape as `like`."""
    if isinstance(like, Pulse):
        amplitudes = jnp.broadcast_to(levels, like.amplitudes.shape)
        return eqx.tree_at(lambda x: x.amplitudes, like, amplitudes)
    if isinstance(like, Polynomial):
        coefficients = jnp.zeros_like(like.coefficients).at[:, 0].set(levels[None])
        return eqx.tree_at(lambda x: x.coefficients, like, coefficients)
    return Smooth(lambda t: levels, duration)


def static_drive(family: Family) -> Drive:
    """The controls off, in the shape of the family's drives, whether or not its bounds allow it."""
    return baseline(family, jnp.zeros(family.n_controls), jnp.array(False))


def baseline(family: Family, levels: Levels, is_on: Array) -> Drive:
    """The family's constant drive nearest to `levels`, or unless `is_on`, zeros in that shape."""
    if (parameters := family._constant(levels)) is None:
        return _shaped(family.drive(jnp.zeros(family.size)), levels * is_on, family.duration)
    drive = family.drive(parameters)
    numbers = (lambda x: x.amplitudes) if isinstance(drive, Pulse) else (lambda x: x.coefficients)
    return eqx.tree_at(numbers, drive, numbers(drive) * is_on)


def constant_drive(family: Family, levels: ArrayLike) -> Pulse | ConstantPolynomial:
    """The constant drive that `baselines` evaluated at these levels."""
    drive = baseline(family, jnp.asarray(levels), jnp.array(True))
    if isinstance(drive, Smooth):
        return Pulse(jnp.asarray(levels)[None], family.duration)
    return ConstantPolynomial(drive) if isinstance(drive, Polynomial) else drive


def _box(family: Family) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most that a constant control may be."""
    limits = family.limits
    low, high = np.asarray(limits.low), np.asarray(limits.high)
    if limits.energy is None:
        return low, high
    most = np.sqrt(np.asarray(limits.energy / family.duration))
    return np.maximum(low, -most), np.minimum(high, most)


def baselines(
    evaluate: Callable[[np.ndarray, np.ndarray], np.ndarray],
    family: Family,
    sign: int,
    levels: np.ndarray | None = None,
) -> Baselines:
    """The baselines. The best constant drive is sought on ever finer grids, unless it is given.

    `evaluate` takes the arguments of `baseline`, for many drives at once.
    """

    def with_static(points: np.ndarray) -> tuple[np.ndarray, float]:
        is_on = np.arange(len(points) + 1) < len(points)
        values = evaluate(np.vstack([points, 0 * points[0]]), is_on)
        return values[:-1], float(values[-1])

    if levels is not None:
        values, static = with_static(levels[None])
        return Baselines(static, levels, float(values[0]))
    count, (low, high) = family.n_controls, _box(family)
    across = max(round((_POINTS * count**2) ** (1 / count)), 2)
    offsets = np.random.default_rng(0).uniform(-1, 1, (8 * _POINTS, count))
    if across**count <= len(offsets):
        offsets = np.linspace(-1, 1, across)[np.indices([across] * count).reshape(count, -1).T]
    centre, radius, best = (low + high) / 2, (high - low) / 2, np.zeros(count)
    for _ in range(_ZOOMS * min(count, 3)):
        # The best so far is always among the points, and at first that is the quietest drive.
        points = np.clip(np.vstack([centre + radius * offsets, best]), low, high)
        values, static = with_static(points)
        at = scores_of(values, sign).argmax()
        centre = best = points[at]
        radius = radius * min(2 / (across - 1), 0.6)
    return Baselines(static, best, float(values[at]))
