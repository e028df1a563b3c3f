"""The front door of the search over a family of drives."""

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, Literal

from jaxtyping import Array

from jaxdyn.control.certify import PlannedSearch, search_and_certify
from jaxdyn.control.objectives import Objective, searched_family
from jaxdyn.control.optimum import Optimum
from jaxdyn.control.steps import MAX_BATCH, RATE, STEPS, Search, SearchOptions, adam, searched
from jaxdyn.drives.drive import Drive
from jaxdyn.drives.families import Family
from jaxdyn.support.checks import integer, positive, require_float64
from jaxdyn.support.progress import paced

if TYPE_CHECKING:
    import optax


def optimize(
    objective: Callable[..., Array],
    family: Family,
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
    polish: int = 0,
    initial: Drive | None = None,
    converged: float | None = None,
) -> Optimum:
    """The drive of `family` with the best `objective(drive)` that a gradient search finds.

    Parameters are held within [−1, 1]. A value beneath the noise floor is NaN, so the search never
    follows one.

    Args:
        objective: A differentiable function from a drive to one real number. For `log_tail`,
            `renyi` or `soft_rank` of `jaxdyn.objectives`, the method is planned too: the search
            takes a cheap one, and the values of the result are certified.
        family: The drives to search, from `jaxdyn.families`.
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
        polish: This many steps of L-BFGS follow, from the best point of each start.
        initial: The drive of the first start, or the family's nearest one.
        converged: End the steps, and then the polish, once ten steps improve no start by more.

    Returns:
        An `Optimum`.

    >>> def closeness(drive):
    ...     return -jnp.sum((drive.amplitudes - 0.3) ** 2)
    >>> best = optimize(closeness, jd.families.piecewise(2, 1.0), method="lbfgs", starts=1, steps=5)
    >>> best.drive
    Pulse([0.3, 0.3], 2 intervals, duration 1)
    """
    require_float64()
    if not isinstance(family, Family):
        raise TypeError("family must come from jaxdyn.families, as in families.piecewise(32, 1.0).")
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
    options = SearchOptions(
        1 if maximize else -1, starts, steps, polish, seed, random, method, allowed
    )

    def run(function: Callable[[Drive], Array], begun: Search | Optimum | None) -> Optimum:
        with paced("this search", steps + polish) as advance:
            return searched(
                family, options, rule, chunk, callback, initial, function, begun, advance
            )

    if not isinstance(objective, Objective):
        token = searched_family.set(family)
        try:
            return run(objective, resume)
        finally:
            searched_family.reset(token)
    # A search that has to run again with more digits begins afresh.
    resumes = itertools.chain([resume], itertools.repeat(None))
    planned = PlannedSearch(objective, family, maximize=maximize, seed=seed)
    return search_and_certify(
        planned, lambda by: run(objective.by(by), next(resumes)), starts, chunk
    )
