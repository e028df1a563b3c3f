"""A model as *nodes*: fixed local operators, each times one function of time.

Equal operators on equal sites are one node, whichever parts they come from, so that a control may
cancel a field of the drift. The other terms of a part are joined by their sites. A jump L is a node
of the norm ‖L‖², since its generator then has at most twice that norm, as that of a term has.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import ArrayLike, Bool, Float, Int

from jaxdyn.model.groups import Support, TermGroup, string_entries
from jaxdyn.model.lindbladian import Model
from jaxdyn.model.windows import Sites, TermIndex, columns_in, groups_of, incidence, index_of
from jaxdyn.support.checks import AnyArray, array_module, is_traced, known

# The most rows of a matrix that is multiplied out, and of one whose row sums are kept apart.
_DENSE, _ROWS = 256, 64


class Kind(NamedTuple):
    """What decides if two nodes commute. `matrix` is there for a known, Hermitian operator."""

    moves: tuple[bool, ...]
    dims: tuple[int, ...] = ()
    matrix: bytes | None = None

    @property
    def dense(self) -> np.ndarray:
        return np.frombuffer(self.matrix or b"", complex).reshape(math.prod(self.dims), -1)


def kind_of(group: TermGroup) -> Kind:
    """The kind of each of these terms. A string is known even where its entries are traced."""
    # Entries that are differentiated may commute now, and not after a change.
    entries = None if is_traced(group.entries) else np.asarray(group.entries)
    moves = tuple(np.any(group.shifts, axis=0).tolist())
    if (size := math.prod(group.dims)) > _DENSE or (entries is None and not group.letters):
        return Kind(moves)
    matrix = np.zeros((size, size), complex)
    values = string_entries(group.letters or "") if entries is None else entries
    matrix[np.arange(size)[None], group.columns] = values
    hermitian = np.abs(matrix - matrix.conj().T).max() <= 1e-14 * np.abs(matrix).max()
    return (
        Kind(moves, group.dims, (matrix + matrix.conj().T).tobytes()) if hermitian else Kind(moves)
    )


@functools.lru_cache(maxsize=2**16)
def commute(a: Kind, b: Kind, shared: tuple[tuple[int, int], ...]) -> bool:
    """Whether two nodes surely commute, where factor i of one and j of the other share a site."""
    if not any(a.moves[i] or b.moves[j] for i, j in shared):
        return True
    if a.matrix is None or b.matrix is None or len(a.dense) * len(b.dense) > 4 * _DENSE:
        return False
    # Each has legs (own out, own in, shared out, shared in).
    legs = []
    for kind, common in zip((a, b), zip(*shared, strict=True), strict=True):
        n, size = len(kind.dims), math.prod(kind.dims[i] for i in common)
        own = [i for i in range(n) if i not in common]
        order = [*own, *(i + n for i in own), *common, *(i + n for i in common)]
        legs.append(kind.dense.reshape(kind.dims * 2).transpose(order).reshape(-1, size, size))
    return bool(np.all(legs[0][:, None] @ legs[1][None] == legs[1][None] @ legs[0][:, None]))


@dataclasses.dataclass(frozen=True, eq=False)
class Nodes:
    """The nodes of a model. Its terms are numbered through all groups of all parts.

    Attributes:
        sites: Those of each node, in the order of its factors. The last is repeated to fill a row.
        on_site: Which nodes act on each site.
        terms: The index of the terms.
        kind, node_of: The kind of each node, and the node of each term.
        is_field: Whether a node is a term of the Hamiltonian on one site.
    """

    sites: Int[np.ndarray, "nodes widest"]
    kinds: list[Kind]
    on_site: "scipy.sparse.csr_array"
    terms: TermIndex
    kind: Int[np.ndarray, " nodes"]
    node_of: Int[np.ndarray, " terms"]
    is_field: Bool[np.ndarray, " nodes"]

    def touching(self, sites: Sites) -> Int[np.ndarray, " some"]:
        """The nodes that act on any of these sites."""
        return np.unique(columns_in(self.on_site, sites))

    def crossing(self, side: Bool[np.ndarray, " sites"]) -> Int[np.ndarray, " some"]:
        """The nodes with sites on both sides."""
        inside = side[self.sites]
        return np.flatnonzero(inside.any(axis=1) & ~inside.all(axis=1))


def nodes_of(model: Model) -> Nodes:
    """The nodes. Models of equal structure share them."""
    structure = tuple((c, kind_of(group), group.supports) for c, group in groups_of(model))
    return _nodes(structure, model.lattice.size, len(model.controls) + 1)


@functools.lru_cache(maxsize=8)
def _nodes(
    structure: tuple[tuple[int, Kind, tuple[Support, ...]], ...], size: int, jumps: int
) -> Nodes:
    widest = max((len(kind.moves) for _, kind, _ in structure), default=1)
    labels: dict[tuple[Kind, int], int] = {}
    rows = [np.zeros((0, 1 + widest), int)]
    for part, kind, supports in structure:
        sites = np.array(supports)
        if kind.matrix is None:
            kind, sites = Kind((any(kind.moves),) * len(kind.moves)), np.sort(sites)
        # Known operators of the Hamiltonian share a node across its parts, and so may cancel.
        is_shared = kind.matrix is not None and part != jumps
        label = labels.setdefault((kind, 0 if is_shared else part), len(labels))
        filled = np.pad(sites, ((0, 0), (0, widest - sites.shape[1])), "edge")
        rows.append(np.column_stack([np.full(len(sites), label), filled]))
    found, node_of = unique_rows(np.concatenate(rows))
    count, sites = len(found), found[:, 1:]
    on_site = incidence(sites.ravel(), np.repeat(np.arange(count), widest), (size, count))
    terms = index_of(tuple(supports for *_, supports in structure), size)
    fields = np.array([len(kind.moves) == 1 and part != jumps for kind, part in labels], bool)
    kinds = [kind for kind, _ in labels]
    return Nodes(sites, kinds, on_site, terms, found[:, 0], node_of, fields[found[:, 0]])


def unique_rows(rows: Int[np.ndarray, "n k"]) -> tuple[np.ndarray, Int[np.ndarray, " n"]]:
    """`np.unique` along the first axis, with the inverse, and ten times as quick."""
    order = np.lexsort(rows.T[::-1])
    new = np.append(True, np.diff(rows[order], axis=0).any(axis=1))[: len(rows)]
    inverse = np.empty(len(rows), int)
    inverse[order] = np.cumsum(new) - 1
    return rows[order][new], inverse


def frozen(arrays: Sequence[ArrayLike]) -> list[AnyArray]:
    """The arrays without derivatives: on the host if all are known, so that nothing compiles."""
    values = [known(x) for x in arrays]
    if any(x is None for x in values):
        return [jax.lax.stop_gradient(jnp.asarray(x)) for x in arrays]
    return [x for x in values if x is not None]


def added_at(shape: tuple[int, ...], index: AnyArray, values: AnyArray) -> AnyArray:
    """Zeros, with `values` added at `index`. They stay on the host if they are there."""
    if not isinstance(values, np.ndarray):
        return jnp.zeros(shape).at[index].add(values)
    np.add.at(total := np.zeros(shape), index, values)
    return total


def strengths_of(model: Model, nodes: Nodes) -> Float[AnyArray, "nodes parts"]:
    """Numbers s such that the norm of node z is at most |Σ_c s[z, c] u_c(t)|, with u_0 = 1."""
    groups, shape = groups_of(model), (len(nodes.sites), len(model.controls) + 1)
    numbers = frozen([x for _, group in groups for x in (group.strength, group.entries)])
    xp = array_module(*numbers)
    plain, joined = [], []
    for (part, group), start, strength, entries in zip(
        groups, nodes.terms.starts, numbers[::2], numbers[1::2], strict=False
    ):
        index = nodes.node_of[start : start + len(strength)]
        kind, at = nodes.kinds[nodes.kind[index[0]]], index * shape[1] + part
        if part == shape[1]:
            # Jumps are always on, like the drift.
            plain.append(
                (index * shape[1], xp.abs(strength) ** 2 * _squared_norm(xp, group, entries))
            )
        elif kind.matrix is not None:
            plain.append((at, strength.real * np.abs(np.linalg.eigvalsh(kind.dense)).max() / 2))
        else:
            joined.append((at, xp.abs(strength)[:, None] * _row_sums(xp, group, entries)))
    total = xp.zeros(math.prod(shape))
    if plain:
        at, values = zip(*plain, strict=True)
        total += added_at(total.shape, np.concatenate(at), xp.concatenate(values))
    if joined:
        at, values = zip(*joined, strict=True)
        rows = max(x.shape[1] for x in values)
        values = xp.concatenate([xp.pad(x, ((0, 0), (0, rows - x.shape[1]))) for x in values])
        places, inverse = np.unique(np.concatenate(at), return_inverse=True)
        total += added_at(
            total.shape, places, added_at((len(places), rows), inverse, values).max(1)
        )
    return total.reshape(shape)


def _squared_norm(xp: ModuleType, group: TermGroup, entries: AnyArray) -> Float[AnyArray, ""]:
    """‖M‖², or else a bound on it: the largest row sum times the largest column sum."""
    if not is_traced(group.entries) and math.prod(group.dims) <= _DENSE:
        return np.asarray(np.linalg.norm(np.asarray(group.matrix), 2) ** 2)
    rows = np.argsort(group.columns)
    sizes = xp.abs(entries)
    return sizes.sum(axis=0).max() * xp.take_along_axis(sizes, rows, axis=1).sum(axis=0).max()


def _row_sums(xp: ModuleType, group: TermGroup, entries: AnyArray) -> Float[AnyArray, "terms rows"]:
    """Bounds on the row sums of each term's Hermitian part, with its sites in ascending order."""
    sizes, size = xp.abs(entries), math.prod(group.dims)
    rows = np.argsort(group.columns)
    sums = (sizes + xp.take_along_axis(sizes, rows, axis=1)).sum(axis=0) / 2
    if size > _ROWS:
        return sums.max().reshape(1, 1)
    orders, which = unique_rows(np.argsort(group.supports))
    index = np.stack([np.arange(size).reshape(group.dims).transpose(x).ravel() for x in orders])
    return sums[index[which]]


def shared_sites(a: Sequence[int], b: Sequence[int]) -> tuple[tuple[int, int], ...]:
    """The pairs of factors that lie on one site."""
    return tuple((i, j) for i, j in itertools.product(range(len(a)), range(len(b))) if a[i] == b[j])
