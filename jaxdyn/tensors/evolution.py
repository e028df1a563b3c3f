"""The evolution of an MPS of one bond: its checks, its estimate and its bound."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxdyn.drives.drive import SMOOTH_TOLERANCE, Drive, Piecewise, as_piecewise
from jaxdyn.engine.scheme import prepared
from jaxdyn.locality.paths import Weighted
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Lattice
from jaxdyn.states.state import State
from jaxdyn.support.checks import integer, known, require_memory, runs_now
from jaxdyn.tensors.frames import bonds_of, right_form
from jaxdyn.tensors.mps import MPS, ChainStart, start_of
from jaxdyn.tensors.nudges import inputs_of
from jaxdyn.tensors.outcome import Errors, check_finite, states_of, too_long
from jaxdyn.tensors.progress import MAX_STEPS, TOLERANCE, Estimate, announced, estimate
from jaxdyn.tensors.staircase import shifts_of, staircase_of
from jaxdyn.tensors.steps import Sweeps
from jaxdyn.tensors.stretches import Fixed, Setting, stretches


def evolve_chain(
    model: Hamiltonian,
    state: State | MPS,
    drive: Drive | ArrayLike,
    bond: int,
    times: Array | None,
    tolerance: ArrayLike | None,
) -> MPS:
    """The MPS at the end of the drive, or a stack at `times`."""
    lattice, start = model.lattice, start_of(state)
    bond = max(bonds_of(lattice.dims, integer(bond, "bond", 1)))
    allowed = jnp.asarray(TOLERANCE if tolerance is None else tolerance)
    nominal = TOLERANCE if (value := known(tolerance)) is None else float(value)
    size = 16 * lattice.size * bond**2 * max(lattice.dims)
    outputs = 1 if times is None else len(times)
    require_memory(size * (8 + 7 * outputs), f"An MPS of bond {bond}", "Lower bond=.")
    scheme, piecewise, drive_error = prepared(
        model, drive, tolerance=jnp.maximum(allowed / 100, SMOOTH_TOLERANCE)
    )
    staircase, entries, paths = staircase_of(model, bond, nominal)
    end = piecewise.edges if times is None else times
    is_long = announced(_checked(estimate(paths, piecewise, end, nominal, staircase.seconds)))
    # A report calls back to the host, which a program that is traced must never do.
    reports = is_long and runs_now((model, state, piecewise, times))
    sweeps = Sweeps(scheme, staircase, lattice.dims, reports=reports)
    setting = Setting(sweeps, bond, start.has_guide)
    shifts = shifts_of(model, staircase, entries, paths)
    errors = Errors(state.bound, drive_error, jnp.maximum(allowed - drive_error, allowed / 2))
    result = _evolve(setting, lattice, start, entries, paths, shifts, piecewise, times, errors)
    check_finite(result, MAX_STEPS)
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
        raise too_long(MAX_STEPS)
    return work


@functools.partial(jax.jit, static_argnums=(0, 1))
def _evolve(
    setting: Setting,
    lattice: Lattice,
    start: ChainStart,
    entries: Array,
    paths: Weighted,
    shifts: tuple[Array, Array],
    drive: Piecewise,
    times: Array | None,
    errors: Errors,
) -> MPS:
    inherited, drive_error, tolerance = lax.stop_gradient(errors)
    inputs, stops = inputs_of(start.moving, entries, drive, times)
    fixed = lax.stop_gradient(Fixed(start.value, stops, paths, tolerance, *shifts))
    found = stretches(setting, inputs, fixed)
    norm = jnp.linalg.norm(right_form(fixed.start)[1][0, 0]) * (1 + 1e-9)
    error = inherited.with_value(inherited.value + found.lost + norm * (drive_error + found.leak))
    return states_of(lattice, start, found, error, times)
