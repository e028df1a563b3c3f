"""Loops of traced length, with a reverse pass whose memory does not grow with that length.

A step is undone or else recomputed from checkpoints (Griewank, Optim. Methods Softw. 1, 35 (1992)).
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from jaxdyn.support.pytrees import Tree
from jaxdyn.support.rules import Arrays, Indices, Moving, Rule
from jaxdyn.support.unstable import unvmap_max

# step(i, fixed, numbers, carry) is the next carry. It is hashable, and closes over no array.
Step = Callable[..., Tree]
Bars = TypeVar("Bars")

_CHECKPOINTS = 24


class Cotangents(NamedTuple, Generic[Tree]):
    """Those of the numbers that move, by their places, and that of the carry."""

    numbers: Moving
    carry: Tree


@dataclasses.dataclass(frozen=True)
class _Loop(Rule, Generic[Tree]):
    step: Step[Tree]
    undo: Step[Tree] | None
    shortcut: Step[Tree]
    fixed_tree: jax.tree_util.PyTreeDef
    input_tree: jax.tree_util.PyTreeDef

    def value(self, fixed: Arrays, inputs: Arrays) -> Arrays:
        first, last, constants = self.fixed_tree.unflatten(fixed)
        numbers, carry = self.input_tree.unflatten(inputs)
        end = lax.fori_loop(
            first, last, lambda i, x: self.shortcut(i, constants, numbers, x), carry
        )
        return tuple(jax.tree.leaves(end))

    def pullback(
        self, fixed: Arrays, inputs: Arrays, outputs: Arrays, cotangents: Arrays, wanted: Indices
    ) -> Arrays:
        first, last, constants = self.fixed_tree.unflatten(fixed)
        numbers, start = self.input_tree.unflatten(inputs)
        leaves, tree = jax.tree.flatten(numbers)
        moving = {i: leaves[i] for i in wanted if i < len(leaves)}
        end, end_bar = (
            jax.tree.unflatten(jax.tree.structure(start), x) for x in (outputs, cotangents)
        )

        def pull(i: Array, before: Tree, bars: Cotangents[Tree]) -> Cotangents[Tree]:
            def step(changed: dict[int, Array], carry: Tree) -> Tree:
                merged = jax.tree.unflatten(tree, [changed.get(k, x) for k, x in enumerate(leaves)])
                return self.step(i, constants, merged, carry)

            _, through_step = jax.vjp(step, moving, before)
            numbers_bar, carry_bar = through_step(bars.carry)
            return Cotangents(jax.tree.map(jnp.add, bars.numbers, numbers_bar), carry_bar)

        bars = Cotangents(jax.tree.map(jnp.zeros_like, moving), end_bar)
        if (undo := self.undo) is None:
            # Under vmap the members share one count, and so the places of their checkpoints.
            def within(function: Callable[..., Bars]) -> Callable[..., Bars]:
                def masked(i: Array, *xs: object) -> Bars:
                    choose = functools.partial(jnp.where, first + i < last)
                    return jax.tree.map(choose, function(first + i, *xs), xs[-1])

                return masked

            forward = within(lambda i, x: self.step(i, constants, numbers, x))
            count = unvmap_max(last - first)
            bars = from_checkpoints(forward, within(pull), 0 * count, count, start, bars)
        else:

            def back(
                i: Array, state: tuple[Tree, Cotangents[Tree]]
            ) -> tuple[Tree, Cotangents[Tree]]:
                after, later = state
                before = undo(-1 - i, constants, numbers, after)
                return before, pull(-1 - i, before, later)

            _, bars = lax.fori_loop(-last, -first, back, (end, bars))
        return (
            *(bars.numbers.get(k, x) for k, x in enumerate(leaves)),
            *jax.tree.leaves(bars.carry),
        )


def _stride(count: Array) -> Array:
    return jnp.maximum(-(-count // _CHECKPOINTS), 1)


def first_checkpoints(start: Tree) -> Tree:
    """Room for the checkpoints of a loop, of which the first is `start`."""
    return jax.tree.map(lambda x: lax.broadcast(x, [_CHECKPOINTS]), start)


def with_checkpoint(stored: Tree, i: Array, count: Array, before: Tree) -> Tree:
    """`stored`, with the carry before step i of `count`, if the reverse pass will ask for that."""
    slot, rest = jnp.divmod(i, _stride(count))

    def put(every: Array, x: Array) -> Array:
        return lax.dynamic_update_index_in_dim(every, jnp.where(rest == 0, x, every[slot]), slot, 0)

    return jax.tree.map(put, stored, before)


def from_checkpoints(
    step: Callable[[Array, Tree], Tree],
    pull: Callable[[Array, Tree, Bars], Bars],
    first: Array,
    last: Array,
    start: Tree,
    bars: Bars,
    levels: int = 2,
    stored: Tree | None = None,
) -> Bars:
    """Pull `bars` back through [first, last), running again from a few stored carries.

    A forward pass that has `stored` them, by `with_checkpoint`, saves one run.
    """
    if not levels:

        def again(i: Array, bars: Bars) -> Bars:
            return pull(-1 - i, lax.fori_loop(first, -1 - i, step, start), bars)

        return lax.fori_loop(-last, -first, again, bars)
    stride = _stride(last - first)
    spans = -((first - last) // stride)

    def store(i: Array, carry: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
        latest, stored = carry
        following, slot = step(i, latest), (i - first) // stride + 1
        put = functools.partial(lax.dynamic_update_index_in_dim, index=slot, axis=0)
        return following, jax.tree.map(put, stored, following)

    if stored is None:
        carry = (start, first_checkpoints(start))
        stored = lax.fori_loop(first, first + (spans - 1) * stride, store, carry)[1]

    def back(k: Array, bars: Bars) -> Bars:
        low, carry = first - (k + 1) * stride, jax.tree.map(lambda x: x[-1 - k], stored)
        high = jnp.minimum(low + stride, last)
        return from_checkpoints(step, pull, low, high, carry, bars, levels - 1)

    return lax.fori_loop(-spans, 0, back, bars)


def loop(
    step: Step[Tree],
    undo: Step[Tree] | None,
    first: ArrayLike,
    last: ArrayLike,
    fixed: PyTree[Array],
    numbers: PyTree[Array],
    carry: Tree,
    shortcut: Step[Tree] | None = None,
) -> Tree:
    """`carry` after `step` for i = first, …, last − 1, differentiable in `numbers` and `carry`.

    The reverse pass recovers each carry with `undo` or, where there is none, from checkpoints.
    A `shortcut` has the values of `step` but not its reverse pass, and is used going forwards.
    """
    bounds = (jnp.asarray(first, int), jnp.asarray(last, int))
    constants, fixed_tree = jax.tree.flatten((*bounds, lax.stop_gradient(fixed)))
    inputs, input_tree = jax.tree.flatten((numbers, carry))
    rule = _Loop(step, undo, shortcut or step, fixed_tree, input_tree)
    return jax.tree.unflatten(jax.tree.structure(carry), rule(tuple(constants), tuple(inputs)))
