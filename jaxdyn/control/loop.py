"""The loop of a search for a plain function, and the comparison of what it finds."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdyn.control.baselines import optional
from jaxdyn.control.constrained import ConstrainedState, ConstrainedSteps, under_constraints
from jaxdyn.control.constraints import Function, count_of
from jaxdyn.control.evaluator import Evaluator
from jaxdyn.control.optimum import Optimum, judged
from jaxdyn.control.steps import PATIENCE, Both, FreeSteps, Search, SearchOptions, first_search
from jaxdyn.drives.domains import Domain, Point
from jaxdyn.support.checks import PrecisionError, PrecisionWarning, warn
from jaxdyn.support.unstable import quickly_compiled

if TYPE_CHECKING:
    import optax


class Setup(NamedTuple):
    """The checked arguments of `optimize`, but for the objective."""

    family: Domain
    options: SearchOptions
    rule: "optax.GradientTransformation"
    constraints: tuple[Function, ...] = ()
    chunk: int | None = None
    callback: Callable[[Search], None] | None = None
    initial: Point | None = None

    def first_search(self) -> Search:
        """The search before its first step."""
        options, count = self.options, count_of(self.constraints, self.family)
        has_memory = options.method == "lbfgs" or options.polish > 0 or count > 0
        search = first_search(self.family, options, self.rule, self.initial, has_memory=has_memory)
        return under_constraints(search, count) if count else search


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
    counts = [
        x.scales.shape if isinstance(x, ConstrainedState) else ()
        for x in (state, new.optimizer_state)
    ]
    if counts[0] != counts[1]:
        raise ValueError(
            "resume comes from a search with other constraints. Start from its drive with initial=."
        )
    if isinstance(new.optimizer_state, Both) and not isinstance(state, Both):
        state = new.optimizer_state._replace(first=state)
    history = jnp.pad(search.history, ((0, more), (0, 0)), constant_values=np.nan)
    return dataclasses.replace(search, history=history, optimizer_state=state)


def _random_drives(
    family: Domain, starts: int, count: int, seed: int
) -> Float[Array, "count size"]:
    """The parameters of the drives that a search is compared with."""

    def drawn(key: Array) -> Array:
        return jax.vmap(family.random)(jax.random.split(key, starts + count)[starts:])

    return quickly_compiled(drawn)(jax.random.key(seed))


def _stepped(
    setup: Setup,
    steps: FreeSteps | ConstrainedSteps,
    search: Search,
    advance: Callable[[int], None],
) -> Search:
    """The search after all its steps."""
    options = setup.options
    step = first = int(search.step)
    while step < options.total:
        search = steps.after(search, step)
        # A start never forgets a finite value, so the host has to look only once.
        if step == first and not np.isfinite(search.history).any():
            raise PrecisionError(
                f"The objective{', a constraint' * bool(setup.constraints)} or its gradient is not "
                "finite at any start. If it asks for a tail, that lies beneath the noise floor or "
                "is zero. Lower the rank, or the floor: widen a light cone's window, raise an "
                "MPS's bond, or for an exact state pass digits=."
            )
        step += 1
        if step in options.restarts:
            search = steps.restarted(search)
        if step > PATIENCE and not step % PATIENCE and steps.has_converged(search, step):
            step = options.steps if step <= options.adam_steps else options.total
            search = dataclasses.replace(search, step=jnp.full((), step, int))
        advance(step)
        if setup.callback is not None:
            setup.callback(search)
    return search


def searched(
    setup: Setup,
    objective: Function,
    resume: Search | Optimum | None,
    advance: Callable[[int], None],
) -> Optimum:
    """The best point that the steps find, beside the baselines."""
    family, options, rule, constraints, chunk = setup[:5]
    if resume is None:
        search = setup.first_search()
    else:
        search = _resumed(resume, setup._replace(initial=None).first_search())
    shares_slopes = options.method == "adam" and not constraints
    evaluator = Evaluator(objective, family, chunk, options.starts, constraints, shares_slopes)
    steps = (
        ConstrainedSteps(objective, constraints, family, options, rule, chunk)
        if constraints
        else FreeSteps(evaluator, options, rule, chunk, search)
    )
    search = _stepped(setup, steps, search, advance)

    history = np.asarray(search.history)
    # The steps that an early stop left out hold no value.
    may_stop = options.converged is not None or bool(constraints)
    taken = np.flatnonzero(~np.isnan(history).all(axis=1) | (not may_stop))
    if faults := np.flatnonzero(np.isnan(history[taken]).any(axis=0)).tolist():
        warn(
            f"Starts {faults} met an objective that is not finite or is beneath the noise floor. "
            "They stepped back from it.",
            PrecisionWarning,
        )
    candidates = np.asarray(search.best_parameters)
    with optional("random drives"):
        if options.random and options.baselines:
            drawn = _random_drives(family, options.starts, options.random, options.seed)
            candidates = np.concatenate([candidates, drawn])
    return judged(
        evaluator,
        candidates,
        jnp.asarray(history[taken]),
        options.sign,
        restarts=tuple(x for x in options.restarts if x in taken and options.starts > 1),
        search=search,
        compares=options.baselines,
    )
