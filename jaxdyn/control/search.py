"""Gradient search over a family of drives, from many starts at once."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from jaxdyn._checks import PrecisionError, PrecisionWarning, integer, positive, require_float64
from jaxdyn.control.batch import Mapped, batched
from jaxdyn.drives.drive import Drive
from jaxdyn.drives.families import Family
from jaxdyn.drives.pulse import Pulse

MAX_BATCH = 10_000_000
STEPS = 120
RATE = 0.3


class Search(eqx.Module):
    """A search after some steps: all that is needed to go on with it.

    Attributes:
        history: The objective of each start at each step. It is NaN where the objective or its
            gradient was not finite, and at steps still to come.
    """

    step: Int[Array, ""]
    history: Float[Array, "steps starts"]
    parameters: Float[Array, "starts size"]
    best_parameters: Float[Array, "starts size"]
    best_scores: Float[Array, " starts"]
    optimizer_state: Any


class Optimum(eqx.Module):
    """What `optimize` found.

    Attributes:
        drive: The best drive.
        value: Its objective.
        parameters: Its parameters in the family.
        values: The best objective of each start; NaN for one that never had a finite value.
        history: As in `Search`.
        static_value: The objective with the controls off; NaN if that is beneath the floor.
        random_value: The best objective of the random drives.
    """

    drive: Drive
    value: Float[Array, ""]
    parameters: Float[Array, " size"]
    values: Float[Array, " starts"]
    history: Float[Array, "steps starts"]
    static_value: Float[Array, ""]
    random_value: Float[Array, ""]
    # The best parameters of each start, and those of the best random drive.
    _finalists: Float[Array, "finalists size"] | None = None


def _optimizer(steps: int, rate: float) -> optax.GradientTransformation:
    # A short memory for the gradient's size lets a parameter leave a bound late in the search.
    return optax.adam(optax.cosine_decay_schedule(rate, steps, 0.01), b1=0.8, b2=0.95, eps=1e-150)


def first_search(
    family: Family,
    starts: int,
    steps: int,
    seed: int,
    optimizer: optax.GradientTransformation | None = None,
) -> Search:
    """A search before its first step."""
    keys = jax.random.split(jax.random.key(seed), starts)
    parameters = jax.vmap(family.sample)(keys)
    state = jax.vmap((optimizer or _optimizer(steps, RATE)).init)(parameters)
    history, scores = jnp.full((steps, starts), np.nan, float), jnp.full(starts, -np.inf, float)
    return Search(jnp.zeros((), int), history, parameters, parameters, scores, state)


def _needs_values(optimizer: optax.GradientTransformation, size: int) -> bool:
    """Whether the optimiser asks for more than a gradient, as line searches do."""
    try:
        jax.eval_shape(lambda x: optimizer.update(x, optimizer.init(x), x), jnp.zeros(size))
    except TypeError:
        return True
    return False


def _update(
    optimizer: optax.GradientTransformation,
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

    def one(member: tuple[Array, Array, Array, Any, Array, Array]) -> Any:
        x, best, score, state, value, slope = member
        sound = jnp.isfinite(value) & jnp.isfinite(slope).all()
        better = sound & (sign * value > score)
        best, score = jnp.where(better, x, best), jnp.where(better, sign * value, score)
        descent, extra = -sign * slope, dict[str, Any]()
        if loss is not None:
            # A line search must not count on a descent that a bound blocks.
            descent = jnp.where((jnp.abs(x) >= 1) & (descent * x < 0), 0, descent)
            extra = {"value": -sign * value, "grad": descent, "value_fn": loss}
        change, moved_state = optimizer.update(descent, state, x, **extra)
        # A start that is out of sight goes half way to its best point or, with none, to anyone's.
        refuge = jnp.where(jnp.isfinite(score), best, leader)
        moves = sound & jnp.isfinite(change).all()
        x = jnp.where(moves, optax.projections.projection_box(x + change, -1, 1), (x + refuge) / 2)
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
    search: Search, family: Family, seed: int, reset: optax.GradientTransformation | None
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


def optimize(
    objective: Callable[[Any], Array],
    family: Family,
    *,
    maximize: bool = True,
    starts: int = 32,
    steps: int = STEPS,
    seed: int = 0,
    learning_rate: float = RATE,
    optimizer: optax.GradientTransformation | None = None,
    random: int = 100,
    chunk: int | None = None,
    callback: Callable[[Search], None] | None = None,
    resume: Search | None = None,
) -> Optimum:
    """The drive of `family` with the best `objective(drive)` that a gradient search finds.

    The default is Adam with a decaying `learning_rate`, on parameters held within [−1, 1]. After
    a quarter and half of 40 or more steps, the worse half of the starts begin again. A value
    beneath the noise floor is NaN, so the search never follows one.

    Args:
        optimizer: An optax optimiser to use instead. One that asks for values, as `lbfgs` does,
            gets those of the loss that it minimises: minus the objective if `maximize`.
        random: How many random drives to compare the result with.
        chunk: The most starts that one device evaluates at a time. By default its memory decides.
        callback: Called with the `Search` after each step. Its arrays stay on the device, and only
            reading one waits for that step.
        resume: A `Search` from `callback`, in a call with the same arguments, to go on from.
    """
    require_float64()
    if not isinstance(family, Family):
        raise TypeError("family must come from jaxdyn.families, as in families.piecewise(32, 1.0).")
    for name, count, low in (("starts", starts, 1), ("steps", steps, 1), ("random", random, 0)):
        integer(count, name, low, MAX_BATCH)
    integer(seed, "seed", 0, 2**63 - 1)
    sign = 1 if maximize else -1
    method = optimizer or _optimizer(steps, float(positive(learning_rate, "learning_rate")))
    search = first_search(family, starts, steps, seed, method) if resume is None else resume
    if search.history.shape + search.parameters.shape[1:] != (steps, starts, family.size):
        raise ValueError("resume comes from a search with other steps, starts or family.")

    slopes = Mapped(jax.value_and_grad(lambda x: objective(family.sketch(x))), chunk=chunk)

    def loss(x: Array) -> Array:
        return -sign * objective(family.sketch(jnp.where(jnp.abs(x) > 1, jnp.sign(x), x)))

    searches = _needs_values(method, family.size)
    together = chunk or slopes.chunk_for(search.parameters)
    update = jax.jit(lambda *xs: _update(method, loss if searches else None, sign, together, *xs))
    first = int(search.step) + 1
    for step in range(first, steps + 1):
        search = update(search, *slopes(search.parameters))
        # A best score never falls, so the host has to look only once.
        if step == first and not np.isfinite(search.best_scores).any():
            raise PrecisionError(
                "The objective or its gradient is not finite at any start. If it asks for a tail, "
                "that lies beneath the noise floor or is zero: pass digits=, or lower the rank."
            )
        if step in (steps // 4, steps // 2) and steps >= 40:
            search = _restart(search, family, seed, method if searches else None)
        if callback is not None:
            callback(search)
    if faults := np.flatnonzero(np.isnan(search.history).any(axis=0)).tolist():
        warnings.warn(
            f"Starts {faults} met an objective that is not finite or is beneath the noise floor. "
            "They stepped back from it.",
            PrecisionWarning,
            stacklevel=2,
        )

    keys = jax.random.split(jax.random.key(seed), starts + random)[starts:]
    candidates = jnp.concatenate([search.best_parameters, jax.vmap(family.random)(keys)])
    return _judged(objective, family, candidates, search.history, sign, chunk)


def judged_again(
    result: Optimum, objective: Callable[[Any], Array], family: Family, maximize: bool, chunk: int
) -> Optimum:
    """`result` with all its values, but not its history, taken from a more exact objective."""
    assert result._finalists is not None
    return _judged(
        objective, family, result._finalists, result.history, 1 if maximize else -1, chunk
    )


def _judged(
    objective: Callable[[Any], Array],
    family: Family,
    candidates: Float[Array, "starts+random size"],
    history: Float[Array, "steps starts"],
    sign: int,
    chunk: int | None,
) -> Optimum:
    starts = history.shape[1]
    exact = batched(lambda x: objective(family.drive(x)), chunk=chunk)(candidates)
    scores = np.where(np.isfinite(exact), sign * exact, -np.inf)
    best, lucky = scores[:starts].argmax(), scores[starts:].max(initial=-np.inf)
    # Under its own identity, jit would reuse what it compiled for the objective's old variables.
    static = jax.jit(lambda drive: objective(drive))(
        Pulse(np.zeros((1, family.n_controls)), family.duration)
    )
    return Optimum(
        family.drive(candidates[best]),
        jnp.asarray(exact[best]),
        candidates[best],
        jnp.asarray(exact[:starts]),
        history,
        static,
        jnp.asarray(sign * lucky if np.isfinite(lucky) else np.nan),
        candidates[np.r_[:starts, starts + np.argsort(-scores[starts:])[:1]]],
    )
