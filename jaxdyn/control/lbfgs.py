"""L-BFGS (Liu and Nocedal, Math. Program. 45, 503 (1989)) within the box [−1, 1], for one start.

A parameter that the gradient presses against a bound is left out of the direction, and the line
search follows the direction's projection on the box.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

_MEMORY, _TRIALS = 40, 25


class Memory(NamedTuple):
    """The loss and its gradient at the present point, and the last moves, the newest first.

    `loss` is NaN before the first step.
    """

    loss: Float[Array, ""]
    slope: Float[Array, " size"]
    moves: Float[Array, "memory size"]
    turns: Float[Array, "memory size"]
    settled: Array


class _Trial(NamedTuple):
    """A line search, with the point that it last tried, and the loss and the gradient there."""

    here: Memory
    length: Float[Array, ""]
    tried: Int[Array, ""]
    taken: Bool[Array, ""]
    last: tuple[Array, Array, Array]


def fresh(x: Float[Array, " size"]) -> Memory:
    """The memory of a start that has taken no step."""
    empty = jnp.zeros((_MEMORY, len(x)))
    return Memory(jnp.full((), jnp.nan, float), jnp.zeros_like(x), empty, empty, jnp.array(False))


def _direction(x: Array, memory: Memory) -> Array:
    free = ~((jnp.abs(x) >= 1) & (memory.slope * x < 0))
    moves, turns, slope = memory.moves * free[None], memory.turns * free[None], memory.slope * free
    curvatures, squares = jnp.sum(moves * turns, axis=1), jnp.sum(turns**2, axis=1)
    sound = curvatures > 1e-10 * jnp.sqrt(squares * jnp.sum(moves**2, axis=1))
    pairs = (moves, turns, jnp.where(sound, 1 / curvatures, 0))

    def peel(rest: Array, pair: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        move, turn, weight = pair
        share = weight * (move @ rest)
        return rest - share * turn, share

    def restore(total: Array, data: tuple[tuple[Array, Array, Array], Array]) -> tuple[Array, None]:
        (move, turn, weight), share = data
        return total + (share - weight * (turn @ total)) * move, None

    # The two-loop recursion, which applies the inverse of the estimated Hessian.
    rest, shares = lax.scan(peel, slope, pairs)
    first = 0.2 / jnp.maximum(jnp.abs(slope).max(), 1e-300)
    scale = jnp.where(sound.any(), (curvatures / squares)[sound.argmax()], first)
    direction = -lax.scan(restore, scale * rest, (pairs, shares), reverse=True)[0]
    return jnp.where((jnp.abs(x) >= 1) & (direction * x > 0), 0, direction)


def step(loss: Callable[[Array], Array], x: Array, memory: Memory) -> tuple[Array, Array, Memory]:
    """The loss at `x`, the next point, and its memory. A loss that is not finite is never taken."""

    def trial(carry: _Trial) -> _Trial:
        here, length, count, _, _ = carry
        opening = jnp.isnan(here.loss)
        point = jnp.where(opening, x, jnp.clip(x + length * _direction(x, here), -1, 1))
        value, slope = jax.value_and_grad(loss)(point)
        value = jnp.where(jnp.isfinite(slope).all() & jnp.isfinite(value), value, jnp.nan)
        expected = here.slope @ (point - x)
        # Armijo's condition of sufficient decrease.
        taken = (value <= here.loss + 1e-4 * expected) & (expected < 0)
        # The least of a parabola through what is known, kept within reason.
        shrink = jnp.clip(
            jnp.nan_to_num(-expected / (2 * (value - here.loss - expected))), 0.1, 0.5
        )
        here = here._replace(
            loss=jnp.where(opening, value, here.loss), slope=jnp.where(opening, slope, here.slope)
        )
        hopeless = jnp.isnan(here.loss) | (
            ~opening & (jnp.abs(expected) <= 2e-16 * jnp.abs(here.loss))
        )
        count = jnp.where(hopeless, _TRIALS, count + 1)
        return _Trial(
            here, jnp.where(opening, 1.0, length * shrink), count, taken, (point, value, slope)
        )

    start = _Trial(
        memory,
        jnp.array(1.0),
        jnp.where(memory.settled, _TRIALS, 0),
        jnp.array(False),
        (x, memory.loss, memory.slope),
    )
    here, _, _, taken, (point, value, slope) = lax.while_loop(
        lambda carry: ~carry.taken & (carry.tried < _TRIALS), trial, start
    )
    moves, turns = (
        jnp.roll(old, 1, axis=0).at[0].set(new)
        for old, new in ((here.moves, point - x), (here.turns, slope - here.slope))
    )
    # After a failed search the memory is dropped. One that fails without any has converged.
    stuck = Memory(here.loss, here.slope, 0 * here.moves, 0 * here.turns, ~here.moves.any())
    moved = (point, Memory(value, slope, moves, turns, jnp.array(False)))
    x, memory = jax.tree.map(lambda a, b: jnp.where(taken, a, b), moved, (x, stuck))
    return here.loss, x, memory
