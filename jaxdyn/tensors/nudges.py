"""What an evolution of an MPS can be differentiated in, and the nudge that makes its guide."""

from collections.abc import Collection
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdyn.drives.drive import Piecewise
from jaxdyn.drives.schedule import schedule_of
from jaxdyn.support.checks import AnyArray
from jaxdyn.support.guards import generic
from jaxdyn.support.rules import Arrays
from jaxdyn.tensors.frames import Frame
from jaxdyn.tensors.guide import Guide, tilt

# Between these, what the bonds lose of the state could hide what they lose of its guide. Above
# them the value is no better than a derivative without room.
_LEAST_HIDING, _MOST_HIDING = 1e-11, 3e-3


class Inputs(NamedTuple):
    """All that can be differentiated: the start, the entries of the terms, and the intervals."""

    chain: Complex[Array, "sites wide d wide"]
    entries: Complex[Array, "..."]
    widths: Float[Array, " intervals"]
    coefficients: Float[Array, "intervals degree+1 parts"]
    origins: Float[Array, " intervals"]
    spans: Float[Array, " intervals"]

    @property
    def intervals(self) -> Arrays:
        return self.widths, self.coefficients, self.origins, self.spans

    def actions(self, norms: Float[AnyArray, " parts"]) -> Float[Array, " intervals"]:
        """A bound on ∫‖H‖dt of each interval, for parts with these norms."""
        return self.widths * (jnp.abs(self.coefficients).sum(axis=1) @ norms)

    def nudged(self, direction: "Inputs", size: Array | float) -> "Inputs":
        return Inputs(*(x + size * dx for x, dx in zip(self, direction, strict=True)))


def inputs_of(
    chain: Array, entries: Array, drive: Piecewise, times: Array | None
) -> tuple[Inputs, Int[Array, " outputs"]]:
    """The inputs, and the number of intervals before each of the sorted times."""
    schedule = schedule_of(drive, None if times is None else jnp.sort(times))
    # The steps that are padding go last, so that those of one sweep stand side by side.
    order = jnp.argsort(schedule.padding, stable=True)
    intervals = (schedule.widths, schedule.coefficients, schedule.origins, schedule.spans)
    stops = jnp.cumsum(~schedule.padding)[schedule.stops - 1]
    return Inputs(chain, entries, *(x[order] for x in intervals)), stops


class Stretches(NamedTuple):
    """At each output: the state, its guide, all that was lost, and the error of the steps."""

    frame: Frame
    guide: Guide
    lost: Float[Array, " outputs"]
    leak: Float[Array, " outputs"]


def generic_change(
    inputs: Inputs,
    moving: Collection[int],
    norms: Float[AnyArray, " parts"],
    used: Int[Array, ""],
    entries_shift: Complex[Array, "..."],
    dims: tuple[int, ...] | None,
) -> tuple[Inputs, Float[Array, ""]]:
    """A generic change of the inputs that move, of about unit action; and one over the duration.

    Args:
        norms: The size of each part's terms on one site.
        used: The number of intervals before the last output.
        dims: Those of the sites, or None for a start that has been nudged already.
    """

    def inverse(x: AnyArray) -> Array:
        return 1 / jnp.where(x > 0, x, 1)

    count = len(inputs.widths)
    per_time = inverse(inputs.widths @ (jnp.arange(count) < used))
    rates = jnp.abs(inputs.coefficients).sum(axis=1) @ norms
    controls = generic(inputs.coefficients) * (inverse(norms) * per_time)[None, None]
    every = Inputs(
        chain=0 * inputs.chain if dims is None else tilt(inputs.chain, dims),
        entries=entries_shift * per_time,
        widths=generic(inputs.widths) * inverse(rates) / count,
        coefficients=controls.at[..., 0].set(0) / inputs.coefficients.shape[1],
        origins=jnp.zeros(count),
        spans=jnp.zeros(count),
    )
    return Inputs(*(x * (i in moving) for i, x in enumerate(every))), per_time


def probe_size(lost: Float[Array, " outputs"]) -> tuple[Float[Array, ""], Bool[Array, " outputs"]]:
    """A nudge that stands out from what the bonds lose, or zero if none is needed; and the outputs
    at which it tells whether a derivative has room."""
    hiding = jnp.max(jnp.where(lost < _MOST_HIDING, lost, 0))
    size = jnp.where(hiding > _LEAST_HIDING, jnp.maximum(30 * hiding, 1e-6), 0)
    return size, (size > 0) & (lost < _MOST_HIDING)
