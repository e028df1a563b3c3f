"""The front door of ground states."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from jaxdyn._checks import is_traced, known, numbers, require_memory, warn
from jaxdyn.dynamics import choose_sector as sectors
from jaxdyn.dynamics.evolve import check_lattices
from jaxdyn.dynamics.lowest import VECTORS, lowest, reached
from jaxdyn.dynamics.operator.conservation import conserves, rounding_in, tables_within, watched
from jaxdyn.dynamics.operator.layout import Layout, layout_of
from jaxdyn.dynamics.operator.tables import correlation, norm_bound
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lindbladian import knowing_kinds
from jaxdyn.model.parity import Numbers, having, spinful_sites
from jaxdyn.model.sectors import Sector
from jaxdyn.model.states import State, amplitudes_of, assemble_state, in_its_sector, warn_if_sharded
from jaxdyn.model.terms import Terms

# A state that may be further than this from the true one is refused.
_MOST_ERROR = 1e-3
_ORTHOGONAL = (
    "The lowest state on the seed's basis states is orthogonal to the seed. A seed selects only "
    "what is diagonal in the basis, and no symmetry such as a spin flip or a reflection. Write the "
    "model in a basis in which that symmetry is diagonal, or add a term that penalises the other "
    "states."
)


class _Found(NamedTuple):
    """A state, and what tells why it is NaN, if it is.

    Attributes:
        orthogonal: Whether the seed is a superposition that has no share of the state.
        everywhere: Whether the search took in every basis state of the lattice.
    """

    state: State
    residual: Float[Array, ""]
    gap: Float[Array, ""]
    orthogonal: Bool[Array, ""]
    everywhere: Bool[Array, ""]


def ground_state(
    model: Hamiltonian,
    controls: ArrayLike | None = None,
    *,
    sector: int | Numbers | State | None = None,
) -> State:
    """The lowest state of the drift, found without a matrix, and differentiable to any order.

    Its `.error` is an estimate, √2 ‖(H − E)ψ‖ / gap up to a phase, since the gap is itself one. A
    degenerate ground state raises a `ValueError`, or is NaN under `jit` or `vmap`.

    Args:
        model: A `Hamiltonian`.
        controls: The value of each control. By default they are off.
        sector: A sum of local indices, such as a number of bosons, which H must conserve. For
            fermions with spin, the pair (up, down). Or a state: the search then keeps to the basis
            states that H connects with it, and so to all its conserved numbers and constraints,
            but not to a symmetry that is not diagonal. By default the whole space.

    Returns:
        A `State` of unit norm. Its energy is `expectation(state, model)`, with the controls off.

    >>> pair = jd.models.xxz(jd.Lattice((2,)))
    >>> print(f"{jd.expectation(ground_state(pair), pair).real:.6f}")
    -3.000000
    """
    if not isinstance(model, Hamiltonian):
        raise TypeError(f"ground_state() needs a Hamiltonian, got {type(model).__name__}.")
    seed, within, spins = None, None, None
    if isinstance(sector, State):
        check_lattices(model, sector)
        warn_if_sharded(sector, "ground_state()")
        seed = lax.stop_gradient(sector) if is_traced(sector) else sector
    model = knowing_kinds(model, (seed or model).lattice)
    fixed, lattice = Hamiltonian(model.lattice, _at(model, controls)), model.lattice
    if seed is not None:
        within = sectors.choose_sector(fixed, seed, "auto")
    elif sector is not None and not isinstance(sector, State):
        within = sectors.vouched_sector(fixed, sector)
        spins = tuple(map(int, sector)) if isinstance(sector, Sequence) else None
    if sector is not None:
        fixed = sectors.with_warnings(fixed, sectors.may_leave(fixed))
    require_memory(
        16 * VECTORS * lattice.dim if within is None else within.bytes_for(VECTORS),
        f"The ground state of {lattice.size} sites",
        "Use fewer sites" + ", or give the sector= of a conserved number" * (within is None) + ".",
    )
    found = _ground_state(fixed, seed, spins, within, _is_real(fixed.drift))
    state = found.state
    if known(found.orthogonal):
        if known(found.everywhere):
            raise ValueError(_ORTHOGONAL)
        warn(_ORTHOGONAL)
    if (error := known(state.error)) is not None and not np.isfinite(error):
        raise ValueError(_complaint(*(float(known(x)) for x in (found.residual, found.gap))))  # type: ignore[arg-type]
    # A lone level of a model that conserves the charge has one charge, up to rounding.
    whole = sector is None and sectors.is_worth_a_sector(lattice.dims) and not is_traced(state)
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


def _occupied(seed: State, amplitudes: Complex[Array, " dim"]) -> Bool[Array, " dim"]:
    """The basis states on which a seed has more than its rounding and its error."""
    sizes = jnp.abs(amplitudes)
    error = jnp.minimum(seed.error, _MOST_ERROR * sizes.max())
    return sizes > jnp.maximum(sectors.STRAY * jnp.linalg.norm(sizes), error)


def _confined(
    layout: Layout, model: Hamiltonian, first: Bool[Array, " dim"]
) -> tuple[Complex[Array, " slots"], Float[Array, ""], Bool[Array, " dim"]]:
    """The table, the norm of what it leaves out, and the states that it connects with `first`."""
    (plain,), (left_out,) = lax.stop_gradient(tables_within(layout, model, model.parts))
    # Rounding must not connect states: the search would amplify it, and end in another sector.
    dust = plain * rounding_in(layout, model.parts, plain)
    allowed = reached(layout, plain - dust, first)
    leaving = correlation(layout, 1.0 * ~allowed + 0j, 1.0 * allowed + 0j) != 0
    parts = watched(layout, model.parts, leaving | leaving[layout.partner], all_at_zero=True)
    table = tables_within(layout, model, parts)[0][0]
    return table - dust, left_out + norm_bound(layout, dust), allowed


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _ground_state(
    model: Hamiltonian, seed: State | None, spins: Numbers | None, sector: Sector | None, real: bool
) -> _Found:
    lattice = model.lattice
    layout = layout_of(model.parts, lattice.dims, sector)
    if seed is not None:
        amplitudes = amplitudes_of(seed, sector)
        first = _occupied(seed, amplitudes)
        table, left_out, allowed = _confined(layout, model, first)
    elif spins is not None:
        first = having(spins, spinful_sites(lattice), lattice.dims, sector)
        table, left_out, allowed = _confined(layout, model, first)
        left_out += jnp.where(jnp.all(allowed == first), 0, jnp.nan)
    else:
        (table,), (left_out,) = tables_within(layout, model, model.parts)
        allowed = jnp.ones(layout.dim, bool)
    found = lowest(layout, real, table, allowed)
    residual, gap = lax.stop_gradient((found.residual + left_out, found.gap))
    error = 2**0.5 * residual / gap + 2.0**-52
    sound = (2**0.5 * residual < _MOST_ERROR * gap) & allowed.any()
    orthogonal, everywhere = jnp.array(False), allowed.all() & (sector is None)
    if seed is not None:
        share = jnp.abs(jnp.vdot(amplitudes, found.vector)) / jnp.linalg.norm(amplitudes)
        orthogonal = sound & (first.sum() > 1) & (share <= error + sectors.STRAY)
    # A real, positive overlap with a fixed positive vector gives a phase that varies smoothly.
    overlap = jnp.sum(jax.random.uniform(jax.random.key(1), (layout.dim,)) * found.vector)
    poison = jnp.where(sound & ~(orthogonal & everywhere), 1, jnp.nan)
    vector = found.vector * (poison * overlap.conj() / jnp.abs(overlap))
    state = assemble_state(lattice, poison * error, vector=vector, sector=sector, estimate=True)
    return _Found(state, residual, gap, orthogonal, everywhere)
