"""Pieces from which to build an objective: penalties, and averages over what is not known."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.polynomial import chebyshev

from jaxdyn.drives.drive import Drive
from jaxdyn.drives.pulse import Pulse
from jaxdyn.drives.smooth import Smooth


def total_variation(drive: Drive) -> Float[Array, ""]:
    """∫|du| within the window, summed over the controls. A continuous drive is sampled finely.

    Args:
        drive: Any drive.

    Returns:
        One differentiable number.

    >>> print(total_variation(Pulse([1.0, -1.0, 0.0], duration=1.0)))
    3.0
    """
    if isinstance(drive, Smooth):
        values = drive(drive.duration * np.linspace(0, 1, 4 * drive.resolution + 1))
    else:
        degree = drive.coefficients.shape[1] - 1
        points = -np.cos(np.linspace(0, np.pi, 32 * degree + 1))
        values = jnp.matmul(chebyshev.chebvander(points, degree), drive.coefficients).reshape(
            -1, drive.n_controls
        )
    return jnp.abs(jnp.diff(values, axis=0)).sum()


def miscalibrated(drive: Drive, gain: ArrayLike = 1.0, offset: ArrayLike = 0.0) -> Drive:
    """The drive gain · u + offset, each one number or one for each control.

    Args:
        drive: Any drive.
        gain, offset: Each one number, or of shape (controls,).

    Returns:
        A drive of the same kind.

    >>> miscalibrated(Pulse([1.0, 2.0], 1.0), 2.0, 0.5)
    Pulse([2.5, 4.5], 2 intervals, duration 1)
    """
    gains, offsets = (jnp.broadcast_to(x, (drive.n_controls,)) for x in (gain, offset))
    if isinstance(drive, Smooth):
        changed = jax.tree_util.Partial(_affine, drive.function, gains, offsets)
        return eqx.tree_at(lambda d: d.function, drive, changed)
    series = (drive.coefficients * gains[None, None]).at[:, 0].add(offsets[None])
    if isinstance(drive, Pulse):
        return eqx.tree_at(lambda d: d.amplitudes, drive, series[:, 0])
    return eqx.tree_at(lambda d: d.coefficients, drive, series)


def _affine(function: Callable[[Array], ArrayLike], gain: Array, offset: Array, t: Array) -> Array:
    return gain * jnp.asarray(function(t)) + offset


def averaged(objective: Callable[[Drive, Any], Array], samples: Any) -> Callable[[Drive], Array]:
    """The mean of `objective(drive, sample)` over the leading axis of `samples`, a pytree.

    Args:
        objective: A function of a drive and one sample.
        samples: Arrays of shape (samples, …).

    Returns:
        A function of a drive alone.

    >>> mean = averaged(lambda drive, gain: gain * drive.duration, jnp.array([1.0, 3.0]))
    >>> print(mean(Pulse([0.0], 2.0)))
    4.0
    """
    return lambda drive: jax.vmap(objective, (None, 0))(drive, samples).mean()
