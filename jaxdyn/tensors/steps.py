"""The steps of an MPS: as few as the tolerance allows, and run backwards from checkpoints."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdyn.drives.schedule import Schedule
from jaxdyn.engine.scheme import Scheme
from jaxdyn.engine.stepping.reversible_loop import from_checkpoints
from jaxdyn.locality.paths import Weighted, cells_in, leaks
from jaxdyn.support.rules import Arrays, Indices, Moving, Rule, varying
from jaxdyn.support.unstable import unvmap_max
from jaxdyn.tensors.costate import costate_of, pulled_back
from jaxdyn.tensors.frames import SPARE, Frame, Gates, right_form, seen_from, sweep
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

    def tried(aim: Array) -> tuple[Plan, Array, Array]:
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
            return (carry[0] < plan.steps) & ((carry[0] < _ENOUGH) | (carry[1] <= tolerance))

        start = (jnp.zeros((), int), jnp.where(aim <= MAX_STEPS, 0.0, jnp.full((), np.nan)))
        done, total = lax.while_loop(unfinished, add, start)
        return plan, total * jnp.where(done < plan.steps, plan.steps / done, 1), aim

    def finer(carry: tuple[Plan, Array, Array]) -> tuple[Plan, Array, Array]:
        # The first bounds of long steps say little, so the count grows by no more than a factor.
        factor = jnp.clip((carry[1] / tolerance) ** (1 / order), 1.03, 8)
        return tried(jnp.where(carry[2] > 0, carry[2] * factor + 0.1, 0.5))

    empty = (Plan(jnp.zeros(len(chosen) + 1), jnp.zeros((), int)), jnp.array(np.inf), jnp.zeros(()))
    return lax.while_loop(lambda carry: carry[1] > tolerance, finer, empty)[:2]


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
    """

    scheme: Scheme
    staircase: Staircase
    dims: tuple[int, ...]
    spare: float = SPARE
    hermitian_part: bool = False
    reports: bool = False

    first_order_only = (
        "through an MPS. Take finite differences of the gradient, or use an exact state or a light "
        "cone."
    )

    def _gates(self, plan: Plan, j: Array, inputs: Arrays) -> tuple[Gates, Array]:
        schedule = plan.schedule(inputs[2:], j)
        return gates_of(
            self.scheme, self.staircase.skeleton, inputs[1], schedule, self.hermitian_part
        )

    def _step(self, plan: Plan, j: Array, inputs: Arrays, left: Array) -> tuple[Array, Array]:
        gates, error = self._gates(plan, j, inputs)
        moved, lost = sweep(left, gates, self.dims, left.shape[1], self.spare)
        return moved, jnp.stack([lost, error * jnp.linalg.norm(left[-1])])

    def value(self, fixed: Arrays, inputs: Arrays) -> Arrays:
        plan = Plan(*fixed[:2])

        def step(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            left, lost = self._step(plan, j, inputs, carry[0])
            if self.reports:
                lost += jax.pure_callback(
                    report, jax.ShapeDtypeStruct((), lost.dtype), j, plan.steps
                )
            return left, carry[1] + lost

        left, lost = lax.fori_loop(0, plan.steps, step, (fixed[2], jnp.zeros(2)))
        right = jnp.where(plan.steps > 0, right_form(left)[0], fixed[3])
        return left, right, jnp.zeros_like(left), lost

    def pullback(
        self, fixed: Arrays, inputs: Arrays, outputs: Arrays, cotangents: Arrays, wanted: Indices
    ) -> Arrays:
        plan, moving = Plan(*fixed[:2]), {i: inputs[i] for i in wanted if i}

        def pull(j: Array, left: Array, bars: Any) -> Any:
            totals, costate = bars
            make = varying(lambda x: self._gates(plan, j, x)[0], inputs)
            gates, through_gates = jax.vjp(make, moving)
            right, centres = right_form(left)
            gates_bar, change_bar = pulled_back(costate_of(*costate), gates, left, right, centres)
            following = (
                jax.tree.map(jnp.add, totals, *through_gates(gates_bar)),
                (left, right, change_bar),
            )
            return jax.tree.map(
                lambda new, old: jnp.where(j < plan.steps, new, old), following, bars
            )

        def step(j: Array, left: Array) -> Array:
            return self._step(plan, j, inputs, left)[0]

        bars, count = (
            (jax.tree.map(jnp.zeros_like, moving), (*outputs[:2], cotangents[2])),
            unvmap_max(plan.steps),
        )
        totals, costate = from_checkpoints(step, pull, 0 * count, count, fixed[2], bars)
        change_bar = _projected(costate_of(*costate), *fixed[2:])
        return change_bar, *(totals.get(i, x) for i, x in enumerate(inputs) if i)

    def tangent(self, fixed: Arrays, inputs: Arrays, outputs: Arrays, tangents: Moving) -> Arrays:
        """The transpose of the reverse pass, a step at a time."""
        plan, moving = Plan(*fixed[:2]), {i: x for i, x in tangents.items() if i}

        def step(j: Array, frame: Frame) -> Frame:
            make = varying(lambda x: self._gates(plan, j, x)[0], inputs)
            gates, gates_dot = jax.jvp(make, ({i: inputs[i] for i in moving},), (moving,))
            left = sweep(frame.left, gates, self.dims, frame.left.shape[1], self.spare)[0]
            right, centres = right_form(left)[0], right_form(frame.left)[1]

            def pull(cotangent: Array) -> Any:
                return pulled_back(costate_of(left, right, cotangent), gates, *frame[:2], centres)

            return Frame(left, right, *jax.vjp(pull, 0 * left)[1]((gates_dot, frame.change)))

        start = Frame(fixed[2], fixed[3], tangents.get(0, jnp.zeros_like(inputs[0])))
        end = lax.fori_loop(0, plan.steps, step, start)
        into = jax.vjp(
            lambda x: _projected(costate_of(outputs[0], outputs[1], x), *end[:2]), 0 * end.left
        )[1]
        return jnp.zeros_like(end.left), jnp.zeros_like(end.left), *into(end.change), jnp.zeros(2)


def _projected(costate: Array, left: Array, right: Array) -> Array:
    """The cotangent that a costate gives to the changes of a state, in the state's own basis."""
    return seen_from(left, right, costate.conj()).conj()
