"""Piecewise-constant drives."""

from typing import overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxdyn.support.checks import AnyArray, integer, is_traced, known, numbers
from jaxdyn.support.printing import brief, counted

MAX_INTERVALS = 10_000_000


class Pulse(eqx.Module):
    """A piecewise-constant drive, zero outside its window.

    `amplitudes` has shape (intervals, controls), or (intervals,) for one control. Give either a
    `duration`, which is split equally, or the `edges` of the intervals. Evolution starts at time
    0, so a first edge above 0 is a wait under the drift alone.

    Args:
        amplitudes: The value of each control on each interval.
        duration: The whole time.
        edges: The times between the intervals, and both ends, of shape (intervals + 1,).

    >>> Pulse([1.0, -1.0], duration=3.0).edges.tolist()
    [0.0, 1.5, 3.0]
    """

    amplitudes: Float[Array, "intervals controls"]
    edges: Float[Array, " intervals+1"]

    def __init__(
        self,
        amplitudes: ArrayLike,
        duration: ArrayLike | None = None,
        *,
        edges: ArrayLike | None = None,
    ):
        values = numbers(amplitudes, "amplitudes", real=True)
        if values.ndim not in (1, 2) or not len(values):
            raise ValueError(
                "amplitudes must have shape (intervals, controls), or (intervals,) for one "
                f"control, with at least one interval; got {values.shape}. For a batch of pulses "
                "use jax.vmap."
            )
        with jax.ensure_compile_time_eval():
            self.amplitudes = values[:, None] if values.ndim == 1 else values
        self.edges = interval_edges(len(values), duration, edges)

    def __repr__(self) -> str:
        values = brief(self.amplitudes[..., 0] if self.n_controls == 1 else self.amplitudes)
        intervals = counted(self.amplitudes.shape[-2], "interval")
        return f"Pulse({values}, {intervals}, duration {brief(self.edges[..., -1], 6)})"

    def then(self, other: "Pulse") -> "Pulse":
        """This pulse, and then another, whose times count from the end of this one.

        >>> Pulse([1.0], 2.0).then(Pulse([0.0, -1.0], 1.0)).edges.tolist()
        [0.0, 2.0, 2.5, 3.0]
        """
        if not isinstance(other, Pulse) or other.n_controls != self.n_controls:
            raise TypeError(
                f"Only a Pulse with {counted(self.n_controls, 'control')} can follow this one."
            )
        amplitudes, ends = other._from_zero()
        edges = jnp.concatenate([self.edges, self.duration + ends])
        return Pulse(jnp.concatenate([self.amplitudes, amplitudes]), edges=edges)

    def repeat(self, count: int) -> "Pulse":
        """This pulse `count` times over, as for the periods of a Floquet drive.

        >>> Pulse([1.0, -1.0], 0.5).repeat(1000)
        Pulse([1, -1, 1, …], 2,000 intervals, duration 500)
        """
        amplitudes, ends = self._from_zero()
        count = integer(count, "count", 1, MAX_INTERVALS // len(ends))
        with jax.ensure_compile_time_eval():
            edges = jnp.pad(repeated(ends, count), (1, 0))
            return Pulse(jnp.tile(amplitudes, (count, 1)), edges=edges)

    def _from_zero(self) -> tuple[Array, Array]:
        """The amplitudes and the ends of the intervals, with any first wait as one of them."""
        with jax.ensure_compile_time_eval():
            if not is_traced(self.edges) and self.edges[0] == 0:
                return self.amplitudes, self.edges[1:]
            return jnp.pad(self.amplitudes, ((1, 0), (0, 0))), self.edges

    @property
    def duration(self) -> Float[Array, ""]:
        """The time at which the drive ends."""
        return self.edges[-1]

    @property
    def n_controls(self) -> int:
        """How many controls it drives."""
        return self.amplitudes.shape[-1]

    @property
    def coefficients(self) -> Float[Array, "intervals 1 controls"]:
        """The amplitudes as polynomials of degree zero."""
        return self.amplitudes[..., None, :]

    def __call__(self, t: ArrayLike) -> Float[Array, "*t controls"]:
        """The amplitudes at the times `t`."""
        padded = jnp.pad(self.amplitudes, ((1, 1), (0, 0)))
        return padded[jnp.searchsorted(self.edges, t, side="right")]


def repeated(times: AnyArray, count: int) -> Float[Array, " all"]:
    """The times of `count` periods, each as long as the last time. Period k ends at exactly k·T."""
    periods = np.arange(count)[:, None]
    starts, ends = periods * times[-1], (periods + 1) * times[-1]
    inner = jnp.minimum(starts + times[None, :-1], ends)
    return jnp.hstack([inner, ends]).ravel()


def interval_edges(
    intervals: int, duration: ArrayLike | None, edges: ArrayLike | None
) -> Float[Array, " intervals+1"]:
    """Checked edges, from exactly one of `duration` and `edges`."""
    integer(intervals, "The number of intervals", 1, MAX_INTERVALS)
    if (duration is None) == (edges is None):
        raise TypeError("Give exactly one of duration= and edges=.")
    if duration is not None:
        with jax.ensure_compile_time_eval():
            return equal_edges(intervals, checked_duration(duration))
    checked = numbers(edges, "edges", real=True)
    if checked.shape != (intervals + 1,):
        raise ValueError(
            f"{intervals} intervals need {intervals + 1} edges, got shape {checked.shape}."
        )
    if (value := known(checked)) is not None and (backward := np.diff(value, prepend=0) < 0).any():
        at = backward.argmax()
        raise ValueError(
            f"edges must start at 0 or later and never decrease, but edges[{at}] = {value[at]}."
        )
    return checked


@overload
def equal_edges(intervals: int, duration: float) -> np.ndarray: ...
@overload
def equal_edges(intervals: int, duration: Array) -> Array: ...
def equal_edges(intervals: int, duration: float | Array) -> AnyArray:
    """The edges of equal intervals. `splits_equally` knows them by their very bits."""
    return duration * (np.arange(intervals + 1) / intervals)


def splits_equally(edges: Float[Array, " intervals+1"]) -> Bool[Array, ""]:
    """Whether these are the very edges that a `duration` gives."""
    return jnp.all(edges == equal_edges(len(edges) - 1, edges[-1]))


def checked_duration(duration: ArrayLike) -> Float[Array, ""]:
    """`duration` as one finite number that is not negative."""
    checked = numbers(duration, "duration", real=True)
    if checked.ndim or ((value := known(checked)) is not None and value < 0):
        raise ValueError(f"duration must be one number, zero or more; got {duration}.")
    return checked
