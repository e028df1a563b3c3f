"""Basis states listed by their *charge*, which is the sum of the local indices."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, Shaped

from jaxdyn.support.checks import AnyArray
from jaxdyn.support.rules import Arrays


def charge_counts(dims: Sequence[int], most: int, kind: type) -> list[np.ndarray]:
    """For each k, how many basis states of dims[k:] have each charge up to `most`."""
    counts: list[np.ndarray] = [np.eye(1, most + 1, dtype=kind)[0]]
    for d in reversed(dims):
        counts.append(np.convolve(counts[-1], np.ones(min(d, most + 1), kind))[: most + 1])
    return counts[::-1]


def on_device(table: np.ndarray) -> Array:
    """A small table of integers. The barrier keeps XLA from expanding it while it compiles."""
    return lax.optimization_barrier(jnp.asarray(table))


def _gathered(x: Array, index: Array) -> Array:
    return x.at[..., index].get(mode="clip", wrap_negative_indices=False)


@jax.custom_jvp
def looked_up(x: Shaped[Array, "*b n"], index: Int[Array, "..."]) -> Shaped[Array, "..."]:
    """x[..., index], with the index clipped to its range."""
    return _gathered(x, index)


@looked_up.defjvp
def _(primals: Arrays, tangents: Arrays) -> tuple[Array, Array]:
    # In the reverse pass a GPU would scatter complex numbers one at a time.
    index, change = primals[1], tangents[0]
    parts = [
        _gathered(x, index) for x in (change.real, change.imag)[: 1 + jnp.iscomplexobj(change)]
    ]
    return looked_up(*primals), lax.complex(*parts) if len(parts) > 1 else parts[0]


@dataclasses.dataclass(frozen=True)
class Basis:
    """The basis states of some sites with charges from `low` to `high`, in order of charge."""

    dims: tuple[int, ...]
    low: int
    high: int

    @functools.cached_property
    def digits(self) -> Int[np.ndarray, "states sites"]:
        """The local indices of each state."""
        digits, charges, room = np.zeros((1, 0), np.int32), np.zeros(1, int), sum(self.dims)
        for site, d in enumerate(self.dims):
            room -= d
            more = charges[:, None] + np.arange(d)
            most = more + room - (len(self.dims) - site - 1)
            old, new = np.nonzero((more <= self.high) & (most >= self.low))
            digits, charges = np.column_stack([digits[old], new.astype(np.int32)]), more[old, new]
        return digits[np.argsort(charges, kind="stable")]

    @functools.cached_property
    def charges(self) -> Int[np.ndarray, " states"]:
        return self.digits.sum(axis=1)

    @functools.cached_property
    def starts(self) -> Int[np.ndarray, " high+2"]:
        """The first state of each charge."""
        return np.searchsorted(self.charges, np.arange(self.high + 2))

    @property
    def codes(self) -> Int[np.ndarray, " states"]:
        """The place of each state in the whole space of these sites."""
        strides = [math.prod(self.dims[site + 1 :]) for site in range(len(self.dims))]
        return self.digits @ np.array(strides, int)

    def number(
        self, digits: Sequence[AnyArray], table: Callable[[np.ndarray], AnyArray] = np.asarray
    ) -> AnyArray:
        """The place in this basis of the states that have digits[k] on site k."""
        left = sum(digits, 0)
        place = table(self.starts)[left]
        # A count may overflow, but the differences that are used are small, and so exact.
        for digit, counts in zip(digits, charge_counts(self.dims, self.high, int)[1:], strict=True):
            within = table(np.cumsum(counts))
            place, left = place + within[left] - within[left - digit], left - digit
        return place


class Block(NamedTuple):
    """A charge of the first side, and the states of each side that go with it."""

    charge: int
    rows: range
    columns: range


def charges_of(dims: tuple[int, ...], xp: ModuleType) -> AnyArray:
    """The charge of every basis state."""
    halves = (dims[: len(dims) // 2], dims[len(dims) // 2 :])
    a, b = (np.indices(half, np.int16).sum(axis=0, dtype=np.int16).ravel() for half in halves)
    return (xp.asarray(a)[:, None] + xp.asarray(b)).ravel()
