"""Fixed point against Python's exact rationals."""

from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxdyn.precision import fixed, product

LIMBS = 7


def exact(x):
    """The real and imaginary planes, as rationals."""
    scales = [Fraction(1, 2 ** (21 * k)) for k in range(len(x))]
    return sum(
        np.asarray(limb).astype(int).astype(object) * s for limb, s in zip(x, scales, strict=True)
    )


def draw(seed, *shape):
    x = np.random.default_rng(seed).integers(-(2**20), 2**20, (LIMBS, 2, *shape)).astype(float)
    x[0] //= 2**18
    return jnp.asarray(x)


def miss(result, a, b, times):
    (p, q), (r, s) = exact(a), exact(b)
    expected = np.array([times(p, r) - times(q, s), times(p, s) + times(q, r)])
    return np.abs(exact(result) - expected).max()


@given(st.floats(-1e5, 1e5), st.integers(-30, 2))
def test_floats_go_in_and_scale_exactly(x, k):
    limbs = fixed.ldexp(fixed.from_float(x, LIMBS), k, LIMBS)
    assert abs(exact(limbs)[0] - Fraction(x) * Fraction(2) ** k) <= 4 * 2.0 ** (-21 * (LIMBS - 1))


@pytest.mark.parametrize("multiply", [fixed.multiply, fixed._convolve])
def test_elementwise_product(multiply):
    a, b = draw(0, 37), draw(1, 37)
    assert miss(multiply(a, b), a, b, np.multiply) <= fixed.unit(LIMBS)


@pytest.mark.parametrize("method", [product.product, product._by_residues])
@pytest.mark.parametrize("shape", [(3, 70, 19), (2, 9000, 1)])
def test_matrix_product(method, shape):
    a, b = draw(2, *shape[:2]), draw(3, *shape[1:])
    assert miss(method(a, b, LIMBS), a, b, np.matmul) <= fixed.unit(LIMBS)
