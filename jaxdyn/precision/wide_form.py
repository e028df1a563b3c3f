"""Where fixed-point code meets JAX's derivatives.

Between library calls a number travels in *wide* form: three times its limbs, with the units a
third of the way down. A cotangent has the shape of its value, and may be as large as 1/floor or
as small as floor. In wide form all of them share one scale, so JAX's own sums of them are exact.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from jaxdyn.precision import fixed as fx
from jaxdyn.precision.fixed import BITS, Limbs
from jaxdyn.support.rules import Arrays, Indices, Moving, Rule

Wide = Float[Array, "3*limbs 2 *shape"]
# core(limbs, fixed, numbers) gives one fixed-point array from several. It has to be hashable.
Core = Callable[[int, Arrays, Arrays], Limbs]


def _units(size: int) -> int:
    return BITS * (size // 3)


def widen(x: Limbs, exponent: ArrayLike, size: int) -> Wide:
    """x · 2^exponent in wide form, with `size` limbs."""
    return fx.ldexp(fx.carry(x), exponent - _units(size), size)


def narrow(wide: Wide, exponent: ArrayLike, limbs: int) -> Limbs:
    """wide / 2^exponent as a plain fixed-point number."""
    return fx.ldexp(fx.carry(wide), _units(len(wide)) - exponent, limbs)


def exponent_of(wide: Wide) -> Int[Array, ""]:
    """A k for which the 2-norm of `wide` is below 2^k."""
    largest = fx.exponent_of(fx.carry(lax.stop_gradient(wide)))
    return largest + _units(len(wide)) + (wide[0].size.bit_length() + 1) // 2


class FirstOrderRule(Rule):
    """A rule whose tangents or cotangents are limbs, and so cannot be differentiated again."""

    first_order_only = "with digits=. Leave digits out, or take finite differences of the gradient."


@dataclasses.dataclass(frozen=True)
class _Rounding(FirstOrderRule):
    def value(self, fixed: Arrays, inputs: Arrays) -> Arrays:
        return (fx.to_float(fx.carry(inputs[0]), _units(len(inputs[0]))),)

    def tangent(self, fixed: Arrays, inputs: Arrays, outputs: Arrays, tangents: Moving) -> Arrays:
        return self.value(fixed, (tangents[0],))

    def pullback(
        self, fixed: Arrays, inputs: Arrays, outputs: Arrays, cotangents: Arrays, wanted: Indices
    ) -> Arrays:
        size = len(inputs[0])
        return (fx.from_float(cotangents[0].conj(), size, -_units(size)),)


def rounded(wide: Wide) -> Complex[Array, "*shape"]:
    """The nearest complex128 numbers."""
    return _Rounding()((), (wide,))[0]


@dataclasses.dataclass(frozen=True)
class _Lifted(FirstOrderRule):
    """Complex inputs are floats, and a real one is wide. `fixed` is the exponents of the input
    and of the output, and then the core's own constants."""

    core: Core
    limbs: int

    def _lift(self, fixed: Arrays, inputs: Arrays, limbs: int, exponent: ArrayLike = 0) -> Arrays:
        exponent_in, *_ = fixed
        return tuple(
            fx.from_float(x, limbs, exponent)
            if jnp.iscomplexobj(x)
            else narrow(x, exponent_in - exponent, limbs)
            for x in inputs
        )

    def value(self, fixed: Arrays, inputs: Arrays) -> Arrays:
        _, exponent_out, *constants = fixed
        result = self.core(self.limbs, tuple(constants), self._lift(fixed, inputs, self.limbs))
        return (widen(result, exponent_out, 3 * self.limbs),)

    def tangent(self, fixed: Arrays, inputs: Arrays, outputs: Arrays, tangents: Moving) -> Arrays:
        # With twice the limbs, a difference quotient is exact to as many limbs as the value has.
        (exponent_in, exponent_out, *constants), limbs = fixed, 2 * self.limbs
        changes = tuple(tangents.get(i, jnp.zeros_like(x)) for i, x in enumerate(inputs))
        sizes = [
            jnp.max(jnp.abs(v), initial=0)
            if jnp.iscomplexobj(v)
            else fx.two_to(exponent_of(v) - exponent_in)
            for v in changes
        ]
        step = -fx.exponent_above(jnp.stack(sizes).max()) - BITS * (self.limbs - 1)
        point, nudge = self._lift(fixed, inputs, limbs), self._lift(fixed, changes, limbs, step)
        pairs = tuple(jnp.stack([x, fx.carry(x + v)]) for x, v in zip(point, nudge, strict=True))
        here, there = jax.vmap(functools.partial(self.core, limbs, tuple(constants)))(pairs)
        return (widen(there - here, exponent_out - step, 3 * self.limbs),)

    def pullback(
        self, fixed: Arrays, inputs: Arrays, outputs: Arrays, cotangents: Arrays, wanted: Indices
    ) -> Arrays:
        (exponent_in, exponent_out, *constants), (result_bar,) = fixed, cotangents
        point = self._lift(fixed, inputs, self.limbs)

        def function(moving: dict[int, Array]) -> Array:
            numbers = tuple(moving.get(i, x) for i, x in enumerate(point))
            return self.core(self.limbs, tuple(constants), numbers)

        exponent = exponent_of(result_bar)
        pull = jax.vjp(function, {i: point[i] for i in wanted})[1]
        (pulled,) = pull(narrow(result_bar, exponent, self.limbs))
        exponent += exponent_out
        results = list(inputs)
        for i, x in pulled.items():
            if jnp.iscomplexobj(inputs[i]):
                results[i] = fx.to_float(fx.carry(x), exponent).conj()
            else:
                results[i] = widen(x, exponent - exponent_in, len(inputs[i]))
        return tuple(results)


def in_limbs(
    core: Core,
    limbs: int,
    fixed: Arrays,
    inputs: Arrays,
    exponent_in: ArrayLike,
    exponent_out: ArrayLike,
) -> Wide:
    """2^exponent_out · core(inputs), worked out in fixed point, with first derivatives.

    Complex inputs are taken exactly, and should be of order 1. A real input is a wide number, and
    is divided by 2^exponent_in.
    """
    exponents = tuple(jnp.asarray(k, int) for k in (exponent_in, exponent_out))
    return _Lifted(core, limbs)((*exponents, *fixed), inputs)[0]
