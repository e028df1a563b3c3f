"""The steps of a schedule, cut into pieces short enough for one series, and scaled for fixed point.

Every scale is a power of two, so that no number of the model or the drive is rounded.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxdyn.drives.schedule import Schedule
from jaxdyn.model.terms import Terms
from jaxdyn.precision.fixed import exponent_above, two_to
from jaxdyn.spaces.tables import term_numbers
from jaxdyn.support.guards import nan_unless

# τ‖H‖ of one piece of a Taylor series in time.
TAYLOR_REACH = 2.0
# The log of the most that the Taylor coefficients of any T_n may sum to on a piece.
MAX_GROWTH = 8.0
_HALVINGS = 28


class Grid(NamedTuple):
    """Step j has the pieces from ends[j − 1] to ends[j], and ∫‖H‖dt ≤ reach[j] on each."""

    ends: Int[Array, " steps"]
    reach: Float[Array, " steps"]

    def locate(self, piece: Array) -> tuple[Array, Array]:
        """The step of a piece, and how many pieces of that step come before it."""
        step = jnp.searchsorted(self.ends, piece, side="right", method="scan_unrolled")
        return step, piece - jnp.pad(self.ends, (1, 0))[step]


class Numbers(NamedTuple):
    """A generator and its schedule. A piece of step j lasts lengths[j], and moves the Chebyshev
    variable on by paces[j]."""

    strengths: Inexact[Array, "... strengths"]
    entries: Inexact[Array, "... entries"]
    coefficients: Inexact[Array, "... steps degree+1 parts"]
    lengths: Inexact[Array, "... steps"]
    origins: Inexact[Array, "... steps"]
    paces: Inexact[Array, "... steps"]


def rates(
    schedule: Schedule, norms: Float[Array, " parts"], radius: float
) -> Float[Array, "halvings steps"]:
    """For each number of halvings, a bound on ‖H(t)‖ within `radius` pieces of any time in a step.

    It holds for complex t, and for the sum of the sizes of the Taylor coefficients, because no
    derivative of T_n on [−1, 1] is larger than at 1.
    """
    schedule = lax.stop_gradient(schedule)
    sizes = jnp.abs(schedule.coefficients) @ norms
    overshoot = radius * schedule.spans[None] * 0.5 ** np.arange(_HALVINGS)[:, None]
    angles = jnp.arccosh(1 + overshoot)[..., None] * np.arange(schedule.degree + 1)[None, None]
    return jnp.sum(sizes[None] * jnp.cosh(jnp.minimum(angles, 300)), axis=-1)


def short_enough(
    schedule: Schedule, norms: Float[Array, " parts"], radius: float, reach: float
) -> Bool[Array, "halvings steps"]:
    """Whether that many halvings bring the action of a piece within `reach`."""
    lengths = schedule.widths[None] * 0.5 ** np.arange(_HALVINGS)[:, None]
    return rates(schedule, norms, radius) * lengths <= reach


def within_degree(schedule: Schedule) -> Bool[Array, "halvings steps"]:
    """Whether that many halvings suit any coefficients of this degree, as derivatives need."""
    spans = lax.stop_gradient(schedule.spans)[None] * 0.5 ** np.arange(_HALVINGS)[:, None]
    return schedule.degree * jnp.arccosh(1 + spans) <= MAX_GROWTH


def least_halvings(
    schedule: Schedule, allowed: Bool[Array, "halvings steps"]
) -> tuple[Int[Array, " steps"], Float[Array, ""]]:
    """The halvings of each step, and a factor that is NaN if some step cannot be done."""
    sound = allowed.any(axis=0).all()
    return jnp.where(sound, allowed.argmax(axis=0), 0), nan_unless(sound)


def normalised(part: Terms) -> tuple[Terms, Int[Array, ""]]:
    """`part` / 2^k with strengths and entries below 1, and k."""
    inner = [exponent_above(jnp.abs(group.entries).max()) for group in part.groups]
    strengths = [g.strength * two_to(k) for g, k in zip(part.groups, inner, strict=True)]
    outer = exponent_above(jnp.abs(jnp.concatenate([jnp.zeros(1), *strengths])).max())
    groups = (
        eqx.tree_at(
            lambda g: (g.entries, g.strength), g, (g.entries * two_to(-k), s * two_to(-outer))
        )
        for g, k, s in zip(part.groups, inner, strengths, strict=True)
    )
    return Terms(tuple(groups)), outer


def divided(
    schedule: Schedule, norms: Float[Array, " parts"], halvings: Int[Array, " steps"]
) -> tuple[Grid, Numbers]:
    """The pieces of `schedule`. The numbers of the terms are left empty."""
    rate = jnp.take_along_axis(rates(schedule, norms, 1.0), halvings[None], axis=0)[0]
    lengths, paces = (x * two_to(-halvings) for x in (schedule.widths, schedule.spans))
    counts = jnp.where(schedule.padding, 0, 1 << halvings)
    grid = Grid(jnp.cumsum(counts), lax.stop_gradient(jnp.nan_to_num(rate * lengths, posinf=0)))
    numbers = (jnp.zeros(0), jnp.zeros(0), schedule.coefficients, lengths, schedule.origins, paces)
    return grid, Numbers(*(x.astype(complex) for x in numbers))


def scaled(
    parts: Sequence[Terms],
    norms: Float[Array, " parts"],
    schedule: Schedule,
    halvings: Int[Array, " steps"],
) -> tuple[Grid, Numbers]:
    """The pieces of `schedule`, with each step's generator scaled to a norm of at most 1."""
    grid, numbers = divided(schedule, norms, halvings)
    small, exponents = zip(*map(normalised, parts), strict=True)
    present = np.array([bool(part.groups) for part in parts])
    coefficients = numbers.coefficients * (two_to(jnp.stack(exponents)) * present)[None, None]
    rate = jnp.take_along_axis(rates(schedule, norms, 1.0), halvings[None], axis=0)[0]
    # A step with little or no generator still needs a scale that suits its derivatives.
    total, largest = schedule.widths.sum(), jnp.abs(lax.stop_gradient(coefficients)).max((1, 2))
    slowest = jnp.where(total > 0, 2.0**-10 / total, 0) + largest / 1024
    scale = exponent_above(jnp.maximum(rate, slowest))
    coefficients *= two_to(-scale)[:, None, None]
    return grid, Numbers(
        *term_numbers(small), coefficients, numbers.lengths * two_to(scale), *numbers[4:]
    )
