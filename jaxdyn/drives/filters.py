"""A drive behind a Gaussian low-pass filter."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxdyn.drives.drive import SMOOTH_TOLERANCE, Drive, Piecewise, Sketch
from jaxdyn.drives.mesh import resolve
from jaxdyn.drives.polynomial import Polynomial, chebyshev_fit, chebyshev_nodes, chebyshev_sum
from jaxdyn.drives.pulse import MAX_INTERVALS, Pulse
from jaxdyn.drives.smooth import Smooth
from jaxdyn.support.checks import known, positive
from jaxdyn.support.guards import nan_unless

# On a cell of two standard deviations of the kernel, this degree follows any filtered drive to
# 1e-13 of its amplitude. Beyond so many deviations the kernel has no weight in double precision.
_DEGREE, _REACH = 16, 8.5


def as_polynomials(drive: Drive) -> Piecewise:
    """The drive or, for a `Smooth` one, polynomials within 1e-12 of it in ∫|δu|dt."""
    if not isinstance(drive, Smooth):
        return drive
    function = drive._recording()
    norms, allowed = jnp.ones(drive.n_controls), jnp.asarray(SMOOTH_TOLERANCE)
    found, error, _ = resolve(
        function, drive.duration, norms, allowed, drive.resolution, drive.max_steps
    )
    if (edges := known(found.edges)) is None:
        return found
    if not np.isfinite(known(error) or 0):
        raise ValueError(
            "The Smooth drive is not finite, or needs more steps. Check it, or raise max_steps=."
        )
    used = max(int(np.searchsorted(edges, edges[-1])), 1)
    return Polynomial(found.coefficients[:used], edges=found.edges[: used + 1])


def _convolved(drive: Piecewise, deviation: Array, t: Array) -> Float[Array, " controls"]:
    """The filtered drive at one time."""
    edges = (drive.edges - t) / deviation
    if isinstance(drive, Pulse):
        return jnp.diff(lax.erf(edges / math.sqrt(2))) / 2 @ drive.amplitudes
    # Gauss's rule, on the part of each interval that the kernel reaches.
    nodes, weights = np.polynomial.legendre.leggauss(drive.degree // 2 + 48)
    reached = jnp.clip(edges, -_REACH, _REACH)
    points = reached[:-1, None] + jnp.diff(reached)[:, None] * (nodes[None] + 1) / 2
    widths = jnp.where(jnp.diff(reached) > 0, jnp.diff(edges), jnp.inf)
    x = 2 * (points - edges[:-1, None]) / widths[:, None] - 1
    values = chebyshev_sum(drive.coefficients.swapaxes(0, 1)[:, :, None], x[..., None])
    kernel = jnp.exp(-(points**2) / 2) / math.sqrt(2 * math.pi)
    return jnp.einsum("i,k,ik,ikc->c", jnp.diff(reached) / 2, weights, kernel, values)


def low_passed(drive: Drive, bandwidth: ArrayLike, longest: ArrayLike | None) -> Drive:
    """`objectives.filtered`. If the duration is hidden, it is known to be at most `longest`."""
    if not isinstance(drive, Drive):
        raise TypeError(f"Only a drive can be filtered, got {type(drive).__name__}.")
    cutoff, source = positive(bandwidth, "bandwidth"), as_polynomials(drive)
    # The kernel's transform is exp(−σ²ω²/2), which is a half at the bandwidth.
    deviation = math.sqrt(2 * math.log(2)) / cutoff
    ends = known(drive.edges if isinstance(drive, Piecewise) else drive.duration)
    rate = known(cutoff)
    ends = known(longest) if ends is None and longest is not None else ends
    if ends is None or rate is None:
        return Smooth(jax.tree_util.Partial(_convolved, source, deviation), drive.duration)
    cells = max(math.ceil(ends.max() * rate / math.sqrt(8 * math.log(2))), 1)
    if cells * _DEGREE > MAX_INTERVALS:
        raise ValueError("bandwidth is so high that the filter does nothing. Check its units.")
    fractions = (np.arange(cells)[:, None] + (chebyshev_nodes(_DEGREE + 1) + 1) / 2) / cells
    at_times = jax.vmap(lambda t: _convolved(source, deviation, t))
    values = lax.map(jax.checkpoint(at_times), drive.duration * fractions, batch_size=32)
    series = jnp.einsum("mn,inc->imc", chebyshev_fit(_DEGREE + 1), values)
    series *= nan_unless(drive.duration <= 2.001 * cells * deviation)
    result = Polynomial(series, drive.duration)
    return Sketch(result, max(32, 4 * cells)) if isinstance(drive, Sketch) else result
