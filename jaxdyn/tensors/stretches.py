"""An MPS from one output time to the next, and beside it its guide if it is differentiated."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from jaxdyn.locality.paths import Weighted
from jaxdyn.support.guards import handle_of, nan_with, no_derivative
from jaxdyn.support.rules import varying
from jaxdyn.support.unstable import SymbolicZero
from jaxdyn.tensors.contractions import once_only
from jaxdyn.tensors.frames import Frame, changed_as, framed
from jaxdyn.tensors.guide import GUIDE_SPARE, NUDGE, Guide, is_cramped
from jaxdyn.tensors.nudges import Inputs, Stretches, generic_change, probe_size
from jaxdyn.tensors.staircase import soundness
from jaxdyn.tensors.steps import Changed, Plan, Sweeps, plan_steps

# The guide's steps must also serve a model that differs by this action.
_CHANGE = 0.03


class Fixed(NamedTuple):
    """All that cannot be differentiated.

    Attributes:
        start: The value of the start. `Inputs.chain` differs from it if the start has a guide.
        stops: The number of intervals before each output.
        entries_shift, strengths_shift: A generic change of the terms that are differentiated, as
            the gates and the paths see it.
    """

    start: Complex[Array, "sites narrow d narrow"]
    stops: Int[Array, " outputs"]
    paths: Weighted
    tolerance: Float[Array, ""]
    entries_shift: Complex[Array, "2 sites entries"]
    strengths_shift: Float[Array, "sites states parts"]


class Setting(NamedTuple):
    """What is static. A start that has a guide has been nudged already."""

    sweeps: Sweeps
    bond: int
    start_has_guide: bool


class _Losses(NamedTuple):
    """Bounds on what the bonds and the gates lose. Only the first shows a lack of room."""

    bonds: Float[Array, "*outputs"]
    gates: Float[Array, "*outputs"]


def _norms(paths: Weighted) -> Float[Array, " parts"]:
    return jnp.abs(paths.strengths).max(axis=(0, 1))


def _planned(
    setting: Setting, inputs: Inputs, fixed: Fixed, changed: tuple[Inputs, Weighted] | None = None
) -> tuple[Plan, Float[Array, " outputs"]]:
    """The steps up to each output and their bound. Each stretch has its share of the tolerance."""
    stops, place = fixed.stops, jnp.arange(len(inputs.widths))
    actions = inputs.actions(_norms(fixed.paths))
    also = None
    if changed is not None:
        nearby, paths = changed
        also = Changed(nearby.intervals, paths)
        actions = jnp.maximum(actions, nearby.actions(_norms(paths)) / 3)

    def stretch(span: tuple[Array, Array]) -> tuple[Plan, Array]:
        first, last = span
        chosen = (place >= first) & (place < last)
        share = jnp.nan_to_num((actions @ chosen) / (actions @ (place < stops[-1])))
        allowed = fixed.tolerance * (share + 1e-3 / len(stops)) / 1.001
        order = setting.sweeps.staircase.order
        return plan_steps(inputs.intervals, chosen, actions, fixed.paths, order, allowed, also)

    return lax.map(stretch, (jnp.pad(stops, (1, 0))[:-1], stops))


def _swept(
    sweeps: Sweeps, bond: int, plans: Plan, leaks: Float[Array, " outputs"], inputs: Inputs
) -> tuple[Frame, _Losses]:
    """The frame at each output, and all that has been lost until then."""

    def stretch(
        carry: tuple[Frame, _Losses], own: tuple[Plan, Array]
    ) -> tuple[tuple[Frame, _Losses], ...]:
        (frame, before), (plan, leak) = carry, own
        fixed = lax.stop_gradient((*plan, frame.left, frame.right))
        *moved, lost = sweeps(fixed, (frame.change, inputs.entries, *inputs.intervals))[:4]
        in_bonds, in_gates = lax.stop_gradient(lost)
        # A plan that failed leaves nothing that could pass for a state.
        sound = nan_with(leak)
        losses = _Losses(before.bonds + in_bonds, before.gates + in_gates)
        carry = (Frame(*(x * sound for x in moved)), losses)
        return carry, carry

    start, lost = framed(once_only(inputs.chain), sweeps.dims, bond, sweeps.spare)
    first = (start, _Losses(lost, jnp.zeros(())))
    return lax.scan(stretch, first, (plans, leaks))[1]  # type: ignore[arg-type]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def stretches(setting: Setting, inputs: Inputs, fixed: Fixed) -> Stretches:
    """The evolution. Each field of the result has the outputs as its first axis."""
    plans, leaks = _planned(setting, inputs, fixed)
    own = inputs._replace(chain=fixed.start)
    frame, lost = _swept(setting.sweeps, setting.bond, plans, leaks, own)
    guide = Guide(frame, jnp.zeros(len(leaks), complex), jnp.zeros(len(leaks), bool))
    return Stretches(frame, guide, lost.bonds + lost.gates, jnp.cumsum(leaks))


def _with_probe(
    setting: Setting, plans: Plan, leaks: Array, inputs: Inputs, direction: Inputs
) -> tuple[Frame, _Losses, Array]:
    """The state's frames and losses, and where a nudge that stands out from those has no room."""
    sweeps = dataclasses.replace(setting.sweeps, hermitian_part=True)

    def run(size: Array, is_probe: Array) -> tuple[Array, tuple[Frame, _Losses]]:
        needed = ~is_probe | (size > 0)
        steps = plans._replace(steps=plans.steps * needed)
        frame, lost = _swept(sweeps, setting.bond, steps, leaks, inputs.nudged(direction, size))
        return probe_size(lost.bonds)[0], (frame, lost)

    # One loop runs both, so that they are compiled once.
    frames, lost = lax.scan(run, jnp.zeros(()), jnp.array([False, True]))[1]
    of_state, of_probe = lost.bonds
    nudge, is_telling = probe_size(of_state)
    cramped = is_telling & is_cramped(of_state, of_probe, nudge)
    frame, losses = jax.tree.map(lambda x: x[0], (frames, lost))
    return frame, losses, cramped


def _stretches_jvp(
    setting: Setting, primals: tuple[Inputs, Fixed], tangents: tuple[Inputs, Fixed]
) -> tuple[Stretches, Stretches]:
    inputs, fixed = lax.stop_gradient(primals)
    given = {i: x for i, x in enumerate(tangents[0]) if not isinstance(x, SymbolicZero)}
    dims = None if setting.start_has_guide else setting.sweeps.dims
    direction, per_time = generic_change(
        inputs, list(given), _norms(fixed.paths), fixed.stops[-1], fixed.entries_shift, dims
    )
    strengths = fixed.strengths_shift * per_time
    plans, leaks = _planned(setting, inputs, fixed)
    at_start = inputs._replace(chain=fixed.start)
    tilted = 0 * fixed.start if setting.start_has_guide else direction.chain
    frame, lost, cramped = _with_probe(
        setting, plans, leaks, at_start, direction._replace(chain=tilted)
    )
    # The gates took the Hermitian part of the terms, as a nudge needs, so nothing has checked them.
    sound = soundness(setting.sweeps.staircase.skeleton, inputs.entries)
    frame, total = Frame(*(x * sound for x in frame)), (lost.bonds + lost.gates) * sound
    # A term at zero closes paths that its first change opens, so the guide may need more steps.
    paths = fixed.paths._replace(strengths=fixed.paths.strengths + _CHANGE * strengths)
    finer, finer_leaks = _planned(
        setting, inputs, fixed, (inputs.nudged(direction, _CHANGE), paths)
    )
    # The checkpoints of several stretches would all have to be kept at once.
    sweeps = dataclasses.replace(
        setting.sweeps, hermitian_part=True, spare=GUIDE_SPARE, stores=len(leaks) == 1
    )
    more_steps = jnp.cumsum(finer.steps) / jnp.maximum(jnp.cumsum(plans.steps), 1)

    def along_guide(moved: tuple[Array, ...]) -> Stretches:
        nudged = Inputs(*moved).nudged(direction, NUDGE)
        guide, guide_lost = _swept(sweeps, setting.bond, finer, finer_leaks * sound, nudged)
        expected = 3 * lost.bonds * jnp.maximum(more_steps, 1)
        flags = cramped | is_cramped(expected, guide_lost.bonds, NUDGE)
        handle = handle_of([moved[i] for i in given])
        doubt = (1 + 1j) * no_derivative(jnp.broadcast_to(handle, flags.shape), flags)
        own = jax.vmap(changed_as)(frame, jax.vmap(lambda x: x.carrier)(guide))
        return Stretches(own, Guide(guide, doubt, flags), total, jnp.cumsum(leaks))

    return jax.jvp(varying(along_guide, primals[0]), ({i: primals[0][i] for i in given},), (given,))


stretches.defjvp(_stretches_jvp, symbolic_zeros=True)
