"""The kernel's products, QR and Krylov spaces, against NumPy and SciPy."""

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxdyn  # noqa: F401
from jaxdyn.precision.dense import qr, times
from jaxdyn.tensors.variational.environments import Effective
from jaxdyn.tensors.variational.krylov import exponential
from tests.systems import complex_normal


@pytest.mark.parametrize("shape", [(13, 37, 11), (50, 301, 203), (301, 140, 71), (1, 700, 9)])
def test_products_of_awkward_shapes(shape):
    (m, k, n), rng = shape, np.random.default_rng(0)
    a, b = complex_normal(rng, 2, m, k), complex_normal(rng, 2, 3, k, n)
    for x, y in ((a, b), (a.real, b.real)):
        np.testing.assert_allclose(jax.vmap(times)(x, y), x[:, None] @ y, atol=1e-11)
    found, expected = (
        jax.vjp(f, a[0], b[0])[1](a[1] @ b[1]) for f in (times, lambda x, y: x[None] @ y)
    )
    for x, y in zip(found, expected, strict=True):
        np.testing.assert_allclose(x, y, atol=1e-8)


def test_a_qr_of_graded_and_of_empty_columns():
    rng = np.random.default_rng(0)
    a = complex_normal(rng, 3, 37, 14) * 10.0 ** (-15 * np.arange(14))
    a[1, :, 3], a[2] = 0, 0
    q, r = map(np.asarray, jax.vmap(qr)(a))
    assert np.all(np.abs(q @ r - a) <= 1e-14 * np.abs(a).max(axis=1, keepdims=True))
    np.testing.assert_allclose(q.conj().swapaxes(1, 2) @ q, [np.eye(14)] * 3, atol=1e-14)
    assert not np.tril(r, -1).any() and np.array_equal(q[2], np.eye(37, 14))
    assert np.isnan(qr(np.full((4, 2), np.nan + 0j))[0]).any()


@pytest.mark.parametrize("bond", [3, 13])
def test_the_exponential_of_an_operator_that_is_not_hermitian(bond):
    rng = np.random.default_rng(0)
    left, right = complex_normal(rng, 2, bond, 3, bond) / bond**0.5
    core, x = complex_normal(rng, 3, 2, 2, 3) / 20, complex_normal(rng, bond, 2, bond)
    matrix = np.einsum("awb,woiv,dvc->aocbid", left, core, right).reshape(x.size, -1)
    operator = Effective(left, core, right.swapaxes(0, 1).reshape(-1, bond))
    found, error = jax.jit(exponential, static_argnums=4)(operator, x, -1.0, np.array(1e-9), 30)
    expected = scipy.linalg.expm(1j * matrix) @ x.ravel()
    assert (
        np.linalg.norm(found.ravel() - expected) <= 3 * error * np.linalg.norm(x) and error <= 1e-9
    )
