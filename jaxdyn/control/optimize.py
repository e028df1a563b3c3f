"""The front door of the search over a family of drives."""

import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Literal, cast

from jaxtyping import Array, PyTree

from jaxdyn.control.certify import PlannedSearch, search_and_certify
from jaxdyn.control.constrained import POLISH
from jaxdyn.control.constraints import Function, checked_constraints
from jaxdyn.control.loop import Setup, searched
from jaxdyn.control.objectives import Objective, planning_for
from jaxdyn.control.optimum import Optimum
from jaxdyn.control.steps import MAX_BATCH, RATE, STEPS, Search, SearchOptions, adam
from jaxdyn.drives.domains import Domain, Point, as_domain
from jaxdyn.drives.family import Family
from jaxdyn.support.checks import flag, integer, positive, require_float64, warn
from jaxdyn.support.progress import paced
from jaxdyn.support.pytrees import replaced

if TYPE_CHECKING:
    import optax


def optimize(
    objective: Callable[..., Array | tuple[Array, PyTree]],
    family: PyTree[Domain],
    *,
    maximize: bool = True,
    starts: int = 32,
    steps: int = STEPS,
    seed: int = 0,
    learning_rate: float = RATE,
    optimizer: "optax.GradientTransformation | None" = None,
    random: int = 100,
    chunk: int | None = None,
    callback: Callable[[Search], None] | None = None,
    resume: Search | Optimum | None = None,
    method: Literal["adam", "lbfgs"] = "adam",
    polish: int | None = None,
    initial: Point | None = None,
    converged: float | None = None,
    constraints: Sequence[Function] = (),
    has_aux: bool = False,
    baselines: bool = True,
) -> Optimum:
    """The drive of `family` with the best `objective(drive)` that a gradient search finds.

    Parameters are held within [−1, 1]. A value beneath the noise floor is NaN, so the search never
    follows one.

    Args:
        objective: A differentiable function from a drive to one real number. For `log_tail`,
            `renyi` or `soft_rank` of `jaxdyn.objectives`, the method is planned too: the search
            takes a cheap one, and the values of the result are certified.
        family: The drives to search, from `jaxdyn.families`. For a dict or a tuple of families, the
            objective takes a dict or a tuple too.
        maximize: Whether more is better.
        starts, steps, seed: How many random starts take how many steps, and what draws them.
        learning_rate: That of Adam at the first step. It decays.
        optimizer: An optax optimiser to use in place of Adam. One that asks for values gets those
            of the loss that it minimises: minus the objective if `maximize`.
        random: How many random drives to compare the result with.
        chunk: The most starts that one device evaluates at a time. By default its memory decides.
        callback: Called with the `Search` after each step. Its arrays stay on the device, and only
            reading one waits for that step.
        resume: A `Search` from `callback`, or an `Optimum`, to go on from. The other arguments are
            as before, but there may be more `steps` or `polish`.
        method: With `"adam"`, the worse half of the starts begin again after a quarter and half of
            40 or more steps. `"lbfgs"` converges far more quickly on a smooth objective.
        polish: This many steps of L-BFGS follow, from the best point of each start. By default
            none; under constraints they are steps of SQP, and by default up to 200.
        initial: The drive of the first start, or the family's nearest one.
        converged: End the steps, and then the polish, once ten steps improve no start by more.
        constraints: Functions of what the objective takes. Every number that they give is to end
            at 0 or above, within 1e-6. With them, `"lbfgs"` stands for SQP from the first step.
        has_aux: Whether the objective gives a pair, whose second part becomes `Optimum.aux`.
        baselines: Whether to compare the result with a static, a constant and random drives.

    Returns:
        An `Optimum`.

    >>> def closeness(drive):
    ...     return -jnp.sum((drive.amplitudes - 0.3) ** 2)
    >>> best = optimize(closeness, jd.families.piecewise(2, 1.0), method="lbfgs", starts=1, steps=5)
    >>> best.drive
    Pulse([0.3, 0.3], 2 intervals, duration 1)
    """
    require_float64()
    domain, constraints = as_domain(family), checked_constraints(constraints)
    polish = POLISH * bool(constraints) if polish is None else polish
    if method not in ("adam", "lbfgs") or (method == "lbfgs" and optimizer is not None):
        raise ValueError(f'method is "adam", or "lbfgs" without an optimizer; got {method!r}.')
    counts = (
        ("starts", starts, 1),
        ("steps", steps, 1),
        ("random", random, 0),
        ("polish", polish, 0),
    )
    for name, count, low in counts:
        integer(count, name, low, MAX_BATCH)
    integer(seed, "seed", 0, 2**63 - 1)
    allowed = None if converged is None else float(positive(converged, "converged"))
    rule = optimizer or adam(steps, float(positive(learning_rate, "learning_rate")))
    sign, compares = 1 if maximize else -1, flag(baselines, "baselines")
    options = SearchOptions(sign, starts, steps, polish, seed, random, method, allowed, compares)
    setup = Setup(domain, options, rule, constraints, chunk, callback, initial)

    with planning_for(domain):
        if flag(has_aux, "has_aux"):
            best = _best_of(setup, lambda point: _pair(objective(point))[0], resume)
            best = replaced(best, aux=_pair(objective(best.drive))[1])
        else:
            best = _best_of(setup, cast(Function, objective), resume)
    warn_if_infeasible(best)
    return best


def _pair(result: Array | tuple[Array, PyTree]) -> tuple[Array, PyTree]:
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError("With has_aux=True the objective must return a pair: (value, aux).")
    return result[0], result[1]


def _best_of(setup: Setup, objective: Function, resume: Search | Optimum | None) -> Optimum:
    family, options = setup.family, setup.options

    def run(function: Function, begun: Search | Optimum | None) -> Optimum:
        with paced("this search", options.total) as advance:
            return searched(setup, function, begun, advance)

    if not isinstance(objective, Objective):
        return run(objective, resume)
    if not isinstance(family, Family):
        raise TypeError(
            "This objective takes a drive alone. For a box or a dict of families, call it from a "
            'function of your own, as in lambda x: tail(x["pulse"]).'
        )
    # A search that has to run again with more digits begins afresh.
    resumes = itertools.chain([resume], itertools.repeat(None))
    planned = PlannedSearch(
        objective, family, setup.constraints, maximize=options.sign > 0, seed=options.seed
    )
    return search_and_certify(
        planned, lambda by: run(objective.by(by), next(resumes)), options.starts, setup.chunk
    )


def warn_if_infeasible(best: Optimum) -> None:
    """Say so if no start has met the constraints."""
    if best.constraints is not None and not best.feasible:
        worst = int(best.constraints.argmin())
        warn(
            f"No start is feasible. The result is the nearest one, at which constraint {worst} is "
            f"{best.constraints[worst]:.3g}. Relax it or widen the family, or give more starts or "
            "polish."
        )
