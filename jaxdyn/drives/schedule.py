"""A drive and its output times, merged into one list of steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxdyn.drives.polynomial import (
    Padded,
    Polynomial,
    chebyshev_fit,
    chebyshev_nodes,
    chebyshev_sum,
)
from jaxdyn.drives.pulse import Pulse
from jaxdyn.support.checks import known, numbers
from jaxdyn.support.guards import nan_unless


class Schedule(NamedTuple):
    """Step j lasts widths[j] under Σ_{n,c} coefficients[j, n, c] T_n(x) H_c, where H_0 is the
    drift.

    The Chebyshev variable x runs from origins[j] over spans[j]. Output i is taken after stops[i]
    steps, and `stops` never decreases. Steps that are `padding` may be skipped.

    Row j of `bounds` has the start and the end of the step, and of its interval among `edges`.
    """

    widths: Float[Array, " steps"]
    coefficients: Float[Array, "steps degree+1 parts"]
    origins: Float[Array, " steps"]
    spans: Float[Array, " steps"]
    padding: Bool[Array, " steps"]
    stops: Int[Array, " outputs"]
    bounds: Float[Array, "steps 4"]
    edges: Float[Array, " edges"]

    @property
    def degree(self) -> int:
        """0 for a pulse."""
        return self.coefficients.shape[1] - 1

    @property
    def weights(self) -> Float[Array, "steps degree+1 controls"]:
        """Each step's width times the Chebyshev coefficients of the controls on that step alone."""
        series, count = self.coefficients[..., 1:], self.degree + 1
        # Without output times, each step is a whole interval already.
        if self.degree and len(self.widths) > len(self.edges):
            x = self.origins[:, None] + self.spans[:, None] * (chebyshev_nodes(count)[None] + 1) / 2
            values = chebyshev_sum(series.swapaxes(0, 1)[:, :, None], x[..., None])
            series = jnp.einsum("mn,inc->imc", chebyshev_fit(count), values)
        return self.widths[:, None, None] * series

    def action(self, norms: Float[Array, " parts"]) -> Float[Array, " steps"]:
        """A bound on ∫‖H‖dt of each step, for parts with these norms."""
        return lax.stop_gradient(self.widths * (jnp.abs(self.coefficients).sum(axis=1) @ norms))


def whole_steps(weights: Array, padding: Array, stops: Array) -> Schedule:
    """Steps of unit width, each a whole interval with these coefficients."""
    edges = jnp.arange(len(weights) + 1.0)
    ones, bounds = jnp.diff(edges), jnp.column_stack([edges[:-1], edges[1:]] * 2)
    return Schedule(ones, weights, -ones, 2 * ones, padding, stops, bounds, edges)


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

    `times` is sorted.
    """
    if times is None:
        return edges, jnp.arange(len(edges)), jnp.array([len(edges)])
    # A time that ties with an edge comes first. The empty step between the two stays in the
    # list, since the derivative in either of them passes through it.
    ends = jnp.concatenate([times, jnp.zeros(1), edges])
    order = jnp.argsort(ends, stable=True)
    is_edge = order > len(times)
    # An output at time 0 can only move later. Its step is under the drive as that begins, and is
    # undone by the step to the fixed 0 that follows it.
    at_zero = jnp.arange(len(ends)) <= jnp.sum(times == 0)
    interval = jnp.where(at_zero, jnp.sum(edges == 0), jnp.cumsum(is_edge) - is_edge)
    stops = jnp.arange(1, len(times) + 1) + (times > 0) + jnp.searchsorted(edges, times)
    return ends[order], interval, stops


@jax.jit
def schedule_of(drive: Pulse | Polynomial, times: Float[Array, " times"] | None = None) -> Schedule:
    """The steps that lead to the sorted `times`, or to the end of the drive.

    Traced edges or times that run backwards make every step NaN.
    """
    sound = jnp.all(jnp.diff(drive.edges, prepend=0.0) >= 0) & (
        times is None or jnp.all(times >= 0)
    )
    poison = nan_unless(sound)
    edges = drive.edges * poison
    ends, interval, stops = _merge_times(edges, None if times is None else times * poison)
    starts = jnp.pad(ends, (1, 0))[:-1]
    controls = jnp.pad(drive.coefficients, ((1, 1), (0, 0), (1, 0)))[interval]
    opens, closes = (jnp.pad(x, 1)[interval] for x in (edges[:-1], edges[1:]))
    # In a drive of no length even zeros count, for the derivative in both amplitude and time.
    may_open = (drive.duration == 0) & (interval <= 1 if isinstance(drive, Padded) else True)
    lasts, driven = closes > opens, controls.any(axis=(1, 2)) | may_open
    # No product here feeds a sum, so fusing the two cannot give one number in two roundings.
    length = jnp.where(lasts, closes - opens, 1)
    schedule = Schedule(
        widths=ends - starts,
        coefficients=controls.at[:, 0, 0].set(1.0),
        origins=jnp.where(lasts, (starts - opens + (starts - closes)) / length, -1),
        # The derivative in the length of an empty interval is that of its whole polynomial.
        spans=jnp.where(lasts, 2 * (ends - starts) / length, 2.0 * driven),
        padding=jnp.zeros(len(ends), bool),
        stops=stops,
        bounds=jnp.column_stack([starts, ends, opens, closes]),
        edges=edges,
    )
    if not schedule.degree:
        return schedule
    # The empty intervals that fill up a continuous drive are worth one step between them.
    empty = (starts == drive.duration) & ~lasts & ~driven
    empty &= (interval > 0) & (interval < len(drive.edges))
    return _joined(schedule, empty[:-1] & empty[1:])


def _joined(schedule: Schedule, to_next: Bool[Array, " steps-1"]) -> Schedule:
    """The schedule with each step that is marked made part of the next."""
    skipped, steps = jnp.append(to_next, False), jnp.arange(len(schedule.widths))
    first = lax.cummax(jnp.where(jnp.append(False, to_next), 0, steps))
    ends = schedule.bounds[:, 1]
    starts = jnp.where(skipped, ends, schedule.bounds[first, 0])
    bounds = schedule.bounds.at[:, 0].set(starts)
    return schedule._replace(widths=ends - starts, padding=skipped, bounds=bounds)


def join_repeats(schedule: Schedule) -> Schedule:
    """The schedule of a whole pulse, with each run of equal amplitudes as one step.

    Derivatives in the pulse need its intervals apart, so this is for constants only.
    """
    return _joined(
        schedule, jnp.all(schedule.coefficients[1:] == schedule.coefficients[:-1], axis=(1, 2))
    )
