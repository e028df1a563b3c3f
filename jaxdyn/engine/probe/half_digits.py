"""The first-order state at extended precision, from factors that carry half the digits.

The sweep runs backwards, from the end of the drive to time 0. Each piece moves both sides' bases,
and adds the vectors of its nodes. The bases grow with the rank and not with the intervals. Their
sizes depend on the data, so this loop runs on the host, and is for numbers that are not traced.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxdyn.engine.probe.compression import Basis, Products, block_diagonal
from jaxdyn.engine.probe.pieces import Pieces
from jaxdyn.engine.probe.quadrature import gauss_legendre
from jaxdyn.engine.probe.sweep import BySides
from jaxdyn.engine.probe.tiers import Precision, Side, in_limbs, precision_for
from jaxdyn.engine.probe.whole import weights_at
from jaxdyn.engine.series.stepper import Generator
from jaxdyn.engine.stepping.arithmetic import Extended
from jaxdyn.engine.stepping.substeps import Grid, Numbers
from jaxdyn.precision import fixed as fx
from jaxdyn.precision import host
from jaxdyn.precision.fixed import Limbs
from jaxdyn.spectra.deep_factors import DeepProduct

# The vectors of a short stretch of time have a low rank, so they are first compressed among
# themselves: after so many new ones. After the second number, they join all the earlier ones.
_NEW, _RECENT = 32, 640
# A core that has grown beyond this has lost the exactness of its limbs.
_LARGEST = 2.0**18


@functools.partial(jax.jit, static_argnums=0)
def _exact_numbers(core: BySides, pieces: Pieces) -> tuple[list[Generator], Numbers, Limbs]:
    """In the core's limbs and with exact times: both generators, and V's schedule and couplings."""
    ar = core.steppers[0].ar
    _, free, across = jax.tree.map(ar.lift, pieces.inputs).timed(pieces.timing)
    generators = [x.generator(numbers) for x, numbers in zip(core.steppers, free, strict=True)]
    return jax.tree.map(fx.carry, (generators, across, core.boundary.couplings(ar, across)))


@functools.partial(jax.jit, static_argnums=0)
def _weights(nodes: int, i: Array, grid: Grid, across: Numbers, couplings: Limbs) -> Limbs:
    """The weight of each pair of operators at each node of a piece, as (nodes, r, p)."""
    ar = Extended(len(couplings))
    rule = map(ar.constants, gauss_legendre(nodes, fx.BITS * ar.limbs))

    def at(node: Array, weight: Array) -> Limbs:
        amplitudes = weights_at(ar, across, grid, i, node, weight)
        return ar.tidy(ar.multiply(amplitudes[..., None, None], couplings).sum(axis=-3))

    return jax.vmap(at, -1, 2)(*rule)


class _Sum(NamedTuple):
    """A part of χ. It has one basis if the sides are twins."""

    bases: list[Basis]
    products: Products


class _Sweep:
    """The sums over ranges of pieces, which have to be asked for from the last piece down."""

    def __init__(self, core: BySides, pieces: Pieces, precision: Precision):
        generators, *across = _exact_numbers(core, pieces)
        first, second = (Side(core, k, x, pieces, precision) for k, x in enumerate(generators))
        self.sides = [first] if first.is_twin_of(second) else [first, second]
        self.precision = precision
        self._core, self._across = core, (pieces.timing.grids[0], *in_limbs(across, first.limbs))

    @property
    def frames(self) -> list[np.ndarray]:
        return [np.asarray(self.sides[k].frame) for k in (0, -1)]

    def _of_a_piece(self, i: int) -> _Sum:
        weights = host.from_planes(np.asarray(_weights(self._core.nodes, i, *self._across)))
        core = block_diagonal(list(weights.swapaxes(0, 1)))
        dims = [x.layout.dim for x in self._core.steppers]
        error = 16 * weights[0].size * fx.unit(len(core))
        return _Sum([side.nodes_of(i) for side in self.sides], Products.of(core, dims, error))

    def _joined(self, later: _Sum, earlier: _Sum, between: range) -> _Sum:
        """Both sums at the time of the earlier."""
        for side, basis, more in zip(self.sides, later.bases, earlier.bases, strict=True):
            side.moved(basis, between)
            basis.append(more)
        later.products.append(earlier.products)
        return later

    def _compress(self, total: _Sum) -> None:
        changes = [basis.compress() for basis in total.bases]
        for side, frame in enumerate(self.frames):
            total.products.follow(
                side, total.bases[-side], changes[-side], frame, self.precision.frame_error
            )
        for basis in total.bases:
            basis.error = 0.0
        if not np.abs(total.products.core[0]).max(initial=0) < _LARGEST:
            raise OverflowError

    def over(self, steps: range, lengths: Sequence[int]) -> _Sum:
        """The sum at the start of these pieces, from sums over lengths[0] of them at a time."""
        if len(lengths) == 0:
            # Their vectors are all new, and wait for the next compression.
            total = self._of_a_piece(steps[0])
            for i in steps[1:]:
                total = self._joined(total, self._of_a_piece(i), range(i, i - 1, -1))
            return total
        first, *others = (steps[k : k + lengths[0]] for k in range(0, len(steps), lengths[0]))
        total = self.over(first, lengths[1:])
        if len(lengths) == 1:
            self._compress(total)
        for part in others:
            total = self._joined(total, self.over(part, lengths[1:]), part)
            self._compress(total)
        return total


def in_half_the_digits(
    core: BySides, pieces: Pieces, target: float, limbs: int
) -> DeepProduct | None:
    """χ over 2^exponent, from vectors that are off by about `target`.

    It is None if that takes so many limbs, or if the bases are too ill-conditioned for fixed point.
    """
    precision = precision_for(core, pieces, target)
    if precision.tiers[0].limbs >= limbs:
        return None
    sweep, each = _Sweep(core, pieces, precision), core.nodes * len(core.boundary.left.sources)
    new = -(_NEW // -each)
    steps = range(int(pieces.timing.grids[0].ends[-1]))[::-1]
    try:
        bases, products = sweep.over(steps, [new * -(_RECENT // -(new * each)), new])
    except OverflowError:
        return None
    # Where V leaves nothing of a side, there is no basis to work in.
    if 0 in products.core.shape:
        return None
    return products.product([bases[0], bases[-1]], sweep.frames, precision.frame_error)
