"""The result of a search, and the drives that it is compared with."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdyn.control.baselines import (
    Baselines,
    ConstantPolynomial,
    baselines,
    constant_drive,
    optional,
    scores_of,
)
from jaxdyn.control.evaluator import Evaluator
from jaxdyn.drives.drive import Drive
from jaxdyn.drives.families import Family
from jaxdyn.drives.fitting import nearest
from jaxdyn.drives.pulse import Pulse
from jaxdyn.methods.method import Method
from jaxdyn.support.printing import brief
from jaxdyn.support.pytrees import Picklable

if TYPE_CHECKING:
    from jaxdyn.control.steps import Search


class Optimum(Picklable):
    """What `optimize` found. Pass it as `resume`, with more `steps`, to go on.

    Attributes:
        drive: The best drive of the family that was evaluated, the baselines included.
        value: Its objective.
        parameters: Its parameters in the family.
        values: The best objective of each start; NaN for one that never had a finite value.
        history: As in `Search`, up to the last step that was taken.
        static_value: The objective with the controls off; NaN if that is beneath the floor.
        random_value: The best objective of the random drives.
        constant_drive, constant_value: The family's best constant drive, from a search on ever
            finer grids, and its objective. They are None and NaN if the objective failed on it.
        restarts: The steps at which the worse half of the starts began again.
        method: For one of `jaxdyn.objectives`, the method that gave `value`. `history` is that of
            the search, which may have taken a cheaper one.

    >>> best = jd.optimize(lambda d: d.amplitudes.mean(), jd.families.piecewise(2, 1.0), starts=1)
    >>> float(best.value), float(best.constant_value)
    (1.0, 1.0)
    """

    drive: Drive
    value: Float[Array, ""]
    parameters: Float[Array, " size"]
    values: Float[Array, " starts"]
    history: Float[Array, "steps starts"]
    static_value: Float[Array, ""]
    random_value: Float[Array, ""]
    constant_drive: Pulse | ConstantPolynomial | None = None
    constant_value: Float[Array, ""] | None = None
    restarts: tuple[int, ...] = eqx.field(static=True, default=())
    # The best parameters of each start, and those of the best random drive.
    _finalists: Float[Array, "finalists size"] | None = None
    _search: "Search | None" = None
    _levels: Float[np.ndarray, " controls"] | None = None
    method: Method | None = eqx.field(static=True, default=None)

    def __repr__(self) -> str:
        others = {
            "constant": self.constant_value,
            "random": self.random_value,
            "static": self.static_value,
        }
        compared = ", ".join(f"{name} {brief(x, 6)}" for name, x in others.items())
        status = "" if getattr(self.method, "certified", True) else ", uncertified"
        by = "" if self.method is None else f"; by {self.method._briefly}"
        return f"Optimum({brief(self.value, 6)}{status}; {compared}; {self.drive!r}{by})"


def _member(family: Family, levels: np.ndarray) -> Float[Array, " size"] | None:
    """The parameters of a constant drive, if the family has it."""
    if (parameters := family._constant(jnp.asarray(levels))) is not None:
        return parameters
    parameters, miss = nearest(family, Pulse(levels[None], family.duration))
    return parameters if miss < 1e-9 else None


def judged(
    evaluator: Evaluator,
    candidates: Float[np.ndarray, "starts+random size"],
    history: Float[Array, "steps starts"],
    sign: int,
    levels: np.ndarray | None = None,
    *,
    restarts: tuple[int, ...],
    search: "Search | None",
) -> Optimum:
    """The best of each start's parameters, the random ones that follow, and the constant drives.

    `levels` are those of the best constant drive, if that is known.
    """
    family, evaluate, starts, exact = evaluator.family, evaluator.values, history.shape[1], None
    if len(candidates) > starts:
        with optional("random drives"):
            exact = evaluate(candidates)
    if exact is None:
        candidates = candidates[:starts]
        exact = evaluate(candidates)
    scores = scores_of(exact, sign)
    parameters, value = jnp.asarray(candidates[scores.argmax()]), exact[scores.argmax()]
    found, constant = Baselines(np.nan, np.zeros(family.n_controls), np.nan), None
    with optional("the static and constant drives"):
        found = baselines(evaluator.constants, family, sign, levels)
        constant = evaluator.built(constant_drive, found.levels)
        is_better = scores_of(found.constant_value, sign) > scores.max()
        if is_better and (member := _member(family, found.levels)) is not None:
            parameters, value = member, found.constant_value
    lucky = scores[starts:].max(initial=-np.inf)
    return Optimum(
        evaluator.built(type(family).drive, parameters),
        jnp.asarray(value, float),
        parameters,
        jnp.asarray(exact[:starts]),
        history,
        jnp.asarray(found.static_value, float),
        jnp.asarray(sign * lucky if np.isfinite(lucky) else np.nan),
        constant,
        jnp.asarray(found.constant_value, float),
        _finalists=jnp.asarray(
            candidates[np.r_[:starts, starts + np.argsort(-scores[starts:])[:1]]]
        ),
        _levels=None if constant is None else found.levels,
        restarts=restarts,
        _search=search,
    )


def judged_again(
    result: Optimum, objective: Callable[[Drive], Array], family: Family, maximize: bool, chunk: int
) -> Optimum:
    """`result` with all its values, but not its history, taken from a more exact objective."""
    assert result._finalists is not None
    sign = 1 if maximize else -1
    # Each of these values is dear, and the baselines are only two.
    return judged(
        Evaluator(objective, family, chunk, 2, for_search=False),
        np.asarray(result._finalists),
        result.history,
        sign,
        result._levels,
        restarts=result.restarts,
        search=result._search,
    )


def with_static_value(result: Optimum, value: Array, family: Family, maximize: bool) -> Optimum:
    """`result` with a more exact static value. If that is now the best of the family, it wins."""
    result, sign = dataclasses.replace(result, static_value=value), 1 if maximize else -1
    off = np.zeros(family.n_controls)
    constant = constant_drive(family, off)
    is_member = np.abs(constant.amplitudes).max() <= 1e-15 * np.abs(family.limits.high).max()
    if not is_member or not scores_of(value, sign) > scores_of(result.value, sign):
        return result
    if (parameters := _member(family, off)) is None:
        return result
    return dataclasses.replace(
        result,
        drive=family.drive(parameters),
        value=value,
        parameters=parameters,
        constant_drive=constant,
        constant_value=value,
    )
