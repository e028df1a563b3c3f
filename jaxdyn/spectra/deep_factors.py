"""The spectrum of a product whose factors are known to half as many digits, and its floor."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxdyn.precision import ROUNDOFF, graded, host
from jaxdyn.precision.graded import Graded, Matrix, Scaled, Sizes
from jaxdyn.precision.host import HostLimbs
from jaxdyn.precision.peeling import RELATIVE_ERROR
from jaxdyn.spectra.factored import floor_lines

# A second round mends what cancellation did to the first rotations. A third is seldom needed.
_ROUNDS = 3


class DeepFactor(NamedTuple):
    """One side of a product.

    Attributes:
        vectors: A basis of the side, as rows in limbs.
        mixed: The small vector of this side that multiplies each of the other side's basis.
        spread, remainder: Whatever multiplies the other side's error is, along any directions, at
            most `spread` times as large as these vectors, plus `remainder`.
        error: The norm of this side's error.
    """

    vectors: HostLimbs
    mixed: Matrix
    spread: float
    remainder: float
    error: float


class DeepProduct(NamedTuple):
    """χ = Aᵀ core B + Mᵀ B + Aᵀ N + rest, with A and M in `left`. `rest_error` is of `rest`."""

    left: DeepFactor
    core: HostLimbs
    right: DeepFactor
    rest: Matrix
    rest_error: float

    def matrix(self) -> tuple[HostLimbs, float]:
        """χ in the limbs of the factors, which is as well as they know it, and its error."""
        (a, b), limbs = (self.left.vectors, self.right.vectors), len(self.core)
        small = self.left.mixed.T @ host.to_float(b) + host.to_float(a).T @ self.right.mixed
        right = host.product(self.core, b, limbs)
        chi = host.product(a.swapaxes(1, 2), right, limbs) + host.from_float(
            small + self.rest, limbs
        )
        error = self.rest_error + 2 * host.lost(chi)
        for own, other in ((self.left, self.right), (self.right, self.left)):
            rounding = (len(own.mixed) + 8) * ROUNDOFF * np.linalg.norm(own.mixed) + host.lost(
                right
            )
            size = other.spread * math.sqrt(len(own.mixed)) + other.remainder + other.error
            error += (own.error + rounding) * size
        return host.carried(chi), float(error)


def _padded(x: np.ndarray, columns: int) -> np.ndarray:
    return np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, columns - x.shape[-1])])


def _scaled(
    product: DeepProduct, frames: tuple[Graded, Graded], lowest: float
) -> tuple[Scaled, float]:
    """χ in the frames of its bases, padded to a square, and a bound on the norm of its core."""
    (a, b), size = frames, max(product.rest.shape)
    norm = float(graded.power_above(np.linalg.norm(host.to_float(product.core)) * 1.01 + 1))
    m, n = product.left.mixed @ a.frame, product.right.mixed @ b.frame
    rest = a.frame.T @ product.rest @ b.frame
    least = max(math.sqrt(np.abs(rest).max()), lowest)
    images = [host.to_float(x.vectors) for x in frames]
    rows, columns = (
        graded.power_above(np.maximum(np.linalg.norm(np.vstack(x), axis=0), least))
        for x in zip(images, (m, n), strict=True)
    )
    right = host.product(
        graded.over(product.core, np.array(norm)), graded.over(b.vectors, columns), graded.LIMBS
    )
    entries = host.product(graded.over(a.vectors, rows).swapaxes(1, 2), right, graded.LIMBS)
    small = (m.T @ images[1] + images[0].T @ n + rest) / (norm * rows[:, None]) / columns
    entries = host.carried(entries + host.from_float(small, graded.LIMBS))
    if len(rows) != len(columns):
        entries = _padded(_padded(entries, size).swapaxes(1, 2), size).swapaxes(1, 2)
    rows, columns = (
        np.pad(x, (0, size - len(x)), constant_values=x.min()) for x in (rows, columns)
    )
    error = 16 * (sum(product.core.shape[1:]) + 1) * host.unit(graded.LIMBS)
    return Scaled(entries, norm * rows, columns, error), norm


class _Turned(NamedTuple):
    """A factor in the singular bases of χ.

    Attributes:
        along: The norm, along each singular vector, of whatever multiplies the other side's error.
        uncancelled: The most that the basis could have had there, which rounding follows.
        error: That of the factor.
        rounding: That of the product of its mixed vectors with the other basis, over `uncancelled`.
    """

    along: Sizes
    uncancelled: Sizes
    error: float
    rounding: float


def _turned(own: DeepFactor, frame: Graded, image: Matrix, most: Sizes, norm: float) -> _Turned:
    """`image` is the basis in the singular vectors, and `norm` a bound on that of the core."""
    mixed, slack = float(np.linalg.norm(own.mixed)), 4 * len(most) * ROUNDOFF
    return _Turned(
        own.spread * (1.01 * np.linalg.norm(image, axis=0) + slack * most + frame.error),
        most,
        own.error + frame.error * norm + slack * mixed,
        (len(own.mixed) + 8) * ROUNDOFF * mixed,
    )


def _floor(product: DeepProduct, known: Sizes, a: _Turned, b: _Turned) -> float:
    """What the factors' errors add to the values, beyond half of `RELATIVE_ERROR`."""
    order = np.argsort(-known)
    by_column, by_row = (
        x.error * y.along + x.rounding * y.uncancelled for x, y in ((a, b), (b, a))
    )
    rest = a.error * (product.right.remainder + b.error) + b.error * product.left.remainder
    rest += product.rest_error + 8 * len(known) * ROUNDOFF * float(np.linalg.norm(product.rest))
    ordered = jnp.asarray([known, by_column, by_row])[:, order]
    slopes, offsets = np.asarray(floor_lines(ordered[0], ordered[1], ordered[2], rest))
    return float(np.where(slopes <= RELATIVE_ERROR / 2, offsets, np.inf).min())


def values_and_floor(product: DeepProduct, noise: float) -> tuple[Sizes, float]:
    """The singular values, and their error beyond `RELATIVE_ERROR`, which may be infinite.

    Values under `noise` are not worked out.
    """
    left, right, lowest = product.left, product.right, math.sqrt(noise)
    # Beneath the size of the mixed terms, the bases no longer decide how large an entry is.
    level = max(min(float(np.linalg.norm(x.mixed)) for x in (left, right)), lowest)
    a = graded.graded(left.vectors, level)
    b = a if right.vectors is left.vectors else graded.graded(right.vectors, level)
    (scaled, norm), drift = _scaled(product, (a, b), lowest), a.drift + b.drift
    images = [_padded(host.to_float(x.vectors), len(scaled.rows)) for x in (a, b)]
    for _ in range(_ROUNDS):
        u, v = graded.rotations(scaled.rounded, noise)
        scaled, images = scaled.rotated(u, v), [images[0] @ u.conj(), images[1] @ v]
        values, relative, offset = scaled.diagonal(noise)
        drift += graded.drift_of(u) + graded.drift_of(v)
        if relative + drift <= RELATIVE_ERROR / 2:
            break
    else:
        return values, math.inf
    floor = offset + _floor(
        product,
        np.where(values > noise, values, 0),
        _turned(left, a, images[0], scaled.rows / norm, norm),
        _turned(right, b, images[1], scaled.columns, norm),
    )
    return np.sort(values)[::-1][: min(product.rest.shape)], floor
