"""Singular values far below float64, by peeling.

A round takes the float64 SVD of A and accepts the largest values. With their vectors U and V it
replaces A by the Schur complement A − AV (U†AV)⁻¹ U†A, in full precision. Rounding in U and V
changes the remaining values only by a relative 1e-11, so the vectors need no refinement. The
derivatives hold U and V fixed, and pass dA from round to round through the same two projections.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdyn.precision import fixed as fx
from jaxdyn.precision import wide_form
from jaxdyn.precision.fixed import Limbs
from jaxdyn.precision.linalg import safe_svd
from jaxdyn.precision.product import adjoint, product
from jaxdyn.support.guards import nan_unless
from jaxdyn.support.rules import Arrays, Indices, Moving

RELATIVE_ERROR = 1e-9
_ACCEPTED = 1e-5
# This many limbs hold a float64.
_SHORT = 4


class _Round(NamedTuple):
    """The next block is (1 − left·U†) A (1 − V·right). Value s of the round is number first + s."""

    u: Complex[Array, "m width"]
    v: Complex[Array, "n width"]
    left: Limbs
    right: Limbs
    accepted: Bool[Array, " width"]
    first: Int[Array, ""]


class _Rest(NamedTuple):
    """What is left to peel is `block` times 2^exponent. The values before `first` are accepted."""

    block: Limbs
    exponent: Int[Array, ""]
    values: Float[Array, " 2*size"]
    first: Int[Array, ""]


class _Progress(NamedTuple):
    rest: _Rest
    rounds: _Round | None
    done: Int[Array, ""]


def _inverse(pivot: Limbs, diagonal: Array, used: Array) -> Limbs:
    """The inverse of a nearly diagonal matrix, by Newton's iteration."""
    limbs = len(pivot)
    one = fx.from_float(jnp.eye(len(diagonal)), limbs)

    def refine(i: Array, x: Limbs) -> Limbs:
        # Each round doubles the limbs that are right.
        reach = jnp.minimum(used, (4 << i) + 2)
        return x + product(x, one - product(pivot, x, reach), reach)

    rounds = math.ceil(math.log2(fx.BITS * limbs / 30))
    return lax.fori_loop(0, rounds, refine, fx.from_float(jnp.diag(1 / diagonal), limbs))


def _short(x: Array) -> Limbs:
    return fx.from_float(x, _SHORT)


def _peel(wide: wide_form.Wide, floor: Array, record: bool) -> tuple[Array, _Round | None, Array]:
    """The values and, if they are recorded, the rounds and their number."""
    limbs, size = len(wide) // 3, min(wide.shape[2:])
    width = min(size, max(4, min(size // 4, 48)))
    most = min(size, size // width + math.ceil(limbs * fx.BITS / -math.log2(_ACCEPTED))) + 1

    top = wide_form.exponent_of(wide)

    def one_round(
        block: Limbs, exponent: Array, values: Array, first: Array
    ) -> tuple[_Rest, _Round | None]:
        shift = fx.exponent_of(block) - 3
        block, exponent = fx.ldexp(block, -shift, limbs), exponent + shift
        # Leaving out the lower limbs makes the values the same to the last bit at any precision.
        planes = block[0] + (block[1] + (block[2] + block[3] / fx.BASE) / fx.BASE) / fx.BASE
        u, found, vh = safe_svd(lax.complex(planes[0], planes[1]))
        scaled = found * fx.two_to(exponent)
        values = lax.dynamic_update_slice(values, scaled, (first,))
        accepted = (found[:width] > _ACCEPTED * found[0]) & (first + jnp.arange(width) < size)
        u, v = u[:, :width] * accepted[None], vh[:width].conj().T * accepted[None]
        # What has been peeled off has taken its share of the limbs.
        used = jnp.clip(limbs + 2 + (exponent - top) // fx.BITS, _SHORT + 3, limbs)
        rows, columns = product(_short(u.conj().T), block, used), product(block, _short(v), used)
        pivot = product(rows, _short(v)) + fx.from_float(jnp.diag(~accepted * 1.0), limbs)
        inverse = _inverse(pivot, jnp.where(accepted, found[:width], 1), used)
        right = product(inverse, rows, used)
        kept = (
            _Round(u, v, product(columns, inverse, used), right, accepted, first)
            if record
            else None
        )
        # Once the whole block is far under the floor, its float64 values are as good as any.
        first = jnp.where(scaled[0] > floor * 1e-3, first + accepted.sum(), size)
        return _Rest(fx.carry(block - product(columns, right, used)), exponent, values, first), kept

    def body(carry: _Progress) -> _Progress:
        state, rounds, count = carry
        state, kept = one_round(*state)
        return _Progress(
            state, jax.tree.map(lambda all, x: all.at[count].set(x), rounds, kept), count + 1
        )

    start = _Rest(wide_form.narrow(wide, top, limbs), top, jnp.zeros(2 * size), jnp.zeros((), int))
    shapes = jax.eval_shape(one_round, *start)[1]
    empty = jax.tree.map(lambda x: jnp.zeros((most, *x.shape), x.dtype), shapes)
    (*_, values, first), rounds, count = lax.while_loop(
        lambda c: (c.rest.first < size) & (c.done < most),
        body,
        _Progress(start, empty, jnp.zeros((), int)),
    )
    sound = (first >= size) & jnp.isfinite(wide).all()
    return jnp.where(sound, values[:size], jnp.nan), rounds, count


def _slots(this: _Round, size: int) -> Array:
    return jnp.where(this.accepted, this.first + jnp.arange(len(this.accepted)), size)


@dataclasses.dataclass(frozen=True)
class _Peeling(wide_form.FirstOrderRule):
    def value(self, fixed: Arrays, inputs: Arrays) -> Arrays:
        values, _, _ = _peel(inputs[0], fixed[0], record=False)
        return (values,)

    def tangent(self, fixed: Arrays, inputs: Arrays, outputs: Arrays, tangents: Moving) -> Arrays:
        (matrix,), (floor,), change = inputs, fixed, tangents[0]
        values, rounds, count = _peel(matrix, floor, record=True)
        exponent = wide_form.exponent_of(change)

        def forward(i: Array, carry: Arrays) -> Arrays:
            block, changes = carry
            this = jax.tree.map(lambda x: x[i], rounds)
            rows = product(_short(this.u.conj().T), block)
            found = jnp.diagonal(fx.to_float(rows, exponent) @ this.v).real
            block -= product(this.left, rows)
            block -= product(product(block, _short(this.v)), this.right)
            return block, changes.at[_slots(this, len(values))].set(found, mode="drop")

        start = (wide_form.narrow(change, exponent, len(matrix) // 3), 0 * values)
        return (jnp.where(values <= floor, 0, lax.fori_loop(0, count, forward, start)[1]),)

    def pullback(
        self, fixed: Arrays, inputs: Arrays, outputs: Arrays, cotangents: Arrays, wanted: Indices
    ) -> Arrays:
        (matrix,), (floor,), (values_bar,) = inputs, fixed, cotangents
        values, rounds, count = _peel(matrix, floor, record=True)
        limbs, weights = len(matrix) // 3, values_bar * (values > floor)
        exponent = fx.exponent_above(jnp.abs(weights).max())

        def backward(i: Array, total: Limbs) -> Limbs:
            this = jax.tree.map(lambda x: x[count - 1 - i], rounds)
            total -= product(_short(this.u), product(adjoint(this.left), total))
            total -= product(product(total, adjoint(this.right)), _short(this.v.conj().T))
            own = jnp.append(weights, 0)[_slots(this, len(values))]
            return total + fx.from_float(this.u * own[None] @ this.v.conj().T, limbs, -exponent)

        total = lax.fori_loop(0, count, backward, jnp.zeros((limbs, *matrix.shape[1:])))
        poison = nan_unless(jnp.isfinite(weights + values).all())
        return (wide_form.widen(total, exponent, 3 * limbs) * poison,)


def singular_values(matrix: wide_form.Wide, floor: Float[Array, ""]) -> Float[Array, " n"]:
    """The singular values, descending. Those beneath `floor` have no derivative."""
    values = _Peeling()((lax.stop_gradient(floor),), (matrix,))[0]
    # Values from different rounds that tie may be out of order in their last digits.
    return jnp.sort(values, descending=True)
