"""The steps of a search from many starts: Adam (Kingma and Ba, arXiv:1412.6980), then L-BFGS."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxdyn.control import lbfgs
from jaxdyn.control.baselines import optional, scores_of
from jaxdyn.control.batch import Mapped
from jaxdyn.control.evaluator import Evaluator
from jaxdyn.control.optimum import Optimum, judged
from jaxdyn.drives.drive import Drive
from jaxdyn.drives.families import Family, starting_points
from jaxdyn.drives.fitting import parameters_of
from jaxdyn.support.checks import PrecisionError, PrecisionWarning, warn
from jaxdyn.support.unstable import quickly_compiled

if TYPE_CHECKING:
    import optax

MAX_BATCH = 10_000_000
STEPS = 120
RATE = 0.3
_PATIENCE = 10


class Search(eqx.Module):
    """A search after some steps: all that is needed to go on with it.

    Attributes:
        history: The objective of each start at each step. It is NaN where the objective or its
            gradient was not finite, and at steps still to come.

    >>> seen, family = [], jd.families.piecewise(1, 1.0)
    >>> best = jd.optimize(lambda d: d.amplitudes.sum(), family, steps=2, callback=seen.append)
    >>> seen[-1].history.shape
    (2, 32)
    """

    step: Int[Array, ""]
    history: Float[Array, "steps starts"]
    parameters: Float[Array, "starts size"]
    best_parameters: Float[Array, "starts size"]
    best_scores: Float[Array, " starts"]
    optimizer_state: PyTree


def adam(steps: int, rate: float) -> "optax.GradientTransformation":
    import optax

    # A short memory for the gradient's size lets a parameter leave a bound late in the search.
    return optax.adam(optax.cosine_decay_schedule(rate, steps, 0.01), b1=0.8, b2=0.95, eps=1e-150)


def first_search(
    family: Family,
    starts: int,
    steps: int,
    seed: int,
    optimizer: "optax.GradientTransformation | None" = None,
    *,
    method: str = "adam",
    polish: int = 0,
    initial: Drive | None = None,
) -> Search:
    """A search before its first step."""
    parameters = starting_points(family, starts, seed)
    if initial is not None:
        parameters = parameters.at[0].set(parameters_of(family, initial))

    @quickly_compiled
    def begun(parameters: Array) -> Search:
        state = jax.vmap((optimizer or adam(steps, RATE)).init)(parameters)
        if method == "lbfgs" or polish:
            state = _Both(state, jax.vmap(lbfgs.fresh)(parameters))
        history = jnp.full((steps + polish, starts), np.nan, float)
        scores = jnp.full(starts, -np.inf, float)
        return Search(jnp.zeros((), int), history, parameters, parameters, scores, state)

    return begun(parameters)


class _Both(NamedTuple):
    """The state of the first optimiser, and that of L-BFGS."""

    first: PyTree
    memory: lbfgs.Memory


def _with_first(function: Callable[[Search], Search], search: Search) -> Search:
    """`function` of a search, which sees the state of the first optimiser alone."""
    if not isinstance(both := search.optimizer_state, _Both):
        return function(search)
    result = function(dataclasses.replace(search, optimizer_state=both.first))
    return dataclasses.replace(result, optimizer_state=both._replace(first=result.optimizer_state))


@functools.partial(jax.jit, static_argnums=0)
def _record(
    sign: int, search: Search, losses: Array, points: Array, memory: lbfgs.Memory
) -> Search:
    """The search after a step of L-BFGS."""
    better = -memory.loss > search.best_scores
    best = jnp.where(better[:, None], points, search.best_parameters)
    scores, lost = jnp.where(better, -memory.loss, search.best_scores), jnp.isnan(memory.loss)
    # A start that is out of sight goes half way to the best one.
    points = jnp.where(lost[:, None], (points + best[scores.argmax()][None]) / 2, points)
    state = search.optimizer_state._replace(memory=memory._replace(settled=memory.settled & ~lost))
    history = search.history.at[search.step].set(-sign * losses)
    return Search(search.step + 1, history, points, best, scores, state)


def _from_the_best(search: Search) -> Search:
    """Each start back at its best point, with nothing in the memory of L-BFGS."""
    state = search.optimizer_state._replace(memory=jax.vmap(lbfgs.fresh)(search.best_parameters))
    return dataclasses.replace(search, parameters=search.best_parameters, optimizer_state=state)


def _has_converged(search: Search, step: int, sign: int, allowed: float) -> bool:
    scores = scores_of(np.asarray(search.history)[:step], sign)
    now, before = scores.max(axis=0), scores[:-_PATIENCE].max(axis=0)
    return bool(
        np.isfinite(scores[-_PATIENCE:]).any(axis=1).all() and np.all(now <= before + allowed)
    )


def _resumed(resume: Search | Optimum, new: Search) -> Search:
    """The search to go on from, with room in its history for any further steps."""
    search = resume._search if isinstance(resume, Optimum) else resume
    if (
        not isinstance(search, Search)
        or search.parameters.shape != new.parameters.shape
        or (more := len(new.history) - len(search.history)) < 0
    ):
        raise ValueError("resume comes from a search with more steps, or other starts or family.")
    state = search.optimizer_state
    if isinstance(new.optimizer_state, _Both) and not isinstance(state, _Both):
        state = new.optimizer_state._replace(first=state)
    history = jnp.pad(search.history, ((0, more), (0, 0)), constant_values=np.nan)
    return dataclasses.replace(search, history=history, optimizer_state=state)


def _needs_values(optimizer: "optax.GradientTransformation", size: int) -> bool:
    """Whether the optimiser asks for more than a gradient, as line searches do."""
    try:
        jax.eval_shape(lambda x: optimizer.update(x, optimizer.init(x), x), jnp.zeros(size))
    except TypeError:
        return True
    return False


def _update(
    optimizer: "optax.GradientTransformation",
    loss: Callable[[Array], Array] | None,
    sign: int,
    chunk: int,
    search: Search,
    values: Array,
    slopes: Array,
) -> Search:
    """One step of every start. `loss` is given if the optimiser needs values."""
    scores = jnp.where(jnp.isfinite(values), sign * values, -jnp.inf)
    leader = search.parameters[scores.argmax()]

    def one(
        member: tuple[Array, Array, Array, PyTree, Array, Array],
    ) -> tuple[Array, Array, Array, Array, PyTree]:
        x, best, score, state, value, slope = member
        sound = jnp.isfinite(value) & jnp.isfinite(slope).all()
        better = sound & (sign * value > score)
        best, score = jnp.where(better, x, best), jnp.where(better, sign * value, score)
        descent, extra = -sign * slope, dict[str, object]()
        if loss is not None:
            # A line search must not count on a descent that a bound blocks.
            descent = jnp.where((jnp.abs(x) >= 1) & (descent * x < 0), 0, descent)
            extra = {"value": -sign * value, "grad": descent, "value_fn": loss}
        change, moved_state = optimizer.update(descent, state, x, **extra)
        # A start that is out of sight goes half way to its best point or, with none, to anyone's.
        refuge = jnp.where(jnp.isfinite(score), best, leader)
        moves = sound & jnp.isfinite(change).all()
        x = jnp.where(moves, jnp.clip(x + change, -1, 1), (x + refuge) / 2)
        state = jax.tree.map(lambda new, old: jnp.where(moves, new, old), moved_state, state)
        return jnp.where(sound, value, jnp.nan), x, best, score, state

    members = (
        search.parameters,
        search.best_parameters,
        search.best_scores,
        search.optimizer_state,
        values,
        slopes,
    )
    row, *rest = jax.lax.map(one, members, batch_size=len(values) if loss is None else chunk)
    return Search(search.step + 1, search.history.at[search.step].set(row), *rest)


def _restart(
    search: Search, family: Family, seed: int, reset: "optax.GradientTransformation | None"
) -> Search:
    """Send the worse half of the starts to new random points. Each remembers its best."""
    count = len(search.parameters)
    keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), search.step), count // 2)
    worse, points = jnp.argsort(search.best_scores)[: count // 2], jax.vmap(family.sample)(keys)
    state = search.optimizer_state
    if reset is not None:
        state = jax.tree.map(
            lambda x, new: x.at[worse].set(new), state, jax.vmap(reset.init)(points)
        )
    moved = search.parameters.at[worse].set(points)
    return dataclasses.replace(search, parameters=moved, optimizer_state=state)


def _random_drives(
    family: Family, starts: int, count: int, seed: int
) -> Float[Array, "count size"]:
    """The parameters of the drives that a search is compared with."""

    def drawn(key: Array) -> Array:
        return jax.vmap(family.random)(jax.random.split(key, starts + count)[starts:])

    return quickly_compiled(drawn)(jax.random.key(seed))


class SearchOptions(NamedTuple):
    """The arguments of `optimize` that are plain numbers. `sign` is −1 to minimise."""

    sign: int
    starts: int
    steps: int
    polish: int
    seed: int
    random: int
    method: str
    converged: float | None


def searched(
    family: Family,
    options: SearchOptions,
    rule: "optax.GradientTransformation",
    chunk: int | None,
    callback: Callable[[Search], None] | None,
    initial: Drive | None,
    objective: Callable[[Drive], Array],
    resume: Search | Optimum | None,
    advance: Callable[[int], None],
) -> Optimum:
    """The steps of a search for a plain function, and the comparison of what it finds."""
    sign, starts, steps, polish, seed, random, method, allowed = options
    total = steps + polish
    initial = initial if resume is None else None
    search = first_search(
        family, starts, steps, seed, rule, method=method, polish=polish, initial=initial
    )
    search = search if resume is None else _resumed(resume, search)

    def loss(x: Array) -> Array:
        return -sign * objective(family.sketch(jnp.where(jnp.abs(x) > 1, jnp.sign(x), x)))

    evaluator = Evaluator(objective, family, chunk, starts, for_search=method == "adam")
    quasi_newton = Mapped(functools.partial(lbfgs.step, loss), chunk)
    searches = _needs_values(rule, family.size)
    together = (chunk or evaluator.chunk_for_slopes(search.parameters)) if searches else 0
    # Unless it evaluates the objective, a step is only a few operations on the parameters.
    compiled = jax.jit if searches else quickly_compiled
    update = compiled(functools.partial(_update, rule, loss if searches else None, sign, together))
    restart = quickly_compiled(lambda x: _restart(x, family, seed, rule if searches else None))
    restarts: tuple[int, ...] = (steps // 4, steps // 2) if steps >= 40 and method == "adam" else ()
    step = first = int(search.step)
    while step < total:
        if step == steps and method == "adam":
            search = _from_the_best(search)
        if method == "lbfgs" or step >= steps:
            search = _record(
                sign, search, *quasi_newton(search.parameters, search.optimizer_state.memory)
            )
        else:
            search = _with_first(lambda x: update(x, *evaluator.slopes(x.parameters)), search)
        # A best score never falls, so the host has to look only once.
        if step == first and not np.isfinite(search.best_scores).any():
            raise PrecisionError(
                "The objective or its gradient is not finite at any start. If it asks for a tail, "
                "that lies beneath the noise floor or is zero. Lower the rank, or the floor: widen "
                "a light cone's window, raise an MPS's bond, or for an exact state pass digits=."
            )
        step += 1
        if step in restarts:
            search = _with_first(restart, search)
        due = allowed is not None and step > _PATIENCE and not step % _PATIENCE
        if due and _has_converged(search, step, sign, allowed or 0):
            step = steps if step <= steps and method == "adam" else total
            search = dataclasses.replace(search, step=jnp.full((), step, int))
        advance(step)
        if callback is not None:
            callback(search)

    history = np.asarray(search.history)
    # The steps that an early stop left out hold no value.
    taken = np.flatnonzero(~np.isnan(history).all(axis=1) | (allowed is None))
    if faults := np.flatnonzero(np.isnan(history[taken]).any(axis=0)).tolist():
        warn(
            f"Starts {faults} met an objective that is not finite or is beneath the noise floor. "
            "They stepped back from it.",
            PrecisionWarning,
        )
    candidates = np.asarray(search.best_parameters)
    with optional("random drives"):
        if random:
            candidates = np.concatenate([candidates, _random_drives(family, starts, random, seed)])
    restarts = tuple(x for x in restarts if x in taken and starts > 1)
    return judged(
        evaluator, candidates, jnp.asarray(history[taken]), sign, restarts=restarts, search=search
    )
