"""How the parameters of each kind of family become a drive."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxdyn.drives.control_points import points_of, shape_of
from jaxdyn.drives.domains import Parameters
from jaxdyn.drives.drive import Drive, Sketch
from jaxdyn.drives.envelopes import within_limits
from jaxdyn.drives.family import Family
from jaxdyn.drives.limits import Series
from jaxdyn.drives.polynomial import Polynomial, chebyshev_fit, chebyshev_nodes
from jaxdyn.drives.pulse import Pulse, equal_edges
from jaxdyn.support.checks import AnyArray, array_module, known
from jaxdyn.support.pytrees import replaced

# Where the ends are pinned, a switch comes no nearer to one than this share of the duration.
_SWITCH_MARGIN = 1e-9


def _middles(edges: AnyArray) -> Float[Array, " intervals"]:
    return jnp.asarray((edges[1:] + edges[:-1]) / 2)


class Piecewise(Family):
    """The amplitudes of a pulse and, with `free_times`, the shares of its intervals."""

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
            # A compiled division need not give exactly 1.
            edges = edges.at[-1].set(self.duration)
        shape = shape.reshape(self.intervals, 1, -1)
        if self.limits.are_plain:
            series = self.limits.impose(shape, jnp.diff(edges))
        else:
            points = points_of(self.limits, shape[:, 0], _middles(edges))
            series = self.limits.slowed(points[:, None], jnp.diff(edges))
        return Pulse(series[:, 0], edges=edges)

    def _shape_on(self, levels: Array, edges: AnyArray) -> Float[Array, "intervals controls"]:
        levels = jnp.broadcast_to(levels, (self.intervals, self.n_controls))
        if self.limits.are_plain:
            return self._shape_at(levels).clip(-1, 1)
        return shape_of(self.limits, levels, _middles(edges))

    def _read_off(self, drive: Drive) -> ArrayLike:
        edges, shares = np.linspace(0, self.duration, self.intervals + 1), np.zeros(self.intervals)
        if self.free_times and isinstance(drive, Pulse) and len(drive.amplitudes) == self.intervals:
            edges = np.asarray(drive.edges)
            shares = 2 * np.diff(edges) / np.diff(edges).max() - 1.001
        shape = self._shape_on(drive(_middles(edges)), edges)
        return np.append(shape, shares[: self.intervals * self.free_times])

    def _constant(self, levels: Float[Array, " controls"]) -> Parameters:
        shape = self._shape_on(levels, equal_edges(self.intervals, self.duration)).ravel()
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


class BangBang(Family):
    """The bound at which each control starts, and then the times of its switches."""

    switches: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return (self.switches + 1) * self.n_controls

    def drive(self, parameters: Parameters) -> Pulse:
        # The first row says at which bound each control starts, and has no gradient.
        first, times = jnp.split(parameters, [self.n_controls])
        if self.limits.ends is not None:
            first = jnp.where(np.array(self.limits.pinned), self._shape_at(self.limits.ends), first)
            times = times * (1 - 2 * _SWITCH_MARGIN)
        order = jnp.argsort(times)
        flips = jnp.cumsum(jax.nn.one_hot(order % self.n_controls, self.n_controls), axis=0)
        high = (jnp.pad(flips, ((1, 0), (0, 0))) + (first > 0)[None]) % 2 == 1
        edges = jnp.pad((times[order] + 1) / 2, 1, constant_values=(0, 1)) * self.duration
        levels = jnp.where(high, self.limits.high[None], self.limits.low[None])
        if self.limits.joint:
            free = replaced(self.limits, ends=None, pinned=())
            on_limit = points_of(free, jnp.where(high, 1.0, -1.0), edges[1:])
            levels = jnp.clip(on_limit, self.limits.low[None], self.limits.high[None])
        return Pulse(levels, edges=edges)

    def _refuse_other_ends(self) -> None:
        limits = self.limits
        if limits.ends is None:
            return
        is_linked = np.isin(np.arange(self.n_controls), sum(limits.groups, ()))
        at_a_bound = (limits.ends == limits.low) | (limits.ends == limits.high)
        stays = at_a_bound & (~is_linked | (limits.ends == limits.quietest))
        flags = known(stays | ~np.array(limits.pinned))
        if self.switches % 2 or (flags is not None and not flags.all()):
            raise ValueError(
                "bang_bang can pin ends only at a bound (under a joint limit, the one nearest to "
                "zero), and with an even number of switches. Change those, or use piecewise."
            )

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
        times = jnp.ones((self.switches, self.n_controls))
        if self.limits.ends is not None:
            # One that is pinned at its other bound leaves that at once.
            leaves = np.array(self.limits.pinned) & (first * self._shape_at(self.limits.ends) < 0)
            times = times.at[:1].set(jnp.where(leaves, -1.0, 1.0)[None])
        return jnp.append(first, times)


class Linear(Family):
    """The weights of some functions, each given as a polynomial on equal intervals."""

    basis: Float[Array, "intervals degree+1 functions"]

    @property
    def size(self) -> int:
        return self.basis.shape[-1] * self.n_controls

    def drive(self, parameters: Parameters) -> Polynomial:
        weights = jnp.asarray(parameters).reshape(-1, self.n_controls)
        widths = jnp.full(len(self.basis), self.duration / len(self.basis))
        if self.limits.are_plain:
            return Polynomial(self.limits.impose(self._sum(weights), widths), self.duration)
        return Polynomial(self.limits.slowed(self._confined(weights), widths), self.duration)

    def _sum(self, weights: Float[Array, "functions controls"]) -> Series:
        return jnp.einsum("inf,fc->inc", self.basis, weights)

    def _confined(self, weights: Float[Array, "functions controls"]) -> Series:
        """The drive within its bounds, its ends and its joint limits. The first function is 1."""
        return within_limits(self.limits, self.basis, weights, *self._odd_and_even)

    @property
    def _odd_and_even(self) -> tuple[int, int]:
        """The slowest two functions after the constant."""
        return 1, 2

    def _constant(self, levels: Float[Array, " controls"]) -> Parameters:
        # Either the first function of the basis is 1, or all of them add up to 1, as splines do.
        first_is_one = jnp.abs(self.basis[:, 0, 0] - 1).max() < 1e-9
        weights = jnp.where(first_is_one, np.eye(1, self.basis.shape[-1])[0], 1.0)
        return jnp.outer(weights, self._shape_at(levels).clip(-1, 1)).ravel()

    def sketch(self, parameters: Parameters) -> Drive:
        return Sketch(self.drive(parameters), max(32, 2 * self.basis.shape[-1]))


class Fourier(Linear):
    """Its functions are the cosines, and then the sines, about the middle of the window."""

    bandwidth: Float[Array, ""]

    @property
    def _odd_and_even(self) -> tuple[int, int]:
        return self.basis.shape[-1] // 2 + 1, 1

    def _lasting(self, duration: Float[Array, ""]) -> Family:
        # The frequencies stay as they are. Stretching the drive would change its bandwidth.
        intervals, _, functions = self.basis.shape
        basis = fourier_basis(self.bandwidth * duration, functions // 2, intervals)
        return replaced(self, duration=duration, basis=basis)


class Spline(Linear):
    """The coefficients of cubic B-splines."""

    @property
    def _times(self) -> Float[Array, " functions"]:
        """The time that each coefficient stands for: its Greville abscissa."""
        return self.duration * np.convolve(
            spline_knots(len(self.basis))[1:-1], np.ones(3) / 3, "valid"
        )

    def _confined(self, weights: Float[Array, "functions controls"]) -> Series:
        return self._sum(points_of(self.limits, weights, self._times))

    def _constant(self, levels: Float[Array, " controls"]) -> Parameters:
        if self.limits.are_plain:
            return super()._constant(levels)
        return shape_of(self.limits, jnp.tile(levels, (len(self._times), 1)), self._times).ravel()


def spline_knots(intervals: int) -> Float[np.ndarray, " knots"]:
    """Those of a cubic spline on [0, 1] that is clamped at both ends."""
    return np.pad(np.linspace(0, 1, intervals + 1), 3, mode="edge")


def fourier_basis(phase: float | Array, modes: int, intervals: int) -> Array:
    """The basis of a Fourier family whose fastest wave turns by `phase` within the window."""

    def waves(x: np.ndarray) -> AnyArray:
        angles = (x[..., None] - 0.5) * phase * np.arange(modes + 1)[None, None] / modes
        xp = array_module(angles)
        return xp.concatenate([xp.cos(angles), xp.sin(angles[..., 1:])], axis=-1)

    return basis_of(waves, intervals, 14)


def basis_of(functions: Callable[[np.ndarray], AnyArray], intervals: int, degree: int) -> Array:
    """Chebyshev coefficients of some functions on [0, 1], cut into equal intervals."""
    x = (np.arange(intervals)[:, None] + (chebyshev_nodes(degree + 1) + 1) / 2) / intervals
    return jnp.asarray(chebyshev_fit(degree + 1)[None] @ functions(x))
