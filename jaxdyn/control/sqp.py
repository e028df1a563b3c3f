"""Sequential quadratic programming within the box [−1, 1], for one start.

It has Powell's damped BFGS update and ℓ₁ merit function, and a second-order correction against the
Maratos effect (Nocedal and Wright, Numerical Optimization, 2nd edition, chapter 18). The line
search is spread over the steps, so that each step of a batch takes one evaluation, and no start
waits for the line search of another.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxdyn.control.quadratic import Programme, solved
from jaxdyn.support.pytrees import Tree

# No parameter moves further in one step.
_REACH = 0.5
# The price of a broken constraint may grow by this factor at each step, up to a most.
_GROWTH, _HIGHEST_PRICE = 4.0, 1e9
_MOST_TRIALS = 12
# A change in the merit function under this is rounding.
_NOISE = 1e-14


class Linearised(NamedTuple):
    """The loss and then the constraints at a point, each scaled to a gradient of about 1."""

    point: Float[Array, " size"]
    values: Float[Array, " 1+constraints"]
    slopes: Float[Array, "1+constraints size"]


class Memory(NamedTuple):
    """The last point that was accepted, and the line search from it.

    Attributes:
        here: Its values are NaN before the first step.
        updates: How many moves `hessian`, the estimate for the Lagrangian, has learnt from.
        prices: What the merit function charges for breaking each constraint.
        length, direction, bend: The trial is at length · direction + length² · bend from `here`.
        trials: How many have been refused.
        loss_counts: 1, or 0 while only the constraints are being met.
    """

    here: Linearised
    hessian: Float[Array, "size size"]
    updates: Int[Array, ""]
    multipliers: Float[Array, " constraints"]
    prices: Float[Array, " constraints"]
    length: Float[Array, ""]
    direction: Float[Array, " size"]
    bend: Float[Array, " size"]
    trials: Int[Array, ""]
    loss_counts: Float[Array, ""]
    settled: Bool[Array, ""]


def fresh(x: Float[Array, " size"], constraints: int) -> Memory:
    """The memory of a start that has taken no step."""
    unknown = jnp.full(1 + constraints, jnp.nan, float)
    here = Linearised(x, unknown, jnp.zeros((1 + constraints, len(x))))
    none, still, one, zero = jnp.zeros(constraints), 0 * x, jnp.ones(()), jnp.zeros((), int)
    return Memory(here, jnp.eye(len(x)), zero, none, none, one, still, still, zero, one, zero > 0)


def _either(flag: Bool[Array, ""], first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda x, y: jnp.where(flag, x, y), first, second)


def _merit(memory: Memory, values: Array) -> Float[Array, ""]:
    return memory.loss_counts * values[0] + memory.prices @ jnp.maximum(-values[1:], 0)


def _promise(memory: Memory) -> Float[Array, ""]:
    """The fall of the merit function that the linear model expects of a whole step."""
    _, values, slopes = memory.here
    return _merit(memory, values) - _merit(memory, values + slopes @ memory.direction)


def _noise(memory: Memory) -> Float[Array, ""]:
    return _NOISE * (
        memory.loss_counts * (1 + jnp.abs(memory.here.values[0])) + memory.prices.sum()
    )


def _learnt(memory: Memory, trial: Linearised) -> Memory:
    """The memory after a move to `trial`."""
    move = trial.point - memory.here.point
    turn = jnp.append(1.0, -memory.multipliers) @ (trial.slopes - memory.here.slopes)
    # The first move sets the scale of the estimate.
    scale = jnp.clip(jnp.linalg.norm(turn) / jnp.linalg.norm(move), 1e-2)
    hessian = memory.hessian * jnp.where(memory.updates == 0, scale, 1)
    image = hessian @ move
    expected, seen = move @ image, move @ turn
    # Powell's damping keeps the estimate positive where the Lagrangian curves downwards.
    share = jnp.where(seen >= 0.2 * expected, 1, 0.8 * expected / (expected - seen))
    turn = share * turn + (1 - share) * image
    hessian += jnp.outer(turn, turn) / (move @ turn) - jnp.outer(image, image) / expected
    sound = jnp.isfinite(hessian).all() & (jnp.abs(move).max() > 1e-11) & (memory.loss_counts > 0)
    updated = memory._replace(hessian=hessian, updates=memory.updates + 1)
    return _either(sound, updated, memory)._replace(here=trial)


def _planned(memory: Memory, constraints: Array) -> tuple[Array, Array]:
    """The step from `here`, and its multipliers, if the constraints have these values there."""
    point, _, slopes = memory.here
    price = jnp.clip(_GROWTH * memory.prices.max(), 10, _HIGHEST_PRICE)
    low, high = jnp.maximum(-1 - point, -_REACH), jnp.minimum(1 - point, _REACH)
    slope = memory.loss_counts * slopes[0]
    return solved(Programme(memory.hessian, slope, constraints, slopes[1:], price, low, high))


def step(memory: Memory, trial: Linearised, loss_counts: Array) -> tuple[Array, Memory]:
    """The next point to try, and the memory. A trial that is not finite is never taken."""
    is_first = jnp.isnan(memory.here.values[0])
    is_sound = jnp.isfinite(trial.values).all() & jnp.isfinite(trial.slopes).all()
    promise = memory.length * _promise(memory)
    fall = _merit(memory, memory.here.values) - _merit(memory, trial.values)
    taken = is_sound & (is_first | (fall >= 1e-4 * promise - _noise(memory)))
    # After a failed search the estimate is dropped. One that fails without any has converged.
    failed = ~taken & (memory.trials >= _MOST_TRIALS)
    changes_aim = loss_counts != memory.loss_counts
    is_done = (memory.settled | (failed & (memory.updates == 0))) & ~changes_aim
    forgot = memory._replace(hessian=jnp.eye(len(trial.point)), updates=0 * memory.updates)
    now = _either(taken, _learnt(memory, trial), _either(failed, forgot, memory))
    now = now._replace(loss_counts=loss_counts)

    # One programme serves for a new direction, or else for the correction of a refused one.
    is_new = taken | failed | changes_aim
    corrected = trial.values[1:] - now.here.slopes[1:] @ now.direction
    move, multipliers = _planned(now, jnp.where(is_new, now.here.values[1:], corrected))
    prices = jnp.maximum(1.5 * multipliers, (now.prices + 1.5 * multipliers) / 2)
    new = now._replace(
        multipliers=multipliers,
        prices=prices,
        length=jnp.ones(()),
        direction=move,
        bend=0 * move,
        trials=0 * now.trials,
    )
    is_met = (now.here.values[1:].min() >= -1e-13) | (prices.max() >= _HIGHEST_PRICE)
    new = new._replace(settled=is_met & (_promise(new) <= 10 * _noise(new)))

    bend = move - now.direction
    bends = (now.trials == 0) & is_sound & (jnp.linalg.norm(bend) < jnp.linalg.norm(now.direction))
    bends &= jnp.linalg.norm(bend) > 1e-9 * jnp.linalg.norm(now.direction)
    # The least of a parabola through what is known, kept within reason.
    shrink = jnp.clip(jnp.nan_to_num(promise / (2 * (promise - fall))), 0.1, 0.5)
    again = _either(bends, now._replace(bend=bend), now._replace(length=now.length * shrink))
    now = _either(is_new, new, again._replace(trials=now.trials + 1))
    now = _either(is_done, memory._replace(settled=is_done), now)

    point = now.here.point + now.length * now.direction + now.length**2 * now.bend
    point = jnp.where(jnp.abs(point) > 1 - 1e-13, jnp.sign(point), point)
    is_lost = is_first & ~is_sound
    return jnp.where(now.settled | is_lost, now.here.point, point), _either(is_lost, memory, now)
