"""A sum of terms as a finite-state machine (Crosswhite and Bacon, arXiv:0708.1221).

Each bond has *channels*. In `BEFORE` no term has begun, in `AFTER` one has ended, and each other
channel holds terms that cross the bond. An entry leads from one channel to another, and puts an
operator on its site. The identities that stay in `BEFORE` and in `AFTER` are not listed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Int

from jaxdyn.support.checks import AnyArray, array_module

BEFORE, AFTER = 0, 1
# The number of the first channel that holds a term.
CROSSING = 2


class Block(NamedTuple):
    """A sum of terms.

    Attributes:
        places: The site, the left channel and the right channel of each entry.
        widths: The channels of each bond that hold terms. The two outer bonds have none.
        left_out: A bound on the operator norm of what it lacks.
    """

    places: Int[np.ndarray, "entries 3"]
    values: Complex[AnyArray, "entries d d"]
    widths: Int[np.ndarray, " sites+1"]
    left_out: float = 0.0

    @staticmethod
    def empty(sites: int, d: int) -> "Block":
        return Block(np.zeros((0, 3), int), np.zeros((0, d, d), complex), np.zeros(sites + 1, int))

    @property
    def ends_a_term(self) -> np.ndarray:
        """Each term passes exactly one of these entries, so they take its factors."""
        return self.places[:, 2] == AFTER

    def times(self, factor: complex) -> "Block":
        values = self.values * np.where(self.ends_a_term, factor, 1)[:, None, None]
        return self._replace(values=values, left_out=abs(factor) * self.left_out)

    def conjugate(self) -> "Block":
        return self._replace(values=self.values.conj())

    def transposed(self) -> "Block":
        return self._replace(values=self.values.swapaxes(1, 2))


def summed(blocks: Sequence[Block]) -> Block:
    """The sum. Each block has channels of its own, and the entries keep their order."""
    widths, places = np.zeros_like(blocks[0].widths), []
    for block in blocks:
        sites, channels = block.places[:, :1], block.places[:, 1:]
        taken = widths[sites + np.arange(2)] * (channels >= CROSSING)
        places.append(np.hstack([sites, channels + taken]))
        widths = widths + block.widths
    values = [block.values for block in blocks]
    return Block(
        np.concatenate(places),
        array_module(*values).concatenate(values),
        widths,
        sum(block.left_out for block in blocks),
    )


def on_both_sides(
    bra: Complex[AnyArray, "entries d d"], ket: Complex[AnyArray, "entries d d"]
) -> Complex[AnyArray, "entries d*d d*d"]:
    """The maps ρ → ket · ρ · braᵀ, for the index ket + d · bra."""
    both = bra[:, :, None, :, None] * ket[:, None, :, None, :]
    return both.reshape(len(both), bra.shape[1] ** 2, bra.shape[1] ** 2)


def from_the_left(block: Block) -> Block:
    """ρ → Kρ."""
    return block._replace(values=on_both_sides(np.eye(block.values.shape[1])[None], block.values))


def from_the_right(block: Block) -> Block:
    """ρ → ρK†."""
    one = np.eye(block.values.shape[1])[None]
    return block._replace(values=on_both_sides(block.values.conj(), one))


def _with_identities(block: Block) -> Block:
    sites, d = len(block.widths) - 1, block.values.shape[1]
    places = np.array([(site, x, x) for site in range(sites) for x in (BEFORE, AFTER)])
    ones = np.broadcast_to(np.eye(d), (len(places), d, d))
    values = array_module(block.values).concatenate([ones, block.values])
    return block._replace(places=np.concatenate([places, block.places]), values=values)


def product(first: Block, second: Block) -> Block:
    """The product of two exact sums. A channel of it is a pair of theirs."""
    first, second = _with_identities(first), _with_identities(second)
    sites = len(first.widths) - 1
    i, j = np.nonzero(first.places[:, None, 0] == second.places[None, :, 0])
    site, of_first, of_second = first.places[i, 0], first.places[i, 1:], second.places[j, 1:]
    pairs = of_first * (second.widths.max() + CROSSING) + of_second
    crosses = (of_first != of_second) | (of_first >= CROSSING)
    bonds = site[:, None] + np.arange(2)
    # The product's own identities are not listed, and no term crosses an end of the chain.
    kept = crosses.any(axis=1) | (of_first[:, 0] != of_first[:, 1])
    kept &= ~(crosses & (bonds % sites == 0)).any(axis=1)
    channels, widths = of_first.copy(), np.zeros(sites + 1, int)
    for bond in range(1, sites):
        here = crosses & (bonds == bond) & kept[:, None]
        distinct, number = np.unique(pairs[here], return_inverse=True)
        channels[here], widths[bond] = CROSSING + number, len(distinct)
    values = first.values[i[kept]] @ second.values[j[kept]]
    return Block(np.column_stack([site, channels])[kept], values, widths)
