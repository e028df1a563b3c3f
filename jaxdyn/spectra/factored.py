"""The singular values of a product χ = A Bᵀ, far beneath the rounding of χ itself.

A value λ of χ comes from values of about √λ in each factor, so an error δ in the factors moves it
by about δ√λ. In the singular bases of the factors their product, the *core*, is graded: each entry
is known to δ times the sizes of its row and its column. Rotations then diagonalise the core a few
decades at a time. The floor is proved afterwards, from what they leave: see docs/precision.md.

A derivative cancels from 1/√λ down to order 1. It is right only because it is taken with the very
numbers that gave the rotations. Factors computed again, with new roundings, would not do.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from jaxdyn.precision import ROUNDOFF
from jaxdyn.precision.dense import qr
from jaxdyn.precision.linalg import safe_svd, singly
from jaxdyn.spectra.matrices import svd_rounding
from jaxdyn.spectra.singular_values import values_of_diagonal
from jaxdyn.spectra.spectrum import Spectrum
from jaxdyn.support.pytrees import replaced

Square = Complex[Array, "n n"]

# A round accepts the values down to this share of its largest.
_ACCEPTED, _MOST_ROUNDS = 1e-7, 8
# A rotation by less than this is unitary to rounding, if it is taken to second order.
_SMALL_ANGLE = 1e-6
# Up to this size the kernel's QR is the quicker, and leaves the threads of BLAS asleep.
_SMALL = 128


class Factors(NamedTuple):
    """χ = leftᵀ · right + rest.

    Attributes:
        error: A bound on the distance of either factor from the exact one, in the Frobenius norm.
        rest_error: A bound on any error of χ that is not one of a factor.
    """

    left: Complex[Array, "*stack terms m"]
    right: Complex[Array, "*stack terms n"]
    rest: Complex[Array, "*stack m n"]
    error: Float[Array, "*stack"]
    rest_error: Float[Array, "*stack"]


class _Graded(NamedTuple):
    """One factor in its *frame*: the basis in which its columns are orthogonal, and so fall.

    Attributes:
        sizes: Their norms, to within `slack` all together.
        error: That of the factor, with the rounding of the change of basis.
    """

    frame: Square
    columns: Complex[Array, "terms n"]
    sizes: Float[Array, " n"]
    slack: Float[Array, ""]
    error: Float[Array, ""]


def _graded(factor: Complex[Array, "terms own"], error: Array, size: int) -> _Graded:
    """The frame has no derivatives: any fixed one gives the same values. It is padded to `size`."""
    terms, own = factor.shape
    frozen = jnp.pad(lax.stop_gradient(factor), ((0, max(own - terms, 0)), (0, 0)))
    triangle = qr(frozen)[1] if own <= _SMALL else singly(lambda x: jnp.linalg.qr(x, "r"), frozen)
    _, sizes, frame = safe_svd(triangle)
    norm, frame = jnp.linalg.norm(sizes), jnp.pad(frame.conj().T, ((0, 0), (0, size - own)))
    error += ROUNDOFF * (4 + 4 * own**0.5) * norm
    return _Graded(
        frame,
        factor @ frame,
        jnp.pad(sizes, (0, size - own)),
        4 * svd_rounding(frozen) * norm,
        error,
    )


class _Rotations(NamedTuple):
    """left · core · rightᵀ is diagonal in its first `accepted` rows and columns."""

    left: Square
    right: Square
    turned: Square
    accepted: Int[Array, ""]
    rounds: Int[Array, ""]


def _refined(left: Square, right: Square, core: Square) -> tuple[Square, Square]:
    """One step of perturbation theory, for the rounding that a large value leaves in small ones."""
    turned = left @ core @ right.T
    values = jnp.diagonal(turned).real
    gaps = values[None] ** 2 - values[:, None] ** 2

    def rotation(matrix: Square) -> Square:
        pull = values[None] * matrix + values[:, None] * matrix.conj().T
        is_small = jnp.abs(pull) < _SMALL_ANGLE * jnp.abs(gaps)
        angles = jnp.where(is_small, pull / jnp.where(is_small, gaps, 1), 0)
        return angles @ angles / 2 - angles

    return left + rotation(turned) @ left, right + rotation(turned.T) @ right


def _active_norm(state: _Rotations) -> tuple[Bool[Array, "n n"], Float[Array, ""]]:
    is_active = jnp.arange(len(state.turned)) >= state.accepted
    block = is_active[:, None] & is_active[None]
    return block, jnp.linalg.norm(jnp.where(block, state.turned, 0))


def _diagonalised(core: Square, noise: Float[Array, ""]) -> _Rotations:
    one = jnp.eye(len(core), dtype=complex)

    def one_round(state: _Rotations) -> _Rotations:
        block, norm = _active_norm(state)
        # The accepted rows stand aside as twice the identity, so that they stay first.
        u, values, vh = safe_svd(
            jnp.where(block, state.turned / jnp.where(norm > 0, norm, 1), 2 * one)
        )
        left, right = jnp.where(block, u.conj().T, one), jnp.where(block, vh.conj(), one)
        left, right = _refined(left @ state.left, right @ state.right, core)
        accepted = jnp.sum(values > _ACCEPTED * values[state.accepted])
        return _Rotations(left, right, left @ core @ right.T, accepted, state.rounds + 1)

    def goes_on(state: _Rotations) -> Bool[Array, ""]:
        return (_active_norm(state)[1] > noise) & (state.rounds < _MOST_ROUNDS)

    zero = jnp.zeros((), int)
    return lax.while_loop(goes_on, one_round, _Rotations(one, one, core, zero, zero))


def floor_lines(
    values: Float[Array, " n"],
    by_column: Float[Array, " n"],
    by_row: Float[Array, " n"],
    rest: ArrayLike,
) -> Float[Array, "2 n+1"]:
    """For each k, the (ρ, r) of a bound ρλ + r on the error of any value or tail λ.

    In the singular bases, the error is a matrix whose columns have the norms `by_column`, plus one
    whose rows have the norms `by_row`, plus one of norm `rest`. Their first k columns and rows are
    multiples of those of χ, and so give a relative error ρ. What remains is r.
    """

    def before(x: Array) -> Array:
        return jnp.pad(jnp.cumsum(x), (1, 0))

    def beyond(x: Array) -> Array:
        return jnp.pad(lax.cumsum(x, reverse=True), (0, 1))

    e, f = (jnp.sqrt(before((x / values) ** 2)) for x in (by_column, by_row))
    slopes = e + f + e * f
    offsets = jnp.sqrt(beyond(by_column**2)) + jnp.sqrt(beyond(by_row**2))
    offsets += before(by_column * by_row / values) + rest
    # A line that is steeper than this bounds nothing, and gives way to the first.
    is_useful = slopes < 0.5
    lines = jnp.stack([slopes, offsets])
    return jnp.where(is_useful[None], lines, lines[:, :1])


def _lines_of(
    values: Float[Array, " n"],
    residual: Float[Array, "n n"],
    turns: tuple[Square, Square],
    graded: tuple[_Graded, _Graded],
    rest_error: Float[Array, ""],
) -> Float[Array, "2 n+1"]:
    """`floor_lines` for a core that these rotations have made diagonal, but for a residual."""
    a, b = graded
    weights = [jnp.abs(turn) for turn in turns]
    # The norms of the rows of each factor in the singular bases, and how the core's rounding turns.
    alpha, beta = (
        jnp.sqrt(x**2 @ y.sizes**2) + y.slack for x, y in zip(weights, (a, b), strict=True)
    )
    rows, columns = (x @ (y.sizes + y.slack) for x, y in zip(weights, (a, b), strict=True))
    residual += (ROUNDOFF * (8 + len(a.columns) + 4 * len(values) ** 0.5)) * jnp.outer(
        rows, columns
    )
    by_column = a.error * beta + jnp.linalg.norm(jnp.tril(residual), axis=0)
    by_row = b.error * alpha + jnp.linalg.norm(jnp.triu(residual, 1), axis=1)
    slopes, offsets = floor_lines(values, by_column, by_row, a.error * b.error + rest_error)
    return jnp.stack([slopes + 4 * svd_rounding(residual), offsets])


def factored_spectrum(factors: Factors, error: Float[Array, ""]) -> Spectrum:
    """The spectrum of a product. `error` bounds that of χ as a whole."""
    m, n = factors.rest.shape
    size, own_error = max(m, n), lax.stop_gradient(factors.error)
    left, right = (_graded(x, own_error, size) for x in (factors.left, factors.right))
    core = left.columns.T @ right.columns + left.frame.T @ factors.rest @ right.frame
    found = _diagonalised(lax.stop_gradient(core), 1e-3 * left.error * right.error)
    order = jnp.argsort(-jnp.diagonal(found.turned).real)
    turns, turned = (found.left[order], found.right[order]), found.turned[order][:, order]
    # The padding has values of zero, so whatever lies there is left over too.
    values = jnp.maximum(jnp.diagonal(turned).real, 0) * (jnp.arange(size) < min(m, n))
    residual = jnp.abs(turned - jnp.diag(values))
    rest_error = factors.rest_error + 8 * svd_rounding(core) * jnp.linalg.norm(factors.rest)
    lines = _lines_of(values, residual, turns, (left, right), lax.stop_gradient(rest_error))

    floor = (
        lax.stop_gradient(error)
        + 4 * svd_rounding(core) * jnp.linalg.norm(values)
        + jnp.linalg.norm(residual)
    )
    spectrum = replaced(Spectrum(values, floor), _lines=lines)
    moving = turns[0] @ (core - lax.stop_gradient(core)) @ turns[1].T
    values, spread = values_of_diagonal(jnp.diag(values) + moving, spectrum._noise_level)
    # The padding may gain weight at second order, which belongs to the last value.
    spread = spread.at[min(m, n) - 1].add(spread[min(m, n) :].sum())
    return replaced(spectrum, values=values[: min(m, n)], _spread=spread[: min(m, n)])
