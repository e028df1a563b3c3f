"""Piecewise-polynomial drives."""

import math
import types
from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike, Float
from numpy.polynomial import chebyshev

from jaxdyn.drives.pulse import interval_edges
from jaxdyn.support.checks import integer, numbers, positive, warn
from jaxdyn.support.printing import brief, counted

MAX_DEGREE = 256
# A fit is flagged if it passes two neighbouring samples by this share of the range of them all.
_SWING = 0.05


def chebyshev_nodes(count: int) -> np.ndarray:
    """The zeros of T_count, descending."""
    return np.cos(np.pi * (np.arange(count) + 0.5) / count)


def chebyshev_fit(count: int) -> np.ndarray:
    """The matrix that takes values at `chebyshev_nodes(count)` to coefficients."""
    matrix = scipy.fft.dct(np.eye(count), axis=0) / count
    matrix[0] /= 2
    return matrix


def chebyshev_sum(
    series: Float[Array, "degree+1 ..."], x: Array, index: Array | types.EllipsisType = ...
) -> Array:
    """Σ_n series[n][index] T_n(x), by Clenshaw's recurrence."""

    def clenshaw(pair: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], None]:
        return (row[index] + 2 * x * pair[0] - pair[1], pair[0]), None

    zero = jnp.zeros_like(series[0][index] * x)
    (first, second), _ = jax.lax.scan(clenshaw, (zero, zero), series, reverse=True)
    return first - x * second


def _powers(count: int) -> np.ndarray:
    """Column n holds the Chebyshev coefficients of ((1 + x)/2)^n, correctly rounded."""
    matrix = np.zeros((count, count))
    for n in range(count):
        matrix[: n + 1, n] = [math.comb(2 * n, n - m) * min(m + 1, 2) / 4**n for m in range(n + 1)]
    return matrix


class Polynomial(eqx.Module):
    """A drive that is a polynomial on each interval, and zero outside its window.

    `coefficients` has shape (intervals, degree + 1, controls); the last axis may be left out for
    one control, and then the first for one interval. In the `"chebyshev"` basis they multiply
    T_n(x), with x from −1 to 1 over the interval. In the `"power"` basis they multiply
    (t − start of the interval)^n. Give `duration` or `edges`, as for a `Pulse`.

    Args:
        coefficients: Those of each control on each interval.
        duration, edges: As for a `Pulse`.
        basis: What the coefficients multiply.

    Attributes:
        coefficients: Always in the Chebyshev basis.

    >>> ramp = Polynomial([0.0, 2.0], duration=3.0, basis="power")
    >>> print(ramp(1.0))
    [2.]
    """

    coefficients: Float[Array, "intervals degree+1 controls"]
    edges: Float[Array, " intervals+1"]

    def __init__(
        self,
        coefficients: ArrayLike,
        duration: ArrayLike | None = None,
        *,
        edges: ArrayLike | None = None,
        basis: Literal["chebyshev", "power"] = "chebyshev",
    ):
        values = numbers(coefficients, "coefficients", real=True)
        if values.ndim not in (1, 2, 3) or 0 in values.shape[:2]:
            raise ValueError(
                "coefficients must have shape (intervals, degree + 1, controls), got "
                f"{values.shape}."
            )
        if basis not in ("chebyshev", "power"):
            raise ValueError(f'basis must be "chebyshev" or "power", got {basis!r}.')
        values = values[None] if values.ndim == 1 else values
        values = values[..., None] if values.ndim == 2 else values
        count = integer(values.shape[1] - 1, "The degree", 0, MAX_DEGREE) + 1
        self.edges = interval_edges(len(values), duration, edges)
        if basis == "power":
            lengths = jnp.stack([jnp.diff(self.edges) ** n for n in range(count)], axis=1)
            values = jnp.einsum("mn,in,inc->imc", _powers(count), lengths, values)
        self.coefficients = values

    def __repr__(self) -> str:
        sizes = counted(self.coefficients.shape[-3], "interval")
        sizes += f", {counted(self.n_controls, 'control')}"
        return (
            f"Polynomial(degree {self.degree}, {sizes}, duration {brief(self.edges[..., -1], 6)})"
        )

    @property
    def duration(self) -> Float[Array, ""]:
        """The time at which the drive ends."""
        return self.edges[-1]

    @property
    def n_controls(self) -> int:
        """How many controls it drives."""
        return self.coefficients.shape[-1]

    @property
    def degree(self) -> int:
        """The degree on each interval."""
        return self.coefficients.shape[-2] - 1

    @jax.jit
    def __call__(self, t: ArrayLike) -> Float[Array, "*t controls"]:
        """The amplitudes at the times `t`."""
        t = jnp.asarray(t, float)
        last = jnp.maximum(jnp.searchsorted(self.edges, self.duration) - 1, 0)
        i = jnp.clip(jnp.searchsorted(self.edges, t, side="right") - 1, 0, last)
        length = self.edges[i + 1] - self.edges[i]
        inside = (t >= self.edges[0]) & (t <= self.duration)
        x = jnp.where(inside, 2 * (t - self.edges[i]) / jnp.where(length > 0, length, 1) - 1, 0)
        values = chebyshev_sum(self.coefficients.swapaxes(0, 1), x[..., None], i)
        return jnp.where(inside[..., None], values, 0)

    @staticmethod
    def linear(times: ArrayLike, values: ArrayLike) -> "Polynomial":
        """The drive that runs in straight ramps through samples. Both arguments may be traced.

        Args:
            times: The times of the samples. They never decrease; a time given twice is a jump.
            values: The amplitudes, of shape (times, controls), or (times,) for one control.

        Returns:
            A `Polynomial` of degree 1, with `times` as its edges.

        >>> print(Polynomial.linear([0.0, 1.0, 3.0], [0.0, 2.0, 1.0])(2.0))
        [1.5]
        """
        t, u = _samples(times, values)
        with jax.ensure_compile_time_eval():
            return Polynomial(jnp.stack([u[1:] + u[:-1], u[1:] - u[:-1]], axis=1) / 2, edges=t)

    @staticmethod
    def interpolate(
        function: Callable[[float], np.typing.ArrayLike],
        duration: float,
        *,
        tolerance: float = 1e-12,
        intervals: int = 1,
        degree: int | None = None,
    ) -> "Polynomial":
        """The Chebyshev interpolant of `function`, which may be plain Python.

        Unless `degree` is given, it is the lowest whose neglected coefficients sum to at most
        `tolerance`, as judged from 1024 samples of each interval.
        """
        allowed = float(positive(tolerance, "tolerance"))
        edges = np.asarray(interval_edges(integer(intervals, "intervals", 1), duration, None))
        count = 1024 if degree is None else integer(degree, "degree", 0, MAX_DEGREE) + 1
        times = edges[:-1, None] + np.diff(edges)[:, None] * (chebyshev_nodes(count) + 1) / 2
        samples = [[np.atleast_1d(function(float(t))) for t in row] for row in times]
        series = chebyshev_fit(count) @ np.asarray(numbers(samples, "The drive", real=True))
        if degree is None:
            # Coefficients at the level of rounding are noise, and hundreds of them would add up.
            sizes = np.abs(series) * (np.abs(series) > 1e-15 * np.abs(samples).max())
            tails = np.cumsum(sizes[:, ::-1], axis=1).max(axis=(0, 2))
            degree = max(int(np.sum(tails > allowed)) - 1, 0)
            if degree > MAX_DEGREE:
                raise ValueError(
                    f"No polynomial of degree up to {MAX_DEGREE} is within {allowed:g} of this "
                    "drive. Raise intervals= or tolerance=, or use Smooth, which finds kinks."
                )
        return Polynomial(series[:, : degree + 1], edges=edges)

    @staticmethod
    def from_samples(times: ArrayLike, values: ArrayLike, *, tolerance: float) -> "Polynomial":
        """The Chebyshev fit of lowest degree that is within `tolerance` of every sample.

        It warns if the fit swings between the samples, which `Polynomial.linear` never does.
        """
        t, u = map(np.asarray, _samples(times, values))
        if (np.diff(t) <= 0).any():
            raise ValueError("The times of the samples must increase.")
        x = 2 * (t - t[0]) / (t[-1] - t[0]) - 1
        allowed, best = float(positive(tolerance, "tolerance")), np.inf
        # Beyond this degree a fit is free to swing between the samples.
        highest = min(
            int(np.pi / np.abs(np.diff(np.arccos(x.clip(-1, 1)))).max() * 1.5), len(t) - 1
        )
        for degree in range(min(highest, MAX_DEGREE) + 1):
            basis = chebyshev.chebvander(x, degree)
            series = np.linalg.lstsq(basis, u)[0]
            if (best := min(best, np.abs(basis @ series - u).max())) <= allowed:
                _warn_of_swings(x, u, series, allowed)
                return Polynomial(series[None], edges=t[[0, -1]])
        raise ValueError(
            f"The closest polynomial that these {len(t)} samples pin down misses one by "
            f"{best:.2g}. Raise tolerance=, sample more densely, or join the samples by linear "
            "ramps with Polynomial.linear(times, values)."
        )


def _samples(
    times: ArrayLike, values: ArrayLike
) -> tuple[Float[Array, " n"], Float[Array, "n controls"]]:
    t, u = numbers(times, "times", real=True), numbers(values, "values", real=True)
    if t.ndim != 1 or len(t) < 2 or u.ndim not in (1, 2) or len(u) != len(t):
        raise ValueError(
            f"Give two or more times, and one row of values for each; got {t.shape} and {u.shape}."
        )
    with jax.ensure_compile_time_eval():
        return t, u.reshape(len(t), -1)


def _warn_of_swings(x: np.ndarray, u: np.ndarray, series: np.ndarray, tolerance: float) -> None:
    between = chebyshev.chebval(np.linspace(x[:-1], x[1:], 17), series).transpose(1, 2, 0)
    beyond = np.maximum(between - np.maximum(u[1:], u[:-1]), np.minimum(u[1:], u[:-1]) - between)
    excess = beyond - tolerance - _SWING * np.ptp(u, axis=0)
    if excess.max() > 0:
        warn(
            f"The polynomial through these samples swings to {between.flat[excess.argmax()]:.3g} "
            "between two of them. For linear ramps use Polynomial.linear(times, values)."
        )


class Padded(Polynomial):
    """A `Smooth` drive as polynomials. Empty intervals at its end only fill it up to one size."""
