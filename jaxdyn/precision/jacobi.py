"""A singular value decomposition in plain array arithmetic, which a GPU runs for a batch at once.

Two QR factorisations make the matrix nearly diagonal. One-sided Jacobi rotations, on disjoint pairs
of rows, then finish it in a few sweeps (Drmač and Veselić, New fast and accurate Jacobi SVD
algorithm I, 2008).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdyn.precision import ROUNDOFF
from jaxdyn.support.loops import unrolled
from jaxdyn.support.rules import Arrays
from jaxdyn.support.unstable import unvmap_any

_MOST_SWEEPS = 40


class _Sweeping(NamedTuple):
    rows: Complex[Array, "m width"]
    is_busy: Bool[Array, ""]
    sweeps: Int[Array, ""]


def _squared(x: Array) -> Array:
    return jnp.sum(x.real**2 + x.imag**2, axis=-1)


def _reflected(rows: Array, normal: Array) -> Array:
    """`rows` times 1 − 2 n†n / |n|². A normal of zero changes nothing."""
    size = _squared(normal)
    along = jnp.sum(rows * normal.conj()[None], axis=1) * (2 / jnp.where(size > 0, size, 1))
    return rows - along[:, None] * normal[None]


def _lower(matrix: Complex[Array, "m n"]) -> tuple[Complex[Array, "m m"], Complex[Array, "m n"]]:
    """L of matrix = L·Q, for m ≤ n, and the normals of the reflections that make up Q."""
    m, index = len(matrix), np.arange(matrix.shape[1])

    def clear(rows: Array, k: Array) -> tuple[Array, Array]:
        row = jnp.where(index >= k, rows[k], 0)
        head, length = row[k], jnp.sqrt(_squared(row))
        phase = jnp.where(jnp.abs(head) > 1e-140, head / jnp.abs(head), 1)
        normal = jnp.where(length > 1e-100, row + (index == k) * phase * length, 0)
        return _reflected(rows, normal), normal

    rows, normals = lax.scan(clear, matrix, jnp.arange(m))
    return jnp.tril(rows[:, :m]), normals


def _times_q(rows: Complex[Array, "m m"], normals: Complex[Array, "m n"]) -> Array:
    start = jnp.pad(rows, ((0, 0), (0, normals.shape[1] - len(rows))))
    turned, _ = lax.scan(lambda x, n: (_reflected(x, n), None), start, normals, reverse=True)
    return turned


def _orthogonalised(rows: Complex[Array, "m width"], least: Array) -> tuple[Array, Array]:
    """`rows`, rotated until their first m columns are orthogonal, and whether they got there.

    Rows whose squared length is under `least` are left alone.
    """
    m, half = len(rows), (len(rows) + 1) // 2
    # The first row of the top half stays, and all others move round by one place.
    ring = np.r_[1:half, 2 * half - 1 : half - 1 : -1]
    source = np.zeros(2 * half, int)
    source[ring] = np.roll(ring, 1)

    def rotate(carry: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], None]:
        rows, were_large = carry
        top, bottom = jnp.split(rows, 2)
        a, b = _squared(top[:, :m]), _squared(bottom[:, :m])
        overlap = jnp.sum(top[:, :m] * bottom[:, :m].conj(), axis=1)
        size = jnp.abs(overlap)
        turns = (size > 4 * ROUNDOFF * jnp.sqrt(a * b)) & (jnp.minimum(a, b) > least)
        gap = (b - a) / 2
        tangent = overlap / (gap + jnp.where(gap < 0, -1, 1) * jnp.hypot(gap, size))
        tangent = jnp.where(turns, tangent, 0)[:, None]
        # The cosine is kept as its distance from 1, or its rounding would pile up in one direction.
        square = tangent.real**2 + tangent.imag**2
        secant = jnp.sqrt(1 + square)
        sine, fall = tangent / secant, square / (secant * (1 + secant))
        turned = (top - (fall * top + sine * bottom), bottom + (sine.conj() * top - fall * bottom))
        # After a sweep of rotations this small, what is left is rounding.
        large = turns & (size > 8 * np.sqrt(m) * ROUNDOFF * jnp.sqrt(a * b))
        return lax.optimization_barrier((jnp.concatenate(turned)[source], were_large | large)), None

    def sweep(carry: _Sweeping) -> _Sweeping:
        start = (carry.rows, jnp.zeros(half, bool))
        rows, large = unrolled(rotate, start, np.zeros(2 * half - 1), 2)[0]
        return _Sweeping(rows, large.any(), carry.sweeps + 1)

    start = _Sweeping(jnp.pad(rows, ((0, m % 2), (0, 0))), jnp.array(True), jnp.array(0))
    rows, busy, _ = lax.while_loop(
        lambda c: unvmap_any(c.is_busy) & (c.sweeps < _MOST_SWEEPS), sweep, start
    )
    return rows[:m], ~busy


def jacobi_svd(matrix: Complex[Array, "m n"], vectors: bool = True) -> Arrays:
    """The thin SVD, or a tuple of its values alone. They are NaN if the rotations do not converge.

    The vectors of the shorter side are complete. Those of the longer side are zero where the value
    is under a rounding error of the norm.
    """
    if matrix.shape[0] > matrix.shape[1]:
        found = jacobi_svd(matrix.T, vectors)
        return tuple(x.T for x in found[::-1])
    m, exponent = len(matrix), jnp.frexp(jnp.abs(matrix).max())[1]
    matrix = matrix * jnp.ldexp(1.0, -exponent)
    # matrix = L1·Q1, and L1† = L2·Q2, so that matrix = Q2†·L2†·Q1.
    first, right = _lower(matrix)
    second, left = _lower(first.conj().T)
    core, least = second.conj().T, ROUNDOFF**2 * _squared(matrix).sum() / m
    rows, done = _orthogonalised(jnp.hstack([core, jnp.eye(m)]) if vectors else core, least)
    squares: Float[Array, " m"] = _squared(rows[:, :m])
    order = jnp.argsort(-squares)
    sound = done & jnp.isfinite(matrix).all()
    values = jnp.sqrt(squares[order]) * jnp.where(sound, jnp.ldexp(1.0, exponent), jnp.nan)
    if not vectors:
        return (values,)
    units = rows[:, :m] * jnp.where(squares > least, lax.rsqrt(squares), 0)[:, None]
    return _times_q(rows[order, m:], left).conj().T, values, _times_q(units[order], right)
