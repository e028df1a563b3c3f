"""Spectra of many independent parts, which are far too long to list."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import scipy
from jaxtyping import ArrayLike, Float

from jaxdyn.spectra.base import BaseSpectrum
from jaxdyn.spectra.margins import ABSOLUTE_MARGIN, RELATIVE_MARGIN
from jaxdyn.spectra.spectrum import Spectrum
from jaxdyn.support.checks import PrecisionError, integer

# Depths ℓ = −ln λ that share a bin differ by at most this times 1 + ℓ.
BIN_WIDTH = 1e-3

# The orders of the entropies that bound a rank. They are 8% apart in α/(1 − α).
_ORDERS = 1 / (1 + np.geomspace(1e-2, 1e8, 300))
_Levels = tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]


@dataclasses.dataclass(frozen=True, eq=False)
class ProductSpectrum(BaseSpectrum):
    """The spectrum of independent parts. `a * b` joins two, and `a ** n` makes n copies.

    Everything is in logarithms, in NumPy. Entropies are exact. Tails and ranks come from a
    histogram that keeps the number and the weight of the values in each bin or, for very many
    parts, from the entropies.

    Attributes:
        parts: For each part, ln λ of its levels and the log of how many values each level has.
        simulated: Whether every part was simulated, rather than taken from a formula.
        deepest: The depth beyond which the floor of a simulated part could matter.

    >>> bell = ProductSpectrum.of(jd.Spectrum([0.5**0.5] * 2, 1e-15))
    >>> print(f"{(bell**100).renyi(1.0):.2f}")
    69.31
    """

    parts: tuple[_Levels, ...]
    simulated: bool = False
    deepest: float = np.inf
    # The spectra of the simulated parts whose floors are coarse.
    _coarse: tuple[Spectrum, ...] = dataclasses.field(default=(), repr=False)

    @staticmethod
    def of(spectrum: Spectrum) -> "ProductSpectrum":
        """One simulated part, without the values that are rounding noise."""
        values = np.asarray(spectrum.values)
        if values.ndim != 1 or not values[0] > spectrum.floor:
            raise ValueError("A part is one spectrum, not a stack, with a value above its floor.")
        spectrum = getattr(spectrum, "_leading", spectrum)
        norm, coarse = np.linalg.norm(values), (spectrum,) * bool(spectrum._coarse)
        logs = np.log(values[values > spectrum._noise_level] / norm)
        unseen = max(spectrum.floor, np.linalg.norm(spectrum.values[len(values) :]))
        unseen = max(unseen, spectrum._rest_norm)
        whole = values[-1] > unseen and spectrum._exhausts(spectrum.values.size) and not coarse
        deepest = np.inf if whole else -np.log(unseen / norm / (RELATIVE_MARGIN if coarse else 1))
        return ProductSpectrum(((logs, 0 * logs),), True, float(deepest), coarse)

    def __mul__(self, other: "ProductSpectrum") -> "ProductSpectrum":
        simulated = self.simulated and other.simulated
        deepest, coarse = min(self.deepest, other.deepest), self._coarse + other._coarse
        return ProductSpectrum(self.parts + other.parts, simulated, deepest, coarse)

    def __pow__(self, copies: int) -> "ProductSpectrum":
        count = integer(copies, "copies", 1, 100_000)
        return dataclasses.replace(self, parts=self.parts * count, _coarse=self._coarse * count)

    @property
    def log_size(self) -> float:
        """The log of the number of values."""
        return float(sum(np.logaddexp.reduce(counts) for _, counts in self.parts))

    def _entropy_range(self, alpha: Float[np.ndarray, " n"]) -> Sequence[Float[np.ndarray, " n"]]:
        # Each part may hide all its values just beneath the floor.
        lower, parts = self.renyi(alpha), len(self.parts)
        return lower, lower + parts * np.exp(self.log_size / parts - 2 * self.deepest * alpha)

    def _log_ranks(self, depths: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return self.log_rank(depths)

    @property
    def _log_count(self) -> float:
        return self.log_size

    @property
    def _clear_depth(self) -> float:
        return min(self.deepest - np.log(100), -sum(logs.min() for logs, _ in self.parts))

    @functools.cached_property
    def _histogram(self) -> _Levels:
        logs = counts = np.zeros(1)
        for part_logs, part_counts in self.parts:
            logs = np.add.outer(part_logs, logs).ravel()
            counts = np.add.outer(part_counts, counts).ravel()
            order = np.argsort(-logs, kind="stable")
            logs, counts = logs[order], counts[order]
            bins = np.floor(np.log1p(np.maximum(-logs, 0)) / BIN_WIDTH)
            firsts = np.flatnonzero(np.diff(bins, prepend=-1))
            weights, counts = (
                np.logaddexp.reduceat(x, firsts) for x in (2 * logs + counts, counts)
            )
            logs = (weights - counts) / 2
        return logs, counts

    @functools.cached_property
    def _small_order_entropies(self) -> Float[np.ndarray, " orders"]:
        """E_α for each of `_ORDERS`."""
        total = np.zeros(len(_ORDERS))
        for logs, counts in self.parts:
            total += np.logaddexp.reduce(2 * np.outer(_ORDERS, logs) + counts, axis=1)
        return total / (1 - _ORDERS)

    def _log_rank_from_entropies(
        self, doubled_depth: Float[np.ndarray, "*depth"]
    ) -> Float[np.ndarray, "*depth"]:
        """The least E_α + 2Lα/(1 − α), which is Chernoff's bound on ln D_ε.

        The values over some level θ number at most Σλ^2α / θ^2α, and the squares of the others sum
        to at most Σλ^2α · θ^(2−2α). Choose θ to make that sum ε².
        """
        growth = np.multiply.outer(doubled_depth, _ORDERS / (1 - _ORDERS))
        return np.min(self._small_order_entropies + growth, axis=-1)

    def log_rank(self, depth: ArrayLike) -> Float[np.ndarray, "*depth"]:
        """ln D_ε at ε = e^−depth."""
        target = -2 * np.asarray(depth, float)
        if not np.all((target < 0) & (target > -2 * self.deepest)):
            raise ValueError(
                f"depth must lie between 0 and {self.deepest:.4g}, where the floor is."
            )
        logs, counts = self._histogram
        tails = np.append(np.logaddexp.accumulate((2 * logs + counts)[::-1])[::-1], -np.inf)
        last = np.maximum(np.searchsorted(-tails, -target) - 1, 0)
        before = np.append(-np.inf, np.logaddexp.accumulate(counts))[last]
        # Of the last bin, only enough values are kept to bring the tail down to ε.
        share = tails[last] + np.log(-np.expm1(target - tails[last])) - 2 * logs[last]
        # Merging a bin flattens the spectrum, so both are upper bounds. With thousands of parts the
        # second is the tighter.
        total = np.minimum(np.logaddexp(before, share), self._log_rank_from_entropies(-target))
        return np.where(
            total < 25, np.log(np.ceil(np.exp(np.minimum(total, 25)) - 1e-9).clip(1)), total
        )

    def renyi(self, alpha: ArrayLike) -> Float[np.ndarray, "*alpha"]:
        """E_α, the sum over the parts."""
        orders = np.asarray(alpha, float)[..., None]
        if not np.all(orders >= 0):
            raise ValueError(f"alpha must be zero or more, got {alpha}.")
        gap = sum(np.ptp(part.renyi_bounds(alpha), axis=0) for part in self._coarse)
        if not np.all(gap <= ABSOLUTE_MARGIN):
            raise PrecisionError(
                f"The floors of the parts leave renyi({alpha}) open by {np.max(gap):.2g}. "
                "Simulate them with smaller errors."
            )
        width = max(len(logs) for logs, _ in self.parts)
        logs = np.zeros((len(self.parts), width))
        counts = np.full((len(self.parts), width), -np.inf)
        for i, part in enumerate(self.parts):
            logs[i, : len(part[0])], counts[i, : len(part[0])] = part
        special = (np.abs(orders - 1) < 1e-8) | np.isinf(orders)
        plain = np.where(special, 2, orders)
        general = scipy.special.logsumexp(2 * plain[..., None] * logs + counts, axis=-1) / (
            1 - plain
        )
        shannon = -np.sum(np.exp(2 * logs + counts) * 2 * logs, axis=-1)
        least = -2 * np.where(np.isfinite(counts), logs, -np.inf).max(axis=-1)
        return np.where(special, np.where(np.isinf(orders), least, shannon), general).sum(axis=-1)
