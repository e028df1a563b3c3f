"""States through a drive: pure ones in either precision, and density matrices."""

import dataclasses
import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxdyn.drives.drive import Piecewise
from jaxdyn.drives.schedule import Schedule, schedule_of
from jaxdyn.engine.advance import advance
from jaxdyn.engine.scheme import Scheme
from jaxdyn.engine.series.stepper import Stepper
from jaxdyn.engine.stepping.arithmetic import Extended
from jaxdyn.engine.stepping.exact_times import Corrections, corrections
from jaxdyn.engine.stepping.initial_states import expand, run_core, stored
from jaxdyn.engine.stepping.substeps import Grid, Numbers, least_halvings, scaled
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lindbladian import Lindbladian
from jaxdyn.precision import ROUNDOFF
from jaxdyn.spaces.conservation import held_to
from jaxdyn.spaces.layout import layout_of
from jaxdyn.spaces.space import Space
from jaxdyn.states.matrices import DensityMatrix, assemble_mixed
from jaxdyn.states.state import State, assemble_state, stray_part
from jaxdyn.states.storage import Dense, Start
from jaxdyn.support.guards import nan_with
from jaxdyn.support.pytrees import at_times

Times = Float[Array, " outputs"] | None


def _schedule(drive: Piecewise, times: Times) -> Schedule:
    return schedule_of(drive, None if times is None else jnp.sort(times))


@functools.partial(jax.jit, static_argnums=(0, 1))
def evolve_pure(
    scheme: Scheme,
    space: Space,
    model: Hamiltonian,
    state: State,
    drive: Piecewise,
    drive_error: Float[Array, ""],
    times: Times,
    tolerance: Float[Array, ""] | None,
) -> State:
    """The state at the end of the drive, or a stack at `times`, held in `space`."""
    schedule, (stray, sound) = _schedule(drive, times), stray_part(state, space)
    if scheme.digits is None:
        start = space.placed(state._storage.amplitudes_in(space)[None]) * sound
        columns, error = advance(scheme, model, start, schedule, tolerance, space)
        storage: Dense = Dense(space, space.placed(columns)[:, 0])
        # The norm is that of the result, so that a failed step shows in the bound.
        norm = jnp.linalg.norm(lax.stop_gradient(storage.amplitudes), axis=-1)
        error = norm * (error + drive_error + ROUNDOFF * model.lattice.size)
    else:
        storage, error = _in_limbs(
            scheme, space, model, state._storage.start_in(space), schedule, sound
        )
    bound = state.bound.with_value(state.error + stray + error)
    return at_times(assemble_state(model.lattice, bound, storage), times)


class _Timing(NamedTuple):
    stops: Int[Array, " outputs"]
    grid: Grid
    corrections: Corrections


@dataclasses.dataclass(frozen=True)
class _Steps:
    """The core for `run_core`."""

    stepper: Stepper
    is_product: bool

    def __call__(self, limbs: int, timing: _Timing, inputs: tuple[Array, Numbers]) -> Array:
        stepper, (start, numbers) = self.stepper.with_limbs(limbs), inputs
        start = expand(stepper.ar, start, stepper.layout.space) if self.is_product else start
        generator = stepper.generator(timing.corrections.applied(numbers, timing.grid))
        return stepper.run(timing.grid, generator, start[..., None, :], timing.stops)[..., 0, :]


def _in_limbs(
    scheme: Scheme,
    space: Space,
    model: Hamiltonian,
    start: Start,
    schedule: Schedule,
    sound: ArrayLike,
) -> tuple[Dense, Float[Array, " outputs"]]:
    model, left_out = held_to(space, model)
    stepper = Stepper(scheme, layout_of(model.parts, space))
    norms, leftover = stepper.norms(model.parts, schedule)
    halvings, poison = least_halvings(schedule, stepper.allows(schedule, norms))
    grid, numbers = scaled(model.parts, norms, schedule, halvings)
    timing = _Timing(schedule.stops, grid, corrections(schedule, cast(Extended, stepper.ar).limbs))
    inputs = (start.numbers, numbers._replace(lengths=numbers.lengths * poison * sound))
    core = _Steps(stepper, start.is_product)
    result = run_core(stepper.ar, core, timing, inputs, start.exponent, start.exponent)
    leftover += jnp.pad(jnp.cumsum(schedule.action(left_out)), (1, 0))
    error = 2 * start.norm * (stepper.error(grid) + leftover)[schedule.stops]
    return stored(space, result, error, scheme.digits)


@functools.partial(jax.jit, static_argnums=0)
def evolve_mixed(
    scheme: Scheme,
    model: Lindbladian,
    state: State | DensityMatrix,
    drive: Piecewise,
    drive_error: Float[Array, ""],
    times: Times,
    tolerance: Float[Array, ""] | None,
) -> DensityMatrix:
    """The density matrix at the end of the drive, or a stack at `times`."""
    rho = state._density_matrix
    columns, error = advance(
        scheme, model, rho.T.reshape(1, -1), _schedule(drive, times), tolerance
    )
    size = jnp.maximum(jnp.abs(jnp.trace(rho)), jnp.linalg.norm(lax.stop_gradient(rho)))
    # A channel contracts the trace norm, which bounds the Frobenius norm.
    error = (state._trace_distance + size * (error + 2 * drive_error)) * nan_with(
        columns[:, 0, 0].real
    )
    matrices = columns.reshape(-1, *rho.shape).swapaxes(1, 2)
    bound = state.bound.with_value(error, "frobenius")
    return at_times(assemble_mixed(model.lattice, matrices, bound), times)
