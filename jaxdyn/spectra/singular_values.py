"""Singular values in double precision, with derivatives that are right at ties and zeros.

A single singular value has no second derivative at a tie, but a symmetric function Σ f(λ) has.
The part that the values cannot carry is the *spread* q_i: the squared coupling, under a change of
the matrix, between value i and those that it ties with. It is zero, with a zero first derivative,
and Σ f(λ_i) + f''(λ_i) q_i / 2 has the right second derivative. Values beneath the floor are held
fixed, and their spread is the whole weight that they gain.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jaxdyn.precision.linalg import safe_svd, safe_svdvals
from jaxdyn.support.rules import Arrays

# Values this close, relative to their size, are tied.
TIE = 1e-8

Matrix = Complex[Array, "m n"]


def _ties(values: Array, floor: Array) -> tuple[Bool[Array, "m m"], Bool[Array, " m"]]:
    null = values <= floor
    close = jnp.abs(values[:, None] - values) <= TIE * jnp.maximum(values[:, None], values) + floor
    return close & (null[:, None] == null), null


def _reciprocal(x: Array, leave_out: Array) -> Array:
    return jnp.where(leave_out, 0, 1 / jnp.where(leave_out, 1, x))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _decompose(is_diagonal: bool, matrix: Matrix, floor: Array) -> Arrays:
    if not is_diagonal:
        return safe_svd(matrix)
    one = jnp.eye(len(matrix)) + 0 * matrix
    return one, jnp.diagonal(matrix).real, one


@_decompose.defjvp
def _decompose_jvp(
    is_diagonal: bool, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Arrays, Arrays]:
    (matrix, floor), (moved, _) = primals, tangents
    u, values, vh = _decompose(is_diagonal, matrix, floor)
    tied, null = _ties(values, floor)
    # First-order perturbation theory, without the pairs whose gap is zero.
    rows = u.conj().T @ moved
    inner = rows @ vh.conj().T
    mixing = (inner + inner.conj().T) / 2 * _reciprocal(values - values[:, None], tied)
    turning = (inner - inner.conj().T) / 2 * _reciprocal(values + values[:, None], tied & null)
    outside = _reciprocal(values, null)[:, None] * (rows - inner @ vh)
    change = jnp.where(null, 0, jnp.diagonal(inner).real)
    return (u, values, vh), (u @ (mixing + turning), change, (turning - mixing) @ vh + outside)


def _couplings(change: Matrix, u: Array, values: Array, vh: Array, floor: Array) -> Matrix:
    """A linear map of the matrix's change, whose rows have the spreads as squared norms."""
    tied, null = _ties(values, floor)
    rows = u.conj().T @ change
    inner = rows @ vh.conj().T
    within = jnp.where(tied & ~jnp.eye(len(u), dtype=bool), (inner + inner.conj().T) / 2, 0)
    mixed = jnp.where(null[:, None], jnp.where(null, 0, -inner), within)
    return mixed @ vh + jnp.where(null[:, None], rows, 0)


@jax.custom_jvp
def _departure(matrix: Matrix, *basis: Array) -> Matrix:
    """The couplings of the matrix's departure from its present value: zero, at no cost."""
    return 0 * matrix


@_departure.defjvp
def _departure_jvp(primals: Arrays, tangents: Arrays) -> tuple[Matrix, Matrix]:
    (matrix, *basis), (change, *_) = primals, tangents
    return _departure(matrix, *basis), _couplings(change, *basis)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _values(is_diagonal: bool, matrix: Matrix, floor: Array) -> tuple[Array, Array]:
    values = jnp.diagonal(matrix).real if is_diagonal else safe_svdvals(matrix)
    # A constant would not be batched by vmap, as its derivative is, and grad would misread it.
    return values, 0 * values


@_values.defjvp
def _values_jvp(
    is_diagonal: bool, primals: Arrays, tangents: Arrays
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (matrix, floor), (tangent, _) = primals, tangents
    u, values, vh = _decompose(is_diagonal, matrix, floor)
    change = jnp.sum((u.conj().T @ tangent) * vh.conj(), axis=1).real
    basis = lax.stop_gradient((u, values, vh, floor))
    moved = _departure(matrix, *basis)
    spread = jnp.sum((moved * moved.conj()).real, axis=1)
    spread_change = 2 * jnp.sum((moved.conj() * _couplings(tangent, *basis)).real, axis=1)
    # A mask lets a NaN through to the gradient, where a selection would not.
    return (values, spread), (change * (values > floor), spread_change)


def singular_values(matrix: Matrix, floor: Float[Array, ""]) -> tuple[Array, Array]:
    """The singular values, descending, and their spreads."""
    wide = matrix if matrix.shape[0] <= matrix.shape[1] else matrix.T
    return _values(False, wide, lax.stop_gradient(floor))


def values_of_diagonal(matrix: Matrix, floor: Float[Array, ""]) -> tuple[Array, Array]:
    """The same for a matrix that is square, diagonal and descending, though its changes are not."""
    return _values(True, matrix, lax.stop_gradient(floor))
