"""Contractions of a chain of tensors that JAX can differentiate."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex

from jaxdyn.precision.linalg import singly
from jaxdyn.support.checks import AnyArray, require_memory
from jaxdyn.support.rules import Arrays, Indices, Rule
from jaxdyn.tensors.frames import Frame, Stack, from_left, from_right, mirrored, right_form
from jaxdyn.tensors.generators.generator import levels_of
from jaxdyn.tensors.steps import Sweeps

# Through the tensors themselves, derivatives follow the Schmidt values above this share.
_SMALLEST = 1e-11


@dataclasses.dataclass(frozen=True)
class _OnceOnly(Rule):
    first_order_only = Sweeps.first_order_only

    def value(self, fixed: Arrays, inputs: Arrays) -> Arrays:
        return inputs

    def pullback(
        self, fixed: Arrays, inputs: Arrays, outputs: Arrays, cotangents: Arrays, wanted: Indices
    ) -> Arrays:
        return cotangents


def once_only(x: Array) -> Array:
    """`x`, for a computation that has only its first derivatives right."""
    return _OnceOnly()((), (x,))[0]


@jax.jit
def bond_matrices(frame: Frame) -> Complex[Array, "sites+1 bond bond"]:
    """The state between its own orthonormal bases on the two sides of each bond."""
    left, right = lax.stop_gradient((frame.left, frame.right))
    return _between(left, frame.carrier, right)


@jax.jit
def bond_matrices_of(chain: Stack) -> Complex[Array, "sites+1 bond bond"]:
    """`bond_matrices` for a chain in no canonical form. Only its first derivatives are right."""
    fixed = lax.stop_gradient(chain)
    (right, _), (left, _) = right_form(fixed), right_form(mirrored(fixed))
    return _between(mirrored(left), once_only(chain), right)


def _between(left: Stack, chain: Array, right: Stack) -> Complex[Array, "sites+1 bond bond"]:
    """
    ┌─[L*]─[L*]─    ─[R*]─[R*]─┐
    │   │    │         │    │  │
    └──[ ]──[ ]───────[ ]──[ ]─┘
    """
    return from_left(left, chain) @ from_right(right, chain).swapaxes(1, 2)


@jax.jit
def overlap(bra: Array, ket: Array) -> Complex[Array, ""]:
    """<bra|ket>."""
    return from_left(bra, ket)[-1, 0, 0]


@jax.custom_jvp
def _moving_left(left: Array, right: Array, change: Array) -> Array:
    return left


@_moving_left.defjvp
def _(primals: Arrays, tangents: Arrays) -> tuple[Array, Array]:
    left, right, _ = primals
    weights = from_right(right, left)[1:-1].swapaxes(1, 2)
    invert = functools.partial(singly, lambda x: jnp.linalg.pinv(x, _SMALLEST))
    inverses = jnp.concatenate([jax.vmap(invert)(weights), jnp.eye(left.shape[1])[None]])
    return left, jnp.einsum("nasb,nbc->nasc", tangents[2], inverses)


def tensors_of(frame: Frame, dims: tuple[int, ...]) -> tuple[Array, ...]:
    """The tensors without their padding.

    Near the right end a bond stays wider than the state needs, since its changes use that room.
    """
    left = _moving_left(*lax.stop_gradient((frame.left, frame.right)), frame.change)
    bonds = [*itertools.accumulate(dims[:-1], lambda b, d: min(b * d, left.shape[1]), initial=1), 1]
    return tuple(left[i, : bonds[i], :d, : bonds[i + 1]] for i, d in enumerate(dims))


@functools.partial(jax.jit, static_argnums=1)
def amplitudes(chain: Array, dims: tuple[int, ...]) -> Complex[Array, " dim"]:
    """The dense vector. Each half is multiplied out alone, which keeps the bond off the whole."""

    def half(tensors: Array, sizes: Sequence[int]) -> Array:
        legs = jnp.eye(1, chain.shape[1], dtype=complex)
        for tensor, d in zip(tensors, sizes, strict=True):
            legs = jnp.tensordot(legs, tensor[:, :d], 1).reshape(-1, tensor.shape[-1])
        return legs

    middle = len(dims) // 2
    backwards = dims[middle:][::-1]
    right = half(mirrored(chain[middle:]), backwards).reshape(*backwards, -1).T
    return jnp.tensordot(half(chain[:middle], dims[:middle]), right, 1).ravel()


def unfolded(vector: AnyArray, dims: Sequence[int]) -> list[AnyArray]:
    """All amplitudes on the middle site. Identities bring it the legs of the others."""
    size = 64 * len(dims) * max(dims) * math.prod(dims)
    require_memory(
        size, f"An exact state of {len(dims)} sites as an MPS", "Start from fewer sites."
    )
    before = [math.prod(dims[:site]) for site in range(len(dims) + 1)]
    middle = next(k for k, size in enumerate(before[1:]) if size**2 >= before[-1])
    left = [
        np.eye(before[k + 1]).reshape(-1, d, before[k + 1]) for k, d in enumerate(dims[:middle])
    ]
    right = [
        np.eye(size := before[-1] // before[k]).reshape(size, dims[k], -1)
        for k in range(middle + 1, len(dims))
    ]
    return [*left, vector.reshape(before[middle], dims[middle], -1), *right]


def packed(chain: Complex[Array, "sites bond d d bond"], dims: Sequence[int]) -> Stack:
    """A mixed chain with the one index ket + local_dim · bra on each site, and its padding last."""
    return jnp.take_along_axis(lax.collapse(chain, 2, 4), levels_of(dims)[:, None, :, None], 2)


def unpacked(chain: Stack, dims: Sequence[int]) -> Complex[Array, "sites bond d d bond"]:
    """The inverse of `packed`."""
    square = jnp.take_along_axis(chain, np.argsort(levels_of(dims))[:, None, :, None], 2)
    return square.reshape(*chain.shape[:2], max(dims), max(dims), -1)
