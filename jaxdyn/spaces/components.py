"""A list of basis states as a matrix across a cut, with only the rows and columns that occur."""

import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxdyn.model.lattice import Sides
from jaxdyn.spaces.basis import Block
from jaxdyn.spaces.blocks import grouped, shape_of
from jaxdyn.spaces.codes import Codes, levels_at, restricted
from jaxdyn.spaces.space import Split

if TYPE_CHECKING:
    from jaxdyn.spaces.orbits import Orbits

# Blocks with fewer rows and columns than this are joined, so that there are not thousands.
_SMALL = 32


class _Side(NamedTuple):
    """The codes of a side that occur, and which of those each basis state has."""

    codes: Codes
    of_states: Int[np.ndarray, " states"]


def _side(codes: Codes, dims: tuple[int, ...], sites: tuple[int, ...]) -> _Side:
    return _Side(*np.unique(restricted(codes, dims, sites), return_inverse=True))


def matrix_across(space: "Orbits", sides: Sides) -> tuple[Codes, Int[np.ndarray, "rows columns"]]:
    """The codes of the rows, and the place of each entry's amplitude, or −1."""
    rows, columns = (_side(space.codes, space.dims, side) for side in sides)
    places = np.full((len(rows.codes), len(columns.codes)), -1, np.int32)
    places[rows.of_states, columns.of_states] = np.arange(space.dim)
    return rows.codes, places


def _blocks_of(rows: _Side, columns: _Side) -> tuple[np.ndarray, np.ndarray]:
    """The block of each row and of each column. Each state joins its row to its column."""
    of_rows, settled = np.arange(len(rows.codes)), False
    while not settled:
        # Each row and each column takes the least number of any row that it is joined to.
        of_columns, before = np.full(len(columns.codes), len(of_rows)), of_rows.copy()
        np.minimum.at(of_columns, columns.of_states, of_rows[rows.of_states])
        np.minimum.at(of_rows, rows.of_states, of_columns[columns.of_states])
        settled = np.array_equal(before, of_rows)
    sizes = np.maximum(*(np.bincount(x, minlength=len(of_rows)) for x in (of_rows, of_columns)))
    small = sizes < _SMALL
    joined = np.where(small, -1 - np.cumsum(sizes * small) // _SMALL, np.arange(len(sizes)))
    blocks, of_rows = np.unique(joined[of_rows], return_inverse=True)
    return of_rows, np.searchsorted(blocks, joined[of_columns])


def _ranks(blocks: np.ndarray) -> np.ndarray:
    """The place of each member within its block."""
    order, ranks = np.argsort(blocks, kind="stable"), np.empty_like(blocks)
    ranks[order] = np.arange(len(blocks)) - np.searchsorted(blocks[order], blocks[order])
    return ranks


@functools.lru_cache(maxsize=4)
def components_across(space: "Orbits", split: Split) -> list[Int[np.ndarray, "blocks m n"]]:
    """The diagonal blocks of the matrix, in stacks, as the place of each amplitude or −1."""
    states, dims = np.arange(space.dim), space.dims
    if split.charge is not None:
        states = states[
            sum(levels_at(space.codes, dims, x) for x in split.sides[0]) == split.charge
        ]
    if not len(states):
        return []
    rows, columns = (_side(space.codes[states], dims, side) for side in split.sides)
    of_rows, of_columns = _blocks_of(rows, columns)
    shapes = zip(np.bincount(of_rows).tolist(), np.bincount(of_columns).tolist(), strict=True)
    row, column = _ranks(of_rows)[rows.of_states], _ranks(of_columns)[columns.of_states]
    stacks = []
    for group in grouped([Block(k, range(m), range(n)) for k, (m, n) in enumerate(shapes)]):
        layers = np.full(of_rows.max() + 1, -1)
        layers[[block.charge for block in group]] = np.arange(len(group))
        own = (layer := layers[of_rows][rows.of_states]) >= 0
        stacks.append(np.full((len(group), *shape_of(group)), -1, np.int32))
        stacks[-1][layer[own], row[own], column[own]] = states[own]
    return stacks
