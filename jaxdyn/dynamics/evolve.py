"""The front door of time evolution: checks, and the choice of method."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxdyn._checks import positive, require_memory
from jaxdyn.drives.drive import Drive, Piecewise, as_piecewise
from jaxdyn.drives.schedule import checked_times, schedule_of
from jaxdyn.dynamics.chebyshev import ROUNDOFF
from jaxdyn.dynamics.open import advance_open
from jaxdyn.dynamics.unitary import advance, advance_extended, explain_failure
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lindbladian import Lindbladian, Model, check_model
from jaxdyn.model.operators import DensityMatrix
from jaxdyn.model.states import FEWER_SITES, State, assemble_state, spread
from jaxdyn.precision.fixed import limbs_for


def evolve(
    model: Model,
    state: State | DensityMatrix,
    drive: Drive | ArrayLike,
    *,
    times: ArrayLike | None = None,
    digits: int | None = None,
    tolerance: ArrayLike | None = None,
) -> Any:
    """The state at the end of `drive`, or the states at `times`, stacked.

    Evolution starts at time 0. The controls are off outside the drive's window, and a number in
    place of a drive is that much time with the controls off. The result's `.error` bounds its
    distance from the exact state. It is a `DensityMatrix` if the model is a `Lindbladian` or the
    state is mixed, and otherwise a `State`.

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
    if isinstance(model, Lindbladian) or isinstance(state, DensityMatrix):
        if digits is not None:
            raise TypeError("digits= is for pure states under a Hamiltonian. Leave it out.")
        return _evolve_mixed(model, state, drive, outputs, allowed)
    digits = state.digits if digits is None else digits
    piecewise, drive_error = as_piecewise(drive, model.controls, allowed, digits)
    count, terms = 1 if outputs is None else len(outputs), piecewise.coefficients.shape[-2]
    copies = (
        2 + 2 * terms + count if digits is None else limbs_for(digits) * (8 + terms + 6 * count)
    )
    if state._mesh is not None and (digits is not None or terms > 1):
        raise TypeError("A sharded state takes a Pulse, in double precision. Leave sharded() out.")
    cure = FEWER_SITES if digits is None else "Use fewer sites, digits or output times."
    require_memory(
        16 * copies * model.lattice.dim // state._devices,
        f"Evolving {model.lattice.size} sites",
        cure,
    )
    result = _evolve(model, state, piecewise, outputs, allowed, drive_error, digits)
    explain_failure(result.error)
    return result


def check_pair(model: Model, state: State | DensityMatrix) -> None:
    """Raise unless `state` is one state that `model` can act on."""
    check_model(model)
    if not isinstance(state, State | DensityMatrix):
        raise TypeError(
            f"state must be a State or a DensityMatrix, got {type(state).__name__}. Use "
            "product_state(lattice, spec) or State(lattice, vector)."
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
        mesh = state._mesh
        vectors, error = advance(model, spread(state.vector[None], mesh), schedule, tolerance, mesh)
        vectors = spread(vectors, mesh)
        # The norm is that of the result, so that a failed step shows in the bound.
        norm = jnp.linalg.norm(lax.stop_gradient(vectors[:, 0]), axis=-1)
        error = state.error + norm * (error + drive_error + ROUNDOFF * model.lattice.size)
        states = assemble_state(
            model.lattice, lax.stop_gradient(error), vector=vectors[:, 0], mesh=mesh
        )
    else:
        states = advance_extended(model, state, schedule, digits)
    return _in_order(states, times)


def _in_order(states: Any, times: Float[Array, " outputs"] | None) -> Any:
    return states[0] if times is None else states[jnp.argsort(jnp.argsort(times))]


def _evolve_mixed(
    model: Model,
    state: State | DensityMatrix,
    drive: Drive | ArrayLike,
    times: Float[Array, " outputs"] | None,
    tolerance: Float[Array, ""] | None,
) -> DensityMatrix:
    model = model if isinstance(model, Lindbladian) else Lindbladian(model, None)
    piecewise, drive_error = as_piecewise(drive, model.controls, tolerance)
    copies = 4 + 2 * piecewise.coefficients.shape[-2] + (0 if times is None else 2 * len(times))
    what = f"A density matrix on {model.lattice.size} sites"
    require_memory(16 * copies * model.lattice.dim**2, what, FEWER_SITES)
    result = _mixed(model, state, piecewise, times, drive_error)
    explain_failure(result.error)
    return result


@jax.jit
def _mixed(
    model: Lindbladian,
    state: State | DensityMatrix,
    drive: Piecewise,
    times: Float[Array, " outputs"] | None,
    drive_error: Float[Array, ""],
) -> DensityMatrix:
    dim, pure = model.lattice.dim, isinstance(state, State)
    rho = jnp.outer(state.vector, state.vector.conj()) if isinstance(state, State) else state.matrix
    schedule = schedule_of(drive, None if times is None else jnp.sort(times))
    columns, error = advance_open(model, rho.T.reshape(1, -1), schedule)
    size = jnp.maximum(jnp.abs(jnp.trace(rho)), jnp.linalg.norm(lax.stop_gradient(rho)))
    inherited = state.error * (3 * jnp.sqrt(size) if pure else dim**0.5)
    error = lax.stop_gradient(inherited + size * (error + 2 * drive_error))
    matrices = columns.reshape(-1, dim, dim).swapaxes(1, 2)
    states = eqx.tree_at(
        lambda s: (s.matrix, s.error), DensityMatrix(model.lattice, rho), (matrices, error)
    )
    return _in_order(states, times)
