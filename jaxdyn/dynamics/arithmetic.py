"""The two arithmetics, behind one interface, so that a method is written once for both.

Numbers are complex arrays, or fixed-point arrays with two more leading axes. Code that serves both
adds and subtracts them freely, and addresses axes from the end.
"""

import dataclasses
import math
from collections.abc import Sequence
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxdyn.dynamics import extended_series
from jaxdyn.dynamics.chebyshev import ROUNDOFF, propagate
from jaxdyn.dynamics.hops import Layout, apply
from jaxdyn.precision import fixed as fx
from jaxdyn.precision.product import matmul


@dataclasses.dataclass(frozen=True)
class Double:
    """complex128."""

    # The relative error aimed at, the longest τ‖H‖ of one exponential, and the multiple of its
    # length over which a Taylor series in time must converge.
    unit = ROUNDOFF / 4
    reach = 8.0
    radius = 8.0
    # The leading axes that belong to a single number.
    axes = 0
    # The share of cancelled terms that counts toward a step's length, lest their scale overflow.
    headroom = 0.0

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
        """−iH·ψ."""
        return apply(layout, -1j * table, states)

    def exponential(
        self, layout: Layout, table: Array, tau: Array, reach: Array, states: Array
    ) -> Array:
        """exp(−iτH)·ψ for a Hermitian H."""
        step = (tau.real[None], jnp.zeros((1, 0)), jnp.ones(1, int))
        return propagate(layout, table[None], *step, states, self.unit)[0]

    def step_error(self, layout: Layout, reach: Array, taylor: bool) -> Array:
        """A bound on the error of one step, for a state of unit norm."""
        return ROUNDOFF * (4 * jnp.exp(reach) if taylor else 2 + 3 * reach)


@dataclasses.dataclass(frozen=True)
class Extended:
    """Fixed point, with the same members as `Double`."""

    limbs: int

    reach = extended_series.MAX_REACH
    radius = 32.0
    axes = 2
    headroom = 2.0**-16

    multiply = staticmethod(fx.multiply)
    turn = staticmethod(fx.turn)
    matmul = staticmethod(matmul)
    conj = staticmethod(fx.conj)
    tidy = staticmethod(fx.tidy)
    image = staticmethod(extended_series.image)
    exponential = staticmethod(extended_series.exponential)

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
        return dropped * (extended_series.most_terms(self.limbs) + jnp.exp(reach)) * (1 + reach)


Arithmetic = Double | Extended


def arithmetic_for(digits: int | None) -> Arithmetic:
    """The arithmetic that serves a request for `digits`."""
    return Double() if digits is None else Extended(fx.limbs_for(digits))


def with_limbs(limbs: int) -> Arithmetic:
    """The arithmetic of that many limbs, or double precision for none."""
    return Extended(limbs) if limbs else Double()
