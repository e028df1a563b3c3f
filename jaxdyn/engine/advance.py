"""Vectors taken through a schedule by a scheme, with a bound on their error."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxdyn.drives.schedule import Schedule
from jaxdyn.engine.scheme import Scheme
from jaxdyn.engine.series.chebyshev import Chebyshev
from jaxdyn.engine.series.taylor import Taylor
from jaxdyn.model.lindbladian import Model
from jaxdyn.precision import ROUNDOFF
from jaxdyn.spaces.conservation import tables_within
from jaxdyn.spaces.space import Space
from jaxdyn.spaces.tables import cancelled, norm_bound, vectorised
from jaxdyn.support.checks import known


def advance(
    scheme: Scheme,
    model: Model,
    columns: Complex[Array, "columns dim"],
    schedule: Schedule,
    tolerance: Float[Array, ""] | None = None,
    space: Space | None = None,
) -> tuple[Complex[Array, "outputs columns dim"], Float[Array, " outputs"]]:
    """The columns at the schedule's stops, in double precision, and the error per unit norm.

    Under a Lindbladian a column is a matrix with its columns stacked, and the norm is the trace's.
    """
    parts, layout = vectorised(model, space)
    tables, left_out = tables_within(layout, model, parts)
    tables = layout.space.shared(tables)
    series = (Taylor if scheme.taylor else Chebyshev)(layout, scheme.hermitian, scheme.kernel)
    # A channel contracts the trace norm, which is at most √dim times the Frobenius norm.
    widening = 1 if scheme.hermitian else math.sqrt(model.lattice.dim)
    allowed = series.allowance(None if tolerance is None else tolerance / widening)
    steps = (schedule.widths, schedule.weights, schedule.stops, schedule.padding)
    outputs = series.run(tables, *steps, columns, allowed)
    # Rounding errors are added as if they all pointed the same way.
    norms = norm_bound(layout, tables)
    action = schedule.action(norms + cancelled(layout, parts, norms) + left_out / ROUNDOFF)
    rounding = ROUNDOFF * jnp.cumsum(jnp.pad(series.rounding(action, scheme.degree), (1, 0)))
    return outputs, widening * (allowed + rounding[schedule.stops])


def explain_failure(error: Array, vouched: bool = False) -> None:
    """Raise if a known error bound shows that evolution gave up. Traced results hold NaN."""
    value = known(error)
    if value is not None and not np.isfinite(value).all():
        raise ValueError(
            "The evolution gave no finite result. Either the terms are not Hermitian, a number in "
            "the model or the drive is not finite, or ∫‖H‖dt of one step is near 1e9 or more: "
            "check the units of the strengths, the amplitudes and the times."
            + " Or the model or the start does not keep to sector=: leave it out."
            * vouched
        )
