"""A quick product of trains, for work whose result is measured afterwards.

It truncates on the way, so that no wide bond is formed, and its error is only near its aim.
"""

import math
from collections.abc import Sequence

import numpy as np

from jaxdyn.precision.linalg import host_svd
from jaxdyn.support.checks import require_memory
from jaxdyn.tensors.trains import SMALLER, Train, keep, mirrored

# A Gram matrix shows singular values down to about this share of the norm.
_GRAM = 1e-7


def _split(matrix: np.ndarray, aim: float) -> tuple[np.ndarray, np.ndarray]:
    """Two factors, of which the first has nearly orthonormal columns."""
    if aim <= _GRAM * np.linalg.norm(matrix):
        u, values, vh = host_svd(matrix)
        count = keep(values, aim)[0]
        return u[:, :count], values[:count, None] * vh[:count]
    is_wide, adjoint = len(matrix) <= matrix.shape[1], matrix.conj().T
    squares, vectors = np.linalg.eigh(matrix @ adjoint if is_wide else adjoint @ matrix)
    values = np.sqrt(np.maximum(squares[::-1], 1e-300))
    count = keep(values, aim)[0]
    vectors, values = np.ascontiguousarray(vectors[:, ::-1][:, :count]), values[:count]
    if is_wide:
        return vectors, vectors.conj().T @ matrix
    return matrix @ vectors / values, values[:, None] * vectors.conj().T


def product(operator: Sequence[np.ndarray], train: Sequence[np.ndarray], aim: float) -> Train:
    """`trains.act` for two that are centred on their first sites, as the result is."""
    carry, result, aim = np.ones((1, 1, 1)), [], aim / math.sqrt(len(train))
    for w, x in zip(operator, train, strict=True):
        size = 96 * len(carry) * w[0, :, 0].size * x.shape[2]
        require_memory(size, "A product of MPOs with these bonds", SMALLER, host=True)
        legs = np.tensordot(np.tensordot(carry, x, 1), w, ((1, 2), (0, 2))).transpose(0, 2, 3, 1)
        basis, rest = _split(legs.reshape(len(carry) * w.shape[1], -1), aim)
        result.append(basis.reshape(len(carry), w.shape[1], -1))
        carry = rest.reshape(-1, *legs.shape[2:])
    result = mirrored([*result[:-1], result[-1] * carry.item()])
    for i in range(len(result) - 1):
        basis, rest = _split(result[i].reshape(-1, result[i].shape[2]), aim)
        result[i] = basis.reshape(*result[i].shape[:2], -1)
        result[i + 1] = np.tensordot(rest, result[i + 1], 1)
    return mirrored(result)
