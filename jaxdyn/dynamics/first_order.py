"""The first-order probe χ = ∫ U₀†(τ) V U₀(τ) ψ dτ, built from the two sides alone."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxdyn._checks import is_traced, require_memory
from jaxdyn.drives.drive import Drive, Piecewise
from jaxdyn.drives.pulse import Pulse
from jaxdyn.drives.schedule import join_repeats, schedule_of
from jaxdyn.dynamics.choose import Method, choose
from jaxdyn.dynamics.engine import explain_failure
from jaxdyn.dynamics.evolve import check_pair
from jaxdyn.dynamics.operator.layout import layout_of
from jaxdyn.dynamics.probe.boundary import boundary_of
from jaxdyn.dynamics.probe.quadrature import highest_frequency
from jaxdyn.dynamics.probe.reordering import model_in_front
from jaxdyn.dynamics.probe.sweep import Probe
from jaxdyn.dynamics.series.stepper import Stepper
from jaxdyn.dynamics.stepping import substeps
from jaxdyn.dynamics.stepping.arithmetic import Arithmetic
from jaxdyn.dynamics.stepping.exact_times import corrections
from jaxdyn.dynamics.stepping.initial_states import finished, run_core, start_of
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Cut, Sides
from jaxdyn.model.lindbladian import knowing_kinds
from jaxdyn.model.parity import exchanges_fermions
from jaxdyn.model.states import State, in_front, on_lattice, warn_if_sharded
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

    Args:
        model: A `Hamiltonian`.
        state: ψ.
        drive: A drive, or a time with the controls off.
        cut: A count of leading sites, or a collection of sites.
        digits: The extended precision to carry, if any.

    Returns:
        χ, as a `State` with its error bound.

    >>> pair = jd.Lattice((2,))
    >>> model = jd.Hamiltonian(pair, jd.terms("XX", [(0, 1)]))
    >>> chi = first_order(model, jd.product_state(pair, "0"), 0.5, cut=1)
    >>> print(f"{chi.vector[3].real:.12f}")
    0.500000000000
    """
    if not isinstance(model, Hamiltonian) or not isinstance(state, State):
        raise TypeError("first_order() needs a Hamiltonian and a pure State.")
    check_pair(model, state)
    warn_if_sharded(state, "first_order()")
    model = knowing_kinds(model, state.lattice)
    sides = model.lattice.sides(cut)
    if not any(part.crossing(sides[0]).groups for part in model.parts):
        raise ValueError(f"No term crosses the cut {cut}, so χ is zero. Check the cut.")
    digits = state.digits if digits is None else digits
    method, piecewise, drive_error = choose(model, drive, digits=digits, probe=True)
    size = 16 * model.lattice.dim * (4 if digits is None else 24 * fx.limbs_for(digits))
    require_memory(size, f"χ on {model.lattice.size} sites", "Use fewer sites or digits.")
    joined = digits is not None and isinstance(piecewise, Pulse) and not is_traced(piecewise)
    signed = (
        model_in_front(model, sides[0]) if exchanges_fermions(model.lattice, sides[0]) else None
    )
    if signed is not None:
        model, state = signed, in_front(on_lattice(state, model.lattice), sides[0])
    result = _first_order(model, state, piecewise, drive_error, method, sides, digits, joined)
    explain_failure(result.error)
    return result if signed is None else in_front(result, sides[0])


def _n_nodes(ar: Arithmetic, degree: int, sites: int, intervals: float) -> int:
    if degree:
        growth = 4 * substeps.TAYLOR_REACH * ar.radius + math.log(256 / ar.unit)
        return math.ceil(growth / (2 * math.log(4 * ar.radius - 4)))
    # Any count is right, since pieces are halved to suit it. This one suits couplings near 1/t.
    action = np.clip(4 * sites / intervals, 0.25, 2 * ar.reach)
    return next(k for k in itertools.count(2) if highest_frequency(k, ar.unit) >= 2 * action)


@functools.partial(jax.jit, static_argnames=("method", "sides", "digits", "joined"))
def _first_order(
    model: Hamiltonian,
    state: State,
    drive: Piecewise,
    drive_error: Float[Array, ""],
    method: Method,
    sides: Sides,
    digits: int | None,
    joined: bool,
) -> State:
    ar, d = method.arithmetic, model.lattice.dims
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
    layouts = [layout_of(x, [d[i] for i in side]) for x, side in zip(halves, sides, strict=True)]
    steppers = tuple(Stepper(method, layout) for layout in layouts)
    measured = [s.norms(half, schedule) for s, half in zip(steppers, halves, strict=True)]
    norms, leftover = [x for x, _ in measured], sum(x[-1] for _, x in measured)
    norms.append(jnp.stack([part.norm_bound for part in across]))

    # A few more nodes cost less than halving the longer runs.
    steps = (len(drive.edges) - 1) / (4 if joined else 1)
    nodes = _n_nodes(ar, schedule.degree, model.lattice.size, steps)
    allowed = steppers[0].allows(schedule, norms[0]) & steppers[1].allows(schedule, norms[1])
    if schedule.degree:
        allowed &= substeps.rates(schedule, norms[2], ar.radius) <= 16 * substeps.rates(
            schedule, norms[2], 0
        )
    else:
        reach = highest_frequency(nodes, ar.unit) / 2
        allowed &= substeps.short_enough(schedule, norms[0] + norms[1], 0, reach)
    halvings, poison = substeps.least_halvings(schedule, allowed)
    grids, numbers = zip(
        *(
            substeps.scaled(p, n, schedule, halvings)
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
    core = Probe(steppers, boundary, sides, d, nodes, dense, start.is_product)
    inputs = (start.numbers, *numbers[0], *numbers[1], *coupling)
    exact = () if digits is None else corrections(schedule, fx.limbs_for(digits))
    fixed = (*grids[0], *grids[1], *exact)
    result = run_core(ar, core, fixed, inputs, start.exponent, start.exponent + exponent)

    action = jnp.sum(grids[2].reach * counts)
    drift = leftover + sum(s.error(grid)[-1] for s, grid in zip(steppers, grids[:2], strict=True))
    relative = (2 * drift + 8 * ar.unit * counts.sum()) * math.sqrt(rank)
    error = action * state.error + start.norm * (action * relative + drive_error * (1 + 2 * action))
    return finished(model.lattice, state, result, error, digits)
