"""Sums of product terms, each across a cut of its own."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike, Complex

from jaxdyn.cutcount.norms import Split, fewest, norm_above
from jaxdyn.model.lattice import Cut, Lattice, Sides
from jaxdyn.states.matrices import join_operator
from jaxdyn.support.checks import PrecisionError, positive


@dataclasses.dataclass(frozen=True)
class Products:
    """Σ_j left[j] ⊗ right[j], on the two `sides`. The factors of a map are maps."""

    sides: Sides
    left: Complex[np.ndarray, "terms a a"]
    right: Complex[np.ndarray, "terms b b"]


@dataclasses.dataclass(frozen=True)
class ProductSum:
    """An operator or a map as explicit product terms.

    Attributes:
        groups: The terms at each cut.
        error: The measured distance from what it approximates, in the operator norm or, for a map,
            by an upper bound on the diamond norm.

    >>> model = jd.models.mixed_field_ising(jd.Lattice((2,)))
    >>> jd.cutcount.commutator_power(model, 1, cut=1).ranks
    (2,)
    """

    lattice: Lattice
    groups: tuple[Products, ...]
    error: float

    @property
    def ranks(self) -> tuple[int, ...]:
        """The number of terms at each cut."""
        return tuple(len(group.left) for group in self.groups)

    @property
    def rank(self) -> int:
        """The number of terms: an upper bound on the buffered Schmidt rank."""
        return sum(self.ranks)

    def to_dense(self) -> Complex[np.ndarray, "rows rows"]:
        """The sum, as a matrix."""
        d = self.lattice.local_dim
        return np.sum(
            [join_operator(np.tensordot(g.left, g.right, (0, 0)), g.sides, d) for g in self.groups],
            axis=0,
        )

    def at_cut(self, cut: Cut) -> "ProductSum":
        """The same sum with every term across `cut`.

        Moving a term past k sites makes at most local_dim^(2k) of it, or the square of that for a
        map.
        """
        matrix = self.to_dense()
        split = Split(matrix, self.lattice.sides(cut), self.lattice.local_dim)
        rank = int(np.sum(split.values > 1e-14 * split.values[0]))
        error = self.error + norm_above(split.rest(rank), len(matrix) > self.lattice.dim)
        return ProductSum(self.lattice, (Products(split.sides, *split.factors(rank)),), error)


def truncated(lattice: Lattice, parts: ArrayLike, regions: Sequence[Cut], eps: float) -> ProductSum:
    """The sum of `parts` to within `eps`, each split at its own cut. Small terms go first."""
    matrices, allowed = np.asarray(parts), float(positive(eps, "eps"))
    is_channel = matrices.shape[-1] > lattice.dim
    splits = [
        Split(m, lattice.sides(cut), lattice.local_dim)
        for m, cut in zip(matrices, regions, strict=True)
    ]
    values = np.concatenate([split.values for split in splits])
    if allowed < (floor := 1e-15 * values.max() * (lattice.dim if is_channel else 1)):
        raise PrecisionError(
            f"eps = {allowed:g} is beneath the rounding of this operator, {floor:.1g}."
        )
    # The part to which each term belongs, with the largest terms first.
    owners = np.repeat(np.arange(len(splits)), [len(s.values) for s in splits])
    owners = owners[np.argsort(-values, kind="stable")]

    def ranks(total: int) -> list[int]:
        return np.bincount(owners[:total], minlength=len(splits)).tolist()

    def error(total: int) -> float:
        return norm_above(
            np.sum([s.rest(k) for s, k in zip(splits, ranks(total), strict=True)], axis=0),
            is_channel,
        )

    total = fewest(error, allowed, 0, len(owners))
    groups = (Products(s.sides, *s.factors(k)) for s, k in zip(splits, ranks(total), strict=True))
    return ProductSum(lattice, tuple(groups), error(total))


def least_buffered_rank(qubits: float, *, fidelity: float = 1.0, error: float = 0.0) -> int:
    """A lower bound on the buffered rank of a unitary that carries `qubits` across the buffer.

    The buffer starts unentangled, and the receiver has the far end alone. Project all else on
    product states: an operator of rank D then leaves Kraus operators of rank at most D, so its
    entanglement fidelity on K = 2^qubits levels is at most D/K. An `error` turns the output by an
    angle of at most arcsin(error), so D ≥ K cos²(arccos √fidelity + arcsin error).

    Args:
        qubits: How many are carried.
        fidelity: The entanglement fidelity with which they arrive, after any decoding.
        error: The bound is for every operator within this of the unitary, in the operator norm.

    Returns:
        The least rank.

    >>> least_buffered_rank(3), least_buffered_rank(3, fidelity=0.9, error=0.1)
    (8, 7)
    """
    if not (0 <= fidelity <= 1 + 1e-12 and 0 <= error < 1):
        raise ValueError(
            f"Give a fidelity in [0, 1] and an error in [0, 1); got {fidelity}, {error}."
        )
    angle = math.acos(math.sqrt(min(fidelity, 1))) + math.asin(error)
    share = 1 if not angle else max(math.cos(angle), 0) ** 2 * (1 - 1e-12)
    return max(math.ceil(2 ** float(positive(qubits, "qubits")) * share), 1)
