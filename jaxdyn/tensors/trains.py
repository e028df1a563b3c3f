"""Tensor trains on the host, where bond dimensions may depend on the data.

A train is a list of arrays with legs (left, site, right). An operator's site leg is (out, in),
scaled by 1/√dimension, so that the train's 2-norm is the normalised Frobenius norm.

          │       │       │
       ──[0]─────[1]─────[2]──
"""

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from jaxdyn.precision.linalg import host_svd
from jaxdyn.support.checks import AnyArray, require_memory

Train = list[np.ndarray]

# Singular values this far beneath the largest are rounding: they are dropped, and not counted.
ROUNDING = 5e-16
SMALLER = "Shorten the time or raise the error."


def identity(dims: Sequence[int]) -> Train:
    """The identity operator."""
    return [np.eye(d).reshape(1, -1, 1) / math.sqrt(d) for d in dims]


def keep(values: np.ndarray, allowed: float, most: int | None = None) -> tuple[int, float]:
    """How many singular values to keep for an error of at most `allowed`, and that error."""
    counted = np.where(values > ROUNDING * values[0], values, 0)
    tails = np.append(np.sqrt(np.cumsum(counted[::-1] ** 2))[::-1], 0)
    count = min(max(int(np.sum(tails > allowed)), 1), most or len(values))
    return count, float(tails[count])


def split_wide(matrix: np.ndarray, allowed: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Orthonormal columns Q that span a wide matrix M to within `allowed`, Q†M, and the error."""
    rows, columns = matrix.shape
    if columns > 16 * rows and allowed > 100 * ROUNDING * np.linalg.norm(matrix):
        # Random sums of columns show the same directions, and the error that counts is measured.
        u, values, _ = host_svd(narrowed(_sketch(matrix, 4 * rows)))
        basis = u[:, : keep(values, allowed / 2)[0]]
        rest = basis.conj().T @ matrix
        residual = basis @ rest
        residual -= matrix
        if (error := math.sqrt(np.vdot(residual, residual).real)) <= allowed:
            return basis, rest, error
    u, values, _ = host_svd(narrowed(matrix))
    count, error = keep(values, allowed)
    return u[:, :count], u[:, :count].conj().T @ matrix, error


def narrowed(matrix: np.ndarray) -> np.ndarray:
    """A matrix N with NN† = MM†, and with few columns."""
    rows, columns = matrix.shape
    if columns <= 2 * rows:
        return matrix
    # A few long strips stay in the cache, where one QR of the whole would not.
    strips = np.array_split(matrix, -(-columns // max(16 * rows, 4096)), axis=1)
    return narrowed(np.vstack([np.linalg.qr(x.T, "r") for x in strips]).T)


def _sketch(matrix: np.ndarray, size: int) -> np.ndarray:
    """Each column is added, with a random phase, to one of about `size` sums."""
    # A prime count shares no stride with the legs of a tensor.
    size = next(n for n in itertools.count(size) if all(n % k for k in range(2, n)))
    rows, columns = matrix.shape
    phases, left = np.exp(2j * np.pi * np.random.default_rng(0).random(columns)), columns % size
    sums = np.einsum(
        "rks,ks->rs", matrix[:, left:].reshape(rows, -1, size), phases[left:].reshape(-1, size)
    )
    sums[:, :left] += matrix[:, :left] * phases[:left]
    return sums


def left_canonical(train: Sequence[np.ndarray], stop: int | None = None) -> Train:
    """The same train, with the tensors before `stop`, by default the last, as isometries."""
    result = list(train)
    for i in range(len(train) - 1 if stop is None else stop):
        q, r = np.linalg.qr(result[i].reshape(-1, result[i].shape[2]))
        result[i] = q.reshape(*result[i].shape[:2], -1)
        result[i + 1] = np.tensordot(r, result[i + 1], 1)
    return result


def mirrored(train: Sequence[np.ndarray]) -> Train:
    """The train read from the other end."""
    return [x.T for x in reversed(train)]


def centred(train: Sequence[np.ndarray], site: int) -> Train:
    """The same train, with every tensor but that of `site` an isometry toward it."""
    return mirrored(left_canonical(mirrored(left_canonical(train, site)), len(train) - 1 - site))


def compress(
    train: Sequence[np.ndarray], allowed: float, most: int | None = None
) -> tuple[Train, float]:
    """The train with small inner bonds, centred on its first site, and the 2-norm of the change.

    The changes at different bonds are orthogonal, so their squares add.
    """
    result, spent = mirrored(train), 0.0
    # Bonds that are wider than all the sites beyond them shrink at little cost, so they go first.
    for i in range(len(result) - 1):
        if result[i].shape[0] * result[i].shape[1] < result[i].shape[2]:
            result[i : i + 2] = left_canonical(result[i : i + 2])
    result = left_canonical(mirrored(result))
    for i in range(len(train) - 1, 0, -1):
        u, values, vh = host_svd(result[i].reshape(len(result[i]), -1))
        count, error = keep(values, math.sqrt(max(allowed**2 - spent, 0) / i), most)
        result[i] = vh[:count].reshape(count, *result[i].shape[1:])
        result[i - 1] = np.tensordot(result[i - 1], u[:, :count] * values[:count], 1)
        spent += error**2
    return result, math.sqrt(spent)


def add(a: Sequence[np.ndarray], b: Sequence[np.ndarray]) -> Train:
    """The sum."""
    result = []
    for x, y in zip(a, b, strict=True):
        block = np.zeros(
            (len(x) + len(y), x.shape[1], x.shape[2] + y.shape[2]), np.result_type(x, y)
        )
        block[: len(x), :, : x.shape[2]], block[len(x) :, :, x.shape[2] :] = x, y
        result.append(block)
    result[0] = result[0].sum(axis=0, keepdims=True)
    result[-1] = result[-1].sum(axis=2, keepdims=True)
    return result


def act(operator: Sequence[np.ndarray], train: Sequence[np.ndarray]) -> Train:
    """Tensors with legs (left, out, in, right), applied to the leading part of each site leg."""
    size = sum(w.shape[0] * w.shape[3] * x.size for w, x in zip(operator, train, strict=True))
    require_memory(64 * size, "A product of MPOs with these bonds", SMALLER, host=True)
    products = (
        np.tensordot(w, x.reshape(len(x), w.shape[2], -1, x.shape[2]), (2, 1)).transpose(
            0, 3, 1, 4, 2, 5
        )
        for w, x in zip(operator, train, strict=True)
    )
    return [x.reshape(x.shape[0] * x.shape[1], x.shape[2] * x.shape[3], -1) for x in products]


def distance(a: Sequence[np.ndarray], b: Sequence[np.ndarray]) -> float:
    """The 2-norm of the difference."""
    return float(np.linalg.norm(left_canonical(add(a, [-b[0], *b[1:]]))[-1]))


def as_operator(train: Sequence[np.ndarray]) -> Train:
    """An operator's train with legs (left, out, in, right), and its true scale."""
    dims = [math.isqrt(x.shape[1]) for x in train]
    return [x.reshape(len(x), d, d, -1) * math.sqrt(d) for x, d in zip(train, dims, strict=True)]


def as_train(operator: Sequence[AnyArray]) -> Train:
    """The inverse of `as_operator`."""
    return [np.asarray(x).reshape(len(x), -1, x.shape[3]) / math.sqrt(x.shape[1]) for x in operator]


def unfolded(front: np.ndarray, dim: int) -> np.ndarray:
    """(bond, out, in) matrices as one matrix, whose rows are the bond and the first site."""
    bond, rest = len(front), front.shape[1] // dim
    legs = front.reshape(bond, dim, rest, dim, rest).transpose(0, 1, 3, 2, 4)
    return legs.reshape(bond * dim * dim, -1)


def peel(front: np.ndarray, dim: int, allowed: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Split the first site off (bond, out, in) matrices: its tensor, the rest and the error."""
    bond, rest, matrix = len(front), front.shape[1] // dim, unfolded(front, dim)
    if rest == 1:
        return matrix.reshape(bond, -1, 1), matrix[:0], 0.0
    basis, remainder, error = split_wide(matrix, allowed)
    return basis.reshape(bond, dim * dim, -1), remainder.reshape(-1, rest, rest), error


def from_dense(matrix: np.ndarray, dims: Sequence[int]) -> Train:
    """The train of a matrix on sites of these dimensions."""
    front, train = matrix[None] / math.sqrt(len(matrix)), []
    for dim in dims:
        tensor, front, _ = peel(front, dim, 0.0)
        train.append(tensor)
    return train


def schmidt_values(train: Sequence[np.ndarray], cut: int) -> np.ndarray:
    """The singular values between the first `cut` sites and the rest."""
    centre = centred(train, cut)[cut]
    return host_svd(centre.reshape(len(centre), -1))[1]


def root_of_size(dims: Iterable[int], power: int = 1) -> float:
    """The square root of that power of the product of `dims`, held at 1e300."""
    return math.exp(min(power * math.fsum(map(math.log, dims)) / 2, 690))
