"""The basis states of one *charge*, which is the sum of the local indices.

Cut the sites into two halves. The amplitudes of a sector are then a list of matrices, one *block*
for each charge of the left half, and they are stored in that order, row by row. This is
Lin's two-table scheme (Phys. Rev. B 42, 6561 (1990)).
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from jaxdyn.model.lattice import Sides
from jaxdyn.spaces.basis import Basis, Block, charge_counts, charges_of, looked_up, on_device
from jaxdyn.spaces.blocks import stacks_of
from jaxdyn.spaces.codes import places_in
from jaxdyn.spaces.full import Full
from jaxdyn.spaces.kernel_plans import sector_plan
from jaxdyn.spaces.layout import Hop, Layout
from jaxdyn.spaces.sector_hops import apply_in_sector, enclosure_in_sector
from jaxdyn.spaces.space import MOST_VALUES, Hops, LevelReader, Located, Products, Space, Split
from jaxdyn.spectra.block_diagonal import spectrum_of_blocks
from jaxdyn.spectra.spectrum import Spectrum

# Listing the basis of a longer lattice takes too long, however few its particles.
MAX_SITES = 256


@dataclasses.dataclass(frozen=True)
class Sector(Space):
    """The basis states of one charge, on sites of these dimensions."""

    charge: int

    @functools.cached_property
    def dim(self) -> int:
        """The number of amplitudes. Finding it lists none of them."""
        return int(min(charge_counts(self.dims, self.charge, float)[0][-1], 1e300))

    @property
    def label(self) -> str:
        return f"charge {self.charge}"

    def bytes_for(self, vectors: int) -> float:
        """The memory of so many vectors, and of the lists of each half's states and moves."""
        halves = (self.dims[: self.middle], self.dims[self.middle :])
        a, b = (charge_counts(half, self.charge, float)[0] for half in halves)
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

    def codes_in_batches(self) -> Iterator[Int[np.ndarray, " states"]]:
        left, right = (half.codes for half in self.halves)
        for _, rows, columns in self.blocks():
            yield (left[rows, None] * math.prod(self.halves[1].dims) + right[columns]).ravel()

    @property
    def codes(self) -> Int[np.ndarray, " dim"]:
        return np.concatenate(list(self.codes_in_batches()))

    def locate(self, codes: Int[np.ndarray, " states"]) -> Located:
        present, numbers = np.ones(len(codes), bool), []
        for half, own in zip(
            self.halves, np.divmod(codes, math.prod(self.halves[1].dims)), strict=True
        ):
            order = np.argsort(half.codes)
            places, found = places_in(half.codes[order], own)
            numbers.append(order[places])
            present &= found
        (left, right), (rows, columns) = self.halves, numbers
        present &= left.charges[rows] + right.charges[columns] == self.charge
        return Located((self.origins[rows] + columns) * present, 1.0 * present)

    def taken_from(
        self, other: Space, amplitudes: Inexact[Array, "*b other"]
    ) -> Inexact[Array, "*b dim"]:
        if other.is_whole:
            return looked_up(amplitudes, self._codes())
        if getattr(other, "charge", None) not in (None, self.charge):
            return jnp.zeros((*amplitudes.shape[:-1], self.dim), amplitudes.dtype)
        return other.locate(self.codes).read(amplitudes)

    def from_factors(self, factors: Complex[Array, "sites d"]) -> Complex[Array, " dim"]:
        """The part of a product state that lies in the sector."""
        sites = np.split(np.arange(len(self.dims)) * factors.shape[1], [self.middle])
        a, b = (
            looked_up(looked_up(factors.ravel(), on_device(own + half.digits)).prod(axis=1), index)
            for own, half, index in zip(sites, self.halves, self.pairs(), strict=True)
        )
        return a * b

    @functools.partial(jax.jit, static_argnums=0)
    def to_vector(self, amplitudes: Inexact[Array, "*b dim"]) -> Inexact[Array, "*b whole"]:
        # A GPU would scatter complex numbers one at a time.
        if jnp.iscomplexobj(amplitudes):
            return lax.complex(self.to_vector(amplitudes.real), self.to_vector(amplitudes.imag))
        empty = jnp.zeros((*amplitudes.shape[:-1], math.prod(self.dims)))
        return empty.at[..., self._codes()].set(amplitudes, unique_indices=True)

    def norm_outside(self, vector: Complex[Array, " whole"]) -> Float[Array, ""]:
        return jnp.linalg.norm(jnp.where(charges_of(self.dims, jnp) == self.charge, 0, vector))

    def product_norm_outside(self, factors: Complex[Array, "sites d"]) -> Float[Array, ""]:
        # The distribution of a sum of independent levels is the convolution of theirs.
        weights = functools.reduce(jnp.convolve, list(jnp.abs(factors) ** 2))
        return jnp.sqrt(weights.at[self.charge].set(0).sum())

    def half_levels(self) -> Sequence[Int[np.ndarray, "states sites"]]:
        return [half.digits for half in self.halves]

    def from_halves(self, products: Products, left: Array, right: Array) -> Array:
        rows, columns = self.pairs()
        return products.multiply(looked_up(left, rows), looked_up(right, columns))

    def level_reader(self) -> LevelReader:
        halves, pairs = self.halves, self.pairs()

        def read(table: np.ndarray, site: int) -> Array:
            side = self.region_of(site)
            levels = halves[side].digits[:, site - side * self.middle]
            return on_device(table[levels])[pairs[side]]

        return read

    def region_of(self, site: int) -> int:
        # Hops across the halves cost the most, so no other term may join one.
        return int(site >= self.middle)

    def leaving_slots(self, hop: Hop) -> Bool[np.ndarray, " slots"]:
        dims, levels = [self.dims[site] for site in hop.sites], hop.levels(self.dims)
        return ((levels + hop.shift) % dims - levels).sum(axis=1) != 0

    def apply(
        self, layout: Layout, table: Hops, state: Inexact[Array, "*b dim"]
    ) -> Inexact[Array, "*b dim"]:
        return apply_in_sector(layout, self, table, state)

    def enclosure(self, layout: Layout, table: Sequence[Array]) -> tuple[Array, Array]:
        low, high = enclosure_in_sector(layout, self, table)
        return (high + low) / 2, (high - low) / 2

    def kernel_plan(self, layout: Layout) -> Int[np.ndarray, " numbers"]:
        return sector_plan(layout, self)

    def spectrum(
        self,
        amplitudes: Complex[Array, " dim"],
        error: Float[Array, ""],
        split: Split,
        count: int | None,
    ) -> Spectrum:
        stacks = self.blocks_across(amplitudes, split)
        return spectrum_of_blocks(stacks, error, self.n_values(split), count)

    def blocks_across(self, amplitudes: Inexact[Array, "*b dim"], split: Split) -> list[Array]:
        stacks = [x.matrices for x in stacks_of(self, amplitudes, split.sides, split.charge)]
        return stacks or [jnp.zeros_like(amplitudes[..., :1, None, None])]

    def n_values(self, split: Split) -> int:
        if (whole := Full(self.dims).n_values(split)) <= MOST_VALUES:
            return whole
        blocks = self.blocks(self.bases(*split.sides))
        sizes = (
            min(len(x.rows), len(x.columns)) for x in blocks if split.charge in (None, x.charge)
        )
        return max(sum(sizes), 1)

    def traced_out(self, amplitudes: Complex[Array, " dim"], sides: Sides) -> Complex[Array, "m m"]:
        basis = self.bases(*sides)[0]
        rho = jnp.zeros((math.prod(basis.dims),) * 2, complex)
        for matrices, rows in stacks_of(self, amplitudes, sides):
            codes = basis.codes[rows]
            rho = rho.at[codes[:, :, None], codes[:, None]].add(matrices @ matrices.conj().mT)
        return rho
