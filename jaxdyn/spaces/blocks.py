"""The amplitudes of a sector as matrices across any cut, one for each charge of the first side."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int

from jaxdyn.model.lattice import Sides
from jaxdyn.spaces.basis import Block, looked_up, on_device

if TYPE_CHECKING:
    from jaxdyn.spaces.sector import Sector

# Padding a block to this much work for an SVD costs less than compiling for another shape.
_FREE = 64**3


class Stack(NamedTuple):
    """Blocks of similar shapes, padded with zeros. `rows` is −1 in the padding."""

    matrices: Inexact[Array, "*b blocks m n"]
    rows: Int[np.ndarray, "blocks m"]


def _work(m: int, n: int) -> int:
    return m * n * min(m, n)


def shape_of(blocks: Sequence[Block]) -> tuple[int, int]:
    """The shape that holds each of these blocks."""
    return max(len(x.rows) for x in blocks), max(len(x.columns) for x in blocks)


def grouped(blocks: Sequence[Block]) -> list[list[Block]]:
    """The blocks, in groups that can be padded to one shape at little cost."""
    groups: list[list[Block]] = []
    for block in sorted(blocks, key=lambda x: -_work(*shape_of([x]))):
        allowed = max(1.2 * _work(*shape_of([block])), _FREE)
        roomy = (x for x in groups if _work(*shape_of([*x, block])) <= allowed)
        if (group := next(roomy, None)) is None:
            groups.append([block])
        else:
            group.append(block)
    return groups


def _padded(spans: Sequence[range]) -> Int[np.ndarray, "spans longest"]:
    longest = max(map(len, spans))
    return np.array([[*span, *[-1] * (longest - len(span))] for span in spans])


def stacks_of(
    sector: "Sector", amplitudes: Inexact[Array, "*b dim"], sides: Sides, charge: int | None = None
) -> list[Stack]:
    """All blocks, or that of one charge. Rows and columns are numbered as in `Sector.bases`."""
    bases, stacks = sector.bases(*sides), []
    for group in grouped([x for x in sector.blocks(bases) if charge in (None, x.charge)]):
        rows, columns = _padded([x.rows for x in group]), _padded([x.columns for x in group])
        left, right = on_device(rows[:, :, None]), on_device(columns[:, None])
        present = (left >= 0) & (right >= 0)
        # Any other cut than that of the halves finds its amplitudes from the level of each site.
        if sides[0] != tuple(range(sector.middle)) or list(sides[1]) != sorted(sides[1]):
            digits = {
                site: on_device(basis.digits[:, k])[index]
                for side, basis, index in zip(sides, bases, (left, right), strict=True)
                for k, site in enumerate(side)
            }
            ordered = [digits[site] for site in range(len(digits))]
            left = jnp.asarray(sector.halves[0].number(ordered[: sector.middle], on_device))
            right = jnp.asarray(sector.halves[1].number(ordered[sector.middle :], on_device))
        found = looked_up(amplitudes, on_device(sector.origins)[left] + right)
        stacks.append(Stack(jnp.where(jnp.broadcast_to(present, found.shape), found, 0), rows))
    return stacks
