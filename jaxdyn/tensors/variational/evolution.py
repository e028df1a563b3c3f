"""The evolution of an MPS by TDVP: its checks, its estimate of the work, and its error."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxdyn.drives.drive import SMOOTH_TOLERANCE, Drive, Piecewise, as_piecewise
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Lattice
from jaxdyn.model.lindbladian import Model
from jaxdyn.states.abilities import Task
from jaxdyn.states.measurable import BoundedState
from jaxdyn.support.bound import Bound
from jaxdyn.support.checks import is_traced, known, require_memory, runs_now
from jaxdyn.support.guards import nan_unless
from jaxdyn.tensors.frames import bonds_of, right_form
from jaxdyn.tensors.generators.generator import (
    Generator,
    adjoint_cores,
    are_equal,
    generator_of,
    rates_of,
)
from jaxdyn.tensors.guide import displaced
from jaxdyn.tensors.mixed import mixed_start, with_trace_of
from jaxdyn.tensors.mps import MPS, ChainStart, start_of
from jaxdyn.tensors.nudges import inputs_of
from jaxdyn.tensors.outcome import Errors, check_finite, states_of, too_long
from jaxdyn.tensors.progress import TOLERANCE, Estimate, announced
from jaxdyn.tensors.variational.stepping import LONGEST, MOST_STEPS
from jaxdyn.tensors.variational.stretches import Fixed, Setting, stretches

# The share of the tolerance for the couplings that are left out.
_FOR_THE_COUPLINGS = 0.1
# A typical ∫‖H‖dt of the terms on one site.
_RADIANS = 50


class _Problem(NamedTuple):
    """A model and a drive as TDVP takes them. `allowed` is what each part may leave out."""

    generator: Generator
    drive: Piecewise
    drive_error: Float[Array, ""]
    allowed: list[float]
    bond: int
    work: Estimate | None


def _problem(
    model: Model,
    drive: Drive | ArrayLike,
    bond: int,
    times: Array | None,
    tolerance: ArrayLike,
    is_mixed: bool,
) -> _Problem:
    nominal = TOLERANCE if (value := known(tolerance)) is None else float(value)
    piecewise, drive_error = as_piecewise(
        drive, model.controls, jnp.maximum(tolerance / 100, SMOOTH_TOLERANCE)
    )
    # The channels must not depend on whether the drive is traced. So each part is taken to last
    # for `_RADIANS`. The error counts the true time.
    rates = known(rates_of(model))
    sizes = np.ones(len(model.controls) + 1) if rates is None else rates
    allowed = (_FOR_THE_COUPLINGS * nominal / _RADIANS * sizes).tolist()
    generator = generator_of(model, allowed, is_mixed=is_mixed)
    bond = max(bonds_of(generator.dims, bond))
    work = _estimate(generator, piecewise, times, bond, nominal)
    return _Problem(generator, piecewise, drive_error, allowed, bond, work)


def _estimate(
    generator: Generator, drive: Piecewise, times: Array | None, bond: int, tolerance: float
) -> Estimate | None:
    """A rough guess, since the steps adapt. It is None if some number is traced."""
    leaves = (
        generator.rates,
        drive.coefficients,
        drive.edges,
        drive.edges if times is None else times,
    )
    values = [value for x in leaves if (value := known(x)) is not None]
    if len(values) < len(leaves):
        return None
    rates, coefficients, edges, ends = values
    widths = np.diff(np.minimum(edges, ends.max()))
    action = ends.max() * rates[0] + widths @ np.abs(coefficients).sum(axis=1) @ rates[1:]
    if not action <= LONGEST * MOST_STEPS:
        raise too_long(MOST_STEPS)
    steps = (
        steps_for(action, tolerance)
        + np.count_nonzero(widths)
        + ends.size * (times is not None)
        + 2
    )
    shape = (len(generator.dims), bond, max(generator.dims), generator.channels)
    return Estimate(steps, steps, steps * step_seconds(*shape))


def steps_for(action: float, tolerance: float) -> float:
    """An estimate of the steps, if the terms on one site have this ∫‖H‖dt."""
    return action / min(4 * tolerance**0.15, LONGEST)


def step_seconds(sites: int, bond: int, d: int, channels: int) -> float:
    """An estimate for one step: six sweeps, each with about 20 products and 3 QRs on every site."""
    product = 16 * channels * d * bond**3 / 4e10
    return 6 * sites * (1e-4 + 20 * product + 4e-9 * d * bond**3)


def work_of(
    model: Model, drive: Drive | ArrayLike, bond: int, tolerance: float | None, *, is_mixed: bool
) -> Estimate | None:
    """An estimate of the work of one evolution."""
    return _problem(model, drive, bond, None, tolerance or TOLERANCE, is_mixed).work


def evolve_chain(
    model: Model,
    state: BoundedState,
    drive: Drive | ArrayLike,
    bond: int,
    times: Array | None,
    tolerance: ArrayLike | None,
) -> MPS:
    """The MPS at the end of the drive, or a stack at `times`."""
    is_mixed = not isinstance(model, Hamiltonian) or state._task is Task.OPEN
    tolerance = TOLERANCE if tolerance is None else tolerance
    problem = _problem(model, drive, bond, times, tolerance, is_mixed)
    generator, bond = problem.generator, problem.bond
    tensors = max(generator.dims) * (16 + 7 * (1 if times is None else len(times)))
    require_memory(
        16 * model.lattice.size * bond**2 * (tensors + 4 * generator.channels),
        f"An MPS of bond {bond}, under an operator of bond {generator.channels},",
        "Lower bond=.",
    )
    start = mixed_start(state) if is_mixed else start_of(state)  # type: ignore[arg-type]
    # A report calls back to the host, which a program that is traced must never do.
    reports = announced(problem.work) and runs_now((model, state, problem.drive, times))
    setting = Setting(bond, start.has_guide, reports)
    inherited = state.bound
    if is_mixed and state._task is not Task.OPEN:
        inherited = inherited.with_value(inherited.value * (2 + inherited.value), "frobenius")
    result = _evolve(
        setting,
        model.lattice,
        start,
        generator,
        _shifts(model, problem, is_mixed),
        problem.drive,
        times,
        Errors(inherited, problem.drive_error, jnp.asarray(tolerance, float)),
        _soundness(generator_of(model._closed, [0] * len(problem.allowed)))
        if is_traced(model)
        else 1.0,
    )
    check_finite(result, MOST_STEPS)
    return result


def _shifts(model: Model, problem: _Problem, is_mixed: bool) -> tuple[ArrayLike, ArrayLike]:
    """How the generator's values and rates move with the terms that are differentiated."""
    own = problem.generator
    if not is_traced(model):
        return np.zeros(own.values.shape, complex), np.zeros(own.rates.shape)
    # Leaves that are not traced stay as they are, and so do the channels that they make.
    traced, others = eqx.partition(model, is_traced)
    moved = eqx.combine(lax.stop_gradient(displaced(traced)), others)
    nearby = generator_of(moved, problem.allowed, is_mixed=is_mixed)
    return lax.stop_gradient((nearby.values - own.values, jnp.abs(nearby.rates - own.rates)))


@jax.jit
def _soundness(closed: Generator) -> Float[Array, ""]:
    """1 if every part is Hermitian, and otherwise NaN."""
    closed = lax.stop_gradient(closed)
    weights = np.linspace(1, 2, len(closed.rates)) / jnp.where(closed.rates > 0, closed.rates, 1)
    cores = closed.cores(weights)
    return nan_unless(are_equal(cores, adjoint_cores(cores)))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _evolve(
    setting: Setting,
    lattice: Lattice,
    start: ChainStart,
    generator: Generator,
    shifts: tuple[Array, Array],
    drive: Piecewise,
    times: Array | None,
    errors: Errors,
    sound: Array,
) -> MPS:
    inherited, drive_error, tolerance = lax.stop_gradient(errors)
    is_mixed = generator.dims != lattice.dims
    inputs, stops = inputs_of(start.moving, sound * generator.values, drive, times)
    for_steps = jnp.maximum((1 - _FOR_THE_COUPLINGS) * tolerance - drive_error, tolerance / 2)
    fixed = lax.stop_gradient(Fixed(start.value, generator, stops, for_steps, *shifts))
    found = stretches(setting, inputs, fixed)
    left_out = jnp.cumsum(jnp.pad(inputs.actions(generator.left_out), (1, 0)))[stops]
    share = found.lost + found.leak + left_out + (1 + is_mixed) * drive_error
    norm = jnp.linalg.norm(right_form(fixed.start)[1][0, 0])
    if is_mixed:
        before = inherited.value / (1 if inherited.norm == "relative frobenius" else norm)
        found, drift = with_trace_of(start, found, lattice.dims)
        error = inherited.with_value(before + share + drift, "relative frobenius")
    else:
        error = inherited.with_value(inherited.value + norm * share)
    error = Bound(error.value, error.norm, True, error.certified)
    return states_of(lattice, start, found, error, times)
