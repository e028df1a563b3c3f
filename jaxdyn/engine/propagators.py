"""The unitary or the channel of a small system."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxdyn.drives.drive import Piecewise
from jaxdyn.drives.schedule import schedule_of
from jaxdyn.engine.advance import advance
from jaxdyn.engine.scheme import Scheme, prepared
from jaxdyn.model.lindbladian import Model
from jaxdyn.spaces.tables import whole_space
from jaxdyn.states.matrices import Operator
from jaxdyn.support.guards import nan_with


def rows_of(model: Model) -> int:
    """The size of the model's propagator."""
    return whole_space(model).dim


@functools.partial(jax.jit, static_argnums=0)
def operator_over(
    scheme: Scheme, model: Model, drive: Piecewise, drive_error: Float[Array, ""]
) -> Operator:
    """The propagator over the whole drive."""
    one, schedule = jnp.eye(rows_of(model), dtype=complex), schedule_of(drive)
    columns, error = advance(scheme, model, one, schedule)
    error = (error[0] + 2 * drive_error) * nan_with(jnp.abs(columns).max())
    return Operator(model.lattice, columns[0].T, lax.stop_gradient(error))


@jax.jit
def unitaries(
    model: Model, drive: Piecewise, times: ArrayLike
) -> Complex[Array, "times rows rows"]:
    """The propagators at the sorted times."""
    one = jnp.eye(rows_of(model), dtype=complex)
    schedule = schedule_of(drive, jnp.asarray(times))
    return advance(prepared(model, drive).scheme, model, one, schedule)[0].swapaxes(1, 2)
