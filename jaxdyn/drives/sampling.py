"""A drive at the sample rate of an instrument."""

import math

import numpy as np
from jaxtyping import Float

from jaxdyn.drives.drive import Piecewise
from jaxdyn.drives.pulse import MAX_INTERVALS, Pulse


def resampled(drive: Piecewise, rate: float) -> tuple[Pulse, Float[np.ndarray, " controls"]]:
    """The mean of the drive over each sample, and a bound on ∫|δu|dt for each control.

    Means keep the area, and every convex limit. The last sample ends where the drive does.
    """
    duration = float(drive.duration)
    if not 0 < duration * rate <= MAX_INTERVALS:
        raise ValueError(
            f"rate · duration is {duration * rate:.3g}, and has to be above 0 and at most "
            f"{MAX_INTERVALS:,}. rate counts samples in one unit of the drive's time."
        )
    count = math.ceil(duration * rate * (1 - 1e-12))
    edges = np.append(np.arange(count) / rate, duration)
    # Between the edges of both, the drive is one polynomial, whose square Gauss's rule integrates.
    cuts = np.union1d(edges, drive.edges)
    widths, owners = np.diff(cuts), np.searchsorted(edges, cuts[:-1], side="right") - 1
    nodes, weights = np.polynomial.legendre.leggauss(drive.coefficients.shape[1])
    values = np.asarray(drive(cuts[:-1, None] + widths[:, None] * (nodes + 1) / 2))
    shares = widths / np.diff(edges)[owners]
    means = np.zeros((count, drive.n_controls))
    np.add.at(means, owners, shares[:, None] * np.einsum("k,ikc->ic", weights / 2, values))
    means = means.clip(values.min(axis=(0, 1)), values.max(axis=(0, 1)))
    # By Cauchy and Schwarz, the mean of |δu| on a piece is at most the root of that of δu².
    squares = np.einsum("k,ikc->ic", weights / 2, (values - means[owners, None]) ** 2)
    return Pulse(means, edges=edges), widths @ np.sqrt(squares)
