"""The quadratic programme of one step of SQP, by Mehrotra's interior-point method.

It minimises q·d + ½ dᵀBd + price Σ max(0, −(c + Jd)) within a box. Paying for a broken constraint,
in place of forbidding it, gives every such programme a solution. See Nocedal and Wright, Numerical
Optimization, 2nd edition, sections 16.6 and 18.5.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float, Int

_MOST_STEPS, _GAP = 50, 1e-19
# A step goes at most this share of the way to the boundary.
_INSIDE = 0.999


class Programme(NamedTuple):
    """B, q, c, J, the price, and the box."""

    hessian: Float[Array, "size size"]
    slope: Float[Array, " size"]
    constraints: Float[Array, " constraints"]
    jacobian: Float[Array, "constraints size"]
    price: Float[Array, ""]
    low: Float[Array, " size"]
    high: Float[Array, " size"]


class _Four(NamedTuple):
    """A number for each inequality: d ≥ low, d ≤ high, c + Jd + excess ≥ 0, and excess ≥ 0."""

    low: Array
    high: Array
    constraint: Array
    excess: Array


class _Iterate(NamedTuple):
    step: Float[Array, " size"]
    slacks: _Four
    multipliers: _Four


def _gap(point: _Iterate) -> Float[Array, ""]:
    return jnp.mean(jnp.concatenate(point.slacks) * jnp.concatenate(point.multipliers))


def _moved(point: _Iterate, change: _Iterate) -> _Iterate:
    """As much of the change as keeps every slack and multiplier above zero."""
    now, by = (jnp.concatenate([*x.slacks, *x.multipliers]) for x in (point, change))
    length = 1 / jnp.maximum(jnp.max(-by / now) / _INSIDE, 1)
    return jax.tree.map(lambda x, dx: x + length * dx, point, change)


def _improved(programme: Programme, point: _Iterate) -> _Iterate:
    """One predictor and one corrector, which share their factorisations."""
    jacobian, (step, slack, dual) = programme.jacobian, point
    barrier = dual.low / slack.low + dual.high / slack.high
    outer = cho_factor(programme.hessian + jnp.diag(barrier))
    across = cho_solve(outer, jacobian.T)
    coupling = jacobian @ across
    softness = slack.constraint / dual.constraint + slack.excess / dual.excess
    # The last term keeps constraints that repeat each other from making this singular.
    inner = cho_factor(coupling + jnp.diag(softness + 1e-14 * jnp.diag(coupling)))
    residual = programme.hessian @ step + programme.slope - dual.low + dual.high
    residual -= dual.constraint @ jacobian

    def newton(aim: _Four) -> _Iterate:
        """The change that adds `aim` to each product of a slack and its multiplier."""
        free = cho_solve(outer, aim.low / slack.low - aim.high / slack.high - residual)
        wanted = aim.constraint / dual.constraint - aim.excess / dual.excess
        force = cho_solve(inner, wanted - jacobian @ free)
        move = free + across @ force
        own = (aim.constraint - slack.constraint * force) / dual.constraint
        slacks = _Four(move, -move, own, (aim.excess + slack.excess * force) / dual.excess)
        low = (aim.low - dual.low * move) / slack.low
        high = (aim.high + dual.high * move) / slack.high
        return _Iterate(move, slacks, _Four(low, high, force, -force))

    predictor = newton(jax.tree.map(lambda s, z: -s * z, slack, dual))
    centre = _gap(point) * (_gap(_moved(point, predictor)) / _gap(point)) ** 3
    aim = jax.tree.map(lambda s, z, ds, dz: centre - s * z - ds * dz, slack, dual, *predictor[1:])
    return _moved(point, newton(aim))


def solved(programme: Programme) -> tuple[Float[Array, " size"], Float[Array, " constraints"]]:
    """The step d, and the multiplier of each constraint, which is at most the price."""
    step, half = (programme.low + programme.high) / 2, (programme.high - programme.low) / 2
    linear = programme.constraints + programme.jacobian @ step
    excess, force = jnp.maximum(-linear, 0) + 1, jnp.full_like(linear, programme.price / 2)
    push = jnp.full_like(step, programme.price + jnp.abs(programme.hessian).max())
    first = _Iterate(
        step, _Four(half, half, linear + excess, excess), _Four(push, push, force, force)
    )

    def advance(carry: tuple[Int[Array, ""], _Iterate]) -> tuple[Int[Array, ""], _Iterate]:
        count, old = carry
        new = _improved(programme, old)
        sound = jnp.isfinite(_gap(new)) & jnp.isfinite(new.step).all()
        kept = jax.tree.map(lambda x, y: jnp.where(sound, x, y), new, old)
        return jnp.where(sound & (_gap(new) > _GAP), count + 1, _MOST_STEPS), kept

    _, last = lax.while_loop(lambda carry: carry[0] < _MOST_STEPS, advance, (jnp.array(0), first))
    return last.step, last.multipliers.constraint
