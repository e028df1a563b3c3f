"""Operator and diamond norms of small systems, and the ranks that they define."""

import bisect
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import ArrayLike
from numpy.polynomial import chebyshev

from jaxdyn.model.lattice import Cut, LocalDim, Sides
from jaxdyn.precision.linalg import host_svd
from jaxdyn.states.matrices import Operator, join_operator, split_operator
from jaxdyn.support.checks import PrecisionError, positive


def diamond_bracket(channel: ArrayLike) -> tuple[float, float]:
    """Bounds on the diamond norm of a linear map, given as a matrix on column-stacked ρ.

    With J the Choi matrix, they are ‖J‖₁/d and the geometric mean of ‖tr_out √(J†J)‖ and
    ‖tr_out √(JJ†)‖. Both are 1 for a channel.

    Args:
        channel: A matrix of shape (d², d²).

    Returns:
        The lower and the upper bound.

    >>> np.round(diamond_bracket(np.eye(4)), 9).tolist()
    [1.0, 1.0]
    """
    matrix = np.asarray(channel)
    d = math.isqrt(len(matrix)) if matrix.ndim else 0
    if not d or matrix.shape != (d * d, d * d):
        raise ValueError(f"A map on d × d matrices has shape (d², d²), got {matrix.shape}.")
    u, values, vh = host_svd(matrix.reshape(d, d, d, d).transpose(3, 1, 2, 0).reshape(d * d, -1))
    left, right = (np.linalg.norm((x * np.sqrt(values)).reshape(d, -1), 2) for x in (u, vh.T))
    return float(values.sum() / d), float(left * right)


def norm_above(matrix: np.ndarray, is_channel: bool) -> float:
    """The operator norm or, for a channel, an upper bound on the diamond norm."""
    return diamond_bracket(matrix)[1] if is_channel else float(np.linalg.norm(matrix, 2))


def norms_above(matrices: np.ndarray) -> np.ndarray:
    """Bounds on the operator norms of a stack, from products alone: Schatten norms of order 32."""
    scale = np.abs(matrices).max(axis=(-2, -1), keepdims=True) + 1e-300
    power = (matrices / scale).conj().swapaxes(-1, -2) @ (matrices / scale)
    for _ in range(3):
        power = power @ power
    return scale[..., 0, 0] * np.linalg.norm(power, axis=(-2, -1)) ** (1 / 16)


def cardinal_sizes(nodes: np.ndarray) -> np.ndarray:
    """Bounds on ∫|ℓ_k| over [−1, 1], for the Lagrange polynomials of these nodes."""
    fine, degree = (np.arange(4096) + 0.5) / 2048 - 1, len(nodes) - 1
    cardinal = chebyshev.chebvander(fine, degree) @ np.linalg.inv(
        chebyshev.chebvander(nodes, degree)
    )
    return 2.02 * np.abs(cardinal).mean(axis=0)


class Split:
    """A matrix's product terms across a cut, largest first."""

    def __init__(self, matrix: ArrayLike, sides: Sides, local_dim: LocalDim):
        self.sides, self.local_dim = sides, local_dim
        self.u, self.values, self.vh = host_svd(
            np.asarray(split_operator(np.asarray(matrix), sides, local_dim))
        )

    def rest(self, rank: int) -> np.ndarray:
        """What is left after the first `rank` terms."""
        return np.asarray(
            join_operator(
                self.u[:, rank:] * self.values[rank:] @ self.vh[rank:], self.sides, self.local_dim
            )
        )

    def factors(self, rank: int) -> tuple[np.ndarray, np.ndarray]:
        """The first terms, as two stacks of matrices."""
        a, b = math.isqrt(len(self.u)), math.isqrt(self.vh.shape[1])
        left, right = (self.u * self.values)[:, :rank].T, self.vh[:rank]
        return left.reshape(rank, a, a), right.reshape(rank, b, b)


def fewest(error: Callable[[int], float], allowed: float, low: int, high: int) -> int:
    """A count in [low, high] whose error is allowed, found by bisection. `high` must be one."""
    return bisect.bisect_left(range(high), True, low, key=lambda count: error(count) <= allowed)


def rank_bracket(operator: Operator, cut: Cut, eps: float) -> tuple[int, int]:
    """Bounds on D_ε: the fewest product terms within `eps`, in the operator or the diamond norm.

    No approximation beats the Frobenius tail, which gives the lower bound. The upper bound is a
    truncated SVD whose error was measured.

    Args:
        operator: An operator or a channel.
        cut: A count of leading sites, or a collection of sites.
        eps: The error allowed.

    Returns:
        The lower and the upper bound.

    >>> rank_bracket(jd.Operator(jd.Lattice((2,)), np.diag([1, 1, 1, -1])), 1, 1e-6)
    (2, 2)
    """
    if not isinstance(operator, Operator):
        raise TypeError("rank_bracket() needs an Operator, such as propagator(model, drive).")
    rows, allowed = len(operator.matrix), float(positive(eps, "eps"))
    slack = (float(operator.error) + 1e-15) * (rows if operator.is_channel else math.sqrt(rows))
    if allowed <= 2 * slack:
        raise PrecisionError(
            f"eps = {allowed:g} is beneath what this operator can vouch for, {2 * slack:.1g}."
        )
    split = Split(operator.matrix, operator.lattice.sides(cut), operator.lattice.local_dim)
    tails = np.sqrt(np.cumsum(split.values[::-1] ** 2) / rows)
    lower = int(np.sum(tails > allowed + slack))
    return lower, fewest(
        lambda k: norm_above(split.rest(k), operator.is_channel), allowed - slack, lower, len(tails)
    )
