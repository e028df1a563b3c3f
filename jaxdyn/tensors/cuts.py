"""What an MPS and an MPO share: their checks, and their cuts, each of which is one bond."""

import math
from collections.abc import Iterable, Sequence

from jaxtyping import Array, ArrayLike

from jaxdyn.model.lattice import Cut, Lattice
from jaxdyn.spaces.signs import exchanges_fermions
from jaxdyn.spectra.spectrum import Spectrum, padded
from jaxdyn.states.abilities import Feature
from jaxdyn.states.measurable import Measurable
from jaxdyn.support.checks import numbers


def check_chain(lattice: Lattice, tensors: Iterable[ArrayLike], legs: int) -> tuple[Array, ...]:
    """`tensors` as complex arrays whose legs fit together along `lattice`."""
    chain = tuple(numbers(x, "A tensor").astype(complex) for x in tensors)
    shapes = [x.shape for x in chain]
    fits = [s[1:-1] for s in shapes] in (
        [(d**k,) * (legs - 2) for d in lattice.dims] for k in (1, 2)
    )
    if not fits or [s[0] for s in shapes] + [1] != [1] + [s[-1] for s in shapes]:
        raise ValueError(
            f"Give {lattice.size} tensors of {legs} legs, with the bonds first and last, matching "
            f"their neighbours and of size 1 at the ends. Got shapes {shapes[:4]}…"
        )
    return chain


def leading_count(lattice: Lattice, sites: Sequence[int]) -> int | None:
    """The bond that separates these sites from the others, if one does."""
    if max(sites) == len(sites) - 1:
        return len(sites)
    # Fermions that move to the front get signs, which no bond shows.
    is_last = min(sites) == lattice.size - len(sites) and not exchanges_fermions(lattice, sites)
    return min(sites) if is_last else None


def bond_at(chain: Measurable, cut: Cut) -> int:
    """The bond at a cut. A cut that no bond makes is refused."""
    side, _ = chain.lattice.sides(cut)
    if (bond := leading_count(chain.lattice, side)) is None:
        raise chain._lacks(Feature.ANY_CUT)
    return bond


def count_at(dims: Sequence[int], cut: int) -> int:
    """The number of Schmidt values after the first `cut` sites."""
    return min(math.prod(dims[:cut]), math.prod(dims[cut:]))


def with_zeros(spectrum: Spectrum, size: int) -> Spectrum:
    """The exact spectrum has `size` values. The first that a chain lacks are listed as zeros."""
    return padded(spectrum, max(min(size, 2**16), spectrum.values.shape[-1]))
