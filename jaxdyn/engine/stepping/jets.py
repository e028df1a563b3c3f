"""Truncated power series as an arithmetic, so that the stepper carries a jet through its loops.

`jax.experimental.jet` has no rule for loops. It expands the terms' dependence on λ, and from there
on every operation of a step is linear or a product, whose Taylor rule is the Cauchy product.
"""

import dataclasses
from collections.abc import Sequence
from fractions import Fraction
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxdyn.engine.stepping.arithmetic import Double
from jaxdyn.spaces.layout import Layout
from jaxdyn.spaces.tables import apply


def _raised(x: Array, k: int) -> Array:
    return jnp.pad(x, [(k, 0)] + [(0, 0)] * (x.ndim - 1))


@dataclasses.dataclass(frozen=True)
class Jets(Double):
    """Arrays with a leading axis of `order` + 1 coefficients. Tables have at most `degree`."""

    order: int
    degree: int

    axes: ClassVar[int] = 1

    def _toeplitz(self, a: Array) -> Array:
        index = np.subtract.outer(np.arange(self.order + 1), np.arange(self.order + 1))
        return a[index] * (index >= 0).reshape(index.shape + (1,) * (a.ndim - 1))

    def multiply(self, a: Array, b: Array) -> Array:  # type: ignore[override]
        return jnp.sum(self._toeplitz(a) * b[None], axis=1)

    def matmul(self, a: Array, b: Array) -> Array:  # type: ignore[override]
        # The stepper multiplies only by the drive, which does not depend on λ.
        return a[:1] @ b

    def lift(self, x: ArrayLike) -> Array:
        value = jnp.asarray(x, complex)[None]
        return jnp.pad(value, [(0, self.order)] + [(0, 0)] * (value.ndim - 1))

    def constants(self, values: Sequence[Fraction]) -> Array:
        return self.lift(super().constants(values))

    def image(self, layout: Layout, table: Array, states: Array) -> Array:
        images = (
            _raised(apply(layout, -1j * table[k], states[: len(states) - k]), k)
            for k in range(min(self.degree, self.order) + 1)
        )
        return sum(images, jnp.zeros_like(states))
