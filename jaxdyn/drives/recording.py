"""A user's function as it is now, with all that it reads, in a form that compiled code can take.

`jax.jit` knows a function by its identity, and so misses a change in a variable that the function
reads. A recording is known by the operations and the numbers in it.
"""

import dataclasses
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, Float

from jaxdyn._checks import is_traced


@dataclasses.dataclass(frozen=True)
class _Program:
    key: Hashable
    jaxpr: core.Jaxpr = dataclasses.field(compare=False)


class Recording(eqx.Module):
    """A function of one array. `parameters` lists the constants that may have derivatives."""

    constants: tuple[Any, ...]
    parameters: tuple[int, ...] = eqx.field(static=True)
    program: _Program = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        return jax.core.eval_jaxpr(self.program.jaxpr, self.constants, x)[0]

    def with_parameters(self, values: Sequence[Array]) -> "Recording":
        """The same function at other values of its parameters."""
        changed = dict(zip(self.parameters, values, strict=True))
        constants = tuple(changed.get(i, x) for i, x in enumerate(self.constants))
        return dataclasses.replace(self, constants=constants)

    def switches(self, x: Array) -> Float[Array, " switches"]:
        """Numbers that pass through zero where the function changes branch, and so may jump."""
        found = _switches(self.program.jaxpr, self.constants, [x])
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, found)])


def record(function: Callable[[Array], Any], example: Array) -> Recording:
    """`function`, traced afresh for arguments like `example`."""
    closed = jax.make_jaxpr(lambda x: jnp.asarray(function(x)))(example)
    constants = tuple(x if isinstance(x, jax.Array) else np.array(x) for x in closed.consts)
    parameters = tuple(
        i for i, x in enumerate(constants) if is_traced(x) and eqx.is_inexact_array(x)
    )
    return Recording(constants, parameters, _Program(_key(closed.jaxpr), closed.jaxpr))


def _key(x: Any) -> Hashable:
    """Equal only for programs that compute the same. What cannot be compared is unequal."""
    if isinstance(x, core.Jaxpr | core.ClosedJaxpr):
        names: dict[Any, int] = {}

        def listed(variables: Sequence[Any]) -> Hashable:
            return tuple(
                (
                    v.aval,
                    _key(v.val) if isinstance(v, core.Literal) else names.setdefault(v, len(names)),
                )
                for v in variables
            )

        jaxpr = getattr(x, "jaxpr", x)
        head = (_key(getattr(x, "consts", ())), listed(jaxpr.constvars), listed(jaxpr.invars))
        steps = tuple(
            (e.primitive, _key(list(e.params.items())), listed(e.invars), listed(e.outvars))
            for e in jaxpr.eqns
        )
        return head, steps, listed(jaxpr.outvars)
    if isinstance(x, tuple | list):
        return tuple(map(_key, x))
    if not is_traced(x) and eqx.is_array_like(x) and not hasattr(x, "_impl"):
        return np.shape(x), np.asarray(x).dtype, np.asarray(x).tobytes()
    try:
        hash(x)
    except TypeError:
        return object()
    return object() if is_traced(x) else x


def _off_grid(x: Array) -> Array:
    return x - jnp.round(x)


# For each operation that can jump, what is zero at the jump.
_SWITCHES: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(["lt", "le", "gt", "ge", "lt_to", "le_to"], jnp.subtract),
    **dict.fromkeys(["floor", "ceil", "to_integer"], _off_grid),
    "sign": lambda x: x,
    "round": lambda x: _off_grid(x + 0.5),
    "rem": lambda x, y: _off_grid(x / y),
    "searchsorted": lambda knots, x: jnp.subtract.outer(knots, x),
}


def _operation(equation: Any) -> str:
    name = equation.primitive.name
    if name == "convert_element_type" and jnp.issubdtype(equation.params["new_dtype"], jnp.integer):
        return "to_integer"
    return "searchsorted" if "searchsorted" in str(equation.params.get("name")) else name


def _switches(jaxpr: core.Jaxpr, constants: Sequence[Any], args: Sequence[Any]) -> Iterator[Array]:
    chosen = [e for e in jaxpr.eqns if _operation(e) in (*_SWITCHES, "jit", "cond")]
    watching = jaxpr.replace(outvars=[v for e in chosen for v in e.invars])
    values = iter(jax.core.eval_jaxpr(watching, constants, *args) if chosen else ())
    for equation in chosen:
        operation, operands = _operation(equation), [next(values) for _ in equation.invars]
        if operation in ("jit", "cond"):
            for inner in equation.params.get("branches") or [equation.params["jaxpr"]]:
                body = getattr(inner, "jaxpr", inner)
                yield from _switches(body, inner.consts, operands[operation == "cond" :])
        elif jnp.issubdtype(jnp.result_type(*operands), jnp.floating):
            yield _SWITCHES[operation](*operands)
