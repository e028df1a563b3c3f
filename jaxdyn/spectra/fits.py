"""Exponents of the paper's laws, fitted where neither the floor nor the finite size interferes."""

import dataclasses

import numpy as np
import scipy
from jaxtyping import ArrayLike

from jaxdyn.spectra.base import BaseSpectrum

Window = tuple[float, float] | None


@dataclasses.dataclass(frozen=True)
class Fit:
    """y ≈ prefactor · x^exponent, from `points` points with x in `window`.

    The uncertainty is the larger of the slope's standard error and half its change between the two
    halves of the window. It measures scatter and curvature there, not the distance from the limit.

    >>> x = np.arange(1.0, 20)
    >>> round(power_law(x, 3 * x**2).prefactor, 6)
    3.0
    """

    exponent: float
    uncertainty: float
    prefactor: float
    window: tuple[float, float]
    points: int

    def __str__(self) -> str:
        return (
            f"{self.exponent:.3f} ± {self.uncertainty:.3f} on [{self.window[0]:.4g}, "
            f"{self.window[1]:.4g}]"
        )


def power_law(x: ArrayLike, y: ArrayLike, window: Window = None) -> Fit:
    """A straight line through ln y against ln x. Points with y NaN or not above 0 are left out.

    Args:
        x, y: Arrays of one shape.
        window: The range of x to fit. By default all of it.

    Returns:
        A `Fit`.

    >>> x = np.arange(1.0, 20)
    >>> round(power_law(x, 3 * x**2).exponent, 6)
    2.0
    """
    xs, ys = np.asarray(x, float), np.asarray(y, float)
    low, high = window or (0, np.inf)
    kept = np.flatnonzero((xs > 0) & (xs >= low) & (xs <= high) & (ys > 0) & np.isfinite(xs + ys))
    if len(kept) < 6:
        raise ValueError(
            f"Only {len(kept)} points of the window are clear of the floor and of "
            "saturation, and a fit needs 6. Widen the window, or use more digits or sites."
        )
    kept = kept[np.argsort(xs[kept])]
    whole, first, second = (
        scipy.stats.linregress(np.log(xs[i]), np.log(ys[i]))
        for i in (kept, *np.array_split(kept, 2))
    )
    uncertainty = max(whole.stderr, abs(first.slope - second.slope) / 2)
    span = (float(xs[kept[0]]), float(xs[kept[-1]]))
    return Fit(
        float(whole.slope), float(uncertainty), float(np.exp(whole.intercept)), span, len(kept)
    )


def rank_exponent(spectrum: BaseSpectrum, window: Window = None) -> Fit:
    """The exponent of ln D_ε against the depth L = ln(1/ε).

    It leaves out ε within a factor 100 of the floor, and ranks above a quarter of all the values.

    Args:
        spectrum: One spectrum of any kind.
        window: The range to fit. By default all that the spectrum can vouch for.

    Returns:
        A `Fit`.

    >>> round(rank_exponent(jd.protocols.weak_pairs_spectrum(100), window=(50, 200)).exponent, 1)
    0.5
    """
    limit = spectrum._clear_depth
    low, high = window or (2, max(limit, 2))
    depths = np.geomspace(low, high, 60)
    depths = depths[depths <= limit]
    logs = spectrum._log_ranks(depths)
    return power_law(depths, np.where(logs <= spectrum._log_count - np.log(4), logs, np.nan))


def entropy_exponent(spectrum: BaseSpectrum, window: Window = None) -> Fit:
    """The exponent of E_α against 1/α, over a window of 1/α.

    It leaves out orders at which the floor could add 1%, and entropies above a quarter of the
    largest possible.

    Args:
        spectrum: One spectrum of any kind.
        window: The range to fit. By default all that the spectrum can vouch for.

    Returns:
        A `Fit`.

    >>> round(entropy_exponent(jd.protocols.weak_pairs_spectrum(400), window=(10, 50)).exponent, 1)
    0.9
    """
    low, high = window or (2, 1e4)
    inverse = np.geomspace(low, high, 60)
    lower, upper = map(np.asarray, spectrum._entropy_range(1 / inverse))
    return power_law(
        inverse,
        np.where((upper <= 1.01 * lower) & (upper <= spectrum._log_count / 4), lower, np.nan),
    )
