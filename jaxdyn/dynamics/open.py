"""Lindblad evolution, as that of a vector on twice the sites."""

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxdyn.drives.schedule import Schedule
from jaxdyn.dynamics.arithmetic import Double
from jaxdyn.dynamics.hops import cancelled, layout_of, norm_bound, tables_of
from jaxdyn.dynamics.pieces import least_halvings, scaled
from jaxdyn.dynamics.stepper import Stepper
from jaxdyn.dynamics.unitary import operator_of
from jaxdyn.model.lindbladian import Lindbladian, doubled


def advance_open(
    model: Lindbladian, columns: Complex[Array, "columns dim*dim"], schedule: Schedule
) -> tuple[Complex[Array, "outputs columns dim*dim"], Float[Array, " outputs"]]:
    """Column-stacked matrices at the schedule's stops, and the error per unit trace norm."""
    parts, lattice = doubled(model), model.lattice
    layout = layout_of(parts, 2 * lattice.size, lattice.local_dim)
    stepper = Stepper(Double(), layout, schedule.degree, hermitian=False)
    norms = norm_bound(layout, tables_of(layout, parts))
    # Traced terms that are not Hermitian make these tables NaN.
    norms += 0 * norm_bound(*operator_of(model.hamiltonian))
    halvings, poison = least_halvings(schedule, stepper.allows(schedule, norms))
    grid, numbers = scaled(parts, norms, schedule, halvings)
    generator = stepper.generator(numbers._replace(lengths=numbers.lengths * poison))
    outputs = stepper.run(grid, generator, columns, schedule.stops)
    # A channel contracts the trace norm, which is at most √dim times the Frobenius norm.
    error = stepper.error(grid) + stepper.leftover(schedule, cancelled(layout, parts, norms))
    return outputs, jnp.sqrt(lattice.dim) * error[schedule.stops] * poison
