"""The one way to cut a window out of a model: keep the terms that lie wholly on some sites.

A window is a static `Skeleton` and two arrays of numbers, so that windows of one structure share a
compiled program. Terms are numbered through all groups of all parts.
"""

import collections
import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Complex, Int

from jaxdyn.model.groups import Shift, Support, TermGroup, count_rows
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Lattice, fermions_of, with_fermions
from jaxdyn.model.lindbladian import Lindbladian, Model, with_local_jumps
from jaxdyn.model.terms import Terms
from jaxdyn.support.checks import AnyArray, is_traced, on_host

Sites = Sequence[int] | Int[np.ndarray, " sites"]


class PartGroup(NamedTuple):
    """A group of terms, and the part that it belongs to. Jumps are the part after the controls."""

    part: int
    group: TermGroup


def groups_of(model: Model) -> list[PartGroup]:
    """Each group of terms of a model that has no collective jump."""
    return [PartGroup(c, group) for c, part in enumerate(model._sums) for group in part.groups]


class GroupShape(NamedTuple):
    """A group of terms without its numbers."""

    part: int
    supports: tuple[Support, ...]
    shifts: tuple[Shift, ...]
    local_dim: int | tuple[int, ...]
    letters: str | None
    string: tuple[int, ...] = ()


class Skeleton(NamedTuple):
    """A window without its numbers."""

    dims: tuple[int, ...]
    n_parts: int
    groups: tuple[GroupShape, ...]
    fermions: tuple[int, ...] = ()
    is_open: bool = False

    def sums(self, strengths: AnyArray, entries: AnyArray) -> list[Terms]:
        """The parts, from the numbers of all groups in a row."""
        parts: list[list[TermGroup]] = [[] for _ in range(self.n_parts)]
        for part, supports, shifts, local_dim, letters, string in self.groups:
            size = len(shifts) * count_rows([self.dims[site] for site in supports[0]], string)
            own = cast(
                tuple[Array, Array],
                (entries[:size].reshape(len(shifts), -1), strengths[: len(supports)]),
            )
            parts[part].append(TermGroup(*own, supports, shifts, local_dim, letters, None, string))
            strengths, entries = strengths[len(supports) :], entries[size:]
        return [Terms(tuple(x)) for x in parts]

    def filled(self, strengths: AnyArray, entries: AnyArray) -> Model:
        """The model, on a chain of the window's sites."""
        lattice = with_fermions(Lattice((len(self.dims),), self.dims), self.fermions)
        drift, *others = self.sums(strengths, entries)
        if self.is_open:
            return Lindbladian(Hamiltonian(lattice, drift, others[:-1]), others[-1])
        return Hamiltonian(lattice, drift, others)


class Window(NamedTuple):
    """A skeleton, and the places of its numbers among those of the whole model."""

    skeleton: Skeleton
    strengths: Int[np.ndarray, " terms"]
    entries: Int[np.ndarray, " entries"]


@dataclasses.dataclass(frozen=True, eq=False)
class TermIndex:
    """Finds the terms on a few sites, at a cost that does not grow with the lattice.

    Attributes:
        sites: Those of each term. The last is repeated to fill a row.
        on_site: Which terms begin on each site.
        starts: The number of the first term of each group.
    """

    sites: Int[np.ndarray, "terms widest"]
    on_site: "scipy.sparse.csr_array"
    starts: Int[np.ndarray, " groups+1"]

    def within(self, sites: Sites) -> Int[np.ndarray, " some"]:
        """The terms that lie wholly on these sites."""
        near = np.sort(columns_in(self.on_site, sites))
        return near[np.isin(self.sites[near], sites).all(axis=1)]


@functools.lru_cache(maxsize=8)
def index_of(supports: tuple[tuple[Support, ...], ...], size: int) -> TermIndex:
    """The index of groups with these supports, on a lattice of so many sites."""
    widest = max((len(group[0]) for group in supports), default=1)
    rows = [np.pad(group, ((0, 0), (0, widest - len(group[0]))), "edge") for group in supports]
    sites = np.concatenate([np.zeros((0, widest), int), *rows])
    on_site = incidence(sites[:, 0], np.arange(len(sites)), (size, len(sites)))
    return TermIndex(sites, on_site, np.cumsum([0, *map(len, supports)]))


def incidence(
    rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> "scipy.sparse.csr_array":
    """A sparse matrix that is true at these places."""
    return scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)


def columns_in(matrix: "scipy.sparse.csr_array", rows: Sites) -> np.ndarray:
    """The columns in which these rows have entries."""
    spans = (matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]] for row in rows)
    return np.concatenate([np.zeros(0, int), *spans])


class Cutter:
    """A model, ready to be cut.

    Attributes:
        strengths, entries: Those of all groups in a row. They are on the host unless traced.
    """

    def __init__(self, model: Model):
        model = with_local_jumps(model)
        self._groups, self._dims = groups_of(model), model.lattice.dims
        self._fermions, self._n_parts = fermions_of(model.lattice), len(model._sums)
        self._is_open = isinstance(model, Lindbladian)
        groups = [group for _, group in self._groups]
        self._index = index_of(tuple(group.supports for group in groups), len(self._dims))
        self._entry_starts = np.cumsum([0, *(group.entries.size for group in groups)])
        self.strengths = _joined([group.strength for group in groups])
        self.entries = _joined([group.entries for group in groups])

    def window(self, sites: Sites) -> Window:
        """The window on these sites, which become sites 0, 1, … in that order."""
        number = {int(site): k for k, site in enumerate(sites)}
        terms, starts = self._index.within(sites), self._index.starts
        supports = collections.defaultdict(list)
        for term, g in zip(terms, np.searchsorted(starts, terms, "right") - 1, strict=True):
            support = self._groups[g].group.supports[term - starts[g]]
            supports[g].append(tuple(number[site] for site in support))
        shapes, entries = [], [np.zeros(0, int)]
        for g, own in supports.items():
            part, group = self._groups[g]
            shapes.append(
                GroupShape(
                    part, tuple(own), group.shifts, group.local_dim, group.letters, group.string
                )
            )
            entries.append(np.arange(*self._entry_starts[g : g + 2]))
        dims = tuple(self._dims[site] for site in number)
        fermions = tuple(k for site, k in number.items() if site in self._fermions)
        skeleton = Skeleton(dims, self._n_parts, tuple(shapes), fermions, self._is_open)
        return Window(skeleton, terms, np.concatenate(entries))

    def model_on(self, sites: Sites) -> Model:
        """The window on these sites, as a model."""
        skeleton, strengths, entries = self.window(sites)
        return skeleton.filled(self.strengths[strengths], self.entries[entries])


def _joined(arrays: list[Array]) -> AnyArray:
    flat = [np.zeros(0, complex), *(on_host(x).ravel() for x in arrays)]
    return jnp.concatenate(flat) if is_traced(flat) else np.concatenate(flat)


def sliding_window(
    model: Hamiltonian, shared: int
) -> tuple[Skeleton, Complex[Array, "2 sites entries"]]:
    """One skeleton for the window of `shared` + 1 sites that begins at each site, and its entries.

    A term that a window lacks has entries of zero. The second set leaves out the terms on the
    window's first site. All strengths are 1, and all sites have the largest dimension.
    """
    n, d = model.lattice.size, max(model.lattice.dims)
    # Terms of one shape, wherever they lie, become one group with entries for each site.
    shapes = collections.defaultdict(list)
    for part, group in groups_of(model):
        group, supports = group.written_out().padded(d), np.array(group.supports)
        firsts = supports.min(axis=1)
        patterns, which = np.unique(supports - firsts[:, None], axis=0, return_inverse=True)
        for k, pattern in enumerate(patterns.tolist()):
            chosen = np.flatnonzero(which.ravel() == k)
            own = group.strength[chosen, None] * group.entries.ravel()[None]
            shapes[part, tuple(pattern), group.shifts].append((firsts[chosen], own))
    groups, entries = [], [jnp.zeros((2, n, 0), complex)]
    for (part, pattern, shifts), members in shapes.items():
        firsts, values = (
            xp.concatenate(x) for xp, x in zip((np, jnp), zip(*members, strict=True), strict=True)
        )
        table = jnp.zeros((n + shared, values.shape[1]), complex).at[firsts].add(values)
        for offset in range(shared + 1 - max(pattern)):
            groups.append(GroupShape(part, (tuple(x + offset for x in pattern),), shifts, d, None))
            entries.append(table[None, offset : offset + n] * np.array([[[1]], [[offset > 0]]]))
    skeleton = Skeleton((d,) * (shared + 1), len(model.parts), tuple(groups))
    return skeleton, jnp.concatenate(entries, axis=-1)
