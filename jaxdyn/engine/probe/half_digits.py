"""The first-order state at extended precision, from factors that carry half the digits.

The sweep runs backwards, from the end of the drive to time 0. Each piece moves both sides' bases,
and adds the vectors of its nodes. The bases grow with the rank and not with the intervals. Their
sizes depend on the data, so this loop runs on the host, and is for numbers that are not traced.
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
from jaxtyping import Array

from jaxdyn.engine.probe.boundary import Factors
from jaxdyn.engine.probe.compression import Basis, Products
from jaxdyn.engine.probe.pieces import Pieces
from jaxdyn.engine.probe.quadrature import gauss_legendre
from jaxdyn.engine.probe.steps import stepper_for
from jaxdyn.engine.probe.sweep import BySides
from jaxdyn.engine.probe.whole import weights_at
from jaxdyn.engine.series.stepper import Generator, Stepper
from jaxdyn.engine.stepping.arithmetic import Double, Extended
from jaxdyn.engine.stepping.initial_states import expand
from jaxdyn.engine.stepping.substeps import Grid, Numbers
from jaxdyn.precision import ROUNDOFF, host
from jaxdyn.precision import fixed as fx
from jaxdyn.precision.fixed import Limbs
from jaxdyn.precision.host import HostLimbs
from jaxdyn.spectra.deep_factors import DeepFactor
from jaxdyn.support.pytrees import Tree

# The digits that the vectors carry beyond half, for a relative error of 1e-9 and the bound's slack.
_GUARD_DIGITS = 10.5
# A tier spans so many bits, which float64 can tell apart.
_TIER_BITS = 46
# Vectors are evolved so many at a time, and compressed when at least so many are new.
_CHUNK, _NEW = 32, 96
# A basis that has grown beyond this many times its weights has lost the exactness of its limbs.
_LARGEST = 2.0**18


class _Tier(NamedTuple):
    """Its vectors are multiplied by 2^bits while they evolve, and then have `limbs` limbs."""

    bits: int
    limbs: int


@functools.partial(jax.jit, static_argnums=0)
def _exact_numbers(core: BySides, pieces: Pieces) -> tuple[list[Generator], Numbers, Limbs]:
    """In the core's limbs and with exact times: both generators, and V's schedule and couplings."""
    ar = core.steppers[0].ar
    _, free, across = jax.tree.map(ar.lift, pieces.inputs).timed(pieces.timing)
    generators = [x.generator(numbers) for x, numbers in zip(core.steppers, free, strict=True)]
    return jax.tree.map(fx.carry, (generators, across, core.boundary.couplings(ar, across)))


def _in_limbs(numbers: Tree, limbs: int) -> Tree:
    """Tidy numbers cut to so many limbs or, for none, rounded to float64."""
    arrays = jax.device_get(numbers)
    cut = jax.tree.map(lambda x: x[:limbs] if limbs else host.to_float(host.from_planes(x)), arrays)
    return jax.device_put(cut)


@functools.partial(jax.jit, static_argnums=0)
def _back(stepper: Stepper, i: Array, grid: Grid, generator: Generator, states: Array) -> Array:
    return stepper.backward(i, grid, generator, states)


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


@functools.partial(jax.jit, static_argnums=0)
def _weights(nodes: int, i: Array, grid: Grid, across: Numbers, couplings: Limbs) -> Limbs:
    """The weight of each pair of operators at each node of some pieces: (pieces, nodes, r, p)."""
    ar = Extended(len(couplings))
    rule = map(ar.constants, gauss_legendre(nodes, fx.BITS * ar.limbs))

    def at(piece: Array, node: Array, weight: Array) -> Limbs:
        amplitudes = weights_at(ar, across, grid, piece, node, weight)
        return ar.tidy(ar.multiply(amplitudes[..., None, None], couplings).sum(axis=-3))

    return jax.vmap(jax.vmap(at, (None, -1, -1), 2), (0, None, None), 2)(i, *rule)


class _Side:
    """One side's basis while it evolves, with its state and the float64 frame."""

    def __init__(
        self,
        core: BySides,
        which: int,
        generator: Generator,
        pieces: Pieces,
        tiers: Sequence[_Tier],
        levels: Sequence[float],
    ):
        own, self._grid, self._nodes = core.steppers[which], pieces.timing.grids[which], core.nodes
        self._operators, self._tiers = (core.boundary.left, core.boundary.right)[which], tiers
        self.steppers = {x.limbs: own.with_limbs(x.limbs) for x in tiers} | {0: _in_double(own)}
        self.generators = {limbs: _in_limbs(generator, limbs) for limbs in self.steppers}
        self._top, self._pieces = tiers[0].limbs, pieces
        self.factors = np.asarray(pieces.inputs.start)[list(core.sides[which])]
        self.basis = Basis.empty(self._top, own.layout.dim, levels)
        self.frame = jnp.eye(own.layout.dim, dtype=complex)
        # For each tier, its vectors in chunks on the device. The new ones come last.
        self._chunks: list[list[Array]] = [[] for _ in range(len(tiers) + 1)]
        self._state: Array | None = None
        self._steps = 0

    def is_twin_of(self, other: "_Side") -> bool:
        """Whether the two sides have the very same vectors, as mirror images have."""
        mine, theirs = (x.steppers[0].layout for x in (self, other))
        if (mine.hops, mine.dims) != (theirs.hops, theirs.dims):
            return False
        a, b = (
            [
                g.tables,
                *g.numbers[2:],
                x.factors,
                x._operators.sources,
                x._operators.phases,
            ]
            for x in (self, other)
            for g in [x.generators[x._top]]
        )
        return all(map(np.array_equal, a, b))

    @property
    def new(self) -> int:
        return sum(x.shape[2] for x in self._chunks[-1])

    def go_back(self, i: int) -> None:
        """Move everything to the start of a piece, and add its nodes."""
        top = (self.steppers[self._top], self._grid, self.generators[self._top])
        if self._state is None:
            self._state = _to_the_end(*top, self.factors)
        for limbs, chunks in zip(
            [*(x.limbs for x in self._tiers), self._top], self._chunks, strict=True
        ):
            stepper, generator = self.steppers[limbs], self.generators[limbs]
            chunks[:] = [_back(stepper, i, self._grid, generator, x) for x in chunks]
        self.frame = _back(self.steppers[0], i, self._grid, self.generators[0], self.frame)
        self._state, vectors = _at_nodes(
            top[0], self._operators, self._nodes, i, *top[1:], self._state
        )
        self._chunks[-1].append(jax.block_until_ready(vectors))
        self._steps += 1

    def fetch(self) -> None:
        """Bring the vectors to the host, with the errors that they have gained."""
        parts, basis = [], self.basis
        for tier, count, chunks in zip(
            [*self._tiers, self._tiers[0]], [*basis.counts, self.new], self._chunks, strict=True
        ):
            if count:
                scaled = host.from_planes(np.concatenate(chunks, axis=2)[:, :, :count])
                parts.append(host.shifted(scaled, -tier.bits, self._top))
                each, whole = errors_of(self.steppers[tier.limbs], self._grid, self._pieces)
                # A new vector comes from a state that went to the end and back.
                error = each * (self._steps + 3) + 2 * whole * (chunks is self._chunks[-1])
                basis.error += count * (2 * error * 2.0**-tier.bits + fx.unit(self._top)) ** 2
        basis.vectors, self._steps = np.concatenate(parts, axis=1), 0

    def send(self) -> None:
        """Put the compressed basis on the device. It raises if a tier has outgrown its scale."""
        ends = np.cumsum([0, *self.basis.counts])
        self._chunks[-1].clear()
        for tier, first, last, chunks in zip(
            self._tiers, ends, ends[1:], self._chunks, strict=False
        ):
            vectors = self.basis.vectors[:, first:last]
            if (
                not np.linalg.norm(host.to_float(vectors), axis=1).max(initial=0) * 2.0**tier.bits
                <= 2
            ):
                raise OverflowError
            planes = host.as_planes(host.shifted(vectors, tier.bits, tier.limbs))
            size = _CHUNK if tier.limbs < self._top else len(self._operators.sources) * self._nodes
            planes = np.pad(planes, ((0, 0), (0, 0), (0, (first - last) % size), (0, 0)))
            chunks[:] = [
                jnp.asarray(planes[:, :, k : k + size]) for k in range(0, last - first, size)
            ]


def _in_double(stepper: Stepper) -> Stepper:
    return stepper_for(
        dataclasses.replace(stepper.scheme, arithmetic=Double(), digits=None), stepper.layout
    )


def errors_of(stepper: Stepper, grid: Grid, pieces: Pieces) -> tuple[float, float]:
    """Bounds on the error of a unit vector in any one piece, and in all of them."""
    totals = np.asarray(_step_errors(stepper, grid))
    counts = np.maximum(np.diff(grid.ends, prepend=0), 1)
    # Terms that cancel cost the same number of units in any arithmetic.
    cancelling = float(pieces.cancelling) * stepper.ar.unit * 4
    return float(np.max(np.diff(totals) / counts)) + cancelling, float(totals[-1]) + cancelling


_step_errors = jax.jit(lambda stepper, grid: stepper.error(grid), static_argnums=0)


def _tiers(core: BySides, pieces: Pieces, target: float) -> tuple[list[_Tier], list[float], float]:
    """The tiers that keep each vector within `target`, their levels, and the error of a frame."""
    pairs = list(zip(core.steppers, pieces.timing.grids, strict=True))
    plain = max(errors_of(_in_double(x), grid, pieces)[1] for x, grid in pairs)
    widest = max(x.layout.dim for x in core.steppers)
    frame_error = 2 * plain + ROUNDOFF * (8 + 8 * math.sqrt(widest))
    # The error of a step is nearly in proportion to the arithmetic's unit.
    units = max(errors_of(x, grid, pieces)[1] / x.ar.unit for x, grid in pairs)
    lowest = max(math.ceil(-math.log2(10 * target / frame_error)), 1)
    needed, tiers, levels = math.ceil(math.log2(units / target)), list[_Tier](), list[float]()
    # From the bottom up, a tier spans as much as it can without needing one more limb.
    while lowest > 0:
        bits = max(lowest - _TIER_BITS, 0)
        bits += (needed - bits) % fx.BITS if bits else 0
        tiers.insert(0, _Tier(bits, max(-((bits - needed) // fx.BITS), 2) + 2))
        levels.insert(0, 2.0**-lowest)
        lowest = bits
    return tiers, levels, frame_error


class Halved(NamedTuple):
    """χ over 2^exponent of its pieces, its two factors, and any error that is not of a factor."""

    matrix: HostLimbs
    factors: tuple[DeepFactor, DeepFactor]
    rest_error: float


def in_half_the_digits(core: BySides, pieces: Pieces, digits: int, limbs: int) -> Halved | None:
    """χ in so many limbs, or None if its bases turned out too ill-conditioned for fixed point."""
    target = 10.0 ** -(digits / 2 + _GUARD_DIGITS) * min(2.0 ** (-int(pieces.exponent) / 2), 1)
    tiers, levels, frame_error = _tiers(core, pieces, target)
    if tiers[0].limbs >= limbs:
        return None
    generators, *across = _exact_numbers(core, pieces)
    schedule, couplings = _in_limbs(across, tiers[0].limbs)
    first, second = (_Side(core, k, x, pieces, tiers, levels) for k, x in enumerate(generators))
    sides = [first, first if first.is_twin_of(second) else second]
    evolving = sides[: 1 + (sides[1] is second)]
    products = Products.empty(tiers[0].limbs, [x.layout.dim for x in core.steppers])
    each = core.nodes * len(core.boundary.left.sources)
    together, stepper = -(_NEW // -each), first.steppers[tiers[0].limbs]

    for last in range(int(pieces.timing.grids[0].ends[-1]), 0, -together):
        block = last - 1 - np.arange(together)
        for i in block[block >= 0]:
            for side in evolving:
                side.go_back(i)
        own = _weights(core.nodes, block.clip(0), pieces.timing.grids[0], schedule, couplings)
        weights = host.from_planes(np.asarray(own))
        products.extend([x for own in weights.transpose(1, 2, 0, 3, 4)[block >= 0] for x in own])
        products.errors[0] += weights[0].size * (16 * stepper.ar.unit) ** 2 * each * together
        changes = {}
        for side in evolving:
            side.fetch()
            changes[side] = side.basis.compress()
        for which, side in enumerate(sides):
            products.follow(which, side.basis, changes[side], np.asarray(side.frame), frame_error)
        try:
            for side in evolving:
                side.basis.error = 0.0
                side.send()
        except OverflowError:
            return None
        if not np.abs(products.core[0]).max(initial=0) < _LARGEST:
            return None

    bases, frames = [side.basis for side in sides], [np.asarray(side.frame) for side in sides]
    matrix = products.multiplied(bases, frames, frame_error, limbs)
    left, right = (
        DeepFactor(host.as_planes(x.vectors), x.spread, x.remainder, math.sqrt(error))
        for x, error in zip(bases, products.errors, strict=True)
    )
    return Halved(matrix, (left, right), products.rest_error)
