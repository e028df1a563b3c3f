"""The unitary or the channel of a small system."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxdyn._checks import require_memory
from jaxdyn.drives.drive import Drive, Piecewise
from jaxdyn.drives.schedule import schedule_of
from jaxdyn.dynamics.choose import Method, choose
from jaxdyn.dynamics.engine import advance, explain_failure
from jaxdyn.model.lindbladian import Lindbladian, Model, check_model
from jaxdyn.model.operators import Operator


def rows_of(model: Model) -> int:
    """The size of the model's propagator."""
    return model.lattice.dim ** (2 if isinstance(model, Lindbladian) else 1)


def propagator(model: Model, drive: Drive | ArrayLike) -> Operator:
    """The unitary of a Hamiltonian, or the channel of a Lindbladian, over the whole drive.

    Args:
        model: A `Hamiltonian` or a `Lindbladian`.
        drive: A drive, or a time with the controls off.

    Returns:
        An `Operator`, whose matrix has shape (dim, dim) or, for a channel, (dim², dim²).

    >>> pair = jd.Lattice((2,))
    >>> gate = propagator(jd.Hamiltonian(pair, jd.terms("ZZ", pair.bonds)), 0.1)
    >>> print(f"{jd.schmidt(gate, cut=1).tail(1) ** 2:.8f}")
    0.00996671
    """
    check_model(model)
    method, piecewise, drive_error = choose(model, drive)
    size = 16 * method.vectors(1) * rows_of(model) ** 2
    cure = "Use fewer sites or, for a long chain, mpo() or lightcone.operator_schmidt()."
    require_memory(size, f"The propagator of {model.lattice.size} sites", cure)
    result = _propagator(method, model, piecewise, drive_error)
    explain_failure(result.error)
    return result


@functools.partial(jax.jit, static_argnums=0)
def _propagator(
    method: Method, model: Model, drive: Piecewise, drive_error: Float[Array, ""]
) -> Operator:
    one, schedule = jnp.eye(rows_of(model), dtype=complex), schedule_of(drive)
    columns, error = advance(method, model, one, schedule)
    error = error[0] + 2 * drive_error + 0 * jnp.abs(columns).max()
    return Operator(model.lattice, columns[0].T, lax.stop_gradient(error))


@jax.jit
def unitaries(
    model: Model, drive: Piecewise, times: ArrayLike
) -> Complex[Array, "times rows rows"]:
    """The propagators at the sorted times."""
    one = jnp.eye(rows_of(model), dtype=complex)
    schedule = schedule_of(drive, jnp.asarray(times))
    return advance(choose(model, drive)[0], model, one, schedule)[0].swapaxes(1, 2)
