"""Which sector a state is carried in, and what becomes of a derivative that leaves it."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxdyn.methods.symmetric import smallest_space
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.spaces.conservation import conserves, held_to, unwatched
from jaxdyn.spaces.full import Full, Sharded
from jaxdyn.spaces.sector import MAX_SITES, Sector
from jaxdyn.spaces.signs import Numbers, checked_numbers, having, spinful_sites, warn_of_spin
from jaxdyn.spaces.space import Space
from jaxdyn.states.product import factors_of
from jaxdyn.states.state import STRAY, State, stray_part
from jaxdyn.support.checks import integer, is_traced, known
from jaxdyn.support.guards import derivative_order, warning_if_differentiated
from jaxdyn.support.pytrees import Tree, replaced

# What `evolve` takes. A `Sector` comes from the library, which has proved that nothing leaves it.
Given = int | Numbers | Literal["auto", "off"] | Sector

# A sector saves nothing in a space of up to this many amplitudes.
_SMALL = 2**12
# A derivative that may leave its sector is followed through a whole space of up to this size.
_AFFORDABLE = 2**16
# Limbs and the first-order state have quicker forms in the whole space. With those, a sector that
# nobody asked for has to be smaller by this factor.
_WORTH_THE_SLOWER_FORM = 64

_MAY_LEAVE = (
    "This derivative is taken within sector=, so it is right only in directions that stay there. "
    "Some of the numbers that are differentiated could leave it: a start, the entries of a matrix, "
    'or terms such as XX and YY that keep it only together. Write those as "+-" and "-+", or '
    "leave sector= out."
)


def is_worth_a_sector(dims: tuple[int, ...]) -> bool:
    """Whether such sites are neither too few nor too many."""
    return len(dims) <= MAX_SITES and math.prod(dims) > _SMALL


def _check_conserved(model: Hamiltonian, spinful: Sequence[int] | None) -> None:
    for index, part in enumerate(model.parts):
        if not is_traced(part) and not conserves([part], model.lattice.dims, spinful):
            what = "sum of the local indices" if spinful is None else "numbers of each spin"
            raise ValueError(
                f"{f'controls[{index - 1}]' if index else 'The drift'} does not conserve the "
                f"{what}. Leave sector= out, or those terms."
            )


def vouched_sector(model: Hamiltonian, given: int | Numbers) -> Sector | None:
    """The sector of a charge, or that which holds so many fermions of each spin, if one does.

    A model that is known to leave it is refused.
    """
    lattice, dims = model.lattice, model.lattice.dims
    integer(len(dims), "With sector=, the number of sites", 1, MAX_SITES)
    if not np.ndim(given):
        charge = integer(given, "sector, a sum of local indices,", 0, sum(dims) - len(dims))
        _check_conserved(model, None)
        warn_of_spin("sector", lattice, lattice.sites)
        return Sector(dims, charge)
    spinful = spinful_sites(lattice)
    up, down = checked_numbers(given, "sector", len(spinful))
    _check_conserved(model, spinful)
    # The index of a site's level counts an up fermion once, and a down fermion twice.
    return Sector(dims, up + 2 * down) if len(spinful) == len(dims) else None


def _check_numbers(model: Hamiltonian, state: State, given: Numbers) -> None:
    """Raise if a start is known not to have these numbers of up and of down fermions."""
    spinful = spinful_sites(model.lattice)
    if is_traced(state):
        return
    if (factors := factors_of(state)) is not None:
        sites, levels = np.nonzero(np.asarray(factors)[spinful])
        sound = len(sites) == len(spinful) and (sum(levels % 2), sum(levels // 2)) == tuple(given)
    else:
        with jax.ensure_compile_time_eval():
            own = state._storage.space.unfolded
            sizes = np.abs(state._storage.amplitudes_in(own))
            outside = np.linalg.norm(sizes[~np.asarray(having(given, spinful, own))])
        sound = outside <= STRAY * np.linalg.norm(sizes) + known(state.error)
    if not sound:
        raise ValueError(
            f"The state does not have {given[0]} up and {given[1]} down fermions. Pass its own "
            "numbers, or leave sector= out."
        )


def choose_sector(model: Hamiltonian, state: State, given: Given) -> Sector | None:
    """The sector in which a pure state can evolve, or None for the whole space."""
    dims = model.lattice.dims
    if isinstance(given, Sector):
        return given
    if not isinstance(given, str):
        sector = vouched_sector(model, given)
        if isinstance(given, tuple):
            _check_numbers(model, state, given)
        if sector is not None and (own := state._storage.charge()) not in (None, sector.charge):
            raise ValueError(f"The state has the charge {own}, not {given}. Pass sector={own}.")
        return sector
    if given == "off" or (state._storage.space.is_whole and not is_worth_a_sector(dims)):
        return None
    # Finding the charge of a vector takes a pass over it, so only that of a product is asked first.
    if factors_of(state) is not None and state._storage.charge() is None:
        return None
    if not conserves(model.parts, dims):
        return None
    return None if (own := state._storage.charge()) is None else Sector(dims, own)


def may_leave(model: Hamiltonian, state: State | None = None) -> list[Array]:
    """The traced numbers in which a derivative could leave a sector that the user vouched for."""
    found = unwatched(model.parts, model.lattice.dims)
    if state is not None and state._storage.space.is_whole:
        found += [x for x in jax.tree.leaves(state) if is_traced(x) and x is not state.error]
    return found


def with_warnings(tree: Tree, doubtful: Sequence[Array]) -> Tree:
    """`tree`, in which to differentiate one of the `doubtful` leaves gives a warning."""
    if not doubtful:
        return tree
    guarded = dict(
        zip(map(id, doubtful), warning_if_differentiated(_MAY_LEAVE, doubtful), strict=True)
    )
    return jax.tree.map(lambda leaf: guarded.get(id(leaf), leaf), tree)


def space_for(
    model: Hamiltonian, state: State, given: Given, *, is_slower: bool, products: float = math.inf
) -> Space:
    """The space in which a pure state evolves, for about so many products H·ψ.

    `is_slower` is for limbs and the first-order state, which are slower in a sector and have no
    form on orbits. For no products, no orbits are sought either, since that can take minutes.
    """
    own = state._storage.space
    if isinstance(own, Sharded):
        return own
    whole, sector = Full(own.dims), choose_sector(model, state, given)
    if is_slower:
        is_poor = given == "auto" and sector and sector.dim * _WORTH_THE_SLOWER_FORM > whole.dim
        return whole if is_poor else sector or whole
    is_small = own.is_whole and whole.dim <= _SMALL
    if given == "off" or isinstance(given, Sector) or is_small or not products:
        return sector or whole
    return smallest_space(model, state, sector or whole, products)


class Confined(NamedTuple):
    """A space, and the inputs, guarded against derivatives that leave it."""

    space: Space
    model: Hamiltonian
    state: State


def confined(
    model: Hamiltonian, state: State, given: Given, *, is_slower: bool, products: float
) -> Confined:
    """`space_for`, with what a sector needs if only the user vouches for it."""
    space = space_for(model, state, given, is_slower=is_slower, products=products)
    if not isinstance(space, Sector) or isinstance(given, str | Sector):
        return Confined(space, model, state)
    doubtful, whole = may_leave(model, state), Full(space.dims)
    if derivative_order(doubtful) and whole.dim <= _AFFORDABLE:
        return Confined(whole, _as_if_within(space, model, state), state)
    return Confined(space, *with_warnings((model, state), doubtful))


@eqx.filter_jit
def _as_if_within(space: Space, model: Hamiltonian, state: State) -> Hamiltonian:
    """`model` for the whole space, but with the NaN that a breach of the sector would give."""
    (model, _), (_, sound) = held_to(space, model), stray_part(state, space)
    drift, *controls = (part * sound for part in model.parts)
    return replaced(model, drift=drift, controls=tuple(controls))
