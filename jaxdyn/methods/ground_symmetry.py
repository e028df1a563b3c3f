"""The smallest space that is proved to hold a ground state.

Suppose that a choice of signs for the basis states makes every entry beside the diagonal negative
or zero, and that H connects those states. By the Perron–Frobenius theorem its lowest state is then
unique, and positive up to those signs, which fixes its character. The signs tried are Marshall's,
−1 for each odd level on some of the sites (Proc. R. Soc. A 232, 48 (1955)).
"""

import math

import numpy as np

from jaxdyn.methods.symmetric import Invariance, invariance_of, most_orbits
from jaxdyn.methods.work import GROUND_STATE_PRODUCTS
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.spaces.codes import MOST_CODES, Action, Codes, levels_at, strides_of
from jaxdyn.spaces.conservation import CANCELLED
from jaxdyn.spaces.space import Space
from jaxdyn.spaces.symmetries import Group, Symmetry, generated, identity
from jaxdyn.states.state import State
from jaxdyn.states.storage import Product
from jaxdyn.support.checks import is_traced


def _marshall_sites(invariance: Invariance) -> list[int] | None:
    """The sites whose odd levels carry a sign, or None if no choice of them serves."""
    table, dims = invariance.tables[0], invariance.layout.dims
    if table.imag.any():
        return None
    # Each entry gives an equation modulo 2: it is positive if it changes an odd number of signs.
    # Bit 0 of an equation is its right side, and bit k + 1 stands for site k.
    equations = set()
    for hop in (x for x in invariance.layout.hops if any(x.shift)):
        own = np.array([dims[site] for site in hop.sites])
        levels, values = hop.levels(dims), table[hop.slots].real
        changed = ((levels + hop.shift) % own - levels) % 2 @ (2 << np.array(hop.sites))
        equations |= set((changed + (values > 0))[values != 0].tolist())
    # Gaussian elimination, by the highest bit.
    pivots: dict[int, int] = {}
    for equation in equations:
        while equation.bit_length() in pivots:
            equation ^= pivots[equation.bit_length()]
        if equation == 1:
            return None
        if equation:
            pivots[equation.bit_length()] = equation
    solution = 1
    for length in sorted(pivots):
        solution |= (pivots[length] & solution).bit_count() % 2 << length - 1
    return [site for site in range(len(dims)) if solution >> site + 1 & 1]


def _images(codes: Codes, among: list[Symmetry], dims: tuple[int, ...]) -> np.ndarray:
    return Action(Group(tuple(among), (0,) * len(among)), dims).images(codes).astype(np.int64)


def _characters(
    invariance: Invariance, first: Codes, host: Space, fills: bool
) -> dict[Symmetry, complex]:
    """The symmetries of the lowest state among those connected with `first`, that are proved."""
    dims, signed = host.dims, _marshall_sites(invariance)
    # A defect, however small, could mix in a state of another character that lies nearer still.
    among = [g for g, defect in invariance.symmetries.items() if not defect]
    if signed is None or invariance.dust:
        return {identity(len(dims)): 1}
    # A symmetry keeps the connected states if it takes one of them to another.
    if fills:
        keeps = host.locate(_images(first, among, dims)[0]).factors != 0
    else:
        walkers = invariance.moves.value.walked(first)
        keeps = np.isin(_images(walkers, among, dims), walkers).any(axis=0)
    kept = list(generated((g for g, x in zip(among, keeps, strict=True) if x), len(dims)))
    codes = np.append(first, _images(first, kept, dims))
    odd = sum((levels_at(codes, dims, site) for site in signed), 0 * codes) % 2
    return dict(zip(kept, np.where(odd[1:] == odd[0], 1, -1).tolist(), strict=True))


def smallest_ground_space(model: Hamiltonian, seed: State | None, host: Space) -> Space:
    """The orbits that hold the lowest state of `host`, or of what a basis state reaches in it."""
    dims = host.dims
    if is_traced((model, seed)) or math.prod(dims) > MOST_CODES:
        return host
    invariance = invariance_of(model)
    sizes, most = np.abs(invariance.tables[0]), most_orbits(host, GROUND_STATE_PRODUCTS)
    fills = invariance.connects == ("all" if host.is_whole else "each charge")
    # Entries at the level of rounding connect nothing, but the lists below would follow them.
    if np.any((sizes > 0) & (sizes <= 100 * CANCELLED * sizes.max())):
        return host
    if fills and host.dim > most * len(invariance.symmetries):
        return host
    if seed is None and fills:
        first = next(host.codes_in_batches())[:1]
    elif (
        seed and isinstance(seed._storage, Product) and (own := seed._storage.levels()) is not None
    ):
        first = np.array([own @ strides_of(dims)])
    else:
        return host
    characters = _characters(invariance, first, host, fills)
    return invariance.orbits(characters, host if fills else first, host, most) or host
