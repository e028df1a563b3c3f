"""Derivatives that cannot be vouched for: they become NaN, or come with a warning.

A plain product with NaN would do for one number. But 0 · NaN is NaN, so in the reverse pass it
would also spoil the gradient of every other member of a stack, and of every other parameter.
"""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from jaxdyn.support import unstable
from jaxdyn.support.checks import AnyArray, PrecisionWarning, warn
from jaxdyn.support.pytrees import Tree
from jaxdyn.support.rules import Arrays, Indices, Moving, Rule
from jaxdyn.support.unstable import SymbolicZero


def nan_unless(sound: Bool[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
    """A factor of 1, or of NaN where a check has failed. Traced code has no other way to refuse."""
    return jnp.where(sound, 1, jnp.nan)


def nan_with(x: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    """A factor of 1, or of NaN where `x` is not finite. It passes a failure on to a result."""
    return 1 + 0 * x


def clipped_rounding(x: Float[Array, "*shape"], low: ArrayLike, high: ArrayLike) -> Array:
    """`x`, which only rounding takes past its bounds. A plain clip would block its gradient."""
    return x + jax.lax.stop_gradient(jnp.clip(x, low, high) - x)


def derivative_order(tree: object) -> int:
    """How many derivatives are being taken of the leaves of `tree`.

    A `jit` or a loop hides those that are taken outside it, as in `grad(jit(f))`.
    """
    return max(map(unstable.derivative_depth, jax.tree.leaves(tree)), default=0)


def instantiated(tangents: Tree) -> Tree:
    """The tangents of a rule with `symbolic_zeros`, with arrays of zeros for the symbolic ones."""
    return jax.tree.map(
        lambda x: jnp.zeros(x.shape, x.dtype) if isinstance(x, SymbolicZero) else x, tangents
    )


def generic(like: Inexact[AnyArray, "*shape"], seed: int = 0) -> Inexact[np.ndarray, "*shape"]:
    """Fixed numbers of about unit size, with no pattern."""
    sizes, angles = np.random.default_rng(seed).random((2, *like.shape))
    return (0.5 + sizes) * (np.exp(2j * angles - 1j) if jnp.iscomplexobj(like) else 1)


def handle_of(arrays: Sequence[Inexact[Array, "..."]]) -> Float[Array, ""]:
    """One number that moves whenever any entry does, to stand for them all in `no_derivative`."""
    # Unequal factors keep the parts of a tangent from cancelling in the sum.
    return sum((jnp.sum(x * generic(x, i)).real for i, x in enumerate(arrays)), jnp.zeros(()))


def _nan_where(flags: Bool[Array, "*shape"], like: Inexact[Array, "*shape"]) -> Array:
    return jnp.where(flags, jnp.nan, jnp.zeros_like(like))


@jax.custom_jvp
def _zero(x: Array, first: Array, second: Array) -> Array:
    """Zeros with such derivatives, for forward mode alone."""
    return jnp.zeros_like(x)


@_zero.defjvp
def _(primals: Arrays, tangents: Arrays) -> tuple[Array, Array]:
    x, first, second = primals
    return _zero(x, first, second), _marked(x, first, second, tangents[0] != 0)


def _marked(x: Array, first: Array, second: Array, used: Array) -> Array:
    """A tangent or a cotangent, which is NaN only in the entries that are `used`."""
    curvature = _zero(x, second, second).sum()
    return _nan_where(first & used, x) + jnp.where(second & used, curvature, 0)


@dataclasses.dataclass(frozen=True)
class _Undefined(Rule):
    """Zeros. The fixed arguments say where the first and the second derivatives are NaN."""

    along_any_tangent: bool

    def value(self, fixed: Arrays, inputs: Arrays) -> Arrays:
        return (_zero(inputs[0], *fixed),)

    def tangent(self, fixed: Arrays, inputs: Arrays, outputs: Arrays, tangents: Moving) -> Arrays:
        first, second = fixed
        return (_marked(inputs[0], first, second, (tangents[0] != 0) | self.along_any_tangent),)

    def pullback(
        self, fixed: Arrays, inputs: Arrays, outputs: Arrays, cotangents: Arrays, wanted: Indices
    ) -> Arrays:
        first, second = fixed
        return (_marked(inputs[0], first, second, cotangents[0] != 0),)


def no_derivative(
    x: Inexact[ArrayLike, "*shape"],
    first: Bool[ArrayLike, "*shape"],
    second: Bool[ArrayLike, "*shape"] = False,
    *,
    along_any_tangent: bool = False,
) -> Inexact[Array, "*shape"]:
    """Zeros whose derivative in `x` is NaN where `first`, and whose second is NaN where `second`.

    Add them to a result. The NaN appears only if that entry is in use: if its cotangent is not
    zero, or its tangent. With `along_any_tangent` a tangent of zero gets it too.
    """
    x, first, second = jnp.broadcast_arrays(x, first, second)
    return _Undefined(along_any_tangent)((first, first | second), (x,))[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def warning_if_differentiated(message: str, arrays: Sequence[Array]) -> Sequence[Array]:
    """`arrays`. To differentiate them gives a warning, under `jit` too."""
    return arrays


@warning_if_differentiated.defjvp
def _(message: str, primals: tuple[Arrays], tangents: tuple[Arrays]) -> tuple[Arrays, Arrays]:
    warn(message, PrecisionWarning)
    return primals[0], tangents[0]
