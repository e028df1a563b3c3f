"""The whole Hilbert space, with site 0 as the most significant index."""

import collections
import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from jaxdyn.model.lattice import Sides, split_sites
from jaxdyn.model.names import ODD
from jaxdyn.spaces.basis import Basis, charge_counts, on_device
from jaxdyn.spaces.kernel_plans import whole_plan
from jaxdyn.spaces.layout import Hop, Layout, hop_shape, hopped
from jaxdyn.spaces.space import Hops, LevelReader, Located, Products, Space, Split
from jaxdyn.spectra.leading import is_worth_it
from jaxdyn.spectra.matrices import leading_spectrum_of, spectrum_of
from jaxdyn.spectra.spectrum import Spectrum, shortened


@dataclasses.dataclass(frozen=True)
class Full(Space):
    """Every basis state."""

    is_whole = has_limb_kernel = True
    label = ""

    @property
    def dim(self) -> int:
        return math.prod(d**count for d, count in collections.Counter(self.dims).items())

    @property
    def codes(self) -> Int[np.ndarray, " dim"]:
        return np.arange(self.dim)

    def codes_in_batches(self) -> Iterator[Int[np.ndarray, " states"]]:
        return (np.arange(x, min(x + 2**20, self.dim)) for x in range(0, self.dim, 2**20))

    def locate(self, codes: Int[np.ndarray, " states"]) -> Located:
        return Located(codes, np.ones(len(codes)))

    def taken_from(
        self, other: Space, amplitudes: Inexact[Array, "*b other"]
    ) -> Inexact[Array, "*b dim"]:
        return other.to_vector(amplitudes)

    def to_vector(self, amplitudes: Inexact[Array, "*b dim"]) -> Inexact[Array, "*b dim"]:
        return amplitudes

    def from_factors(self, factors: Complex[Array, "*b sites d"]) -> Complex[Array, "*b dim"]:
        return _expand(factors, self.dims)

    def norm_outside(self, vector: Complex[Array, " dim"]) -> Float[Array, ""]:
        return jnp.zeros(())

    def product_norm_outside(self, factors: Complex[Array, "sites d"]) -> Float[Array, ""]:
        return jnp.zeros(())

    def half_levels(self) -> Sequence[Int[np.ndarray, "states sites"]]:
        halves = (self.dims[: len(self.dims) // 2], self.dims[len(self.dims) // 2 :])
        return [np.indices(half).reshape(len(half), math.prod(half)).T for half in halves]

    def from_halves(self, products: Products, left: Array, right: Array) -> Array:
        outer = products.matmul(left[..., :, None], right[..., None, :])
        return lax.collapse(outer, outer.ndim - 2)

    def level_reader(self) -> LevelReader:
        def read(table: np.ndarray, site: int) -> Array:
            dims = self.dims
            shape = (math.prod(dims[:site]), dims[site], math.prod(dims[site + 1 :]))
            return jnp.broadcast_to(on_device(table[: dims[site], None]), shape).ravel()

        return read

    def leaving_slots(self, hop: Hop) -> Bool[np.ndarray, " slots"]:
        return np.zeros(hop.slots.stop - hop.slots.start, bool)

    def apply(
        self, layout: Layout, table: Hops, state: Inexact[Array, "*b dim"]
    ) -> Inexact[Array, "*b dim"]:
        # These are flips and broadcasts, which XLA fuses into a single kernel.
        total = jnp.zeros_like(state)
        for hop, values in zip(layout.hops, table, strict=True):
            if values is not None:
                shape = hop_shape(self.dims, hop)
                values = values.reshape(
                    1, *(n if axis % 2 else 1 for axis, n in enumerate(shape)), hop.copies
                )
                factors = values[..., 0]
                if hop.string:
                    read = self.level_reader()
                    odd = functools.reduce(jnp.logical_xor, (read(ODD, x) for x in hop.string))
                    factors = jnp.where(odd.reshape(1, *shape), values[..., 1], factors)
                moved = hopped(self.dims, hop, state).reshape(-1, *shape)
                total += (factors * moved).reshape(state.shape)
        return total

    def enclosure(self, layout: Layout, table: Sequence[Array]) -> tuple[Array, Array]:
        centre = radius = jnp.zeros(())
        for hop, values in zip(layout.hops, table, strict=True):
            if any(hop.shift):
                radius += jnp.abs(values).max()
            else:
                low, high = values.real.min(), values.real.max()
                centre, radius = centre + (high + low) / 2, radius + (high - low) / 2
        return centre, radius

    def kernel_plan(self, layout: Layout) -> Int[np.ndarray, " numbers"]:
        return whole_plan(layout)

    def spectrum(
        self,
        amplitudes: Complex[Array, " dim"],
        error: Float[Array, ""],
        split: Split,
        count: int | None,
    ) -> Spectrum:
        (matrix,) = self.blocks_across(amplitudes, split)
        if count is not None and split.charge is None and is_worth_it(min(matrix.shape), count):
            return leading_spectrum_of(matrix, error, count, None)
        return shortened(spectrum_of(matrix, error), count)

    def blocks_across(self, amplitudes: Inexact[Array, "*b dim"], split: Split) -> list[Array]:
        matrix = split_sites(amplitudes, split.sides, self.dims)
        if split.charge is None:
            return [matrix]
        rows = Basis(tuple(self.dims[site] for site in split.sides[0]), split.charge, split.charge)
        return [matrix[..., rows.codes, :]]

    def n_values(self, split: Split) -> int:
        rows, columns = ([self.dims[site] for site in side] for side in split.sides)
        if split.charge is None:
            return min(math.prod(rows), math.prod(columns))
        return min(int(charge_counts(rows, split.charge, object)[0][-1]), math.prod(columns))

    def traced_out(self, amplitudes: Complex[Array, " dim"], sides: Sides) -> Complex[Array, "m m"]:
        matrix = split_sites(amplitudes, sides, self.dims)
        return matrix @ matrix.conj().T


@dataclasses.dataclass(frozen=True)
class Sharded(Full):
    """The whole space, with its amplitudes split over the devices of a mesh."""

    mesh: jax.sharding.Mesh
    has_kernel = False

    def bytes_for(self, vectors: int) -> float:
        return super().bytes_for(vectors) // self.mesh.size

    def placed(self, amplitudes: Inexact[Array, "*b dim"]) -> Inexact[Array, "*b dim"]:
        axes = jax.P(*[None] * (amplitudes.ndim - 1), *self.mesh.axis_names)
        return lax.with_sharding_constraint(amplitudes, jax.NamedSharding(self.mesh, axes))

    def shared(self, tables: Complex[Array, "parts slots"]) -> Complex[Array, "parts slots"]:
        return lax.with_sharding_constraint(tables, jax.NamedSharding(self.mesh, jax.P()))

    def spectrum(
        self,
        amplitudes: Complex[Array, " dim"],
        error: Float[Array, ""],
        split: Split,
        count: int | None,
    ) -> Spectrum:
        if count is None or split.charge is not None:
            return super().spectrum(amplitudes, error, split, count)
        # A whole SVD would gather the state on one device.
        (matrix,) = self.blocks_across(self.placed(amplitudes), split)
        return leading_spectrum_of(matrix, error, count, self.mesh)


@functools.partial(jax.jit, static_argnums=1)
def _expand(
    factors: Complex[Array, "*batch sites d"], dims: tuple[int, ...]
) -> Complex[Array, "*batch dim"]:
    def kron(a: Array, b: Array) -> Array:
        return (a[..., :, None] * b[..., None, :]).reshape(*a.shape[:-1], -1)

    sites = [factors[..., site, :d] for site, d in enumerate(dims)]
    halves = (sites[: len(sites) // 2], sites[len(sites) // 2 :])
    return functools.reduce(kron, [functools.reduce(kron, half) for half in halves if half])
