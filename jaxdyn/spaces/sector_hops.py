"""H·ψ within a sector: what each hop does to the states of each half, and the product in JAX.

Only the slots that keep the charge are read, so this is the part of H that conserves it.
"""

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jaxdyn.model.names import ODD
from jaxdyn.spaces.basis import Basis, looked_up, on_device
from jaxdyn.spaces.layout import Hop, Layout
from jaxdyn.spaces.space import Hops

if TYPE_CHECKING:
    from jaxdyn.spaces.sector import Sector

# The bits of a packed number that hold a place in the state.
_PLACE = 36


class Move(NamedTuple):
    """For each state of a half: its share of the slot, and the state that it reads, or −1."""

    slot: Int[np.ndarray, " states"]
    source: Int[np.ndarray, " states"]


def _move(hop: Hop, dims: tuple[int, ...], basis: Basis, first: int) -> Move | None:
    own = [k for k, site in enumerate(hop.sites) if 0 <= site - first < len(basis.dims)]
    passed = [site - first for site in hop.string if 0 <= site - first < len(basis.dims)]
    if not own and not passed:
        return None
    digits, slot = list(basis.digits.T), np.zeros(len(basis.digits), int)
    for k in own:
        site = hop.sites[k]
        slot += digits[site - first] * math.prod(dims[x] for x in hop.sites[k + 1 :])
        digits[site - first] = (digits[site - first] + hop.shift[k]) % dims[site]
    slot = slot * hop.copies + ODD[basis.digits[:, passed]].sum(axis=1) % 2
    charges, source = sum(digits), np.full(len(slot), -1)
    within = (basis.low <= charges) & (charges <= basis.high)
    kept = charges == basis.charges if len(own) == len(hop.sites) else within
    source[kept] = basis.number([x[kept] for x in digits])
    return Move(slot.astype(np.int32), source.astype(np.int32))


@functools.lru_cache(maxsize=32)
def moves_of(layout: Layout, sector: "Sector") -> list[tuple[Move | None, Move | None]]:
    """What each hop does to the left half and to the right one, if it touches them."""
    left, right = sector.halves
    return [
        (_move(hop, layout.dims, left, 0), _move(hop, layout.dims, right, sector.middle))
        for hop in layout.hops
    ]


def apply_in_sector(
    layout: Layout, sector: "Sector", table: Hops, state: Inexact[Array, "*b dim"]
) -> Inexact[Array, "*b dim"]:
    """H·ψ, as look-ups that XLA fuses into a single kernel. `table` has an array for each hop."""
    used = {h: values for h, values in enumerate(table) if values is not None}
    if not used:
        return jnp.zeros_like(state)
    # A slot that changes the charge reads any amplitude, with the coefficient zero.
    kept = ~np.concatenate([layout.breaking[layout.hops[h].slots] for h in used])
    values = jnp.concatenate([*used.values()]) * kept
    left, right = (x[:, list(used)] for x in _packed(layout, sector))
    left += np.cumsum([0, *map(len, used.values())])[:-1] << _PLACE
    # With a barrier of its own, a product shares no indices with the next, so XLA stores none.
    state, halves = jax.lax.optimization_barrier((state, [jnp.ravel(x) for x in (left, right)]))
    hop = jnp.arange(len(used))[None]
    packed = sum(
        looked_up(x, (index[:, None] * len(used) + hop).ravel())
        for x, index in zip(halves, sector.pairs(), strict=True)
    )
    images = looked_up(state, (packed & (2**_PLACE - 1)) - len(right))
    images *= jnp.broadcast_to(looked_up(values, packed >> _PLACE), images.shape)
    return images.reshape(*state.shape, -1).sum(axis=-1)


@functools.lru_cache(maxsize=32)
def _packed(layout: Layout, sector: "Sector") -> list[Int[np.ndarray, "states hops"]]:
    """Each half's share of a slot and of the place that it reads, in one number."""
    halves = []
    for side, basis in enumerate(sector.halves):
        same = Move(0 * basis.charges, np.arange(len(basis.charges)))
        # An origin may be negative, and must not borrow from the slot.
        places = same.source if side else sector.origins + len(sector.halves[1].digits)
        moves = [pair[side] or same for pair in moves_of(layout, sector)]
        halves.append(
            np.column_stack([(x.slot.astype(int) << _PLACE) + places[x.source] for x in moves])
        )
    return halves


def enclosure_in_sector(
    layout: Layout, sector: "Sector", table: Sequence[Array]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Gershgorin's bounds on the spectrum, block by block. Bosons cannot pile up on every site."""
    crossing = jnp.zeros(2)
    # Each pair is minus the lower end, and the upper end.
    ends = [jnp.zeros((len(half.digits), 2)) for half in sector.halves]
    for hop, moves, values in zip(layout.hops, moves_of(layout, sector), table, strict=True):
        each = jnp.abs(values)[:, None] if any(hop.shift) else jnp.outer(values.real, np.r_[-1, 1])
        if all(moves):
            crossing += each.max(axis=0)
            continue
        for side, move in enumerate(moves):
            if move:
                ends[side] += each[on_device(move.slot)] * on_device(move.source >= 0)[:, None]
    left, right = (
        jax.ops.segment_max(x, half.charges - half.low, half.high - half.low + 1)
        for x, half in zip(ends, sector.halves, strict=True)
    )
    low, high = (left + right[::-1]).max(axis=0) + crossing
    return -low, high
