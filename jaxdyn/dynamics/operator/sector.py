"""H·ψ within a sector: what each hop does to the states of each half, in JAX and for the kernel.

Only the slots that keep the charge are read, so this is the part of H that conserves it.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jaxdyn.dynamics.operator.layout import Hop, Layout
from jaxdyn.model.sectors import Basis, Sector, on_device, taken

# Rows are padded to a multiple of the first, and blocks of the second; see kernel/sector.h.
_LANES, _CHUNK = 8, 32


class Move(NamedTuple):
    """For each state of a half: its share of the slot, and the state that it reads, or −1."""

    slot: Int[np.ndarray, " states"]
    source: Int[np.ndarray, " states"]


def _move(hop: Hop, dims: tuple[int, ...], basis: Basis, first: int) -> Move | None:
    own = [k for k, site in enumerate(hop.sites) if 0 <= site - first < len(basis.dims)]
    if not own:
        return None
    digits, slot = list(basis.digits.T), np.zeros(len(basis.digits), int)
    for k in own:
        site = hop.sites[k]
        slot += digits[site - first] * math.prod(dims[x] for x in hop.sites[k + 1 :])
        digits[site - first] = (digits[site - first] + hop.shift[k]) % dims[site]
    charges, source = sum(digits), np.full(len(slot), -1)
    within = (basis.low <= charges) & (charges <= basis.high)
    kept = charges == basis.charges if len(own) == len(hop.sites) else within
    source[kept] = basis.number([x[kept] for x in digits])
    return Move(slot.astype(np.int32), source.astype(np.int32))


@functools.lru_cache(maxsize=32)
def moves_of(layout: Layout) -> list[tuple[Move | None, Move | None]]:
    """What each hop does to the left half and to the right one, if it touches them."""
    sector = _sector(layout)
    left, right = sector.halves
    return [
        (_move(hop, layout.dims, left, 0), _move(hop, layout.dims, right, sector.middle))
        for hop in layout.hops
    ]


def _sector(layout: Layout) -> Sector:
    assert layout.sector is not None
    return layout.sector


def apply_in_sector(
    layout: Layout, table: Sequence[Any], state: Inexact[Array, "*b dim"]
) -> Inexact[Array, "*b dim"]:
    """H·ψ, as look-ups that XLA fuses into a single kernel. `table` has an array for each hop."""
    sector, total = _sector(layout), jnp.zeros_like(state)
    pairs, origins = sector.pairs(), on_device(sector.origins)
    charges = [on_device(half.charges.astype(np.int32)) for half in sector.halves]
    for hop, moves, values in zip(layout.hops, moves_of(layout), table, strict=True):
        if values is None:
            continue
        slot = sum(on_device(x.slot)[i] for x, i in zip(moves, pairs, strict=True) if x)
        image = state
        if any(hop.shift):
            a, b = (on_device(x.source)[i] if x else i for x, i in zip(moves, pairs, strict=True))
            kept = (a >= 0) & (b >= 0)
            if all(moves):
                kept &= charges[0][a] + charges[1][b] == sector.charge
            image = taken(state, jnp.where(kept, origins[a] + b, -1))
        total += taken(values, slot) * image
    return total


def enclosure_in_sector(
    layout: Layout, table: Sequence[Any]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Gershgorin's bounds on the spectrum, block by block. Bosons cannot pile up on every site."""
    sector, crossing = _sector(layout), jnp.zeros(2)
    # Each pair is minus the lower end, and the upper end.
    ends = [jnp.zeros((len(half.digits), 2)) for half in sector.halves]
    for hop, moves, values in zip(layout.hops, moves_of(layout), table, strict=True):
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


def sector_plan(layout: Layout) -> np.ndarray:
    """The layout as the integers that kernel/plan.h and kernel/sector.h read."""
    sector, blocks, start = _sector(layout), [], 0
    for _, rows, columns in sector.blocks():
        width = -(-len(columns) // _LANES) * _LANES
        blocks.append((rows[0], len(rows), columns[0], len(columns), width, start))
        start += -(-len(rows) * width // _CHUNK) * _CHUNK
    hops = [(hop.slots.start, hop.slots.stop, not any(hop.shift)) for hop in layout.hops]
    moves = moves_of(layout)
    pieces = [
        (1, start // _CHUNK, _CHUNK, _CHUNK, 0, 0, len(hops), 0),
        hops,
        (len(blocks), *(len(half.digits) for half in sector.halves)),
        blocks,
        [[x is not None for x in pair] for pair in moves],
        *(x.source.astype(np.int64) << 32 | x.slot for pair in moves for x in pair if x),
    ]
    return np.concatenate([np.ravel(piece).astype(np.int64) for piece in pieces])
