"""The symmetries of a lattice, with or without a global spin flip, and which of them terms keep."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Int

from jaxdyn.model.groups import Place, Support, reversed_shift
from jaxdyn.model.terms import Terms
from jaxdyn.precision import ROUNDOFF
from jaxdyn.support.pytrees import replaced

# Terms may miss a symmetry by this share of their sizes, as rounding leaves them. The error bound
# is charged with what they do miss.
_MOST_DEFECT = 16 * ROUNDOFF

_Diagonals = dict[Place, np.ndarray]


class Symmetry(NamedTuple):
    """The level of site i moves to sites[i]. If it `flips`, level k becomes d − 1 − k."""

    sites: tuple[int, ...]
    flips: bool

    def after(self, other: "Symmetry") -> "Symmetry":
        return Symmetry(tuple(self.sites[x] for x in other.sites), self.flips != other.flips)

    def on(self, support: Support) -> Support:
        return tuple(self.sites[x] for x in support)


def identity(n_sites: int) -> Symmetry:
    """The symmetry that changes nothing."""
    return Symmetry(tuple(range(n_sites)), False)


def generated(elements: Iterable[Symmetry], n_sites: int) -> set[Symmetry]:
    """All products of these elements."""
    group, generators = {identity(n_sites)}, []
    for element in elements:
        if element not in group:
            generators.append(element)
            newest = group
            while newest := {g.after(x) for g in generators for x in newest} - group:
                group = group | newest
    return group


@dataclasses.dataclass(frozen=True)
class Group:
    """Symmetries, of which the first is the identity, and a character χ of them.

    Its states obey ψ(g·x) = χ(g) ψ(x) for each basis state x, with χ = exp(2πi · turns / size).
    """

    elements: tuple[Symmetry, ...]
    turns: tuple[int, ...]

    def __len__(self) -> int:
        return len(self.elements)

    @staticmethod
    def trivial(n_sites: int) -> "Group":
        return Group((identity(n_sites),), (0,))

    @staticmethod
    def of(characters: Mapping[Symmetry, complex], n_sites: int) -> "Group":
        """These elements, with the nearest roots of unity. If they are no group, the identity."""
        if generated(characters, n_sites) != set(characters):
            return Group.trivial(n_sites)
        elements = sorted(characters)
        angles = np.angle([characters[g] for g in elements]) / (2 * np.pi)
        turns = np.rint(angles * len(elements)).astype(int) % len(elements)
        return Group(tuple(elements), tuple(turns.tolist()))

    def phases_of(self, turns: Int[np.ndarray, "*shape"]) -> Complex[np.ndarray, "*shape"]:
        """exp(2πi · turns / size), which is exact for quarters of a turn."""
        quarters = np.rint(4 * turns / len(self)).astype(int)
        rest = (4 * turns - quarters * len(self)) / (4 * len(self))
        return np.array([1, 1j, -1, -1j])[quarters % 4] * np.exp(2j * np.pi * rest)

    @property
    def characters(self) -> Complex[np.ndarray, " elements"]:
        return self.phases_of(np.array(self.turns))

    def averaged(self, observable: Terms) -> Terms:
        """The mean of g·O·g† over the group. In the group's states it has the mean of O."""
        groups = []
        for group, flips in itertools.product(observable.groups, (False, True)):
            images = [g.on(x) for g in self.elements if g.flips == flips for x in group.supports]
            if not images:
                continue
            # The terms that land on one support become one term.
            supports, place = np.unique(images, axis=0, return_inverse=True)
            shares = np.zeros((len(supports), len(group.supports)))
            np.add.at(shares, (place.ravel(), np.arange(len(images)) % len(group.supports)), 1)
            strength = jnp.matmul(shares, group.strength) / len(self)
            moved = tuple(map(tuple, supports.tolist()))
            own = group.flipped() if flips else group
            groups.append(replaced(own, strength=strength, supports=moved))
        return Terms(tuple(groups))


@functools.lru_cache(maxsize=16)
def candidates(shape: tuple[int, ...], dims: tuple[int, ...]) -> dict[Symmetry, tuple[str, ...]]:
    """The symmetries of a torus of this shape, each with the words for what it is made of.

    An open lattice gets them all too, since only the terms can tell which it has.
    """
    grid, axes = np.arange(math.prod(shape)).reshape(shape), range(len(shape))
    orders = [x for x in itertools.permutations(axes) if grid.transpose(x).shape == shape]
    found: dict[Symmetry, tuple[str, ...]] = {}
    for order, mirrored in itertools.product(orders, itertools.product((0, 1), repeat=len(shape))):
        turned = np.flip(grid.transpose(order), tuple(np.flatnonzero(mirrored)))
        is_turned = bool(np.any(turned != grid))
        for offset, flips in itertools.product(np.ndindex(shape), (False, True)):
            sites = np.roll(turned, offset, tuple(axes)).ravel()
            kinds = {"translations": any(offset) and not is_turned, "reflections": is_turned}
            words = (*(word for word, has in kinds.items() if has), *["a spin flip"] * flips)
            if np.array_equal(np.take(dims, sites), dims):
                found.setdefault(Symmetry(tuple(sites.tolist()), flips), words)
    return found


def diagonals_of(part: Terms, strengths: np.ndarray, entries: np.ndarray) -> _Diagonals:
    """A part with these numbers in place of its own. Terms that differ only in them are added."""
    total: _Diagonals = {}
    for group in part.groups:
        own, strengths = np.split(strengths, [len(group.supports)])
        rows, entries = np.split(entries, [group.entries.size])
        for support, strength in zip(group.supports, own, strict=True):
            for place, values in group.diagonals(support, strength * rows):
                total[place] = total.get(place, 0) + values
    return {place: values for place, values in total.items() if values.any()}


def _defect(symmetry: Symmetry, dims: Sequence[int], part: _Diagonals, size: float) -> float:
    """A bound on ‖g·H·g† − H‖ over the size of the terms. It stops once that is too much."""
    total = 0.0
    for (sites, shift, string), values in part.items():
        if symmetry.flips:
            # A flip changes the parity of a qubit, and keeps that of a site with spin.
            is_odd = [dims[site] for site in string].count(2) % 2
            shift = reversed_shift(shift, values.shape[:-1])
            values = np.flip(values, tuple(range(len(sites) + is_odd)))
        place, moved = Place.sorted(symmetry.on(sites), shift, symmetry.on(string), values)
        # For each diagonal that lands on none, there is one on which none lands.
        total += np.abs(moved - part[place]).max() if place in part else 2 * np.abs(moved).max()
        if not total <= _MOST_DEFECT * size:
            return math.inf
    return total / size if total else 0.0


def kept_by(
    parts: Sequence[_Diagonals], dims: Sequence[int], among: Iterable[Symmetry]
) -> dict[Symmetry, float]:
    """The symmetries that each part keeps, with the largest relative defect of each."""
    sizes = [sum(np.abs(x).max() for x in part.values()) for part in parts]
    kept: dict[Symmetry, float] = {}
    for symmetry in among:
        if symmetry in kept:
            continue
        defect = max(map(functools.partial(_defect, symmetry, dims), parts, sizes))
        if defect == 0:
            # Products of exact symmetries need no check.
            exact = (symmetry, *(g for g, missed in kept.items() if not missed))
            kept |= dict.fromkeys(generated(exact, len(symmetry.sites)), 0.0)
        elif defect <= _MOST_DEFECT:
            kept[symmetry] = defect
    return kept
