"""Means and reduced states of a chain, pure or mixed.

A pure chain has tensors with legs (left, site, right), and a mixed one (left, bra, ket, right). A
*front* is all that lies on one side of a bond. Its last two legs are the bonds of the bra and of
the ket. A mixed chain has just one bond, so the first of the two then has the size 1.

      pure   ┌─[A*]─        mixed   ┌─ bra
     front ──┤                front ──[A]──
             └─[A ]─                └─ ket
"""

import collections
import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex

from jaxdyn.model.groups import TermGroup
from jaxdyn.model.lattice import Lattice, fermions_of
from jaxdyn.model.names import ODD
from jaxdyn.model.terms import Terms
from jaxdyn.tensors.frames import mirrored
from jaxdyn.tensors.generators.blocks import AFTER, BEFORE
from jaxdyn.tensors.generators.generator import Cores, unit_cores
from jaxdyn.tensors.generators.strands import whole_cores, word_cores

# Up to so many shapes of terms, each gets a program of its own.
_MOST_SHAPES = 8


def _is_mixed(tensor: Array) -> bool:
    return tensor.ndim == 4


def _end(chain: Array) -> Complex[Array, "bra ket"]:
    """The front at the end of a chain."""
    bond = chain.shape[1]
    return jnp.zeros((1 if _is_mixed(chain[0]) else bond, bond), complex).at[0, 0].set(1)


def _opened(front: Array, tensor: Array) -> Complex[Array, "*legs ket bra bra_bond ket_bond"]:
    """The front over one more site, whose legs stay open."""
    half = jnp.tensordot(front, tensor, 1)
    if _is_mixed(tensor):
        return jnp.einsum("...aoid->...ioad", half)
    return jnp.einsum("aoc,...aid->...iocd", tensor.conj(), half)


def _onward(front: Array, tensor: Array, core: Array | None = None) -> Array:
    """A front with legs (term's bond, bra, ket) over one more site, through a core of the term."""
    half = jnp.tensordot(front, tensor, 1)
    if _is_mixed(tensor):
        return (
            jnp.einsum("waood->wad", half)
            if core is None
            else jnp.einsum("waoid,woiv->vad", half, core)
        )
    half = half if core is None else jnp.einsum("waid,woiv->vaod", half, core)
    return jnp.einsum("aoc,vaod->vcd", tensor.conj(), half)


def _fronts(chain: Array) -> Complex[Array, "sites+1 1 bra ket"]:
    """The front at each bond, with all sites before it traced out."""
    last, earlier = lax.scan(lambda front, x: (_onward(front, x), front), _end(chain)[None], chain)
    return jnp.concatenate([earlier, last[None]])


@jax.jit
def trace(chain: Array) -> Complex[Array, ""]:
    """<ψ|ψ>, or tr ρ."""
    return _fronts(chain)[-1, 0, 0, 0]


def _cores(group: TermGroup, pattern: tuple[int, ...], d: int) -> list[Array]:
    """One term as tensors with legs (left, out, in, right), on its sites in ascending order."""
    make = word_cores if group.words and len(pattern) > 2 else whole_cores
    return [jnp.asarray(core) for core in make(group, np.argsort(pattern).tolist(), d)]


@jax.jit
def mean(chain: Array, observable: Terms) -> Complex[Array, ""]:
    """<ψ|O|ψ>, or tr(ρO).

    ┌────────┬─[A*]──[A*]──[A*]─┬───────┐
    │ before │ [core]───┼─[core]│ after │
    └────────┴─[A ]──[A ]──[A ]─┴───────┘
    """
    before, after, d = _fronts(chain), _fronts(mirrored(chain))[::-1], chain.shape[2]

    def one(cores: list[Array], sites: list[int], first: Array) -> Array:
        front = before[first]
        for site, previous, core in zip(sites, [-1, *sites], cores, strict=False):
            if site > previous + 1:
                between = lax.dynamic_slice_in_dim(chain, first + previous + 1, site - previous - 1)
                front, _ = lax.scan(lambda x, tensor: (_onward(x, tensor), None), front, between)
            front = _onward(front, chain[first + site], core)
        return jnp.sum(front * after[first + sites[-1] + 1])

    total = jnp.zeros((), complex)
    for group in observable.groups:
        # Terms that differ only by where they begin share one program.
        patterns = collections.defaultdict(list)
        for i, support in enumerate(group.supports):
            patterns[tuple(x - min(support) for x in support)].append((i, min(support)))
        for pattern, members in patterns.items():
            index, firsts = np.array(members).T
            each = functools.partial(one, _cores(group, pattern, d), sorted(pattern))
            total += group.strength[index] @ lax.map(jax.checkpoint(each), firsts)
    return total


def _half_traced(
    chain: Array,
    front: Array,
    kept: Sequence[int],
    dims: Sequence[int],
    odd: Bool[np.ndarray, "sites d"],
) -> Complex[Array, "open parity bra ket"]:
    """`front` through a chain, with the (ket, bra) legs of the `kept` sites left open.

    A kept fermion has to move past the traced ones on its left. So the front carries the parity
    of the kept kets and bras to the right of its bond, and an odd one gives those sites a sign.
    """
    parities = front.shape[1]

    @jax.checkpoint
    def traced_out(front: Array, site: tuple[Array, Array]) -> tuple[Array, None]:
        tensor, signs = site
        return jnp.einsum("wpiiab,pi->wpab", _opened(front, tensor), signs), None

    signs = np.where(odd[:, None] & (np.arange(parities) == 1)[None, :, None], -1.0, 1.0)
    for first, site in zip([0, *(x + 1 for x in kept)], [*kept, len(chain)], strict=True):
        front, _ = lax.scan(traced_out, front, (chain[first:site], jnp.asarray(signs[first:site])))
        if site < len(chain):
            d = dims[site]
            wide = _opened(front, chain[site])[:, :, :d, :d]
            flips = (odd[site, :d, None] ^ odd[site, None, :d])[None, None, :, :, None, None]
            wide = jnp.moveaxis(jnp.where(flips, wide[:, ::-1], wide), 1, 3)
            front = wide.reshape(-1, *front.shape[1:])
    return front


@functools.partial(jax.jit, static_argnums=(1, 2))
def reduced_matrix(
    chain: Array, lattice: Lattice, kept: tuple[int, ...]
) -> Complex[Array, "dim dim"]:
    """The density matrix of some sites, which ascend. Each end of the chain brings half of them."""
    n, dims, fermions = lattice.size, lattice.dims, sorted(fermions_of(lattice))
    odd = np.zeros((n, chain.shape[2]), bool)
    odd[fermions, :4] = ODD[: odd.shape[1]]
    first, second = kept[: len(kept) // 2], kept[len(kept) // 2 :][::-1]
    middle, parities = second[-1], 2 if fermions else 1
    # Nothing is kept beyond the right end. From the left end both parities are tried.
    any_parity = jnp.broadcast_to(_end(chain), (1, parities, *_end(chain).shape))
    even = any_parity.at[:, 1:].set(0)
    left = _half_traced(chain[:middle], any_parity, first, dims, odd[:middle])
    places = [n - 1 - site for site in second]
    right = _half_traced(mirrored(chain[middle:]), even, places, dims[::-1], odd[middle:][::-1])
    order = (*first, *second)
    legs = jnp.einsum("vpab,wpab->vw", left, right).reshape([dims[x] for x in order for _ in "kb"])
    kets = 2 * np.argsort(order)
    return legs.transpose(*kets, *(kets + 1)).reshape(math.prod(dims[x] for x in kept), -1)


@jax.jit
def mean_by_cores(chain: Array, cores: Cores) -> Complex[Array, ""]:
    """`mean` for a sum that is one chain of tensors. That suits terms of many shapes."""
    start = jnp.zeros((cores.shape[1], *_end(chain).shape), complex).at[BEFORE].set(_end(chain))
    step = jax.checkpoint(lambda front, site: (_onward(front, *site), None))
    return lax.scan(step, start, (chain, cores))[0][AFTER, 0, 0]


def mean_of(chain: Array, observable: Terms, dims: tuple[int, ...]) -> Complex[Array, ""]:
    """The mean, by the way that compiles and runs the sooner."""
    shapes = {
        (k, tuple(np.subtract(support, min(support))))
        for k, group in enumerate(observable.groups)
        for support in group.supports
    }
    if len(shapes) <= _MOST_SHAPES:
        return mean(chain, observable)
    cores, rate = unit_cores(observable, dims)
    return rate * mean_by_cores(chain, cores)
