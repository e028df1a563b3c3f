"""The integral of the first-order state with the whole state evolved, for a space such as a sector.

There the two sides are not independent. The sweep carries ψ(t) = U₀(t)ψ and φ(t) = U₀(t)χ(t), and
takes φ back to time 0 at the end.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxdyn.engine.probe.quadrature import gauss_legendre
from jaxdyn.engine.series.stepper import Generator, Stepper, local_series
from jaxdyn.engine.stepping.arithmetic import Arithmetic
from jaxdyn.engine.stepping.exact_times import Corrections
from jaxdyn.engine.stepping.initial_states import expand
from jaxdyn.engine.stepping.reversible_loop import loop
from jaxdyn.engine.stepping.substeps import Grid, Numbers
from jaxdyn.precision import fixed as fx
from jaxdyn.spaces.layout import Layout
from jaxdyn.support.rules import Arrays


class Timing(NamedTuple):
    """The pieces of each free system, and in fixed point the corrections of their times."""

    grids: list[Grid]
    corrections: Corrections | None


class Inputs(NamedTuple):
    """The start, the numbers of each free system, and those of V."""

    start: Array
    free: list[Numbers]
    coupling: Numbers

    def timed(self, timing: Timing) -> "Inputs":
        """The numbers with exact times."""
        if (exact := timing.corrections) is None:
            return self
        *free, coupling = (exact.applied(x, timing.grids[0]) for x in (*self.free, self.coupling))
        return Inputs(self.start, free, coupling)


def weights_at(
    ar: Arithmetic, coupling: Numbers, grid: Grid, piece: Array, node: Array, weight: Array
) -> Array:
    """The amplitude of each part of V at a node, times the node's share of the time."""
    step, offset = grid.locate(piece)
    amplitudes = local_series(ar, coupling, step, offset, node, ar.lift(0.0))[..., 0, :]
    return ar.multiply(amplitudes, ar.multiply(weight, coupling.lengths[..., step])[..., None])


@dataclasses.dataclass(frozen=True)
class Whole:
    """The core for `run_core`. `coupling` has the layout of V."""

    steppers: tuple[Stepper]
    coupling: Stepper
    nodes: int
    is_product: bool
    # How many vectors make up the start.
    rank: ClassVar[int] = 1

    def __call__(self, limbs: int, timing: Timing, inputs: Inputs) -> Array:
        free, coupling = (x.with_limbs(limbs) for x in (*self.steppers, self.coupling))
        inputs, (grid,) = inputs.timed(timing), timing.grids
        start = (
            expand(free.ar, inputs.start, free.layout.space) if self.is_product else inputs.start
        )
        generators = (free.generator(inputs.free[0]), coupling.generator(inputs.coupling))
        piece = _Piece(free, coupling.layout, self.nodes, max(fx.BITS * limbs, 64))
        undo, pair = dataclasses.replace(piece, undo=True), jnp.stack([start, 0 * start], axis=-2)
        pair = loop(piece, undo, 0, grid.ends[-1], grid, generators, pair)
        return free.rewind(grid.ends[-1], grid, generators[0], pair[..., 1:, :])[..., 0, :]


@dataclasses.dataclass(frozen=True)
class _Piece:
    """One piece for the columns (ψ, φ), or its inverse."""

    free: Stepper
    coupling: Layout
    nodes: int
    bits: int
    undo: bool = False

    def __call__(
        self, i: Array, grid: Grid, generators: tuple[Generator, Generator], pair: Array
    ) -> Array:
        (free, coupling), ar = generators, self.free.ar
        if self.undo:
            pair = self.free.backward(i, grid, free, pair)
        psi, phi, zero = pair[..., :1, :], pair[..., 1:, :], ar.lift(0.0)

        def add_node(total: Array, rule: Arrays) -> tuple[Array, None]:
            node, weight = rule
            amplitudes = weights_at(ar, coupling.numbers, grid, i, node, weight)
            table = ar.multiply(amplitudes[..., None], coupling.tables).sum(axis=-2)
            there = self.free.move(i, grid, free, psi, zero, node)
            kicked = ar.tidy(ar.turn(ar.image(self.coupling, table, there), 1j))
            return total + self.free.move(i, grid, free, kicked, node, zero), None

        rule = tuple(
            jnp.moveaxis(ar.constants(x), -1, 0) for x in gauss_legendre(self.nodes, self.bits)
        )
        gain, _ = lax.scan(add_node, jnp.zeros_like(psi), rule)
        pair = jnp.concatenate([psi, ar.tidy(phi - gain if self.undo else phi + gain)], axis=-2)
        return pair if self.undo else self.free.forward(i, grid, free, pair)
