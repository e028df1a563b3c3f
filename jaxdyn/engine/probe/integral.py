"""The first-order state χ = ∫ U₀†(τ) V U₀(τ) ψ dτ, by Gauss–Legendre quadrature on each piece."""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxdyn.drives.drive import Piecewise
from jaxdyn.drives.schedule import Schedule, join_repeats, schedule_of
from jaxdyn.engine.probe.boundary import boundary_of
from jaxdyn.engine.probe.quadrature import highest_frequency
from jaxdyn.engine.probe.sweep import BySides
from jaxdyn.engine.probe.whole import Inputs, Timing, Whole
from jaxdyn.engine.scheme import Scheme
from jaxdyn.engine.series.stepper import Stepper
from jaxdyn.engine.stepping.arithmetic import Arithmetic, Extended
from jaxdyn.engine.stepping.exact_times import corrections
from jaxdyn.engine.stepping.initial_states import run_core, stored
from jaxdyn.engine.stepping.substeps import (
    TAYLOR_REACH,
    least_halvings,
    rates,
    scaled,
    short_enough,
)
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Sides
from jaxdyn.model.terms import Terms
from jaxdyn.precision import fixed as fx
from jaxdyn.spaces.conservation import breach, held_to
from jaxdyn.spaces.full import Full
from jaxdyn.spaces.layout import layout_of
from jaxdyn.spaces.space import Space
from jaxdyn.states.state import State, assemble_state, stray_part


def _n_nodes(ar: Arithmetic, degree: int, sites: int, intervals: float) -> int:
    if degree:
        growth = 4 * TAYLOR_REACH * ar.radius + math.log(256 / ar.unit)
        return math.ceil(growth / (2 * math.log(4 * ar.radius - 4)))
    # Any count is right, since pieces are halved to suit it. This one suits couplings near 1/t.
    action = np.clip(4 * sites / intervals, 0.25, 2 * ar.reach)
    return next(k for k in itertools.count(2) if highest_frequency(k, ar.unit) >= 2 * action)


class _Free(NamedTuple):
    """Terms of H₀ that evolve on their own, and the space in which they act."""

    parts: list[Terms]
    space: Space


@functools.partial(jax.jit, static_argnames=("scheme", "space", "sides", "joined"))
def first_order_state(
    model: Hamiltonian,
    state: State,
    drive: Piecewise,
    drive_error: Float[Array, ""],
    scheme: Scheme,
    space: Space,
    sides: Sides,
    joined: bool,
) -> State:
    """χ in `space`. If `joined`, each run of equal amplitudes is one step."""
    ar, start = scheme.arithmetic, state._storage.start_in(space)
    schedule = join_repeats(schedule_of(drive)) if joined else schedule_of(drive)
    (stray, sound), (model, left_out) = stray_part(state, space), held_to(space, model)
    across = [part.crossing(sides[0]) for part in model.parts]
    # A few more nodes cost less than halving the longer runs.
    nodes = _n_nodes(
        ar, schedule.degree, model.lattice.size, (len(drive.edges) - 1) / (4 if joined else 1)
    )
    build = _by_sides if space.is_whole else _within_space
    core, free = build(
        scheme, space, model, across, sides, nodes, start.is_product, len(drive.edges)
    )
    if not space.is_whole:
        left_out += breach(layout_of(across, space), across)

    # Every system is cut into the same pieces, which are short enough for each and for the rule.
    measured = [x.norms(own.parts, schedule) for x, own in zip(core.steppers, free, strict=True)]
    free_norms, leftover = [x for x, _ in measured], sum(x[-1] for _, x in measured)
    coupling_norms = jnp.stack([part.norm_bound for part in across])
    allowed = _suits_quadrature(ar, schedule, nodes, sum(free_norms), coupling_norms)
    for stepper, norms in zip(core.steppers, free_norms, strict=True):
        allowed &= stepper.allows(schedule, norms)
    halvings, poison = least_halvings(schedule, allowed)
    pieces = [scaled(x.parts, n, schedule, halvings) for x, n in zip(free, free_norms, strict=True)]
    grids, numbers = [grid for grid, _ in pieces], [own for _, own in pieces]
    coupling_grid, coupling = scaled(across, coupling_norms, schedule, halvings)

    # Fixed point needs ‖χ‖ ≤ 1, so V is divided by a power of two above ∫‖V‖dt.
    counts = jnp.diff(coupling_grid.ends, prepend=0)
    exponent = fx.exponent_above(jnp.sum(coupling.lengths.real * counts))
    coupling = coupling._replace(lengths=coupling.lengths * fx.two_to(-exponent) * poison * sound)
    exact = corrections(schedule, ar.limbs) if isinstance(ar, Extended) else None
    timing, inputs = Timing(grids, exact), Inputs(start.numbers, numbers, coupling)
    result = run_core(ar, core, timing, inputs, start.exponent, start.exponent + exponent)

    action = jnp.sum(coupling_grid.reach * counts)
    drift = leftover + sum(x.error(grid)[-1] for x, grid in zip(core.steppers, grids, strict=True))
    relative = (2 * drift + 8 * ar.unit * counts.sum()) * math.sqrt(core.rank)
    changes = drive_error + schedule.action(left_out).sum()
    error = action * (state.error + stray) + start.norm * (
        action * relative + changes * (1 + 2 * action)
    )
    storage, error = stored(space, result, error, scheme.digits)
    return assemble_state(model.lattice, state.bound.with_value(error), storage)


def _suits_quadrature(
    ar: Arithmetic,
    schedule: Schedule,
    nodes: int,
    free: Float[ArrayLike, " parts"],
    coupling: Float[Array, " parts"],
) -> Bool[Array, "halvings steps"]:
    """Which numbers of halvings make the integrand smooth enough for so many nodes."""
    if schedule.degree:
        return rates(schedule, coupling, ar.radius) <= 16 * rates(schedule, coupling, 0)
    return short_enough(schedule, jnp.asarray(free), 0, highest_frequency(nodes, ar.unit) / 2)


def _by_sides(
    scheme: Scheme,
    space: Space,
    model: Hamiltonian,
    across: list[Terms],
    sides: Sides,
    nodes: int,
    is_product: bool,
    edges: int,
) -> tuple[BySides, list[_Free]]:
    dims = space.dims
    # Read in opposite directions, the halves of a uniform chain are the same model.
    if len(sides[0]) == len(sides[1]) and scheme.digits:
        sides = (sides[0], sides[1][::-1])
    boundary = boundary_of(across, sides, dims)
    if len(boundary.left.sources) > len(boundary.right.sources):
        sides = sides[::-1]
        boundary = boundary_of(across, sides, dims)
    free = [
        _Free([part.within(side) for part in model.parts], Full(tuple(dims[i] for i in side)))
        for side in sides
    ]
    sizes = [x.space.dim for x in free]
    columns = (
        nodes * (1 if is_product else min(sizes)) * len(boundary.left.sources) * min(edges, 512) / 2
    )
    dense = tuple(size <= columns and size**2 <= max(space.dim, 2**20) for size in sizes)
    steppers = tuple(Stepper(scheme, layout_of(*x)) for x in free)
    return BySides(steppers, boundary, sides, dims, nodes, dense, is_product), free


def _within_space(
    scheme: Scheme,
    space: Space,
    model: Hamiltonian,
    across: list[Terms],
    sides: Sides,
    nodes: int,
    is_product: bool,
    edges: int,
) -> tuple[Whole, list[_Free]]:
    first = set(sides[0])
    free = _Free(
        [x.where(lambda sites: len({s in first for s in sites}) == 1) for x in model.parts], space
    )
    coupling = Stepper(scheme, layout_of(across, space))
    return Whole((Stepper(scheme, layout_of(*free)),), coupling, nodes, is_product), [free]
