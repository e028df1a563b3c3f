"""`evolve(..., bond=)`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxdyn._checks import integer, known, require_memory
from jaxdyn.drives.drive import SMOOTH_TOLERANCE, Drive, Piecewise
from jaxdyn.drives.schedule import schedule_of
from jaxdyn.dynamics.choose import Method, choose
from jaxdyn.dynamics.evolve import check_lattices, evolve_with_bond
from jaxdyn.lightcone.paths import Weighted
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Lattice
from jaxdyn.model.states import State
from jaxdyn.mpo.state import MPS, as_chain, from_frame
from jaxdyn.mps.frames import Frame, bonds_of, framed
from jaxdyn.mps.measures import once_only
from jaxdyn.mps.staircase import Staircase, staircase_of
from jaxdyn.mps.steps import MAX_STEPS, Sweeps, plan_steps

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
    lattice, chain = model.lattice, as_chain(state)
    bond = max(bonds_of(lattice.dims, integer(bond, "bond", 1)))
    allowed = jnp.asarray(TOLERANCE if tolerance is None else tolerance)
    nominal = TOLERANCE if (value := known(tolerance)) is None else float(value)
    size = 16 * lattice.size * bond**2 * max(lattice.dims)
    outputs = 1 if times is None else len(times)
    require_memory(size * (8 + 4 * outputs), f"An MPS of bond {bond}", "Lower bond=.")
    method, piecewise, drive_error = choose(
        model, drive, tolerance=jnp.maximum(allowed / 100, SMOOTH_TOLERANCE)
    )
    staircase, entries, paths = staircase_of(model, bond, nominal)
    errors = (state.error, drive_error, jnp.maximum(allowed - drive_error, allowed / 2))
    result = _evolve(
        method, staircase, lattice, bond, chain, entries, paths, piecewise, times, errors
    )
    if (error := known(result.error)) is not None and not jnp.isfinite(error).all():
        raise ValueError(
            f"The evolution gave no finite result. Either it needs over {MAX_STEPS:,} steps, or "
            "the terms are not Hermitian: raise tolerance=, or check the strengths and the times."
        )
    return result


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _evolve(
    method: Method,
    staircase: Staircase,
    lattice: Lattice,
    bond: int,
    chain: Array,
    entries: Array,
    paths: Weighted,
    drive: Piecewise,
    times: Array | None,
    errors: tuple[Array, Array, Array],
) -> MPS:
    inherited, drive_error, tolerance = lax.stop_gradient(errors)
    schedule = schedule_of(drive, None if times is None else jnp.sort(times))
    # The steps that are padding go last, so that those of one sweep stand side by side.
    order, place = jnp.argsort(schedule.padding, stable=True), jnp.arange(len(schedule.widths))
    stops = jnp.cumsum(~schedule.padding)[schedule.stops - 1]
    numbers = tuple(x[order] for x in schedule[:4])
    actions = schedule.action(jnp.abs(paths.strengths).max(axis=(0, 1)))[order]
    start, lost = framed(once_only(chain), lattice.dims, bond)
    norm = jnp.linalg.norm(start.left[-1]) + lost
    sweeps = Sweeps(method, staircase, lattice.dims)

    def stretch(carry: tuple[Frame, Array], span: tuple[Array, Array]) -> Any:
        frame, chosen = carry[0], (place >= span[0]) & (place < span[1])
        share = jnp.nan_to_num((actions @ chosen) / (actions @ (place < stops[-1])))
        allowed = tolerance * (share + 1e-3 / len(stops)) / 1.001
        plan, leak = plan_steps(numbers, chosen, actions, paths, staircase.order, allowed)
        fixed = lax.stop_gradient((*plan, *frame[:2]))
        *moved, lost = sweeps(fixed, (frame.change, entries, *numbers))
        # A plan that failed leaves nothing that could pass for a state.
        sound = 1 + 0 * leak
        carry = (Frame(*(x * sound for x in moved)), carry[1] + lost + norm * leak)
        return carry, carry

    spans = (jnp.pad(stops, (1, 0))[:-1], stops)
    found = lax.scan(stretch, (start, inherited + lost + norm * drive_error), spans)[1]
    states = jax.vmap(functools.partial(from_frame, lattice))(found[0], lax.stop_gradient(found[1]))
    return states[0] if times is None else states[jnp.argsort(jnp.argsort(times))]
