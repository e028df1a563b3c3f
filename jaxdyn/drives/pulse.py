"""Piecewise-constant drives."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxdyn._checks import integer, known, numbers

MAX_INTERVALS = 10_000_000


class Pulse(eqx.Module):
    """A piecewise-constant drive, zero outside its window.

    `amplitudes` has shape (intervals, controls), or (intervals,) for one control. Give either a
    `duration`, which is split equally, or the `edges` of the intervals. Evolution starts at time
    0, so a first edge above 0 is a wait under the drift alone.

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


def equal_edges(intervals: int, duration: float | Array) -> Any:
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
