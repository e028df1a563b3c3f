"""The largest singular values from matrix products alone, and the measured weight of the rest.

Subspace iteration (Halko, Martinsson and Tropp, arXiv:0909.4061) gives A = U·Σ·V† + R. Taking R·V
out of the leading columns leaves those values exact, so its norm bounds their errors, provided that
R holds nothing larger than they are.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from jaxdyn.precision.linalg import safe_svd, singly
from jaxdyn.support.rules import Arrays, Indices, Moving, Rule

Mesh = jax.sharding.Mesh | None
Matrix = Complex[Array, "m n"]

# Up to this many values, finding them all costs no more than finding a few.
_SMALL = 256
_MOST_ROUNDS = 200
# ‖M·Ω‖ < ‖M‖₂/2, for this many Gaussian columns Ω, has a probability of 1e-23.
_PROBES = 16


class _Leading(NamedTuple):
    u: Complex[Array, "m width"]
    values: Float[Array, " width"]
    v: Complex[Array, "n width"]
    image: Complex[Array, "m width"]

    @property
    def misses(self) -> Float[Array, " width"]:
        """‖A·v − σ·u‖ for each value."""
        return jnp.linalg.norm(self.image - self.u * self.values[None], axis=0)


class _Iteration(NamedTuple):
    """`stalled` counts the rounds since the miss was last at its `least`."""

    found: _Leading
    least: Float[Array, ""]
    stalled: Int[Array, ""]
    rounds: Int[Array, ""]


class _Powers(NamedTuple):
    """Probes of unit norm, the log of what they have grown by, and the best bound so far."""

    probes: Complex[Array, "n probes"]
    growth: Float[Array, ""]
    rounds: Int[Array, ""]
    bound: Float[Array, ""]


class _Basis(NamedTuple):
    """The listed values with their vectors, the level of noise, and the weight of the rest."""

    u: Complex[Array, "m count"]
    values: Float[Array, " count"]
    v: Complex[Array, "n count"]
    noise: Float[Array, ""]
    weight: Float[Array, ""]


def _by_rows(x: Array, mesh: Mesh) -> Array:
    if mesh is None or len(x) % mesh.size:
        return x
    return lax.with_sharding_constraint(x, jax.NamedSharding(mesh, jax.P(*mesh.axis_names)))


def _orthonormal(x: Complex[Array, "m width"], mesh: Mesh) -> Complex[Array, "m width"]:
    """A basis for the columns. Each device factorises its own rows, and shares only a triangle."""
    if mesh is None or len(x) % mesh.size:
        return singly(jnp.linalg.qr, x)[0]
    own, triangles = singly(jnp.linalg.qr, _by_rows(x.reshape(mesh.size, -1, x.shape[1]), mesh))
    joint = singly(jnp.linalg.qr, triangles.reshape(-1, x.shape[1]))[0]
    return (own @ joint.reshape(mesh.size, -1, x.shape[1])).reshape(x.shape)


def _gaussian(seed: int, *shape: int) -> Array:
    return jax.random.normal(jax.random.key(seed), shape, complex)


def _iterate(matrix: Matrix, count: int, noise: Array, mesh: Mesh) -> _Leading:
    def refined(image: Array) -> _Leading:
        basis = _orthonormal(image, mesh)
        turn, values, vh = safe_svd(basis.conj().T @ matrix)
        return _Leading(basis @ turn, values, vh.conj().T, matrix @ vh.conj().T)

    def again(carry: _Iteration) -> _Iteration:
        found, least, stalled, rounds = carry
        found = refined(found.image)
        miss = jnp.linalg.norm(found.misses[:count])
        return _Iteration(
            found, jnp.minimum(miss, least), jnp.where(miss < least, 0, stalled + 1), rounds + 1
        )

    def unfinished(carry: _Iteration) -> Array:
        return (carry.least > noise / 4) & (carry.stalled < 3) & (carry.rounds < _MOST_ROUNDS)

    n = matrix.shape[1]
    width = min(count + max(count // 2, 16), n)
    sketch = matrix @ _gaussian(0, n, width)
    empty = _Leading(sketch, jnp.zeros(width), jnp.zeros((n, width), complex), sketch)
    return lax.while_loop(
        unfinished, again, _Iteration(empty, jnp.array(np.inf), *jnp.zeros(2, int))
    ).found


def _largest_bound(remainder: Matrix, enough: Array) -> Float[Array, ""]:
    """A bound on the 2-norm: the Frobenius norm or, if that is not `enough`, powers on probes."""

    def again(carry: _Powers) -> _Powers:
        probes, growth, rounds, bound = carry
        image = remainder @ probes
        back = (image.conj().T @ remainder).conj().T
        size = jnp.linalg.norm(back)
        growth += jnp.log(size)
        return _Powers(
            back / size, growth, rounds + 1, jnp.fmin(bound, jnp.exp(growth / (2 * rounds + 2)))
        )

    start = _Powers(
        _gaussian(1, remainder.shape[1], _PROBES),
        jnp.log(2.0),
        jnp.array(0),
        jnp.linalg.norm(remainder),
    )
    return lax.while_loop(
        lambda c: (c.bound > enough) & (c.rounds < _MOST_ROUNDS), again, start
    ).bound


def _overshoot(found: _Leading, count: int, largest: Array) -> Float[Array, ""]:
    """The least share by which the rest has to shrink, for none of it to pass the listed values.

    A level lies above all of the rest if the Schur complement of level² − rest·rest† is positive.
    """
    shares = np.append(0.0, 2.0 ** -np.arange(52, 0, -0.25))
    levels = (found.values[count - 1] / (1 - shares))[:, None]
    others, misses = found.values[None, count:], found.misses[None, count:]
    pull = jnp.sum((others * misses) ** 2 / jnp.maximum(levels**2 - others**2, 1e-300), axis=1)
    return jnp.min(jnp.where(levels[:, 0] ** 2 >= largest**2 + pull, shares, 1))


@dataclasses.dataclass(frozen=True)
class _Truncation(Rule):
    """From a tall matrix to its values and the weight of the rest. `fixed` is a `_Basis`."""

    first_order_only = "with count= on a large state. Leave count= out."

    def _rest(self, fixed: Arrays, matrix: Matrix) -> Matrix:
        u, values, v, *_ = fixed
        rest = matrix - (u * values[None]) @ v.conj().T
        # Rounding errors along the large values would swamp the gradient of a small tail.
        rest -= u @ (u.conj().T @ rest)
        return rest - (rest @ v) @ v.conj().T

    def value(self, fixed: Arrays, inputs: Arrays) -> Arrays:
        basis = _Basis(*fixed)
        return basis.values, basis.weight

    def tangent(self, fixed: Arrays, inputs: Arrays, outputs: Arrays, tangents: Moving) -> Arrays:
        u, values, v, noise, _ = fixed
        change = jnp.sum(u.conj() * (tangents[0] @ v), axis=0).real * (values > noise)
        return change, 2 * jnp.vdot(self._rest(fixed, inputs[0]), tangents[0]).real

    def pullback(
        self, fixed: Arrays, inputs: Arrays, outputs: Arrays, cotangents: Arrays, wanted: Indices
    ) -> Arrays:
        u, values, v, noise, _ = fixed
        values_bar, rest_bar = cotangents
        listed = (u * (values_bar * (values > noise))[None]) @ v.conj().T
        return ((listed + 2 * rest_bar * self._rest(fixed, inputs[0])).conj(),)


def is_worth_it(size: int, count: int) -> bool:
    """Whether `count` of so many values are found more quickly than all of them."""
    return size > max(_SMALL, 4 * count)


def leading_values(
    matrix: Matrix, count: int, noise: Float[Array, ""], mesh: Mesh = None
) -> tuple[Float[Array, " count"], Float[Array, ""], Float[Array, ""]]:
    """The largest values, the summed squares of the rest, and a bound on the error of each.

    Values beneath `noise` have no derivatives. The longer side stays split over the `mesh`.
    """
    matrix = _by_rows(matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T, mesh)
    fixed, noise = lax.stop_gradient((matrix, noise))
    found = _iterate(fixed, count, noise, mesh)
    remainder = fixed - (found.u * found.values[None]) @ found.v.conj().T
    weight = jnp.sum(found.values[count:] ** 2) + jnp.linalg.norm(remainder) ** 2
    # Nothing is gained by a bound far under the last value, or within the noise.
    last, after = found.values[count - 1], found.values[-1]
    largest = _largest_bound(remainder, jnp.maximum((last + after) / 2, noise))
    error = jnp.linalg.norm(found.misses[:count])
    error += _overshoot(found, count, largest) * jnp.sqrt(weight)
    basis = _Basis(found.u[:, :count], found.values[:count], found.v[:, :count], noise, weight)
    values, rest = _Truncation()(basis, (matrix,))
    return values, rest, error
