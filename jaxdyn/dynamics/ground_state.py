"""The front door of ground states."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxdyn._checks import is_traced, known, numbers, require_memory
from jaxdyn.dynamics.choose import choose_sector, is_worth_a_sector, vouched_sector
from jaxdyn.dynamics.evolve import check_lattices
from jaxdyn.dynamics.lowest import VECTORS, lowest, reached
from jaxdyn.dynamics.operator.conservation import conserves, tables_within
from jaxdyn.dynamics.operator.layout import layout_of
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.sectors import Sector
from jaxdyn.model.states import State, amplitudes_of, assemble_state, in_its_sector
from jaxdyn.model.terms import Terms

# A state that may be further than this from the true one is refused.
_MOST_ERROR = 1e-3


def ground_state(
    model: Hamiltonian, controls: ArrayLike | None = None, *, sector: int | State | None = None
) -> State:
    """The lowest state of the drift, found without a matrix, and differentiable to any order.

    Its `.error` is an estimate, √2 ‖(H − E)ψ‖ / gap up to a phase, since the gap is itself one. A
    degenerate ground state raises a `ValueError`, or is NaN under `jit` or `vmap`.

    Args:
        model: A `Hamiltonian`.
        controls: The value of each control. By default they are off.
        sector: A sum of local indices, such as a number of bosons, which H must conserve. Or a
            state: the search then keeps to the basis states that H connects with it, and so to all
            its conserved numbers and constraints. By default the whole space.

    Returns:
        A `State` of unit norm. Its energy is `expectation(state, model)`, with the controls off.

    >>> pair = jd.models.xxz(jd.Lattice((2,)))
    >>> print(f"{jd.expectation(ground_state(pair), pair).real:.6f}")
    -3.000000
    """
    if not isinstance(model, Hamiltonian):
        raise TypeError(f"ground_state() needs a Hamiltonian, got {type(model).__name__}.")
    fixed = Hamiltonian(model.lattice, _at(model, controls))
    lattice, seed = model.lattice, sector if isinstance(sector, State) else None
    if seed is not None:
        check_lattices(model, seed)
        within = choose_sector(fixed, seed, "auto")
    else:
        within = None if sector is None else vouched_sector(fixed, sector)  # type: ignore[arg-type]
    require_memory(
        16 * VECTORS * lattice.dim if within is None else within.bytes_for(VECTORS),
        f"The ground state of {lattice.size} sites",
        "Use fewer sites" + ", or give the sector= of a conserved number" * (within is None) + ".",
    )
    state, residual, gap = _ground_state(fixed, seed, within, _is_real(fixed.drift))
    if (error := known(state.error)) is not None and not np.isfinite(error):
        raise ValueError(_complaint(*(float(known(x)) for x in (residual, gap))))  # type: ignore[arg-type]
    # A lone level of a model that conserves the charge has one charge, up to rounding.
    whole = sector is None and is_worth_a_sector(lattice.dims) and not is_traced(state)
    return in_its_sector(state) if whole and conserves(fixed.parts, lattice.dims) else state


def _at(model: Hamiltonian, controls: ArrayLike | None) -> Terms:
    if controls is None:
        return model.drift
    with jax.ensure_compile_time_eval():
        values = jnp.atleast_1d(numbers(controls, "controls", real=True))
        if values.shape != (len(model.controls),):
            raise ValueError(
                f"controls needs one value for each of the model's {len(model.controls)}; got "
                f"shape {values.shape}."
            )
        return sum((part * x for part, x in zip(model.controls, values, strict=True)), model.drift)


def _is_real(part: Terms) -> bool:
    return all(
        not jnp.iscomplexobj(x) if is_traced(x) else not np.asarray(x).imag.any()
        for x in jax.tree.leaves(part)
    )


def _complaint(residual: float, gap: float) -> str:
    if np.isnan(residual):
        return (
            "No ground state was found. Either a number in the model is not finite, or its terms "
            "are not Hermitian or do not keep to sector=."
        )
    return (
        f"The ground state is degenerate, or too nearly so: the gap is about {max(gap, 0):.1g}, "
        f"and the residual {residual:.1g}. Choose one state with sector=, or add a small term that "
        "lifts the degeneracy."
    )


@functools.partial(jax.jit, static_argnums=(2, 3))
def _ground_state(
    model: Hamiltonian, seed: State | None, sector: Sector | None, real: bool
) -> tuple[State, Float[Array, ""], Float[Array, ""]]:
    layout = layout_of(model.parts, model.lattice.dims, sector)
    (table,), (left_out,) = tables_within(layout, model, model.parts)
    allowed = jnp.ones(layout.dim, bool)
    if seed is not None:
        allowed = reached(layout, table, amplitudes_of(seed, sector) != 0)
    found = lowest(layout, real, table, allowed)
    residual, gap = lax.stop_gradient((found.residual + left_out, found.gap))
    sound = (2**0.5 * residual < _MOST_ERROR * gap) & allowed.any()
    # A real, positive overlap with a fixed positive vector gives a phase that varies smoothly.
    overlap = jnp.sum(jax.random.uniform(jax.random.key(1), (layout.dim,)) * found.vector)
    poison = jnp.where(sound, 1, jnp.nan)
    vector = found.vector * (poison * overlap.conj() / jnp.abs(overlap))
    error = poison * (2**0.5 * residual / gap + 2.0**-52)
    state = assemble_state(model.lattice, error, vector=vector, sector=sector, estimate=True)
    return state, residual, gap
