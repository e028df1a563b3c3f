"""What counts as rounding noise, and how open an answer may be before it is refused."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxdyn.support.checks import PrecisionError, PrecisionWarning, known, warn
from jaxdyn.support.guards import derivative_order, no_derivative

# In units of the state's norm: the floor beyond which the margins apply, since it is then no longer
# rounding that sets it.
COARSE = 1e-9
# Under a coarse floor: how open an entropy or a tail may be, and a log tail or a rank relatively.
ABSOLUTE_MARGIN, RELATIVE_MARGIN = 1e-2, 0.1
# An entropy whose bounds are further apart than this is flagged, under any floor.
ENTROPY_GAP = 1e-3
# A spectrum that sinks smoothly into the noise has a value within this factor of it.
_CLEAR = 1e6

# The words for a question that the floor leaves open.
Explain = Callable[[], str]


def unless(open_: Bool[Array, "..."], answer: Array, anchor: Array) -> Array:
    """`answer`, or NaN where it is open: in its value, and in its derivatives through `anchor`."""
    nan = jnp.where(open_, jnp.nan, 0) * jax.lax.stop_gradient(anchor)
    return answer + nan + no_derivative(anchor, open_, along_any_tangent=True)


def has_gap_to_zeros(values: Float[Array, "... n"], noise: Float[Array, "..."]) -> Array:
    """Whether some values are zero, and the others stand well clear of the noise."""
    zero, clear = (jnp.abs(values) <= x * noise[..., None] for x in (1, _CLEAR))
    return zero.any(axis=-1) & (zero == clear).all(axis=-1)


def with_kink(answer: Array, kinked: Bool[Array, "..."], error: Array, question: str) -> Array:
    """`answer`, which where `kinked` grows like |x| if a value of zero starts to move.

    No linear map gives that slope, and whether a zero moves is not known in the reverse pass. So
    there is a warning if the numbers are known. If they are hidden, the slope in a time of zero is
    NaN, through the mark that `evolve` leaves on the `error`.
    """
    if (flags := known(kinked)) is None:
        mark = error - jax.lax.stop_gradient(error)
        return answer + jnp.where(kinked, mark[(..., *[None] * (answer.ndim - mark.ndim))], 0)
    if flags.any() and derivative_order(answer):
        warn(
            f"{question} has a kink where a value is zero, as in a product state. This derivative "
            "holds those values at zero, so it lacks their slope from the right if they grow. Take "
            "it slightly away from this point, or use an entropy of an order above 1/2.",
            PrecisionWarning,
        )
    return answer


def refuse(open_: Bool[Array, "..."], explain: Explain) -> None:
    """Raise if some answer is known to be open."""
    if (flags := known(open_)) is not None and flags.any():
        raise PrecisionError(explain())


def too_wide(lower: Array, upper: Array, coarse: Bool[Array, "..."]) -> Bool[Array, "..."]:
    """Whether an entropy with these bounds has to be refused."""
    return coarse & ~(upper - lower <= ABSOLUTE_MARGIN)


def flag_gap(gap: Array, alpha: ArrayLike, cure: Explain) -> None:
    """Warn if the bounds of an entropy are known to be far apart."""
    if (value := known(gap)) is not None and value.max(initial=0) > ENTROPY_GAP:
        warn(
            f"Values beneath this spectrum's floor could raise renyi({alpha}) by up to "
            f"{value.max():.2g}. See renyi_bounds(). {cure()}",
            PrecisionWarning,
        )


def more_digits(depth: float) -> int:
    """The digits to ask for, to see this deep."""
    return math.ceil(-math.log10(max(depth, 1e-300))) + 4


# The square root of a weight that is zero has no derivatives, but its square has. So under a second
# derivative, and only there, that root is this tiny number, for which the chain rule holds.
TINY = 2.0**-300


@jax.custom_jvp
def root_of_zero(weight: Array, smooth: Bool[Array, "..."]) -> Array:
    """√weight for a weight of zero. Second derivatives are NaN unless the weight is `smooth`."""
    return 0 * weight


@jax.custom_jvp
def _root_once_differentiated(weight: Array, smooth: Array) -> Array:
    return 0 * weight


@root_of_zero.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _root_once_differentiated(*primals), tangents[0] / (2 * TINY)


@_root_once_differentiated.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    root = jnp.where(primals[1], TINY, np.nan)
    return root + primals[0] / (2 * TINY), tangents[0] / (2 * TINY)
