"""Recorded steps of TDVP, taken again with their derivatives."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxdyn.engine.stepping.reversible_loop import (
    Cotangents,
    first_checkpoints,
    from_checkpoints,
    with_checkpoint,
)
from jaxdyn.support.rules import Arrays, Indices, Moving, Rule, varying
from jaxdyn.support.unstable import unvmap_max
from jaxdyn.tensors.frames import Stack, across, joined, right_form, seen_from
from jaxdyn.tensors.generators.generator import Cores, Generator
from jaxdyn.tensors.steps import Sweeps
from jaxdyn.tensors.variational.changes import Wide, pulled, pushed, wide_form
from jaxdyn.tensors.variational.stepping import Step, cores_of, there_and_back
from jaxdyn.tensors.variational.sweep import Swept

# The exponentials of a guide resolve what its nudge adds, unless the bonds lose far more than that.
_FINEST, _BESIDE_THE_LOSS = 1e-15, 1e-2


class Record(NamedTuple):
    """The steps from `first` up to `last`, and the two forms of the state before them."""

    generator: Generator
    steps: Step
    first: Int[Array, ""]
    last: Int[Array, ""]
    left: Stack
    right: Stack

    def step(self, j: Array) -> Step:
        return jax.tree.map(lambda x: x[j], self.steps)

    def cores(self, j: Array, inputs: Arrays) -> Cores:
        _, values, *intervals = inputs
        generator = eqx.tree_at(lambda x: x.values, self.generator, values)
        return cores_of(generator, tuple(intervals), self.step(j))

    def swept(self, j: Array, cores: Cores, left: Stack) -> Swept:
        step = self.step(j)
        tolerance = jnp.minimum(step.tolerance, _FINEST + _BESIDE_THE_LOSS * step.loss)
        return there_and_back(left, cores, tolerance)

    def lasts(self, j: Array, inputs: Arrays) -> Array:
        """Whether there is such a step. An empty one whose length moves has been nudged open."""
        _, _, widths, *_ = inputs
        return (j < self.last) & (widths[self.step(j).interval] != 0)

    def taken(self, j: Array, inputs: Arrays, left: Stack) -> tuple[Stack, Array]:
        """The state after the step, and what its bonds lose."""

        def take() -> tuple[Stack, Array]:
            swept = self.swept(j, self.cores(j, inputs), left)
            return swept.chain[1], swept.losses.bonds.sum()

        return lax.cond(self.lasts(j, inputs), take, lambda: (left, jnp.zeros(())))


def _beside(left: Stack, change: Wide) -> Wide:
    """A change in the bases of `left`. A state that is computed again may come out in others."""
    right = right_form(left)[0]
    return wide_form(left, right, seen_from(left, right, change))


def _starts(left: Stack, swept: Swept) -> Array:
    return jnp.stack([left, swept.chain[0]])


@dataclasses.dataclass(frozen=True)
class Replay(Rule):
    """From a `Frame` to the next, and what the bonds lose.

    The fixed arguments are the leaves of a `Record`. The inputs are the state's change, the
    generator's values and the intervals. If it `stores`, its checkpoints are a further output.
    """

    structure: jax.tree_util.PyTreeDef
    stores: bool

    first_order_only = Sweeps.first_order_only

    def value(self, fixed: Arrays, inputs: Arrays) -> Arrays:
        record: Record = self.structure.unflatten(fixed)
        count = unvmap_max(record.last - record.first)

        def step(j: Array, carry: tuple[Array, Array, Arrays]) -> tuple[Array, Array, Arrays]:
            left, before, stored = carry
            stored = tuple(with_checkpoint(x, j - record.first, count, left) for x in stored)
            left, lost = record.taken(j, inputs, left)
            return left, before + lost, stored

        start = (record.left, jnp.zeros(()), (first_checkpoints(record.left),) * self.stores)
        left, lost, stored = lax.fori_loop(record.first, record.last, step, start)
        right = jnp.where(record.last > record.first, right_form(left)[0], record.right)
        return left, right, jnp.zeros_like(left), lost, *stored

    def pullback(
        self, fixed: Arrays, inputs: Arrays, outputs: Arrays, cotangents: Arrays, wanted: Indices
    ) -> Arrays:
        record: Record = self.structure.unflatten(fixed)
        moving = {i: inputs[i] for i in wanted if i}

        def step(k: Array, left: Array) -> Array:
            return record.taken(record.first + k, inputs, left)[0]

        def pull(k: Array, left: Array, bars: Cotangents[Wide]) -> Cotangents[Wide]:
            j = record.first + k

            def through_the_step() -> Cotangents[Wide]:
                cores, through = jax.vjp(varying(lambda x: record.cores(j, x), inputs), moving)
                swept, tolerance = record.swept(j, cores, left), record.step(j).tolerance
                costate, cores_bar = lax.scan(
                    lambda costate, own: pulled(costate, *own, tolerance=tolerance),
                    _beside(swept.chain[1], bars.carry),
                    (_starts(left, swept), swept, cores),
                    reverse=True,
                )
                return Cotangents(jax.tree.map(jnp.add, bars.numbers, *through(cores_bar)), costate)

            return lax.cond(record.lasts(j, inputs), through_the_step, lambda: bars)

        (left, right, _, _, *stored), (_, _, change_bar, *_) = outputs, cotangents
        costate = joined(left, across(left, change_bar.conj()), right)
        bars = Cotangents(jax.tree.map(jnp.zeros_like, moving), costate)
        count = unvmap_max(record.last - record.first)
        totals, costate = from_checkpoints(
            step, pull, 0 * count, count, record.left, bars, 2, *stored
        )
        change_bar = seen_from(record.left, record.right, costate).conj()
        return change_bar, *(totals.get(i, x) for i, x in enumerate(inputs) if i)

    def tangent(self, fixed: Arrays, inputs: Arrays, outputs: Arrays, tangents: Moving) -> Arrays:
        record: Record = self.structure.unflatten(fixed)
        moving = {i: x for i, x in tangents.items() if i}

        def step(j: Array, carry: tuple[Array, Wide]) -> tuple[Array, Wide]:
            left, change = carry
            make = varying(lambda x: record.cores(j, x), inputs)
            cores, moved = jax.jvp(make, ({i: inputs[i] for i in moving},), (moving,))
            swept, tolerance = record.swept(j, cores, left), record.step(j).tolerance
            change, _ = lax.scan(
                lambda change, own: (pushed(change, *own, tolerance=tolerance), None),
                change,
                (_starts(left, swept), swept, cores, moved),
            )
            return swept.chain[1], change

        first = wide_form(record.left, record.right, tangents.get(0, jnp.zeros_like(inputs[0])))
        _, change = lax.fori_loop(record.first, record.last, step, (record.left, first))
        left, right, *_ = outputs
        change = across(left, seen_from(left, right, change))
        zeros = [jnp.zeros_like(x) for x in outputs]
        return *zeros[:2], change, *zeros[3:]
