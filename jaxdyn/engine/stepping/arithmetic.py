"""What a number is, behind one interface, so that a method is written once for all.

Numbers are complex arrays, or arrays with more leading axes. Code that serves them all adds and
subtracts them freely, and addresses axes from the end.
"""

import dataclasses
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import ClassVar, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxdyn.engine.series import fixed_point
from jaxdyn.engine.series.chebyshev import propagate
from jaxdyn.precision import ROUNDOFF
from jaxdyn.precision import fixed as fx
from jaxdyn.precision.product import matmul
from jaxdyn.spaces.layout import Layout
from jaxdyn.spaces.tables import apply


class Arithmetic(Protocol):
    """The operations that a step needs.

    Attributes:
        axes: The leading axes that belong to a single number.
        reach: The longest τ‖H‖ of one `exponential`.
        radius: The multiple of its length over which a Taylor series in time must converge.
        headroom: The share of terms that cancel which counts toward ‖H‖, lest their scale overflow.
    """

    axes: ClassVar[int]
    reach: ClassVar[float]
    radius: ClassVar[float]
    headroom: ClassVar[float]

    @property
    def unit(self) -> float:
        """The relative error aimed at."""

    def lift(self, x: ArrayLike, /) -> Array: ...
    def constants(self, values: Sequence[Fraction], /) -> Array: ...
    def multiply(self, a: Array, b: Array, /) -> Array: ...
    def matmul(self, a: Array, b: Array, /) -> Array: ...
    def conj(self, x: Array, /) -> Array: ...

    def turn(self, x: Array, phase: ArrayLike, /) -> Array:
        """`x` times 0, ±1 or ±i."""

    def tidy(self, x: Array, /) -> Array:
        """A sum, made fit to be a factor."""

    def image(self, layout: Layout, table: Array, states: Array, /) -> Array:
        """−iH·ψ."""

    def exponential(
        self, layout: Layout, table: Array, tau: Array, reach: Array, states: Array, /
    ) -> Array:
        """exp(−iτH)·ψ for a Hermitian H, with |τ| ‖H‖ ≤ reach."""

    def step_error(self, layout: Layout, reach: Array, taylor: bool, /) -> Array:
        """A bound on the error of one step, for a state of unit norm."""


@dataclasses.dataclass(frozen=True)
class Double:
    """complex128."""

    axes: ClassVar[int] = 0
    reach: ClassVar[float] = 8.0
    radius: ClassVar[float] = 8.0
    headroom: ClassVar[float] = 0.0
    unit = ROUNDOFF / 4

    multiply = staticmethod(jnp.multiply)
    turn = staticmethod(jnp.multiply)
    matmul = staticmethod(jnp.matmul)
    conj = staticmethod(jnp.conj)

    def tidy(self, x: Array) -> Array:
        return x

    def lift(self, x: ArrayLike) -> Array:
        return jnp.asarray(x, complex)

    def constants(self, values: Sequence[Fraction]) -> Array:
        return jnp.asarray(np.array([float(value) for value in values], complex))

    def image(self, layout: Layout, table: Array, states: Array) -> Array:
        return apply(layout, -1j * table, states)

    def exponential(
        self, layout: Layout, table: Array, tau: Array, reach: Array, states: Array
    ) -> Array:
        step = (tau.real[None], jnp.zeros((1, 0)), jnp.ones(1, int))
        return propagate(layout, table[None], *step, states, self.unit)[0]

    def step_error(self, layout: Layout, reach: Array, taylor: bool) -> Array:
        return ROUNDOFF * (4 * jnp.exp(reach) if taylor else 2 + 3 * reach)


@dataclasses.dataclass(frozen=True)
class Extended:
    """Fixed point."""

    limbs: int

    axes: ClassVar[int] = 2
    reach: ClassVar[float] = fixed_point.MAX_REACH
    radius: ClassVar[float] = 32.0
    headroom: ClassVar[float] = 2.0**-16

    multiply = staticmethod(fx.multiply)
    turn = staticmethod(fx.turn)
    matmul = staticmethod(matmul)
    conj = staticmethod(fx.conj)
    tidy = staticmethod(fx.tidy)
    image = staticmethod(fixed_point.image)
    exponential = staticmethod(fixed_point.exponential)

    @property
    def unit(self) -> float:
        return fx.unit(self.limbs)

    def lift(self, x: ArrayLike) -> Array:
        return fx.from_float(x, self.limbs)

    def constants(self, values: Sequence[Fraction]) -> Array:
        return jnp.asarray(fx.constants(values, self.limbs))

    def step_error(self, layout: Layout, reach: Array, taylor: bool) -> Array:
        # Each amplitude of each term drops a few products for every hop and limb.
        dropped = self.unit * (len(layout.hops) + 1) * self.limbs * math.sqrt(layout.dim)
        return dropped * (fixed_point.most_terms(self.limbs) + jnp.exp(reach)) * (1 + reach)


def with_limbs(limbs: int) -> Arithmetic:
    """The arithmetic of that many limbs, or double precision for none."""
    return Extended(limbs) if limbs else Double()
