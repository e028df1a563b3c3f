"""Products of a chain's small matrices. On a CPU the kernel takes a third of the time of XLA."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from jaxdyn.support import native
from jaxdyn.support.rules import Arrays, Indices, Moving, Rule

# With fewer multiplications than this, a product is not worth a call.
_SMALL = 2**12


def times(
    a: Inexact[Array, "m k"], b: Inexact[Array, "*stack k n"]
) -> Inexact[Array, "*stack m n"]:
    """a @ b."""
    if len(a) * b.size < _SMALL:
        return jnp.einsum("mk,...kn->...mn", a, b)
    kind = jnp.result_type(a, b)
    return _Product()((), (jnp.asarray(a, kind), jnp.asarray(b, kind)))[0]


def joined_legs(a: Array, b: Array) -> Array:
    """The last leg of `a`, summed with the first of `b`."""
    flat = times(a.reshape(-1, a.shape[-1]), b.reshape(len(b), -1))
    return flat.reshape(*a.shape[:-1], *b.shape[1:])


@dataclasses.dataclass(frozen=True)
class _Product(Rule):
    in_kernel: bool = False

    def value(self, fixed: Arrays, inputs: Arrays) -> Arrays:
        if self.in_kernel:
            return (native.call("product", *self.shapes(fixed, inputs), *inputs),)
        return (jnp.einsum("mk,...kn->...mn", *inputs),)

    def tangent(self, fixed: Arrays, inputs: Arrays, outputs: Arrays, tangents: Moving) -> Arrays:
        a, b = inputs
        shares = [times(a, x) if i else times(x, b) for i, x in tangents.items()]
        return (sum(shares[1:], shares[0]),)

    def pullback(
        self, fixed: Arrays, inputs: Arrays, outputs: Arrays, cotangents: Arrays, wanted: Indices
    ) -> Arrays:
        (a, b), (bar,) = inputs, cotangents
        rows = jnp.moveaxis(bar, -2, 0).reshape(len(a), -1)
        return times(rows, b.swapaxes(-1, -2).reshape(-1, a.shape[1])), times(a.T, bar)

    def shapes(self, fixed: Arrays, inputs: Arrays) -> Sequence[jax.ShapeDtypeStruct]:
        a, b = inputs
        return (jax.ShapeDtypeStruct((*b.shape[:-2], len(a), b.shape[-1]), a.dtype),)

    def on_cpu(self) -> Rule:
        return _Product(native.available())
