"""The first-order state χ = ∫ U₀†(τ) V U₀(τ) ψ dτ, by Gauss–Legendre quadrature on each piece."""

import functools
import math
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl
from jaxtyping import Array, Float

from jaxdyn.drives.drive import Piecewise
from jaxdyn.drives.polynomial import Padded
from jaxdyn.engine.probe.factors import balanced, sizes_of
from jaxdyn.engine.probe.half_digits import in_half_the_digits
from jaxdyn.engine.probe.pieces import Integral, Pieces
from jaxdyn.engine.probe.sweep import BySides
from jaxdyn.engine.probe.whole import Whole
from jaxdyn.engine.stepping.initial_states import run_core, stored
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import join_sites
from jaxdyn.precision import ROUNDOFF, host
from jaxdyn.precision import fixed as fx
from jaxdyn.spectra.deep_factors import values_and_floor
from jaxdyn.spectra.factored import Factors
from jaxdyn.spectra.matrices import svd_rounding
from jaxdyn.states.state import State, assemble_state, stray_part
from jaxdyn.states.storage import Factored, HalfDigits
from jaxdyn.support.checks import known
from jaxdyn.support.guards import nan_with

# Values under this share of 10^-digits are not worked out.
_NOISE = 0.02
# The digits that the factors carry beyond half, for a relative error of 1e-9 and the bound's slack.
# The second is for a product in which much cancels.
_GUARD_DIGITS = (11, 17)
# Those digits serve up to so many pieces.
_FEW_PIECES = 160


def _relative_error(core: BySides | Whole, pieces: Pieces) -> Float[Array, ""]:
    """That of the plain sum, over ∫‖V‖dt and the norm of the start."""
    unit, grids = core.steppers[0].ar.unit, pieces.timing.grids
    drift = sum(x.error(grid)[-1] for x, grid in zip(core.steppers, grids, strict=True))
    return (2 * (drift + unit * pieces.cancelling) + 8 * unit * pieces.grid.ends[-1]) * math.sqrt(
        core.rank
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def first_order_state(
    integral: Integral,
    capacity: int,
    model: Hamiltonian,
    state: State,
    drive: Piecewise,
    drive_error: Float[Array, ""],
) -> State:
    """χ. It is kept as two factors if there is a `capacity`, which is the most pieces they hold."""
    scheme, space = integral.scheme, integral.space
    start, (stray, sound) = state._storage.start_in(space), stray_part(state, space)
    core = integral.core(model, drive, start.is_product)
    pieces = integral.pieces(model, drive, start, sound)
    action, changes = pieces.action, drive_error + pieces.left_out
    error = action * (state.error + stray)
    error += start.norm * (action * _relative_error(core, pieces) + changes * (1 + 2 * action))
    if not capacity:
        exponents = (start.exponent, start.exponent + pieces.exponent)
        result = run_core(scheme.arithmetic, core, pieces.timing, pieces.inputs, *exponents)
        storage, error = stored(space, result, error, scheme.digits)
        return assemble_state(model.lattice, state.bound.with_value(error), storage)

    assert isinstance(core, BySides)
    factors = _factors(core, pieces, capacity, model, drive, drive_error)
    factors = factors._replace(
        rest_error=factors.rest_error + action * (state.error + integral.unit)
    )
    amplitudes = join_sites(factors.left.T @ factors.right + factors.rest, core.sides, space.dims)
    storage = Factored(space, amplitudes, factors, tuple(sorted(integral.sides[0])))
    error += svd_rounding(factors.left) * action
    error *= nan_with(jnp.abs(factors.right).max() + jnp.abs(factors.rest).max())
    return assemble_state(model.lattice, state.bound.with_value(error), storage)


def has_overflowed(chi: State) -> bool:
    """Whether χ is known to have had more pieces than its factors had room for."""
    rest = known(chi._storage.factors.rest) if isinstance(chi._storage, Factored) else None
    return rest is not None and bool(np.any(np.abs(rest) > 0))


def _factors(
    core: BySides,
    pieces: Pieces,
    capacity: int,
    model: Hamiltonian,
    drive: Piecewise,
    drive_error: Array,
) -> Factors:
    """The two factors in double precision, with their errors."""
    # A vector is moved to its node and back, and a change of the drive moves each side alone.
    totals = [x.error(grid) for x, grid in zip(core.steppers, pieces.timing.grids, strict=True)]
    error = jnp.stack([2 * x[-1] + 2 * jnp.diff(x).max() for x in totals]).max() + 2 * drive_error
    widest = max(x.layout.dim for x in core.steppers)
    error += ROUNDOFF * (pieces.cancelling + 8 + model.lattice.size + 4 * math.sqrt(widest))
    # The pieces for which there was no room are known only as well as a plain sum.
    left_over = (pieces.grid.ends - capacity).clip(0, jnp.diff(pieces.grid.ends, prepend=0))
    rest = (pieces.grid.reach @ left_over) * (_relative_error(core, pieces) + 2 * drive_error)
    if not isinstance(drive, Padded):
        # Edges that were rounded shift the nodes, and change their weights.
        error += 2 * ROUNDOFF * (len(drive.edges) + 2 * pieces.free_action) * (drive_error > 0)
    elif any(part.crossing(core.sides[0]).groups for part in model.controls):
        # What a polynomial misses of a Smooth drive then changes V itself.
        rest += drive_error
    scale = fx.two_to(pieces.exponent)
    summed = core.summed(0, pieces.timing, pieces.inputs, capacity)
    sizes = sizes_of(core, pieces.grid, pieces.inputs.coupling, capacity) * scale
    return balanced(summed, scale, sizes, error, rest)


@functools.partial(jax.jit, static_argnums=0)
def _pieces_of(integral: Integral, model: Hamiltonian, state: State, drive: Piecewise) -> Pieces:
    return integral.pieces(model, drive, state._storage.start_in(integral.space), 1.0)


def first_order_in_half_the_digits(
    integral: Integral, model: Hamiltonian, state: State, drive: Piecewise
) -> State | None:
    """χ of a product in the whole space, or None if that leaves its values short of the digits."""
    space, digits = integral.space, cast(int, integral.scheme.digits)
    pieces = _pieces_of(integral, model, state, drive)
    if not np.isfinite(pieces.inputs.coupling.lengths).all() or not pieces.action > 0:
        return None
    scale, core = 2.0 ** int(pieces.exponent), cast(BySides, integral.core(model, drive, True))
    allowed, count = 10.0**-digits, fx.limbs_for(digits)
    rest = float(pieces.action * (integral.unit + state.error))
    # Each compression leaves an error, so a long drive has to aim lower.
    stricter = math.sqrt(max(scale, 1)) * max(int(pieces.grid.ends[-1]) / _FEW_PIECES, 1)
    for guard in _GUARD_DIGITS:
        target = 10.0 ** -(digits / 2 + guard) / stricter
        # The host's matrices are small, and idle threads of BLAS would spin on the kernel's cores.
        with threadpoolctl.threadpool_limits(1, "blas"):
            if (product := in_half_the_digits(core, pieces, target, count)) is None:
                return None
        values, floor = values_and_floor(product, _NOISE * allowed / scale)
        if (floor := floor * scale + rest) < allowed:
            break
    else:
        return None
    matrix, error = product.matrix()
    planes = jnp.pad(host.as_planes(matrix), ((0, count - len(matrix)), (0, 0), (0, 0), (0, 0)))
    limbs, side = join_sites(planes, core.sides, space.dims), tuple(sorted(integral.sides[0]))
    amplitudes = fx.to_float(limbs, pieces.exponent)
    storage = HalfDigits(
        space,
        amplitudes,
        limbs,
        pieces.exponent,
        jnp.asarray(values * scale),
        jnp.asarray(floor),
        digits,
        side,
    )
    return assemble_state(
        model.lattice, state.bound.with_value(jnp.asarray(error * scale + rest)), storage
    )
