"""exp(−iτH)·ψ and H·ψ in fixed point, for a Hermitian table.

The Taylor series is summed by Horner's rule, y_{n−1} = ψ − i (τ/n) H y_n. An error in y_n is
multiplied by (τ‖H‖)^n/n!, so the CPU kernel gives the late terms fewer limbs. The JAX form, for
other devices, uses them all.
"""

import functools
import math
from collections.abc import Callable
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jaxtyping import Array, Float, Int

from jaxdyn.precision import fixed as fx
from jaxdyn.precision.fixed import Limbs
from jaxdyn.spaces.layout import Layout
from jaxdyn.spaces.tables import apply, correlation
from jaxdyn.support.native import call, on_cpu
from jaxdyn.support.pytrees import Tree
from jaxdyn.support.rules import Arrays
from jaxdyn.support.unstable import unvmap_max

# The largest τ‖H‖ of one series. Its terms grow to e^6 before they cancel.
MAX_REACH = 6.0
# The host waits for a GPU once in this many terms.
_TURN = 16


def _complex(x: Limbs) -> Array:
    return lax.complex(x[:, 0], x[:, 1])


def _planes(x: Array) -> Limbs:
    return jnp.stack([x.real, x.imag], axis=1)


def _lowered(x: Array, k: Array) -> Array:
    return lax.dynamic_slice_in_dim(fx.pad(x, len(x), 0), len(x) - k, len(x))


def _apply(layout: Layout, table: Limbs, x: Limbs) -> Limbs:
    def add(k: Array, total: Limbs) -> Limbs:
        image = apply(layout, _complex(table)[k], _lowered(_complex(x), k))
        return fx.carry(total + _planes(image))

    return lax.fori_loop(0, len(table), add, jnp.zeros_like(x))


def _scaled(factor: Float[Array, " limbs"], x: Limbs, phase: complex) -> Limbs:
    index = np.subtract.outer(np.arange(len(x)), np.arange(len(x)))
    return fx.turn(fx.carry(jnp.tensordot(factor[index] * (index >= 0), x, 1)), phase)


def _correlate(layout: Layout, adjoint: Limbs, x: Limbs) -> Limbs:
    """Σ conj(adjoint) · moved x for each slot. Thirds of limbs keep the long sums exact."""

    def add(i: Array, total: Limbs) -> Limbs:
        k, place = i // 3, fx.two_to(7 * (i % 3))
        third = jnp.round(adjoint[k] / place)
        third -= jnp.where(i % 3 < 2, 128 * jnp.round(adjoint[k] / place / 128), 0)
        against = functools.partial(correlation, layout, lax.complex(third[0], third[1]))
        sums = jax.vmap(against)(_complex(x))
        return fx.carry(total + place * fx.carry(_lowered(_planes(sums), k)))

    return lax.fori_loop(0, 3 * len(x), add, jnp.zeros((len(x), 2, layout.n_slots)))


def _horner(layout: Layout, table: Limbs, factor: Array, states: Limbs, partial: Limbs) -> Limbs:
    return fx.carry(states + _scaled(factor, _apply(layout, table, partial), -1j))


def _over_terms(
    needed: Array, body: Callable[[Array, Tree], Tree], carry: Tree, *, falling: bool
) -> Tree:
    """Run `body(n, carry)` over the needed terms, and a few more that have to change nothing."""
    if len(needed) == 1:
        return body(jnp.array(0), carry)
    turns = jnp.maximum(-(unvmap_max(jnp.sum(needed > 0)) // -_TURN), 2)

    def turn(i: Array, carry: Tree) -> Tree:
        n = _TURN * i + np.arange(_TURN)
        order = _TURN * turns - 1 - n if falling else n
        return lax.scan(lambda x, k: (body(k, x), None), carry, order)[0]

    return lax.fori_loop(0, turns, turn, carry)


def _factor(factors: Array, needed: Array, n: Array) -> Array:
    return jnp.where(n < jnp.sum(needed > 0), factors[n], 0)


def _sum(layout: Layout, table: Limbs, factors: Array, needed: Array, states: Limbs) -> Limbs:
    def term(n: Array, partial: Limbs) -> Limbs:
        return _horner(layout, table, _factor(factors, needed, n), states, partial)

    return _over_terms(needed, term, states, falling=True)


def _pull_back(
    layout: Layout, table: Limbs, factors: Array, needed: Array, states: Limbs, adjoints: Limbs
) -> tuple[Limbs, Limbs]:
    def store(n: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        partials, partial = carry
        partials = lax.dynamic_update_index_in_dim(partials, partial, n, 0)
        return partials, _horner(layout, table, _factor(factors, needed, n), states, partial)

    start = (lax.broadcast(states, [len(needed)]), states)
    partials = _over_terms(needed, store, start, falling=True)[0]

    def term(n: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        pulled, total, newest = carry
        scaled = _scaled(_factor(factors, needed, n), newest, 1j)
        newest = _apply(layout, table, scaled)
        return pulled + _correlate(layout, scaled, partials[n]), total + newest, newest

    return _over_terms(needed, term, (jnp.zeros_like(table), adjoints, adjoints), falling=False)[:2]


def series(layout: Layout, table: Limbs, factors: Array, needed: Array, states: Limbs) -> Limbs:
    """The kernel's form of `_sum`."""
    return call("series", states, table, factors, needed, states, plan=layout.kernel_plan)


def series_pull_back(layout: Layout, table: Limbs, *args: Array) -> tuple[Limbs, ...]:
    """The kernel's form of `_pull_back`."""
    return tuple(call("series_pull_back", (table, args[-1]), table, *args, plan=layout.kernel_plan))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _run(
    kernel: Callable[..., Tree], reference: Callable[..., Tree], layout: Layout, *args: Array
) -> Tree:
    chosen = functools.partial(kernel, layout) if layout.space.has_limb_kernel else None
    return on_cpu(chosen, functools.partial(reference, layout), *args)


@functools.cache
def most_terms(limbs: int) -> int:
    """The length of the longest series."""
    depth = fx.BITS * (limbs - 2) * math.log(2)
    return next(n for n in range(7, 999) if math.lgamma(n + 1) - n * math.log(MAX_REACH) > depth)


def _terms(tau: Limbs, reach: Array) -> tuple[Float[Array, "terms limbs"], Int[Array, " terms"]]:
    """τ/n for each term, and the limbs that it needs."""
    limbs, n = len(tau), np.arange(most_terms(len(tau)))
    reciprocals = fx.constants([Fraction(1, int(k) + 1) for k in n], limbs)
    bits = n * jnp.log2(jnp.maximum(reach, 2.0**-10)) - scipy.special.gammaln(n + 1) / math.log(2)
    needed = jnp.minimum(limbs + jnp.ceil(bits / fx.BITS), limbs)
    factors = fx.multiply(tau[..., None], jnp.asarray(reciprocals))[:, 0].T
    return factors, jnp.where(needed > 2, needed, 0).astype(int)


def _first_term(limbs: int) -> tuple[Array, Array]:
    return jnp.eye(1, limbs), jnp.full(1, limbs, int)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def image(layout: Layout, table: Limbs, states: Limbs) -> Limbs:
    """−iH·ψ for each of the tidy `states`, of shape (limbs, 2, columns, dim)."""
    return _run(series, _sum, layout, fx.carry(table), *_first_term(len(table)), states) - states


def _image_backward(layout: Layout, saved: Arrays, cotangent: Limbs) -> tuple[Limbs, Limbs]:
    table, states = saved
    args = (fx.carry(table), *_first_term(len(table)), states, fx.carry(cotangent))
    pulled, adjoints = _run(series_pull_back, _pull_back, layout, *args)
    return fx.conj(fx.carry(pulled)), adjoints - args[-1]


image.defvjp(lambda layout, *xs: (image(layout, *xs), xs), _image_backward)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def exponential(layout: Layout, table: Limbs, tau: Limbs, reach: Array, states: Limbs) -> Limbs:
    """exp(−iτH)·ψ for each of the tidy `states`, where |τ| ‖H‖ ≤ reach ≤ MAX_REACH."""
    return _run(series, _sum, layout, fx.carry(table), *_terms(tau, reach), states)


def _exponential_backward(layout: Layout, saved: Arrays, cotangent: Limbs) -> Arrays:
    table, tau, reach, states = saved
    args = (fx.carry(table), *_terms(tau, reach), states, fx.carry(cotangent))
    pulled, adjoints = _run(series_pull_back, _pull_back, layout, *args)
    rate = fx.multiply(fx.conj(adjoints), image(layout, table, states)).sum(axis=(2, 3))
    tau_bar = fx.carry(rate.at[:, 1].set(0))
    return fx.conj(fx.carry(pulled)), tau_bar, jnp.zeros_like(reach), adjoints


exponential.defvjp(lambda layout, *xs: (exponential(layout, *xs), xs), _exponential_backward)
