"""Matrix products of fixed-point numbers, by residues.

The product is taken modulo many primes, each by an ordinary float64 matrix product that is exact,
and put together by the Chinese remainder theorem. The cost is linear in the limbs. Modulo a prime
p ≡ 1 (mod 4), −1 has two square roots; putting each for i turns a complex product into two real
ones instead of four.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxdyn.precision.fixed import BASE, BITS, Limbs, carry, conj, integer_limbs
from jaxdyn.support.native import call, on_cpu

# On a CPU, a product this thin is quicker limb by limb than its numbers can be converted.
_THIN = 96


class _Residues(NamedTuple):
    primes: Float[np.ndarray, "primes 1"]
    inverse_roots: Float[np.ndarray, "primes 1"]
    left: Float[np.ndarray, "2*primes 2*limbs"]
    right: Float[np.ndarray, "2*primes 2*limbs"]
    back: Float[np.ndarray, "limbs+4 primes+1"]


@functools.cache
def _residues(left: int, right: int, limbs: int, inner_bits: int) -> _Residues:
    """The constants for factors of `left` and `right` limbs, summed over 2^inner_bits terms."""
    primes: list[int] = []
    candidate = 2 ** min(BITS, (53 - inner_bits) // 2) - 3
    while math.prod(primes).bit_length() < BITS * (left + right) + inner_bits + 3:
        if all(candidate % q for q in range(3, math.isqrt(candidate) + 1, 2)):
            primes.append(candidate)
        candidate -= 4
    modulus = math.prod(primes)
    roots = [
        next(r for g in range(2, p) if (r := pow(g, p // 4, p)) ** 2 % p == p - 1) for p in primes
    ]

    def centred(x: int, p: int) -> int:
        return (x + p // 2) % p - p // 2

    def weights(count: int, factors: list[int]) -> np.ndarray:
        rows = [
            [centred(f * i << BITS * (count - 1 - k), p) for k in range(count) for i in (1, s * r)]
            for s in (1, -1)
            for p, r, f in zip(primes, roots, factors, strict=True)
        ]
        return np.array(rows, float)

    def placed(x: int) -> list[int]:
        # One limb ahead of the units and three behind the last. Anything higher cancels.
        scaled = (x << BITS * (limbs + 2)) >> BITS * (left + right - 2)
        return integer_limbs(scaled, limbs + 5)[1:]

    return _Residues(
        np.array(primes, float)[:, None],
        np.array([centred(-r, p) for p, r in zip(primes, roots, strict=True)], float)[:, None],
        weights(left, [pow(2 * modulus // p, -1, p) for p in primes]),
        weights(right, [1] * len(primes)),
        np.array([placed(modulus // p) for p in primes] + [placed(-modulus)], float).T,
    )


def _reduce(x: Array, primes: np.ndarray) -> Array:
    return x - primes * jnp.round(x * (1 / primes))


def _by_residues(a: Limbs, b: Limbs, used: Array) -> Limbs:
    (m, inner), n, limbs = a.shape[2:], b.shape[3], max(len(a), len(b))
    table = _residues(len(a), len(b), limbs, inner.bit_length())
    primes, both = table.primes, np.tile(table.primes, (2, 1))
    # Both factors modulo each prime, once for each square root of −1.
    left = _reduce(table.left @ carry(a).reshape(2 * len(a), -1), both).reshape(-1, m, inner)
    right = _reduce(table.right @ carry(b).reshape(2 * len(b), -1), both).reshape(-1, inner, n)
    plus, minus = (left @ right).reshape(2, len(primes), -1)
    real = _reduce(plus + minus, primes)
    imaginary = _reduce(_reduce(plus - minus, primes) * table.inverse_roots, primes)
    # The Chinese remainder theorem. `wraps` counts how often its sum passes the modulus.
    digits = jnp.concatenate([real, imaginary], axis=1)
    wraps = jnp.round((1 / primes).T @ digits)
    total = carry(table.back[:, :-1] @ digits + table.back[:, -1:] * wraps)
    head = total[0] - BASE * jnp.round(total[0] / BASE)
    return total[1 : limbs + 1].at[0].add(BASE * head).reshape(limbs, 2, m, n)


def _by_limbs(a: Limbs, b: Limbs, used: Array) -> Limbs:
    shape = (max(len(a), len(b)), 2, a.shape[2], b.shape[3])
    return call("matmul", jax.ShapeDtypeStruct(shape, a.dtype), a, b, used)


@jax.jit
def product(a: Limbs, b: Limbs, used: ArrayLike = 2**20) -> Limbs:
    """`matmul` without derivatives, of which only the first `used` limbs need be right."""
    thin = min(*a.shape[2:], b.shape[3]) <= _THIN
    return on_cpu(_by_limbs if thin else None, _by_residues, a, b, jnp.asarray(used, int))


def adjoint(x: Limbs) -> Limbs:
    """The conjugate transpose."""
    return conj(x).swapaxes(-1, -2)


@jax.custom_vjp
def matmul(a: Limbs, b: Limbs) -> Limbs:
    """a @ b for matrices with entries below 2^20, to as many limbs as the longer of the two."""
    return product(a, b)


matmul.defvjp(
    lambda a, b: (product(a, b), (a, b)),
    lambda saved, g: (product(g, adjoint(saved[1])), product(adjoint(saved[0]), g)),
)
