"""The one question that a space answers: which amplitudes exist?"""

import abc
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int, Shaped

from jaxdyn.model.lattice import Sides
from jaxdyn.model.terms import Terms
from jaxdyn.spaces.basis import looked_up, on_device
from jaxdyn.spectra.spectrum import Spectrum

if TYPE_CHECKING:
    from jaxdyn.spaces.layout import Hop, Layout

# A table of coefficients, as one array for each hop of its layout, or None for an empty hop.
Hops = tuple[Array | None, ...]
# From a table over one site's levels, and that site, to the table's entry for each amplitude.
LevelReader = Callable[[np.ndarray, int], Shaped[Array, " dim"]]


# A spectrum is filled up with zeros to its length in the whole space, if that is no more than this.
MOST_VALUES = 2**15


class Products(Protocol):
    """The products of some arithmetic, entry by entry and of matrices."""

    def multiply(self, a: Array, b: Array, /) -> Array: ...
    def matmul(self, a: Array, b: Array, /) -> Array: ...


class Located(NamedTuple):
    """Basis states within a space: each has `factors` times the amplitude at its place."""

    places: Int[np.ndarray, " states"]
    factors: Inexact[np.ndarray, " states"]

    def on_host(self, amplitudes: Complex[np.ndarray, " dim"]) -> Complex[np.ndarray, " states"]:
        return amplitudes[self.places] * self.factors

    def read(self, amplitudes: Inexact[Array, "*b dim"]) -> Inexact[Array, "*b states"]:
        # Few factors differ, so the program holds only the number of each.
        distinct, which = np.unique(self.factors, return_inverse=True)
        places = self.places.astype(np.min_scalar_type(-amplitudes.shape[-1] - 2**15))
        index = on_device(which.astype(np.min_scalar_type(len(distinct)))).astype(np.int32)
        found = looked_up(amplitudes, on_device(places))
        return found * jnp.broadcast_to(looked_up(jnp.asarray(distinct), index), found.shape)


@dataclasses.dataclass(frozen=True)
class Space(abc.ABC):
    """A subspace of sites with these dimensions. It is static, and holds no amplitude.

    Amplitudes lie along the last axis of an array, which may be complex, or real for limbs.

    Attributes:
        is_whole: Whether it has every basis state, so that no term can leave it.
        has_kernel, has_limb_kernel: Whether the C++ kernel serves it, in each precision.
        cost: The time of H·ψ for one amplitude, over that in the whole space.
    """

    dims: tuple[int, ...]
    is_whole: ClassVar[bool] = False
    has_kernel: ClassVar[bool] = True
    has_limb_kernel: ClassVar[bool] = False
    cost: ClassVar[float] = 1.0

    @property
    def defect(self) -> float:
        """The share of the terms' sizes by which H in this space may differ from the true one."""
        return 0.0

    @property
    def unfolded(self) -> "Space":
        """A space that holds this one, in which each amplitude is that of one basis state."""
        return self

    def averaged(self, observable: Terms) -> Terms:
        """An observable that `apply` can take, and that has the same means in this space."""
        return observable

    @property
    @abc.abstractmethod
    def codes(self) -> Int[np.ndarray, " dim"]:
        """For each amplitude, the place of a basis state of it in the whole space."""

    def codes_in_batches(self) -> Iterator[Int[np.ndarray, " states"]]:
        """`codes`, where all of them at once would take too much memory."""
        yield self.codes

    @abc.abstractmethod
    def locate(self, codes: Int[np.ndarray, " states"]) -> Located:
        """Where these basis states are. One that is absent has the factor zero."""

    @abc.abstractmethod
    def taken_from(
        self, other: "Space", amplitudes: Inexact[Array, "*b other"]
    ) -> Inexact[Array, "*b dim"]:
        """The part of a state of another space that lies in this one."""

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The number of amplitudes."""

    @property
    @abc.abstractmethod
    def label(self) -> str:
        """What sets it apart from the whole space, in a few words."""

    def bytes_for(self, vectors: int) -> float:
        """The memory that one device needs for so many vectors."""
        return 16 * vectors * self.dim

    def placed(self, amplitudes: Inexact[Array, "*b dim"]) -> Inexact[Array, "*b dim"]:
        """The amplitudes, on the devices where they belong."""
        return amplitudes

    def shared(self, tables: Complex[Array, "parts slots"]) -> Complex[Array, "parts slots"]:
        """The tables, on every device that holds some amplitudes."""
        return tables

    @abc.abstractmethod
    def to_vector(self, amplitudes: Inexact[Array, "*b dim"]) -> Inexact[Array, "*b whole"]:
        """The whole vector."""

    @abc.abstractmethod
    def from_factors(self, factors: Complex[Array, "sites d"]) -> Complex[Array, " dim"]:
        """The part of a product state that lies in the space."""

    @abc.abstractmethod
    def norm_outside(self, vector: Complex[Array, " whole"]) -> Float[Array, ""]:
        """The norm of the rest of a whole vector."""

    @abc.abstractmethod
    def product_norm_outside(self, factors: Complex[Array, "sites d"]) -> Float[Array, ""]:
        """The norm of the rest of a product state."""

    # Only limbs ask for the next two. They never run on orbits, whose factors are not exact.

    def half_levels(self) -> Sequence[Int[np.ndarray, "states sites"]]:
        """The basis states of the first sites, and of the others, that occur in the space."""
        raise NotImplementedError

    def from_halves(self, products: Products, left: Array, right: Array) -> Array:
        """The amplitudes of left ⊗ right, which are given on the states of `half_levels`."""
        raise NotImplementedError

    @abc.abstractmethod
    def level_reader(self) -> LevelReader:
        """The means to build an array that depends on the level of each site."""

    def region_of(self, site: int) -> int:
        """Terms share a hop only if they touch the same regions."""
        return 0

    @abc.abstractmethod
    def leaving_slots(self, hop: "Hop") -> Bool[np.ndarray, " slots"]:
        """Which coefficients of a hop would take a state out of the space."""

    @abc.abstractmethod
    def apply(
        self, layout: "Layout", table: Hops, state: Inexact[Array, "*b dim"]
    ) -> Inexact[Array, "*b dim"]:
        """H·ψ in JAX, without the coefficients that leave the space."""

    @abc.abstractmethod
    def enclosure(self, layout: "Layout", table: Sequence[Array]) -> tuple[Array, Array]:
        """The centre and the radius of an interval that holds a Hermitian table's spectrum."""

    @abc.abstractmethod
    def kernel_plan(self, layout: "Layout") -> Int[np.ndarray, " numbers"]:
        """The layout as the integers that kernel/plan.h reads."""

    @abc.abstractmethod
    def spectrum(
        self,
        amplitudes: Complex[Array, " dim"],
        error: Float[Array, ""],
        split: "Split",
        count: int | None,
    ) -> Spectrum:
        """The Schmidt spectrum, or its `count` largest values."""

    @abc.abstractmethod
    def blocks_across(self, amplitudes: Inexact[Array, "*b dim"], split: "Split") -> list[Array]:
        """The diagonal blocks of the state's matrix across a cut, alone or in stacks."""

    @abc.abstractmethod
    def n_values(self, split: "Split") -> int:
        """How many Schmidt values a spectrum lists."""

    @abc.abstractmethod
    def traced_out(self, amplitudes: Complex[Array, " dim"], sides: Sides) -> Complex[Array, "m m"]:
        """The density matrix of the first side, whose sites may be in any order."""


class Split(NamedTuple):
    """The sides of a cut. With a `charge`, only the part in which the first side has that."""

    sides: Sides
    charge: int | None = None
