"""exp(−iK)x from a Krylov space (Saad, SIAM J. Numer. Anal. 29, 209 (1992)).

Each vector is made orthogonal to the last two only. For a Hermitian K that is Lanczos's method,
and for any other it is still a basis in which K is tridiagonal. The error is at most the product
of the m subdiagonal entries over m!, unless exp(−iK) grows (Jawecki, Auzinger and Koch,
arXiv:1809.03369).
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact, Int

from jaxdyn.precision.linalg import safe_eigh
from jaxdyn.support import native
from jaxdyn.support.rules import Arrays, Rule
from jaxdyn.tensors.variational.environments import Effective

# The small exponential takes steps of at most this norm, each by a series of this order.
_NORM, _ORDER = 2.0, 22


Operator = Effective | Callable[[Array], Array]


class Space(NamedTuple):
    """A Krylov space. The vectors beyond `size` are not to be read.

    Attributes:
        bands: Column j of K: its entries above, on and below the diagonal.
        norm: That of the first vector, before it was normalised.
        error: The bound on the error of exp(−iK) on it, relative to `norm`.
    """

    vectors: Inexact[Array, "most *shape"]
    bands: Inexact[Array, "most 3"]
    size: Int[Array, ""]
    norm: Float[Array, ""]
    error: Float[Array, ""]

    def combined(
        self, shares: Inexact[Array, " most"], part: Callable[[Array], Array] = lambda x: x
    ) -> Array:
        """Σ_j shares[j] · vectors[j], or one part of that."""

        def add(j: Array, total: Array) -> Array:
            return total + shares[j] * part(self.vectors[j])

        return lax.fori_loop(0, self.size, add, jnp.zeros_like(part(self.vectors[0])))


def _inner(a: Array, b: Array) -> Array:
    return jnp.sum(a.conj() * b)


def _normalised(x: Array) -> tuple[Array, Array]:
    norm = jnp.sqrt(_inner(x, x).real)
    return x * (1 / jnp.where(norm > 0, norm, 1)), norm


class _Growing(NamedTuple):
    space: Space
    previous: Array
    newest: Array


def space_of(apply: Operator, x: Array, tolerance: Array, most: int) -> Space:
    """The least space, of up to `most` vectors, whose error is within `tolerance`."""
    if not isinstance(apply, Effective):
        return _grown(apply, x, tolerance, most)
    operator = (apply.left, apply.right, *([] if apply.core is None else [apply.core]))
    return Space(*_Space(most)((), (tolerance, x, *operator)))


@dataclasses.dataclass(frozen=True)
class _Space(Rule):
    """A rule, so that only the form of the device at hand is traced. It has no derivatives."""

    most: int
    in_kernel: bool = False

    def value(self, fixed: Arrays, inputs: Arrays) -> Arrays:
        tolerance, x, left, right, *core = inputs
        if not self.in_kernel:
            return _grown(
                Effective(left, core[0] if core else None, right), x, tolerance, self.most
            )
        core = core or [jnp.eye(left.shape[1], dtype=x.dtype)[:, None, None]]
        return native.call("krylov", self.shapes(fixed, inputs), tolerance, left, *core, right, x)

    def pullback(self, *arguments: object) -> Arrays:  # type: ignore[override]
        raise NotImplementedError("A Krylov space is not differentiated. See changes.py.")

    def shapes(self, fixed: Arrays, inputs: Arrays) -> Sequence[jax.ShapeDtypeStruct]:
        x, of = inputs[1], jax.ShapeDtypeStruct
        numbers = (of((), np.dtype(kind)) for kind in (int, float, float))
        return of((self.most, *x.shape), x.dtype), of((self.most, 3), x.dtype), *numbers

    def on_cpu(self) -> Rule:
        return _Space(self.most, native.available())


def _grown(apply: Operator, x: Array, tolerance: Array, most: int) -> Space:
    def grow(carry: _Growing) -> _Growing:
        (vectors, bands, size, norm, error), previous, newest = carry
        image = apply(newest)
        above, diagonal = _inner(previous, image), _inner(newest, image)
        following, below = _normalised(image - above * previous - diagonal * newest)
        space = Space(
            lax.dynamic_update_index_in_dim(vectors, newest, size, 0),
            lax.dynamic_update_index_in_dim(bands, jnp.stack([above, diagonal, below]), size, 0),
            size + 1,
            norm,
            error * below / (size + 1),
        )
        return _Growing(space, newest, following)

    def unfinished(carry: _Growing) -> Array:
        return (carry.space.size < most) & (carry.space.error > tolerance)

    first, norm = _normalised(x)
    vectors, bands = jnp.zeros((most, *x.shape), x.dtype), jnp.zeros((most, 3), x.dtype)
    empty = Space(vectors, bands, jnp.zeros((), int), norm, jnp.ones(()))
    return lax.while_loop(unfinished, grow, _Growing(empty, 0 * first, first)).space


def shares_at(space: Space, times: Float[Array, " times"]) -> Complex[Array, "times most"]:
    """The coordinates of exp(−iKt)x in the space, for times within ±1."""
    above, diagonal, below = space.bands.T
    used = jnp.arange(len(diagonal)) < space.size
    # The energy of the whole chain is only a phase, and is taken out.
    centre = diagonal[0].real
    upper, middle = jnp.roll(above, -1), (diagonal - centre) * used
    lower = jnp.roll(below, 1).at[0].set(0) * used
    norm = jnp.max(jnp.abs(upper) + jnp.abs(middle) + jnp.abs(lower))
    steps = jnp.ceil(jnp.nan_to_num(norm / _NORM).clip(1, 1e3)).astype(int)
    factor = (-1j * times / steps)[:, None]

    def horner(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        start, total = carry
        order = _ORDER - k % _ORDER
        wide = jnp.pad(total, ((0, 0), (1, 1)))
        image = lower[None] * wide[:, :-2] + middle[None] * total + upper[None] * wide[:, 2:]
        total = start + factor / order * image
        return jnp.where(order == 1, total, start), total

    start = jnp.exp(-1j * centre * times)[:, None] * space.norm * np.eye(1, len(diagonal))
    return lax.fori_loop(0, steps * _ORDER, horner, (start, start))[1]


def exponential(
    apply: Operator, x: Array, time: Array | float, tolerance: Array, most: int
) -> tuple[Array, Float[Array, ""]]:
    """exp(−iK · time)x for a time of ±1, and a bound on its relative error."""
    space = space_of(apply, x, tolerance, most)
    return space.combined(shares_at(space, jnp.full(1, time))[0]), space.error


def lowest_in(space: Space) -> tuple[Float[Array, ""], Array]:
    """The lowest Ritz value of a Hermitian operator, and its vector."""
    _, diagonal, below = space.bands.real.T
    # A vector that follows a vanishing one is only rounding. The operator has about unit norm.
    is_exhausted = jnp.cumsum(jnp.roll(below, 1).at[0].set(1) < 1e-12) > 0
    used = (jnp.arange(len(diagonal)) < space.size) & ~is_exhausted
    # The rows that are not used lie above the first entry, and so above the lowest value.
    centred, beside = jnp.where(used, diagonal - diagonal[0], 1), below[:-1] * used[1:]
    values, vectors = safe_eigh(jnp.diag(centred) + jnp.diag(beside, 1) + jnp.diag(beside, -1))
    return values[0] + diagonal[0], space.combined(vectors[:, 0])
