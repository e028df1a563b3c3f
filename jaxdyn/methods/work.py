"""Rough estimates of the work of an exact method. They choose a space, and announce a long wait."""

import math

import numpy as np

from jaxdyn.drives.drive import Piecewise
from jaxdyn.model.lindbladian import Model
from jaxdyn.precision.fixed import limbs_for
from jaxdyn.spaces.space import Space
from jaxdyn.support import machine, native
from jaxdyn.support.checks import runs_now

# The search for a ground state takes about so many products H·ψ.
GROUND_STATE_PRODUCTS = 600
# One product takes this long for each amplitude and site of the whole space, in the kernel on one
# core. It varies by a factor of three between processors.
_SECONDS = 6e-10


def products_for(model: Model, drive: Piecewise, others: object = None) -> float:
    """The products H·ψ of an evolution. One that is traced is taken to run without end."""
    if not runs_now((model, drive, others)):
        return math.inf
    sizes = np.array(
        [sum(np.abs(x.strength).sum() for x in part.groups) for part in model._closed.parts]
    )
    levels = np.abs(drive.coefficients).sum(axis=1)
    action = np.diff(drive.edges) @ (sizes[0] + levels @ sizes[1:])
    # A series has some terms beyond its action, and a Taylor series in time has more.
    is_taylor = drive.coefficients.shape[1] > 1 or model._copies > 1
    return (8.0 * len(levels) + float(action)) * (2.5 if is_taylor else 1)


def seconds_for(space: Space, products: float, digits: int | None = None) -> float:
    """The time of so many products on a CPU. It is zero if they are traced, or on another
    device."""
    if products == math.inf or machine.device().platform != "cpu":
        return 0.0
    slower = (
        space.cost
        * (3 * limbs_for(digits) ** 2 if digits else 1)
        * (1 if native.available() else 8)
    )
    return _SECONDS * products * space.dim * len(space.dims) * slower / min(machine.cores(), 8)
