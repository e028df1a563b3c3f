"""Complex fixed-point numbers, as JAX arrays of *limbs*.

An array of shape (limbs, 2, ...) stands for Σ_l (x[l, 0] + i x[l, 1]) · 2^(−21 l). Each entry is a
float64 that holds an integer, so sums and products of entries are exact whatever XLA fuses or
reorders. In *tidy* form no entry after limb 0 is much above 2^20, and thousands of products can be
added without rounding. Sums, signs and indexing are those of plain arrays.

Under `jax.vjp` a cotangent is a fixed-point number too, and holds ∂/∂Re + i ∂/∂Im. That is not the
calculus of the limbs as real numbers, so only `wide_form.py` may differentiate this code.
"""

import functools
import math
from collections.abc import Sequence
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from jaxdyn.support.checks import integer
from jaxdyn.support.native import call, on_cpu

BITS = 21
BASE = 2.0**BITS
# Weights down to 10^(−2·digits), with room to spare, have to fit a float64.
MAX_DIGITS = 140
# These keep a value at the floor good to eight digits, after the rounding of a long evolution.
_GUARD_DIGITS = 14

Limbs = Float[Array, "limbs 2 *shape"]


def limbs_for(digits: int) -> int:
    """The number of limbs that serves a request for `digits`."""
    integer(digits, "digits", 1, MAX_DIGITS)
    return math.ceil((digits + _GUARD_DIGITS) * math.log2(10) / BITS) + 2


def unit(limbs: int) -> float:
    """A bound on the error of one product of numbers below 1, cut off at `limbs`."""
    return BASE ** (2 - limbs)


def two_to(k: ArrayLike) -> Float[Array, "*shape"]:
    """2^k exactly, for integer k; zero beneath the range of float64."""
    biased = jnp.clip(jnp.asarray(k, jnp.int64) + 1023, 0, 2046)
    return lax.bitcast_convert_type(biased << 52, jnp.float64)


def exponent_above(x: ArrayLike) -> Int[Array, "*shape"]:
    """The least k with |x| < 2^k, and 0 for 0."""
    return jnp.frexp(jnp.abs(lax.stop_gradient(jnp.asarray(x))))[1].astype(int)


def _places(limbs: int, ndim: int) -> np.ndarray:
    return BITS * np.arange(limbs).reshape(-1, *[1] * (ndim - 1))


@functools.partial(jax.jit, static_argnums=1)
def from_float(x: ArrayLike, limbs: int, exponent: ArrayLike = 0) -> Limbs:
    """x · 2^exponent, exactly as far as the limbs reach."""
    planes = jnp.stack([jnp.real(x), jnp.imag(x)]).astype(float)
    mantissa, own = jnp.frexp(planes)
    places = _places(limbs, planes.ndim + 1)
    scaled = mantissa * two_to(jnp.minimum(own + exponent + places, 100))
    return jnp.round(scaled) - jnp.where(places > 0, BASE * jnp.round(scaled / BASE), 0)


@jax.jit
def to_float(x: Limbs, exponent: ArrayLike = 0) -> Complex[Array, "*shape"]:
    """The tidy number x · 2^exponent, rounded to complex128."""
    planes = jnp.sum(x * two_to(exponent - _places(len(x), x.ndim)), axis=0)
    return lax.complex(planes[0], planes[1])


def integer_limbs(value: int, limbs: int) -> list[int]:
    """The tidy limbs of `value`, with the last limb as the units."""
    half, digits = 1 << (BITS - 1), []
    for _ in range(limbs - 1):
        value, rest = divmod(value + half, 2 * half)
        digits.append(rest - half)
    return [value, *reversed(digits)]


def constants(values: Sequence[Fraction], limbs: int) -> Float[np.ndarray, "limbs 2 n"]:
    """Real numbers that are known exactly."""
    scale = 1 << BITS * (limbs - 1)
    real = np.array([integer_limbs(round(value * scale), limbs) for value in values], float).T
    return np.stack([real, 0 * real], axis=1)


def pad(x: Array, before: int, after: int) -> Array:
    """`x` with empty limbs added at either end."""
    return jnp.pad(x, [(before, after)] + [(0, 0)] * (x.ndim - 1))


@jax.jit
def carry(x: Array) -> Array:
    """The same number in tidy form. Two rounds of carries suffice, and neither is sequential."""
    # Padding the carries at either end would be plainer. But where a sum follows, jaxlib 0.10.2
    # fuses two paddings of one array into CPU code that reads memory it has not written.
    is_later = _places(len(x), x.ndim) > 0
    for _ in range(2):
        up = jnp.round(x * (is_later / BASE))
        x = x - up * BASE + jnp.roll(up, -1, axis=0)
    return x


tidy = jax.custom_vjp(carry)
tidy.defvjp(lambda x: (carry(x), None), lambda _, cotangent: (carry(cotangent),))


def exponent_of(x: Limbs) -> Int[Array, ""]:
    """A k that puts the largest real or imaginary part of the tidy `x` between 2^k/8 and 2^k."""
    largest = jnp.abs(x).reshape(len(x), -1).max(axis=1)
    exponents = exponent_above(largest) - _places(len(x), 1)
    return jnp.max(jnp.where(largest > 0, exponents, -BITS * len(x)))


@functools.partial(jax.jit, static_argnums=2)
def ldexp(x: Limbs, k: ArrayLike, limbs: int) -> Limbs:
    """The tidy x · 2^k, in `limbs` limbs. The result must stay below 2^19."""
    whole, bits = jnp.divmod(jnp.asarray(k), BITS)
    index = jnp.arange(-1, limbs + 1) + whole
    inside = ((index >= 0) & (index < len(x))).reshape(-1, *[1] * (x.ndim - 1))
    moved = carry(jnp.where(inside, x[jnp.clip(index, 0, len(x) - 1)], 0) * two_to(bits))
    return moved[1:-1]


@jax.jit
def turn(x: Limbs, phase: ArrayLike) -> Limbs:
    """`x` times small Gaussian integers, such as ±1 and ±i."""
    re, im = jnp.real(phase), jnp.imag(phase)
    re, im = (jnp.broadcast_to(part, x[:, 0].shape) for part in (re, im))
    return jnp.stack([re * x[:, 0] - im * x[:, 1], re * x[:, 1] + im * x[:, 0]], axis=1)


def conj(x: Limbs) -> Limbs:
    """The complex conjugate."""
    return x * np.array([1.0, -1.0]).reshape(1, 2, *[1] * (x.ndim - 2))


def multiply(a: Limbs, b: Limbs) -> Limbs:
    """The elementwise product. The two have equal rank, and broadcast."""
    a, b = jnp.broadcast_arrays(a, b)
    return _multiply(a.reshape(len(a), 2, -1), b.reshape(len(b), 2, -1)).reshape(a.shape)


def _convolve(a: Limbs, b: Limbs) -> Limbs:
    limbs = len(a)
    a, b = carry(a), pad(carry(b), limbs, 1)

    def add(i: Array, total: Array) -> Array:
        moved = lax.dynamic_slice_in_dim(b, limbs - i, limbs + 1)
        return total + turn(moved, lax.complex(a[i, 0], a[i, 1]))

    return carry(lax.fori_loop(0, limbs, add, jnp.zeros_like(b[: limbs + 1])))[:limbs]


@jax.jit
def _product(a: Limbs, b: Limbs) -> Limbs:
    return on_cpu(lambda x, y: call("multiply", x, x, y), _convolve, a, b)


_multiply = jax.custom_vjp(_product)
_multiply.defvjp(
    lambda a, b: (_product(a, b), (a, b)),
    lambda saved, g: (_product(g, conj(saved[1])), _product(conj(saved[0]), g)),
)
