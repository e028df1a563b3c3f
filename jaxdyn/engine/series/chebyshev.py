"""Unitary steps by Chebyshev series, in pure JAX: the GPU form, and the CPU kernel's reference.

The expansion is that of Tal-Ezer and Kosloff, J. Chem. Phys. 81, 3967 (1984).

The host waits for a GPU at every turn of a loop of traced length. So there is one such loop, whose
every *turn* sums the next few terms of whichever series is under way. Numbers, and never
branches, open and close a series. The reverse pass undoes each step instead of storing it.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from jaxdyn.engine.series.double import Series, merged
from jaxdyn.spaces.layout import Layout
from jaxdyn.spaces.space import Hops
from jaxdyn.spaces.tables import apply_hops, by_hop, correlation, enclosure, mixed, overlaps
from jaxdyn.support.loops import in_turns, multiples, unrolled
from jaxdyn.support.rules import Arrays, Indices

# Past this ∫‖H‖dt a step would run for hours, and keep only a few digits.
MAX_ACTION = 1e9
_TOLERANCE = 1e-15

_MAX_RADIUS = 3.0
# A series for a smaller radius would be too short to have the right higher derivatives.
_MIN_RADIUS = 1e-2
# A GPU loop unrolls this many Chebyshev terms between two checks by the host. The recurrence
# rotates three buffers, so a multiple of three leaves each in place and XLA copies none.
_UNROLLED_FORWARDS = (9, 12, 18)
# The reverse pass has more vectors alive, and unrolls fewer terms.
_UNROLLED_BACKWARDS = 6
_MOST_TERMS = 36
# The terms of the power series of a Bessel function.
_BESSEL = 14
# The tables of this many steps are in memory at a time.
_PLANNED = 32
# A sum over a state takes launches of its own. So the derivatives in up to this many weights are
# gathered for each basis state, at half a state of memory each, and summed once in a turn. In a
# sector that saves no pass.
_MOST_GATHERED = 2


class _Plan(NamedTuple):
    """A step exp(−iA) is `repeats` times 1 + Σ_n c_n T_n((A − centre)/radius), of `turns` turns."""

    centre: Float[Array, "*steps"]
    radius: Float[Array, "*steps"]
    half: Float[Array, "*steps"]
    phase_less_one: Complex[Array, "*steps"]
    repeats: Int[Array, "*steps"]
    turns: Int[Array, "*steps"]

    def at(self, step: Array) -> "_Plan":
        return _Plan(*(x[step] for x in self))

    def coefficients(self, n: Int[Array, " n"]) -> Complex[Array, " n"]:
        """c_n = 2 (−i)^n J_n(2·half) times the phase; c_0 has half of that, less 1."""
        half, rest = self.half, jnp.zeros(len(n))
        for k in range(_BESSEL, 0, -1):
            rest = -(half**2) / (k * (k + n)) * (1 + rest)
        leading = [2 * (-1j) ** (k % 4) / math.factorial(k) for k in range(_MOST_TERMS)]
        plain = jnp.where(n > 0, jnp.array(leading)[n] * half ** (1.0 * n) * (1 + rest), rest)
        return plain * (1 + self.phase_less_one) + (n == 0) * self.phase_less_one

    def table(
        self, layout: Layout, tables: Array, weights: Sequence[Array] | Array, active: Array
    ) -> Hops:
        diagonal, *others = mixed(layout, tables, weights)
        return tuple(
            jnp.where(active, x / self.radius, 0) for x in (diagonal - self.centre, *others)
        )

    def falling(self, size: int, i: Array, active: Array) -> "_Factors":
        """Those of Clenshaw's recurrence, for each term of turn i."""
        top = size * self.turns - 1
        n = top - size * lax.rem(i, self.turns) - np.arange(size)
        image = jnp.where(n < top, jnp.minimum(n + 1.0, 2), 0)
        return _Factors(image, 1.0 * (n < top - 1), jnp.where(active, self.coefficients(n), 0))

    def rising(self, size: int, i: Array, active: Array, turned: Array) -> "_Factors":
        """Those of T_n's own recurrence. Once `turned`, it exchanges its vectors and runs down."""
        n = size * lax.rem(i, self.turns) + np.arange(size)
        return _Factors(
            jnp.where(turned, 2.0 * (n > 0), jnp.minimum(n, 2)),
            jnp.where(turned, jnp.where(n > 0, 1.0, -1.0), n > 1),
            jnp.where(active & ~turned, self.coefficients(n).conj(), 0),
        )


class _Factors(NamedTuple):
    """A recurrence goes on to image · H·newer − older · older. Its term has this coefficient."""

    image: Float[Array, "*terms"]
    older: Float[Array, "*terms"]
    coefficient: Complex[Array, "*terms"]

    def following(self, layout: Layout, table: Hops, newer: Array, older: Array) -> Array:
        return self.image * apply_hops(layout, table, newer) - self.older * older


class _Clenshaw(NamedTuple):
    """b_n = c_n·state + 2H·b_{n+1} − b_{n+2}. With H for 2H, b_0 is the change of the state."""

    state: Array
    newer: Array
    older: Array

    def changed(self, now: Bool[Array, ""]) -> "_Clenshaw":
        """The same, with the change of the series that has just closed added to the state."""
        return self._replace(state=jnp.where(now, self.state + self.newer, self.state))

    def next(self, layout: Layout, table: Hops, factors: _Factors) -> "_Clenshaw":
        newest = factors.following(layout, table, self.newer, self.older)
        # The barrier keeps XLA from computing a term again within each of its readers.
        return lax.optimization_barrier(
            _Clenshaw(self.state, newest + factors.coefficient * self.state, self.newer)
        )


class _Recurrences(NamedTuple):
    """Clenshaw's sums of the state, the last two T_n λ, and the derivatives so far.

    `pulled` is that in the table. Those in the weights are the sums of the arrays `found`.
    """

    sums: _Clenshaw
    newer: Array
    older: Array
    pulled: Complex[Array, " slots"]
    found: Arrays


class _Reverse(NamedTuple):
    """The adjoint λ, its recurrences, and the cotangents of the tables and of the weights."""

    adjoint: Array
    sums: _Clenshaw
    newer: Array
    older: Array
    tables_bar: Complex[Array, "parts slots"]
    weights_bar: Float[Array, "steps wanted"]


class _Both(NamedTuple):
    """The factors of both recurrences, and whether a term opens that of the adjoint."""

    falling: _Factors
    rising: _Factors
    opens: Bool[Array, "*terms"]


def _plan(layout: Layout, tables: Array, weights: Array, tolerance: Array, size: int) -> _Plan:
    def one(row: Array) -> _Plan:
        centre, radius = enclosure(layout, mixed(layout, lax.stop_gradient(tables), row))
        radius = jnp.where(radius <= MAX_ACTION, jnp.maximum(radius, _MIN_RADIUS), jnp.nan)
        repeats = jnp.nan_to_num(jnp.ceil(radius / _MAX_RADIUS), nan=1.0)
        half, n = radius / repeats / 2, np.arange(1.0, _MOST_TERMS)
        left_out = (4 * half**n / np.cumprod(n))[size - 1 :: size]
        angle = centre / repeats
        phase_less_one = -2 * jnp.sin(angle / 2) ** 2 - 1j * jnp.sin(angle)
        turns = 1 + jnp.sum(left_out > tolerance / repeats)
        return _Plan(centre, radius, half, phase_less_one, repeats.astype(int), turns)

    if len(weights) <= 4 * _PLANNED:
        return jax.vmap(one)(lax.stop_gradient(weights))
    return lax.map(one, lax.stop_gradient(weights), batch_size=_PLANNED)


def _propagate(
    layout: Layout, tolerance: Array, stops: Array, tables: Array, weights: Array, states: Array
) -> Array:
    # Each size of table takes a launch in every turn, and those are to be fewer than the terms.
    sizes = len({hop.slots.stop - hop.slots.start for hop in layout.hops})
    size = next((n for n in _UNROLLED_FORWARDS if n >= 6 + sizes), _UNROLLED_FORWARDS[-1])
    plans, columns = _plan(layout, tables, weights, tolerance, size), list(weights.T)

    def turn(step: Array, i: Array, active: Array, sums: _Clenshaw) -> _Clenshaw:
        plan = plans.at(step)
        table = plan.table(layout, tables, [x[step] for x in columns], active)
        factors = lax.optimization_barrier(plan.falling(size, i, active))
        sums = lax.optimization_barrier(sums.changed(lax.rem(i, plan.turns) == 0))
        return unrolled(lambda x, own: (x.next(layout, table, own), None), sums, factors, size)[0]

    def stretch(state: Array, span: tuple[Array, Array]) -> tuple[Array, Array]:
        zero = jnp.zeros_like(state)
        sums = in_turns(turn, plans.repeats * plans.turns, *span, _Clenshaw(state, zero, zero))
        return (sums.state + sums.newer,) * 2

    return lax.scan(stretch, states, (jnp.pad(stops, (1, 0))[:-1], stops))[1]


def _pull_back(
    layout: Layout,
    wanted: Indices,
    tolerance: Array,
    stops: Array,
    tables: Array,
    weights: Array,
    outputs: Array,
    cotangents: Array,
) -> Arrays:
    """Each repeat takes two sweeps, with the adjoint λ after it and the state ψ before it.

    The first undoes the repeat, and leaves the last two of the vectors T_n λ. The second runs those
    down again beside Clenshaw's b_n of ψ, for the derivative Σ_n 2 <T_n λ|dH|b_{n+1}>.
    """
    weights, end = weights[::-1], len(weights)
    parts = [c for c in range(len(tables)) if (2 if c else 1) in wanted]
    plans = _plan(layout, tables, weights, tolerance, _UNROLLED_BACKWARDS)

    gathers = len(parts) <= _MOST_GATHERED and layout.space.is_whole

    def shares(bra: Array, ket: Array) -> Arrays:
        if not gathers:
            return (overlaps(layout, tables, [bra], ket, [(0, c) for c in parts]),)
        images = (apply_hops(layout, by_hop(layout, tables[c], c), ket) for c in parts)
        return tuple((bra.conj() * image).real for image in images)

    def two_terms(
        table: Hops, carry: tuple[Array, _Recurrences], factors: _Both
    ) -> tuple[tuple[Array, _Recurrences], None]:
        """Each vector is written once, and so where it lies."""
        adjoint, start = carry

        def term(carry: _Recurrences, factors: _Both) -> tuple[_Recurrences, None]:
            (sums, newer, older, pulled, found), (falling, rising, opens) = carry, factors
            more = shares(newer, sums.newer)
            found = tuple(x + falling.image * y for x, y in zip(found, more, strict=True))
            if 0 in wanted:
                pulled += falling.image * correlation(layout, newer, sums.newer)
            # Sums must have read the vectors before those are overwritten, or XLA would copy them.
            if 0 in wanted or not gathers:
                sums, newer, found, pulled = lax.optimization_barrier((sums, newer, found, pulled))
            newest = jnp.where(opens, adjoint, rising.following(layout, table, newer, older))
            carry = _Recurrences(sums.next(layout, table, falling), newest, newer, pulled, found)
            return lax.optimization_barrier(carry), None

        end, _ = unrolled(term, start, factors, 2)
        first, second = factors.rising.coefficient
        return (adjoint + (first * end.older + second * end.newer), end), None

    def turn(step: Array, i: Array, active: Array, carry: _Reverse) -> _Reverse:
        adjoint, sums, newer, older, tables_bar, weights_bar = carry
        plan = plans.at(step)
        opens, second = lax.rem(i, plan.turns) == 0, lax.rem(lax.div(i, plan.turns), 2) == 1
        falling = plan.falling(_UNROLLED_BACKWARDS, i, active)
        c = falling.coefficient
        factors = _Both(
            falling._replace(coefficient=jnp.where(second, c, c.conj())),
            plan.rising(_UNROLLED_BACKWARDS, i, active, second),
            (np.arange(_UNROLLED_BACKWARDS) == 0) & opens & ~second,
        )
        body = functools.partial(two_terms, plan.table(layout, tables, weights[step], active))
        found = (jnp.zeros(newer.shape),) * len(parts) if gathers else (jnp.zeros(len(parts)),)
        sums, pulled = sums.changed(opens & second), jnp.zeros_like(tables[0])
        start = (adjoint, _Recurrences(sums, newer, older, pulled, found))
        factors = jax.tree.map(lambda x: x.reshape(-1, 2), factors)
        (adjoint, (sums, newer, older, pulled, found)), _ = lax.scan(body, start, factors)
        slopes = jnp.array([x.sum() for x in found]) if gathers else found[0]
        share = jnp.where(active & second, 1 / plan.radius, 0)
        if 0 in wanted:
            tables_bar += jnp.outer(weights[step], share * pulled)
        weights_bar = weights_bar.at[step].add(share * slopes)
        return _Reverse(adjoint, sums, newer, older, tables_bar, weights_bar)

    def stretch(
        carry: tuple[Array, Array, Array], data: tuple[Array, Array, Array, Array]
    ) -> tuple[tuple[Array, Array, Array], None]:
        # Without the barrier, the forward vectors would live on beside the new ones.
        first, last, state, cotangent = lax.optimization_barrier(data)
        (a, b, c, d), (adjoint, tables_bar, weights_bar) = multiples(state, [0] * 4), carry
        start = _Reverse(
            adjoint + cotangent.conj(), _Clenshaw(state, a, b), c, d, tables_bar, weights_bar
        )
        done = in_turns(turn, 2 * plans.repeats * plans.turns, end - last, end - first, start)
        return (done.adjoint, done.tables_bar, done.weights_bar), None

    start = (jnp.zeros_like(outputs[0]), jnp.zeros_like(tables), jnp.zeros((end, len(parts))))
    data = (jnp.pad(stops, (1, 0))[:-1], stops, outputs, cotangents)
    (adjoint, tables_bar, found), _ = lax.scan(stretch, start, data, reverse=True)
    weights_bar = jnp.zeros_like(weights).at[:, np.array(parts, int)].set(found[::-1])
    return tables_bar, weights_bar, adjoint.conj()


@dataclasses.dataclass(frozen=True)
class Chebyshev(Series):
    """For a Hermitian generator that is constant on each step."""

    def allowance(self, tolerance: Float[Array, ""] | None) -> ArrayLike:
        """The share of a tolerance that cutting the series may use."""
        return _TOLERANCE if tolerance is None else tolerance

    def rounding(self, action: Float[Array, " steps"], degree: int) -> Float[Array, " steps"]:
        """The roundings that a step costs: one of the state, and a few of its change."""
        return (action > 0) + 3 * action

    def value(self, fixed: Arrays, inputs: Arrays) -> Arrays:
        (tolerance, stops, _), (tables, drift, controls, states) = fixed, inputs
        return (
            _propagate(
                self.layout, tolerance, stops, tables, merged(drift, controls)[:, 0], states
            ),
        )

    def pullback(
        self, fixed: Arrays, inputs: Arrays, outputs: Arrays, cotangents: Arrays, wanted: Indices
    ) -> Arrays:
        (tolerance, stops, _), (tables, drift, controls, _) = fixed, inputs
        args = (tolerance, stops, tables, merged(drift, controls)[:, 0], *outputs, *cotangents)
        tables, weights, states = _pull_back(self.layout, wanted, *args)
        return tables, weights[:, 0], weights[:, None, 1:], states


def propagate(
    layout: Layout,
    tables: Complex[Array, "parts slots"],
    widths: Float[Array, " steps"],
    amplitudes: Float[Array, "steps controls"],
    stops: Int[Array, " outputs"],
    states: Complex[Array, "columns dim"],
    tolerance: Float[Array, ""] | float,
    *,
    use_kernel: bool = True,
) -> Complex[Array, "outputs columns dim"]:
    """Evolve under H_0 + Σ_c amplitudes[j, c] H_c for widths[j], and give the states at `stops`."""
    steps = (widths, (widths[:, None] * amplitudes)[:, None], stops, jnp.zeros(len(widths), bool))
    return Chebyshev(layout, True, use_kernel).run(tables, *steps, states, tolerance)
