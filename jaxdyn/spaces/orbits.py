"""The smallest space: one amplitude for each orbit of the basis states that a model can reach.

The basis is orthonormal. An orbit of N states with the representative r has the amplitude √N ·
ψ(r).
"""

import dataclasses
import functools
import hashlib
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from jaxdyn.model.lattice import Sides
from jaxdyn.model.terms import Terms
from jaxdyn.spaces.basis import looked_up, on_device
from jaxdyn.spaces.codes import Action, Codes, levels_at, places_in
from jaxdyn.spaces.components import components_across, matrix_across
from jaxdyn.spaces.full import Full
from jaxdyn.spaces.kernel_plans import orbits_plan, polynomial
from jaxdyn.spaces.layout import Hop, Layout
from jaxdyn.spaces.neighbours import (
    apply_by_neighbours,
    enclosure_by_neighbours,
    joined,
    neighbours_of,
)
from jaxdyn.spaces.sector import Sector
from jaxdyn.spaces.space import MOST_VALUES, Hops, LevelReader, Located, Space, Split
from jaxdyn.spaces.symmetries import Group
from jaxdyn.spectra.block_diagonal import spectrum_of_blocks
from jaxdyn.spectra.spectrum import Spectrum
from jaxdyn.support.native import on_cpu


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Orbits(Space):
    """The states with the character of a group, on some of its orbits.

    With the trivial group it is a plain list of basis states.

    Attributes:
        representatives: The least code of each orbit, ascending.
        complete: The whole space or the sector that the orbits fill, if they fill one.
        words: What the group is made of.
        relative_defect: The `defect` of the model for which the orbits were listed.
    """

    group: Group
    representatives: Codes
    complete: Space | None
    words: tuple[str, ...]
    relative_defect: float

    cost = 3.0

    @functools.cached_property
    def digest(self) -> bytes:
        """What tells it from any other space, in any process."""
        fields = repr((self.dims, self.group, self.complete, self.relative_defect)).encode()
        return hashlib.blake2b(fields + self.representatives.tobytes(), digest_size=16).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Orbits) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"Orbits({self.label}, dim={self.dim})"

    def __getstate__(self) -> dict[str, object]:
        return {x.name: getattr(self, x.name) for x in dataclasses.fields(self)}

    @property
    def dim(self) -> int:
        return len(self.representatives)

    @property
    def defect(self) -> float:
        return self.relative_defect

    @property
    def codes(self) -> Codes:
        return self.representatives

    @functools.cached_property
    def charge(self) -> int | None:
        """The sum of the local indices, if all its states have the same."""
        if self.complete is not None:
            return getattr(self.complete, "charge", None)
        charges = np.ravel(sum(levels_at(self.codes, self.dims, x) for x in range(len(self.dims))))
        flips = any(g.flips for g in self.group.elements)
        if np.ptp(charges) or (flips and 2 * charges[0] != sum(self.dims) - len(self.dims)):
            return None
        return int(charges[0])

    @property
    def label(self) -> str:
        parts = [f"charge {self.charge}"] * (self.charge is not None)
        parts += ["reachable states"] * (self.complete is None)
        if len(self.group) > 1:
            words = (*self.words, *["a phase"] * any(self.group.turns))
            parts.append(f"{len(self.group)} symmetries ({', '.join(words)})")
        return ", ".join(parts)

    @functools.cached_property
    def action(self) -> Action:
        return Action(self.group, self.dims)

    @functools.cached_property
    def stabilisers(self) -> Int[np.ndarray, " dim"]:
        """How many symmetries leave each representative as it is."""
        return self.action.stabilisers(self.codes)[0]

    @property
    def _roots(self) -> Float[np.ndarray, " dim"]:
        """The root of each orbit's size."""
        return np.sqrt(len(self.group) / self.stabilisers)

    @functools.cached_property
    def unfolded(self) -> Space:
        if self.complete is not None or len(self.group) == 1:
            return self.complete or self
        codes = np.unique(self.action.images(self.codes)).astype(np.int64)
        return Orbits(self.dims, Group.trivial(len(self.dims)), codes, None, (), 0.0)

    def bytes_for(self, vectors: int) -> float:
        """The memory of so many vectors, and of the tables of about one hop for each site."""
        return float(16 * vectors + 10 * len(self.dims)) * self.dim

    def averaged(self, observable: Terms) -> Terms:
        return self.group.averaged(observable) if len(self.group) > 1 else observable

    def locate(self, codes: Codes) -> Located:
        least, elements = self.action.least(codes)
        places, present = places_in(self.codes, least)
        factors = present / self._roots[places]
        phases = self.group.characters.conj()[elements] if any(self.group.turns) else 1
        return Located(places, factors * phases)

    def taken_from(
        self, other: Space, amplitudes: Inexact[Array, "*b other"]
    ) -> Inexact[Array, "*b dim"]:
        images = self.action.images(self.codes).astype(np.int64)
        members = other.locate(images.ravel()).read(amplitudes)
        members = members.reshape(*amplitudes.shape[:-1], *images.shape)
        members *= jnp.broadcast_to(self.group.characters.conj(), members.shape)
        # In a symmetric state the members agree, so that their mean is rounded only once.
        mean = members[..., 0] + jnp.mean(members - members[..., :1], axis=-1)
        return mean * jnp.broadcast_to(on_device(self._roots), mean.shape)

    def _images(self, element: Array) -> list[Array]:
        """What each stretch of sites adds to the code of each representative's image."""
        return [
            looked_up(
                on_device(x.images.T)[element], on_device(x.states_in(self.codes).astype("i"))
            )
            for x in self.action.stretches
        ]

    @functools.partial(jax.jit, static_argnums=0)
    def to_vector(self, amplitudes: Inexact[Array, "*b dim"]) -> Inexact[Array, "*b whole"]:
        # Each basis state learns its orbit and its element, and then reads its amplitude. The
        # table of that is as long as the vector, so the program makes it and does not hold it.
        size, dim = len(self.group), self.dim
        kind = np.int32 if size * (dim + 1) < 2**31 else np.int64

        def marked(marks: Array, element: Array) -> tuple[Array, None]:
            own = jnp.arange(dim, dtype=kind) * size + element
            return marks.at[sum(self._images(element))].set(own, unique_indices=True), None

        nowhere = jnp.full(math.prod(self.dims), size * dim, kind)
        marks, _ = lax.scan(marked, nowhere, jnp.arange(size, dtype=kind))
        scaled = amplitudes / jnp.broadcast_to(on_device(self._roots), amplitudes.shape)
        padded = jnp.concatenate([scaled, jnp.zeros_like(scaled[..., :1])], axis=-1)
        vector = looked_up(padded, lax.div(marks, kind(size)))
        if not any(self.group.turns):
            return vector
        phases = looked_up(jnp.asarray(self.group.characters), lax.rem(marks, kind(size)))
        return vector * jnp.broadcast_to(phases, vector.shape)

    def _moved_factors(self, factors: Complex[Array, "sites d"]) -> Complex[Array, "g sites d"]:
        """For each element g, the factors of the product state x ↦ ψ(g·x)."""
        sites = np.array([g.sites for g in self.group.elements])[:, :, None]
        flips = np.array([g.flips for g in self.group.elements])[:, None, None]
        levels, dims = np.arange(factors.shape[1]), np.array(self.dims)[:, None]
        levels = np.where(flips & (levels < dims), dims - 1 - levels, levels)
        return looked_up(factors.ravel(), on_device(sites * factors.shape[1] + levels))

    def _of_product(self, factors: Complex[Array, "sites d"]) -> Complex[Array, " dim"]:
        """A product state's amplitude at each representative."""
        total = jnp.ones(())
        for stretch in self.action.stretches:
            own = [self.dims[site] for site in stretch.sites]
            table = Full(tuple(own)).from_factors(factors[stretch.sites[0] :][: len(own)])
            total *= looked_up(table, on_device(stretch.states_in(self.codes).astype("i")))
        return total

    def from_factors(self, factors: Complex[Array, "sites d"]) -> Complex[Array, " dim"]:
        def added(total: Array, element: tuple[Array, Array]) -> tuple[Array, None]:
            moved, character = element
            return total + (character.conj() * self._of_product(moved) - first), None

        first = self._of_product(factors)
        elements = (self._moved_factors(factors), jnp.asarray(self.group.characters))
        total, _ = lax.scan(added, jnp.zeros_like(first), elements)
        return (first + total / len(self.group)) * on_device(self._roots)

    def norm_outside(self, vector: Complex[Array, " whole"]) -> Float[Array, ""]:
        return jnp.linalg.norm(vector - self.to_vector(self.taken_from(Full(self.dims), vector)))

    def product_norm_outside(self, factors: Complex[Array, "sites d"]) -> Float[Array, ""]:
        """A bound, for a product state of unit factors whose basis states are in the orbits."""
        moved = self._moved_factors(factors)
        overlaps = jnp.sum(factors.conj()[None] * moved, axis=-1)
        # Equal factors have a real overlap, which the division takes to exactly 1.
        sizes = jnp.abs(overlaps)
        phases = lax.complex(overlaps.real / sizes, overlaps.imag / sizes)
        apart = jnp.linalg.norm(moved - phases[..., None] * factors[None], axis=-1).sum(axis=1)
        return jnp.mean(apart + jnp.abs(phases.prod(axis=1) - self.group.characters))

    def level_reader(self) -> LevelReader:
        def read(table: np.ndarray, site: int) -> Array:
            return on_device(table[levels_at(self.codes, self.dims, site)])

        return read

    def leaving_slots(self, hop: Hop) -> Bool[np.ndarray, " slots"]:
        # The orbits were listed for the model at hand, whatever its traced numbers may be.
        return np.zeros(hop.slots.stop - hop.slots.start, bool)

    def apply(
        self, layout: Layout, table: Hops, state: Inexact[Array, "*b dim"]
    ) -> Inexact[Array, "*b dim"]:
        # The kernel reads the tables where they lie. In JAX they are constants of the program.
        def in_kernel(table: Hops, state: Array) -> Array:
            columns = state.reshape(-1, self.dim)
            return polynomial(layout, 1, joined(layout, table).astype(complex), columns).reshape(
                state.shape
            )

        @jax.jit
        def in_jax(table: Hops, state: Array) -> Array:
            return apply_by_neighbours(layout, neighbours_of(layout, self), table, state)

        return on_cpu(in_kernel, in_jax, table, state)  # type: ignore[arg-type]

    def enclosure(self, layout: Layout, table: Sequence[Array]) -> tuple[Array, Array]:
        low, high = enclosure_by_neighbours(layout, neighbours_of(layout, self), table)
        return (high + low) / 2, (high - low) / 2

    def kernel_plan(self, layout: Layout) -> Int[np.ndarray, " numbers"]:
        return orbits_plan(layout, neighbours_of(layout, self))

    # What follows is asked only of an unfolded space, whose group is trivial.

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
        stacks = [_gathered(amplitudes, x) for x in components_across(self, split)]
        return stacks or [jnp.zeros_like(amplitudes[..., :1, None, None])]

    def n_values(self, split: Split) -> int:
        if self.charge is not None:
            return Sector(self.dims, self.charge).n_values(split)
        if (whole := Full(self.dims).n_values(split)) <= MOST_VALUES:
            return whole
        return max(sum(len(x) * min(x.shape[1:]) for x in components_across(self, split)), 1)

    def traced_out(self, amplitudes: Complex[Array, " dim"], sides: Sides) -> Complex[Array, "m m"]:
        rows, places = matrix_across(self, sides)
        matrix, size = _gathered(amplitudes, places), math.prod(self.dims[x] for x in sides[0])
        return jnp.zeros((size, size), complex).at[np.ix_(rows, rows)].set(matrix @ matrix.conj().T)


def _gathered(amplitudes: Inexact[Array, "*b dim"], places: np.ndarray) -> Array:
    """The amplitudes at these places, and zero where the place is −1."""
    index = on_device(places)
    found = looked_up(amplitudes, index)
    return jnp.where(jnp.broadcast_to(index >= 0, found.shape), found, 0)
