"""The steps of an MPS: as few as the tolerance allows, and run backwards from checkpoints."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdyn.drives.schedule import Schedule
from jaxdyn.engine.scheme import Scheme
from jaxdyn.engine.stepping.reversible_loop import (
    Cotangents,
    first_checkpoints,
    from_checkpoints,
    with_checkpoint,
)
from jaxdyn.locality.paths import Weighted, cells_in, leaks
from jaxdyn.support.rules import Arrays, Indices, Moving, Rule, varying
from jaxdyn.support.unstable import unvmap_max
from jaxdyn.tensors.costate import costate_of, pulled_back
from jaxdyn.tensors.frames import SPARE, Frame, Gates, Stack, right_form, seen_from, sweep
from jaxdyn.tensors.progress import MAX_STEPS, report
from jaxdyn.tensors.staircase import Staircase, gates_of

# A step spans up to this many intervals of the drive.
_INTERVALS = 16
# The bound of a step looks at each of its intervals in this many cells.
_CELLS = 8
# A count of steps that has failed is followed no further than this, and its bound is extrapolated.
_ENOUGH = 256


class Plan(NamedTuple):
    """Interval i lies between marks[i] and marks[i + 1], and step j between j and j + 1."""

    marks: Float[Array, " intervals+1"]
    steps: Int[Array, ""]

    def schedule(self, numbers: Arrays, j: Array, cells: int = 1) -> Schedule:
        """Step j, from the widths, coefficients, origins and spans of the intervals."""
        count = len(self.marks) - 1
        first = jnp.searchsorted(self.marks[1:], j, side="right", method="scan_unrolled")
        index = jnp.repeat(first + np.arange(min(count, _INTERVALS + 1)), cells)
        start, end = self.marks[index], self.marks[jnp.minimum(index + 1, count)]
        real = (index < count) & (end > start) & (j < self.steps)

        def share(position: Array) -> Array:
            inside = jnp.clip((position - start) / jnp.where(real, end - start, 1), 0, 1)
            return jnp.where(position >= self.steps, 1, inside) * real

        part = (share(j + 1) - share(j)) / cells
        low = share(j) + part * (np.arange(len(index)) % cells)
        widths, coefficients, origins, spans = (x[jnp.minimum(index, count - 1)] for x in numbers)
        unused = jnp.zeros(0)
        return Schedule(
            *(widths * part, coefficients, origins + spans * low, spans * part),
            *(part == 0, jnp.array([len(index)]), unused, unused),
        )


class Changed(NamedTuple):
    """The intervals and the paths of a model nearby, which the steps have to serve too."""

    numbers: Arrays
    paths: Weighted


class _Trial(NamedTuple):
    """A plan for about `aim` steps, and its bound."""

    plan: Plan
    bound: Float[Array, ""]
    aim: Float[Array, ""]


def plan_steps(
    numbers: Arrays,
    chosen: Bool[Array, " intervals"],
    actions: Float[Array, " intervals"],
    paths: Weighted,
    order: int,
    tolerance: Float[Array, ""],
    changed: Changed | None = None,
) -> tuple[Plan, Float[Array, ""]]:
    """Steps of equal action over the `chosen` intervals, and their bound, which is in tolerance."""
    numbers, shares = lax.stop_gradient(numbers), jnp.nan_to_num(actions / (actions @ chosen))

    def tried(aim: Array) -> _Trial:
        marks = jnp.pad(jnp.cumsum(jnp.maximum(aim * shares, 1 / _INTERVALS) * chosen), (1, 0))
        steps = jnp.where(aim <= MAX_STEPS, jnp.ceil(marks[-1]), 0)
        plan = Plan(marks * jnp.nan_to_num(steps / marks[-1]), steps.astype(int))

        def bound(numbers: Arrays, paths: Weighted, j: Array) -> Array:
            return leaks(paths, cells_in(plan.schedule(numbers, j, _CELLS))).sum()

        def add(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            j, total = carry
            own = bound(numbers, paths, j)
            return j + 1, total + (
                own if changed is None else jnp.maximum(own, bound(*changed, j) / 3)
            )

        def unfinished(carry: tuple[Array, Array]) -> Array:
            j, total = carry
            return (j < plan.steps) & ((j < _ENOUGH) | (total <= tolerance))

        start = (jnp.zeros((), int), jnp.where(aim <= MAX_STEPS, 0.0, jnp.full((), np.nan)))
        done, total = lax.while_loop(unfinished, add, start)
        return _Trial(plan, total * jnp.where(done < plan.steps, plan.steps / done, 1), aim)

    def finer(carry: _Trial) -> _Trial:
        # The first bounds of long steps say little, so the count grows by no more than a factor.
        factor = jnp.clip((carry.bound / tolerance) ** (1 / order), 1.03, 8)
        return tried(jnp.where(carry.aim > 0, carry.aim * factor + 0.1, 0.5))

    empty = _Trial(
        Plan(jnp.zeros(len(chosen) + 1), jnp.zeros((), int)), jnp.array(np.inf), jnp.zeros(())
    )
    plan, bound, _ = lax.while_loop(lambda trial: trial.bound > tolerance, finer, empty)
    return plan, bound


def _named(fixed: Arrays) -> tuple[Plan, Stack, Stack]:
    """The fixed arguments of `Sweeps`: the plan, and the left and the right form of the state."""
    marks, steps, left, right = fixed
    return Plan(marks, steps), left, right


# A costate, as the two forms of its basis and its cotangent there.
_Costate = tuple[Array, Array, Array]


@dataclasses.dataclass(frozen=True)
class Sweeps(Rule):
    """From a `Frame` to the next, and bounds on what the bonds and what the gates lose.

    The fixed arguments are the plan and the two forms of the state. The inputs are its change, the
    windows' entries and the intervals. Each costate carries its own basis, since a state that is
    computed again may come out in another.

    Attributes:
        spare: The weight that steers the unused directions of the bonds.
        hermitian_part: Whether to take that of the terms, with no check that it is all of them.
        reports: Whether to print the progress.
        stores: Whether its checkpoints are a further output, which spares the reverse pass a run.
    """

    scheme: Scheme
    staircase: Staircase
    dims: tuple[int, ...]
    spare: float = SPARE
    hermitian_part: bool = False
    reports: bool = False
    stores: bool = False

    first_order_only = (
        "through an MPS. Take finite differences of the gradient, or use an exact state or a light "
        "cone."
    )

    def _gates(self, plan: Plan, j: Array, inputs: Arrays) -> tuple[Gates, Array]:
        _, entries, *intervals = inputs
        schedule = plan.schedule(tuple(intervals), j)
        return gates_of(
            self.scheme, self.staircase.skeleton, entries, schedule, self.hermitian_part
        )

    def _step(self, plan: Plan, j: Array, inputs: Arrays, left: Array) -> tuple[Array, Array]:
        gates, error = self._gates(plan, j, inputs)
        moved, lost = sweep(left, gates, self.dims, left.shape[1], self.spare)
        return moved, jnp.stack([lost, error * jnp.linalg.norm(left[-1])])

    def value(self, fixed: Arrays, inputs: Arrays) -> Arrays:
        plan, first_left, first_right = _named(fixed)

        def step(j: Array, carry: tuple[Array, Array, Arrays]) -> tuple[Array, Array, Arrays]:
            left, before, stored = carry
            stored = tuple(with_checkpoint(x, j, unvmap_max(plan.steps), left) for x in stored)
            left, lost = self._step(plan, j, inputs, left)
            if self.reports:
                lost += jax.pure_callback(
                    report, jax.ShapeDtypeStruct((), lost.dtype), j, plan.steps
                )
            return left, before + lost, stored

        start = (first_left, jnp.zeros(2), (first_checkpoints(first_left),) * self.stores)
        left, lost, stored = lax.fori_loop(0, plan.steps, step, start)
        right = jnp.where(plan.steps > 0, right_form(left)[0], first_right)
        return left, right, jnp.zeros_like(left), lost, *stored

    def pullback(
        self, fixed: Arrays, inputs: Arrays, outputs: Arrays, cotangents: Arrays, wanted: Indices
    ) -> Arrays:
        (plan, first_left, first_right), moving = _named(fixed), {i: inputs[i] for i in wanted if i}

        def pull(j: Array, left: Array, bars: Cotangents[_Costate]) -> Cotangents[_Costate]:
            totals, costate = bars
            make = varying(lambda x: self._gates(plan, j, x)[0], inputs)
            gates, through_gates = jax.vjp(make, moving)
            right, centres = right_form(left)
            gates_bar, change_bar = pulled_back(costate_of(*costate), gates, left, right, centres)
            following = Cotangents(
                jax.tree.map(jnp.add, totals, *through_gates(gates_bar)), (left, right, change_bar)
            )
            return jax.tree.map(
                lambda new, old: jnp.where(j < plan.steps, new, old), following, bars
            )

        def step(j: Array, left: Array) -> Array:
            return self._step(plan, j, inputs, left)[0]

        (last_left, last_right, _, _, *stored), (_, _, change_bar, *_) = outputs, cotangents
        bars = Cotangents(jax.tree.map(jnp.zeros_like, moving), (last_left, last_right, change_bar))
        count = unvmap_max(plan.steps)
        totals, costate = from_checkpoints(
            step, pull, 0 * count, count, first_left, bars, 2, *stored
        )
        change_bar = _projected(costate_of(*costate), first_left, first_right)
        return change_bar, *(totals.get(i, x) for i, x in enumerate(inputs) if i)

    def tangent(self, fixed: Arrays, inputs: Arrays, outputs: Arrays, tangents: Moving) -> Arrays:
        """The transpose of the reverse pass, a step at a time."""
        plan, first_left, first_right = _named(fixed)
        moving = {i: x for i, x in tangents.items() if i}

        def step(j: Array, frame: Frame) -> Frame:
            make = varying(lambda x: self._gates(plan, j, x)[0], inputs)
            gates, gates_dot = jax.jvp(make, ({i: inputs[i] for i in moving},), (moving,))
            left = sweep(frame.left, gates, self.dims, frame.left.shape[1], self.spare)[0]
            right, centres = right_form(left)[0], right_form(frame.left)[1]

            def pull(cotangent: Array) -> tuple[Gates, Stack]:
                return pulled_back(
                    costate_of(left, right, cotangent), gates, frame.left, frame.right, centres
                )

            return Frame(left, right, *jax.vjp(pull, 0 * left)[1]((gates_dot, frame.change)))

        start = Frame(first_left, first_right, tangents.get(0, jnp.zeros_like(inputs[0])))
        end = lax.fori_loop(0, plan.steps, step, start)
        # The outputs may have come out in another basis than this pass's own.
        last_left, last_right, *_ = outputs
        into = jax.vjp(
            lambda x: _projected(costate_of(last_left, last_right, x), end.left, end.right),
            0 * end.left,
        )[1]
        zeros = [jnp.zeros_like(x) for x in outputs]
        return *zeros[:2], *into(end.change), *zeros[3:]


def _projected(costate: Array, left: Array, right: Array) -> Array:
    """The cotangent that a costate gives to the changes of a state, in the state's own basis."""
    return seen_from(left, right, costate.conj()).conj()
