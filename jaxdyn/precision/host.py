"""The fixed-point numbers of `fixed.py` in NumPy, for arrays whose shapes depend on the data.

Here a limb is one complex number, so an array has shape (limbs, ...).
"""

import math

import numpy as np
from jaxtyping import Complex, Float

from jaxdyn.precision.fixed import BASE, BITS

HostLimbs = Complex[np.ndarray, "limbs *shape"]

# So many products of two tidy limbs add up without rounding.
_EXACT_TERMS = 4000


def carried(x: HostLimbs) -> HostLimbs:
    """The same number in tidy form. It is changed in place."""
    parts = x.view(float)
    for limb in range(len(x) - 1, 0, -1):
        up = np.rint(parts[limb] * (1 / BASE))
        parts[limb - 1] += up
        parts[limb] -= up * BASE
    return x


def from_float(x: Complex[np.ndarray, "*shape"], limbs: int) -> HostLimbs:
    """`x`, as far as the limbs reach."""
    result, rest = np.empty((limbs, *x.shape), complex), x.astype(complex)
    for limb in result:
        limb[...] = np.rint(rest)
        rest = (rest - limb) * BASE
    return result


def to_float(x: HostLimbs) -> Complex[np.ndarray, "*shape"]:
    """The nearest complex128 numbers."""
    total = np.zeros(x.shape[1:], complex)
    for limb in x[::-1]:
        total = total * (1 / BASE) + limb
    return total


def shifted(x: HostLimbs, bits: int, limbs: int) -> HostLimbs:
    """x · 2^bits, in so many limbs. It must stay below 2^19."""
    whole, rest = divmod(bits, BITS)
    # Row j stands for limb j − 1 of the result, whose first and last are cut off after the carries.
    result = np.zeros((limbs + 2, *x.shape[1:]), complex)
    rows = np.arange(len(x)) - whole + 1
    inside = (rows >= 0) & (rows < len(result))
    result[rows[inside]] = x[inside] * 2.0**rest
    return carried(result)[1:-1]


def unit(limbs: int) -> float:
    """The value of the last of so many limbs."""
    return BASE ** (1 - limbs)


def lost(result: HostLimbs) -> float:
    """A bound on the norm of what a product with this result has cut off."""
    return math.sqrt(2 * math.prod(result.shape[1:])) * unit(len(result))


def product(a: HostLimbs, b: HostLimbs, limbs: int) -> HostLimbs:
    """The matrix product, to within one `unit` in each real number."""
    (_, rows, inner), columns = a.shape, b.shape[2]
    # Two more limbs take in all the products that could add up to half a unit.
    total, terms = np.zeros((limbs + 2, rows, columns), complex), 0
    used = [np.flatnonzero(x.any(axis=(1, 2))) for x in (a, b)]
    if not (len(used[0]) and len(used[1])):
        return total[:limbs]
    low, high = used[1][0], used[1][-1] + 1
    for first in range(0, inner, _EXACT_TERMS):
        part, count = slice(first, first + _EXACT_TERMS), min(inner - first, _EXACT_TERMS)
        for i in used[0][used[0] + low < len(total)]:
            if (terms := terms + count) > _EXACT_TERMS:
                total, terms = carried(total), count
            # Small rows begin with limbs of zeros, and tend to come last.
            end = np.flatnonzero(a[i].any(axis=1))[-1] + 1
            for j in range(low, min(high, len(total) - i)):
                total[i + j, :end] += a[i, :end, part] @ b[j, part]
    return carried(total)[:limbs]


def as_planes(x: HostLimbs) -> Float[np.ndarray, "limbs 2 *shape"]:
    """The form of `fixed.py`."""
    return np.stack([x.real, x.imag], axis=1)


def from_planes(x: Float[np.ndarray, "limbs 2 *shape"]) -> HostLimbs:
    """The inverse of `as_planes`, in tidy form."""
    return carried(np.ascontiguousarray(x[:, 0] + 1j * x[:, 1]))
