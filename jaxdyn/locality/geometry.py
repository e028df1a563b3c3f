"""Which sites lie nearest to a cut or to an observable."""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Int

from jaxdyn.locality.nodes import Nodes
from jaxdyn.model.lattice import Cut, Lattice
from jaxdyn.model.windows import Sites
from jaxdyn.support.checks import integer

# No window, and no shell that is worked out along its paths, has more sites.
HORIZON = 112


class Place(NamedTuple):
    """Where paths begin, and the sites in the order in which a growing window takes them.

    Attributes:
        roots_without_fields: The roots in the interaction picture of the fields.
        side: For a cut, the sites on its first side.
        crowd: How many of those lie at one distance, at most.
        distances: That of each site of the order.
    """

    roots: Int[np.ndarray, " roots"]
    roots_without_fields: Int[np.ndarray, " others"]
    order: Int[np.ndarray, " horizon"]
    side: Bool[np.ndarray, " sites"]
    crowd: int
    distances: Int[np.ndarray, " horizon"]


@dataclasses.dataclass(frozen=True, eq=False)
class Geometry:
    """The lattice as a graph. Its distances only guide the choice of windows: any would be true."""

    nodes: Nodes
    dims: Int[np.ndarray, " sites"]
    bonds: Int[np.ndarray, "2 bonds"]
    graph: "scipy.sparse.csr_array"
    spans: Int[np.ndarray, " nodes"]

    def at_cut(self, cut: Cut, lattice: Lattice) -> Place:
        side = np.zeros(len(self.dims), bool)
        if isinstance(cut, int | np.integer):
            side[: integer(cut, "cut, a count of leading sites,", 1, len(side) - 1)] = True
        else:
            side[list(lattice.sides(cut)[0])] = True
        border = self.bonds[:, side[self.bonds[0]] != side[self.bonds[1]]]
        roots = self.nodes.crossing(side)
        return self._place(roots, roots, np.unique(border), side)

    def about(self, sites: tuple[int, ...], diagonal: bool) -> Place:
        """The place of an operator on these sites."""
        nodes, roots, near = self.nodes, [], self.nodes.touching(sites)
        for z in near:
            moves = zip(nodes.sites[z], nodes.kinds[nodes.kind[z]].moves, strict=False)
            roots += [z] * (not diagonal or any(x in sites and moved for x, moved in moves))
        side = np.arange(len(self.dims)) < min(sites)
        return self._place(np.array(roots, int), near[~nodes.is_field[near]], np.array(sites), side)

    def reaching(self, place: Place, measured: Place, sites: Sites) -> Place:
        """`place`, with a window that first takes in these sites of another."""
        if np.array_equal(place.side, measured.side) and np.isin(sites, place.order[:2]).all():
            return place
        order = np.concatenate([sites, place.order[~np.isin(place.order, sites)]])
        return place._replace(order=order[:HORIZON])

    def width_of_a_root(self, place: Place) -> int:
        """The least width at which a window holds one of its roots whole."""
        rank = np.full(len(self.dims), HORIZON)
        rank[place.order] = np.arange(len(place.order))
        return int(rank[self.nodes.sites[place.roots]].max(axis=1).min()) + 1

    def _place(
        self, roots: np.ndarray, others: np.ndarray, nearest: np.ndarray, side: np.ndarray
    ) -> Place:
        distance = scipy.sparse.csgraph.dijkstra(self.graph, indices=nearest, min_only=True).astype(
            int
        )
        near = np.flatnonzero(distance <= HORIZON)
        near = near[np.lexsort((~side[near], distance[near]))]
        # The two sides take turns.
        shell = 2 * distance[near] + ~side[near]
        turn = np.arange(len(near)) - np.searchsorted(shell, shell)
        near = near[np.lexsort((shell, turn, distance[near]))]
        crowd = int(np.bincount(distance[side], minlength=1).max())
        return Place(roots, others, near[:HORIZON], side, crowd, distance[near[:HORIZON]])


@functools.lru_cache(maxsize=8)
def geometry_of(lattice: Lattice, nodes: Nodes) -> Geometry:
    """The geometry. A chain with a few terms from end to end is taken for a ring."""
    n, shape, periodic = lattice.size, lattice.shape, lattice.periodic
    if len(shape) == 1 and len(nodes.sites) < 16 * n and np.any(np.ptp(nodes.sites, 1) > n / 2):
        periodic = (True,)
    grid, pairs, spans = np.arange(n).reshape(shape), [], np.zeros(len(nodes.sites), int)
    for axis, wraps in enumerate(periodic):
        both = np.stack([grid, np.roll(grid, -1, axis)])
        pairs.append((both if wraps else np.delete(both, -1, axis + 1)).reshape(2, -1))
    places = np.stack(np.unravel_index(nodes.sites, shape), axis=-1)
    for i, j in itertools.combinations(range(nodes.sites.shape[1]), 2):
        gap = np.abs(places[:, i] - places[:, j])
        spans = np.maximum(spans, np.where(periodic, np.minimum(gap, shape - gap), gap).sum(axis=1))
    bonds = np.hstack(pairs)
    links = np.unique(np.concatenate([bonds[0] * n + bonds[1], bonds[1] * n + bonds[0]]))
    index = tuple(x.astype(np.int32) for x in np.divmod(links, n))
    graph = scipy.sparse.csr_array((np.ones(len(links)), index), (n, n))
    return Geometry(nodes, np.array(lattice.dims), bonds, graph, spans)
