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
from jaxdyn.control.baselines import scores_of
from jaxdyn.control.batch import Mapped
from jaxdyn.control.evaluator import Evaluator
from jaxdyn.drives.domains import Domain, Point, starting_points
from jaxdyn.drives.fitting import parameters_of
from jaxdyn.support.unstable import quickly_compiled

if TYPE_CHECKING:
    import optax

MAX_BATCH = 10_000_000
STEPS = 120
RATE = 0.3
PATIENCE = 10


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
    baselines: bool = True

    @property
    def total(self) -> int:
        return self.steps + self.polish

    @property
    def adam_steps(self) -> int:
        """How many steps come before the quasi-Newton ones."""
        return self.steps if self.method == "adam" else 0

    @property
    def restarts(self) -> tuple[int, ...]:
        """The steps at which the worse half of the starts begin again."""
        return (self.steps // 4, self.steps // 2) if self.adam_steps >= 40 else ()


def first_search(
    family: Domain,
    options: SearchOptions,
    optimizer: "optax.GradientTransformation",
    initial: Point | None,
    *,
    has_memory: bool,
) -> Search:
    """A search before its first step, with or without a memory for L-BFGS."""
    parameters = starting_points(family, options.starts, options.seed)
    if initial is not None:
        parameters = parameters.at[0].set(parameters_of(family, initial))

    @quickly_compiled
    def begun(parameters: Array) -> Search:
        state = jax.vmap(optimizer.init)(parameters)
        if has_memory:
            state = Both(state, jax.vmap(lbfgs.fresh)(parameters))
        history = jnp.full((options.total, options.starts), np.nan, float)
        scores = jnp.full(options.starts, -np.inf, float)
        return Search(jnp.zeros((), int), history, parameters, parameters, scores, state)

    return begun(parameters)


class Both(NamedTuple):
    """The state of the first optimiser, and that of L-BFGS."""

    first: PyTree
    memory: lbfgs.Memory


def _with_first(function: Callable[[Search], Search], search: Search) -> Search:
    """`function` of a search, which sees the state of the first optimiser alone."""
    if not isinstance(both := search.optimizer_state, Both):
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


def needs_values(optimizer: "optax.GradientTransformation", size: int) -> bool:
    """Whether the optimiser asks for more than a gradient, as line searches do."""
    try:
        jax.eval_shape(lambda x: optimizer.update(x, optimizer.init(x), x), jnp.zeros(size))
    except TypeError:
        return True
    return False


def updated(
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


def restarted(
    search: Search, family: Domain, seed: int, reset: "optax.GradientTransformation | None"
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


class FreeSteps:
    """The steps of one search without constraints."""

    def __init__(
        self,
        evaluator: Evaluator,
        options: SearchOptions,
        rule: "optax.GradientTransformation",
        chunk: int | None,
        search: Search,
    ):
        family, sign = evaluator.family, options.sign

        def loss(x: Array) -> Array:
            inside = jnp.where(jnp.abs(x) > 1, jnp.sign(x), x)
            return -sign * evaluator.objective(family.sketch(inside))

        self.options, self._evaluator = options, evaluator
        self._quasi_newton = Mapped(functools.partial(lbfgs.step, loss), chunk)
        searches = needs_values(rule, family.size)
        together = (chunk or evaluator.chunk_for_slopes(search.parameters)) if searches else 0
        # Unless it evaluates the objective, a step is only a few operations on the parameters.
        compiled = jax.jit if searches else quickly_compiled
        self._update = compiled(
            functools.partial(updated, rule, loss if searches else None, sign, together)
        )
        self._restart = quickly_compiled(
            lambda x: restarted(x, family, options.seed, rule if searches else None)
        )

    def after(self, search: Search, step: int) -> Search:
        """The search one step later."""
        if step < self.options.adam_steps:
            slopes = self._evaluator.slopes
            return _with_first(lambda x: self._update(x, *slopes(x.parameters)), search)
        if step == self.options.adam_steps > 0:
            search = _from_the_best(search)
        moved = self._quasi_newton(search.parameters, search.optimizer_state.memory)
        return _record(self.options.sign, search, *moved)

    def restarted(self, search: Search) -> Search:
        return _with_first(self._restart, search)

    def has_converged(self, search: Search, step: int) -> bool:
        """Whether the last steps have improved no start by more than is allowed."""
        if (allowed := self.options.converged) is None:
            return False
        scores = scores_of(np.asarray(search.history)[:step], self.options.sign)
        now, before = scores.max(axis=0), scores[:-PATIENCE].max(axis=0)
        is_seen = np.isfinite(scores[-PATIENCE:]).any(axis=1).all()
        return bool(is_seen and np.all(now <= before + allowed))
