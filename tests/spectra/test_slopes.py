"""Derivatives of spectra at zeros and kinks, and matrices that are no states."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd
from tests.systems import standard

slow = pytest.mark.slow
PAIR = jd.Lattice((2,))


@slow
def test_rounding_is_not_divided_by_zero_with_a_count():
    z, lattice = np.linspace(-1, 1, 260), jd.Lattice((2,), 260)
    a = np.exp(-(z**2)) / np.linalg.norm(np.exp(-(z**2)))

    def tails(t, count):
        state = jd.State(lattice, (np.outer(a, a) * jnp.exp(-1j * t * np.outer(z, z))).ravel())
        spectrum = jd.schmidt(state, 1, count=count)
        return spectrum.tail(2) + spectrum.tail(20)

    slope = jax.jit(jax.grad(tails), static_argnums=1)
    assert 0 < slope(0.5, 32) == pytest.approx(float(slope(0.5, None)), rel=1e-8)


def test_an_unused_member_spoils_no_gradient():
    model, start = standard(8)

    def slope(times):
        def tail(u):
            states = jd.evolve(model, start, jd.Pulse(u, 1.0), times=times)
            return jd.schmidt(states, 4).log_tail(2)[-1]

        return jax.jit(jax.grad(tail))(np.array([0.3, -0.2]))

    np.testing.assert_allclose(slope([0.0, 1.0]), slope([1.0]), atol=1e-10, equal_nan=False)


@pytest.mark.parametrize(
    "measure",
    [
        lambda state: jd.schmidt(state, 1).renyi(0.5),
        lambda state: jd.negativity(state, [0]),
        pytest.param(lambda state: jd.negativity(jd.reduced(state, [0, 1]), [0]), marks=slow),
    ],
)
def test_a_slope_from_the_right(measure):
    model = jd.Hamiltonian(PAIR, jd.terms("XX", PAIR.bonds))
    slope = jax.grad(lambda t: measure(jd.evolve(model, jd.product_state(PAIR, "0"), t)))
    with pytest.warns(jd.PrecisionWarning):
        slope(0.0)
    assert np.isnan(jax.jit(slope)(0.0))


def test_a_matrix_that_is_no_density_matrix():
    with pytest.warns(jd.PrecisionWarning, match="negative eigenvalue"):
        jd.entropy(jd.DensityMatrix(jd.Lattice((1,)), np.diag([1.2, -0.2])))


def test_the_negativity_of_sixteen_qubits():
    vector = np.zeros(2**16)
    vector[[0, -1]] = 0.6, 0.8
    assert jd.negativity(jd.State(jd.Lattice((16,)), vector), range(3)) == pytest.approx(0.48)
