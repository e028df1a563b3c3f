"""Unitary evolution of vectors, with a bound on its error."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxdyn._autodiff import Arrays
from jaxdyn._checks import known
from jaxdyn.drives.schedule import Schedule
from jaxdyn.dynamics.arithmetic import Double, Extended, arithmetic_for, with_limbs
from jaxdyn.dynamics.chebyshev import ROUNDOFF, propagate
from jaxdyn.dynamics.hops import Layout, hermitian_tables, layout_of, norm_bound
from jaxdyn.dynamics.pieces import Grid, Numbers, least_halvings, scaled
from jaxdyn.dynamics.starts import expand, finished, run_core, start_of
from jaxdyn.dynamics.stepper import Stepper
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.states import State

SERIES_TOLERANCE = 1e-15


def operator_of(model: Hamiltonian) -> tuple[Layout, Complex[Array, "parts slots"]]:
    """The hops of the drift and the controls, and their tables."""
    layout = layout_of(model.parts, model.lattice.size, model.lattice.local_dim)
    return layout, hermitian_tables(layout, model.parts)


def _pieces(
    model: Hamiltonian, schedule: Schedule, ar: Double | Extended
) -> tuple[Stepper, Grid, Numbers]:
    layout, tables = operator_of(model)
    stepper, norms = Stepper(ar, layout, schedule.degree), norm_bound(layout, tables)
    halvings, poison = least_halvings(schedule, stepper.allows(schedule, norms))
    grid, numbers = scaled(model.parts, norms, schedule, halvings)
    return stepper, grid, numbers._replace(lengths=numbers.lengths * poison)


def advance(
    model: Hamiltonian,
    columns: Complex[Array, "columns dim"],
    schedule: Schedule,
    tolerance: Float[Array, ""] | None = None,
    use_kernel: bool = True,
) -> tuple[Complex[Array, "outputs columns dim"], Float[Array, " outputs"]]:
    """The columns at the schedule's stops, in double precision, and the error per unit norm."""
    if schedule.degree:
        stepper, grid, numbers = _pieces(model, schedule, Double())
        outputs = stepper.run(grid, stepper.generator(numbers), columns, schedule.stops)
        return outputs, stepper.error(grid)[schedule.stops]
    layout, tables = operator_of(model)
    allowed = SERIES_TOLERANCE if tolerance is None else tolerance
    steps = (schedule.widths, schedule.coefficients[:, 0, 1:], schedule.stops)
    outputs = propagate(layout, tables, *steps, columns, allowed, use_kernel=use_kernel)
    # A step rounds the state once, and its change a few times. Rounding errors are added here
    # as if they all pointed the same way.
    action = jnp.abs(lax.stop_gradient(schedule.weights)) @ norm_bound(layout, tables)
    rounding = ROUNDOFF * jnp.cumsum(jnp.pad((action > 0) + 3 * action, (1, 0)))
    return outputs, allowed + rounding[schedule.stops]


@dataclasses.dataclass(frozen=True)
class _Evolution:
    stepper: Stepper
    is_product: bool

    def __call__(self, limbs: int, fixed: Arrays, inputs: Arrays) -> Array:
        stepper = dataclasses.replace(self.stepper, ar=with_limbs(limbs))
        start = expand(stepper.ar, inputs[0]) if self.is_product else inputs[0]
        generator = stepper.generator(Numbers(*inputs[1:]))
        return stepper.run(Grid(*fixed[1:]), generator, start[..., None, :], fixed[0])[..., 0, :]


def advance_extended(model: Hamiltonian, state: State, schedule: Schedule, digits: int) -> State:
    """The states at the schedule's stops, in fixed point."""
    ar, start = arithmetic_for(digits), start_of(state)
    stepper, grid, numbers = _pieces(model, schedule, ar)
    core, inputs = _Evolution(stepper, start.is_product), (start.numbers, *numbers)
    result = run_core(ar, core, (schedule.stops, *grid), inputs, start.exponent, start.exponent)
    error = state.error + 2 * start.norm * stepper.error(grid)[schedule.stops]
    return finished(state, result, error, digits)


def explain_failure(error: Array) -> None:
    """Raise if a known error bound shows that evolution gave up. Traced results hold NaN."""
    value = known(error)
    if value is not None and not np.isfinite(value).all():
        raise ValueError(
            "The evolution gave no finite result. Either the terms are not Hermitian, a number in "
            "the model or the drive is not finite, or ∫‖H‖dt of one step is near 1e9 or more: "
            "check the units of the strengths, the amplitudes and the times."
        )
