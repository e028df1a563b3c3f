"""The time steps of TDVP. Each is taken whole and in two halves, whose distance is its error."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxdyn.drives.polynomial import chebyshev_sum
from jaxdyn.support.guards import nan_unless
from jaxdyn.support.rules import Arrays
from jaxdyn.tensors.frames import Stack
from jaxdyn.tensors.generators.generator import Cores, Generator, mirrored_cores
from jaxdyn.tensors.progress import report_share
from jaxdyn.tensors.variational.sweep import Losses, Swept, distance, sweep

# The most steps, beyond one for each interval.
MOST_STEPS = 2**15
# No step is longer than this, and the first than that, over the norm of the terms on one site.
LONGEST, _FIRST = 4.0, 0.2
# The share of a step's allowance that its exponentials may take.
_FOR_THE_SERIES = 0.03
# The largest tolerance of one exponential.
_LOOSEST = 1e-4
# The rounding of one site in one step.
ROUNDING = 1e-14


class Step(NamedTuple):
    """A part of an interval, from the share `low` of it to `high`.

    Attributes:
        tolerance: That of each exponential.
        loss: What the bonds lost when it was taken whole.
    """

    interval: Int[Array, "*steps"]
    low: Float[Array, "*steps"]
    high: Float[Array, "*steps"]
    tolerance: Float[Array, "*steps"]
    loss: Float[Array, "*steps"]


def cores_of(generator: Generator, intervals: Arrays, step: Step) -> Cores:
    """The exponents of the step's two sweeps, stacked. The second sees the chain mirrored.

    They are those of the commutator-free Magnus rule of order 4 (Blanes and Moan, Appl. Numer.
    Math. 56, 1519 (2006)). For a pulse both are half the step times the Hamiltonian.
    """
    width, coefficients, origin, span = (x[step.interval] for x in intervals)
    share = step.high - step.low
    nodes = origin + span * (step.low + share * (0.5 + np.array([-1, 1]) / 12**0.5))
    values = chebyshev_sum(coefficients[:, None], nodes[:, None]) * jnp.ones((2, 1))
    mix = 0.5 + np.array([[1, -1], [-1, 1]]) / 3**0.5
    first, second = jax.vmap(generator.cores)(width * share / 2 * mix @ values)
    return jnp.stack([first, mirrored_cores(second)])


def there_and_back(chain: Stack, cores: Cores, tolerance: Array) -> Swept:
    """A step. Each field of the result has its two sweeps as the first axis."""

    def one(chain: Array, own: Cores) -> tuple[Array, Swept]:
        swept = sweep(chain, own, tolerance)
        return swept.chain, swept

    return lax.scan(one, chain, cores)[1]


class Progress(NamedTuple):
    """An evolution under way. Errors are shares of the state's norm.

    Attributes:
        interval, done: Where it is: within which interval, and after what share of that.
        reach: The length for the next step, times the norm of the terms on one site.
        leaking: What the bonds lose in a step whose reach is 1.
        stepping, bonds: The error of the time steps so far, and what the bonds have lost.
        is_idle: Whether a long step had hardly any error, as in an eigenstate. It then says
            nothing of the steps that a derivative needs.
        steps, taken: The record of the steps, and their number.
    """

    chain: Stack
    interval: Int[Array, ""]
    done: Float[Array, ""]
    reach: Float[Array, ""]
    leaking: Float[Array, ""]
    stepping: Float[Array, ""]
    bonds: Float[Array, ""]
    is_idle: Array
    steps: Step
    taken: Int[Array, ""]


class Output(NamedTuple):
    """The state at an output time, its errors as in `Progress`, and the steps before it."""

    chain: Stack
    stepping: Float[Array, "*outputs"]
    bonds: Float[Array, "*outputs"]
    taken: Int[Array, "*outputs"]


class Course(NamedTuple):
    """All that decides the steps.

    Attributes:
        actions: Each interval's length times its local norm.
        fewest: The least number of steps for each interval.
    """

    generator: Generator
    intervals: Arrays
    actions: Float[Array, " intervals"]
    fewest: Float[Array, " intervals"]
    stops: Int[Array, " outputs"]
    tolerance: Float[Array, ""]

    @property
    def total(self) -> Float[Array, ""]:
        return jnp.maximum(self.actions @ (jnp.arange(len(self.actions)) < self.stops[-1]), 1e-100)


def _whole_and_halves(course: Course, chain: Stack, step: Step) -> tuple[Stack, Array, Losses]:
    """The state after two halves, its distance from that after the whole, and all their losses."""
    middle = (step.low + step.high) / 2

    # One loop takes all three, so that the sweep is compiled once.
    def take(carry: tuple[Array, Array], part: Arrays) -> tuple[tuple[Array, Array], Losses]:
        (_, latest), (low, high, goes_on) = carry, part
        cores = cores_of(course.generator, course.intervals, step._replace(low=low, high=high))
        start = jnp.where(goes_on, latest, chain)
        swept = there_and_back(start, cores, step.tolerance)
        return (latest, swept.chain[1]), jax.tree.map(jnp.sum, swept.losses)

    lows, highs = jnp.stack([step.low, middle, step.low]), jnp.stack([middle, step.high, step.high])
    parts = (lows, highs, jnp.array([False, True, False]))
    (halves, whole), losses = lax.scan(take, (chain, chain), parts)
    norm = jnp.linalg.norm(chain[-1])
    return halves, distance(halves, whole) / jnp.where(norm > 0, norm, 1), losses


def _attempt(course: Course, reports: bool, now: Progress) -> Progress:
    """One more step or, if its error is too large, a shorter reach."""
    action, sites = course.actions[now.interval], len(now.chain)
    # What is left of the interval is split evenly, so that no sliver remains.
    in_all = jnp.maximum(action / now.reach, course.fewest[now.interval])
    pieces = jnp.maximum(jnp.ceil(in_all * (1 - now.done) - 0.1), 1)
    high = jnp.where(pieces > 1, now.done + (1 - now.done) / pieces, 1)
    reach = action * (high - now.done)
    share = course.tolerance * reach / course.total + ROUNDING * sites
    # A sweep has two exponentials for each site, and the halves have four sweeps.
    accuracy = _FOR_THE_SERIES * (share + now.leaking * reach) / (8 * sites) ** 0.5
    step = Step(now.interval, now.done, high, jnp.minimum(accuracy, _LOOSEST), jnp.zeros(()))
    # An interval in which nothing happens is still a step, since derivatives pass through it.
    chain, apart, (bonds, series) = lax.cond(
        reach == 0,
        lambda: (now.chain, jnp.zeros(()), Losses(jnp.zeros(3), jnp.zeros(3))),
        lambda: _whole_and_halves(course, now.chain, step),
    )
    # A loss that halving the step hardly changes is the bond's own doing, and the steps need be no
    # better than that. One that it cuts by much is theirs.
    in_halves, in_whole = bonds[0] + bonds[1], bonds[2]
    unavoidable = jnp.clip(2.5 * in_halves - in_whole, 0, in_halves)
    error = apart + series[0] + series[1] + in_halves - unavoidable
    excess = error / (share + unavoidable / 2)
    # NaN passes, and so ends the evolution. But a series that overflows only needs shorter steps.
    is_tiny = ~(reach > 1e-9 * course.total)
    is_good = (excess <= 1) | is_tiny
    change = jnp.nan_to_num(0.85 * excess ** (-1 / 3), nan=0.2).clip(0.2, 3)
    proposed = jnp.where(
        is_good & (change >= 1), jnp.maximum(reach * change, now.reach), reach * change
    )
    record = jax.tree.map(
        lambda all_, one: all_.at[now.taken].set(one), now.steps, step._replace(loss=in_whole)
    )
    if reports:
        passed = course.actions @ (jnp.arange(len(course.actions)) < now.interval) + action * high
        shape = jax.ShapeDtypeStruct((), error.dtype)
        error += jax.pure_callback(report_share, shape, passed / course.total)
    moved = now._replace(
        chain=chain,
        interval=now.interval + (high >= 1),
        done=jnp.where(high >= 1, 0, high),
        leaking=jnp.where(reach > 0, unavoidable / reach, now.leaking),
        stepping=now.stepping + error,
        bonds=now.bonds + unavoidable,
        is_idle=now.is_idle | ((excess < 1e-3) & (reach > _FIRST)),
        taken=now.taken + 1,
    )
    following = jax.tree.map(functools.partial(jnp.where, is_good), moved, now)
    # The error of a very short step is rounding, and says nothing of the next.
    proposed = jnp.where(is_tiny, jnp.maximum(now.reach, 3 * reach), proposed).clip(max=LONGEST)
    return following._replace(reach=proposed, steps=record)


def run(course: Course, chain: Stack, *, reports: bool = False) -> tuple[Output, Progress]:
    """The outputs, stacked, and the end of the evolution. What it cannot reach is NaN."""
    most = MOST_STEPS + len(course.actions)
    is_possible = course.total <= LONGEST * MOST_STEPS

    def stretch(now: Progress, stop: Array) -> tuple[Progress, Output]:
        def unfinished(now: Progress) -> Array:
            return (now.interval < stop) & (now.taken < most) & is_possible & (now.stepping >= 0)

        now = lax.while_loop(unfinished, functools.partial(_attempt, course, reports), now)
        sound = nan_unless((now.interval >= stop) & (now.stepping >= 0))
        return now, Output(now.chain * sound, now.stepping * sound, now.bonds, now.taken)

    zero, none = jnp.zeros(()), jnp.zeros((), int)
    record = Step(jnp.zeros(most, int), *[jnp.zeros(most)] * 4)
    start = Progress(chain, none, zero, zero + _FIRST, zero, zero, zero, none > 0, record, none)
    end, outputs = lax.scan(stretch, start, course.stops)
    return outputs, end
