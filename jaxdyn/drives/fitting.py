"""From a drive to the parameters of the nearest one in a family."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxdyn.drives.domains import Domain, Fit, Parameters, Point
from jaxdyn.drives.drive import Drive
from jaxdyn.drives.smooth import Smooth
from jaxdyn.support.checks import warn
from jaxdyn.support.pytrees import replaced

if TYPE_CHECKING:
    from jaxdyn.drives.family import Family

_SAMPLES = 2048


def parameters_of(family: Domain, point: Point) -> Parameters:
    """The parameters that come closest to `point`, with a warning if they do not give it.

    A `Fit` is taken as it is.
    """
    if isinstance(point, Fit):
        return point.parameters
    found, miss = family._nearest(point)
    if miss > 1e-6:
        warn(
            "The initial drive is not in the family, or is beyond its limits. The search starts "
            f"from the nearest one, which differs by {miss / 2:.2g} of the range, in the mean."
        )
    return found


def nearest(family: "Family", drive: Drive) -> Fit:
    """The best fit to a drive of the family's own duration."""
    times = family.duration * (np.arange(_SAMPLES) + 0.382) / _SAMPLES
    wanted, half = drive(times), jnp.maximum((family.limits.high - family.limits.low) / 2, 1e-300)

    def misses(x: Array) -> Array:
        return ((family.drive(x)(times) - wanted) / half[None]).ravel()

    if (found := family._read_off(drive)) is None:
        value, slopes = jax.jit(misses), jax.jit(jax.jacfwd(misses))
        tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
        fit = scipy.optimize.least_squares
        found = fit(value, np.zeros(family.size), slopes, (-1, 1), max_nfev=60, **tight).x
    found = jnp.clip(jnp.asarray(found), -1, 1)
    return Fit(found, float(jnp.sqrt(jnp.mean(misses(found) ** 2))))


def stretched(drive: Drive, duration: Float[Array, ""]) -> Drive:
    """The same amplitudes, played over another duration."""
    if isinstance(drive, Smooth):
        return Smooth(lambda t: drive._at(t * (drive.duration / duration)), duration)
    return replaced(drive, edges=drive.edges / drive.duration * duration)
