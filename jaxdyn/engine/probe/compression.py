"""A sum of products of two sides' vectors, at extended precision, recompressed as it grows.

Each side has a basis in *tiers*. An interpolative decomposition in float64 (Cheng, Gimbutas,
Martinsson and Rokhlin, SIAM J. Sci. Comput. 26, 1389 (2005)) picks the vectors of a tier that span
the others to 13 decades. It subtracts them exactly, and what is left goes down to the next tier,
which needs that many digits fewer. What the last tier leaves is small enough for float64.

With the rows of the two bases as A and B, and M and N in float64,

    χ = Aᵀ core B + Mᵀ B + Aᵀ N + rest.

Every error is booked as one of a factor, that is as Δᵀ B or Aᵀ Δ, with the basis of its time.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Int

from jaxdyn.precision import ROUNDOFF, host
from jaxdyn.precision.fixed import BASE
from jaxdyn.precision.host import HostLimbs

Matrix = Complex[np.ndarray, "rows columns"]
Indices = Int[np.ndarray, " vectors"]

# So many limbs hold the coefficients of a decomposition.
_SHORT = 4


class _Elimination(NamedTuple):
    """The vectors `others` have lost weightsᵀ times the vectors `pivots`."""

    pivots: Indices
    others: Indices
    weights: HostLimbs


class Compression(NamedTuple):
    """What a basis did to itself. It ends with its vectors `kept`, and without the `dropped`."""

    eliminations: list[_Elimination]
    kept: Indices
    dropped: Indices
    remainders: Matrix


def _norm(x: Matrix | HostLimbs) -> float:
    return float(np.linalg.norm(host.to_float(x) if x.ndim == 3 else x))


def _stretch(gram: Matrix) -> float:
    """A bound on the norm of a matrix with this Gram matrix."""
    return math.sqrt(min(np.abs(gram).sum(axis=1).max(initial=0), _norm(gram)))


def _lost(result: HostLimbs, inner: int) -> float:
    """The norm of what a product with this result has cut off."""
    return math.sqrt(2 * result[0].size) * (1 + inner * len(result)) * BASE ** (1 - len(result))


@dataclasses.dataclass
class Basis:
    """One side's vectors: `counts` of them in each tier, and then those that are new.

    Attributes:
        levels: No vector is left in the tier after tier k unless its norm is under about levels[k].
        error: The summed squares of the errors that the vectors have gained since it was reset.
        history: The Gram matrix of all earlier bases, as combinations of these vectors.
        remainder: The norm of what those combinations leave out.
    """

    vectors: HostLimbs
    levels: Sequence[float]
    counts: list[int]
    history: Matrix
    remainder: float = 0.0
    error: float = 0.0

    @staticmethod
    def empty(limbs: int, dim: int, levels: Sequence[float]) -> "Basis":
        return Basis(
            np.zeros((limbs, 0, dim), complex), levels, [0] * len(levels), np.zeros((0, 0), complex)
        )

    @property
    def spread(self) -> float:
        """How much larger than this basis all the earlier ones can be, in any direction."""
        return math.hypot(_stretch(self.history), 1)

    def compress(self) -> Compression:
        """Take the new vectors down through the tiers."""
        size, ends = self.vectors.shape[1], np.cumsum([0, *self.counts])
        history = np.pad(self.history, (0, size - len(self.history))) + np.eye(size)
        falling, eliminations, rounding = np.arange(ends[-1], size), [], 0.0
        for level, first, last in zip(self.levels, ends, ends[1:], strict=False):
            step = self._eliminated(np.append(np.arange(first, last), falling), level)
            weights, falling = host.to_float(step.weights), step.others
            history[step.pivots] += weights @ history[falling]
            history[:, step.pivots] += history[:, falling] @ weights.conj().T
            history += np.eye(size)
            eliminations.append(step)
            # A residual is cut off at the last limb, which is an error of the vector that it was.
            rounding += _lost(self.vectors[:, falling], 1)
        kept = np.concatenate([step.pivots for step in eliminations])
        remainders = host.to_float(self.vectors[:, falling])
        self.error = (math.sqrt(self.error) + rounding) ** 2
        self.remainder += _stretch(history[np.ix_(falling, falling)]) * _norm(remainders)
        self.remainder += _stretch(history) * math.sqrt(self.error)
        self.vectors, self.history = self.vectors[:, kept], history[np.ix_(kept, kept)]
        self.counts = [len(step.pivots) for step in eliminations]
        return Compression(eliminations, kept, falling, remainders)

    def _eliminated(self, members: Indices, level: float) -> _Elimination:
        image = host.to_float(self.vectors[:, members]).T
        triangle, order = scipy.linalg.qr(image, mode="r", pivoting=True, check_finite=False)
        rank = int(np.sum(np.abs(np.diagonal(triangle)) > level))
        weights = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])
        step = _Elimination(
            members[order[:rank]], members[order[rank:]], host.from_float(weights, _SHORT)
        )
        spanned = host.product(
            step.weights.swapaxes(1, 2), self.vectors[:, step.pivots], len(self.vectors)
        )
        self.vectors[:, step.others] = host.carried(
            np.subtract(self.vectors[:, step.others], spanned, order="C")
        )
        return step


@dataclasses.dataclass
class Products:
    """All of χ but its two bases.

    Attributes:
        mixed: For each side, the float64 vector that multiplies each of the other side's basis.
        errors: For each side, the summed squares of the norms of its Δ.
        rest_error: The norm of the errors that multiply no basis.
    """

    core: HostLimbs
    mixed: list[Matrix]
    rest: Matrix
    errors: list[float]
    rest_error: float = 0.0

    @staticmethod
    def empty(limbs: int, dims: Sequence[int]) -> "Products":
        mixed = [np.zeros((0, dim), complex) for dim in dims]
        return Products(
            np.zeros((limbs, 0, 0), complex), mixed, np.zeros(dims, complex), [0.0, 0.0]
        )

    def extend(self, blocks: Sequence[HostLimbs]) -> None:
        """Add new vectors to both sides, with these blocks of weights along the diagonal."""
        rows, columns = (
            np.cumsum([self.core.shape[k], *(x.shape[k] for x in blocks)]) for k in (1, 2)
        )
        self.core = np.pad(
            self.core, ((0, 0), (0, rows[-1] - rows[0]), (0, columns[-1] - columns[0]))
        )
        for k, block in enumerate(blocks):
            self.core[:, rows[k] : rows[k + 1], columns[k] : columns[k + 1]] = block
        counts = (columns[-1], rows[-1])
        self.mixed = [
            np.pad(x, ((0, n - len(x)), (0, 0))) for x, n in zip(self.mixed, counts, strict=True)
        ]

    def follow(
        self, side: int, basis: Basis, change: Compression, frame: Matrix, frame_error: float
    ) -> None:
        """Keep χ as it is through the compression of one side.

        The float64 vectors are coordinates in the rows of `frame`, so that they need not evolve.
        """
        core = np.ascontiguousarray(self.core.swapaxes(1, 2)) if side else self.core
        own, partner, size = self.mixed[side], self.mixed[1 - side], math.sqrt(core.shape[1])
        largest, rounding, partner_error = [_norm(core), _norm(partner)], 0.0, 0.0
        for pivots, others, weights in change.eliminations:
            gain, plain = host.product(weights, core[:, others], len(core)), host.to_float(weights)
            core[:, pivots] = host.carried(np.add(core[:, pivots], gain, order="C"))
            partner[pivots] += plain @ partner[others]
            rounding += _lost(gain, 1)
            # Each row rounds by a few units of its terms, which are the weights times the others.
            terms = np.abs(plain) @ np.linalg.norm(partner[others], axis=1)
            partner_error += ROUNDOFF * (_norm(partner) + (4 + size) * _norm(terms))
            largest = np.maximum(largest, [_norm(core), _norm(partner)]).tolist()

        coordinates, weights = (
            change.remainders @ frame.conj().T,
            host.to_float(core[:, change.dropped]),
        )
        own += weights.T @ coordinates
        gain = coordinates.T @ partner[change.dropped]
        self.rest += gain.T if side else gain
        relative = (frame_error + ROUNDOFF * (4 + size)) * _norm(coordinates)
        error = math.sqrt(basis.error) * largest[0] + rounding * size
        self.errors[side] += (error + relative * _norm(weights) + ROUNDOFF * _norm(own)) ** 2
        self.errors[1 - side] += len(change.eliminations) * partner_error**2
        self.rest_error += (math.sqrt(basis.error) + relative) * largest[1] + ROUNDOFF * _norm(
            self.rest
        )
        self.mixed[1 - side], core = partner[change.kept], core[:, change.kept]
        self.core = core.swapaxes(1, 2) if side else core

    def multiplied(
        self, bases: Sequence[Basis], frames: Sequence[Matrix], frame_error: float, limbs: int
    ) -> HostLimbs:
        """χ as one matrix of so many limbs. The errors of forming it are booked too."""
        (a, b), own = (x.vectors for x in bases), len(self.core)
        mixed = [x @ frame for x, frame in zip(self.mixed, frames, strict=True)]
        right = host.product(self.core, b, own) + host.from_float(mixed[1], own)
        left = np.concatenate([a, host.from_float(mixed[0], own)], axis=1)
        for side in (0, 1):
            self.errors[side] += (frame_error * _norm(mixed[side]) + 2 * _lost(right, 1)) ** 2
        chi = host.product(
            left.swapaxes(1, 2), np.concatenate([host.carried(right), b], axis=1), limbs
        )
        chi += host.from_float(frames[0].T @ self.rest @ frames[1], limbs)
        self.rest_error += 2 * frame_error * _norm(self.rest) + 2 * _lost(chi, 1)
        return host.carried(chi)
