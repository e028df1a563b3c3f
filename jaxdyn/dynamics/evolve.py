"""The front door of time evolution: checks, and the choice of method."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxdyn._checks import positive, require_memory
from jaxdyn.drives.drive import Drive, Piecewise, as_piecewise
from jaxdyn.drives.schedule import checked_times, schedule_of
from jaxdyn.dynamics.chebyshev import ROUNDOFF
from jaxdyn.dynamics.unitary import advance, advance_extended, explain_failure
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.states import FEWER_SITES, State, assemble_state
from jaxdyn.precision.fixed import limbs_for


def evolve(
    model: Hamiltonian,
    state: State,
    drive: Drive | ArrayLike,
    *,
    times: ArrayLike | None = None,
    digits: int | None = None,
    tolerance: ArrayLike | None = None,
) -> State:
    """The state at the end of `drive`, or the states at `times`, stacked.

    Evolution starts at time 0. The controls are off outside the drive's window, and a number in
    place of a drive is that much time with the controls off. The result's `.error` bounds its
    distance from the exact state.

    Args:
        times: Output times, in any order. They may lie beyond the end of the drive.
        digits: Carry enough precision for Schmidt values with absolute error below 10^-digits.
            A state that has extended precision keeps it.
        tolerance: The error allowed to the method in double precision, rounding aside. The
            default is 1e-15, or 1e-12 for a drive that varies continuously.

    >>> import jaxdyn as jd
    >>> site = jd.Lattice((1,))
    >>> model = jd.Hamiltonian(site, None, controls=[jd.terms("X", [0])])
    >>> state = jd.evolve(model, jd.product_state(site, "0"), jd.Pulse([1, 2, 3], duration=3))
    >>> print(f"{jd.expectation(state, jd.terms('Z', [0])).real:.6f}")
    0.843854
    """
    check_pair(model, state)
    outputs = None if times is None else checked_times(times)
    allowed = None if tolerance is None else positive(tolerance, "tolerance")
    digits = state.digits if digits is None else digits
    piecewise, drive_error = as_piecewise(drive, model.controls, allowed, digits)
    count, terms = 1 if outputs is None else len(outputs), piecewise.coefficients.shape[-2]
    copies = (
        2 + 2 * terms + count if digits is None else limbs_for(digits) * (8 + terms + 6 * count)
    )
    cure = FEWER_SITES if digits is None else "Use fewer sites, digits or output times."
    require_memory(16 * copies * model.lattice.dim, f"Evolving {model.lattice.size} sites", cure)
    result = _evolve(model, state, piecewise, outputs, allowed, drive_error, digits)
    explain_failure(result.error)
    return result


def check_pair(model: Hamiltonian, state: State) -> None:
    """Raise unless `state` is one state that `model` can act on."""
    if not isinstance(model, Hamiltonian):
        raise TypeError(f"model must be a Hamiltonian, got {type(model).__name__}.")
    if not isinstance(state, State):
        raise TypeError(
            f"state must be a State, got {type(state).__name__}. Use product_state(lattice, spec) "
            "or State(lattice, vector)."
        )
    ours, theirs = model.lattice, state.lattice
    if (ours.size, ours.local_dim) != (theirs.size, theirs.local_dim):
        raise ValueError(
            f"The model has {ours.size} sites of dimension {ours.local_dim}, but the state has "
            f"{theirs.size} of dimension {theirs.local_dim}. Build both on one lattice."
        )
    if state.error.ndim:
        raise ValueError("state is a stack of states. Pick one with state[i], or use jax.vmap.")


@functools.partial(jax.jit, static_argnames="digits")
def _evolve(
    model: Hamiltonian,
    state: State,
    drive: Piecewise,
    times: Float[Array, " outputs"] | None,
    tolerance: Float[Array, ""] | None,
    drive_error: Float[Array, ""],
    digits: int | None,
) -> State:
    schedule = schedule_of(drive, None if times is None else jnp.sort(times))
    if digits is None:
        vectors, error = advance(model, state.vector[None], schedule, tolerance)
        # The norm is that of the result, so that a failed step shows in the bound.
        norm = jnp.linalg.norm(lax.stop_gradient(vectors[:, 0]), axis=-1)
        error = state.error + norm * (error + drive_error + ROUNDOFF * model.lattice.size)
        states = assemble_state(model.lattice, lax.stop_gradient(error), vector=vectors[:, 0])
    else:
        states = advance_extended(model, state, schedule, digits)
    return states[0] if times is None else states[jnp.argsort(jnp.argsort(times))]
