"""A conserved charge on a chain of dense tensors.

Each direction of a bond has a *label*: the charge of the sites behind it. An entry of a tensor may
differ from zero only where its labels and its level add up. The tensors are not stored by blocks.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxdyn.model.lattice import Lattice
from jaxdyn.spaces.signs import DOWNS, UPS, Numbers, checked_numbers, spinful_sites, warn_of_spin
from jaxdyn.support.checks import integer

# The label of a direction or a level that is only padding. No sum with it is any charge.
PADDING = 2**40


class Charge(NamedTuple):
    """Some conserved numbers: what each level of each site counts, and their totals."""

    counts: Int[np.ndarray, "numbers sites d"]
    totals: Int[np.ndarray, " numbers"]

    @staticmethod
    def of(lattice: Lattice, given: int | Numbers | None) -> "Charge":
        """That of a `sector=`. For None it counts nothing."""
        dims = np.array(lattice.dims)[:, None]
        levels = np.arange(dims.max())[None] * (np.arange(dims.max()) < dims)
        if given is None:
            return Charge(0 * levels[None], np.zeros(1, int))
        if not np.ndim(given):
            total = integer(given, "sector, a sum of local indices,", 0, int(np.sum(dims - 1)))
            warn_of_spin("sector", lattice, lattice.sites)
            return Charge(levels[None], np.array([total]))
        spinful = spinful_sites(lattice)
        totals = checked_numbers(given, "sector", len(spinful))
        counts = np.zeros((2, *levels.shape), int)
        counts[:, spinful, :4] = np.stack([UPS, DOWNS])[:, None]
        return Charge(counts, np.array(totals))

    def as_one(self, numbers: Int[np.ndarray, "numbers ..."]) -> Int[np.ndarray, "..."]:
        """The numbers as the digits of one."""
        base = self.counts.max(axis=2).sum(axis=1).max() + 1
        return np.tensordot(base ** np.arange(len(numbers)), numbers, 1)

    def levels(self, dims: tuple[int, ...]) -> Int[np.ndarray, "sites d"]:
        """The label that each level adds."""
        is_level = np.arange(max(dims)) < np.array(dims)[:, None]
        return np.where(is_level, self.as_one(self.counts), PADDING)

    def first_labels(self, bond: int, rng: np.random.Generator) -> Int[np.ndarray, "sites bond"]:
        """For the bond after each site: the labels of some basis states of nearly even filling."""
        room = self.counts.max(axis=2)
        shares = np.cumsum(room, axis=1) / np.maximum(room.sum(axis=1, keepdims=True), 1)
        even = self.totals[:, None, None] * shares[..., None] + 0.999 * rng.random(bond)
        behind = np.pad(np.floor(even).astype(int), ((0, 0), (1, 0), (0, 0)))
        # One unit may cross each bond, where both sites allow it.
        for site in rng.permutation(np.arange(1, room.shape[1])):
            moved = behind[:, site] + rng.integers(-1, 2, behind[:, site].shape)
            low = np.maximum(behind[:, site - 1], behind[:, site + 1] - room[:, site, None])
            high = np.minimum(behind[:, site - 1] + room[:, site - 1, None], behind[:, site + 1])
            behind[:, site] = np.clip(moved, low, high)
        labels = self.as_one(behind[:, 1:])
        labels[-1, 1:] = PADDING
        return labels
