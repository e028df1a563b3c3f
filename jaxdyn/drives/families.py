"""The families of drives that `jaxdyn.families` exports, and explains."""

import abc
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxdyn.drives.drive import Drive, Sketch
from jaxdyn.drives.limits import Limits
from jaxdyn.drives.polynomial import MAX_DEGREE, Polynomial, chebyshev_fit, chebyshev_nodes
from jaxdyn.drives.pulse import MAX_INTERVALS, Pulse, equal_edges
from jaxdyn.support.checks import integer, positive
from jaxdyn.support.printing import brief, counted
from jaxdyn.support.unstable import quickly_compiled

Parameters = Float[Array, " size"]
Limit = ArrayLike | None

_MAX_BASIS = 512
_UNIT_BOUNDS = np.array([-1.0, 1.0])


class Family(eqx.Module):
    """The base of all families. A new one gives `size` and `drive`.

    Args:
        duration, limits: The length of its drives, and what they keep to. The other functions here
            make both.

    >>> piecewise(2, 1.0, bounds=[0, 4]).drive(jnp.array([-1.0, 0.5]))
    Pulse([0, 3], 2 intervals, duration 1)
    """

    duration: Float[Array, ""]
    limits: Limits

    def __repr__(self) -> str:
        name, duration = type(self).__name__.lstrip("_"), brief(self.duration, 6)
        return f"Family({name}, {counted(self.size, 'parameter')}, duration {duration})"

    @property
    def n_controls(self) -> int:
        """How many controls its drives have."""
        return len(self.limits.low)

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of parameters."""

    @abc.abstractmethod
    def drive(self, parameters: Parameters) -> Drive:
        """The drive for parameters in [−1, 1]."""

    def sketch(self, parameters: Parameters) -> Drive:
        """A drive with nearly the same effect that is quicker to evolve, for use in a search."""
        return self.drive(parameters)

    def _read_off(self, drive: Drive) -> ArrayLike | None:
        """The parameters of a drive, where they need no fit."""
        return None

    def _constant(self, levels: Float[Array, " controls"]) -> Parameters | None:
        """The parameters of its constant drive nearest to these levels, where they need no fit."""
        return None

    def _shape_at(self, levels: Float[Array, "*times controls"]) -> Float[Array, "*times controls"]:
        """Levels on the scale that runs from −1 to 1 between the bounds."""
        low, high = (jnp.broadcast_to(x, levels.shape) for x in (self.limits.low, self.limits.high))
        return (levels - low) / jnp.maximum((high - low) / 2, 1e-300) - 1

    def sample(self, key: PRNGKeyArray) -> Parameters:
        """Random parameters from which to start a search."""
        return jax.random.uniform(key, (self.size,), minval=-1)

    def random(self, key: PRNGKeyArray) -> Parameters:
        """Random parameters of a strong drive, to compare a search with."""
        return self.sample(key)


class _Piecewise(Family):
    intervals: int = eqx.field(static=True)
    free_times: bool = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.intervals * (self.n_controls + self.free_times)

    def drive(self, parameters: Parameters) -> Pulse:
        shape, shares = jnp.split(parameters, [self.intervals * self.n_controls])
        edges = equal_edges(self.intervals, self.duration)
        if self.free_times:
            ends = jnp.cumsum(shares + 1.001)
            edges = jnp.pad(ends / ends[-1], (1, 0)) * self.duration
        series = self.limits.impose(shape.reshape(self.intervals, 1, -1), jnp.diff(edges))
        return Pulse(series[:, 0], edges=edges)

    def _read_off(self, drive: Drive) -> ArrayLike:
        edges, shares = np.linspace(0, self.duration, self.intervals + 1), np.zeros(self.intervals)
        if self.free_times and isinstance(drive, Pulse) and len(drive.amplitudes) == self.intervals:
            edges = np.asarray(drive.edges)
            shares = 2 * np.diff(edges) / np.diff(edges).max() - 1.001
        shape = self._shape_at(drive((edges[1:] + edges[:-1]) / 2))
        return np.append(shape, shares[: self.intervals * self.free_times])

    def _constant(self, levels: Float[Array, " controls"]) -> Parameters:
        shape = jnp.tile(self._shape_at(levels).clip(-1, 1), self.intervals)
        return jnp.pad(shape, (0, self.intervals * self.free_times))

    def sample(self, key: PRNGKeyArray) -> Parameters:
        # White noise averages out, and nearly all such starts would fall into one basin.
        waves_key, noise_key = jax.random.split(key)
        k = np.arange(8)
        waves = np.cos(
            np.pi * np.outer(np.arange(self.intervals) + 0.5, k) / self.intervals
        ) / np.sqrt(k + 1)
        slow = (waves @ jax.random.normal(waves_key, (len(k), self.n_controls))).ravel()
        noise = Family.sample(self, noise_key)
        return noise.at[: len(slow)].set(jnp.tanh(slow + 0.2 * noise[: len(slow)]))

    def random(self, key: PRNGKeyArray) -> Parameters:
        drawn = Family.sample(self, key)
        is_amplitude = np.arange(self.size) < self.intervals * self.n_controls
        return jnp.where(is_amplitude, jnp.sign(drawn), drawn)


class _BangBang(Family):
    switches: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return (self.switches + 1) * self.n_controls

    def drive(self, parameters: Parameters) -> Pulse:
        # The first row says at which bound each control starts, and has no gradient.
        first, times = jnp.split(parameters, [self.n_controls])
        order = jnp.argsort(times)
        flips = jnp.cumsum(jax.nn.one_hot(order % self.n_controls, self.n_controls), axis=0)
        high = (jnp.pad(flips, ((1, 0), (0, 0))) + (first > 0)[None]) % 2 == 1
        edges = jnp.pad((times[order] + 1) / 2, 1, constant_values=(0, 1)) * self.duration
        return Pulse(jnp.where(high, self.limits.high[None], self.limits.low[None]), edges=edges)

    def _read_off(self, drive: Drive) -> ArrayLike:
        own = np.asarray(drive.edges) if isinstance(drive, Pulse) else None
        edges = np.linspace(0, self.duration, 4097) if own is None else np.unique(np.append(0, own))
        high = drive((edges[1:] + edges[:-1]) / 2) > (self.limits.low + self.limits.high)[None] / 2
        times = np.ones((self.switches, self.n_controls))
        for c, column in enumerate(np.asarray(high).T):
            flips = edges[1:-1][column[1:] != column[:-1]][: self.switches]
            times[: len(flips), c] = 2 * flips / self.duration - 1
        return np.append(high[0] - 0.5, times)

    def _constant(self, levels: Float[Array, " controls"]) -> Parameters:
        # Each control stays at its nearer bound, and all its switches wait until the end.
        first = jnp.where(self._shape_at(levels) > 0, 0.5, -0.5)
        return jnp.append(first, jnp.ones(self.switches * self.n_controls))


class _Linear(Family):
    basis: Float[Array, "intervals degree+1 functions"]

    @property
    def size(self) -> int:
        return self.basis.shape[-1] * self.n_controls

    def drive(self, parameters: Parameters) -> Polynomial:
        shape = jnp.einsum("inf,fc->inc", self.basis, parameters.reshape(-1, self.n_controls))
        widths = jnp.full(len(shape), self.duration / len(shape))
        return Polynomial(self.limits.impose(shape, widths), self.duration)

    def _constant(self, levels: Float[Array, " controls"]) -> Parameters:
        # Either the first function of the basis is 1, or all of them add up to 1, as splines do.
        first_is_one = jnp.abs(self.basis[:, 0, 0] - 1).max() < 1e-9
        weights = jnp.where(first_is_one, np.eye(1, self.basis.shape[-1])[0], 1.0)
        return jnp.outer(weights, self._shape_at(levels).clip(-1, 1)).ravel()

    def sketch(self, parameters: Parameters) -> Drive:
        return Sketch(self.drive(parameters), max(32, 2 * self.basis.shape[-1]))


def _common(
    duration: ArrayLike, bounds: ArrayLike, slew: Limit, energy: Limit
) -> tuple[Array, Limits]:
    length = positive(duration, "duration")
    return length, Limits(bounds, slew, energy, length)


def _basis(functions: Callable[[np.ndarray], np.ndarray], intervals: int, degree: int) -> Array:
    """Chebyshev coefficients of some functions on [0, 1], cut into equal intervals."""
    x = (np.arange(intervals)[:, None] + (chebyshev_nodes(degree + 1) + 1) / 2) / intervals
    return jnp.asarray(chebyshev_fit(degree + 1) @ functions(x))


def piecewise(
    intervals: int,
    duration: ArrayLike,
    bounds: ArrayLike = _UNIT_BOUNDS,
    *,
    free_times: bool = False,
    slew: Limit = None,
    energy: Limit = None,
) -> Family:
    """Pulses on equal intervals or, with `free_times`, on intervals of any length.

    Args:
        intervals: How many.
        duration: The length of every drive.
        bounds: (low, high), or one such pair for each control.
        free_times: Whether their lengths are searched too.
        slew, energy: Limits on |du/dt| and on ∫u²dt: one number, or one for each control.

    Returns:
        A `Family`, for `optimize`.

    >>> piecewise(8, 1.0, free_times=True).size
    16
    """
    count = integer(intervals, "intervals", 1, MAX_INTERVALS)
    return _Piecewise(*_common(duration, bounds, slew, energy), count, bool(free_times))


def bang_bang(switches: int, duration: ArrayLike, bounds: ArrayLike = _UNIT_BOUNDS) -> Family:
    """Pulses in which each control jumps between its bounds, at `switches` times of its own.

    Args:
        switches: How many for each control.
        duration: The length of every drive.
        bounds: (low, high), or one such pair for each control.

    Returns:
        A `Family`, for `optimize`.

    >>> bang_bang(1, 2.0).drive(jnp.array([1.0, 0.0]))
    Pulse([1, -1], 2 intervals, duration 2)
    """
    count = integer(switches, "switches", 0, MAX_INTERVALS)
    return _BangBang(*_common(duration, bounds, None, None), count)


def fourier(
    bandwidth: float,
    duration: float,
    bounds: ArrayLike = _UNIT_BOUNDS,
    *,
    slew: Limit = None,
    energy: Limit = None,
) -> Family:
    """Sums of sines and cosines with angular frequencies up to `bandwidth`, during the window.

    The frequencies are at most π/duration apart, so the drive need not be periodic. It is returned
    as a `Polynomial` that matches the sum to rounding.

    Args:
        bandwidth: The highest angular frequency.
        duration: The length of every drive.
        bounds: (low, high), or one such pair for each control.
        slew, energy: Limits on |du/dt| and on ∫u²dt: one number, or one for each control.

    Returns:
        A `Family`, for `optimize`.

    >>> fourier(6.0, 1.0).size
    5
    """
    phase = float(positive(bandwidth, "bandwidth") * positive(duration, "duration"))
    modes = integer(math.ceil(phase / np.pi), "bandwidth · duration / π", 1, _MAX_BASIS)

    def waves(x: np.ndarray) -> np.ndarray:
        angles = (x[..., None] - 0.5) * phase * np.arange(modes + 1) / modes
        return np.concatenate([np.cos(angles), np.sin(angles[..., 1:])], axis=-1)

    return _Linear(
        *_common(duration, bounds, slew, energy), _basis(waves, math.ceil(phase / 2), 14)
    )


def chebyshev(
    degree: int,
    duration: ArrayLike,
    bounds: ArrayLike = _UNIT_BOUNDS,
    *,
    slew: Limit = None,
    energy: Limit = None,
) -> Family:
    """Single polynomials of the given degree.

    Args:
        degree: From 0 to 256.
        duration: The length of every drive.
        bounds: (low, high), or one such pair for each control.
        slew, energy: Limits on |du/dt| and on ∫u²dt: one number, or one for each control.

    Returns:
        A `Family`, for `optimize`.

    >>> chebyshev(3, 1.0).size
    4
    """
    basis = jnp.eye(integer(degree, "degree", 0, MAX_DEGREE) + 1)[None]
    return _Linear(*_common(duration, bounds, slew, energy), basis)


def spline(
    intervals: int,
    duration: ArrayLike,
    bounds: ArrayLike = _UNIT_BOUNDS,
    *,
    slew: Limit = None,
    energy: Limit = None,
) -> Family:
    """Cubic splines on equal intervals, with two continuous derivatives.

    Args:
        intervals: How many.
        duration: The length of every drive.
        bounds: (low, high), or one such pair for each control.
        slew, energy: Limits on |du/dt| and on ∫u²dt: one number, or one for each control.

    Returns:
        A `Family`, for `optimize`.

    >>> spline(4, 1.0).size
    7
    """
    count = integer(intervals, "intervals", 1, _MAX_BASIS)
    knots = np.pad(np.linspace(0, 1, count + 1), 3, mode="edge")
    splines = scipy.interpolate.BSpline(knots, np.eye(count + 3), 3)
    return _Linear(*_common(duration, bounds, slew, energy), _basis(splines, count, 3))


def starting_points(family: Family, starts: int, seed: int) -> Float[Array, "starts size"]:
    """The parameters from which a search with this seed begins."""
    drawn = quickly_compiled(lambda key: jax.vmap(family.sample)(jax.random.split(key, starts)))
    return drawn(jax.random.key(seed))
