"""Chains and rectangular grids."""

import collections
import math
from collections.abc import Iterable, Sequence
from typing import Literal

import equinox as eqx
import numpy as np
from jaxtyping import Array, Inexact

from jaxdyn.model.kinds import Inferred, Kind, Kinds, checked_kinds
from jaxdyn.support.checks import integer
from jaxdyn.support.printing import brief
from jaxdyn.support.pytrees import Picklable, replaced

MAX_SITES = 100_000

Cut = int | Iterable[int]
# The dimension of every site, or one for each.
LocalDim = int | Sequence[int]
Sides = tuple[tuple[int, ...], tuple[int, ...]]


def per_site(local_dim: LocalDim, sites: int) -> tuple[int, ...]:
    """The dimension of each of so many sites."""
    return (local_dim,) * sites if isinstance(local_dim, int) else tuple(local_dim)


def compact(dims: Sequence[int]) -> int | tuple[int, ...]:
    """One dimension if all are equal, and otherwise each."""
    return dims[0] if len(set(dims)) == 1 else tuple(dims)


class Lattice(Picklable):
    """A chain or a grid in any dimension, with its sites numbered row-major.

    Args:
        shape: The number of sites along each axis.
        local_dim: The dimension of every site, or a list of one for each site. The attribute is an
            integer whenever they are all equal.
        periodic: One flag, or one for each axis. A periodic axis of two sites has one bond.
        kind: `"spin"`, `"boson"` or `"fermion"`, or a list of one for each site. It decides what
            `n` and `Sz` mean, where Jordan–Wigner strings go, and the signs of subsystems. A name
            that does not suit it is refused. Without it, a model takes the sites that its fermion
            operators act on or cross for fermions, and its states learn that from it.

    >>> Lattice((2, 2)).bonds
    ((0, 1), (0, 2), (1, 3), (2, 3))
    >>> Lattice((2,), local_dim=[2, 15]).dim
    30
    >>> Lattice((3,), kind=["fermion", "spin", "fermion"]).kind
    ('fermion', 'spin', 'fermion')
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    local_dim: int | tuple[int, ...] = eqx.field(static=True)
    periodic: tuple[bool, ...] = eqx.field(static=True)
    _declared: Kinds | None = eqx.field(static=True, default=None)
    _inferred: Inferred = eqx.field(static=True, default=Inferred())

    def __init__(
        self,
        shape: int | Sequence[int],
        local_dim: LocalDim = 2,
        periodic: bool | Sequence[bool] = False,
        kind: Kind | Sequence[Kind] | None = None,
    ):
        lengths = shape if isinstance(shape, Iterable) else (shape,)
        self.shape = tuple(integer(n, "A lattice's length", 1) for n in lengths)
        if not self.shape:
            raise ValueError("A lattice needs at least one axis, as in Lattice((12,)).")
        integer(math.prod(self.shape), "The number of sites", 1, MAX_SITES)
        listed = isinstance(local_dim, Iterable) and getattr(local_dim, "ndim", True)
        dims = [integer(d, "local_dim", 2) for d in (local_dim if listed else [local_dim])]  # type: ignore[union-attr]
        if listed and len(dims) != self.size:
            raise ValueError(
                f"local_dim is one number, or one for each of {self.size} sites; got {len(dims)}."
            )
        self.local_dim = compact(dims)
        flags = periodic if isinstance(periodic, Iterable) else [periodic] * len(self.shape)
        self.periodic = tuple(bool(flag) for flag in flags)
        if len(self.periodic) != len(self.shape):
            raise ValueError(
                f"periodic needs one flag, or one for each of {len(self.shape)} axes; "
                f"got {len(self.periodic)}."
            )
        self._declared = None if kind is None else checked_kinds(kind, self.dims)
        self._inferred = Inferred()

    def __repr__(self) -> str:
        dims = (
            self.local_dim if isinstance(self.local_dim, int) else brief(np.array(self.dims), 9, 8)
        )
        options = f", local_dim={dims}" * (dims != 2) + f", periodic={self.periodic}" * any(
            self.periodic
        )
        if self._declared is not None or self._inferred.fermions:
            kind = self.kind
            shown = f"[{kind[0]!r}, …]" if isinstance(kind, tuple) and len(kind) > 8 else repr(kind)
            options += f", kind={shown}"
        return f"Lattice({self.shape}{options})"

    @property
    def kind(self) -> Kind | None | tuple[Kind | None, ...]:
        """The kind of all sites, or of each. It is None where neither user nor model has said."""
        if self._declared is not None:
            return self._declared
        fermions, others = self._inferred.fermions, self._inferred.others
        if len(fermions) in (0, self.size):
            return "fermion" if fermions else others
        return tuple("fermion" if site in fermions else others for site in self.sites)

    @property
    def size(self) -> int:
        """The number of sites."""
        return math.prod(self.shape)

    @property
    def dim(self) -> int:
        """The dimension of the Hilbert space."""
        return math.prod(d**count for d, count in collections.Counter(self.dims).items())

    @property
    def dims(self) -> tuple[int, ...]:
        """The dimension of each site."""
        return per_site(self.local_dim, self.size)

    @property
    def sites(self) -> tuple[int, ...]:
        """0, 1, …, size − 1."""
        return tuple(range(self.size))

    @property
    def bonds(self) -> tuple[tuple[int, int], ...]:
        """Each site with its next neighbour along every axis; a ring closes with (last, first)."""
        bonds = []
        for axis, (length, wraps) in enumerate(zip(self.shape, self.periodic, strict=True)):
            stride = math.prod(self.shape[axis + 1 :])
            for site in self.sites:
                if site // stride % length < length - 1:
                    bonds.append((site, site + stride))
                elif wraps and length > 2:
                    bonds.append((site, site - (length - 1) * stride))
        return tuple(sorted(bonds))

    def distance(self, a: int, b: int) -> float:
        """The Euclidean distance between two sites, the short way round a periodic axis."""
        gap = np.abs(np.subtract(np.unravel_index(a, self.shape), np.unravel_index(b, self.shape)))
        return float(
            np.linalg.norm(np.where(self.periodic, np.minimum(gap, self.shape - gap), gap))
        )

    def sides(self, cut: Cut) -> Sides:
        """The sites on each side of `cut`: a count of leading sites, or a collection of sites."""
        if isinstance(cut, Iterable) and getattr(cut, "ndim", True):
            chosen = [integer(site, "A site of the cut", 0, self.size - 1) for site in cut]
        else:
            chosen = list(range(integer(cut, "cut, a count of leading sites,", 1, self.size - 1)))
        inside = set(chosen)
        if len(inside) != len(chosen) or not 0 < len(inside) < self.size:
            raise ValueError(
                f"The cut {chosen} must list some of the {self.size} sites but not all, each once."
            )
        return tuple(sorted(inside)), tuple(s for s in self.sites if s not in inside)


def declared_kinds(lattice: Lattice) -> tuple[Kind, ...] | None:
    """The kind of each site, if the user gave them."""
    kinds = lattice._declared
    return (kinds,) * lattice.size if isinstance(kinds, str) else kinds


def fermions_of(lattice: Lattice) -> frozenset[int]:
    """The sites that are fermions, whether the user or a model said so."""
    if (kinds := declared_kinds(lattice)) is None:
        return lattice._inferred.fermions
    return frozenset(site for site, kind in enumerate(kinds) if kind == "fermion")


def with_fermions(lattice: Lattice, sites: Iterable[int]) -> Lattice:
    """`lattice` with these sites as fermions too, unless the user gave its kinds."""
    old = lattice._inferred
    if lattice._declared is not None or (fermions := old.fermions.union(sites)) == old.fermions:
        return lattice
    return replaced(lattice, _inferred=Inferred(fermions, old.others))


def taken_for(lattice: Lattice, kind: Literal["spin", "boson"]) -> Lattice:
    """`lattice` with all sites of the kind that a named model is for, unless the user gave one."""
    if not isinstance(lattice, Lattice) or lattice._declared is not None:
        return lattice
    return replaced(lattice, _inferred=Inferred(others=kind))


def with_kinds_of(lattice: Lattice, other: Lattice) -> Lattice:
    """`lattice`, with all that a lattice of the same sites knows about their kinds."""
    if other._declared is None:
        return with_fermions(lattice, other._inferred.fermions)
    if lattice._declared is None:
        return replaced(lattice, _declared=other._declared, _inferred=Inferred())
    if lattice._declared != other._declared:
        raise ValueError(
            f"The model is on {lattice!r}, but the state on {other!r}. Build both on one lattice."
        )
    return lattice


def sublattice(lattice: Lattice, sites: Sequence[int]) -> Lattice:
    """A chain of these sites of `lattice`."""
    d, kinds, inferred = lattice.local_dim, lattice._declared, lattice._inferred
    chain = Lattice(
        (len(sites),),
        d if isinstance(d, int) else [d[site] for site in sites],
        kind=[kinds[site] for site in sites] if isinstance(kinds, tuple) else kinds,
    )
    fermions = frozenset(k for k, site in enumerate(sites) if site in inferred.fermions)
    return replaced(chain, _inferred=Inferred(fermions, inferred.others))


def split_sites(
    x: Inexact[Array, "*b dim"], sides: Sides, local_dim: LocalDim
) -> Inexact[Array, "*b left right"]:
    """Amplitudes as a matrix, with the sites of the first side as its row index."""
    batch, order = x.shape[:-1], sides[0] + sides[1]
    dims = per_site(local_dim, len(order))
    if order != tuple(sorted(order)):
        x = x.reshape(-1, *dims).transpose(0, *(site + 1 for site in order))
    return x.reshape(*batch, *(math.prod(dims[site] for site in side) for side in sides))


def join_sites(
    x: Inexact[Array, "*b left right"], sides: Sides, local_dim: LocalDim
) -> Inexact[Array, "*b dim"]:
    """The inverse of `split_sites`."""
    batch, order = x.shape[:-2], sides[0] + sides[1]
    dims = per_site(local_dim, len(order))
    if order != tuple(sorted(order)):
        legs = x.reshape(-1, *(dims[site] for site in order))
        x = legs.transpose(0, *(np.argsort(order) + 1).tolist())
    return x.reshape(*batch, math.prod(dims))
