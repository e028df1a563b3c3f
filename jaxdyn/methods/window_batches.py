"""One question asked of many windows. Those of one structure share a program, and equal ones a
run."""

import collections
import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Int, PyTree

from jaxdyn.locality.cone import Cone
from jaxdyn.locality.geometry import HORIZON
from jaxdyn.locality.nodes import unique_rows
from jaxdyn.methods.sectors import Given, is_worth_a_sector
from jaxdyn.model.lattice import fermions_of
from jaxdyn.model.lindbladian import Model
from jaxdyn.model.names import ODD
from jaxdyn.model.windows import Cutter, Skeleton, groups_of
from jaxdyn.spaces.conservation import any_sector, cancels, stand_ins
from jaxdyn.spaces.full import Full
from jaxdyn.spaces.sector import Sector
from jaxdyn.spaces.signs import exchanges_fermions
from jaxdyn.states.product import factors_of
from jaxdyn.states.state import State, assemble_state
from jaxdyn.states.storage import Product
from jaxdyn.support.bound import exact_in
from jaxdyn.support.checks import AnyArray, PrecisionWarning, is_traced, known, on_host, warn
from jaxdyn.support.pytrees import Tree

# Over this many windows, the reverse pass computes each again instead of keeping its state.
_KEPT = 8
# question(model, start, sector, *shared) on one window. It is hashable, and closes over no array.
Question = Callable[..., PyTree[Array]]


class Asked(NamedTuple):
    """The sites of a window, which ascend, and what is asked of it."""

    sites: Int[np.ndarray, " width"]
    question: Question


class _Numbers(NamedTuple):
    """Those of a stack of windows."""

    strengths: Complex[AnyArray, "windows terms"]
    entries: Complex[AnyArray, "windows entries"]
    factors: Complex[AnyArray, "windows sites d"] | None


def over_windows(
    model: Model, start: State | None, windows: Sequence[Asked], *shared: PyTree
) -> list[tuple[Int[np.ndarray, " members"], PyTree[Array]]]:
    """For each kind of window: the places of its members in the list, and their stacked answers."""
    cutter, factors = Cutter(model), factors_of(start)
    cut = [cutter.window(sites) for sites, _ in windows]

    def numbers_of(members: Sequence[int], strengths: AnyArray, entries: AnyArray) -> _Numbers:
        sites = np.array([windows[i].sites for i in members])
        return _Numbers(
            strengths[np.array([cut[i].strengths for i in members])],
            entries[np.array([cut[i].entries for i in members])],
            None if factors is None else on_host(factors)[sites],
        )

    alike = collections.defaultdict(list)
    for i, (window, (_, question)) in enumerate(zip(cut, windows, strict=True)):
        alike[window.skeleton, question].append(i)
    # Inside the program all numbers are traced, so a sector has to be found here.
    groups = [group for _, group in groups_of(model)]
    plain = (stand_ins([x.strength for x in groups]), stand_ins([x.entries for x in groups]))
    kinds = collections.defaultdict(list)
    for (skeleton, question), members in alike.items():
        for i, sector in zip(members, _sectors(skeleton, numbers_of(members, *plain)), strict=True):
            kinds[skeleton, question, sector].append(i)

    results = []
    for (skeleton, question, sector), members in kinds.items():
        numbers, inverse = _distinct(numbers_of(members, cutter.strengths, cutter.entries))
        answers = _mapped(question, skeleton, sector, jax.tree.map(jnp.asarray, numbers), shared)
        if len(numbers.strengths) < len(members):
            answers = jax.tree.map(lambda x, index=inverse: x[index], answers)
        results.append((np.array(members), answers))
    return results


def _sectors(skeleton: Skeleton, numbers: _Numbers) -> Sequence[Given]:
    """For each of a stack of windows, its sector if it is known to keep one."""
    strengths, entries, factors = numbers
    none: list[Given] = ["off"] * len(strengths)
    if (
        factors is None
        or is_traced(factors)
        or skeleton.is_open
        or not is_worth_a_sector(skeleton.dims)
    ):
        return none
    levels = np.nonzero(factors)[-1]
    if len(levels) > math.prod(factors.shape[:2]):
        return none
    layout = any_sector(skeleton.sums(strengths[0], entries[0]), skeleton.dims)
    if not all(cancels(layout, *x) for x in zip(strengths, entries, strict=True)):
        return none
    return [Sector(skeleton.dims, q) for q in levels.reshape(len(factors), -1).sum(axis=1).tolist()]


def _distinct(numbers: _Numbers) -> tuple[_Numbers, Int[np.ndarray, " windows"]]:
    """The windows that are known to differ, and which of those each window is."""
    count = len(numbers.strengths)
    if is_traced(numbers):
        return numbers, np.arange(count)
    rows = np.hstack([x.reshape(count, -1) for x in jax.tree.leaves(numbers)])
    seen: dict[bytes, int] = {}
    firsts = [seen.setdefault(row.tobytes(), i) for i, row in enumerate(rows)]
    kept, inverse = np.unique(firsts, return_inverse=True)
    return jax.tree.map(lambda x: x[kept], numbers), inverse


@eqx.filter_jit
def _mapped(
    question: Question, skeleton: Skeleton, sector: Given, numbers: _Numbers, shared: PyTree
) -> PyTree[Array]:
    def one(own: _Numbers) -> PyTree[Array]:
        model, start = skeleton.filled(own.strengths, own.entries), None
        if own.factors is not None:
            storage = Product(
                Full(skeleton.dims), jnp.asarray(own.factors)[:, : max(skeleton.dims)]
            )
            start = assemble_state(model.lattice, exact_in("2-norm"), storage)
        return question(model, start, sector, *shared)

    if len(numbers.strengths) == 1:
        return jax.tree.map(lambda x: x[None], one(jax.tree.map(lambda x: x[0], numbers)))
    return lax.map(jax.checkpoint(one) if len(numbers.strengths) > _KEPT else one, numbers)


def in_order(results: Sequence[tuple[Int[np.ndarray, " members"], Tree]]) -> Tree:
    """The answers of `over_windows`, as one stack in the order of the windows."""
    members, answers = zip(*results, strict=True)
    order = np.argsort(np.concatenate(members))
    return jax.tree.map(lambda *xs: jnp.concatenate(xs)[order] if len(xs) > 1 else xs[0], *answers)


def surroundings(cone: Cone, state: State | None, cuts: np.ndarray) -> np.ndarray:
    """A number for each cut, the same where the model and the start look the same all around."""
    model, size = cone.model, cone.model.lattice.size
    reach = int(np.ptp(cone.geometry.nodes.sites, axis=1).max(initial=0))
    if is_traced((model, state)) or reach > 8 or len(model.lattice.shape) > 1:
        return cuts
    marks: list[list[Hashable]] = [[d] for d in model.lattice.dims]
    for site, factor in enumerate([] if state is None else np.asarray(factors_of(state)).tolist()):
        marks[site] += factor
    for g, group in enumerate(group for _, group in groups_of(model)):
        for support, strength in zip(
            group.supports, np.asarray(group.strength).tolist(), strict=True
        ):
            marks[support[0]].append((g, strength, *(x - support[0] for x in support)))
    seen: dict[Hashable, int] = collections.defaultdict(lambda: len(seen))
    labels, half = np.array([seen[tuple(mark)] for mark in marks]), HORIZON // 2 + 2 * reach + 1
    if any(model.lattice.periodic) or size < 2 * half:
        return cuts
    around = np.lib.stride_tricks.sliding_window_view(np.pad(labels + 1, half), 2 * half)
    return unique_rows(around[cuts].astype(np.int32))[1]


def warn_of_mixed_parity(cone: Cone, state: State | None, first: Sequence[int]) -> None:
    """The signs of a cut that reorders fermions are local only if their parity is definite."""
    lattice = cone.model.lattice
    fermions = sorted(fermions_of(lattice))
    if not exchanges_fermions(lattice, first):
        return
    factors = None if state is None else known(factors_of(state))
    is_mixed = False
    if factors is not None:
        present = factors[fermions, :4] != 0
        odd = ODD[: present.shape[1]]
        is_mixed = bool(np.any(present[:, odd].any(axis=1) & present[:, ~odd].any(axis=1)))
    for _, group in groups_of(cone.model):
        if set(group.dims) == {2}:
            is_fermion = np.isin(group.supports, fermions).astype(int)
            is_mixed |= bool(np.any(is_fermion @ np.transpose(group.shifts) % 2))
    if is_mixed:
        warn(
            "This cut reorders fermions whose parity is not definite. Their signs then pass "
            "any window, and its bound leaves them out. Cut after a count of leading sites.",
            PrecisionWarning,
        )
