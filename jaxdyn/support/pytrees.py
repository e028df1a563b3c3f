"""What the library's pytrees share: old pickles load, and stacks behave like sequences."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

Tree = TypeVar("Tree")


Index = ArrayLike | slice | list[int] | tuple[ArrayLike | slice | None, ...]


class Picklable(eqx.Module):
    """Something whose older pickles get the defaults of the fields that they lack.

    Without them it would be a pytree of another structure than a new object's.
    """

    def __setstate__(self, state: dict[str, object]) -> None:
        state = self._upgraded(state)
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, state.get(field.name, field.default))

    @staticmethod
    def _upgraded(fields: dict[str, Any]) -> dict[str, object]:
        """The fields of a pickle in today's form, where an earlier release had others."""
        return fields


class Stackable(Picklable):
    """Something whose arrays may all have the same leading axes."""

    @property
    def _stack(self) -> tuple[int, ...]:
        return self.error.shape  # type: ignore[attr-defined]

    def __len__(self) -> int:
        if not self._stack:
            raise TypeError(
                f"This {type(self).__name__} is not a stack, so it has no length and takes no "
                "index. Its numbers are in its attributes, such as .vector or .values."
            )
        return self._stack[0]

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Index) -> Self:
        len(self)
        parts = index if isinstance(index, tuple) else (index,)
        if any(x is Ellipsis for x in parts) or sum(x is not None for x in parts) > len(
            self._stack
        ):
            raise IndexError(f"The stack has shape {self._stack}. Give an index for each axis.")
        for x, length in zip(parts, self._stack, strict=False):
            if isinstance(x, int | np.integer) and not -length <= x < length:
                raise IndexError(f"There are {length} in the stack; {x} is out of range.")
        return self._picked(np.asarray(index) if isinstance(index, list) else index)

    def _picked(self, index: Index) -> Self:
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))


def unchecked(kind: type[Tree], **fields: object) -> Tree:
    """An instance with these fields, which the library computed, and so need no checks."""
    instance = object.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
    return instance


def replaced(tree: Tree, **fields: object) -> Tree:
    """A copy with other values in some fields, which need no checks."""
    return unchecked(type(tree), **vars(tree) | fields)


def for_each(function: Callable[..., Tree], *stacks: Stackable) -> Tree:
    """`function` of single members, over stacks whose shapes broadcast from the left."""
    if not any(x._stack for x in stacks):
        return function(*stacks)
    if len({len(x) for x in stacks if x._stack}) > 1:
        raise ValueError("The two stacks differ in length. Give equal ones, or one single state.")
    axes = [0 if x._stack else None for x in stacks]
    return jax.vmap(functools.partial(for_each, function), axes)(*stacks)


def at_times(states: Tree, times: Float[Array, " times"] | None) -> Tree:
    """A stack at the sorted times, put in the order of `times`. For None, its one member."""
    index = 0 if times is None else jnp.argsort(jnp.argsort(times))
    return jax.tree.map(lambda leaf: leaf[index], states)
