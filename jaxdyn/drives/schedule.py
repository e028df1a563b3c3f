"""A drive and its output times, merged into one list of steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxdyn._checks import known, numbers
from jaxdyn.drives.polynomial import Polynomial
from jaxdyn.drives.pulse import Pulse


class Schedule(NamedTuple):
    """Step j lasts widths[j] under Σ_{n,c} coefficients[j, n, c] T_n(x) H_c, where H_0 is the
    drift.

    The Chebyshev variable x runs from origins[j] over spans[j]. Output i is taken after stops[i]
    steps, and `stops` never decreases. Steps that are `padding` may be skipped.
    """

    widths: Float[Array, " steps"]
    coefficients: Float[Array, "steps degree+1 parts"]
    origins: Float[Array, " steps"]
    spans: Float[Array, " steps"]
    padding: Bool[Array, " steps"]
    stops: Int[Array, " outputs"]

    @property
    def degree(self) -> int:
        """0 for a pulse."""
        return self.coefficients.shape[1] - 1

    @property
    def weights(self) -> Float[Array, "steps parts"]:
        """For a pulse, the coefficient of each H_c in the exponent of each step."""
        return self.widths[:, None] * self.coefficients[:, 0]


def checked_times(times: ArrayLike) -> Float[Array, " times"]:
    """Output times: one or more, none of them negative."""
    checked = numbers(times, "times", real=True)
    if checked.ndim != 1 or not len(checked):
        raise ValueError(f"times must be a list of one or more times, got shape {checked.shape}.")
    if (value := known(checked)) is not None and value.min() < 0:
        raise ValueError(f"Evolution starts at 0, so times cannot hold {value.min()}.")
    return checked


def _merge_times(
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


@jax.jit
def schedule_of(drive: Pulse | Polynomial, times: Float[Array, " times"] | None = None) -> Schedule:
    """The steps that lead to the sorted `times`, or to the end of the drive."""
    ends, interval, stops = _merge_times(drive.edges, times)
    widths = jnp.diff(ends, prepend=0.0)
    controls = jnp.pad(drive.coefficients, ((1, 1), (0, 0), (1, 0)))[interval]
    lengths = jnp.pad(jnp.diff(drive.edges), 1)[interval]
    scale = jnp.where(lengths > 0, 2 / jnp.where(lengths > 0, lengths, 1), 0)
    origins = (ends - widths - jnp.pad(drive.edges, (1, 0))[interval]) * scale - 1
    padding = (widths == 0) & (lengths == 0) & (ends == drive.duration) & (controls.shape[1] > 1)
    padding &= ~controls.any(axis=(1, 2)) & (interval < len(drive.edges))
    return Schedule(widths, controls.at[:, 0, 0].set(1.0), origins, widths * scale, padding, stops)


def join_repeats(schedule: Schedule, edges: Float[Array, " steps"]) -> Schedule:
    """The schedule of a whole pulse, with each run of equal amplitudes as one step.

    Derivatives in the pulse need its intervals apart, so this is for constants only.
    """
    repeats = jnp.all(schedule.coefficients[1:] == schedule.coefficients[:-1], axis=(1, 2))
    skipped = jnp.append(repeats, False)
    ends = lax.cummax(jnp.where(skipped, 0, edges))
    return schedule._replace(widths=jnp.diff(ends, prepend=0.0), padding=skipped)
