"""The rate at which the rank is half way to its plateau, and how that scales.

Uncertainties are standard deviations under the bootstrap, which draws again from the draws at each
rate (Efron, Ann. Statist. 7, 1 (1979)).
"""

import warnings

import numpy as np
import scipy
from jaxtyping import Float

from jaxdyn.app.studies.stages import Arrays

Ranks = Float[np.ndarray, "rates draws depths"]
Rates = Float[np.ndarray, " rates"]
Curves = Float[np.ndarray, "rates depths"]
ByDepth = Float[np.ndarray, " depths"]

_RESAMPLES = 400


def rises(means: Curves) -> Curves:
    """The mean ranks, from 0 at the slowest rate to 1 at the plateau, which is their greatest."""
    gain = means.max(axis=0) - means[0]
    return (means - means[0]) / np.where(gain > 0, gain, np.nan)


def rate_at(level: float, rates: Rates, means: Curves) -> ByDepth:
    """Where each rise first reaches `level`, by monotone cubics in the logarithm of the rate."""
    curves, logs = rises(means), np.log(np.geomspace(rates[0], rates[-1], 100 * len(rates)))
    fine = scipy.interpolate.PchipInterpolator(np.log(rates), np.nan_to_num(curves))(logs)
    return np.where(np.isfinite(curves[0]), np.exp(logs[np.argmax(fine >= level, axis=0)]), np.nan)


def scatter(rates: Rates, means: Curves, scales: ByDepth) -> float:
    """The root mean square distance of the rises from their mean, against rate/scale.

    It is taken between a quarter of the half rate and four times it.
    """
    usable = np.isfinite(scales)
    if usable.sum() < 2:
        return np.nan
    centre = np.exp(np.nanmean(np.log(rate_at(0.5, rates, means) / scales)))
    grid = np.log(centre * np.geomspace(1 / 4, 4, 17))
    curves = [
        np.interp(grid, np.log(rates / scale), np.maximum.accumulate(curve))
        for curve, scale in zip(rises(means).T[usable], scales[usable], strict=True)
    ]
    return float(np.sqrt(np.var(curves, axis=0).mean()))


def _slope(x: ByDepth, y: ByDepth) -> float:
    usable = np.isfinite(x + y)
    return float(np.polyfit(x[usable], y[usable], 1)[0]) if usable.sum() > 1 else np.nan


def _readings(rates: Rates, depths: ByDepth, means: Curves) -> Arrays:
    plateau, half = means.max(axis=0), rate_at(0.5, rates, means)
    width = np.log2(rate_at(0.75, rates, means) / rate_at(0.25, rates, means))
    deep = slice(len(depths) // 2, None)
    readings = {
        "plateau": plateau,
        "half_rate": half,
        "octaves_of_rise": width,
        "exponent_in_plateau": _slope(np.log(plateau), np.log(half)),
        "deep_exponent_in_plateau": _slope(np.log(plateau[deep]), np.log(half[deep])),
        "deep_exponent_in_depth": _slope(np.log(depths[deep]), np.log(half[deep])),
        "deep_octaves_per_log_depth": _slope(np.log(depths[deep]), width[deep]),
        "exponent_in_depth": _slope(np.log(depths), np.log(half)),
        "slope_in_root_depth": _slope(np.sqrt(depths), np.log(half)),
        "octaves_per_log_depth": _slope(np.log(depths), width),
        "scatter_unscaled": scatter(rates, means, half / half),
        "scatter_scaled": scatter(rates, means, half),
    }
    return {name: np.asarray(x) for name, x in readings.items()}


def analysed(rates: Rates, depths: ByDepth, ranks: Ranks) -> Arrays:
    """The plateaus, half rates, fits and collapse, each with its uncertainty as `<name>_error`.

    The fits that are `deep` take only the deeper half of the depths.
    """
    generator, (count, draws, _) = np.random.default_rng(0), ranks.shape
    picks = generator.integers(draws, size=(_RESAMPLES, count, draws, 1))
    # A depth that is beneath the floor, or does not rise, is NaN throughout.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        best = _readings(rates, depths, ranks.mean(axis=1))
        others = [_readings(rates, depths, np.take_along_axis(ranks, x, 1).mean(1)) for x in picks]
        errors = {name: np.nanstd([x[name] for x in others], axis=0) for name in best}
    # One draw says nothing of the scatter among draws.
    errors = {name: x + (0 * best[name] if draws > 1 else np.nan) for name, x in errors.items()}
    return best | {f"{name}_error": x for name, x in errors.items()}
