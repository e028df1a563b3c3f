"""The terms across a cut, as V = Σ_{r,p} C[r, p] E_r ⊗ F_p.

Each E and F moves a side's basis states and multiplies them by 0, ±1 or ±i, which is exact in any
arithmetic. A string is one such product, and a dense term is one for each of its entries.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdyn.engine.stepping.arithmetic import Arithmetic
from jaxdyn.engine.stepping.substeps import Numbers
from jaxdyn.model.groups import shifted, string_entries
from jaxdyn.model.lattice import Sides
from jaxdyn.model.terms import Terms
from jaxdyn.spaces.layout import restriction


@dataclasses.dataclass(frozen=True, eq=False)
class Factors:
    """The operators of one side: (E_r ψ)[i] = phases[r, i] · ψ[sources[r, i]]."""

    sources: np.ndarray
    phases: np.ndarray

    def __call__(self, ar: Arithmetic, states: Array) -> Array:
        moved = states[..., self.sources]
        return ar.turn(
            moved, self.phases.reshape((1,) * (moved.ndim - ar.axes - 2) + self.phases.shape)
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Boundary:
    """Contribution i adds strengths[index[0, i]] · entries[index[1, i]] to C at index[2:, i]."""

    left: Factors
    right: Factors
    n_parts: int
    index: np.ndarray

    def couplings(self, ar: Arithmetic, numbers: Numbers) -> Array:
        """C for each part, as (parts, left, right)."""
        strengths, entries, *place = self.index
        products = ar.multiply(numbers.strengths[..., strengths], numbers.entries[..., entries])
        shape = (self.n_parts, len(self.left.sources), len(self.right.sources))
        return (
            jnp.zeros(products.shape[:-1] + shape, products.dtype).at[(..., *place)].add(products)
        )


def boundary_of(parts: Sequence[Terms], sides: Sides, dims: tuple[int, ...]) -> Boundary:
    """The factors of `parts`, whose terms all cross the cut. Equal structures give one object."""
    structure = tuple(
        tuple((g.supports, g.shifts, g.letters) for g in part.groups) for part in parts
    )
    return _boundary(structure, sides, dims)


@functools.lru_cache(maxsize=64)
def _boundary(structure: tuple, sides: Sides, dims: tuple[int, ...]) -> Boundary:
    found: tuple[dict[tuple, int], ...] = ({}, {})
    index, strength, entry = [], 0, 0
    for part, groups in enumerate(structure):
        for supports, shifts, letters in groups:
            shape = [dims[site] for site in supports[0]]
            k, size = len(shape), math.prod(shape)
            rows = np.flatnonzero(string_entries(letters))[:1] if letters else range(size)
            for support in supports:
                for j, shift in enumerate(shifts):
                    for row in rows:
                        labels = np.unravel_index(row, shape)
                        legs = list(zip(support, shift, labels, letters or [""] * k, strict=True))
                        place = [
                            seen.setdefault(
                                tuple(sorted(x for x in legs if x[0] in side)), len(seen)
                            )
                            for seen, side in zip(found, sides, strict=True)
                        ]
                        index.append((strength, entry + j * size + row, part, *place))
                strength += 1
            entry += len(shifts) * size
    left, right = (
        _factors(list(seen), side, dims) for seen, side in zip(found, sides, strict=True)
    )
    return Boundary(left, right, len(structure), np.array(index).T)


def _factors(operators: list[tuple], side: tuple[int, ...], dims: tuple[int, ...]) -> Factors:
    sources, phases = [], []
    for legs in operators:
        sites, shifts, labels, letters = zip(*legs, strict=True)
        shape = [dims[site] for site in sites]
        row = np.ravel_multi_index(labels, shape)
        local = (
            string_entries("".join(letters)) if letters[0] else np.arange(math.prod(shape)) == row
        )
        moves = dict(zip(sites, shifts, strict=True))
        sources.append(shifted(tuple(moves.get(site, 0) for site in side), [dims[x] for x in side]))
        phases.append((local * np.conj(local[row] + 0j))[restriction(side, sites, dims)])
    return Factors(np.array(sources, np.int32), np.array(phases))
