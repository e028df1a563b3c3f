"""The Schmidt spectra of an MPS, from the matrix that it has on each bond."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxdyn.spectra.matrices import check_not_zero, spectrum_of
from jaxdyn.spectra.spectrum import Spectrum, of_an_operator, read_from
from jaxdyn.support.pytrees import replaced
from jaxdyn.tensors.contractions import bond_matrices, bond_matrices_of
from jaxdyn.tensors.cuts import count_at, with_zeros
from jaxdyn.tensors.frames import Frame
from jaxdyn.tensors.guide import with_slopes_of
from jaxdyn.tensors.trains import ROUNDING

if TYPE_CHECKING:
    from jaxdyn.tensors.mps import MPS

_CURE = "That is the MPS's .error. Raise bond=, lower tolerance=, or pass certified=False."
_CURE_OF_MPO = (
    'That is the MPS\'s .error. Build the MPO with a smaller error=, and with norm="operator": '
    "an error in the Frobenius norm says little about any one state."
)
_CURE_OF_ROUNDING = "An MPS has double precision, and no more values than its bond."


class _Bonds(NamedTuple):
    """The matrix on each bond, their error, and the matrices of the state's guide."""

    matrices: Complex[Array, "sites+1 bond bond"]
    error: Float[Array, ""]
    guided: Complex[Array, "sites+1 bond bond"] | None = None


def _of_tensors(state: "MPS") -> _Bonds:
    """For plain tensors, which first have to be brought into their canonical forms."""
    chain, error = state._chain, state.bound.counted
    matrices = bond_matrices_of(lax.collapse(chain, 2, chain.ndim - 1))
    norm = jnp.linalg.norm(matrices[1])
    error *= lax.stop_gradient(norm) if state.bound.norm == "relative frobenius" else 1
    error += 4 * state.lattice.size * ROUNDING * lax.stop_gradient(norm)
    if not state.is_mixed:
        return _Bonds(matrices, error)
    check_not_zero(norm > 0)
    return _Bonds(matrices / norm, 2 * error / norm)


def _of_frame(state: "MPS", frame: Frame) -> _Bonds:
    """For the result of an evolution or of DMRG, which has both forms already."""

    def on_bonds(frame: Frame) -> Array:
        matrices = bond_matrices(frame)
        return matrices / jnp.linalg.norm(matrices[1]) if state.is_mixed else matrices

    error = state.bound.counted * (2 if state.is_mixed else 1)
    guided = None if state._guide is None else on_bonds(state._guide.frame)
    return _Bonds(on_bonds(frame), error, guided)


def spectra_at(state: "MPS", cuts: Sequence[int]) -> list[Spectrum]:
    """The spectrum of one state at each of these bonds. That of a mixed one has Σλ² = 1."""
    dims, frame = [d ** (1 + state.is_mixed) for d in state.lattice.dims], state._frame
    matrices, error, guided = _of_tensors(state) if frame is None else _of_frame(state, frame)
    cure = _CURE_OF_MPO if frame is None else _CURE

    def at(cut: int) -> Spectrum:
        size, found = count_at(dims, cut), spectrum_of(matrices[cut], error)
        values = found.values[: min(size, state.bond_dims[cut - 1])]
        if guided is not None:
            nearby = spectrum_of(guided[cut], error).values[: len(values)]
            values = with_slopes_of(values, nearby) + jnp.real(state._doubt)
        found = Spectrum(values, found.floor, _log_size=math.log(size), _cure=cure)
        if not state.bound.certified:
            found = replaced(found, _log_size=None, _cure=_CURE_OF_ROUNDING)
        found = read_from(with_zeros(found, size) if frame is None else found, state.bound)
        return of_an_operator(found) if state.is_mixed else found

    return [at(cut) for cut in cuts]
