"""The functions that make the families of `jaxdyn.families`, and check their arguments."""

import math

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike

from jaxdyn.drives import parametrised
from jaxdyn.drives.family import Family, FreeDuration
from jaxdyn.drives.limits import Ends, Joint, Limits
from jaxdyn.drives.parametrised import basis_of, fourier_basis, spline_knots
from jaxdyn.drives.polynomial import MAX_DEGREE
from jaxdyn.drives.pulse import MAX_INTERVALS
from jaxdyn.support.checks import integer, known, numbers, positive

Limit = ArrayLike | None
# One length, or the shortest and the longest.
Duration = ArrayLike | tuple[float, float]

_MAX_BASIS = 512
_UNIT_BOUNDS = np.array([-1.0, 1.0])


def _common(
    duration: Duration, bounds: ArrayLike, slew: Limit, energy: Limit, ends: Ends, joint: Joint
) -> tuple[Array, Limits]:
    """The longest duration, and the limits."""
    lengths = numbers(duration, "duration", real=True)
    value = known(lengths)
    if lengths.shape == (2,) and (value is None or 0 < value[0] <= value[1]):
        longest = lengths[1]
    elif lengths.ndim:
        raise ValueError(
            "duration must be one number, or (shortest, longest) with 0 < shortest ≤ longest; got "
            f"{duration}."
        )
    else:
        longest = positive(duration, "duration")
    return longest, Limits(bounds, slew, energy, longest, ends, joint)


def _timed(family: Family, duration: Duration) -> Family:
    """The family, with its duration set free if that is a range."""
    lengths = numbers(duration, "duration", real=True)
    return (
        FreeDuration(family.duration, family.limits, lengths[0], family) if lengths.ndim else family
    )


def _require_room(limits: Limits, name: str, size: int, least: int) -> None:
    if limits.ends is not None and size < least:
        raise ValueError(
            f"With {name} = {size}, ends would fix the whole drive. Raise {name} to {least}."
        )


def piecewise(
    intervals: int,
    duration: Duration,
    bounds: ArrayLike = _UNIT_BOUNDS,
    *,
    free_times: bool = False,
    slew: Limit = None,
    energy: Limit = None,
    ends: Ends = None,
    joint: Joint = None,
) -> Family:
    """Pulses on equal intervals or, with `free_times`, on intervals of any length.

    Args:
        intervals: How many.
        duration: The length of every drive, or (shortest, longest) to search that too.
        bounds: (low, high), or one such pair for each control.
        free_times: Whether their lengths are searched too.
        slew, energy: Limits on |du/dt| and on ∫u²dt: one number, or one for each control.
        ends: The value at which the controls begin and end, or one for each, with None if free.
        joint: Pairs (controls, limit). The root of the sum of their squares keeps to the limit.

    Returns:
        A `Family`, for `optimize`.

    >>> piecewise(8, 1.0, free_times=True).size
    16
    """
    count = integer(intervals, "intervals", 1, MAX_INTERVALS)
    longest, limits = _common(duration, bounds, slew, energy, ends, joint)
    _require_room(limits, "intervals", count, 3)
    return _timed(parametrised.Piecewise(longest, limits, count, bool(free_times)), duration)


def bang_bang(
    switches: int,
    duration: Duration,
    bounds: ArrayLike = _UNIT_BOUNDS,
    *,
    ends: Ends = None,
    joint: Joint = None,
) -> Family:
    """Pulses in which each control jumps between its bounds, at `switches` times of its own.

    Args:
        switches: How many for each control.
        duration: The length of every drive, or (shortest, longest) to search that too.
        bounds: (low, high), or one such pair for each control.
        ends: The value at which the controls begin and end, or one for each, with None if free.
        joint: Pairs (controls, limit). The root of the sum of their squares keeps to the limit.

    Returns:
        A `Family`, for `optimize`.

    >>> bang_bang(1, 2.0).drive(jnp.array([1.0, 0.0]))
    Pulse([1, -1], 2 intervals, duration 2)
    """
    count = integer(switches, "switches", 0, MAX_INTERVALS)
    family = parametrised.BangBang(*_common(duration, bounds, None, None, ends, joint), count)
    family._refuse_other_ends()
    return _timed(family, duration)


def fourier(
    bandwidth: float,
    duration: Duration,
    bounds: ArrayLike = _UNIT_BOUNDS,
    *,
    slew: Limit = None,
    energy: Limit = None,
    ends: Ends = None,
    joint: Joint = None,
) -> Family:
    """Sums of sines and cosines with angular frequencies up to `bandwidth`, during the window.

    The frequencies are at most π/duration apart, so the drive need not be periodic. It is returned
    as a `Polynomial` that matches the sum to rounding.

    Args:
        bandwidth: The highest angular frequency.
        duration: The length of every drive, or (shortest, longest) to search that too.
        bounds: (low, high), or one such pair for each control.
        slew, energy: Limits on |du/dt| and on ∫u²dt: one number, or one for each control.
        ends: The value at which the controls begin and end, or one for each, with None if free.
        joint: Pairs (controls, limit). The root of the sum of their squares keeps to the limit.

    Returns:
        A `Family`, for `optimize`.

    >>> fourier(6.0, 1.0).size
    5
    """
    fastest = positive(bandwidth, "bandwidth")
    longest, limits = _common(duration, bounds, slew, energy, ends, joint)
    phase = float(fastest * longest)
    modes = integer(math.ceil(phase / np.pi), "bandwidth · duration / π", 1, _MAX_BASIS)
    basis = fourier_basis(phase, modes, math.ceil(phase / 2))
    return _timed(parametrised.Fourier(longest, limits, basis, fastest), duration)


def chebyshev(
    degree: int,
    duration: Duration,
    bounds: ArrayLike = _UNIT_BOUNDS,
    *,
    slew: Limit = None,
    energy: Limit = None,
    ends: Ends = None,
    joint: Joint = None,
) -> Family:
    """Single polynomials of the given degree.

    Args:
        degree: From 0 to 256.
        duration: The length of every drive, or (shortest, longest) to search that too.
        bounds: (low, high), or one such pair for each control.
        slew, energy: Limits on |du/dt| and on ∫u²dt: one number, or one for each control.
        ends: The value at which the controls begin and end, or one for each, with None if free.
        joint: Pairs (controls, limit). The root of the sum of their squares keeps to the limit.

    Returns:
        A `Family`, for `optimize`.

    >>> chebyshev(3, 1.0).size
    4
    """
    basis = jnp.eye(integer(degree, "degree", 0, MAX_DEGREE) + 1)[None]
    longest, limits = _common(duration, bounds, slew, energy, ends, joint)
    _require_room(limits, "degree", degree, 2)
    return _timed(parametrised.Linear(longest, limits, basis), duration)


def spline(
    intervals: int,
    duration: Duration,
    bounds: ArrayLike = _UNIT_BOUNDS,
    *,
    slew: Limit = None,
    energy: Limit = None,
    ends: Ends = None,
    joint: Joint = None,
) -> Family:
    """Cubic splines on equal intervals, with two continuous derivatives.

    Args:
        intervals: How many.
        duration: The length of every drive, or (shortest, longest) to search that too.
        bounds: (low, high), or one such pair for each control.
        slew, energy: Limits on |du/dt| and on ∫u²dt: one number, or one for each control.
        ends: The value at which the controls begin and end, or one for each, with None if free.
        joint: Pairs (controls, limit). The root of the sum of their squares keeps to the limit.

    Returns:
        A `Family`, for `optimize`.

    >>> spline(4, 1.0).size
    7
    """
    count = integer(intervals, "intervals", 1, _MAX_BASIS)
    basis = basis_of(scipy.interpolate.BSpline(spline_knots(count), np.eye(count + 3), 3), count, 3)
    return _timed(
        parametrised.Spline(*_common(duration, bounds, slew, energy, ends, joint), basis), duration
    )
