"""`evolve(..., bond=)`."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxdyn._checks import PrecisionWarning, integer, is_traced, known, require_memory, warn
from jaxdyn.drives.drive import SMOOTH_TOLERANCE, Drive, Piecewise, as_piecewise
from jaxdyn.drives.schedule import schedule_of
from jaxdyn.dynamics.choose import choose
from jaxdyn.dynamics.evolve import check_lattices, evolve_with_bond
from jaxdyn.lightcone.paths import Weighted
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Lattice
from jaxdyn.model.lindbladian import knowing_kinds
from jaxdyn.model.states import State
from jaxdyn.mpo.state import MPS, as_chain, from_frame
from jaxdyn.mps.frames import bonds_of, right_form
from jaxdyn.mps.guide import Guide
from jaxdyn.mps.progress import LONG_SECONDS, MAX_STEPS, Estimate, estimate
from jaxdyn.mps.staircase import shifts_of, staircase_of
from jaxdyn.mps.steps import Sweeps
from jaxdyn.mps.stretches import Fixed, Inputs, Setting, stretches

TOLERANCE = 1e-6


@evolve_with_bond.register(State)
@evolve_with_bond.register(MPS)
def _(
    state: State | MPS,
    model: Hamiltonian,
    drive: Drive | ArrayLike,
    bond: int,
    times: Array | None,
    tolerance: Array | None,
) -> MPS:
    if not isinstance(model, Hamiltonian):
        raise TypeError("bond= is for a Hamiltonian. For the channel of a long chain use mpo().")
    check_lattices(model, state)
    model = knowing_kinds(model, state.lattice)
    lattice, start = model.lattice, _start_of(state)
    bond = max(bonds_of(lattice.dims, integer(bond, "bond", 1)))
    allowed = jnp.asarray(TOLERANCE if tolerance is None else tolerance)
    nominal = TOLERANCE if (value := known(tolerance)) is None else float(value)
    size = 16 * lattice.size * bond**2 * max(lattice.dims)
    outputs = 1 if times is None else len(times)
    require_memory(size * (8 + 7 * outputs), f"An MPS of bond {bond}", "Lower bond=.")
    method, piecewise, drive_error = choose(
        model, drive, tolerance=jnp.maximum(allowed / 100, SMOOTH_TOLERANCE)
    )
    staircase, entries, paths = staircase_of(model, bond, nominal)
    end = piecewise.edges if times is None else times
    is_long = _announce(_checked(estimate(paths, piecewise, end, nominal, staircase.seconds)))
    # A report calls back to the host, which a program that is traced must never do.
    reports = is_long and not is_traced((jnp.zeros(()), model, state, piecewise, times))
    sweeps = Sweeps(method, staircase, lattice.dims, reports=reports)
    setting = Setting(sweeps, bond, isinstance(state, MPS) and state._frame is not None)
    shifts = shifts_of(model, staircase, entries, paths)
    errors = (state.error, drive_error, jnp.maximum(allowed - drive_error, allowed / 2))
    result = _evolve(setting, lattice, start, entries, paths, shifts, piecewise, times, errors)
    if (error := known(result.error)) is not None and not jnp.isfinite(error).all():
        raise ValueError(
            f"The evolution gave no finite result. Either it needs over {MAX_STEPS:,} steps, or "
            "the terms are not Hermitian: raise tolerance=, or check the strengths and the times."
        )
    if result._guide and (cramped := known(result._guide.is_cramped)) is not None and cramped.any():
        warn(
            f"A bond of {bond} holds the state, but has no room for its derivative, which is NaN. "
            "Raise bond=.",
            PrecisionWarning,
        )
    return result


def work_of(
    model: Hamiltonian, drive: Drive, bond: int, tolerance: float | None
) -> Estimate | None:
    """An estimate of the work of one evolution. One that needs too many steps is refused."""
    bond, tolerance = max(bonds_of(model.lattice.dims, bond)), tolerance or TOLERANCE
    staircase, _, paths = staircase_of(model, bond, tolerance)
    piecewise = as_piecewise(drive, model.controls)[0]
    return _checked(estimate(paths, piecewise, piecewise.edges, tolerance, staircase.seconds))


def _checked(work: Estimate | None) -> Estimate | None:
    if work and work.least_steps == math.inf:
        raise ValueError(
            f"This evolution of an MPS needs over {MAX_STEPS:,} steps. Raise tolerance=, or check "
            "the units of the strengths, the amplitudes and the times."
        )
    return work


def _announce(work: Estimate | None) -> bool:
    """Whether the evolution is a long one, after a warning if it is."""
    if work is None or work.seconds < LONG_SECONDS:
        return False
    warn(
        f"This evolution of an MPS takes {work}. A larger tolerance= or a smaller bond= is quicker."
    )
    return True


class _Start(NamedTuple):
    """The start's value, a chain with its derivatives, and what is in doubt about those."""

    value: Array
    moving: Array
    doubt: Array
    is_cramped: Array


def _start_of(state: State | MPS) -> _Start:
    if not isinstance(state, MPS) or state._frame is None or state.error.ndim:
        chain = as_chain(state)
        return _Start(chain, chain, jnp.zeros((), complex), jnp.zeros((), bool))
    guide = state._guide or Guide(state._frame, jnp.zeros((), complex), jnp.zeros((), bool))
    return _Start(state._frame.left, guide.frame.carrier, guide.doubt, guide.is_cramped)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _evolve(
    setting: Setting,
    lattice: Lattice,
    start: _Start,
    entries: Array,
    paths: Weighted,
    shifts: tuple[Array, Array],
    drive: Piecewise,
    times: Array | None,
    errors: tuple[Array, Array, Array],
) -> MPS:
    inherited, drive_error, tolerance = lax.stop_gradient(errors)
    schedule = schedule_of(drive, None if times is None else jnp.sort(times))
    # The steps that are padding go last, so that those of one sweep stand side by side.
    order = jnp.argsort(schedule.padding, stable=True)
    stops = jnp.cumsum(~schedule.padding)[schedule.stops - 1]
    inputs = Inputs(start.moving, entries, *(x[order] for x in schedule[:4]))
    fixed = lax.stop_gradient(Fixed(start.value, stops, paths, tolerance, *shifts))
    found = stretches(setting, inputs, fixed)
    norm = jnp.linalg.norm(right_form(fixed.start)[1][0, 0]) * (1 + 1e-9)
    error = lax.stop_gradient(inherited + found.lost + norm * (drive_error + found.leak))
    guide = found.guide._replace(
        doubt=found.guide.doubt + start.doubt, is_cramped=found.guide.is_cramped | start.is_cramped
    )
    states = jax.vmap(functools.partial(from_frame, lattice))(found.frame, guide, error)
    return states[0] if times is None else states[jnp.argsort(jnp.argsort(times))]
