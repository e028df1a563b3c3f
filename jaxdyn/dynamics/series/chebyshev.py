"""Unitary steps by Chebyshev series, in pure JAX: the GPU path, and the CPU kernel's reference.

The reverse pass undoes each step instead of storing it, so its memory does not grow with the
number of steps.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from jaxdyn._autodiff import Arrays, Indices
from jaxdyn.dynamics.operator.layout import Layout
from jaxdyn.dynamics.operator.tables import apply
from jaxdyn.dynamics.series.double import Series, merged

# Past this ∫‖H‖dt a step would run for hours, and keep only a few digits.
MAX_ACTION = 1e9
_TOLERANCE = 1e-15

_MAX_RADIUS = 3.0
# A series for a smaller radius would be too short to have the right higher derivatives.
_MIN_RADIUS = 1e-2
_TERMS = 34


def _bessel_series() -> np.ndarray:
    """Row n holds the coefficients of J_n(x) in powers of x/2, less the 1 in J_0."""
    series = np.zeros((_TERMS, _TERMS + 1))
    for n in range(_TERMS):
        for k in range((_TERMS - n) // 2 + 1):
            series[n, n + 2 * k] = (-1) ** k / (math.factorial(k) * math.factorial(k + n))
    series[0, 0] = 0
    return series


class _Series(NamedTuple):
    """exp(−iA) = (1 + Σ_{n ≤ degree} coefficients[n] T_n(table))^repeats."""

    table: Complex[Array, " slots"]
    coefficients: Complex[Array, " terms"]
    degree: Int[Array, ""]
    repeats: Int[Array, ""]
    radius: Float[Array, ""]


def _series(layout: Layout, table: Complex[Array, " slots"], tolerance: Array) -> _Series:
    centre = radius = jnp.zeros(())
    for hop in layout.hops:
        values = lax.stop_gradient(table[hop.slots])
        if any(hop.shift):
            radius += jnp.abs(values).max()
        else:
            low, high = values.real.min(), values.real.max()
            centre, radius = centre + (high + low) / 2, radius + (high - low) / 2
    radius = jnp.where(radius <= MAX_ACTION, jnp.maximum(radius, _MIN_RADIUS), jnp.nan)
    repeats = jnp.nan_to_num(jnp.ceil(radius / _MAX_RADIUS), nan=1.0)
    powers = (radius / repeats / 2) ** np.arange(_TERMS + 1)
    n = np.arange(_TERMS)
    left_out = 4 * powers[:-1] / np.cumprod(np.maximum(n, 1.0))
    degree = jnp.clip(jnp.sum(left_out > tolerance / repeats) - 1, 2, _TERMS - 1)
    coefficients = (
        np.where(n, 2, 1) * np.array([1, -1j, -1, 1j])[n % 4] * (_bessel_series() @ powers)
    )
    angle = centre / repeats
    phase_less_one = -2 * jnp.sin(angle / 2) ** 2 - 1j * jnp.sin(angle)
    coefficients = (coefficients * (1 + phase_less_one)).at[0].add(phase_less_one)
    table = table.at[layout.hops[0].slots].add(-centre) / radius
    return _Series(table, coefficients, degree, repeats.astype(int), radius)


def _sum(layout: Layout, series: _Series, state: Array) -> tuple[Array, Array, Array]:
    """One repeat applied to `state`, and the last two Chebyshev vectors."""

    def term(n: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        total, older, newer = carry
        newest = 2 * apply(layout, series.table, newer) - older
        return total + series.coefficients[n] * newest, newer, newest

    first = apply(layout, series.table, state)
    total = series.coefficients[0] * state + series.coefficients[1] * first
    total, older, newer = lax.fori_loop(2, series.degree + 1, term, (total, state, first))
    return state + total, older, newer


def _propagate(
    layout: Layout, tolerance: Array, stops: Array, tables: Array, weights: Array, states: Array
) -> Array:
    def step(j: Array, state: Array) -> Array:
        series = _series(layout, weights[j] @ tables, tolerance)
        return lax.fori_loop(0, series.repeats, lambda _, x: _sum(layout, series, x)[0], state)

    def stretch(state: Array, span: tuple[Array, Array]) -> tuple[Array, Array]:
        state = lax.fori_loop(*span, step, state)
        return state, state

    return lax.scan(stretch, states, (jnp.pad(stops, (1, 0))[:-1], stops))[1]


def _undo(layout: Layout, series: _Series, state: Array, adjoint: Array, pulled: Array) -> Arrays:
    """Take the state and its adjoint back through one repeat, and add the table's cotangent.

    The adjoint runs through Clenshaw's recurrence from the top degree down. It meets the state's
    Chebyshev vectors in that order, so those are run backwards too, and none is stored.
    """
    inverse = series._replace(coefficients=series.coefficients.conj())
    state = _sum(layout, inverse, state)[0]
    _, lower, upper = _sum(layout, series, state)

    def term(i: Array, carry: Arrays) -> Arrays:
        pulled, lower, upper, newer, older = carry
        n = series.degree - i
        newest = inverse.coefficients[n] * adjoint + 2 * apply(layout, series.table, newer) - older
        image, pull = jax.vjp(lambda table: apply(layout, table, lower), series.table)
        pulled += jnp.where(n == 1, 1, 2) / series.radius * pull(newest.conj())[0]
        return pulled, 2 * image - upper, lower, newest, newer

    zero = jnp.zeros_like(adjoint)
    pulled, _, _, newer, older = lax.fori_loop(
        0, series.degree, term, (pulled, lower, upper, zero, zero)
    )
    change = inverse.coefficients[0] * adjoint + apply(layout, series.table, newer) - older
    return state, adjoint + change, pulled


def _pull_back(
    layout: Layout,
    tolerance: Array,
    stops: Array,
    tables: Array,
    weights: Array,
    outputs: Array,
    cotangents: Array,
) -> Arrays:
    def step(i: Array, carry: Arrays) -> Arrays:
        state, adjoint, tables_bar, weights_bar = carry
        j = -1 - i
        series = _series(layout, weights[j] @ tables, tolerance)
        start = (state, adjoint, jnp.zeros_like(series.table))
        state, adjoint, pulled = lax.fori_loop(
            0, series.repeats, lambda _, x: _undo(layout, series, *x), start
        )
        tables_bar += jnp.outer(weights[j], pulled)
        return state, adjoint, tables_bar, weights_bar.at[j].set((tables @ pulled).real)

    def stretch(carry: Arrays, data: Arrays) -> tuple[Arrays, None]:
        first, last, state, cotangent = data
        start = (state, carry[0] + cotangent.conj(), *carry[1:])
        return lax.fori_loop(-last, -first, step, start)[1:], None

    start = tuple(jnp.zeros_like(x) for x in (outputs[0], tables, weights))
    data = (jnp.pad(stops, (1, 0))[:-1], stops, outputs, cotangents)
    (adjoint, tables_bar, weights_bar), _ = lax.scan(stretch, start, data, reverse=True)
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
        weights = merged(*inputs[1:3])[:, 0]
        return (_propagate(self.layout, fixed[0], fixed[1], inputs[0], weights, inputs[3]),)

    def pullback(
        self, fixed: Arrays, inputs: Arrays, outputs: Arrays, cotangents: Arrays, wanted: Indices
    ) -> Arrays:
        args = (*fixed[:2], inputs[0], merged(*inputs[1:3])[:, 0], *outputs, *cotangents)
        tables, weights, states = _pull_back(self.layout, *args)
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
