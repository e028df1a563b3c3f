"""The Gaussian low-pass, against its transfer function and against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import jaxdyn as jd
from jaxdyn.objectives import filtered
from tests.systems import central_difference

EDGES = np.array([0.05, 0.31, 0.31, 0.9, 1.37])
SERIES = np.random.default_rng(0).normal(size=(4, 6, 2))


def by_quadrature(drive, bandwidth, t):
    kernel = scipy.stats.norm(t, np.sqrt(2 * np.log(2)) / bandwidth).pdf
    nodes, weights = np.polynomial.legendre.leggauss(300)
    points = EDGES[:-1, None] + np.diff(EDGES)[:, None] * (nodes + 1) / 2
    return np.einsum("i,k,ik,ikc->c", np.diff(EDGES) / 2, weights, kernel(points), drive(points))


@pytest.mark.parametrize(
    "drive",
    [
        jd.Pulse(SERIES[:, 0], edges=EDGES),
        pytest.param(jd.Polynomial(SERIES, edges=EDGES), marks=pytest.mark.slow),
    ],
)
def test_it_is_the_convolution(drive):
    times = np.array([0, 0.02, 0.31, 0.77, 1.37])
    expected = [by_quadrature(drive, 37.0, t) for t in times]
    np.testing.assert_allclose(filtered(drive, 37.0)(times), expected, atol=1e-11)
    hidden = jax.jit(lambda d, b: filtered(d, b)(times))(drive, 37.0)
    np.testing.assert_allclose(hidden, expected, atol=1e-11)


@pytest.mark.slow
def test_it_halves_an_amplitude_at_its_bandwidth():
    wave, times = jd.Smooth(lambda t: jnp.sin(23 * t), 3.0), np.linspace(1, 2, 7)
    np.testing.assert_allclose(filtered(wave, 23.0)(times), wave(times) / 2, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("hidden", [False, True])
def test_gradients_in_the_amplitudes_the_duration_and_the_bandwidth(hidden):
    chain = jd.Lattice((3,))
    model, start = jd.models.mixed_field_ising(chain), jd.product_state(chain, "+")

    def entropy(x):
        drive = filtered(jd.Pulse(x[:3], x[3]), 10 * x[4])
        return jd.schmidt(jd.evolve(model, start, drive), 1).renyi(2)

    x, direction = np.array([0.0, 1.1, -0.6, 0.83, 1.2]), np.array([1, -0.5, 0.3, 0.7, -1.0])
    slope = (jax.jit(jax.grad(entropy)) if hidden else jax.grad(entropy))(x)
    assert slope @ direction == pytest.approx(
        float(central_difference(entropy, x, direction, 1e-4)), rel=1e-6
    )
