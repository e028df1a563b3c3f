"""A user's function as it is now, with all that it reads, in a form that compiled code can take.

`jax.jit` knows a function by its identity, and so misses a change in a variable that the function
reads. A recording is known by the operations and the numbers in it.
"""

import dataclasses
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxdyn.support import unstable
from jaxdyn.support.checks import is_traced


@dataclasses.dataclass(frozen=True)
class _Program:
    key: Hashable
    jaxpr: unstable.Jaxpr = dataclasses.field(compare=False)


class Recording(eqx.Module):
    """A function of one array. `parameters` lists the constants that may have derivatives."""

    constants: tuple[Array | np.ndarray, ...]
    parameters: tuple[int, ...] = eqx.field(static=True)
    program: _Program = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        return unstable.run_program(self.program.jaxpr, self.constants, x)[0]

    @property
    def point(self) -> list[Array]:
        """The values of the parameters."""
        return [cast(Array, self.constants[i]) for i in self.parameters]

    def with_parameters(self, values: Sequence[Array]) -> "Recording":
        """The same function at other values of its parameters."""
        changed = dict(zip(self.parameters, values, strict=True))
        constants = tuple(changed.get(i, x) for i, x in enumerate(self.constants))
        return dataclasses.replace(self, constants=constants)

    def switches(self, x: Array) -> Float[Array, " switches"]:
        """Numbers that pass through zero where the function changes branch. Jumps come first."""
        found = sorted(
            _switches(self.program.jaxpr, self.constants, x), key=lambda x: x[0] in _KINKS
        )
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(gaps) for _, gaps in found)])


def record(function: Callable[[Array], ArrayLike], example: Array) -> Recording:
    """`function`, traced afresh for arguments like `example`."""
    closed = jax.make_jaxpr(lambda x: jnp.asarray(function(x)))(example)
    constants = tuple(x if isinstance(x, jax.Array) else np.array(x) for x in closed.consts)
    parameters = tuple(
        i for i, x in enumerate(constants) if is_traced(x) and eqx.is_inexact_array(x)
    )
    return Recording(
        constants, parameters, _Program(unstable.program_key(closed.jaxpr), closed.jaxpr)
    )


def _off_grid(x: Array) -> Array:
    return x - jnp.round(x)


def _between_neighbours(*operands: Array, axes: Sequence[int]) -> Array:
    """The gaps between the sorted values, one of which closes where their order changes."""
    x = jnp.moveaxis(operands[0], axes, range(len(axes)))
    return jnp.diff(jnp.sort(x.reshape(-1, *x.shape[len(axes) :]), axis=0), axis=0)


# For each operation that can jump, what is zero at the jump.
_JUMPS: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(["lt", "le", "gt", "ge", "lt_to", "le_to"], jnp.subtract),
    **dict.fromkeys(["floor", "ceil", "to_integer"], _off_grid),
    # The sign bit is read through a cast, and atan2(y, x) has its branch cut at y = 0.
    **dict.fromkeys(["sign", "bitcast_convert_type", "atan2"], lambda x, *_: x),
    **dict.fromkeys(["argmin", "argmax", "sort"], _between_neighbours),
    "round": lambda x: _off_grid(x + 0.5),
    "rem": lambda x, y: _off_grid(x / y),
    "searchsorted": lambda knots, x: jnp.subtract.outer(knots, x),
}
# These only bend, but a quotient or an == can make a jump of that.
_KINKS: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(["max", "min"], jnp.subtract),
    **dict.fromkeys(["reduce_max", "reduce_min"], _between_neighbours),
    "abs": lambda x: x,
    "clamp": lambda low, x, high: jnp.stack([x - low, x - high]),
}
_SWITCHES = _JUMPS | _KINKS


def _switches(
    jaxpr: unstable.Jaxpr, constants: Sequence[ArrayLike], x: Array
) -> Iterator[tuple[str, Array]]:
    """Each operation that switches, with the numbers that are zero where it does."""
    for name, operands, axes in unstable.operations_in(jaxpr, constants, [x], list(_SWITCHES)):
        if (switch := _SWITCHES[name]) is _between_neighbours:
            if jnp.issubdtype(jnp.result_type(operands[0]), jnp.floating):
                yield name, switch(*operands, axes=axes)
        elif jnp.issubdtype(jnp.result_type(*operands), jnp.floating):
            yield name, switch(*operands)
