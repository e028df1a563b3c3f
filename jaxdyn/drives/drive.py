"""Whatever may be passed as a drive."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxdyn.drives.pulse import Pulse

Drive = Pulse


def as_drive(drive: Drive | ArrayLike, n_controls: int) -> Drive:
    """`drive`, checked against the model. A number is that much time with the controls off."""
    if not isinstance(drive, Drive):
        if not isinstance(drive, int | float | np.generic | np.ndarray | jax.Array) or jnp.ndim(
            drive
        ):
            raise TypeError(
                f"drive must be a Pulse, a Smooth or a length of time, got {type(drive).__name__}. "
                "Wrap amplitudes as Pulse(amplitudes, duration=...)."
            )
        return Pulse(np.zeros((1, n_controls)), duration=drive)
    if drive.n_controls != n_controls:
        raise ValueError(
            f"The drive has {drive.n_controls} control(s), but the model has {n_controls}. Give "
            "one column of amplitudes for each control, or a number for a time without any."
        )
    return drive
