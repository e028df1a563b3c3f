"""An MPS from one output time to the next, and beside it its guide if it is differentiated."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from jaxdyn.locality.paths import Weighted
from jaxdyn.support.guards import generic, handle_of, nan_with, no_derivative
from jaxdyn.support.rules import Arrays, varying
from jaxdyn.support.unstable import SymbolicZero
from jaxdyn.tensors.contractions import once_only
from jaxdyn.tensors.frames import Frame, changed_as, framed
from jaxdyn.tensors.guide import GUIDE_SPARE, NUDGE, Guide, is_cramped, tilt
from jaxdyn.tensors.staircase import soundness
from jaxdyn.tensors.steps import Changed, Plan, Sweeps, plan_steps

# The guide's steps must also serve a model that differs by this action.
_CHANGE = 0.03
# Between these, what the bonds lose of the state could hide what they lose of its guide. Above
# them the value is no better than a derivative without room.
_LEAST_HIDING, _MOST_HIDING = 1e-11, 3e-3


class Inputs(NamedTuple):
    """All that can be differentiated: the start, the windows' entries, and the intervals."""

    chain: Complex[Array, "sites wide d wide"]
    entries: Complex[Array, "2 sites entries"]
    widths: Float[Array, " intervals"]
    coefficients: Float[Array, "intervals degree+1 parts"]
    origins: Float[Array, " intervals"]
    spans: Float[Array, " intervals"]

    @property
    def intervals(self) -> Arrays:
        return self.widths, self.coefficients, self.origins, self.spans


class Fixed(NamedTuple):
    """All that cannot.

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


class Stretches(NamedTuple):
    """At each output: the state, its guide, all that was lost, and the bound of the steps."""

    frame: Frame
    guide: Guide
    lost: Float[Array, " outputs"]
    leak: Float[Array, " outputs"]


class _Losses(NamedTuple):
    """Bounds on what the bonds and the gates lose. Only the first shows a lack of room."""

    bonds: Float[Array, "*outputs"]
    gates: Float[Array, "*outputs"]


def _actions(inputs: Inputs, paths: Weighted) -> Float[Array, " intervals"]:
    norms = jnp.abs(paths.strengths).max(axis=(0, 1))
    return inputs.widths * (jnp.abs(inputs.coefficients).sum(axis=1) @ norms)


def _planned(
    setting: Setting, inputs: Inputs, fixed: Fixed, changed: tuple[Inputs, Weighted] | None = None
) -> tuple[Plan, Float[Array, " outputs"]]:
    """The steps up to each output and their bound. Each stretch has its share of the tolerance."""
    stops, place = fixed.stops, jnp.arange(len(inputs.widths))
    actions = _actions(inputs, fixed.paths)
    also = None
    if changed is not None:
        nearby, paths = changed
        also = Changed(nearby.intervals, paths)
        actions = jnp.maximum(actions, _actions(*changed) / 3)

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
        *moved, lost = sweeps(fixed, (frame.change, inputs.entries, *inputs.intervals))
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


def _direction(
    setting: Setting, inputs: Inputs, fixed: Fixed, moving: list[int]
) -> tuple[Inputs, Float[Array, "sites states parts"]]:
    """A generic change of the inputs that move, of about unit action, and that of the paths."""

    def inverse(x: Array) -> Array:
        return 1 / jnp.where(x > 0, x, 1)

    norms, count = jnp.abs(fixed.paths.strengths).max(axis=(0, 1)), len(inputs.widths)
    per_time = inverse(inputs.widths @ (jnp.arange(count) < fixed.stops[-1]))
    rates = jnp.abs(inputs.coefficients).sum(axis=1) @ norms
    controls = generic(inputs.coefficients) * (inverse(norms) * per_time)[None, None]
    every = Inputs(
        chain=tilt(inputs.chain, setting.sweeps.dims) * (not setting.start_has_guide),
        entries=fixed.entries_shift * per_time,
        widths=generic(inputs.widths) * inverse(rates) / count,
        coefficients=controls.at[..., 0].set(0) / inputs.coefficients.shape[1],
        origins=jnp.zeros(count),
        spans=jnp.zeros(count),
    )
    return Inputs(
        *(x * (i in moving) for i, x in enumerate(every))
    ), fixed.strengths_shift * per_time


def _nudged(inputs: Inputs, direction: Inputs, size: Array | float) -> Inputs:
    return Inputs(*(x + size * dx for x, dx in zip(inputs, direction, strict=True)))


def _with_probe(
    setting: Setting, plans: Plan, leaks: Array, inputs: Inputs, direction: Inputs
) -> tuple[Frame, _Losses, Array]:
    """The state's frames and losses, and where a nudge that stands out from those has no room."""
    sweeps = dataclasses.replace(setting.sweeps, hermitian_part=True)

    def run(size: Array, is_probe: Array) -> tuple[Array, tuple[Frame, _Losses, Array]]:
        needed = ~is_probe | (size > 0)
        steps = plans._replace(steps=plans.steps * needed)
        frame, lost = _swept(sweeps, setting.bond, steps, leaks, _nudged(inputs, direction, size))
        hiding = jnp.max(jnp.where(lost.bonds < _MOST_HIDING, lost.bonds, 0))
        following = jnp.where(hiding > _LEAST_HIDING, jnp.maximum(30 * hiding, 1e-6), 0)
        return following, (frame, lost, size)

    # One loop runs both, so that they are compiled once.
    frames, lost, sizes = lax.scan(run, jnp.zeros(()), jnp.array([False, True]))[1]
    (of_state, of_probe), (_, nudge) = lost.bonds, sizes
    cramped = (nudge > 0) & is_cramped(of_state, of_probe, nudge) & (of_state < _MOST_HIDING)
    return *jax.tree.map(lambda x: x[0], (frames, lost)), cramped


def _stretches_jvp(
    setting: Setting, primals: tuple[Inputs, Fixed], tangents: tuple[Inputs, Fixed]
) -> tuple[Stretches, Stretches]:
    inputs, fixed = lax.stop_gradient(primals)
    given = {i: x for i, x in enumerate(tangents[0]) if not isinstance(x, SymbolicZero)}
    direction, strengths = _direction(setting, inputs, fixed, list(given))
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
        setting, inputs, fixed, (_nudged(inputs, direction, _CHANGE), paths)
    )
    sweeps = dataclasses.replace(setting.sweeps, hermitian_part=True, spare=GUIDE_SPARE)
    more_steps = jnp.cumsum(finer.steps) / jnp.maximum(jnp.cumsum(plans.steps), 1)

    def along_guide(moved: tuple[Array, ...]) -> Stretches:
        nudged = _nudged(Inputs(*moved), direction, NUDGE)
        guide, guide_lost = _swept(sweeps, setting.bond, finer, finer_leaks * sound, nudged)
        expected = 3 * lost.bonds * jnp.maximum(more_steps, 1)
        flags = cramped | is_cramped(expected, guide_lost.bonds, NUDGE)
        handle = handle_of([moved[i] for i in given])
        doubt = (1 + 1j) * no_derivative(jnp.broadcast_to(handle, flags.shape), flags)
        own = jax.vmap(changed_as)(frame, jax.vmap(lambda x: x.carrier)(guide))
        return Stretches(own, Guide(guide, doubt, flags), total, jnp.cumsum(leaks))

    return jax.jvp(varying(along_guide, primals[0]), ({i: primals[0][i] for i in given},), (given,))


stretches.defjvp(_stretches_jvp, symbolic_zeros=True)
