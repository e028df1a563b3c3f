"""The steps of a search under constraints: Adam on an augmented Lagrangian, and then SQP.

Adam finds a basin, and SQP meets the constraints in it to rounding. Both take one evaluation of the
objective, the constraints and their gradients for each step, from one compiled program.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdyn.control import sqp
from jaxdyn.control.batch import Mapped
from jaxdyn.control.constraints import TOLERANCE, Function, fine_for, side_by_side
from jaxdyn.control.steps import PATIENCE, Search, SearchOptions, needs_values, restarted, updated
from jaxdyn.drives.domains import Domain
from jaxdyn.support.checks import require_memory
from jaxdyn.support.unstable import quickly_compiled

if TYPE_CHECKING:
    import optax

POLISH = 200
# The weight of the squared violations, and the share of its update that a multiplier takes at each
# step of Adam. Both are for functions whose gradients are scaled to 1.
_STIFFNESS, _PACE = 3.0, 0.2
# So many steps at the end only meet the constraints, for the starts that have yet to converge.
_RESTORING = 12


class ConstrainedState(NamedTuple):
    """What each start knows beside its best point.

    Attributes:
        first, merit: The state of Adam, and the augmented Lagrangian at its last point.
        scales: The size of each function's gradient, in the median of the first points.
        best_values, best_multipliers: Those of the best point, in the user's units.
    """

    first: PyTree
    merit: Float[Array, " starts"]
    newton: sqp.Memory
    scales: Float[Array, "starts 1+constraints"]
    best_values: Float[Array, "starts 1+constraints"]
    best_multipliers: Float[Array, "starts constraints"]


def under_constraints(search: Search, count: int) -> Search:
    """A search before its first step, with the state that so many constraints need."""
    starts, size = search.parameters.shape
    require_memory(
        80 * starts * (size + count) ** 2,
        f"A search of {size} parameters under {count} constraints",
        "Use fewer starts, parameters or constraints.",
    )

    @quickly_compiled
    def begun(search: Search) -> Search:
        newton = jax.vmap(lambda x: sqp.fresh(x, count))(search.parameters)
        scales, unknown = jnp.zeros((starts, 1 + count)), jnp.full(starts, np.inf, float)
        first = search.optimizer_state.first
        state = ConstrainedState(
            first, unknown, newton, scales, scales + np.nan, newton.multipliers
        )
        return dataclasses.replace(search, optimizer_state=state)

    return begun(search)


def _scaled(
    sign: int, search: Search, values: Array, slopes: Array
) -> tuple[Array, sqp.Linearised]:
    """The scales, which the first step sets, and the loss and the constraints in those."""
    sizes, old = jnp.linalg.norm(slopes, axis=-1), search.optimizer_state.scales
    typical = jnp.nanmedian(jnp.where(jnp.isfinite(sizes) & (sizes > 0), sizes, jnp.nan), axis=0)
    scales = jnp.where(old > 0, old, jnp.nan_to_num(typical, nan=1.0)[None])
    factors = (1 / scales).at[:, 0].multiply(-sign)
    return scales, sqp.Linearised(search.parameters, values * factors, slopes * factors[..., None])


def _standing(sign: int, values: Array, multipliers: Array) -> tuple[Array, Array]:
    """The score of each point, which is −∞ unless it is feasible, and its violation."""
    violation = jnp.nan_to_num(jnp.max(-values[:, 1:], axis=1, initial=0), nan=jnp.inf)
    score = sign * values[:, 0] - fine_for(values[:, 1:], multipliers)
    return jnp.where(violation <= TOLERANCE, score, -jnp.inf), violation


def _recorded(
    sign: int, search: Search, values: Array, slopes: Array, state: ConstrainedState, points: Array
) -> Search:
    """The search after a step. A start keeps its best feasible point or, with none, its nearest."""
    sound = jnp.isfinite(values).all(axis=1) & jnp.isfinite(slopes).all(axis=(1, 2))
    multipliers = state.newton.prices * state.scales[:, :1] / state.scales[:, 1:]
    values = jnp.where(sound[:, None], values, jnp.nan)
    score, violation = _standing(sign, values, multipliers)
    # The old point is judged anew, since more is known of the multipliers by now.
    record, nearest = _standing(
        sign, state.best_values, jnp.maximum(multipliers, state.best_multipliers)
    )
    better = (score > record) | ((violation < nearest) & (nearest > TOLERANCE))
    state = state._replace(
        best_values=jnp.where(better[:, None], values, state.best_values),
        best_multipliers=jnp.where(better[:, None], multipliers, state.best_multipliers),
    )
    return Search(
        search.step + 1,
        search.history.at[search.step].set(values[:, 0]),
        points,
        jnp.where(better[:, None], search.parameters, search.best_parameters),
        jnp.maximum(score, record),
        state,
    )


def _by_adam(
    rule: "optax.GradientTransformation", sign: int, search: Search, values: Array, slopes: Array
) -> Search:
    state = search.optimizer_state
    scales, (_, scaled, gradients) = _scaled(sign, search, values, slopes)
    # Rockafellar's augmented Lagrangian for inequalities. `forces` are the next multipliers.
    multipliers = state.newton.multipliers
    forces = jnp.maximum(multipliers - _STIFFNESS * scaled[:, 1:], 0)
    merit = scaled[:, 0] + jnp.sum(forces**2 - multipliers**2, axis=1) / (2 * _STIFFNESS)
    descent = gradients[:, 0] - jnp.einsum("sc,scn->sn", forces, gradients[:, 1:])
    seen = jnp.where(jnp.isnan(state.best_values[:, 0]), -jnp.inf, jnp.inf)
    plain = dataclasses.replace(search, best_scores=seen, optimizer_state=state.first)
    moved = updated(rule, None, -1, 0, plain, merit, descent)
    multipliers += jnp.nan_to_num(_PACE * (forces - multipliers), posinf=0)
    state = state._replace(
        first=moved.optimizer_state,
        merit=jnp.nan_to_num(merit, nan=jnp.inf),
        newton=state.newton._replace(multipliers=multipliers, prices=multipliers),
        scales=scales,
    )
    return _recorded(sign, search, values, slopes, state, moved.parameters)


@functools.partial(jax.jit, static_argnums=0)
def _by_sqp(sign: int, search: Search, values: Array, slopes: Array, loss_counts: Array) -> Search:
    scales, trials = _scaled(sign, search, values, slopes)
    state = search.optimizer_state._replace(scales=scales)
    points, newton = jax.vmap(sqp.step, (0, 0, None))(state.newton, trials, loss_counts)
    # A start that is out of sight goes half way to one that is not.
    lost = jnp.isnan(newton.here.values[:, 0])
    points = jnp.where(lost[:, None], (search.parameters + points[lost.argmin()][None]) / 2, points)
    return _recorded(sign, search, values, slopes, state._replace(newton=newton), points)


def _restarted(family: Domain, seed: int, search: Search) -> Search:
    """The starts with the worse merit begin again."""
    ranked = dataclasses.replace(search, best_scores=-search.optimizer_state.merit)
    return dataclasses.replace(search, parameters=restarted(ranked, family, seed, None).parameters)


class ConstrainedSteps:
    """The steps of one search under constraints."""

    def __init__(
        self,
        objective: Function,
        constraints: Sequence[Function],
        family: Domain,
        options: SearchOptions,
        rule: "optax.GradientTransformation",
        chunk: int | None,
    ):
        if needs_values(rule, family.size):
            raise ValueError(
                "An optimizer with a line search cannot take constraints. Leave it out, or use "
                'method="lbfgs".'
            )

        def linearised(x: Array) -> tuple[Array, Array]:
            # Each function has its own reverse pass, so that none pays for the zeros of another.
            values, slopes = [], []
            for function in side_by_side(objective, constraints):
                value, pull_back = jax.vjp(lambda y, f=function: f(family.drive(y)), x)
                values.append(value)
                slopes.append(jax.lax.map(pull_back, jnp.eye(len(value)))[0])
            return jnp.concatenate(values), jnp.concatenate(slopes)

        self.options, self._linearised = options, Mapped(linearised, chunk)
        self._by_adam = quickly_compiled(functools.partial(_by_adam, rule, options.sign))
        self.restarted = quickly_compiled(functools.partial(_restarted, family, options.seed))

    def _restores(self, step: int) -> bool:
        options = self.options
        return step >= options.total - min(_RESTORING, (options.total - options.adam_steps) // 3)

    def after(self, search: Search, step: int) -> Search:
        """The search one step later."""
        values, slopes = self._linearised(search.parameters)
        if step < self.options.adam_steps:
            return self._by_adam(search, values, slopes)
        loss_counts = np.float64(not self._restores(step))
        return _by_sqp(self.options.sign, search, values, slopes, loss_counts)

    def has_converged(self, search: Search, step: int) -> bool:
        """Whether every start has settled or, with `converged`, is feasible and hardly moves."""
        state, allowed = search.optimizer_state, self.options.converged
        done = np.array(state.newton.settled) & (step > self.options.adam_steps)
        if allowed is not None:
            recent = np.asarray(search.history)[step - PATIENCE : step]
            done |= (np.ptp(recent, axis=0) <= allowed) & np.isfinite(search.best_scores)
        return bool(done.all())
