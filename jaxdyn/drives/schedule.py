"""A pulse and its output times, merged into one list of steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxdyn._checks import known, numbers
from jaxdyn.drives.pulse import Pulse


class Schedule(NamedTuple):
    """Step j lasts widths[j] under Σ_c amplitudes[j, c] H_c, where H_0 is the drift.

    Output i is taken after stops[i] steps, and `stops` never decreases.
    """

    widths: Float[Array, " steps"]
    amplitudes: Float[Array, "steps parts"]
    stops: Int[Array, " outputs"]

    @property
    def weights(self) -> Float[Array, "steps parts"]:
        """The coefficient of each H_c in the exponent of each step."""
        return self.widths[:, None] * self.amplitudes


def checked_times(times: ArrayLike) -> Float[Array, " times"]:
    """Output times: one or more, none of them negative."""
    checked = numbers(times, "times", real=True)
    if checked.ndim != 1 or not len(checked):
        raise ValueError(f"times must be a list of one or more times, got shape {checked.shape}.")
    if (value := known(checked)) is not None and value.min() < 0:
        raise ValueError(f"Evolution starts at 0, so times cannot hold {value.min()}.")
    return checked


def merge_times(
    edges: Float[Array, " edges"], times: Float[Array, " times"] | None
) -> tuple[Float[Array, " steps"], Int[Array, " steps"], Int[Array, " outputs"]]:
    """The end of each step, the number of edges before each step, and the stops.

    `times` is sorted. Traced edges or times that run backwards make every end NaN.
    """
    sound = jnp.all(jnp.diff(edges, prepend=0.0) >= 0)
    if times is None:
        return jnp.where(sound, edges, jnp.nan), jnp.arange(len(edges)), jnp.array([len(edges)])
    # A time that ties with an edge comes first. The empty step between the two stays in the
    # list, since the derivative in either of them passes through it.
    ends = jnp.concatenate([times, edges])
    order = jnp.argsort(ends, stable=True)
    is_edge = order >= len(times)
    stops = jnp.arange(1, len(times) + 1) + jnp.searchsorted(edges, times, side="left")
    sound &= jnp.all(times >= 0)
    return jnp.where(sound, ends[order], jnp.nan), jnp.cumsum(is_edge) - is_edge, stops


def pulse_schedule(pulse: Pulse, times: Float[Array, " times"] | None = None) -> Schedule:
    """The steps that lead to the sorted `times`, or to the end of the pulse."""
    ends, interval, stops = merge_times(pulse.edges, times)
    controls = jnp.pad(pulse.amplitudes, ((1, 1), (0, 0)))[interval]
    amplitudes = jnp.pad(controls, ((0, 0), (1, 0)), constant_values=1.0)
    return Schedule(jnp.diff(ends, prepend=0.0), amplitudes, stops)
