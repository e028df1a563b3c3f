"""Contractions of a chain of tensors that JAX can differentiate."""

import collections
import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex

from jaxdyn._autodiff import Arrays, Indices, Rule
from jaxdyn._linalg import singly
from jaxdyn.model.groups import TermGroup, string_entries
from jaxdyn.model.terms import Terms, terms
from jaxdyn.mps.frames import Frame, from_left, from_right
from jaxdyn.mps.steps import Sweeps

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
    left, right, chain = *lax.stop_gradient(frame[:2]), frame.carrier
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
    left = _moving_left(*lax.stop_gradient(frame[:2]), frame.change)
    bonds = [*itertools.accumulate(dims[:-1], lambda b, d: min(b * d, left.shape[1]), initial=1), 1]
    return tuple(left[i, : bonds[i], :d, : bonds[i + 1]] for i, d in enumerate(dims))


def _cores(group: TermGroup, pattern: tuple[int, ...], d: int) -> list[Array]:
    """One term as tensors with legs (left, out, in, right), on its sites in ascending order."""
    order, k = np.argsort(pattern).tolist(), len(pattern)
    if group.letters and k > 2:
        # A string is a product, so its bonds are 1, however long it is.
        weights = string_entries(group.letters)
        scale = group.entries[0] @ weights.conj() / np.vdot(weights, weights)
        letters = (terms(group.letters[i], [0]).groups[0].padded(d).matrix for i in order)
        return [x[None, :, :, None] * (scale if i == 0 else 1) for i, x in enumerate(letters)]
    legs = (
        group.padded(d)
        .matrix.reshape((d,) * 2 * k)
        .transpose([x for i in order for x in (i, i + k)])
    )
    passing = [jnp.eye(d ** (2 * i + 2)).reshape(d ** (2 * i), d, d, -1) for i in range(k - 1)]
    return [*passing, legs.reshape(-1, d, d, 1)]


@jax.jit
def mean(chain: Array, observable: Terms) -> Complex[Array, ""]:
    """<ψ|O|ψ>."""
    before, after, d = from_left(chain, chain), from_right(chain, chain), chain.shape[2]

    def onward(front: Array, tensor: Array, core: Array | None = None) -> Array:
        half = jnp.tensordot(front, tensor, 1)
        half = half if core is None else jnp.einsum("waid,woiv->vaod", half, core)
        return jnp.einsum("aoc,vaod->vcd", tensor.conj(), half)

    def one(cores: list[Array], sites: list[int], first: Array) -> Array:
        front = before[first][None]
        for site, previous, core in zip(sites, [-1, *sites], cores, strict=False):
            if site > previous + 1:
                between = lax.dynamic_slice_in_dim(chain, first + previous + 1, site - previous - 1)
                front = lax.scan(lambda x, tensor: (onward(x, tensor), None), front, between)[0]
            front = onward(front, chain[first + site], core)
        return jnp.sum(front[0] * after[first + sites[-1] + 1])

    total = jnp.zeros((), complex)
    for group in observable.groups:
        patterns = collections.defaultdict(list)
        for i, support in enumerate(group.supports):
            patterns[tuple(x - min(support) for x in support)].append((i, min(support)))
        for pattern, members in patterns.items():
            index, firsts = np.array(members).T
            each = functools.partial(one, _cores(group, pattern, d), sorted(pattern))
            total += group.strength[index] @ lax.map(jax.checkpoint(each), firsts)
    return total
