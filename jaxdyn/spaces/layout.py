"""Local terms, merged into the few passes over a state that H·ψ needs.

A *hop* is a shift of the basis on a few sites with a table of coefficients on those sites:
(Hψ)[i] = Σ_hops table[i on the hop's sites] · ψ[i + shift]. Terms with the same shift share a hop,
so that all the diagonal terms of a chain become two or three. The `Layout` holds what follows
from the terms' structure alone; the tables hold the numbers, in whichever arithmetic is in use.

A hop may have a Jordan–Wigner *string*. Its table then has one more index, which counts the pieces
of the string that are odd. So a slot is still a sum of shares, however a space cuts up the sites.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, Int

from jaxdyn.model.groups import (
    Shift,
    Support,
    beside_string,
    count_rows,
    parities,
    restriction,
    shifted,
)
from jaxdyn.model.terms import Terms
from jaxdyn.spaces.space import Space

# Larger tables would save passes, but they are rebuilt at every step.
MAX_TABLE = 512

# No space cuts a string into more than three pieces.
_ODD_PIECES = 4

_Structure = tuple[tuple[tuple[tuple[Support, ...], tuple[Shift, ...], tuple[int, ...]], ...], ...]


class _Moves(NamedTuple):
    """The pairs of a site and its shift, where that is not zero, and the sites of the string."""

    shifts: tuple[tuple[int, int], ...] = ()
    string: Support = ()


class _Piece(NamedTuple):
    """`strength` and `entry` are the places of its numbers among those of all terms."""

    part: int
    support: Support
    moves: _Moves
    strength: int
    entry: int


@dataclasses.dataclass(frozen=True)
class Hop:
    """Its ascending sites, the shift on each, the place of its table, and its string's sites."""

    sites: Support
    shift: Shift
    slots: slice
    string: Support = ()

    @property
    def copies(self) -> int:
        """The slots that it has for each basis state of its sites."""
        return _ODD_PIECES if self.string else 1

    def levels(self, dims: Sequence[int]) -> Int[np.ndarray, "slots sites"]:
        """The level of each of its sites in each slot."""
        levels = np.indices([dims[site] for site in self.sites]).reshape(len(self.sites), -1)
        return np.repeat(levels.T, self.copies, axis=0)

    def shares(self, sites: Sequence[int], dims: Sequence[int]) -> Int[np.ndarray, " states"]:
        """What each basis state of some sites adds to the number of its slot."""
        own = restriction(sites, self.sites, dims)
        return own * self.copies + parities(sites, self.string, dims)


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """The hops of several sums of terms (the *parts*), and how the terms fill their tables.

    Contribution i adds strengths[strength_index[i]] · entries[entry_index[i]] to the flattened
    (parts, slots) tables at target[i]. The adjoint has the conjugate of slot partner[s] in slot s.
    """

    space: Space
    n_parts: int
    hops: tuple[Hop, ...]
    strength_index: np.ndarray
    entry_index: np.ndarray
    target: np.ndarray
    partner: np.ndarray

    @property
    def dims(self) -> tuple[int, ...]:
        return self.space.dims

    @property
    def dim(self) -> int:
        return self.space.dim

    @property
    def n_slots(self) -> int:
        return len(self.partner)

    @functools.cached_property
    def breaking(self) -> Bool[np.ndarray, " slots"]:
        """For each slot, whether it takes a state out of the space."""
        return np.concatenate([self.space.leaving_slots(hop) for hop in self.hops])

    @functools.cached_property
    def kernel_plan(self) -> Int[np.ndarray, " numbers"]:
        """The layout as the integers that the C++ kernel reads."""
        return self.space.kernel_plan(self)

    @functools.cache  # noqa: B019 (layouts are few, and cached themselves)
    def hops_of(self, part: int) -> tuple[Hop, ...]:
        """The hops that a control fills. Part 0 may stand for a whole sum, and gets them all."""
        if not part:
            return self.hops
        filled = np.zeros(self.n_slots, bool)
        filled[self.target[self.target // self.n_slots == part] % self.n_slots] = True
        return tuple(hop for hop in self.hops if (filled | filled[self.partner])[hop.slots].any())


def layout_of(parts: Sequence[Terms], space: Space) -> Layout:
    """The layout of `parts`. Equal structures give the same object, so nothing recompiles."""
    structure = tuple(
        tuple((g.supports, g.shifts, g.string) for g in part.groups) for part in parts
    )
    return _layout(structure, space)


@functools.lru_cache(maxsize=256)
def _layout(structure: _Structure, space: Space) -> Layout:
    dims = space.dims

    def regions(sites: Iterable[int]) -> set[int]:
        return set(map(space.region_of, sites))

    def size(sites: Iterable[int]) -> int:
        return math.prod(dims[site] for site in sites)

    # A piece is one cyclic diagonal of one term.
    pieces = []
    strength_at = entry_at = 0
    for part, groups in enumerate(structure):
        for supports, shifts, string in groups:
            rows = count_rows([dims[site] for site in supports[0]], string)
            for i, support in enumerate(supports):
                own, passed = beside_string(support, string), sorted(support[k] for k in string)
                for j, shift in enumerate(shifts):
                    pairs = sorted((x, s) for x, s in zip(support, shift, strict=True) if s)
                    moves = _Moves(tuple(pairs), tuple(passed))
                    pieces.append(_Piece(part, own, moves, strength_at + i, entry_at + j * rows))
            strength_at += len(supports)
            entry_at += len(shifts) * rows

    def reverse(moves: _Moves) -> _Moves:
        return _Moves(tuple((site, -s % dims[site]) for site, s in moves.shifts), moves.string)

    # A shift and its reverse get the same sites, so that the adjoint is a permutation of slots.
    clusters: dict[_Moves, list[set[int]]] = {_Moves(): [{len(dims) - 1}]}
    for _, support, moves, *_ in sorted(pieces, key=lambda p: (-min(p.support), -max(p.support))):
        candidates = clusters.setdefault(min(moves, reverse(moves)), [])
        alike = [cluster for cluster in candidates if regions(cluster) == regions(support)]
        if not any(cluster >= set(support) for cluster in alike):
            roomy = [c for c in alike if size(c | set(support)) <= MAX_TABLE]
            if roomy:
                min(roomy, key=lambda c: len(set(support) - c)).update(support)
            else:
                candidates.append(set(support))

    # Each cluster becomes a hop and its reverse, with a slot for each basis state of its sites.
    hops: dict[_Moves, list[Hop]] = {}
    n_slots = 0
    for key, candidates in clusters.items():
        for moves in dict.fromkeys([key, reverse(key)]):
            for sites in (tuple(sorted(cluster)) for cluster in candidates):
                shift = tuple(dict(moves.shifts).get(site, 0) for site in sites)
                slots = slice(n_slots, n_slots + size(sites) * (_ODD_PIECES if moves.string else 1))
                hops.setdefault(moves, []).append(Hop(sites, shift, slots, moves.string))
                n_slots = slots.stop

    partner = np.empty(n_slots, np.int32)
    for moves, family in hops.items():
        for hop, other in zip(family, hops[reverse(moves)], strict=True):
            partner[hop.slots] = other.slots.start + shifted(
                (*hop.shift, 0), (*(dims[x] for x in hop.sites), hop.copies)
            )

    # Each piece adds to every slot of the first hop that covers it.
    columns = [np.empty((3, 0), np.int32)]
    for part, support, moves, strength, entry in pieces:
        fitting = (hop for hop in hops[moves] if set(hop.sites) >= set(support))
        hop = next(hop for hop in fitting if regions(hop.sites) == regions(support))
        local = restriction(hop.sites, support, dims)
        if hop.string:
            local = np.ravel(2 * local[:, None] + np.arange(hop.copies) % 2)
        target = part * n_slots + np.arange(hop.slots.start, hop.slots.stop)
        columns.append(np.stack([np.full_like(local, strength), entry + local, target]))
    every_hop = tuple(hop for family in hops.values() for hop in family)
    strength_index, entry_index, target = np.concatenate(columns, axis=1).astype(np.int32)
    return Layout(space, len(structure), every_hop, strength_index, entry_index, target, partner)


def hop_shape(dims: tuple[int, ...], hop: Hop) -> list[int]:
    """A state's shape with each of the hop's sites on an odd axis, and the rest merged."""
    shape, previous = [], -1
    for site in hop.sites:
        shape += [math.prod(dims[previous + 1 : site]), dims[site]]
        previous = site
    return [*shape, math.prod(dims[previous + 1 :])]


def hopped(
    dims: tuple[int, ...], hop: Hop, state: Inexact[Array, "*b dim"]
) -> Inexact[Array, "*b dim"]:
    """ψ[i + shift] for every i."""
    moved = state.reshape(-1, *hop_shape(dims, hop))
    for i, shift in enumerate(hop.shift):
        if shift:
            axis = 2 * i + 2
            moved = (
                jnp.flip(moved, axis) if moved.shape[axis] == 2 else jnp.roll(moved, -shift, axis)
            )
    return moved.reshape(state.shape)
