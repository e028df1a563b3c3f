"""The result of a search, and the drives that it is compared with."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdyn.control.baselines import (
    ConstantPolynomial,
    baselines,
    constant_drive,
    optional,
    scores_of,
)
from jaxdyn.control.constraints import TOLERANCE, Function, Readings, fine_for
from jaxdyn.control.evaluator import Evaluator
from jaxdyn.drives.domains import Domain, Held, Point
from jaxdyn.drives.family import Family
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
        drive: The best drive of the family that was evaluated, the baselines included. It has the
            shape of the family, if that is a dict or a tuple.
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
        constraints: The value of each constraint at `drive`, or None. If no start is feasible,
            `drive` is the nearest to it. A baseline that breaks a constraint has the value NaN.
        violations: For each start, how far the worst constraint of its best point is under zero.
        aux: With `has_aux`, the objective's second result at `drive`.

    >>> best = jd.optimize(lambda d: d.amplitudes.mean(), jd.families.piecewise(2, 1.0), starts=1)
    >>> float(best.value), float(best.constant_value)
    (1.0, 1.0)
    """

    drive: Point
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
    constraints: Float[Array, " constraints"] | None = None
    violations: Float[Array, " starts"] | None = None
    aux: PyTree = None

    @property
    def feasible(self) -> bool:
        """Whether every constraint is met, to 1e-6."""
        return self.constraints is None or bool(np.min(self.constraints) >= -TOLERANCE)

    def __repr__(self) -> str:
        others = {
            "constant": self.constant_value,
            "random": self.random_value,
            "static": self.static_value,
        }
        compared = ", ".join(f"{name} {brief(x, 6)}" for name, x in others.items())
        status = "" if getattr(self.method, "certified", True) else ", uncertified"
        by = "" if self.method is None else f"; by {self.method._briefly}"
        if self.constraints is not None:
            status += (
                f"{', infeasible' * (not self.feasible)}; constraints {brief(self.constraints)}"
            )
        compared = f"; {compared}" * (self.constant_value is not None)
        return f"Optimum({brief(self.value, 6)}{status}{compared}; {self.drive!r}{by})"


def _member(family: Family, levels: np.ndarray) -> Float[Array, " size"] | None:
    """The parameters of a constant drive, if the family has it."""
    if (parameters := family._constant(jnp.asarray(levels))) is not None:
        return parameters
    parameters, miss = nearest(family, Pulse(levels[None], family.duration))
    return parameters if miss < 1e-9 else None


def _ranked(readings: Readings, sign: int, search: "Search | None") -> Float[np.ndarray, " points"]:
    """The score of each point. If none is feasible, the nearest to that has the highest."""
    scores = scores_of(readings.feasible_values, sign)
    if not readings.constraints.size:
        return scores
    if not np.isfinite(scores).any():
        return np.where(np.isfinite(readings.values), -readings.violations, -np.inf)
    assert search is not None
    multipliers = np.asarray(search.optimizer_state.best_multipliers)
    multipliers = np.pad(multipliers, ((0, len(scores) - len(multipliers)), (0, 0)))
    return scores - fine_for(np.nan_to_num(readings.constraints), multipliers)


def judged(
    evaluator: Evaluator,
    candidates: Float[np.ndarray, "starts+random size"],
    history: Float[Array, "steps starts"],
    sign: int,
    levels: np.ndarray | None = None,
    *,
    restarts: tuple[int, ...],
    search: "Search | None",
    compares: bool,
) -> Optimum:
    """The best of each start's parameters, the random ones that follow, and the constant drives.

    `levels` are those of the best constant drive, if that is known.
    """
    starts, readings = history.shape[1], None
    if len(candidates) > starts:
        with optional("random drives"):
            readings = evaluator.values(candidates)
    if readings is None:
        candidates = candidates[:starts]
        readings = evaluator.values(candidates)
    scores = _ranked(readings, sign, search)
    best, is_constrained = scores.argmax(), readings.constraints.size > 0
    lucky = scores_of(readings.feasible_values[starts:], sign).max(initial=-np.inf)
    result = Optimum(
        evaluator.built(type(evaluator.family).drive, candidates[best]),
        jnp.asarray(readings.values[best], float),
        jnp.asarray(candidates[best]),
        jnp.asarray(readings.values[:starts]),
        history,
        jnp.asarray(np.nan, float),
        jnp.asarray(sign * lucky if np.isfinite(lucky) else np.nan),
        constant_value=jnp.asarray(np.nan, float) if compares else None,
        _finalists=jnp.asarray(
            candidates[np.r_[:starts, starts + np.argsort(-scores[starts:])[:1]]]
        ),
        restarts=restarts,
        _search=search,
        constraints=jnp.asarray(readings.constraints[best]) if is_constrained else None,
        violations=jnp.asarray(readings.violations[:starts]) if is_constrained else None,
    )
    if compares and (held := evaluator.family._held(result.parameters)) is not None:
        with optional("the static and constant drives"):
            result = _beside_constants(result, evaluator, held, sign, levels)
    return result


def _is_beaten(result: Optimum, value: Array | float, sign: int) -> bool:
    """Whether a feasible drive with this value is better."""
    return bool(
        scores_of(value, sign) > (scores_of(result.value, sign) if result.feasible else -np.inf)
    )


def _beside_constants(
    result: Optimum, evaluator: Evaluator, held: Held, sign: int, levels: np.ndarray | None
) -> Optimum:
    """`result` with the static and the best constant drive. The latter wins if it is better."""
    own = evaluator.with_others_held(held)
    found = baselines(lambda *x: own.constants(*x).feasible_values, held.family, sign, levels)
    result = dataclasses.replace(
        result,
        static_value=jnp.asarray(found.static_value, float),
        constant_drive=own.built(constant_drive, found.levels),
        constant_value=jnp.asarray(found.constant_value, float),
        _levels=found.levels,
    )
    if not _is_beaten(result, found.constant_value, sign):
        return result
    if (member := _member(held.family, found.levels)) is None:
        return result
    parameters = result.parameters.at[held.place].set(member)
    if result.constraints is not None:
        constraints = evaluator.values(parameters[None]).constraints[0]
        result = dataclasses.replace(result, constraints=jnp.asarray(constraints))
    return dataclasses.replace(
        result,
        drive=evaluator.built(type(evaluator.family).drive, parameters),
        value=jnp.asarray(found.constant_value, float),
        parameters=parameters,
    )


def judged_again(
    result: Optimum,
    objective: Function,
    constraints: Sequence[Function],
    family: Domain,
    maximize: bool,
    chunk: int,
) -> Optimum:
    """`result` with all its values, but not its history, taken from a more exact objective."""
    assert result._finalists is not None
    # Each of these values is dear, and the baselines are only two.
    return judged(
        Evaluator(objective, family, chunk, 2, constraints),
        np.asarray(result._finalists),
        result.history,
        1 if maximize else -1,
        result._levels,
        restarts=result.restarts,
        search=result._search,
        compares=result.constant_value is not None,
    )


def with_static_value(result: Optimum, value: Array, held: Held, maximize: bool) -> Optimum:
    """`result` with a more exact static value. If that is now the best of the family, it wins."""
    result, family = dataclasses.replace(result, static_value=value), held.family
    off = np.zeros(family.n_controls)
    constant = constant_drive(family, off)
    is_member = np.abs(constant.amplitudes).max() <= 1e-15 * np.abs(family.limits.high).max()
    if not is_member or not _is_beaten(result, value, 1 if maximize else -1):
        return result
    if (parameters := _member(family, off)) is None:
        return result
    return dataclasses.replace(
        result,
        drive=family.drive(parameters),
        value=value,
        parameters=result.parameters.at[held.place].set(parameters),
        constant_drive=constant,
        constant_value=value,
    )
