"""The terms across a cut, as V = Σ_{r,p} C[r, p] E_r ⊗ F_p.

Each E and F moves a side's basis states and multiplies them by 0, ±1 or ±i, which is exact in any
arithmetic. A string is one such product, and a dense term is one for each of its entries.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdyn.engine.stepping.arithmetic import Arithmetic
from jaxdyn.engine.stepping.substeps import Numbers
from jaxdyn.model.groups import beside_string, count_rows, shifted, string_entries
from jaxdyn.model.lattice import Sides
from jaxdyn.model.names import ODD
from jaxdyn.model.terms import Terms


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
        tuple((g.supports, g.shifts, g.letters, g.string) for g in part.groups) for part in parts
    )
    return _boundary(structure, sides, dims)


class _Leg(NamedTuple):
    """One site's factor of E or F, as its shift and its entry in each row."""

    site: int
    shift: int
    phases: tuple[complex, ...]


def _products(
    shape: Sequence[int], letters: str | None, string: tuple[int, ...]
) -> Iterator[tuple[int, list[np.ndarray]]]:
    """One diagonal of a term as a sum of products: the row with its factor, and the phases."""
    own = beside_string(range(len(shape)), string)
    phases = [1 - 2 * ODD[:d] for d in shape]
    # Letters are one product, scaled so that its first entry is 1.
    entries = [string_entries(x) for x in letters or ""]
    choices = [np.flatnonzero(entries[k])[:1] if letters else range(shape[k]) for k in own]
    for labels in itertools.product(*choices):
        for k, label in zip(own, labels, strict=True):
            phases[k] = entries[k] / entries[k][label] if letters else np.eye(shape[k])[label]
        row = int(np.ravel_multi_index(labels, [shape[k] for k in own]))
        yield row * (2 if string else 1), list(phases)


@functools.lru_cache(maxsize=64)
def _boundary(structure: tuple, sides: Sides, dims: tuple[int, ...]) -> Boundary:
    found: tuple[dict[tuple[_Leg, ...], int], ...] = ({}, {})
    index, strength, entry = [], 0, 0
    for part, groups in enumerate(structure):
        for supports, shifts, letters, string in groups:
            shape = [dims[site] for site in supports[0]]
            size = count_rows(shape, string)
            products = list(_products(shape, letters, string))
            for support in supports:
                for j, shift in enumerate(shifts):
                    for row, phases in products:
                        legs = list(map(_Leg, support, shift, map(tuple, phases)))
                        place = [
                            seen.setdefault(
                                tuple(sorted(x for x in legs if x.site in side)), len(seen)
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


def _factors(
    operators: list[tuple[_Leg, ...]], side: tuple[int, ...], dims: tuple[int, ...]
) -> Factors:
    sources, phases = [], []
    for legs in operators:
        on = {leg.site: leg for leg in legs}
        each = [on.get(site, _Leg(site, 0, (1,) * dims[site])) for site in side]
        sources.append(shifted(tuple(leg.shift for leg in each), [dims[x] for x in side]))
        phases.append(functools.reduce(np.kron, (x.phases for x in each), np.ones(1, complex)))
    return Factors(np.array(sources, np.int32), np.array(phases))
