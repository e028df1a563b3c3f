"""Unitary evolution of vectors, with a bound on its error."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxdyn._autodiff import Arrays
from jaxdyn._checks import known
from jaxdyn.drives.schedule import Schedule
from jaxdyn.dynamics.arithmetic import Double, Extended, with_limbs
from jaxdyn.dynamics.chebyshev import ROUNDOFF, propagate
from jaxdyn.dynamics.exact_times import Corrections, corrections
from jaxdyn.dynamics.hops import Layout, cancelled, hermitian_tables, layout_of, norm_bound
from jaxdyn.dynamics.pieces import Grid, Numbers, least_halvings, scaled
from jaxdyn.dynamics.starts import expand, finished, run_core, start_of
from jaxdyn.dynamics.stepper import Stepper
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.states import State
from jaxdyn.precision.fixed import limbs_for

SERIES_TOLERANCE = 1e-15


def operator_of(model: Hamiltonian) -> tuple[Layout, Complex[Array, "parts slots"]]:
    """The hops of the drift and the controls, and their tables."""
    layout = layout_of(model.parts, model.lattice.size, model.lattice.local_dim)
    return layout, hermitian_tables(layout, model.parts)


def _pieces(
    model: Hamiltonian, schedule: Schedule, ar: Double | Extended
) -> tuple[Stepper, Grid, Numbers, Float[Array, " outputs"]]:
    layout, tables = operator_of(model)
    stepper, norms = Stepper(ar, layout, schedule.degree), norm_bound(layout, tables)
    excess = cancelled(layout, model.parts, norms)
    norms += ar.headroom * excess
    halvings, poison = least_halvings(schedule, stepper.allows(schedule, norms))
    grid, numbers = scaled(model.parts, norms, schedule, halvings)
    error = (stepper.error(grid) + stepper.leftover(schedule, excess))[schedule.stops]
    return stepper, grid, numbers._replace(lengths=numbers.lengths * poison), error


def advance(
    model: Hamiltonian,
    columns: Complex[Array, "columns dim"],
    schedule: Schedule,
    tolerance: Float[Array, ""] | None = None,
    mesh: jax.sharding.Mesh | None = None,
) -> tuple[Complex[Array, "outputs columns dim"], Float[Array, " outputs"]]:
    """The columns at the schedule's stops, in double precision, and the error per unit norm."""
    if schedule.degree:
        stepper, grid, numbers, error = _pieces(model, schedule, Double())
        outputs = stepper.run(grid, stepper.generator(numbers), columns, schedule.stops)
        return outputs, error
    layout, tables = operator_of(model)
    if mesh is not None:
        tables = jax.lax.with_sharding_constraint(tables, jax.NamedSharding(mesh, jax.P()))
    allowed = SERIES_TOLERANCE if tolerance is None else tolerance
    steps = (schedule.widths, schedule.coefficients[:, 0, 1:], schedule.stops)
    outputs = propagate(layout, tables, *steps, columns, allowed, use_kernel=mesh is None)
    # A step rounds the state once, and its change a few times. Rounding errors are added here
    # as if they all pointed the same way.
    norms = norm_bound(layout, tables)
    action = schedule.action(norms + cancelled(layout, model.parts, norms))
    rounding = ROUNDOFF * jnp.cumsum(jnp.pad((action > 0) + 3 * action, (1, 0)))
    return outputs, allowed + rounding[schedule.stops]


@dataclasses.dataclass(frozen=True)
class _Evolution:
    stepper: Stepper
    is_product: bool

    def __call__(self, limbs: int, fixed: Arrays, inputs: Arrays) -> Array:
        stepper = dataclasses.replace(self.stepper, ar=with_limbs(limbs))
        start = expand(stepper.ar, inputs[0]) if self.is_product else inputs[0]
        grid = Grid(*fixed[1:3])
        generator = stepper.generator(Corrections(*fixed[3:]).applied(Numbers(*inputs[1:]), grid))
        return stepper.run(grid, generator, start[..., None, :], fixed[0])[..., 0, :]


def advance_extended(model: Hamiltonian, state: State, schedule: Schedule, digits: int) -> State:
    """The states at the schedule's stops, in fixed point."""
    ar, start = Extended(limbs_for(digits)), start_of(state)
    stepper, grid, numbers, error = _pieces(model, schedule, ar)
    core, inputs = _Evolution(stepper, start.is_product), (start.numbers, *numbers)
    fixed = (schedule.stops, *grid, *corrections(schedule, ar.limbs))
    result = run_core(ar, core, fixed, inputs, start.exponent, start.exponent)
    return finished(state, result, state.error + 2 * start.norm * error, digits)


def explain_failure(error: Array) -> None:
    """Raise if a known error bound shows that evolution gave up. Traced results hold NaN."""
    value = known(error)
    if value is not None and not np.isfinite(value).all():
        raise ValueError(
            "The evolution gave no finite result. Either the terms are not Hermitian, a number in "
            "the model or the drive is not finite, or ∫‖H‖dt of one step is near 1e9 or more: "
            "check the units of the strengths, the amplitudes and the times."
        )
