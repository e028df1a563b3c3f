"""Chains and rectangular grids."""

import math
from collections.abc import Iterable, Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, Inexact

from jaxdyn._checks import integer

MAX_SITES = 100_000

Cut = int | Iterable[int]
Sides = tuple[tuple[int, ...], tuple[int, ...]]


class Lattice(eqx.Module):
    """A chain or a grid in any dimension, with its sites numbered row-major.

    `periodic` is one flag, or one for each axis. A periodic axis of two sites has one bond.

    >>> Lattice((2, 2)).bonds
    ((0, 1), (0, 2), (1, 3), (2, 3))
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    local_dim: int = eqx.field(static=True)
    periodic: tuple[bool, ...] = eqx.field(static=True)

    def __init__(
        self,
        shape: int | Sequence[int],
        local_dim: int = 2,
        periodic: bool | Sequence[bool] = False,
    ):
        lengths = shape if isinstance(shape, Iterable) else (shape,)
        self.shape = tuple(integer(n, "A lattice's length", 1) for n in lengths)
        if not self.shape:
            raise ValueError("A lattice needs at least one axis, as in Lattice((12,)).")
        integer(math.prod(self.shape), "The number of sites", 1, MAX_SITES)
        self.local_dim = integer(local_dim, "local_dim", 2)
        flags = periodic if isinstance(periodic, Iterable) else [periodic] * len(self.shape)
        self.periodic = tuple(bool(flag) for flag in flags)
        if len(self.periodic) != len(self.shape):
            raise ValueError(
                f"periodic needs one flag, or one for each of {len(self.shape)} axes; "
                f"got {len(self.periodic)}."
            )

    @property
    def size(self) -> int:
        """The number of sites."""
        return math.prod(self.shape)

    @property
    def dim(self) -> int:
        """The dimension of the Hilbert space."""
        return self.local_dim**self.size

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


def split_sites(
    x: Inexact[Array, "*b dim"], sides: Sides, d: int
) -> Inexact[Array, "*b left right"]:
    """Amplitudes as a matrix, with the sites of the first side as its row index."""
    batch, order = x.shape[:-1], sides[0] + sides[1]
    if order != tuple(sorted(order)):
        x = x.reshape(-1, *[d] * len(order)).transpose(0, *(site + 1 for site in order))
    return x.reshape(*batch, d ** len(sides[0]), d ** len(sides[1]))


def join_sites(
    x: Inexact[Array, "*b left right"], sides: Sides, d: int
) -> Inexact[Array, "*b dim"]:
    """The inverse of `split_sites`."""
    batch, order = x.shape[:-2], sides[0] + sides[1]
    if order != tuple(sorted(order)):
        x = x.reshape(-1, *[d] * len(order)).transpose(0, *(np.argsort(order) + 1).tolist())
    return x.reshape(*batch, d ** len(order))
