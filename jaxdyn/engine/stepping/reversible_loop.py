"""Loops of traced length, with a reverse pass whose memory does not grow with that length."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxdyn.support.rules import Arrays, Indices, Rule
from jaxdyn.support.unstable import unvmap_max

# step(i, fixed, numbers, carry) is the next carry. It is hashable, and closes over no array.
Step = Callable[[Array, Any, Any, Any], Any]

_CHECKPOINTS = 24


@dataclasses.dataclass(frozen=True)
class _Loop(Rule):
    step: Step
    undo: Step | None
    shortcut: Step
    fixed_tree: Any
    input_tree: Any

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

        def pull(i: Array, before: Any, bars: Any) -> Any:
            def step(changed: dict[int, Array], carry: Any) -> Any:
                merged = jax.tree.unflatten(tree, [changed.get(k, x) for k, x in enumerate(leaves)])
                return self.step(i, constants, merged, carry)

            numbers_bar, carry_bar = jax.vjp(step, moving, before)[1](bars[1])
            return jax.tree.map(jnp.add, bars[0], numbers_bar), carry_bar

        bars = (jax.tree.map(jnp.zeros_like, moving), end_bar)
        if (undo := self.undo) is None:
            # Under vmap the members share one count, and so the places of their checkpoints.
            def within(function: Callable[..., Any]) -> Callable[..., Any]:
                def masked(i: Array, *xs: Any) -> Any:
                    choose = functools.partial(jnp.where, first + i < last)
                    return jax.tree.map(choose, function(first + i, *xs), xs[-1])

                return masked

            forward = within(lambda i, x: self.step(i, constants, numbers, x))
            count = unvmap_max(last - first)
            bars = from_checkpoints(forward, within(pull), 0 * count, count, start, bars)
        else:

            def back(i: Array, state: Any) -> Any:
                before = undo(-1 - i, constants, numbers, state[0])
                return before, pull(-1 - i, before, state[1])

            bars = lax.fori_loop(-last, -first, back, (end, bars))[1]
        return (*(bars[0].get(k, x) for k, x in enumerate(leaves)), *jax.tree.leaves(bars[1]))


def from_checkpoints(
    step: Any, pull: Any, first: Array, last: Array, start: Any, bars: Any, levels: int = 2
) -> Any:
    """Pull `bars` back through [first, last), running again from a few stored carries."""
    if not levels:

        def again(i: Array, bars: Any) -> Any:
            return pull(-1 - i, lax.fori_loop(first, -1 - i, step, start), bars)

        return lax.fori_loop(-last, -first, again, bars)
    stride = jnp.maximum(-((first - last) // _CHECKPOINTS), 1)
    spans = -((first - last) // stride)

    def store(i: Array, carry: Any) -> Any:
        following, slot = step(i, carry[0]), (i - first) // stride + 1
        put = functools.partial(lax.dynamic_update_index_in_dim, index=slot, axis=0)
        return following, jax.tree.map(put, carry[1], following)

    stored = jax.tree.map(lambda x: lax.broadcast(x, [_CHECKPOINTS]), start)
    stored = lax.fori_loop(first, first + (spans - 1) * stride, store, (start, stored))[1]

    def back(k: Array, bars: Any) -> Any:
        low, carry = first - (k + 1) * stride, jax.tree.map(lambda x: x[-1 - k], stored)
        high = jnp.minimum(low + stride, last)
        return from_checkpoints(step, pull, low, high, carry, bars, levels - 1)

    return lax.fori_loop(-spans, 0, back, bars)


def loop(
    step: Step,
    undo: Step | None,
    first: ArrayLike,
    last: ArrayLike,
    fixed: Any,
    numbers: Any,
    carry: Any,
    shortcut: Step | None = None,
) -> Any:
    """`carry` after `step` for i = first, …, last − 1, differentiable in `numbers` and `carry`.

    The reverse pass recovers each carry with `undo` or, where there is none, from checkpoints.
    A `shortcut` has the values of `step` but not its reverse pass, and is used going forwards.
    """
    bounds = (jnp.asarray(first, int), jnp.asarray(last, int))
    constants, fixed_tree = jax.tree.flatten((*bounds, lax.stop_gradient(fixed)))
    inputs, input_tree = jax.tree.flatten((numbers, carry))
    rule = _Loop(step, undo, shortcut or step, fixed_tree, input_tree)
    return jax.tree.unflatten(jax.tree.structure(carry), rule(tuple(constants), tuple(inputs)))
