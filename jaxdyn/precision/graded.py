"""Singular values of a graded matrix, to high relative accuracy, in a few limbs on the host.

A matrix is graded if entry (j, k) is about as large as rows[j] · columns[k], for sizes that span
many decades. Only the entries over those sizes need limbs, and so few serve at any depth.

Rotations from float64 are applied in limbs, until the matrix is S^½ (1 + F) S^½ with a diagonal S
and a small F. The LDU factors of 1 + F can then be moved outside S^½, where they only shrink. So
the singular values are S to a relative 2‖F‖, in the Frobenius norm. That is measured: a poor
rotation can cost another round, but cannot give a wrong value.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Float

from jaxdyn.precision import ROUNDOFF, host
from jaxdyn.precision.host import HostLimbs

Matrix = Complex[np.ndarray, "rows columns"]
Sizes = Float[np.ndarray, " n"]

# The limbs of an entry over its size.
LIMBS = 6
# One QR in float64 tells sizes apart over so many decades.
_DECADES = 15
# After so many steps of the QR algorithm, values that differ by `_APART` are no longer coupled.
_STEPS, _APART = 5, 1e3


def power_above(sizes: Sizes) -> Sizes:
    """The next powers of two, by which a number scales exactly."""
    return np.ldexp(1.0, np.frexp(sizes)[1])


def drift_of(rotation: Matrix) -> float:
    """A bound on the relative change of any singular value under a nearly unitary matrix."""
    size = len(rotation)
    return float(np.linalg.norm(rotation.conj().T @ rotation - np.eye(size))) + 4 * size * ROUNDOFF


def _pivoted_qr(matrix: Matrix) -> tuple[Matrix, Matrix, np.ndarray]:
    """Q R = matrix[:, order]. With the rows sorted, each is off only by its own rounding."""
    rows = np.argsort(-np.abs(matrix).max(axis=1), kind="stable")
    q, r, order = scipy.linalg.qr(matrix[rows], pivoting=True, check_finite=False)
    return q[np.argsort(rows)], r, order


class Graded(NamedTuple):
    """Vectors times `frame`, off by `error` in norm. `drift` is the `drift_of` the frame."""

    vectors: HostLimbs
    frame: Matrix
    error: float
    drift: float


def graded(vectors: HostLimbs, lowest: float) -> Graded:
    """Rows, in a frame where the columns fall as the singular values do, down to `lowest`."""
    frame, error, drift = np.eye(vectors.shape[2], dtype=complex), 0.0, 0.0
    for _ in range(max(math.ceil(-math.log10(100 * lowest) / _DECADES), 1)):
        rotation = _pivoted_qr(host.to_float(vectors).conj().T)[0]
        # The last limb is for the rounding of the rotation itself.
        vectors = host.product(vectors, host.from_float(rotation, len(vectors) + 1), len(vectors))
        frame = frame @ rotation
        error += 2 * host.lost(vectors)
        drift += drift_of(rotation)
    return Graded(vectors, frame, error, drift)


def over(x: HostLimbs, sizes: Sizes) -> HostLimbs:
    """x over powers of two that are no smaller, in `LIMBS` limbs, to within four units."""
    high = host.to_float(x)
    low = host.to_float(host.carried(x - host.from_float(high, len(x))))
    return host.carried(host.from_float(high / sizes, LIMBS) + host.from_float(low / sizes, LIMBS))


class Scaled(NamedTuple):
    """The square matrix with entries rows[j] · entries[j, k] · columns[k].

    The sizes are powers of two. The entries are at most 4, and each is off by at most `error`.
    """

    entries: HostLimbs
    rows: Sizes
    columns: Sizes
    error: float

    @property
    def rounded(self) -> Matrix:
        return self.rows[:, None] * host.to_float(self.entries) * self.columns

    def rotated(self, u: Matrix, v: Matrix) -> "Scaled":
        """u† K v."""
        rows, columns = power_above(self.rows @ np.abs(u)), power_above(self.columns @ np.abs(v))
        # The magnitudes of the weights of one new entry add up to at most 1.
        left = host.from_float(u.conj().T * self.rows / rows[:, None], LIMBS)
        right = host.from_float(self.columns[:, None] * v / columns, LIMBS)
        entries = host.product(host.product(left, self.entries, LIMBS), right, LIMBS)
        return Scaled(entries, rows, columns, self.error + 8 * (len(u) + 1) * host.unit(LIMBS))

    def diagonal(self, noise: float) -> tuple[Sizes, float, float]:
        """The magnitudes λ of the diagonal, and (ρ, r): the singular values are within ρλ + r."""
        matrix = np.abs(self.rounded)
        values = np.diagonal(matrix).copy()
        np.fill_diagonal(matrix, 8 * ROUNDOFF * values)
        matrix += self.error * np.outer(self.rows, self.columns)
        # The block under the noise is replaced by that much of the identity.
        block, roots = np.ix_(values <= noise, values <= noise), np.sqrt(np.maximum(values, noise))
        offset = noise * (3 + float(np.linalg.norm(matrix[block] / noise)))
        matrix[block] = 0
        return values, 2 * float(np.linalg.norm(matrix / roots / roots[:, None])), offset


def rotations(matrix: Matrix, noise: float) -> tuple[Matrix, Matrix]:
    """The singular vectors of a graded matrix, as far down as `noise`, with their small entries."""
    u, core, order = _pivoted_qr(matrix)
    turns = [u, np.eye(len(matrix), dtype=complex)[:, order]]
    # Each step takes the adjoint, and weakens the coupling of two values by their ratio.
    for step in range(1, _STEPS + 1):
        q, core = scipy.linalg.qr(core.conj().T, check_finite=False)
        turns[step % 2] = turns[step % 2] @ q
    (u, v), core = turns, core.conj().T if _STEPS % 2 else core

    # What is left couples only values of like size, which a plain SVD of their window resolves.
    first = 0
    while first < len(core) and (sizes := np.abs(np.diagonal(core)[first:])).max() > noise / _APART:
        window = slice(first, first + np.flatnonzero(sizes > sizes.max() / _APART**2)[-1] + 1)
        left, values, right = scipy.linalg.svd(core[window, window], lapack_driver="gesvd")
        u[:, window], v[:, window] = u[:, window] @ left, v[:, window] @ right.conj().T
        core[window] = left.conj().T @ core[window]
        core[:, window] = core[:, window] @ right.conj().T
        first += int(np.sum(values > values[0] / _APART))
    return u, v
