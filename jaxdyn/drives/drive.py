"""Whatever may be passed as a drive."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxdyn.drives.mesh import resolve
from jaxdyn.drives.polynomial import Polynomial
from jaxdyn.drives.pulse import Pulse, splits_equally
from jaxdyn.drives.smooth import Smooth
from jaxdyn.model.terms import Terms
from jaxdyn.support.checks import PrecisionWarning, known, require_float64, warn
from jaxdyn.support.guards import derivative_order
from jaxdyn.support.pytrees import replaced

Piecewise = Pulse | Polynomial
Drive = Pulse | Polynomial | Smooth

SMOOTH_TOLERANCE = 1e-12


class Sketch(Polynomial):
    """A polynomial in a search, for which a pulse may stand in where that is much quicker."""

    stand_in_intervals: int = eqx.field(static=True)

    def __init__(self, drive: Polynomial, stand_in_intervals: int):
        self.coefficients, self.edges = drive.coefficients, drive.edges
        self.stand_in_intervals = stand_in_intervals


def as_drive(drive: Drive | ArrayLike, n_controls: int) -> Drive:
    """`drive`, checked against the model. A number is that much time with the controls off."""
    require_float64()
    if not isinstance(drive, Drive):
        is_number = isinstance(drive, int | float | np.generic | np.ndarray | jax.Array)
        if not is_number or jnp.ndim(drive):
            raise TypeError(
                "drive must be a Pulse, a Polynomial, a Smooth or a length of time, got "
                f"{type(drive).__name__}. Wrap amplitudes as Pulse(amplitudes, duration=...)."
            )
        return Pulse(np.zeros((1, n_controls)), duration=drive)
    if drive.n_controls != n_controls:
        raise ValueError(
            f"The drive has {drive.n_controls} control(s), but the model has {n_controls}. Give "
            "one column of amplitudes for each control, or a number for a time without any."
        )
    return drive


def as_piecewise(
    drive: Drive | ArrayLike,
    controls: Sequence[Terms],
    tolerance: ArrayLike | None = None,
    digits: int | None = None,
) -> tuple[Piecewise, Float[Array, ""]]:
    """`drive` as a pulse or a polynomial, and ∫‖δH‖dt for the change that this makes."""
    drive = as_drive(drive, len(controls))
    if not isinstance(drive, Smooth):
        exact = digits is not None or drive.edges.shape[-1] == 2
        return drive, jnp.zeros(()) if exact else _edge_rounding(drive, tuple(controls))
    if digits is not None:
        raise TypeError(
            "A Smooth drive is known only to double precision. With digits=, pass "
            "Polynomial.interpolate(function, duration), which is then followed exactly."
        )
    norms = jnp.array([part.norm_bound for part in controls])
    allowed = jnp.asarray(SMOOTH_TOLERANCE if tolerance is None else tolerance, float)
    function = drive._recording()
    polynomial, error, is_lost = resolve(
        function, drive.duration, norms, allowed, drive.resolution, drive.max_steps
    )
    if (value := known(error)) is not None and not np.isfinite(value):
        raise ValueError(
            f"The Smooth drive is not finite, or needs more than max_steps={drive.max_steps} "
            "steps. Check its function, or raise max_steps= or tolerance=."
        )
    if known(is_lost) and derivative_order(function):
        warn(
            "The Smooth drive has a jump whose movement with the parameters cannot be followed, so "
            "the derivative is NaN. Write it as jnp.where(t < p, ...) outside any loop, and keep "
            "jumps that move apart from each other, or use a Pulse with edges=.",
            PrecisionWarning,
        )
    return polynomial, error


@jax.jit
def _edge_rounding(drive: Piecewise, controls: tuple[Terms, ...]) -> Float[Array, ""]:
    """∫‖δH‖dt for the rounding of the edges of equal intervals, whose true places are kT/n."""
    drive, count = jax.lax.stop_gradient(drive), len(drive.edges) - 1
    # These differences are exact, and what the rounding of T/n adds to them grows linearly.
    drift = jnp.cumsum(jnp.diff(drive.edges) - drive.duration / count)
    moved = jnp.abs(drift[:-1] - drift[-1] * (jnp.arange(1, count) / count))
    series = drive.coefficients
    within = jnp.einsum("n,inc->ic", 3.0 * np.arange(series.shape[1]), jnp.abs(series))
    variation = jnp.abs(jnp.diff(series[:, 0], axis=0)) + within[1:] + within[:-1]
    norms = jnp.array([part.norm_bound for part in controls])
    return jnp.where(splits_equally(drive.edges), moved @ variation @ norms, 0)


def as_pulse(drive: Drive, intervals: int) -> Pulse:
    """A pulse of 2 · `intervals` steps with the same effect as `drive`, to fourth order.

    This is the commutator-free Magnus rule. It is cheap, and has no error control.
    """
    if isinstance(drive, Pulse):
        return drive
    nodes = 0.5 + np.array([-1, 1]) / 12**0.5
    values = drive(drive.duration * ((np.arange(intervals)[:, None] + nodes) / intervals))
    mix = 0.5 + np.array([[1, -1], [-1, 1]]) / 3**0.5
    return Pulse(jnp.einsum("ab,ibc->iac", mix, values).reshape(2 * intervals, -1), drive.duration)


def recorded(drive: Drive) -> Drive:
    """The drive as it is now. A `Smooth` one no longer reads variables, and has them as leaves."""
    if not isinstance(drive, Smooth):
        return drive
    return replaced(drive, function=drive._recording())


def miscalibrated(drive: Drive, gain: ArrayLike = 1.0, offset: ArrayLike = 0.0) -> Drive:
    """The drive gain · u + offset, each one number or one for each control.

    Args:
        drive: Any drive.
        gain, offset: Each one number, or of shape (controls,).

    Returns:
        A drive of the same kind.

    >>> miscalibrated(jd.Pulse([1.0, 2.0], 1.0), 2.0, 0.5)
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
