"""From a state or an operator to its Schmidt spectrum."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxdyn._checks import integer, is_traced, known, require_float64, require_memory
from jaxdyn.model.blocks import stacks_of
from jaxdyn.model.lattice import Cut, Sides, split_sites
from jaxdyn.model.operators import DensityMatrix, Operator, split_operator
from jaxdyn.model.parity import (
    Numbers,
    checked_numbers,
    having,
    matrix_in_front,
    spinful_sites,
    warn_of_spin,
)
from jaxdyn.model.sectors import Basis, Sector
from jaxdyn.model.states import (
    FEWER_SITES,
    State,
    amplitudes_of,
    in_front,
    limbs_of,
    mesh_of,
    sector_of,
    spread,
    weighted_by,
)
from jaxdyn.precision import ROUNDOFF, peeling
from jaxdyn.precision.wide_form import Wide
from jaxdyn.spectra import by_charge
from jaxdyn.spectra.leading import is_worth_it, leading_values
from jaxdyn.spectra.margins import NOISE
from jaxdyn.spectra.singular_values import singular_values
from jaxdyn.spectra.spectrum import Spectrum, changed, of_an_operator, shortened, stacked

_COUNT_CURE = "Raise count=, or leave it out. Beneath 1e-13 or so, pass digits= to evolve()."
_DENSE_CURE = "It comes from the .error of the matrix, or from float64; digits= is for pure states."


def schmidt(
    x: object,
    cut: Cut | Literal["all"] | None = None,
    *,
    count: int | None = None,
    charge: int | Numbers | None = None,
) -> Spectrum:
    """The Schmidt spectrum of a state or, scaled so that Σλ² = 1, of an operator or a channel.

    For a density matrix that is its *operator entanglement*, which is not the entropy of a
    subsystem. For that, use `entropy(reduced(rho, sites))`. Fermions get their signs, as if the
    cut's sites came first.

    Args:
        x: A `State`, `DensityMatrix`, `Operator`, `MPS` or `MPO`, or a stack of states.
        cut: A count of leading sites, or a collection of sites. `"all"` gives every count from 1
            up, as the last axis of a stack.
        count: Keep only this many of the largest values, and the weight of the rest. For a large
            state in double precision that is far quicker, and leaves a sharded one where it is.
        charge: Take only the part of a `State` in which the local indices of the cut's sites sum
            to this. The squares of its values sum to the probability of that charge. For fermions
            with spin give the pair (up, down).

    Returns:
        A `Spectrum`, or a stack of them.

    >>> bell = jd.State(jd.Lattice((2,)), [0.6, 0, 0, 0.8])
    >>> print(jd.schmidt(bell, cut=1).values)
    [0.8 0.6]
    """
    require_float64()
    if cut is None:
        raise TypeError(
            "schmidt() needs a cut: a count of leading sites, as in schmidt(state, cut=2), or a "
            "collection of sites."
        )
    if isinstance(cut, str):
        size = getattr(getattr(x, "lattice", None), "size", 2)
        if cut != "all" or size < 2:
            raise ValueError(
                f'The only cut with a name is "all", on two or more sites; got {cut!r}.'
            )
        if charge is not None:
            raise ValueError('charge= needs one cut, not "all".')
        return stacked([schmidt(x, k, count=count) for k in range(1, size)])
    count = None if count is None else integer(count, "count", 1)
    found = _at_one_cut(x, cut, count) if charge is None else _of_a_charge(x, cut, count, charge)
    if is_traced(error := getattr(x, "error", 0.0)):
        # This carries the mark that `margins.with_kink` reads.
        found = changed(found, floor=found.floor + (error - lax.stop_gradient(error)))
    return changed(found, error_is_estimate=getattr(x, "error_is_estimate", False))


def _at_one_cut(x: object, cut: Cut, count: int | None) -> Spectrum:
    if count is None:
        return spectrum_by_kind(x, cut)
    if isinstance(x, State) and sector_of(x) is not None:
        return _in_sector(x, x.lattice.sides(cut), count, None)
    if isinstance(x, State) and x.digits is None:
        sides, mesh = x.lattice.sides(cut), mesh_of(x)
        shorter = min(math.prod(x.lattice.dims[site] for site in side) for side in sides)
        if mesh is not None or is_worth_it(shorter, count):
            size = 48 * x.lattice.dim * x.error.size // (1 if mesh is None else mesh.size)
            require_memory(size, f"The spectrum of {x.lattice.size} sites", FEWER_SITES)
            return _leading(x, sides, min(count, shorter))
    return shortened(spectrum_by_kind(x, cut), count)


@functools.singledispatch
def spectrum_by_kind(x: object, cut: Cut) -> Spectrum:
    """`schmidt`, to which each kind of state or operator adds its own case."""
    raise TypeError(
        f"schmidt() needs a state or an operator, got {type(x).__name__}. "
        "Wrap a vector as State(lattice, vector)."
    )


def check_not_zero(nonzero: ArrayLike) -> None:
    """Raise if an operator is known to be zero."""
    if (flags := known(nonzero)) is not None and not flags.all():
        raise ValueError(
            "This operator is zero, so its Schmidt values cannot be scaled to Σλ² = 1. Check the "
            "factors and the differences that made it."
        )


@spectrum_by_kind.register(State)
def _(state: State, cut: Cut) -> Spectrum:
    sides = state.lattice.sides(cut)
    if sector_of(state) is not None:
        return _in_sector(state, sides, None, None)
    limbs = limbs_of(state)
    size = 48 * (state.lattice.dim * state.error.size if limbs is None else limbs.size)
    require_memory(size, f"The spectrum of {state.lattice.size} sites", FEWER_SITES)
    return _of_state(state, sides)


def _of_a_charge(state: object, cut: Cut, count: int | None, charge: int | Numbers) -> Spectrum:
    if not isinstance(state, State):
        raise TypeError(f"charge= needs a State, got {type(state).__name__}. Leave it out.")
    sides = state.lattice.sides(cut)
    if isinstance(charge, Sequence):
        spinful = [site for site in spinful_sites(state.lattice) if site in sides[0]]
        up, down = checked_numbers(charge, "charge", len(spinful))
        state = weighted_by(
            state, having((up, down), spinful, state.lattice.dims, sector_of(state))
        )
        if len(spinful) < len(sides[0]):
            return _at_one_cut(state, cut, count)
        charge = up + 2 * down
    else:
        warn_of_spin("charge", state.lattice, sides[0])
    most = sum(state.lattice.dims[site] - 1 for site in sides[0])
    charge = integer(charge, "charge, a sum of local indices on the cut's sites,", 0, most)
    if sector_of(state) is not None:
        return _in_sector(state, sides, count, charge)
    found = _of_state(state, sides, charge)
    return found if count is None else shortened(found, count)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _of_state(state: State, sides: Sides, charge: int | None = None) -> Spectrum:
    if state.error.ndim:
        return jax.vmap(lambda one: _of_state(one, sides, charge))(state)
    state = in_front(state, sides[0])
    limbs, lattice = limbs_of(state), state.lattice
    matrix = split_sites(state.vector if limbs is None else limbs, sides, lattice.local_dim)
    if charge is not None:
        rows = Basis(tuple(lattice.dims[site] for site in sides[0]), charge, charge)
        matrix = matrix[..., rows.codes, :]
    if state.digits is None:
        return spectrum_of(matrix, state.error)
    return extended_spectrum_of(matrix, state.error, state.digits, jnp.linalg.norm(state.vector))


def _in_sector(state: State, sides: Sides, count: int | None, charge: int | None) -> Spectrum:
    sector: Any = sector_of(state)
    what = f"The spectrum of {state.lattice.size} sites at the charge {sector.charge}"
    require_memory(sector.bytes_for(3 * state.error.size), what, FEWER_SITES)
    return _by_blocks(state, sector, sides, count, charge)


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _by_blocks(
    state: State, sector: Sector, sides: Sides, count: int | None, charge: int | None
) -> Spectrum:
    if state.error.ndim:
        return jax.vmap(lambda one: _by_blocks(one, sector, sides, count, charge))(state)
    amplitudes = amplitudes_of(in_front(state, sides[0]), sector)
    stacks = [x.matrices for x in stacks_of(sector, amplitudes, sides, charge)]
    stacks = stacks or [jnp.zeros((1, 1, 1), complex)]
    norm = jnp.sqrt(sum(jnp.linalg.norm(lax.stop_gradient(x)) ** 2 for x in stacks))
    floor = lax.stop_gradient(state.error + max(svd_rounding(x[0]) for x in stacks) * norm)
    length, noise = by_charge.length_of(sector, sides, charge), jnp.fmin(floor, NOISE * norm)
    if count is None or count >= length:
        values, spreads = by_charge.all_values(stacks, noise, length)
        return Spectrum(values, floor, spreads)
    largest = by_charge.largest_values(stacks, noise, count)
    return Spectrum(
        largest.values,
        floor + lax.stop_gradient(largest.error),
        largest.spreads,
        _rest=largest.rest,
        _rest_spread=largest.rest_spread,
        _unlisted=length - count,
        _cure=_COUNT_CURE,
    )


@functools.partial(jax.jit, static_argnums=(1, 2))
def _leading(state: State, sides: Sides, count: int) -> Spectrum:
    if state.error.ndim:
        return jax.vmap(lambda one: _leading(one, sides, count))(state)
    mesh, vector = mesh_of(state), in_front(state, sides[0]).vector
    matrix = split_sites(spread(vector, mesh), sides, state.lattice.local_dim)
    size, norm = min(matrix.shape), jnp.linalg.norm(lax.stop_gradient(matrix))
    known_to = state.error + svd_rounding(matrix) * norm
    values, rest, error = leading_values(matrix, count, jnp.fmin(known_to, NOISE * norm), mesh)
    floor = lax.stop_gradient(known_to + error)
    return Spectrum(values, floor, _rest=rest, _unlisted=size - count, _cure=_COUNT_CURE)


@spectrum_by_kind.register(Operator)
@spectrum_by_kind.register(DensityMatrix)
def _(operator: Operator | DensityMatrix, cut: Cut) -> Spectrum:
    check_not_zero(operator.matrix.any(axis=(-2, -1)))
    found = _of_operator(operator, operator.lattice.sides(cut))
    return of_an_operator(found) if isinstance(operator, DensityMatrix) else found


@functools.partial(jax.jit, static_argnums=1)
def _of_operator(operator: Operator | DensityMatrix, sides: Sides) -> Spectrum:
    if operator.error.ndim:
        return jax.vmap(lambda one: _of_operator(one, sides))(operator)
    matrix = matrix_in_front(operator.matrix, operator.lattice, sides[0])
    norm = jnp.linalg.norm(matrix)
    error = operator.error * (math.sqrt(len(matrix)) if isinstance(operator, Operator) else 1)
    split = split_operator(matrix, sides, operator.lattice.local_dim)
    return spectrum_of(split / norm, 2 * error / norm, _DENSE_CURE)


def svd_rounding(matrix: Array) -> float:
    """The error of the SVD, relative to the matrix's norm."""
    sums = max(4 * min(matrix.shape), max(matrix.shape))
    return ROUNDOFF * (8 + math.sqrt(sums) + math.log2(matrix.size))


def spectrum_of(
    matrix: Complex[Array, "m n"],
    error: Float[Array, ""],
    cure: str | None = None,
    noise: float = NOISE,
) -> Spectrum:
    """The singular values of a matrix that is known to within `error`.

    Those beneath both the floor and `noise` times the norm have no derivatives.
    """
    norm = jnp.linalg.norm(lax.stop_gradient(matrix))
    floor = lax.stop_gradient(error + svd_rounding(matrix) * norm)
    values, spreads = singular_values(matrix, jnp.fmin(floor, noise * norm))
    return Spectrum(values, floor, spreads, _cure=cure)


def extended_spectrum_of(matrix: Wide, error: Array, digits: int, norm: Array) -> Spectrum:
    """`spectrum_of` for a matrix in fixed point, of the given Frobenius norm."""
    # The second term covers the rounding of the peeling.
    floor = lax.stop_gradient(error + 10.0**-digits * (0.5 + 1e-6 * norm))
    values = peeling.singular_values(matrix, jnp.minimum(floor, NOISE * lax.stop_gradient(norm)))
    return Spectrum(values, floor, None, peeling.RELATIVE_ERROR)
