"""The sum over the quadrature nodes of every piece, with each side evolved alone.

At each node the integrand is a short sum of products a ⊗ b, with a = U_A† E U_A ψ_A. A side returns
its vectors to time 0 by evolving them back or, when there are more of them than it has dimensions,
with its propagator, which it then carries along. At extended precision, sides that are mirror
images evolve one propagator between them.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxdyn.engine.probe.boundary import Boundary
from jaxdyn.engine.probe.quadrature import gauss_legendre, legendre_modes
from jaxdyn.engine.probe.whole import Inputs, Timing, weights_at
from jaxdyn.engine.series.stepper import Generator, Stepper
from jaxdyn.engine.stepping.initial_states import expand
from jaxdyn.engine.stepping.reversible_loop import loop
from jaxdyn.engine.stepping.substeps import Grid, Numbers
from jaxdyn.model.lattice import Sides, join_sites, split_sites
from jaxdyn.precision import fixed as fx


class _Numbers(NamedTuple):
    """The generator of each side, the C of V = Σ C[r, p] E_r ⊗ F_p, and V's schedule."""

    generators: list[Generator]
    couplings: Array
    across: Numbers


class _Carry(NamedTuple):
    carried: list[Array]
    chi: Array
    kept: list[Array]


class Summed(NamedTuple):
    """χ = Σ_i leftᵢ ⊗ rightᵢ + rest, over the rows i that the first pieces gave."""

    left: Array
    right: Array
    rest: Array


@dataclasses.dataclass(frozen=True)
class BySides:
    """The core for `run_core`. A side carries its vectors and then, if `dense`, the rows of Uᵀ."""

    steppers: tuple[Stepper, ...]
    boundary: Boundary
    sides: Sides
    site_dims: tuple[int, ...]
    nodes: int
    dense: tuple[bool, ...]
    is_product: bool

    @property
    def rank(self) -> int:
        """How many products of two vectors make up the start."""
        return 1 if self.is_product else min(x.layout.dim for x in self.steppers)

    def __call__(self, limbs: int, timing: Timing, inputs: Inputs) -> Array:
        return join_sites(self.summed(limbs, timing, inputs, 0).rest, self.sides, self.site_dims)

    def summed(self, limbs: int, timing: Timing, inputs: Inputs, capacity: int) -> Summed:
        """χ as a matrix. The vectors of up to `capacity` pieces of a product are kept apart."""
        steppers = tuple(s.with_limbs(limbs) for s in self.steppers)
        ar, d = steppers[0].ar, self.site_dims
        dims = [s.layout.dim for s in steppers]
        if self.is_product:
            vectors = [
                expand(ar, inputs.start[..., side, :], s.layout.space)[..., None, :]
                for side, s in zip(self.sides, steppers, strict=True)
            ]
        else:
            matrix, one = split_sites(inputs.start, self.sides, d), ar.lift(jnp.eye(min(dims)))
            vectors = [one, matrix] if dims[0] <= dims[1] else [matrix.swapaxes(-1, -2), one]
        carried = [
            jnp.concatenate([x, ar.lift(jnp.eye(dim))], axis=-2) if dense else x
            for x, dim, dense in zip(vectors, dims, self.dense, strict=True)
        ]
        grids, (_, (left, right), across) = timing.grids, inputs.timed(timing)
        generators = [steppers[0].generator(left), steppers[1].generator(right)]
        numbers = _Numbers(generators, self.boundary.couplings(ar, across), across)
        piece = _Piece(dataclasses.replace(self, steppers=steppers), max(fx.BITS * limbs, 64))
        rows = self.nodes * len(self.boundary.left.sources)
        kept = [jnp.zeros((capacity, rows, dim), complex) for dim in dims]
        carry = _Carry(carried, ar.lift(jnp.zeros(dims)), kept if capacity else [])
        undo = dataclasses.replace(piece, undo=True)
        # Sides of one structure are twins if their numbers are equal too, and then evolve as one.
        own, other = ((s.layout.hops, s.layout.dims) for s in steppers)
        alike = limbs > 0 and all(self.dense) and own == other
        twins = jnp.array(False)
        if alike:
            a, b = (
                [fx.carry(g.tables), *g.numbers[2:], x]
                for g, x in zip(generators, vectors, strict=True)
            )
            twins = jnp.stack([jnp.array_equal(x, y) for x, y in zip(a, b, strict=True)]).all()
        shortcut = dataclasses.replace(piece, shortcut=alike)
        end = loop(piece, undo, 0, grids[0].ends[-1], (grids, twins), numbers, carry, shortcut)
        first, second = (x.reshape(capacity * rows, x.shape[-1]) for x in end.kept or kept)
        return Summed(first, second, end.chi)


@dataclasses.dataclass(frozen=True)
class _Piece:
    probe: BySides
    bits: int
    undo: bool = False
    shortcut: bool = False

    def __call__(
        self, i: Array, fixed: tuple[list[Grid], Array], numbers: _Numbers, carry: _Carry
    ) -> _Carry:
        (grids, twins), (carried, chi, kept) = fixed, carry

        def move(s: int) -> Array:
            stepper = self.probe.steppers[s]
            return (stepper.backward if self.undo else stepper.forward)(
                i, grids[s], numbers.generators[s], carried[s]
            )

        first = move(0)
        second = lax.cond(twins, lambda: first, lambda: move(1)) if self.shortcut else move(1)
        # χ is only ever added to, so the reverse pass has no use for its earlier values.
        if self.undo:
            return _Carry([first, second], chi, kept)
        left, right = vectors = self._vectors(i, grids, numbers, carried)
        if not kept:
            chi += self.probe.steppers[0].ar.matmul(left.swapaxes(-1, -2), right)
            return _Carry([first, second], chi, kept)
        is_kept = i < len(kept[0])
        kept = [x.at[i].add(new, mode="drop") for x, new in zip(kept, vectors, strict=True)]
        chi = lax.cond(is_kept, lambda x: x, lambda x: x + left.T @ right, chi)
        return _Carry([first, second], chi, kept)

    def _vectors(
        self, i: Array, grids: list[Grid], numbers: _Numbers, carried: list[Array]
    ) -> list[Array]:
        """Those of each side at a piece's nodes, at time 0. The second have the weights and V."""
        probe, (generators, couplings, across) = self.probe, numbers
        ar, zero = probe.steppers[0].ar, probe.steppers[0].ar.lift(0.0)
        nodes, weights = map(ar.constants, gauss_legendre(probe.nodes, self.bits))
        rank = carried[0].shape[-2] - probe.dense[0] * carried[0].shape[-1]

        def at_node(node: Array, weight: Array) -> list[Array]:
            move = [
                functools.partial(probe.steppers[s].move, i, grids[s], generators[s])
                for s in (0, 1)
            ]
            a, b = (move[s](carried[s][..., :rank, :], zero, node) for s in (0, 1))
            amplitudes = weights_at(ar, across, grids[0], i, node, weight)
            coupling = ar.multiply(amplitudes[..., None, None], couplings).sum(axis=-3)
            a, b = probe.boundary.left(ar, a), probe.boundary.right(ar, b)
            b = ar.tidy(
                ar.multiply(coupling[..., None, :, :, None], b[..., None, :, :]).sum(axis=-2)
            )
            return [move[s](_rows(x), node, zero) for s, x in enumerate((a, b))]

        vectors = jax.vmap(at_node, -1, -3)(nodes, weights)
        if any(probe.dense) and ar.axes:
            # The sum is the same over Legendre modes, and those have many empty limbs.
            modes = ar.constants(legendre_modes(probe.nodes, self.bits))
            modes = modes.reshape(*modes.shape[:-1], 2, probe.nodes, probe.nodes)
            flat = (lax.collapse(x, x.ndim - 2) for x in vectors)
            vectors = [
                ar.matmul(modes[..., s, :, :], x).reshape(vectors[s].shape)
                for s, x in enumerate(flat)
            ]
        vectors = [_rows(x) for x in vectors]
        for s, x in enumerate(vectors):
            if probe.dense[s]:
                vectors[s] = ar.matmul(x, ar.conj(carried[s][..., rank:, :]).swapaxes(-1, -2))
            else:
                vectors[s] = probe.steppers[s].rewind(i, grids[s], generators[s], x)
        return vectors


def _rows(x: Array) -> Array:
    return lax.collapse(x, x.ndim - 3, x.ndim - 1)
