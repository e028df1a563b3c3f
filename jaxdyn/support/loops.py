"""Loops in the shapes that suit a GPU: few waits for the host, few launches, and no copies."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Int, PyTree

from jaxdyn.support.pytrees import Tree
from jaxdyn.support.unstable import unvmap_any

Output = TypeVar("Output")


def in_turns(
    turn: Callable[[Array, Array, Array, Tree], Tree],
    counts: Int[Array, " steps"],
    first: Int[Array, ""],
    last: Int[Array, ""],
    carry: Tree,
) -> Tree:
    """`carry` after `turn(step, i, active, carry)`, for first ≤ step < last and i < counts[step].

    Under `vmap` all members go on until the last is done, since holding one back would copy its
    states. A turn that is not `active` has i = 0, and must leave the result as it is.
    """

    def body(loop: tuple[Array, Tree]) -> tuple[Array, Tree]:
        # One number holds the step and the turn within it, so that one launch moves both.
        place, carry = loop
        step, i = jnp.minimum(place >> 32, len(counts) - 1), place & (2**32 - 1)
        following = jnp.where(i + 1 < counts[step], place + 1, (step + 1) << 32)
        return jnp.minimum(following, end), turn(step, i, place < end, carry)

    end = last << 32
    return lax.while_loop(lambda loop: unvmap_any(loop[0] < end), body, (first << 32, carry))[1]


def unrolled(
    body: Callable[..., tuple[Tree, Output]],
    carry: Tree,
    data: PyTree[ArrayLike],
    unroll: int,
    *,
    reverse: bool = False,
) -> tuple[Tree, Output]:
    """`lax.scan`, unrolled on a GPU.

    A CPU keeps the plain loop: its compiler drops barriers, and would compute a term again within
    each of its readers.
    """

    scan = functools.partial(lax.scan, body, reverse=reverse)
    return lax.platform_dependent(
        carry, data, cpu=scan, default=functools.partial(scan, unroll=unroll)
    )


def multiples(x: Array, factors: Sequence[float]) -> tuple[Array, ...]:
    """Each factor times `x`, from one launch. XLA would make equal arrays once, and copy them."""
    return tuple(factor * x for factor in lax.optimization_barrier(jnp.array(factors, float)))
