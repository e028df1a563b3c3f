"""Local terms, merged into the few passes over a state that H·ψ needs.

A *hop* is a shift of the basis on a few sites with a table of coefficients on those sites:
(Hψ)[i] = Σ_hops table[i on the hop's sites] · ψ[i + shift]. Terms with the same shift share a hop,
so that all the diagonal terms of a chain become two or three. The `Layout` holds what follows
from the terms' structure alone; the tables hold the numbers, in whichever arithmetic is in use.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from jaxdyn.model.hamiltonian import HERMITIAN_TOLERANCE
from jaxdyn.model.terms import Shift, Support, Terms, shifted
from jaxdyn.precision.fixed import exponent_above, two_to

# Larger tables would save passes, but they are rebuilt at every step.
MAX_TABLE = 512

_Structure = tuple[tuple[tuple[tuple[Support, ...], tuple[Shift, ...]], ...], ...]
_Moves = tuple[tuple[int, int], ...]


@dataclasses.dataclass(frozen=True)
class Hop:
    """Its ascending sites, the shift on each, and the place of its table among all tables."""

    sites: Support
    shift: Shift
    slots: slice


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """The hops of several sums of terms (the *parts*), and how the terms fill their tables.

    Contribution i adds strengths[strength_index[i]] · entries[entry_index[i]] to the flattened
    (parts, slots) tables at target[i]. The adjoint has the conjugate of slot partner[s] in slot s.
    """

    n_sites: int
    local_dim: int
    n_parts: int
    hops: tuple[Hop, ...]
    strength_index: np.ndarray
    entry_index: np.ndarray
    target: np.ndarray
    partner: np.ndarray

    @property
    def dim(self) -> int:
        return self.local_dim**self.n_sites

    @property
    def n_slots(self) -> int:
        return len(self.partner)


def layout_of(parts: Sequence[Terms], n_sites: int, local_dim: int) -> Layout:
    """The layout of `parts`. Equal structures give the same object, so nothing recompiles."""
    structure = tuple(tuple((g.supports, g.shifts) for g in part.groups) for part in parts)
    return _layout(structure, n_sites, local_dim)


@functools.lru_cache(maxsize=256)
def _layout(structure: _Structure, n_sites: int, d: int) -> Layout:
    pieces = []
    strength_at = entry_at = 0
    for part, groups in enumerate(structure):
        for supports, shifts in groups:
            rows = d ** len(supports[0])
            for i, support in enumerate(supports):
                for j, shift in enumerate(shifts):
                    moves = tuple(sorted((x, s) for x, s in zip(support, shift, strict=True) if s))
                    pieces.append((part, support, moves, strength_at + i, entry_at + j * rows))
            strength_at += len(supports)
            entry_at += len(shifts) * rows

    def reverse(moves: _Moves) -> _Moves:
        return tuple((site, -s % d) for site, s in moves)

    # A shift and its reverse get the same sites, so that the adjoint is a permutation of slots.
    clusters: dict[_Moves, list[set[int]]] = {(): [{n_sites - 1}]}
    for _, support, moves, *_ in sorted(pieces, key=lambda p: (-min(p[1]), -max(p[1]))):
        candidates = clusters.setdefault(min(moves, reverse(moves)), [])
        if not any(cluster >= set(support) for cluster in candidates):
            roomy = [c for c in candidates if d ** len(c | set(support)) <= MAX_TABLE]
            if roomy:
                min(roomy, key=lambda c: len(set(support) - c)).update(support)
            else:
                candidates.append(set(support))

    hops: dict[_Moves, list[Hop]] = {}
    n_slots = 0
    for key, candidates in clusters.items():
        for moves in dict.fromkeys([key, reverse(key)]):
            for sites in (tuple(sorted(cluster)) for cluster in candidates):
                shift = tuple(dict(moves).get(site, 0) for site in sites)
                slots = slice(n_slots, n_slots + d ** len(sites))
                hops.setdefault(moves, []).append(Hop(sites, shift, slots))
                n_slots = slots.stop

    partner = np.empty(n_slots, np.int32)
    for moves, family in hops.items():
        for hop, other in zip(family, hops[reverse(moves)], strict=True):
            partner[hop.slots] = other.slots.start + shifted(hop.shift, d)

    columns = [np.empty((3, 0), np.int32)]
    for part, support, moves, strength, entry in pieces:
        hop = next(hop for hop in hops[moves] if set(hop.sites) >= set(support))
        local = restriction(hop.sites, support, d)
        target = part * n_slots + np.arange(hop.slots.start, hop.slots.stop)
        columns.append(np.stack([np.full_like(local, strength), entry + local, target]))
    every_hop = tuple(hop for family in hops.values() for hop in family)
    strength_index, entry_index, target = np.concatenate(columns, axis=1).astype(np.int32)
    return Layout(
        n_sites, d, len(structure), every_hop, strength_index, entry_index, target, partner
    )


def restriction(sites: Sequence[int], support: Sequence[int], d: int) -> np.ndarray:
    """For each basis state of `sites`, its index on `support`; absent sites count as 0."""
    index = np.zeros(1, np.int64)
    for site in sites:
        stride = d ** (len(support) - 1 - support.index(site)) if site in support else 0
        index = (index[:, None] + stride * np.arange(d)).ravel()
    return index


def term_numbers(parts: Sequence[Terms]) -> tuple[Complex[Array, " s"], Complex[Array, " e"]]:
    """All strengths and all matrix entries, in the order that a layout indexes them."""
    groups = [group for part in parts for group in part.groups]
    empty = jnp.zeros(0, complex)
    return (
        jnp.concatenate([empty, *(group.strength for group in groups)]),
        jnp.concatenate([empty, *(group.entries.ravel() for group in groups)]),
    )


def scatter(
    layout: Layout, contributions: Inexact[Array, "*b n"]
) -> Inexact[Array, "*b parts slots"]:
    """Add the contributions into their slots."""
    batch = contributions.shape[:-1]

    def added(x: Array) -> Array:
        flat = jnp.zeros((*batch, layout.n_parts * layout.n_slots), x.dtype)
        return flat.at[..., layout.target].add(x).reshape(*batch, layout.n_parts, -1)

    if not jnp.iscomplexobj(contributions):
        return added(contributions)
    # The leading bits add up exactly, so that many terms in one slot round no more than one does.
    fixed = jax.lax.stop_gradient(contributions)
    grain = exponent_above(jnp.abs(fixed).max(initial=0)) - 30
    leading = jnp.round(fixed * two_to(-grain)) * two_to(grain)
    return added(leading) + added(contributions - leading)


def tables_of(layout: Layout, parts: Sequence[Terms]) -> Complex[Array, "parts slots"]:
    """The tables of each part, in complex128."""
    strengths, entries = term_numbers(parts)
    return scatter(layout, strengths[layout.strength_index] * entries[layout.entry_index])


def hermitian_tables(layout: Layout, parts: Sequence[Terms]) -> Complex[Array, "parts slots"]:
    """The tables made exactly Hermitian, or NaN if traced numbers are far from it."""
    tables = tables_of(layout, parts)
    adjoint = tables[:, layout.partner].conj()
    sound = jnp.abs(tables - adjoint).max() <= 100 * HERMITIAN_TOLERANCE * jnp.abs(tables).max()
    return (tables + adjoint) * jnp.where(sound, 0.5, jnp.nan)


def norm_bound(layout: Layout, tables: Complex[Array, "*b slots"]) -> Float[Array, "*b"]:
    """A bound on the operator norm, and on every row sum and column sum."""
    sizes = jnp.abs(jax.lax.stop_gradient(tables))
    return sum((sizes[..., hop.slots].max(-1) for hop in layout.hops), jnp.zeros(()))


def cancelled(
    layout: Layout, parts: Sequence[Terms], norms: Float[Array, " parts"]
) -> Float[Array, " parts"]:
    """How far the sizes of each part's terms go beyond twice the norm of their sum.

    Terms that cancel leave their rounding errors behind, which that norm does not show.
    """
    strengths, entries = map(jnp.abs, term_numbers(jax.lax.stop_gradient(parts)))
    gross = scatter(layout, strengths[layout.strength_index] * entries[layout.entry_index])
    return jnp.maximum(norm_bound(layout, gross) - 2 * norms, 0)


def apply(
    layout: Layout, table: Inexact[Array, " slots"], state: Inexact[Array, "*b dim"]
) -> Inexact[Array, "*b dim"]:
    """H·ψ, as flips and broadcasts that XLA fuses into a single kernel."""
    total = jnp.zeros_like(state)
    for hop in layout.hops:
        shape = hop_shape(layout, hop)
        product = table[hop.slots].reshape(
            [1] + [n if axis % 2 else 1 for axis, n in enumerate(shape)]
        ) * move(layout, hop, state).reshape(-1, *shape)
        total += product.reshape(state.shape)
    return total


def hop_shape(layout: Layout, hop: Hop) -> list[int]:
    """A state's shape with each of the hop's sites on an odd axis, and the rest merged."""
    d, shape, previous = layout.local_dim, [], -1
    for site in hop.sites:
        shape += [d ** (site - previous - 1), d]
        previous = site
    return [*shape, layout.dim // math.prod(shape)]


def move(layout: Layout, hop: Hop, state: Inexact[Array, "*b dim"]) -> Inexact[Array, "*b dim"]:
    """ψ[i + shift] for every i."""
    moved = state.reshape(-1, *hop_shape(layout, hop))
    for i, shift in enumerate(hop.shift):
        if shift:
            axis = 2 * i + 2
            moved = (
                jnp.flip(moved, axis) if layout.local_dim == 2 else jnp.roll(moved, -shift, axis)
            )
    return moved.reshape(state.shape)


def dense(part: Terms, n_sites: int, local_dim: int) -> np.ndarray:
    """A sum of terms with known numbers, as a matrix on the host."""
    matrix, rows = np.zeros((local_dim**n_sites,) * 2, complex), np.arange(local_dim**n_sites)
    for group, index, support in part.each():
        entries, local = np.asarray(group.entries), restriction(range(n_sites), support, local_dim)
        for shift, row in zip(
            group.shifts, entries * np.asarray(group.strength)[index], strict=True
        ):
            moves = dict(zip(support, shift, strict=True))
            matrix[rows, shifted(tuple(moves.get(s, 0) for s in range(n_sites)), local_dim)] += row[
                local
            ]
    return matrix
