"""The first-order probe χ = ∫ U₀†(τ) V U₀(τ) ψ dτ, built from the two sides alone.

At each quadrature node the integrand is a short sum of products a ⊗ b, with a = U_A† E U_A ψ_A.
A side returns its vectors to time 0 by evolving them back or, when there are more of them than it
has dimensions, with its propagator, which it then carries along. At extended precision, sides that
are mirror images evolve one propagator between them.
"""

import dataclasses
import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxdyn._autodiff import Arrays
from jaxdyn._checks import is_traced, require_memory
from jaxdyn.drives.drive import Drive, Piecewise, as_piecewise
from jaxdyn.drives.pulse import Pulse
from jaxdyn.drives.schedule import join_repeats, schedule_of
from jaxdyn.dynamics import pieces
from jaxdyn.dynamics.arithmetic import Arithmetic, arithmetic_for, with_limbs
from jaxdyn.dynamics.boundary import Boundary, boundary_of
from jaxdyn.dynamics.evolve import check_pair
from jaxdyn.dynamics.exact_times import Corrections, corrections
from jaxdyn.dynamics.hops import cancelled, hermitian_tables, layout_of, norm_bound
from jaxdyn.dynamics.loop import loop
from jaxdyn.dynamics.pieces import Grid, Numbers
from jaxdyn.dynamics.quadrature import gauss_legendre, highest_frequency, legendre_modes
from jaxdyn.dynamics.starts import expand, finished, run_core, start_of
from jaxdyn.dynamics.stepper import Stepper, local_series
from jaxdyn.dynamics.unitary import explain_failure
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Cut, Sides, join_sites, split_sites
from jaxdyn.model.states import State
from jaxdyn.precision import fixed as fx


def first_order(
    model: Hamiltonian,
    state: State,
    drive: Drive | ArrayLike,
    *,
    cut: Cut,
    digits: int | None = None,
) -> State:
    """The unnormalised state χ = ∫ U₀†(τ) V(τ) U₀(τ) ψ dτ.

    V is every term that crosses `cut`, and U₀ evolves the two sides without it, so that to first
    order in V the evolved state is U₀(ψ − iχ). `digits` is as for `evolve`.

    >>> import jaxdyn as jd
    >>> pair = jd.Lattice((2,))
    >>> model = jd.Hamiltonian(pair, jd.terms("XX", [(0, 1)]))
    >>> chi = first_order(model, jd.product_state(pair, "0"), 0.5, cut=1)
    >>> print(f"{chi.vector[3].real:.12f}")
    0.500000000000
    """
    if not isinstance(model, Hamiltonian) or not isinstance(state, State):
        raise TypeError("first_order() needs a Hamiltonian and a pure State.")
    check_pair(model, state)
    sides = model.lattice.sides(cut)
    if not any(part.crossing(sides[0]).groups for part in model.parts):
        raise ValueError(f"No term crosses the cut {cut}, so χ is zero. Check the cut.")
    digits = state.digits if digits is None else digits
    piecewise, drive_error = as_piecewise(drive, model.controls, None, digits)
    size = 16 * model.lattice.dim * (4 if digits is None else 24 * fx.limbs_for(digits))
    require_memory(size, f"χ on {model.lattice.size} sites", "Use fewer sites or digits.")
    joined = digits is not None and isinstance(piecewise, Pulse) and not is_traced(piecewise)
    result = _first_order(model, state, piecewise, drive_error, sides, digits, joined)
    explain_failure(result.error)
    return result


def _n_nodes(ar: Arithmetic, degree: int, sites: int, intervals: float) -> int:
    if degree:
        growth = 4 * pieces.TAYLOR_REACH * ar.radius + math.log(256 / ar.unit)
        return math.ceil(growth / (2 * math.log(4 * ar.radius - 4)))
    # Any count is right, since pieces are halved to suit it. This one suits couplings near 1/t.
    action = np.clip(4 * sites / intervals, 0.25, 2 * ar.reach)
    return next(k for k in itertools.count(2) if highest_frequency(k, ar.unit) >= 2 * action)


@functools.partial(jax.jit, static_argnames=("sides", "digits", "joined"))
def _first_order(
    model: Hamiltonian,
    state: State,
    drive: Piecewise,
    drive_error: Float[Array, ""],
    sides: Sides,
    digits: int | None,
    joined: bool,
) -> State:
    ar, d = arithmetic_for(digits), model.lattice.local_dim
    schedule, start = schedule_of(drive), start_of(state)
    if joined:
        schedule = join_repeats(schedule)
    across = [part.crossing(sides[0]) for part in model.parts]
    # Read in opposite directions, the halves of a uniform chain are the same model.
    sides = (sides[0], sides[1][::-1]) if len(sides[0]) == len(sides[1]) and digits else sides
    boundary = boundary_of(across, sides, d)
    if len(boundary.left.sources) > len(boundary.right.sources):
        sides = sides[::-1]
        boundary = boundary_of(across, sides, d)
    halves = [[part.within(side) for part in model.parts] for side in sides]
    layouts = [layout_of(half, len(side), d) for half, side in zip(halves, sides, strict=True)]
    steppers = tuple(Stepper(ar, layout, schedule.degree) for layout in layouts)
    norms = [
        norm_bound(x, hermitian_tables(x, half)) for x, half in zip(layouts, halves, strict=True)
    ]
    excess = [cancelled(*x) for x in zip(layouts, halves, norms, strict=True)]
    norms = [n + ar.headroom * x for n, x in zip(norms, excess, strict=True)]
    norms.append(jnp.stack([part.norm_bound for part in across]))

    # A few more nodes cost less than halving the longer runs.
    steps = (len(drive.edges) - 1) / (4 if joined else 1)
    nodes = _n_nodes(ar, schedule.degree, model.lattice.size, steps)
    allowed = steppers[0].allows(schedule, norms[0]) & steppers[1].allows(schedule, norms[1])
    if schedule.degree:
        allowed &= pieces.rates(schedule, norms[2], ar.radius) <= 16 * pieces.rates(
            schedule, norms[2], 0
        )
    else:
        reach = highest_frequency(nodes, ar.unit) / 2
        allowed &= pieces.short_enough(schedule, norms[0] + norms[1], 0, reach)
    halvings, poison = pieces.least_halvings(schedule, allowed)
    grids, numbers = zip(
        *(
            pieces.scaled(p, n, schedule, halvings)
            for p, n in zip([*halves, across], norms, strict=True)
        ),
        strict=True,
    )
    counts = jnp.diff(grids[2].ends, prepend=0)
    exponent = fx.exponent_above(jnp.sum(numbers[2].lengths.real * counts))
    coupling = numbers[2]._replace(lengths=numbers[2].lengths * fx.two_to(-exponent) * poison)

    rank = 1 if start.is_product else min(layout.dim for layout in layouts)
    columns = nodes * rank * len(boundary.left.sources) * min(len(drive.edges), 512) / 2
    dense = tuple(x.dim <= columns and x.dim**2 <= max(model.lattice.dim, 2**20) for x in layouts)
    core = _Probe(steppers, boundary, sides, nodes, dense, start.is_product)
    inputs = (start.numbers, *numbers[0], *numbers[1], *coupling)
    exact = () if digits is None else corrections(schedule, fx.limbs_for(digits))
    fixed = (*grids[0], *grids[1], *exact)
    result = run_core(ar, core, fixed, inputs, start.exponent, start.exponent + exponent)

    action = jnp.sum(grids[2].reach * counts)
    drift = sum(
        (s.error(grid) + s.leftover(schedule, x))[-1]
        for s, grid, x in zip(steppers, grids[:2], excess, strict=True)
    )
    relative = (2 * drift + 8 * ar.unit * counts.sum()) * math.sqrt(rank)
    error = action * state.error + start.norm * (action * relative + drive_error * (1 + 2 * action))
    return finished(state, result, error, digits)


@dataclasses.dataclass(frozen=True)
class _Probe:
    """The core for `run_core`. A side carries its vectors and then, if `dense`, the rows of Uᵀ."""

    steppers: tuple[Stepper, ...]
    boundary: Boundary
    sides: Sides
    nodes: int
    dense: tuple[bool, ...]
    is_product: bool

    def __call__(self, limbs: int, fixed: Arrays, inputs: Arrays) -> Array:
        ar, d = with_limbs(limbs), self.steppers[0].layout.local_dim
        steppers = tuple(dataclasses.replace(s, ar=ar) for s in self.steppers)
        dims = [s.layout.dim for s in steppers]
        if self.is_product:
            vectors = [expand(ar, inputs[0][..., side, :])[..., None, :] for side in self.sides]
        else:
            matrix, one = split_sites(inputs[0], self.sides, d), ar.lift(jnp.eye(min(dims)))
            vectors = [one, matrix] if dims[0] <= dims[1] else [matrix.swapaxes(-1, -2), one]
        carried = [
            jnp.concatenate([x, ar.lift(jnp.eye(dim))], axis=-2) if dense else x
            for x, dim, dense in zip(vectors, dims, self.dense, strict=True)
        ]
        grids = [Grid(*fixed[:2]), Grid(*fixed[2:4])]
        given = [Numbers(*inputs[1 + 6 * i : 7 + 6 * i]) for i in range(3)]
        left, right, across = (
            Corrections(*fixed[4:]).applied(x, grids[0]) if limbs else x for x in given
        )
        generators = [steppers[0].generator(left), steppers[1].generator(right)]
        numbers = (generators, self.boundary.couplings(ar, across), across)
        piece = _Piece(dataclasses.replace(self, steppers=steppers), max(fx.BITS * limbs, 64))
        carry = (carried, ar.lift(jnp.zeros(dims)))
        undo = dataclasses.replace(piece, undo=True)
        alike = limbs > 0 and all(self.dense) and steppers[0].layout.hops == steppers[1].layout.hops
        twins = jnp.array(False)
        if alike:
            a, b = (
                [fx.carry(g.tables), *g.numbers[2:], x]
                for g, x in zip(generators, vectors, strict=True)
            )
            twins = jnp.stack([jnp.array_equal(x, y) for x, y in zip(a, b, strict=True)]).all()
        shortcut = dataclasses.replace(piece, shortcut=alike)
        chi = loop(piece, undo, 0, grids[0].ends[-1], (grids, twins), numbers, carry, shortcut)[1]
        return join_sites(chi, self.sides, d)


@dataclasses.dataclass(frozen=True)
class _Piece:
    probe: _Probe
    bits: int
    undo: bool = False
    shortcut: bool = False

    def __call__(self, i: Array, fixed: tuple[list[Grid], Array], numbers: Any, carry: Any) -> Any:
        (grids, twins), (carried, chi) = fixed, carry

        def move(s: int) -> Array:
            stepper = self.probe.steppers[s]
            return (stepper.backward if self.undo else stepper.forward)(
                i, grids[s], numbers[0][s], carried[s]
            )

        first = move(0)
        second = lax.cond(twins, lambda: first, lambda: move(1)) if self.shortcut else move(1)
        # χ is only ever added to, so the reverse pass has no use for its earlier values.
        return [first, second], chi if self.undo else chi + self._integral(
            i, grids, numbers, carried
        )

    def _integral(self, i: Array, grids: list[Grid], numbers: Any, carried: list[Array]) -> Array:
        probe, (generators, couplings, across) = self.probe, numbers
        ar, zero = probe.steppers[0].ar, probe.steppers[0].ar.lift(0.0)
        nodes, weights = map(ar.constants, gauss_legendre(probe.nodes, self.bits))
        rank = carried[0].shape[-2] - probe.dense[0] * carried[0].shape[-1]
        step, offset = grids[0].locate(i)

        def at_node(node: Array, weight: Array) -> list[Array]:
            move = [
                functools.partial(probe.steppers[s].move, i, grids[s], generators[s])
                for s in (0, 1)
            ]
            a, b = (move[s](carried[s][..., :rank, :], zero, node) for s in (0, 1))
            amplitudes = local_series(ar, across, step, offset, node, zero)[..., 0, :]
            weight = ar.multiply(weight, across.lengths[..., step])
            amplitudes = ar.multiply(amplitudes, weight[..., None])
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
        return ar.matmul(vectors[0].swapaxes(-1, -2), vectors[1])


def _rows(x: Array) -> Array:
    return lax.collapse(x, x.ndim - 3, x.ndim - 1)
