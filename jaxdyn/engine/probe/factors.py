"""The first-order state of a product, as two factors with a column for each node of the rule."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdyn.drives.drive import Piecewise
from jaxdyn.drives.polynomial import Padded
from jaxdyn.engine.probe.sweep import BySides, Summed
from jaxdyn.engine.stepping.substeps import Grid, Numbers
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Sides
from jaxdyn.model.terms import Terms
from jaxdyn.spectra.factored import Factors
from jaxdyn.states.state import State
from jaxdyn.support.checks import is_known, known, runs_now

# Grading a side with more states would cost far more than the rest. Up to the smaller number, that
# holds however small the other side is.
_LARGEST_SIDE, _SMALL_SIDE = 2048, 512
# A factor has room for at most so many vectors' entries at each node.
_MOST_ENTRIES = 2**21
# The ∫‖H‖dt that one piece takes at least, in a pulse of few intervals.
_PIECE = 4.0
# With smaller sides, all the digits cost no more than the bookkeeping for half of them.
_LEAST_TO_HALVE = 128


def capacities_for(model: Hamiltonian, drive: Piecewise, sides: Sides) -> list[int]:
    """How many pieces the factors should have room for: a guess, and then more if that is too few.

    It is 0 if the sides are too large.
    """
    small, large = sorted(math.prod(model.lattice.dims[site] for site in side) for side in sides)
    if large > min(max(_SMALL_SIDE, 4 * small), _LARGEST_SIDE):
        return [0]
    guess = 2 ** math.ceil(math.log2(_most_pieces(model, drive)))
    return sorted({min(guess * more, _MOST_ENTRIES // large) for more in (1, 4, 16)})


def is_worth_halving(model: Hamiltonian, drive: Piecewise, state: State, sides: Sides) -> bool:
    """Whether the factors of a product can have half the digits, and the sides suit that."""
    small, large = sorted(math.prod(model.lattice.dims[site] for site in side) for side in sides)
    suits = small >= _LEAST_TO_HALVE and large <= 4 * small
    return suits and runs_now((model, drive, state))


def _most_pieces(model: Hamiltonian, drive: Piecewise) -> float:
    """A guess. What is hidden by jit is taken to be near 1, with room to spare."""
    intervals, degree = drive.coefficients.shape[0], drive.coefficients.shape[1] - 1
    edges, series = known(drive.edges), known(drive.coefficients)
    if isinstance(drive, Padded):
        intervals = 64 if edges is None else int(np.count_nonzero(np.diff(edges)))
    sizes = np.ones(drive.n_controls) if series is None else np.abs(series).sum(axis=1).max(axis=0)
    norms = [_size_of(part, model.lattice.size) for part in model.parts]
    action = np.append(1, sizes) @ norms * (1 if edges is None else edges[-1])
    # The rule suits the action of an interval at couplings near 1. Halving may double the pieces.
    each = min(max(4 * model.lattice.size / max(intervals, 1), 0.25), _PIECE)
    pieces = max(
        2 * np.nan_to_num(action, posinf=0) / each, intervals + 1, 0.6 * intervals * degree
    )
    return pieces * (1 if is_known((model, drive)) else 1.3)


def _size_of(part: Terms, sites: int) -> float:
    """About the norm of a part, without compiling anything."""
    numbers = [(known(group.strength), known(group.entries)) for group in part.groups]
    return sum(
        sites if x is None or y is None else float(np.abs(x).sum() * np.abs(y).max())
        for x, y in numbers
    )


def sizes_of(
    core: BySides, grid: Grid, coupling: Numbers, capacity: int
) -> Float[Array, " columns"]:
    """A bound on the norm of each column of the second factor, which has the weights and V."""
    pieces = jnp.arange(capacity)
    steps = jnp.searchsorted(grid.ends, pieces, side="right")
    # No Chebyshev polynomial passes 1.
    amplitudes = jnp.abs(coupling.coefficients * coupling.lengths[:, None, None]).sum(axis=1)
    strengths = jnp.abs(core.boundary.couplings(core.steppers[0].ar, coupling)).sum(axis=-1)
    each = jnp.where((pieces < grid.ends[-1])[:, None], (amplitudes @ strengths)[steps], 0)
    weights = np.polynomial.legendre.leggauss(core.nodes)[1] / 2
    return lax.stop_gradient(each[:, None] * weights[None, :, None]).ravel()


def balanced(
    summed: Summed, scale: Array, sizes: Float[Array, " columns"], error: Array, rest_error: Array
) -> Factors:
    """`scale` times the sum, with the root of each column's size in either factor.

    `error` is that of any column, relative to its size.
    """
    # A column of no size may still have a derivative.
    roots = jnp.where(sizes > 0, jnp.sqrt(sizes), 2.0**-100)[:, None]
    errors = lax.stop_gradient((error * jnp.sqrt(sizes.sum()), rest_error))
    return Factors(
        summed.left * roots, summed.right * (scale / roots), summed.rest * scale, *errors
    )
