"""Stacks of states or spectra, which behave like sequences."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import numpy as np

Kind = TypeVar("Kind")


class Picklable(eqx.Module):
    """Something whose older pickles get the defaults of the fields that they lack.

    Without them it would be a pytree of another structure than a new object's.
    """

    def __setstate__(self, state: dict[str, object]) -> None:
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, state.get(field.name, field.default))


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

    def __getitem__(self, index: Any) -> Self:
        len(self)
        parts = index if isinstance(index, tuple) else (index,)
        if any(x is Ellipsis for x in parts) or sum(x is not None for x in parts) > len(
            self._stack
        ):
            raise IndexError(f"The stack has shape {self._stack}. Give an index for each axis.")
        for x, length in zip(parts, self._stack, strict=False):
            if isinstance(x, int | np.integer) and not -length <= x < length:
                raise IndexError(f"There are {length} in the stack; {x} is out of range.")
        index = np.asarray(index) if isinstance(index, list) else index
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))


def unchecked(kind: type[Kind], **fields: Any) -> Kind:
    """An instance with these fields, which the library computed, and so need no checks."""
    instance = object.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
    return instance
