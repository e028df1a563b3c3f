"""Constraints g ≥ 0 on what an objective takes, and the ranking of points under them."""

import numbers
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdyn.drives.domains import Domain, Point
from jaxdyn.support.checks import AnyArray

Function = Callable[[Point], Array]

# A constraint counts as met down to minus this.
TOLERANCE = 1e-6


class Readings(NamedTuple):
    """The objective and the constraints of some points."""

    values: Float[np.ndarray, " points"]
    constraints: Float[np.ndarray, "points constraints"]

    @property
    def violations(self) -> Float[np.ndarray, " points"]:
        """How far each point's worst constraint is under zero. NaN counts as infinitely far."""
        return np.nan_to_num(
            np.max(-self.constraints, axis=1, initial=0), nan=np.inf, posinf=np.inf
        )

    @property
    def feasible(self) -> Bool[np.ndarray, " points"]:
        return self.violations <= TOLERANCE

    @property
    def feasible_values(self) -> Float[np.ndarray, " points"]:
        """The objective, or NaN where a constraint is broken."""
        return np.where(self.feasible, self.values, np.nan)


def checked_constraints(constraints: Sequence[Function]) -> tuple[Function, ...]:
    """A user's list of constraints."""
    if not isinstance(constraints, Sequence) or not all(map(callable, constraints)):
        raise TypeError(
            "constraints must be a list of functions, each of which has to end at 0 or above, as "
            "in constraints=[lambda drive: fidelity(drive) - 0.9]."
        )
    return tuple(constraints)


def flattened(function: Function, number: int) -> Function:
    """A function that gives a vector of real numbers. Number 0 is the objective."""

    def checked(point: Point) -> Float[Array, " values"]:
        value = function(point)
        is_real = isinstance(value, numbers.Real | np.ndarray | jax.Array) and jnp.issubdtype(
            jnp.result_type(value), jnp.floating
        )
        if number == 0 and (not is_real or jnp.ndim(value)):
            raise TypeError(
                "The objective must return one real number. Take its sum, one of its entries or "
                "its real part; if it gives a pair, pass has_aux=True."
            )
        if not is_real or not jnp.size(value):
            raise TypeError(
                f"constraints[{number - 1}] must return real numbers that are to end at 0 or "
                "above. For x ≥ y return x − y, and not the comparison."
            )
        return jnp.ravel(value).astype(float)

    return checked


def side_by_side(objective: Function, constraints: Sequence[Function]) -> list[Function]:
    """The objective and then the constraints, each as a vector."""
    return [flattened(function, k) for k, function in enumerate((objective, *constraints))]


def count_of(constraints: Sequence[Function], family: Domain) -> int:
    """How many numbers the constraints give."""
    functions = [flattened(function, k + 1) for k, function in enumerate(constraints)]
    if not functions:
        return 0
    shapes = jax.eval_shape(
        lambda x: [f(family.drive(x)) for f in functions], jnp.zeros(family.size)
    )
    return sum(shape.size for shape in shapes)


def fine_for(
    constraints: Float[AnyArray, "*points constraints"],
    multipliers: Float[AnyArray, "*points constraints"],
) -> Float[AnyArray, "*points"]:
    """Several times what a point has gained by going under zero, though within the tolerance.

    Near the edge of what is possible that gain is large: a gate that may be 1e-6 worse is 1e-3
    shorter. Without a fine, such a point would rank above the true optimum.
    """
    return 10 * (multipliers * (-constraints).clip(min=0)).sum(axis=-1)
