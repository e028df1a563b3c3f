"""One side of the first-order state as it evolves backwards, in tiers of fewer and fewer limbs."""

import dataclasses
import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxdyn.engine.probe.boundary import Factors
from jaxdyn.engine.probe.compression import Basis
from jaxdyn.engine.probe.pieces import Pieces
from jaxdyn.engine.probe.quadrature import gauss_legendre
from jaxdyn.engine.probe.steps import stepper_for
from jaxdyn.engine.probe.sweep import BySides
from jaxdyn.engine.series.stepper import Generator, Stepper
from jaxdyn.engine.stepping.arithmetic import Double
from jaxdyn.engine.stepping.initial_states import expand
from jaxdyn.engine.stepping.substeps import Grid
from jaxdyn.precision import ROUNDOFF, host
from jaxdyn.precision import fixed as fx
from jaxdyn.precision.fixed import Limbs
from jaxdyn.support.pytrees import Tree

# A tier spans at most so many bits, which float64 can tell apart.
_TIER_BITS = 46
# Vectors are evolved so many at a time, so that one program serves a basis of any size.
_CHUNK = 16


class Tier(NamedTuple):
    """Its vectors are multiplied by 2^bits while they evolve, and then have `limbs` limbs."""

    bits: int
    limbs: int


class Precision(NamedTuple):
    """The tiers, the norm under which a vector leaves each, and the error of a float64 frame."""

    tiers: list[Tier]
    levels: list[float]
    frame_error: float


def in_limbs(numbers: Tree, limbs: int) -> Tree:
    """Tidy numbers cut to so many limbs or, for none, rounded to float64."""
    arrays = jax.device_get(numbers)
    cut = jax.tree.map(lambda x: x[:limbs] if limbs else host.to_float(host.from_planes(x)), arrays)
    return jax.device_put(cut)


@functools.partial(jax.jit, static_argnums=0)
def _through(
    stepper: Stepper, first: int, count: int, grid: Grid, generator: Generator, states: Array
) -> Array:
    """`states`, from the end of the piece `first` back through so many pieces."""
    return lax.fori_loop(
        0, count, lambda k, x: stepper.backward(first - k, grid, generator, x), states
    )


@functools.partial(jax.jit, static_argnums=0)
def _to_the_end(stepper: Stepper, grid: Grid, generator: Generator, factors: Array) -> Limbs:
    start = expand(stepper.ar, stepper.ar.lift(factors), stepper.layout.space)[..., None, :]
    return lax.fori_loop(
        0, grid.ends[-1], lambda i, x: stepper.forward(i, grid, generator, x), start
    )


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _at_nodes(
    stepper: Stepper,
    operators: Factors,
    nodes: int,
    i: Array,
    grid: Grid,
    generator: Generator,
    state: Limbs,
) -> tuple[Limbs, Limbs]:
    """From ψ at the end of a piece: ψ at its start, and there the vectors of its nodes."""
    ar, move = stepper.ar, functools.partial(stepper.move, i, grid, generator)
    places, zero = ar.constants(gauss_legendre(nodes, fx.BITS * len(state))[0]), ar.lift(0.0)
    state = stepper.backward(i, grid, generator, state)
    vectors = jax.vmap(
        lambda x: move(operators(ar, move(state, zero, x))[:, :, 0], x, zero), -1, 2
    )(places)
    return state, lax.collapse(vectors, 2, 4)


def _in_double(stepper: Stepper) -> Stepper:
    return stepper_for(
        dataclasses.replace(stepper.scheme, arithmetic=Double(), digits=None), stepper.layout
    )


def _errors_of(stepper: Stepper, grid: Grid, pieces: Pieces) -> tuple[float, float]:
    """Bounds on the error of a unit vector in any one piece, and in all of them."""
    totals = np.asarray(_step_errors(stepper, grid))
    counts = np.maximum(np.diff(grid.ends, prepend=0), 1)
    # Terms that cancel cost the same number of units in any arithmetic.
    cancelling = float(pieces.cancelling) * stepper.ar.unit * 4
    return float(np.max(np.diff(totals) / counts)) + cancelling, float(totals[-1]) + cancelling


_step_errors = jax.jit(lambda stepper, grid: stepper.error(grid), static_argnums=0)


def precision_for(core: BySides, pieces: Pieces, target: float) -> Precision:
    """The tiers that keep each vector within `target`."""
    pairs = list(zip(core.steppers, pieces.timing.grids, strict=True))
    plain = max(_errors_of(_in_double(x), grid, pieces)[1] for x, grid in pairs)
    widest = max(x.layout.dim for x in core.steppers)
    frame_error = 2 * plain + ROUNDOFF * (8 + 8 * math.sqrt(widest))
    # The error of a step is nearly in proportion to the arithmetic's unit.
    units = max(_errors_of(x, grid, pieces)[1] / x.ar.unit for x, grid in pairs)
    lowest = max(math.ceil(-math.log2(10 * target / frame_error)), 1)
    needed, tiers, levels = math.ceil(math.log2(units / target)), list[Tier](), list[float]()
    # From the bottom up, a tier spans as much as it can without needing one more limb.
    while lowest > 0:
        bits = max(lowest - _TIER_BITS, 0)
        bits += (needed - bits) % fx.BITS if bits else 0
        tiers.insert(0, Tier(bits, max(-((bits - needed) // fx.BITS), 2) + 2))
        levels.insert(0, 2.0**-lowest)
        lowest = bits
    return Precision(tiers, levels, frame_error)


class Side:
    """One side's state and its float64 frame, which begin at the end of the drive."""

    def __init__(
        self, core: BySides, which: int, generator: Generator, pieces: Pieces, precision: Precision
    ):
        own, self._grid, self._nodes = core.steppers[which], pieces.timing.grids[which], core.nodes
        self._operators = (core.boundary.left, core.boundary.right)[which]
        self.precision = precision
        self._steppers = {x.limbs: own.with_limbs(x.limbs) for x in precision.tiers}
        self.errors = {n: _errors_of(x, self._grid, pieces) for n, x in self._steppers.items()}
        self._steppers[0] = _in_double(own)
        self._generators = {limbs: in_limbs(generator, limbs) for limbs in self._steppers}
        self._factors = np.asarray(pieces.inputs.start)[list(core.sides[which])]
        self.limbs, self.frame = precision.tiers[0].limbs, jnp.eye(own.layout.dim, dtype=complex)
        self._state: Limbs | None = None

    @property
    def _identity(self) -> list[np.ndarray]:
        tables, numbers = jax.device_get(self._generators[self.limbs])
        return [
            tables,
            *numbers[2:],
            self._factors,
            self._operators.sources,
            self._operators.phases,
        ]

    def is_twin_of(self, other: "Side") -> bool:
        """Whether the two sides have the very same vectors, as mirror images have."""
        mine, theirs = (x._steppers[0].layout for x in (self, other))
        is_alike = (mine.hops, mine.dims) == (theirs.hops, theirs.dims)
        return is_alike and bool(eqx.tree_equal(self._identity, other._identity))

    def nodes_of(self, i: int) -> Basis:
        """Go to the start of the next piece, and give the vectors of its nodes there."""
        stepper, numbers = self._steppers[self.limbs], (self._grid, self._generators[self.limbs])
        if self._state is None:
            self._state = _to_the_end(stepper, *numbers, self._factors)
        self.frame = _through(self._steppers[0], i, 1, self._grid, self._generators[0], self.frame)
        self._state, vectors = _at_nodes(
            stepper, self._operators, self._nodes, i, *numbers, self._state
        )
        # They come from a state that went to the end and back.
        error = vectors.shape[2] * (6 * self.errors[self.limbs][1]) ** 2
        return Basis.of(host.from_planes(np.asarray(vectors)), self.precision.levels, error)

    def moved(self, basis: Basis, steps: range) -> None:
        """Take a basis through these pieces. It raises if a tier has outgrown its scale."""
        for k, (bits, limbs) in enumerate(self.precision.tiers):
            if not (count := len(members := np.flatnonzero(basis.tiers == k))):
                continue
            vectors = basis.vectors[:, members]
            if not np.linalg.norm(host.to_float(vectors), axis=1).max() * 2.0**bits <= 2:
                raise OverflowError
            planes = host.as_planes(host.shifted(vectors, bits, limbs))
            planes = np.pad(planes, ((0, 0), (0, 0), (0, -count % _CHUNK), (0, 0)))
            through = (
                self._steppers[limbs],
                steps.start,
                len(steps),
                self._grid,
                self._generators[limbs],
            )
            chunks = [_through(*through, x) for x in np.split(planes, planes.shape[2] // _CHUNK, 2)]
            scaled = host.from_planes(np.concatenate(chunks, axis=2)[:, :, :count])
            basis.vectors[:, members] = host.shifted(scaled, -bits, self.limbs)
            error = 2 * self.errors[limbs][0] * (len(steps) + 1) * 2.0**-bits + fx.unit(self.limbs)
            basis.error = (math.sqrt(basis.error) + math.sqrt(count) * error) ** 2
