"""The signs of fermions, and their numbers by spin.

A basis state is a product of creation operators in the order of the sites, acting on the vacuum.
To see some sites as a subsystem, their operators are moved to the front, which costs a sign for
each exchange of two odd sites (the fermionic swap). After that the usual partial trace gives the
mean of every operator on them, however the sites are numbered.
"""

import functools
import itertools
from collections.abc import Iterable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxdyn.model.lattice import Lattice, fermions_of
from jaxdyn.model.names import ODD
from jaxdyn.spaces.full import Full
from jaxdyn.spaces.space import Space
from jaxdyn.support.checks import integer, warn

# For the levels empty, up, down and both.
UPS, DOWNS = np.array([0, 1, 0, 1]), np.array([0, 0, 1, 1])

# How many fermions are up, and how many down.
Numbers = Sequence[int]


def exchanges_fermions(lattice: Lattice, first: Sequence[int]) -> bool:
    """Whether moving these sites to the front, in this order, changes the order of fermions."""
    fermions = fermions_of(lattice)
    moved = [site for site in first if site in fermions]
    return bool(moved) and moved != sorted(fermions)[: len(moved)]


def exchange_signs(lattice: Lattice, first: Sequence[int], space: Space) -> Float[Array, " dim"]:
    """The sign of each amplitude, when these sites move to the front in this order."""
    read = space.level_reader()
    place = {site: k for k, site in enumerate(first)}
    flipped = passed = jnp.zeros((), bool)
    moved: dict[int, Bool[Array, " dim"]] = {}
    for site in sorted(fermions_of(lattice)):
        odd = read(ODD, site)
        if site in place:
            # It passes all earlier sites that stay behind, and those that get a later place.
            overtaken = (x for earlier, x in moved.items() if place[earlier] > place[site])
            flipped ^= odd & functools.reduce(jnp.logical_xor, overtaken, passed)
            moved[site] = odd
        else:
            passed ^= odd
    return jnp.where(flipped, -1.0, 1.0)


def sign_of(levels: Int[np.ndarray, " sites"], lattice: Lattice, first: Sequence[int]) -> int:
    """`exchange_signs` for the one basis state with these levels."""
    place = {site: k for k, site in enumerate(first)}
    odd = [site for site in sorted(fermions_of(lattice)) if ODD[levels[site]]]
    places = [place.get(site, len(first) + site) for site in odd]
    return (-1) ** sum(a > b for a, b in itertools.combinations(places, 2))


def matrix_in_front(
    matrix: Inexact[Array, "rows rows"], lattice: Lattice, first: Sequence[int]
) -> Inexact[Array, "rows rows"]:
    """An operator or a channel with the `exchange_signs` of these sites. No leg is moved."""
    if not exchanges_fermions(lattice, first):
        return matrix
    signs = exchange_signs(lattice, first, Full(lattice.dims))
    signs = signs if len(matrix) == lattice.dim else jnp.kron(signs, signs)
    return signs[:, None] * matrix * signs[None]


def spinful_sites(lattice: Lattice) -> list[int]:
    """The sites that hold fermions with spin."""
    dims = lattice.dims
    return [site for site in sorted(fermions_of(lattice)) if dims[site] == 4]


def checked_numbers(given: object, name: str, sites: int) -> tuple[int, int]:
    """The numbers of up and of down fermions that a user gave for so many spinful sites."""
    if not isinstance(given, Sequence) or len(given) != 2:
        raise TypeError(f"{name} must be a whole number, or a pair (up, down); got {given!r}.")
    if not sites:
        raise ValueError(
            f"{name}={tuple(given)} counts up and down fermions, but these sites hold none with "
            'spin. Use Lattice(..., local_dim=4, kind="fermion"), or give one number.'
        )
    up, down = (integer(x, f"Each number of {name}=(up, down)", 0, sites) for x in given)
    return up, down


def warn_of_spin(name: str, lattice: Lattice, sites: Iterable[int]) -> None:
    """Say that one number is no number of particles, if these sites hold fermions with spin."""
    if set(spinful_sites(lattice)).intersection(sites):
        warn(
            f"A single number for {name}= is a sum of local indices, which counts an up fermion "
            f"once and a down fermion twice. For numbers of particles pass {name}=(up, down)."
        )


def having(numbers: Numbers, sites: Iterable[int], space: Space) -> Bool[Array, " dim"]:
    """Which amplitudes have so many up and so many down fermions on these spinful sites."""
    read, sites = space.level_reader(), list(sites)

    def count(table: np.ndarray) -> Int[Array, " dim"]:
        return sum((read(table.astype(np.int16), site) for site in sites), jnp.zeros((), np.int16))

    return (count(UPS) == numbers[0]) & (count(DOWNS) == numbers[1])
