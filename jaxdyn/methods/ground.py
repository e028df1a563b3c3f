"""Exact ground states: where to search, and when to refuse what is found."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jaxdyn.engine.lowest import VECTORS, lowest, reached
from jaxdyn.methods.ground_symmetry import smallest_ground_space
from jaxdyn.methods.sectors import (
    Given,
    choose_sector,
    is_worth_a_sector,
    may_leave,
    vouched_sector,
    with_warnings,
)
from jaxdyn.methods.work import GROUND_STATE_PRODUCTS, seconds_for
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.terms import Terms
from jaxdyn.spaces.conservation import conserves, rounding_in, tables_within, watched
from jaxdyn.spaces.full import Full
from jaxdyn.spaces.layout import Layout, layout_of
from jaxdyn.spaces.sector import Sector
from jaxdyn.spaces.signs import Numbers, having, spinful_sites
from jaxdyn.spaces.space import Space
from jaxdyn.spaces.tables import correlation, norm_bound
from jaxdyn.states.sharding import warn_if_sharded
from jaxdyn.states.state import STRAY, State, assemble_state, sites_in
from jaxdyn.states.storage import Dense
from jaxdyn.support.bound import Bound
from jaxdyn.support.checks import is_traced, known, require_memory, runs_now, warn
from jaxdyn.support.guards import nan_unless
from jaxdyn.support.progress import waited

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


def lowest_state(model: Hamiltonian, seed: State | None, given: Given) -> State:
    """The lowest state of the drift: among those that a seed reaches, or in the `given` sector."""
    lattice, sector, spins = model.lattice, None, None
    if seed is not None:
        warn_if_sharded(seed, "ground_state()")
        seed = lax.stop_gradient(seed) if is_traced(seed) else seed
        sector = choose_sector(model, seed, "off" if given == "off" else "auto")
    elif not isinstance(given, str | Sector):
        sector, spins = vouched_sector(model, given), given if isinstance(given, tuple) else None
    is_confined = seed is not None or not isinstance(given, str)
    if is_confined:
        model = with_warnings(model, may_leave(model))
    space: Space = sector or Full(lattice.dims)
    if given != "off" and spins is None and is_worth_a_sector(lattice.dims):
        host, space = space, smallest_ground_space(model, seed, space)
        # The orbits are all connected with the seed, which has then done its work.
        seed = seed if space is host else None
    cure = "Use fewer sites" + ", or give the sector= of a conserved number" * space.is_whole
    cure += ". For a longer chain pass bond=64, for an MPS."
    require_memory(space.bytes_for(VECTORS), f"The ground state of {lattice.size} sites", cure)
    found = waited(
        f"the ground state of {sites_in(space)}",
        seconds_for(space, GROUND_STATE_PRODUCTS) if runs_now(model) else 0.0,
        lambda: _ground_state(model, seed, spins, space, _is_real(model.drift)),
    )
    if known(found.orthogonal):
        if known(found.everywhere):
            raise ValueError(_ORTHOGONAL)
        warn(_ORTHOGONAL)
    state = found.state
    if (error := known(state.error)) is not None and not np.isfinite(error):
        raise ValueError(
            _complaint(*(np.asarray(known(x)).item() for x in (found.residual, found.gap)))
        )
    # A lone level of a model that conserves the charge has one charge, up to rounding.
    may_shrink = (
        given == "auto"
        and not is_confined
        and is_worth_a_sector(lattice.dims)
        and not is_traced(state)
    )
    return _in_its_sector(state) if may_shrink and conserves(model.parts, lattice.dims) else state


def _in_its_sector(state: State) -> State:
    """A known vector, without what lies outside the sector of its largest amplitude."""
    dims, storage = state.lattice.dims, state._storage
    sector = Sector(
        dims, int(sum(np.unravel_index(np.abs(np.asarray(state.vector)).argmax(), dims)))
    )
    with jax.ensure_compile_time_eval():
        bound = state.bound.with_value(state.error + storage.norm_outside(sector))
        return assemble_state(state.lattice, bound, Dense(sector, storage.amplitudes_in(sector)))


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
    return sizes > jnp.maximum(STRAY * jnp.linalg.norm(sizes), error)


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
    model: Hamiltonian, seed: State | None, spins: Numbers | None, space: Space, real: bool
) -> _Found:
    lattice = model.lattice
    layout = layout_of(model.parts, space)
    if seed is not None:
        amplitudes = seed._storage.amplitudes_in(space)
        first = _occupied(seed, amplitudes)
        table, left_out, allowed = _confined(layout, model, first)
    elif spins is not None:
        first = having(spins, spinful_sites(lattice), space)
        table, left_out, allowed = _confined(layout, model, first)
        left_out += jnp.where(jnp.all(allowed == first), 0, jnp.nan)
    else:
        (table,), (left_out,) = tables_within(layout, model, model.parts)
        allowed = jnp.ones(layout.dim, bool)
    found = lowest(layout, real, table, allowed)
    residual, gap = lax.stop_gradient((found.residual + left_out, found.gap))
    # This is the sin θ theorem of Davis and Kahan (SIAM J. Numer. Anal. 7, 1 (1970)).
    error = 2**0.5 * residual / gap + 2.0**-52
    sound = (2**0.5 * residual < _MOST_ERROR * gap) & allowed.any()
    orthogonal, everywhere = jnp.array(False), allowed.all() & space.is_whole
    if seed is not None:
        share = jnp.abs(jnp.vdot(amplitudes, found.vector)) / jnp.linalg.norm(amplitudes)
        orthogonal = sound & (first.sum() > 1) & (share <= error + STRAY)
    # A real, positive overlap with a fixed positive vector gives a phase that varies smoothly.
    overlap = jnp.sum(jax.random.uniform(jax.random.key(1), (layout.dim,)) * found.vector)
    poison = nan_unless(sound & ~(orthogonal & everywhere))
    vector = found.vector * (poison * overlap.conj() / jnp.abs(overlap))
    state = assemble_state(
        lattice, Bound(poison * error, "2-norm", is_estimate=True), Dense(space, vector)
    )
    return _Found(state, residual, gap, orthogonal, everywhere)
