"""The basis states that a model can reach from a start.

Listing them finds every conserved quantity that is diagonal in the basis, without naming one:
several charges, a parity, a blockade, or the fragments of a constrained model.
"""

import math
from typing import Literal

import numpy as np
from jaxtyping import Bool, Int

from jaxdyn.spaces.codes import Action, Codes, jumps_of, places_in, slots_at
from jaxdyn.spaces.layout import Layout

# So many random walks, of so many sweeps over the hops, show how large a space is.
_WALKERS, _SWEEPS = 2**13, 24
# A search that may list more states than this is first tried by those walks.
_QUICKLY_LISTED = 2**15


class Moves:
    """The ways in which a model changes a basis state: the slots of a layout that are `filled`."""

    def __init__(self, layout: Layout, filled: Bool[np.ndarray, " slots"]):
        self.dims = layout.dims
        self.hops = [
            (hop, jumps_of(hop, layout.dims) * filled[hop.slots])
            for hop in layout.hops
            if any(hop.shift) and filled[hop.slots].any()
        ]

    def connect(self) -> Literal["all", "each charge"] | None:
        """Whether they plainly connect all basis states, or all of each charge.

        A move is *free* if it adds one to a site, or passes one between two, whenever there is
        room. Free moves join sites to each other, or to a reservoir.
        """
        reservoir = len(self.dims)
        joined = [{site} for site in range(reservoir + 1)]
        for hop, jumps in self.hops:
            dims, (up, *down) = [self.dims[x] for x in hop.sites], np.flatnonzero(hop.shift)
            if hop.shift[up] != 1 or len(down) > 1 or any(hop.shift[k] < dims[k] - 1 for k in down):
                continue
            with_room = [slice(None)] * len(dims)
            with_room[up] = slice(-1)
            for k in down:
                with_room[k] = slice(1, None)
            if jumps.reshape(*dims, -1)[tuple(with_room)].all():
                both = joined[hop.sites[up]] | joined[hop.sites[down[0]] if down else reservoir]
                joined = [both if site in both else x for site, x in enumerate(joined)]
        if len(joined[reservoir]) > reservoir:
            return "all"
        return "each charge" if len(joined[0]) == reservoir else None

    def walked(self, seeds: Codes) -> Int[np.ndarray, " walkers"]:
        """Where some random walks from the seeds end."""
        rng = np.random.default_rng(0)
        walkers = rng.choice(seeds, _WALKERS)
        for _ in range(_SWEEPS):
            for k in rng.permutation(len(self.hops)):
                hop, jumps = self.hops[k]
                tries = rng.integers(2, size=_WALKERS, dtype=bool)
                walkers += jumps[slots_at(walkers, self.dims, hop)] * tries
        return walkers

    def _estimated_size(self, seeds: Codes, action: Action) -> float:
        """The number of orbits, from how many walks end in the same one, as birthdays coincide."""
        counts = np.unique(action.least(self.walked(seeds))[0], return_counts=True)[1]
        pairs = int(np.sum(counts * (counts - 1)))
        return _WALKERS**2 / pairs if pairs else math.inf

    def reached(self, seeds: Codes, action: Action, most: float) -> Codes | None:
        """The representatives of all that the seeds reach, or None if they are over `most`.

        The search is breadth first. Each move can be undone, so a layer's neighbours lie in the
        layer before it, in itself, or in the next.
        """
        if most > _QUICKLY_LISTED and self._estimated_size(seeds, action) > 1.2 * most:
            return None
        layers = [np.unique(action.least(seeds)[0])]
        while len(layers[-1]):
            if sum(map(len, layers)) > most:
                return None
            last, found = layers[-1], [np.zeros(0, np.int64)]
            for hop, jumps in self.hops:
                jump = jumps[slots_at(last, self.dims, hop)]
                found.append((last + jump)[jump != 0])
            newest = np.unique(action.least(np.concatenate(found))[0])
            for layer in layers[-2:]:
                newest = newest[~places_in(layer, newest)[1]]
            layers.append(newest)
        return np.sort(np.concatenate(layers))
