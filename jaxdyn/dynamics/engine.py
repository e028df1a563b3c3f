"""Vectors taken through a schedule by a method, with a bound on their error."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxdyn._autodiff import Arrays
from jaxdyn._checks import known
from jaxdyn.drives.schedule import Schedule
from jaxdyn.dynamics.choose import Method
from jaxdyn.dynamics.operator.conservation import tables_within
from jaxdyn.dynamics.operator.tables import cancelled, norm_bound, vectorised
from jaxdyn.dynamics.series.chebyshev import Chebyshev
from jaxdyn.dynamics.series.stepper import Stepper
from jaxdyn.dynamics.series.taylor import Taylor
from jaxdyn.dynamics.stepping.exact_times import Corrections, corrections
from jaxdyn.dynamics.stepping.initial_states import expand, finished, run_core, start_of
from jaxdyn.dynamics.stepping.substeps import Grid, Numbers, least_halvings, scaled
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lindbladian import Model
from jaxdyn.model.sectors import Sector
from jaxdyn.model.states import State
from jaxdyn.precision import ROUNDOFF
from jaxdyn.precision.fixed import limbs_for


def advance(
    method: Method,
    model: Model,
    columns: Complex[Array, "columns dim"],
    schedule: Schedule,
    tolerance: Float[Array, ""] | None = None,
    mesh: jax.sharding.Mesh | None = None,
    sector: Sector | None = None,
) -> tuple[Complex[Array, "outputs columns dim"], Float[Array, " outputs"]]:
    """The columns at the schedule's stops, in double precision, and the error per unit norm.

    Under a Lindbladian a column is a matrix with its columns stacked, and the norm is the trace's.
    """
    parts, layout = vectorised(model, sector)
    tables, left_out = tables_within(layout, model, parts)
    if mesh is not None:
        tables = jax.lax.with_sharding_constraint(tables, jax.NamedSharding(mesh, jax.P()))
    series = (Taylor if method.taylor else Chebyshev)(layout, method.hermitian, method.kernel)
    # A channel contracts the trace norm, which is at most √dim times the Frobenius norm.
    widening = 1 if method.hermitian else math.sqrt(model.lattice.dim)
    allowed = series.allowance(None if tolerance is None else tolerance / widening)
    steps = (schedule.widths, schedule.weights, schedule.stops, schedule.padding)
    outputs = series.run(tables, *steps, columns, allowed)
    # Rounding errors are added as if they all pointed the same way.
    norms = norm_bound(layout, tables)
    action = schedule.action(norms + cancelled(layout, parts, norms) + left_out / ROUNDOFF)
    rounding = ROUNDOFF * jnp.cumsum(jnp.pad(series.rounding(action, method.degree), (1, 0)))
    return outputs, widening * (allowed + rounding[schedule.stops])


@dataclasses.dataclass(frozen=True)
class _InLimbs:
    stepper: Stepper
    is_product: bool

    def __call__(self, limbs: int, fixed: Arrays, inputs: Arrays) -> Array:
        stepper, grid = self.stepper.with_limbs(limbs), Grid(*fixed[1:3])
        start = expand(stepper.ar, inputs[0], stepper.layout.dims) if self.is_product else inputs[0]
        generator = stepper.generator(Corrections(*fixed[3:]).applied(Numbers(*inputs[1:]), grid))
        return stepper.run(grid, generator, start[..., None, :], fixed[0])[..., 0, :]


def advance_in_limbs(
    method: Method, model: Hamiltonian, state: State, schedule: Schedule, digits: int
) -> State:
    """The states at the schedule's stops, in fixed point."""
    stepper, start = Stepper(method, vectorised(model)[1]), start_of(state)
    norms, leftover = stepper.norms(model.parts, schedule)
    halvings, poison = least_halvings(schedule, stepper.allows(schedule, norms))
    grid, numbers = scaled(model.parts, norms, schedule, halvings)
    fixed = (schedule.stops, *grid, *corrections(schedule, limbs_for(digits)))
    inputs = (start.numbers, *numbers._replace(lengths=numbers.lengths * poison))
    core = _InLimbs(stepper, start.is_product)
    result = run_core(stepper.ar, core, fixed, inputs, start.exponent, start.exponent)
    error = state.error + 2 * start.norm * (stepper.error(grid) + leftover)[schedule.stops]
    return finished(model.lattice, state, result, error, digits)


def explain_failure(error: Array, vouched: bool = False) -> None:
    """Raise if a known error bound shows that evolution gave up. Traced results hold NaN."""
    value = known(error)
    if value is not None and not np.isfinite(value).all():
        raise ValueError(
            "The evolution gave no finite result. Either the terms are not Hermitian, a number in "
            "the model or the drive is not finite, or ∫‖H‖dt of one step is near 1e9 or more: "
            "check the units of the strengths, the amplitudes and the times."
            + " Or the model or the start does not keep to sector=: leave it out."
            * vouched
        )
