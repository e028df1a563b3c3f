"""A layout, described to the C++ kernel."""

import math
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array, Complex

from jaxdyn.model.groups import parities, restriction, shifted
from jaxdyn.spaces.layout import Layout
from jaxdyn.spaces.neighbours import Neighbours
from jaxdyn.spaces.sector_hops import moves_of
from jaxdyn.support import native

if TYPE_CHECKING:
    from jaxdyn.spaces.sector import Sector

# The kernel keeps this many amplitudes in registers; kChunk in kernel/plan.h.
_CHUNK = 32
# In a sector, rows are padded to a multiple of this, and blocks to one of a chunk.
_LANES = 8
# This marks the plan of a list of orbits; kListed in kernel/plan.h.
_LISTED = -1


def _hops(layout: Layout) -> list[tuple[int, int, bool]]:
    """The slots of each hop, and whether it is diagonal."""
    return [(hop.slots.start, hop.slots.stop, not any(hop.shift)) for hop in layout.hops]


def whole_plan(layout: Layout) -> np.ndarray:
    """A layout in the whole space, as the integers that kernel/plan.h reads.

    The last few sites form a row. A *move* adds one contiguous run of the state to a row; which
    run, and with which coefficients, is its *entry* for the values of the other sites. A hop that
    stays out of the row is one move with scalar coefficients; any other is one move for each
    distance by which it shifts the row, with a coefficient for each column. Qubits have rows of
    five sites, and their shifts are XORs, so each of their hops is a single move.
    """
    dims, n, qubits = layout.dims, len(layout.dims), set(layout.dims) == {2}

    # Choose how many sites form a row: as few passes as can be, with little padding.
    sizes_of_rows = {k: math.prod(dims[n - k :]) for k in range(1, n + 1)}
    widths = {k: -(-x // _CHUNK) * _CHUNK for k, x in sizes_of_rows.items() if k == 1 or x <= 512}
    k = min(n, 5) if qubits else min(widths, key=lambda k: widths[k] / sizes_of_rows[k] * (n + k))
    columns, width = sizes_of_rows[k], widths[k]
    row_sites, column_sites = range(n - k), range(n - k, n)
    outer_sites, inner_sites = row_sites[: (n - k) // 2], row_sites[(n - k) // 2 :]
    entries: list[tuple[int, int, bool]] = []
    outer, inner, moves, source = [], [], [], []
    for hop in layout.hops:
        # The hop's sites above the row decide by how many rows it jumps.
        shift = dict(zip(hop.sites, hop.shift, strict=True))
        above = [site for site in hop.sites if site < n - k]
        row = restriction(above, row_sites, dims)
        jumps = (
            row[shifted(tuple(shift[site] for site in above), [dims[x] for x in above])] - row
            if above
            else [0]
        )
        # The string may be odd on none, one or both of the outer sites and the inner ones.
        odd = 3 if hop.string else 1
        jumps = np.repeat(jumps, odd)
        first_slots = hop.slots.start + np.add.outer(hop.shares(above, dims), range(odd)).ravel()
        outer_entries, inner_entries = (
            odd * restriction(x, above, dims) + parities(x, hop.string, dims)
            for x in (outer_sites, inner_sites)
        )
        # Its sites within the row decide how far each column slides, and which slot it reads.
        slots = hop.shares(column_sites, dims)
        slides = shifted(
            tuple(shift.get(site, 0) for site in column_sites), dims[n - k :]
        ) - np.arange(columns)
        wide = max(hop.sites + hop.string) >= n - k
        mask = sum(s << n - 1 - site for site, s in shift.items()) if qubits else 0
        slides *= not qubits
        changes = [any(shift.get(site) for site in x) for x in (outer_sites, inner_sites)]
        for slide in np.unique(slides):
            span = (len(entries), len(entries) + len(jumps))
            moves.append((*span, mask >> k, mask % columns, *changes))
            outer.append(len(entries) + outer_entries)
            inner.append(inner_entries)
            for jump, first in zip(jumps, first_slots, strict=True):
                entries.append((jump, slide, wide))
                padded = np.pad(
                    np.where(slides == slide, first + slots, -1),
                    (0, width - columns),
                    constant_values=-1,
                )
                source.append(padded if wide else [first])
    hops = _hops(layout)
    sizes = (
        len(outer[0]),
        len(inner[0]),
        columns,
        width,
        len(outer),
        len(entries),
        len(hops),
        qubits,
    )
    pieces = [sizes, np.transpose(outer), np.transpose(inner), entries, moves, hops, *source]
    return np.concatenate([np.ravel(piece) for piece in pieces]).astype(np.int64)


def sector_plan(layout: Layout, sector: "Sector") -> np.ndarray:
    """The layout as the integers that kernel/plan.h and kernel/sector.h read."""
    blocks, start = [], 0
    for _, rows, columns in sector.blocks():
        width = -(-len(columns) // _LANES) * _LANES
        blocks.append((rows[0], len(rows), columns[0], len(columns), width, start))
        start += -(-len(rows) * width // _CHUNK) * _CHUNK
    hops, moves = _hops(layout), moves_of(layout, sector)
    pieces: list[np.typing.ArrayLike] = [
        (1, start // _CHUNK, _CHUNK, _CHUNK, 0, 0, len(hops), 0),
        hops,
        (len(blocks), *(len(half.digits) for half in sector.halves)),
        blocks,
        [[x is not None for x in pair] for pair in moves],
        *(x.source.astype(np.int64) << 32 | x.slot for pair in moves for x in pair if x),
    ]
    return np.concatenate([np.ravel(piece).astype(np.int64) for piece in pieces])


def orbits_plan(layout: Layout, neighbours: Neighbours) -> np.ndarray:
    """The layout as the integers that kernel/plan.h reads. They only name the tables.

    A program that held those would be slow to compile, so the kernel borrows them by their key.
    """
    hops, chunks = _hops(layout), -(-layout.dim // _CHUNK)
    arrays = (
        neighbours.sources,
        neighbours.kinds,
        neighbours.slots,
        np.array([is_diagonal for *_, is_diagonal in hops], np.int64),
        neighbours.phases,
        neighbours.roots,
    )
    sizes = (layout.dim, len(hops), len(neighbours.slots), neighbours.kinds.itemsize > 2)
    native.lend(neighbours, neighbours.key, sizes, arrays)
    head = (1, chunks, _CHUNK, _CHUNK, 0, 0, len(hops), _LISTED)
    return np.array([*head, *np.ravel(hops), neighbours.key], np.int64)


def polynomial(
    layout: Layout,
    degree: int,
    table: Complex[Array, " slots"],
    states: Complex[Array, "columns dim"],
) -> Complex[Array, "columns dim"]:
    """T_degree(H)·ψ in the kernel."""
    flags = dict(plan=layout.kernel_plan, degree=np.int64(degree))
    return native.call("polynomial", states, table, states, **flags)
