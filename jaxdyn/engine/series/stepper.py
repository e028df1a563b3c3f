"""Steps under any generator and any piecewise-polynomial drive, in any arithmetic, in JAX.

A Hermitian generator that is constant takes the arithmetic's own exponential. Any other takes a
Taylor series in time, (n + 1) ψ_{n+1} = −i Σ_k H_k ψ_{n−k}. If ∫‖H‖ ≤ X out to R times the length
of the piece, the terms beyond N sum to at most e^X / R^N.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdyn.drives.schedule import Schedule
from jaxdyn.engine.scheme import Scheme
from jaxdyn.engine.series.kernel import exponential_of_jets
from jaxdyn.engine.stepping.arithmetic import Arithmetic, with_limbs
from jaxdyn.engine.stepping.jets import Jets
from jaxdyn.engine.stepping.reversible_loop import loop
from jaxdyn.engine.stepping.substeps import (
    MAX_GROWTH,
    TAYLOR_REACH,
    Grid,
    Numbers,
    short_enough,
    within_degree,
)
from jaxdyn.model.terms import Terms
from jaxdyn.spaces.layout import Layout
from jaxdyn.spaces.tables import cancelled, hermitian_tables, norm_bound, scatter
from jaxdyn.support.loops import unrolled
from jaxdyn.support.native import on_cpu


class Generator(NamedTuple):
    """The tables of the parts, and the numbers that drive them."""

    tables: Array
    numbers: Numbers


def local_series(
    ar: Arithmetic, numbers: Numbers, step: Array, offset: Array, start: Array, length: Array
) -> Array:
    """The drive as (degree + 1, parts) coefficients of the powers of s, at the point that lies
    offset + start + s · length pieces into `step`."""
    series = numbers.coefficients[..., step, :, :].astype(numbers.paces.dtype)
    count = series.shape[-2]
    if count == 1:
        return series
    moves = jnp.stack([ar.lift(offset) + start, length], axis=-1)
    line = ar.multiply(moves, numbers.paces[..., step, None])
    line = line.at[..., 0].add(numbers.origins[..., step])[..., None, None]

    def times_x(p: Array) -> Array:
        raised = jnp.concatenate([0 * p[..., :1, :], p[..., :-1, :]], axis=-2)
        return ar.multiply(line, jnp.stack([p, raised], axis=-3)).sum(axis=-3)

    def clenshaw(pair: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], None]:
        newest = jnp.where(n > 0, 2, 1) * times_x(pair[0]) - pair[1]
        return (ar.tidy(newest.at[..., 0, :].add(series[..., n, :])), pair[0]), None

    zero = jnp.zeros_like(series)
    # Plain numbers fuse into a few launches.
    unroll = 1 if ar.axes else min(count, 16)
    return unrolled(clenshaw, (zero, zero), np.arange(count), unroll, reverse=True)[0][0]


@dataclasses.dataclass(frozen=True)
class Stepper:
    """The static half of a generator. States have shape (columns, dim)."""

    scheme: Scheme
    layout: Layout

    @property
    def ar(self) -> Arithmetic:
        """The scheme's arithmetic."""
        return self.scheme.arithmetic

    def with_limbs(self, limbs: int) -> "Stepper":
        """The same in that many limbs, or in double precision for none."""
        return type(self)(
            dataclasses.replace(self.scheme, arithmetic=with_limbs(limbs)), self.layout
        )

    @property
    def n_terms(self) -> int:
        """The length of a Taylor series in time."""
        radius = self.ar.radius
        own = math.ceil((TAYLOR_REACH * radius - math.log(self.ar.unit)) / math.log(radius))
        # A derivative in a coefficient carries that T_n, which may be far larger than the drive.
        return own + min(
            2 * self.scheme.degree, math.ceil(MAX_GROWTH * radius**0.5 / math.log(radius))
        )

    def allows(
        self, schedule: Schedule, norms: Float[Array, " parts"]
    ) -> Bool[Array, "halvings steps"]:
        """Which numbers of halvings make each step short enough."""
        reach = TAYLOR_REACH if self.scheme.taylor else self.ar.reach
        return short_enough(schedule, norms, self.ar.radius, reach) & within_degree(schedule)

    def error(self, grid: Grid) -> Float[Array, " steps+1"]:
        """A bound on the error after each number of steps, for a state of unit norm."""
        each = self.ar.step_error(self.layout, grid.reach, self.scheme.taylor)
        return jnp.pad(jnp.cumsum(each * jnp.diff(grid.ends, prepend=0)), (1, 0))

    def norms(
        self, parts: Sequence[Terms], schedule: Schedule
    ) -> tuple[Float[Array, " parts"], Float[Array, " steps+1"]]:
        """The norms of Hermitian parts, and the error from terms that cancel."""
        norms = norm_bound(self.layout, hermitian_tables(self.layout, parts))
        excess = cancelled(self.layout, parts, norms)
        each = 2 * self.ar.step_error(self.layout, jnp.zeros(()), False) * schedule.action(excess)
        return norms + self.ar.headroom * excess, jnp.pad(jnp.cumsum(each), (1, 0))

    def generator(self, numbers: Numbers) -> Generator:
        """The tables that `numbers` fill, made exactly Hermitian if they should be."""
        ar, layout = self.ar, self.layout
        strengths = numbers.strengths
        if self.scheme.hermitian:
            strengths = ar.multiply(strengths, ar.lift(np.full(1, 0.5)))
        entries = numbers.entries[..., layout.entry_index]
        tables = scatter(layout, ar.multiply(strengths[..., layout.strength_index], entries))
        if self.scheme.hermitian:
            tables += ar.conj(tables[..., layout.partner])
        return Generator(tables, numbers)

    @functools.partial(jax.jit, static_argnums=0)
    def move(
        self,
        piece: Array,
        grid: Grid,
        generator: Generator,
        states: Array,
        start: Array,
        end: Array,
    ) -> Array:
        """Take `states` from the fraction `start` of a piece to the fraction `end`, either way."""
        ar, (tables, numbers) = self.ar, generator
        step, offset = grid.locate(piece)
        series = local_series(ar, numbers, step, offset, start, end - start)
        tau = ar.multiply(numbers.lengths[..., step], end - start)
        if self.scheme.degree == 0 and (self.scheme.hermitian or isinstance(ar, Jets)):
            table = ar.multiply(series[..., 0, :, None], tables).sum(axis=-2)
            if self.scheme.hermitian:
                return ar.exponential(self.layout, table, tau, grid.reach[step], states)
            kernel = functools.partial(exponential_of_jets, self.layout, cast(Jets, ar).degree)
            table = ar.multiply(table, tau[..., None])
            return on_cpu(kernel if self.scheme.kernel else None, self._constant, table, states)
        return self._taylor(tables, ar.multiply(series, tau[..., None, None]), states)

    def _constant(self, table: Array, states: Array) -> Array:
        return self._taylor(table[..., None, :], self.ar.lift(np.ones((1, 1))), states)

    def _taylor(self, tables: Array, series: Array, states: Array) -> Array:
        ar = self.ar
        reciprocals = ar.constants([Fraction(1, n + 1) for n in range(self.n_terms)])

        def term(carry: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], None]:
            total, history = carry
            weights = ar.multiply(series, reciprocals[..., n, None, None]).swapaxes(-1, -2)
            mixed = (
                ar.matmul(weights, history) if self.scheme.degree else ar.multiply(weights, history)
            )
            newest = sum(
                ar.image(self.layout, tables[..., c, :], mixed[..., c, :].reshape(states.shape))
                for c in range(tables.shape[-2])
            )
            row = jnp.reshape(newest, history[..., :1, :].shape)
            return (total + newest, jnp.concatenate([row, history[..., :-1, :]], axis=-2)), None

        row = states.reshape(*states.shape[:-2], 1, -1)
        history = jnp.pad(row, [(0, 0)] * (row.ndim - 2) + [(0, self.scheme.degree), (0, 0)])
        start = (jnp.zeros_like(states), history)
        return ar.tidy(states + lax.scan(term, start, jnp.arange(self.n_terms))[0][0])

    def forward(self, piece: Array, grid: Grid, generator: Generator, states: Array) -> Array:
        """Go through one piece."""
        return self.move(piece, grid, generator, states, self.ar.lift(0.0), self.ar.lift(1.0))

    def backward(self, piece: Array, grid: Grid, generator: Generator, states: Array) -> Array:
        """Undo one piece."""
        return self.move(piece, grid, generator, states, self.ar.lift(1.0), self.ar.lift(0.0))

    def run(
        self, grid: Grid, generator: Generator, states: Array, stops: Int[Array, " outputs"]
    ) -> Array:
        """The states after each number of steps in `stops`, as (outputs, columns, dim)."""
        undo = _Direction(self, False) if self.scheme.hermitian else None

        def stretch(x: Array, span: tuple[Array, Array]) -> tuple[Array, Array]:
            x = loop(_Direction(self, True), undo, *span, grid, generator, x)
            return x, x

        marks = jnp.pad(jnp.pad(grid.ends, (1, 0))[stops], (1, 0))
        return jnp.moveaxis(lax.scan(stretch, states, (marks[:-1], marks[1:]))[1], 0, -3)

    def rewind(self, piece: Array, grid: Grid, generator: Generator, states: Array) -> Array:
        """Take `states` from the start of a piece back to time 0."""
        step, undo = _Direction(self, False, True), _Direction(self, True, True)
        return loop(step, undo, -piece, 0, grid, generator, states)


@dataclasses.dataclass(frozen=True)
class _Direction:
    """A step for `loop`. Bound methods would compare by identity, and so compile again."""

    stepper: Stepper
    forward: bool
    descending: bool = False

    def __call__(self, i: Array, grid: Grid, generator: Generator, states: Array) -> Array:
        step = self.stepper.forward if self.forward else self.stepper.backward
        return step(-1 - i if self.descending else i, grid, generator, states)
