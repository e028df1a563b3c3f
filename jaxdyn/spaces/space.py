"""The one question that a space answers: which amplitudes exist?"""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int, Shaped

from jaxdyn.model.lattice import Sides
from jaxdyn.spectra.spectrum import Spectrum

if TYPE_CHECKING:
    from jaxdyn.spaces.layout import Hop, Layout

# A table of coefficients, as one array for each hop of its layout, or None for an empty hop.
Hops = tuple[Array | None, ...]
# From a table over one site's levels, and that site, to the table's entry for each amplitude.
LevelReader = Callable[[np.ndarray, int], Shaped[Array, " dim"]]


class Products(Protocol):
    """The products of some arithmetic, entry by entry and of matrices."""

    def multiply(self, a: Array, b: Array, /) -> Array: ...
    def matmul(self, a: Array, b: Array, /) -> Array: ...


@dataclasses.dataclass(frozen=True)
class Space(abc.ABC):
    """A subspace of sites with these dimensions. It is static, and holds no amplitude.

    Amplitudes lie along the last axis of an array, which may be complex, or real for limbs.

    Attributes:
        is_whole: Whether it has every basis state, so that no term can leave it.
        has_kernel, has_limb_kernel: Whether the C++ kernel serves it, in each precision.
    """

    dims: tuple[int, ...]
    is_whole: ClassVar[bool] = False
    has_kernel: ClassVar[bool] = True
    has_limb_kernel: ClassVar[bool] = False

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
    def from_vector(self, vector: Inexact[Array, "*b whole"]) -> Inexact[Array, "*b dim"]:
        """The part of a whole vector that lies in the space."""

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

    @abc.abstractmethod
    def half_levels(self) -> Sequence[Int[np.ndarray, "states sites"]]:
        """The basis states of the first sites, and of the others, that occur in the space."""

    @abc.abstractmethod
    def from_halves(self, products: Products, left: Array, right: Array) -> Array:
        """The amplitudes of left ⊗ right, which are given on the states of `half_levels`."""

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
