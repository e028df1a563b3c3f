"""The basis states of one *charge*, which is the sum of the local indices.

Cut the sites into two halves. The amplitudes of a sector are then a list of matrices, one *block*
for each charge of the left half, and they are stored in that order, row by row.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Int, Shaped

# Listing the basis of a longer lattice takes too long, however few its particles.
MAX_SITES = 256


def _counts(dims: Sequence[int], most: int, kind: type) -> list[np.ndarray]:
    """For each k, how many basis states of dims[k:] have each charge up to `most`."""
    counts: list[np.ndarray] = [np.eye(1, most + 1, dtype=kind)[0]]
    for d in reversed(dims):
        counts.append(np.convolve(counts[-1], np.ones(min(d, most + 1), kind))[: most + 1])
    return counts[::-1]


def on_device(table: Any) -> Array:
    """A small table of integers. The barrier keeps XLA from expanding it while it compiles."""
    return lax.optimization_barrier(jnp.asarray(table))


def _gathered(x: Array, index: Array) -> Array:
    return x.at[..., index].get(mode="clip", wrap_negative_indices=False)


@jax.custom_jvp
def looked_up(x: Shaped[Array, "*b n"], index: Int[Array, "..."]) -> Shaped[Array, "..."]:
    """x[..., index], with the index clipped to its range."""
    return _gathered(x, index)


@looked_up.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # In the reverse pass a GPU would scatter complex numbers one at a time.
    index, change = primals[1], tangents[0]
    parts = [
        _gathered(x, index) for x in (change.real, change.imag)[: 1 + jnp.iscomplexobj(change)]
    ]
    return looked_up(*primals), lax.complex(*parts) if len(parts) > 1 else parts[0]


@dataclasses.dataclass(frozen=True)
class Basis:
    """The basis states of some sites with charges from `low` to `high`, in order of charge."""

    dims: tuple[int, ...]
    low: int
    high: int

    @functools.cached_property
    def digits(self) -> Int[np.ndarray, "states sites"]:
        """The local indices of each state."""
        digits, charges, room = np.zeros((1, 0), np.int32), np.zeros(1, int), sum(self.dims)
        for site, d in enumerate(self.dims):
            room -= d
            more = charges[:, None] + np.arange(d)
            most = more + room - (len(self.dims) - site - 1)
            old, new = np.nonzero((more <= self.high) & (most >= self.low))
            digits, charges = np.column_stack([digits[old], new.astype(np.int32)]), more[old, new]
        return digits[np.argsort(charges, kind="stable")]

    @functools.cached_property
    def charges(self) -> Int[np.ndarray, " states"]:
        return self.digits.sum(axis=1)

    @functools.cached_property
    def starts(self) -> Int[np.ndarray, " high+2"]:
        """The first state of each charge."""
        return np.searchsorted(self.charges, np.arange(self.high + 2))

    @property
    def codes(self) -> Int[np.ndarray, " states"]:
        """The place of each state in the whole space of these sites."""
        strides = [math.prod(self.dims[site + 1 :]) for site in range(len(self.dims))]
        return self.digits @ np.array(strides, int)

    def number(self, digits: Sequence[Any], table: Any = np.asarray) -> Any:
        """The place in this basis of the states that have digits[k] on site k."""
        left = sum(digits, 0)
        place = table(self.starts)[left]
        # A count may overflow, but the differences that are used are small, and so exact.
        for digit, counts in zip(digits, _counts(self.dims, self.high, int)[1:], strict=True):
            within = table(np.cumsum(counts))
            place, left = place + within[left] - within[left - digit], left - digit
        return place


class Block(NamedTuple):
    """A charge of the first side, and the states of each side that go with it."""

    charge: int
    rows: range
    columns: range


@dataclasses.dataclass(frozen=True)
class Sector:
    """The basis states of one charge, on sites of these dimensions."""

    dims: tuple[int, ...]
    charge: int

    @functools.cached_property
    def dim(self) -> int:
        """The number of amplitudes. Finding it lists none of them."""
        return int(min(_counts(self.dims, self.charge, float)[0][-1], 1e300))

    def bytes_for(self, vectors: int) -> float:
        """The memory of so many vectors, and of the lists of each half's states and moves."""
        halves = (self.dims[: self.middle], self.dims[self.middle :])
        a, b = (_counts(half, self.charge, float)[0] for half in halves)
        listed = a[b[::-1] > 0].sum() + b[a[::-1] > 0].sum()
        return 16.0 * vectors * self.dim + 64 * len(self.dims) * float(listed)

    @functools.cached_property
    def middle(self) -> int:
        """The number of sites in the left half."""
        logs = np.cumsum(np.log([1, *self.dims]))
        return int(np.abs(2 * logs[:-1] - logs[-1] + 1e-9).argmin())

    @property
    def halves(self) -> tuple[Basis, Basis]:
        return self.bases(tuple(range(self.middle)), tuple(range(self.middle, len(self.dims))))

    @functools.lru_cache(maxsize=64)  # noqa: B019 (a sector holds little else)
    def bases(self, *sides: tuple[int, ...]) -> tuple[Basis, Basis]:
        """The states of each of two sides that occur in the sector."""
        a, b = (tuple(self.dims[site] for site in side) for side in sides)
        most_a, most_b, charge = sum(a) - len(a), sum(b) - len(b), self.charge
        low, high = max(charge - most_b, 0), min(most_a, charge)
        return Basis(a, low, high), Basis(b, charge - high, charge - low)

    def blocks(self, bases: tuple[Basis, Basis] | None = None) -> list[Block]:
        """The blocks of two sides, which by default are the halves."""
        a, b = bases or self.halves
        return [
            Block(q, range(*a.starts[q:][:2]), range(*b.starts[self.charge - q :][:2]))
            for q in range(a.low, a.high + 1)
        ]

    @property
    def origins(self) -> Int[np.ndarray, " rows"]:
        """The amplitude of the left state l and the right state r is at origins[l] + r."""
        left, right = self.halves
        other = self.charge - left.charges
        widths = np.diff(right.starts)[other]
        return np.cumsum(widths) - widths - right.starts[other]

    def pairs(self) -> tuple[Int[Array, " dim"], Int[Array, " dim"]]:
        """The left and the right state of each amplitude, by arithmetic that XLA fuses."""
        kind = np.int32 if self.dim < 2**31 else np.int64
        table = [(len(b.rows), len(b.columns), b.rows[0], b.columns[0]) for b in self.blocks()]
        heights, widths, rows, columns = np.array(table, kind).T
        starts = np.cumsum(heights * widths, dtype=kind) - heights * widths
        index = jnp.arange(self.dim, dtype=kind)
        if len(starts) <= 64:
            block = sum(((index >= x).astype(kind) for x in starts[1:]), 0 * index)
        else:
            block = jnp.searchsorted(on_device(starts), index, "right") - 1
        start, width, row, column = (on_device(x)[block] for x in (starts, widths, rows, columns))
        return row + lax.div(index - start, width), column + lax.rem(index - start, width)

    def _codes(self) -> Int[Array, " dim"]:
        (left, right), (rows, columns) = self.halves, self.pairs()
        return on_device(left.codes * math.prod(right.dims))[rows] + on_device(right.codes)[columns]

    def from_vector(self, vector: Complex[Array, "*b whole"]) -> Complex[Array, "*b dim"]:
        """The part of a whole vector that lies in the sector."""
        return looked_up(vector, self._codes())

    def from_factors(self, factors: Complex[Array, "sites d"]) -> Complex[Array, " dim"]:
        """The part of a product state that lies in the sector."""
        sites = np.split(np.arange(len(self.dims)) * factors.shape[1], [self.middle])
        a, b = (
            looked_up(looked_up(factors.ravel(), on_device(own + half.digits)).prod(axis=1), index)
            for own, half, index in zip(sites, self.halves, self.pairs(), strict=True)
        )
        return a * b

    def to_vector(self, amplitudes: Complex[Array, "*b dim"]) -> Complex[Array, "*b whole"]:
        """The whole vector."""
        empty, codes = jnp.zeros((*amplitudes.shape[:-1], math.prod(self.dims))), self._codes()
        parts = (amplitudes.real, amplitudes.imag)
        return lax.complex(*(empty.at[..., codes].set(x, unique_indices=True) for x in parts))
