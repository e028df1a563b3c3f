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
from jaxtyping import Int

from jaxdyn.precision import ROUNDOFF, host
from jaxdyn.precision.fixed import BASE
from jaxdyn.precision.graded import Matrix
from jaxdyn.precision.host import HostLimbs
from jaxdyn.spectra.deep_factors import DeepFactor, DeepProduct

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


def _norm(x: Matrix) -> float:
    return float(np.linalg.norm(x))


def _size(x: HostLimbs) -> float:
    """A bound on the norm, from the first three limbs."""
    return _norm(host.to_float(x[:3])) + math.sqrt(x[0].size) * BASE**-2


def _stretch(gram: Matrix) -> float:
    """A bound on the norm of a matrix with this Gram matrix."""
    return math.sqrt(min(np.abs(gram).sum(axis=1).max(initial=0), _norm(gram)))


def block_diagonal(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """Matrices, or matrices in limbs, along the diagonal of one."""
    corners = np.cumsum([(0, 0), *(x.shape[-2:] for x in blocks)], axis=0)
    whole = np.zeros((*blocks[0].shape[:-2], *corners[-1]), complex)
    for block, (top, left), (bottom, right) in zip(blocks, corners, corners[1:], strict=False):
        whole[..., top:bottom, left:right] = block
    return whole


@dataclasses.dataclass
class Basis:
    """One side's vectors.

    Attributes:
        tiers: That of each vector. A new one is in the first.
        levels: No vector falls out of tier k unless its norm is under about levels[k].
        error: The summed squares of the errors that the vectors have gained since it was reset.
        history: The Gram matrix of all earlier bases, as combinations of these vectors.
        remainder: The norm of what those combinations leave out.
    """

    vectors: HostLimbs
    tiers: Indices
    levels: Sequence[float]
    history: Matrix
    remainder: float = 0.0
    error: float = 0.0

    @staticmethod
    def of(vectors: HostLimbs, levels: Sequence[float], error: float = 0.0) -> "Basis":
        count = vectors.shape[1]
        return Basis(
            vectors, np.zeros(count, int), levels, np.zeros((count, count), complex), 0.0, error
        )

    def append(self, other: "Basis") -> None:
        self.vectors = np.concatenate([self.vectors, other.vectors], axis=1)
        self.tiers = np.append(self.tiers, other.tiers)
        self.history = block_diagonal([self.history, other.history])
        self.remainder = math.hypot(self.remainder, other.remainder)
        self.error += other.error

    @property
    def spread(self) -> float:
        """How much larger than this basis all the earlier ones can be, in any direction."""
        return math.hypot(_stretch(self.history), 1)

    def compress(self) -> Compression:
        """Take what each tier can do without down to the next."""
        size = len(self.tiers)
        history = self.history + np.eye(size)
        falling = np.arange(0)
        eliminations = []
        rounding = 0.0
        for tier, level in enumerate(self.levels):
            step = self._eliminated(np.append(np.flatnonzero(self.tiers == tier), falling), level)
            weights, falling = host.to_float(step.weights), step.others
            history[step.pivots] += weights @ history[falling]
            history[:, step.pivots] += history[:, falling] @ weights.conj().T
            history += np.eye(size)
            eliminations.append(step)
            # A residual is cut off at the last limb, which is an error of the vector that it was.
            rounding += host.lost(self.vectors[:, falling])
        kept = np.concatenate([step.pivots for step in eliminations])
        remainders = host.to_float(self.vectors[:, falling])
        self.error = (math.sqrt(self.error) + rounding) ** 2
        self.remainder += _stretch(history[np.ix_(falling, falling)]) * _norm(remainders)
        self.remainder += _stretch(history) * math.sqrt(self.error)
        self.vectors, self.history = self.vectors[:, kept], history[np.ix_(kept, kept)]
        self.tiers = np.repeat(np.arange(len(self.levels)), [len(x.pivots) for x in eliminations])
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
    def of(core: HostLimbs, dims: Sequence[int], error: float = 0.0) -> "Products":
        """A plain sum, whose core has an error of this norm."""
        mixed = [np.zeros((core.shape[2 - side], dims[side]), complex) for side in (0, 1)]
        return Products(core, mixed, np.zeros(dims, complex), [core.shape[1] * error**2, 0.0])

    def append(self, other: "Products") -> None:
        """Add another sum, whose bases have been appended to these."""
        self.core = block_diagonal([self.core, other.core])
        self.mixed = [np.concatenate(x) for x in zip(self.mixed, other.mixed, strict=True)]
        self.errors = [x + y for x, y in zip(self.errors, other.errors, strict=True)]
        self.rest += other.rest
        self.rest_error += other.rest_error + ROUNDOFF * _norm(self.rest)

    def follow(
        self, side: int, basis: Basis, change: Compression, frame: Matrix, frame_error: float
    ) -> None:
        """Keep χ as it is through the compression of one side.

        The float64 vectors are coordinates in the rows of `frame`, so that they need not evolve.
        """
        core = np.ascontiguousarray(self.core.swapaxes(1, 2)) if side else self.core
        own, partner, size = self.mixed[side], self.mixed[1 - side], math.sqrt(core.shape[1])
        largest, rounding, partner_error = [_size(core), _norm(partner)], 0.0, 0.0
        for pivots, others, weights in change.eliminations:
            gain, plain = host.product(weights, core[:, others], len(core)), host.to_float(weights)
            core[:, pivots] = host.carried(np.add(core[:, pivots], gain, order="C"))
            partner[pivots] += plain @ partner[others]
            rounding += host.lost(gain)
            # Each row rounds by a few units of its terms, which are the weights times the others.
            terms = np.abs(plain) @ np.linalg.norm(partner[others], axis=1)
            partner_error += ROUNDOFF * (_norm(partner) + (4 + size) * _norm(terms))
            largest = np.maximum(largest, [_size(core), _norm(partner)]).tolist()

        coordinates = change.remainders @ frame.conj().T
        weights = host.to_float(core[:, change.dropped])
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

    def product(
        self, bases: Sequence[Basis], frames: Sequence[Matrix], frame_error: float
    ) -> DeepProduct:
        """χ with its bases, and with the float64 vectors out of their frames."""
        # The evolution needed the last limbs, but what they hold lies far under the errors.
        widest = max((self.core, *(x.vectors for x in bases)), key=np.size)
        slack = math.sqrt(min(self.errors)) / (100 * max(_size(self.core), 1))
        limbs = next((n for n in range(1, len(widest)) if host.lost(widest[:n]) < slack), None)
        core, factors = self.core[:limbs], list[DeepFactor]()
        for basis, mixed, frame, error in zip(bases, self.mixed, frames, self.errors, strict=True):
            is_twin = bool(factors) and basis is bases[0]
            vectors = factors[0].vectors if is_twin else basis.vectors[:limbs]
            cut = _size(core) * host.lost(vectors) + _size(vectors) * host.lost(core)
            remainder = basis.remainder + basis.spread * host.lost(vectors)
            error = math.sqrt(error) + frame_error * _norm(mixed) + cut
            factors.append(DeepFactor(vectors, mixed @ frame, basis.spread, remainder, error))
        rest = frames[0].T @ self.rest @ frames[1]
        rest_error = self.rest_error + 2 * frame_error * _norm(self.rest)
        rest_error += sum(
            _norm(x.mixed) * host.lost(y.vectors) for x, y in (factors, factors[::-1])
        )
        return DeepProduct(factors[0], core, factors[1], rest, rest_error)
