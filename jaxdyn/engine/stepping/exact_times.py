"""What float64 rounds off the times of a schedule, worked out in fixed point and put back."""

import math
from fractions import Fraction
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxdyn.drives.pulse import splits_equally
from jaxdyn.drives.schedule import Schedule
from jaxdyn.engine.stepping.substeps import Grid, Numbers
from jaxdyn.precision import fixed as fx
from jaxdyn.precision.fixed import Limbs

# A difference of two times can cancel 53 bits.
_SPARE_LIMBS = 4


class Corrections(NamedTuple):
    """For each step: its true width over its float64 one, and the errors of its span and origin."""

    stretch: Limbs
    span: Limbs
    origin: Limbs

    def applied(self, numbers: Numbers, grid: Grid) -> Numbers:
        """`numbers`, which are in fixed point, with exact times."""
        limbs = len(numbers.lengths)
        stretch, span, origin = (fx.pad(x, 0, limbs - len(x)) for x in self)
        share = fx.from_float(1 / jnp.maximum(jnp.diff(grid.ends, prepend=0), 1), limbs)
        return numbers._replace(
            lengths=fx.multiply(numbers.lengths, stretch),
            paces=fx.tidy(numbers.paces + fx.multiply(span, share)),
            origins=fx.tidy(numbers.origins + origin),
        )


def _scaled(x: Limbs, exponents: Array) -> Limbs:
    return jax.vmap(lambda one, k: fx.ldexp(one, k, len(x)), (-1, 0), -1)(fx.carry(x), exponents)


def _true_times(edges: Array, times: Array, exponents: Array, limbs: int) -> Limbs:
    """times / 2^exponents, where an edge of an equal split is that exact share of the duration."""
    count, top = len(edges) - 1, fx.exponent_above(edges[-1])
    index, bits = jnp.searchsorted(edges, times), count.bit_length()
    part = jnp.asarray(fx.constants([Fraction(2**bits, count)], limbs))
    part = fx.multiply(part, fx.from_float(edges[-1:], limbs, -top))
    on_edge = splits_equally(edges) & (edges[index] == times)
    shares = fx.multiply(part, fx.from_float(index * on_edge, limbs, top - exponents - bits))
    return jnp.where(on_edge[None, None], shares, fx.from_float(times, limbs, -exponents))


def _reciprocal(x: Limbs) -> Limbs:
    """1/x for x near 1, by Newton's iteration."""
    one, rounds = fx.from_float(jnp.ones(x.shape[2:]), len(x)), math.ceil(math.log2(len(x) / 2))

    def refine(_: Array, y: Limbs) -> Limbs:
        return y + fx.multiply(y, one - fx.multiply(x, y))

    return lax.fori_loop(0, rounds, refine, fx.from_float(1 / fx.to_float(x), len(x)))


def corrections(schedule: Schedule, limbs: int) -> Corrections:
    """The corrections of every step, which have no derivatives."""
    schedule, wide = lax.stop_gradient(schedule), limbs + _SPARE_LIMBS
    start, end, opens, closes = schedule.bounds.T
    # The width of each step, the time from its interval's start to its own, and that interval.
    low, high = jnp.concatenate([start, opens, opens]), jnp.concatenate([end, start, closes])
    outer, inner = fx.exponent_above(high), fx.exponent_above(high - low)
    both = _true_times(schedule.edges, jnp.append(high, low), jnp.tile(outer, 2), wide)
    gaps = _scaled(both[..., : len(high)] - both[..., len(high) :], outer - inner)
    gaps = jnp.where((high > low)[None, None], gaps, 0)
    (width, offset, length), (k_width, k_offset, k_length) = (
        jnp.split(x, 3, axis=-1) for x in (gaps, inner)
    )
    lasts, varies = end > start, (closes > opens) & (schedule.degree > 0)

    def divided(x: Limbs, y: Limbs, defined: Array) -> Limbs:
        one = fx.from_float(jnp.ones(len(defined)), wide)
        return fx.multiply(x, _reciprocal(jnp.where(defined[None, None], y, one)))

    def where(defined: Array, x: Limbs, otherwise: float) -> Limbs:
        plain = fx.from_float(jnp.full(len(defined), otherwise), wide)
        return fx.carry(jnp.where(defined[None, None], x, plain))[:limbs]

    stretch = where(lasts, divided(width, fx.from_float(end - start, wide, -k_width), lasts), 1.0)
    if not schedule.degree:
        return Corrections(stretch, 0 * stretch, 0 * stretch)
    span, origin = (
        _scaled(divided(x, length, varies), 1 + k - k_length)
        for x, k in ((width, k_width), (offset, k_offset))
    )
    origin = origin.at[0, 0].add(-1)
    return Corrections(
        stretch,
        where(varies, span - fx.from_float(schedule.spans, wide), 0.0),
        where(varies, origin - fx.from_float(schedule.origins, wide), 0.0),
    )
