"""Unitary evolution of vectors in double precision, with a bound on its error."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxdyn._checks import known
from jaxdyn.drives.drive import Drive
from jaxdyn.drives.schedule import pulse_schedule
from jaxdyn.dynamics.chebyshev import MAX_ACTION, propagate
from jaxdyn.dynamics.hops import Layout, hermitian_tables, layout_of, norm_bound
from jaxdyn.model.hamiltonian import Hamiltonian

ROUNDOFF = 2.0**-53
SERIES_TOLERANCE = 1e-15


def operator_of(model: Hamiltonian) -> tuple[Layout, Complex[Array, "parts slots"]]:
    """The hops of the drift and the controls, and their tables."""
    layout = layout_of(model.parts, model.lattice.size, model.lattice.local_dim)
    return layout, hermitian_tables(layout, model.parts)


def advance(
    model: Hamiltonian,
    columns: Complex[Array, "columns dim"],
    drive: Drive,
    times: Float[Array, " outputs"] | None,
    tolerance: Float[Array, ""] | None,
) -> tuple[Complex[Array, "outputs columns dim"], Float[Array, " outputs"]]:
    """The columns at the sorted `times`, or at the drive's end, and the error per unit norm."""
    layout, tables = operator_of(model)
    allowed = SERIES_TOLERANCE if tolerance is None else tolerance
    schedule = pulse_schedule(drive, times)
    outputs = propagate(layout, tables, schedule.weights, schedule.stops, columns, allowed)
    # A step rounds the state once, and its change a few times. Rounding errors are added here
    # as if they all pointed the same way.
    action = jnp.abs(lax.stop_gradient(schedule.weights)) @ norm_bound(layout, tables)
    rounding = ROUNDOFF * jnp.cumsum(jnp.pad((action > 0) + 3 * action, (1, 0)))
    return outputs, allowed + rounding[schedule.stops]


def explain_failure(error: Array) -> None:
    """Raise if a known error bound shows that evolution gave up. Traced results hold NaN."""
    value = known(error)
    if value is not None and not np.isfinite(value).all():
        raise ValueError(
            "The evolution gave no finite state. Either the terms are not Hermitian, a number in "
            f"the model or the drive is not finite, or ∫‖H‖dt of one step is over {MAX_ACTION:g}: "
            "check the units of the strengths, the amplitudes and the times."
        )
