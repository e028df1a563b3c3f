"""The front door of time evolution: it checks, chooses a method, and calls the engine."""

import functools
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxdyn._checks import is_traced, known, positive, require_memory
from jaxdyn._guards import no_derivative
from jaxdyn.drives.drive import Drive, Piecewise
from jaxdyn.drives.schedule import checked_times, schedule_of
from jaxdyn.dynamics import choose_sector as sectors
from jaxdyn.dynamics.choose import Method, choose
from jaxdyn.dynamics.engine import advance, advance_in_limbs, explain_failure
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lindbladian import Lindbladian, Model, check_model, knowing_kinds
from jaxdyn.model.operators import DensityMatrix, assemble_mixed
from jaxdyn.model.sectors import Sector
from jaxdyn.model.states import (
    FEWER_SITES,
    State,
    amplitudes_of,
    assemble_state,
    mesh_of,
    spread,
    warn_if_sharded,
)
from jaxdyn.precision import ROUNDOFF

Evolved = TypeVar("Evolved", State, DensityMatrix)


def evolve(
    model: Model,
    state: State | DensityMatrix | Any,
    drive: Drive | ArrayLike,
    *,
    times: ArrayLike | None = None,
    digits: int | None = None,
    tolerance: ArrayLike | None = None,
    bond: int | None = None,
    sector: sectors.Given = "auto",
) -> Any:
    """The state at the end of `drive`, or the states at `times`, stacked.

    Evolution starts at time 0. The controls are off outside the drive's window, and a number in
    place of a drive is that much time with the controls off. The result's `.error` bounds its
    distance from the exact state. It is a `DensityMatrix` if the model is a `Lindbladian` or the
    state is mixed, an `MPS` if there is a `bond`, and otherwise a `State`.

    Args:
        model: A `Hamiltonian` or a `Lindbladian`.
        state: The state at time 0.
        drive: A drive, or a time with the controls off.
        times: Output times, in any order. They may lie beyond the end of the drive.
        digits: Carry enough precision for Schmidt values with absolute error below 10^-digits.
            A state that has extended precision keeps it.
        tolerance: The error allowed to the method in double precision, rounding aside. The
            default is 1e-15 or less, and 1e-12 for a `Smooth` drive. With `bond` it is the share of
            the time steps, and 1e-6 by default.
        bond: Evolve a product state or an `MPS` of a long chain, with at most this bond dimension.
            `.error` then includes all that the bonds lose.
        sector: If the model and the start are known to keep one *charge*, the sum of the local
            indices, only those amplitudes are carried. A number vouches for that charge where
            they are traced, and a breach then gives an error or NaN. For fermions with spin give
            the pair (up, down).

    Returns:
        One state or, with `times`, a stack of shape (times,).

    >>> site = jd.Lattice((1,))
    >>> model = jd.Hamiltonian(site, None, controls=[jd.terms("X", [0])])
    >>> state = jd.evolve(model, jd.product_state(site, "0"), jd.Pulse([1, 2, 3], duration=3))
    >>> print(f"{jd.expectation(state, jd.terms('Z', [0])).real:.6f}")
    0.843854
    """
    outputs = None if times is None else checked_times(times)
    allowed = None if tolerance is None else positive(tolerance, "tolerance")
    if isinstance(sector, str) and sector not in ("auto", "off"):
        raise ValueError(f'sector must be "auto", "off", a number or a pair, got {sector!r}.')
    plain = isinstance(state, State) and state.digits is None and mesh_of(state) is None
    plain &= isinstance(model, Hamiltonian) and bond is None and digits is None
    if not plain and not isinstance(sector, str):
        raise TypeError(
            "sector= is for a State under a Hamiltonian, without digits, bond or sharded(). "
            "Leave it out."
        )
    if bond is not None:
        if digits is not None:
            raise TypeError("An MPS has double precision. Leave digits= out, or use a light cone.")
        warn_if_sharded(state, "an MPS")
        chain = evolve_with_bond(state, model, drive, bond, outputs, allowed)
        return _with_kinks_marked(chain, drive, outputs)
    check_pair(model, state)
    model = knowing_kinds(model, state.lattice)
    mesh, within, dim = None, None, model.lattice.dim
    if isinstance(model, Hamiltonian) and isinstance(state, State):
        digits, mesh = state.digits if digits is None else digits, mesh_of(state)
        if plain:
            within, model, state = _in_a_sector(model, state, sector)
        what = f"Evolving {model.lattice.size} sites"
    else:
        warn_if_sharded(state, "a Lindbladian")
        model = model if isinstance(model, Lindbladian) else Lindbladian(model, None)
        what, dim = f"A density matrix on {model.lattice.size} sites", dim**2
    method, piecewise, drive_error = choose(
        model, drive, tolerance=allowed, digits=digits, sharded=mesh is not None
    )
    vectors = method.vectors(1 if outputs is None else len(outputs))
    size = 16 * vectors * dim if within is None else within.bytes_for(vectors)
    what += "" if within is None else f" at the charge {within.charge}"
    cure = FEWER_SITES if digits is None else "Use fewer sites, digits or output times."
    require_memory(size // (1 if mesh is None else mesh.size), what, cure)
    result = _evolve(method, digits, within, model, state, piecewise, outputs, allowed, drive_error)
    explain_failure(result.error, not isinstance(sector, str))
    return _with_kinks_marked(result, drive, outputs)


def _in_a_sector(
    model: Hamiltonian, state: State, given: sectors.Given
) -> tuple[Sector | None, Hamiltonian, State]:
    """The sector to evolve in, and the inputs, guarded against derivatives that leave it."""
    within = sectors.choose_sector(model, state, given)
    if within is None or isinstance(given, str | Sector):
        return within, model, state
    doubtful = sectors.may_leave(model, state)
    if sectors.needs_whole_space(within, doubtful):
        return None, sectors.held_to(within, model, state), state
    return within, *sectors.with_warnings((model, state), doubtful)


def _with_kinks_marked(result: Evolved, drive: Drive | ArrayLike, times: Array | None) -> Evolved:
    """`result`, whose error has no derivative in a hidden time of zero.

    There some measures have only a slope from the right. Under `jit` they cannot warn of that, so
    they take their NaN from this mark: see `margins.with_kink`.
    """
    end = getattr(drive, "duration", drive) if times is None else times
    if not is_traced(end) or known(end) is not None:
        return result
    end = jnp.asarray(end, float)
    return eqx.tree_at(lambda x: x.error, result, result.error + no_derivative(end, end == 0))


@functools.singledispatch
def evolve_with_bond(state: object, *arguments: Any) -> Any:
    """`evolve(..., bond=)`. The package that has the MPS adds its cases."""
    raise TypeError(f"bond= needs a product_state or an MPS, got {type(state).__name__}.")


def check_pair(model: Model, state: State | DensityMatrix) -> None:
    """Raise unless `state` is one state that `model` can act on."""
    check_model(model)
    if not isinstance(state, State | DensityMatrix):
        raise TypeError(
            f"state must be a State or a DensityMatrix, got {type(state).__name__}. Use "
            "product_state(lattice, spec) or State(lattice, vector); for an MPS pass bond=."
        )
    check_lattices(model, state)


def check_lattices(model: Model, state: Any) -> None:
    """Raise unless `state` is a single one, on sites like the model's."""
    ours, theirs = model.lattice, state.lattice
    if (ours.size, ours.local_dim) != (theirs.size, theirs.local_dim):
        raise ValueError(
            f"The model has {ours.size} sites of dimension {ours.local_dim}, but the state has "
            f"{theirs.size} of dimension {theirs.local_dim}. Build both on one lattice."
        )
    if state.error.ndim:
        raise ValueError("state is a stack of states. Pick one with state[i], or use jax.vmap.")


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _evolve(
    method: Method,
    digits: int | None,
    sector: Sector | None,
    model: Any,
    state: Any,
    drive: Piecewise,
    times: Float[Array, " outputs"] | None,
    tolerance: Float[Array, ""] | None,
    drive_error: Float[Array, ""],
) -> State | DensityMatrix:
    schedule, lattice = (
        schedule_of(drive, None if times is None else jnp.sort(times)),
        model.lattice,
    )
    states: Any
    if digits is not None:
        states = advance_in_limbs(method, model, state, schedule, digits)
    elif method.hermitian:
        mesh = mesh_of(state)
        start, inherited = spread(amplitudes_of(state, sector)[None], mesh), state.error
        if sector is not None:
            stray, sound = sectors.soundness(state, sector)
            start, inherited = start * sound, inherited + stray
        columns, error = advance(method, model, start, schedule, tolerance, mesh, sector)
        vectors = spread(columns, mesh)[:, 0]
        # The norm is that of the result, so that a failed step shows in the bound.
        norm = jnp.linalg.norm(lax.stop_gradient(vectors), axis=-1)
        error = lax.stop_gradient(
            inherited + norm * (error + drive_error + ROUNDOFF * lattice.size)
        )
        states = assemble_state(
            lattice,
            error,
            vector=vectors,
            mesh=mesh,
            sector=sector,
            estimate=state.error_is_estimate,
        )
    else:
        pure = isinstance(state, State)
        rho = jnp.outer(state.vector, state.vector.conj()) if pure else state.matrix
        columns, error = advance(method, model, rho.T.reshape(1, -1), schedule, tolerance)
        size = jnp.maximum(jnp.abs(jnp.trace(rho)), jnp.linalg.norm(lax.stop_gradient(rho)))
        inherited = state.error * (3 * jnp.sqrt(size) if pure else lattice.dim**0.5)
        error = inherited + size * (error + 2 * drive_error) + 0 * columns[:, 0, 0].real
        matrices = columns.reshape(-1, *rho.shape).swapaxes(1, 2)
        states = assemble_mixed(
            lattice, matrices, lax.stop_gradient(error), state.error_is_estimate
        )
    return states[0] if times is None else states[jnp.argsort(jnp.argsort(times))]
