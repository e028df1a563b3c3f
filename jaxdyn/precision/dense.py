"""Products and QRs of small matrices. On a CPU the kernel is the quicker at both."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Inexact

from jaxdyn.precision.linalg import singly
from jaxdyn.support import native
from jaxdyn.support.rules import Arrays, Indices, Moving, Rule

# With fewer multiplications than this, a product is not worth a call.
_SMALL = 2**12
# With more entries than this a matrix leaves the cache, and LAPACK's blocked QR is the quicker.
_CACHED = 2**18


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
            return native.call("product", self.shapes(fixed, inputs), *inputs)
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


def qr(matrix: Inexact[Array, "m n"]) -> tuple[Inexact[Array, "m n"], Inexact[Array, "n n"]]:
    """The thin QR of a matrix with m ≥ n. It has no derivatives.

    Where the columns leave room, Q goes on with the first rows that are free.
    """
    q, r = _Qr()((), (lax.stop_gradient(matrix),))
    return q, r


@dataclasses.dataclass(frozen=True)
class _Qr(Rule):
    in_kernel: bool = False

    def value(self, fixed: Arrays, inputs: Arrays) -> Arrays:
        (matrix,) = inputs
        if self.in_kernel and jnp.iscomplexobj(matrix) and matrix.size <= _CACHED:
            return native.call("qr", self.shapes(fixed, inputs), matrix)
        return tuple(singly(jnp.linalg.qr, matrix))

    def pullback(self, *arguments: object) -> Arrays:  # type: ignore[override]
        raise NotImplementedError("The bases of a chain are not differentiated.")

    def shapes(self, fixed: Arrays, inputs: Arrays) -> Sequence[jax.ShapeDtypeStruct]:
        (m, n), kind = inputs[0].shape, inputs[0].dtype
        return jax.ShapeDtypeStruct((m, n), kind), jax.ShapeDtypeStruct((n, n), kind)

    def on_cpu(self) -> Rule:
        return _Qr(native.available())


@functools.cache
def random_phases(rows: int, columns: int) -> Complex[np.ndarray, "rows columns"]:
    """A fixed matrix with no pattern, which keeps the norm of a vector on average."""
    angles = np.random.default_rng(0).random((rows, columns))
    return np.exp(2j * np.pi * angles) / np.sqrt(rows)


def leading_range(
    matrix: Complex[Array, "m n"], guess: Complex[Array, "m count"]
) -> Complex[Array, "m count"]:
    """A basis that holds more of `matrix` than `guess` does, by a round of subspace iteration.

    It stands in for an SVD at a fifth of the cost (Halko, Martinsson and Tropp, arXiv:0909.4061).
    The columns of `guess` must be generic in their span. Its basis is then ordered by weight, so
    that the two products lose none of the small directions to rounding.
    """
    rows = times(qr(guess)[0].conj().T, matrix)
    return qr(times(matrix, rows.conj().T))[0]
