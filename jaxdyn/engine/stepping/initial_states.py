"""States on their way into either arithmetic, with no rounding, and out again."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxdyn.engine.stepping.arithmetic import Arithmetic, Extended
from jaxdyn.precision import fixed as fx
from jaxdyn.precision import wide_form
from jaxdyn.spaces.space import Space
from jaxdyn.states.storage import Dense, InLimbs
from jaxdyn.support.guards import nan_with
from jaxdyn.support.rules import Arrays


def expand(ar: Arithmetic, factors: Array, space: Space) -> Array:
    """The amplitudes of a product state, from its factors."""
    left, right = space.half_levels()
    # Two halves are built side by side, a site at a time. The shorter is filled up with a spare
    # site in |0>, whose factor is 1.
    steps, spare = max(left.shape[1], right.shape[1]), len(space.dims)
    padded = jnp.concatenate([factors, ar.lift(np.eye(1, factors.shape[-1]))], axis=-2)
    sites = np.full((steps, 2, 1), spare)
    levels = np.zeros((steps, 2, max(len(left), len(right))), int)
    for k, (half, first) in enumerate(((left, 0), (right, left.shape[1]))):
        sites[: half.shape[1], k, 0] = first + np.arange(half.shape[1])
        levels[: half.shape[1], k, : len(half)] = half.T

    def extend(halves: Array, place: tuple[Array, Array]) -> tuple[Array, None]:
        site, level = place
        return ar.multiply(halves, padded[..., site, level]), None

    ones = ar.lift(np.ones(levels.shape[1:]))
    halves, _ = lax.scan(extend, ones, (jnp.asarray(sites), jnp.asarray(levels)))
    return space.from_halves(ar, halves[..., 0, : len(left)], halves[..., 1, : len(right)])


@dataclasses.dataclass(frozen=True)
class _OnLeaves:
    """A core of pytrees, as one of their leaves."""

    core: Callable[..., Array]
    fixed: jax.tree_util.PyTreeDef
    inputs: jax.tree_util.PyTreeDef

    def __call__(self, limbs: int, fixed: Arrays, inputs: Arrays) -> Array:
        return self.core(limbs, self.fixed.unflatten(fixed), self.inputs.unflatten(inputs))


def run_core(
    ar: Arithmetic,
    core: Callable[..., Array],
    fixed: PyTree[Array],
    inputs: PyTree[Array],
    exponent_in: Array,
    exponent_out: Array,
) -> Array:
    """2^exponent_out · core(limbs, fixed, inputs): a complex array, or a wide one.

    `core` is hashable, and is told 0 limbs for double precision.
    """
    if not isinstance(ar, Extended):
        return core(0, fixed, inputs) * fx.two_to(exponent_out)
    (constants, fixed_tree), (numbers, input_tree) = map(jax.tree.flatten, (fixed, inputs))
    flat = _OnLeaves(core, fixed_tree, input_tree)
    return wide_form.in_limbs(
        flat, ar.limbs, tuple(constants), tuple(numbers), exponent_in, exponent_out
    )


def stored(
    space: Space, result: Array, error: Float[Array, "*stack"], digits: int | None
) -> tuple[Dense, Float[Array, "*stack"]]:
    """The result of `run_core` as a storage, and its error, which is NaN if a step failed."""
    storage = Dense(space, result)
    if digits is not None:
        limbs = jnp.moveaxis(result, (0, 1), (-3, -2))
        storage = InLimbs(space, wide_form.rounded(result), limbs, digits)
    return storage, error * nan_with(jnp.abs(storage.amplitudes).max(axis=-1))
