"""TDVP from one output time to the next, and beside it the guide if it is differentiated."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from jaxdyn.support.checks import AnyArray
from jaxdyn.support.guards import handle_of, nan_with, no_derivative
from jaxdyn.support.rules import varying
from jaxdyn.support.unstable import SymbolicZero
from jaxdyn.tensors.contractions import once_only
from jaxdyn.tensors.frames import Frame, changed_as, framed
from jaxdyn.tensors.generators.generator import Generator
from jaxdyn.tensors.guide import GUIDE_SPARE, Guide, is_cramped
from jaxdyn.tensors.nudges import Inputs, Stretches, generic_change, probe_size
from jaxdyn.tensors.variational.replay import Record, Replay
from jaxdyn.tensors.variational.stepping import (
    ROUNDING,
    Course,
    Output,
    Progress,
    Step,
    run,
)

# The nudge of the guide, as an action. A step of TDVP has many more roundings than one of gates.
_NUDGE = 1e-8
# Where the state is idle, the steps are those of a model that differs by this action.
_CHANGE = 0.01


class Fixed(NamedTuple):
    """All that cannot be differentiated.

    Attributes:
        start: The value of the start. `Inputs.chain` differs from it if the start has a guide.
        stops: The number of intervals before each output.
        values_shift, rates_shift: A generic change of the terms that are differentiated.
    """

    start: Complex[Array, "sites narrow d narrow"]
    generator: Generator
    stops: Int[Array, " outputs"]
    tolerance: Float[Array, ""]
    values_shift: Complex[Array, "entries d d"]
    rates_shift: Float[Array, " parts"]


class Setting(NamedTuple):
    """What is static. A start that has a guide has been nudged already."""

    bond: int
    start_has_guide: bool
    reports: bool


class _Run(NamedTuple):
    outputs: Output
    end: Progress
    start_lost: Float[Array, ""]


def _run(setting: Setting, inputs: Inputs, fixed: Fixed, rates: AnyArray, fewest: Array) -> _Run:
    start, lost = framed(inputs.chain, fixed.generator.dims, setting.bond)
    generator = eqx.tree_at(lambda x: x.values, fixed.generator, inputs.entries)
    actions = jnp.abs(inputs.actions(rates))
    course = Course(generator, inputs.intervals, actions, fewest, fixed.stops, fixed.tolerance)
    norm = jnp.linalg.norm(start.left[-1])
    return _Run(
        *run(course, start.left, reports=setting.reports), lost / jnp.where(norm > 0, norm, 1)
    )


def _framed(setting: Setting, fixed: Fixed, found: _Run) -> Stretches:
    """The outputs, with the directions that the state leaves unused set as an `MPS` expects."""
    chains, dims = found.outputs.chain, fixed.generator.dims
    frame, rounding = lax.map(lambda x: framed(x, dims, setting.bond), chains)
    norms = jnp.linalg.norm(chains[:, -1].reshape(len(chains), -1), axis=1)
    lost = found.start_lost + found.outputs.bonds + rounding / jnp.where(norms > 0, norms, 1)
    guide = Guide(frame, jnp.zeros(len(chains), complex), jnp.zeros(len(chains), bool))
    return Stretches(frame, guide, lost, found.outputs.stepping)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def stretches(setting: Setting, inputs: Inputs, fixed: Fixed) -> Stretches:
    """The evolution. Its errors are shares of the state's norm."""
    own = inputs._replace(chain=fixed.start)
    return _framed(setting, fixed, _run(setting, own, fixed, fixed.generator.rates, 0 * own.widths))


def _replayed(
    setting: Setting,
    inputs: Inputs,
    fixed: Fixed,
    steps: Step,
    counts: Array,
    *,
    stores: bool = False,
) -> tuple[Frame, Float[Array, " outputs"]]:
    """The frame at each output after these steps, and what the bonds have lost until then."""

    def stretch(carry: tuple[Frame, Array], span: Array) -> tuple[tuple[Frame, Array], ...]:
        frame, before = carry
        record = Record(fixed.generator, steps, span[0], span[1], frame.left, frame.right)
        leaves, structure = jax.tree.flatten(lax.stop_gradient(record))
        moving = (frame.change, inputs.entries, *inputs.intervals)
        *moved, lost = Replay(structure, stores)(tuple(leaves), moving)[:4]
        carry = (Frame(*moved), before + lax.stop_gradient(lost))
        return carry, carry

    start, lost = framed(once_only(inputs.chain), fixed.generator.dims, setting.bond, GUIDE_SPARE)
    norm = jnp.linalg.norm(start.left[-1])
    spans = jnp.column_stack([jnp.pad(counts, (1, 0))[:-1], counts])
    return lax.scan(stretch, (start, lost / jnp.where(norm > 0, norm, 1)), spans)[1]  # type: ignore[arg-type]


def _with_steps_for_a_change(
    setting: Setting, inputs: Inputs, fixed: Fixed, direction: Inputs, rates_shift: Array
) -> tuple[_Run, Step, Output]:
    """The state's own run; and steps that serve its derivatives, with their outputs.

    Mostly those are the state's own steps.
    """
    # A drive that is now constant may change as quickly as its highest Chebyshev polynomial does.
    degree = (inputs.coefficients.shape[1] - 1) * jnp.any(direction.coefficients != 0)
    fewest = degree * jnp.abs(inputs.spans) / 2 * (inputs.widths != 0)

    def needs_others(own: _Run) -> Array:
        steps = own.end.steps
        is_long = (steps.high - steps.low) * fewest[steps.interval] > 1.2
        return own.end.is_idle | jnp.any(is_long & (jnp.arange(len(is_long)) < own.end.taken))

    def one(earlier: _Run, is_changed: Array) -> tuple[_Run, _Run]:
        size = _CHANGE * is_changed
        # Where the steps erred already, those of the change need be no better.
        finer = jnp.clip(2 * earlier.end.stepping, fixed.tolerance / 30, fixed.tolerance)
        own = fixed._replace(tolerance=jnp.where(is_changed, finer, fixed.tolerance))
        rates = fixed.generator.rates + size * rates_shift
        found = lax.cond(
            ~is_changed | needs_others(earlier),
            lambda: _run(setting, inputs.nudged(direction, size), own, rates, fewest * is_changed),
            lambda: earlier,
        )
        return found, found

    # One loop runs both, so that they are compiled once.
    shapes = jax.eval_shape(lambda: _run(setting, inputs, fixed, fixed.generator.rates, fewest))
    nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    second, both = lax.scan(one, nothing, jnp.array([False, True]))
    first, steps = jax.tree.map(lambda x: x[0], both), second.end.steps
    # What a changed model loses says nothing of how finely the guide has to be taken.
    return first, steps._replace(loss=steps.loss * ~needs_others(first)), second.outputs


def _stretches_jvp(
    setting: Setting, primals: tuple[Inputs, Fixed], tangents: tuple[Inputs, Fixed]
) -> tuple[Stretches, Stretches]:
    inputs, fixed = lax.stop_gradient(primals)
    given = {i: x for i, x in enumerate(tangents[0]) if not isinstance(x, SymbolicZero)}
    direction, per_time = generic_change(
        inputs,
        list(given),
        fixed.generator.rates,
        fixed.stops[-1],
        fixed.values_shift,
        None if setting.start_has_guide else fixed.generator.dims,
    )
    at_start = inputs._replace(chain=fixed.start)
    tilted = direction._replace(
        chain=0 * fixed.start if setting.start_has_guide else direction.chain
    )
    own, steps, stepped = _with_steps_for_a_change(
        setting, at_start, fixed, tilted, fixed.rates_shift * per_time
    )
    found, counts = _framed(setting, fixed, own), stepped.taken
    # The steps are taken again whole, so it is what they lost when whole that may hide a change.
    lost = own.start_lost + jnp.cumsum(jnp.pad(own.end.steps.loss, (1, 0)))[own.outputs.taken]
    rounding = ROUNDING * len(fixed.start) ** 0.5 * counts
    size, is_telling = probe_size(lost)
    _, lost_nearby = _replayed(
        setting, at_start.nudged(tilted, size), fixed, steps, counts * (size > 0)
    )
    sound = nan_with(stepped.stepping)

    def along_guide(moved: tuple[Array, ...]) -> Stretches:
        nudged = Inputs(*moved).nudged(direction, _NUDGE)
        # The checkpoints of several stretches would all have to be kept at once.
        guide, guide_lost = _replayed(
            setting, nudged, fixed, steps, counts, stores=len(counts) == 1
        )
        # The guide shows a lack of room where the state loses next to nothing. Elsewhere the
        # larger nudge does, by losing far more than the guide.
        flags = (lost < _NUDGE / 100) & is_cramped(10 * lost + rounding, guide_lost, _NUDGE)
        flags |= is_telling & is_cramped(3 * guide_lost + rounding, lost_nearby, size)
        handle = jnp.broadcast_to(handle_of([moved[i] for i in given]), flags.shape)
        doubt = (1 + 1j) * no_derivative(handle, flags | jnp.isnan(sound))
        frame = jax.vmap(changed_as)(found.frame, jax.vmap(lambda x: x.carrier)(guide))
        return found._replace(frame=frame, guide=Guide(guide, doubt, flags))

    return jax.jvp(varying(along_guide, primals[0]), ({i: primals[0][i] for i in given},), (given,))


stretches.defjvp(_stretches_jvp, symbolic_zeros=True)
