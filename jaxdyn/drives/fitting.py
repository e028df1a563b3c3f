"""From a drive to the parameters of the nearest one in a family."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxdyn.drives.drive import Drive, as_drive
from jaxdyn.drives.families import Family
from jaxdyn.support.checks import warn

_SAMPLES = 2048


def parameters_of(family: Family, drive: Drive) -> Float[Array, " size"]:
    """The parameters that come closest to `drive`, with a warning if they do not give it."""
    drive = as_drive(drive, family.n_controls)
    if not np.isclose(drive.duration, family.duration, 1e-6, 0):
        raise ValueError(
            f"The initial drive lasts {drive.duration:g}, but the family's last "
            f"{family.duration:g}. Make them agree."
        )
    found, miss = nearest(family, drive)
    if miss > 1e-6:
        warn(
            "The initial drive is not in the family, or is beyond its limits. The search starts "
            f"from the nearest one, which differs by {miss / 2:.2g} of the range, in the mean."
        )
    return found


def nearest(family: Family, drive: Drive) -> tuple[Float[Array, " size"], float]:
    """The parameters that come closest to `drive`, and their mean miss, in half ranges."""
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
    return found, float(jnp.sqrt(jnp.mean(misses(found) ** 2)))
