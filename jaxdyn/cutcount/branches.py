"""Phase branches: a Fourier filter that gives each monomial in λ to one cut that it rarely crosses.

Split the cuts in halves, recursively, and go to the half with fewer crossings; a tie goes left.
The leaf reached is the native cut. Up to order m the difference d of the two counts lies in
[−m, m], so each choice is a Fourier sum of ω^(kd) with ω = e^(2πi/(2m+1)), and ω^(kd) is the
substitution λ → ω^k λ on the left half and λ → ω^(−k) λ on the right.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from jaxdyn.support.checks import integer

MAX_BRANCHES = 2_000_000
MAX_ORDER = 200


class Branches(NamedTuple):
    """The branches of one native cut: Σ_z C_z z^s is 1 for its monomials λ^s and 0 for the rest.

    Args:
        native_cut: Which cut, counted from 0.
        phases, coefficients: z, of shape (branches, cuts), and C_z, of shape (branches,).
        max_insertions: The most crossings of the native cut.

    >>> phase_branches(3, 2)[0].phases.shape
    (5, 3)
    """

    native_cut: int
    phases: Complex[np.ndarray, "branches cuts"]
    coefficients: Complex[np.ndarray, " branches"]
    max_insertions: int


def _paths(low: int, high: int) -> list[list[tuple[int, int, int, bool]]]:
    """For each cut, the splits on the way to it, and whether it lies to their left."""
    if high - low == 1:
        return [[]]
    middle = (low + high) // 2
    halves = ((low, middle, True), (middle, high, False))
    return [[(low, middle, high, left), *path] for a, b, left in halves for path in _paths(a, b)]


def branch_counts(n_cuts: int, order: int) -> tuple[int, ...]:
    """The number of branches at each cut. A total that cannot be worked through is refused."""
    integer(order, "order", 0, MAX_ORDER)
    counts = tuple(
        (2 * order + 1) ** len(path) for path in _paths(0, integer(n_cuts, "The number of cuts", 1))
    )
    if sum(counts) > MAX_BRANCHES:
        raise ValueError(
            f"Order {order} over {n_cuts} cuts has {sum(counts):,} branches, and the limit is "
            f"{MAX_BRANCHES:,}. Lower the order or the number of cuts."
        )
    return counts


def phase_branches(n_cuts: int, order: int) -> tuple[Branches, ...]:
    """The branches of every native cut, for ℓ = `n_cuts` and total order m.

    Args:
        n_cuts, order: ℓ and m.

    Returns:
        One `Branches` for each cut.

    >>> [len(cut.coefficients) for cut in phase_branches(3, 2)]
    [5, 25, 25]
    """
    branch_counts(n_cuts, order)
    k = np.arange(-order, order + 1)
    roots = np.exp(2j * np.pi * (np.outer(k, k) % len(k)) / len(k))
    result = []
    for cut, path in enumerate(_paths(0, n_cuts)):
        powers, coefficients = np.zeros((1, n_cuts), int), np.ones(1, complex)
        for low, middle, high, left in path:
            signs = np.zeros(n_cuts, int)
            signs[low:middle], signs[middle:high] = 1, -1
            powers = (powers[:, None] + np.outer(k, signs)).reshape(-1, n_cuts)
            coefficients = np.outer(
                coefficients, roots.conj() @ ((k <= 0) == left) / len(k)
            ).ravel()
        phases = np.exp(2j * np.pi * (powers % len(k)) / len(k))
        result.append(Branches(cut, phases, coefficients, min(order, 2 * order // n_cuts)))
    return tuple(result)
