"""What evolutions by gates and by TDVP share: their errors, their result and their refusals."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxdyn.model.lattice import Lattice
from jaxdyn.support.bound import Bound
from jaxdyn.support.checks import known
from jaxdyn.support.pytrees import at_times
from jaxdyn.tensors.mps import MPS, ChainStart, from_frame
from jaxdyn.tensors.nudges import Stretches


class Errors(NamedTuple):
    """The error of the start, that of the drive's form, and the tolerance that is left to spend."""

    inherited: Bound
    drive: Float[Array, ""]
    tolerance: Float[Array, ""]


def states_of(
    lattice: Lattice,
    start: ChainStart,
    found: Stretches,
    error: Bound,
    times: Float[Array, " times"] | None,
) -> MPS:
    """The outputs, in the order of `times`. A derivative in doubt at the start stays so."""
    guide = found.guide._replace(
        doubt=found.guide.doubt + start.doubt, is_cramped=found.guide.is_cramped | start.is_cramped
    )
    states = jax.vmap(functools.partial(from_frame, lattice))(found.frame, guide, error)
    return at_times(states, times)


def too_long(most_steps: int) -> ValueError:
    """The refusal of an evolution that is seen beforehand to need too many steps."""
    return ValueError(
        f"This evolution of an MPS needs over {most_steps:,} steps. Raise tolerance=, or check "
        "the units of the strengths, the amplitudes and the times."
    )


def check_finite(result: MPS, most_steps: int) -> None:
    """Raise if the evolution is known to have given up. A traced result holds NaN."""
    if (error := known(result.error)) is not None and not np.isfinite(error).all():
        raise ValueError(
            f"The evolution gave no finite result. Either it needs over {most_steps:,} steps, or "
            "the terms are not Hermitian: raise tolerance=, or check the strengths and the times."
        )
