"""Derivatives at zero, tied and boundary values, where the value alone asks for too little."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import chebyshev, legendre

import jaxdyn as jd
from tests.systems import LETTERS, RandomSystem, complex_normal

SITE = jd.Lattice((1,))
X, Y, Z = (jd.terms(letter, [0]) for letter in "XYZ")
RABI, UP = jd.Hamiltonian(SITE, None, [X]), jd.product_state(SITE, "0")
TILTED = jd.Hamiltonian(SITE, Z + 0.5 * X, [X])
slow = pytest.mark.slow


def measured(drive, observable=Z, model=RABI, **options):
    return jd.expectation(jd.evolve(model, UP, drive, **options), observable).real.sum()


def linear_response(degree):
    """d<Z> at time 1 for each T_n in the drive of the tilted qubit, by Kubo's formula."""
    x, weights = legendre.leggauss(80)

    def later(op, t):
        u = scipy.linalg.expm(-1j * t * (LETTERS["Z"] + 0.5 * LETTERS["X"]))
        return u.conj().T @ LETTERS[op] @ u

    kernel = [-2 * (later("X", t) @ later("Z", 1.0))[0, 0].imag for t in (x + 1) / 2]
    return weights * kernel @ chebyshev.chebvander(x, degree) / 2


@pytest.mark.parametrize(
    ("degree", "road", "mode"),
    [
        (20, "state", jax.grad),
        (32, "state", jax.jacfwd),
        (16, "lindblad", jax.grad),
        pytest.param(11, "smooth", jax.grad, marks=slow),
        pytest.param(16, "digits", jax.grad, marks=slow),
    ],
)
def test_coefficients_at_zero(degree, road, mode):
    model = jd.Lindbladian(TILTED, None) if road == "lindblad" else TILTED

    def final(coefficients):
        drive = jd.Polynomial(coefficients, 1.0)
        drive = jd.Smooth(drive, 1.0) if road == "smooth" else drive
        return measured(drive, Z, model, digits=20 if road == "digits" else None)

    assert linear_response(20)[-1] == pytest.approx(1.738904e-3, abs=1e-9)
    assert np.allclose(
        jax.jit(mode(final))(jnp.zeros(degree + 1)), linear_response(degree), 0, 1e-10
    )


@slow
def test_coefficients_at_zero_across_a_cut():
    pair = jd.Lattice((2,))
    model = jd.Hamiltonian(pair, jd.terms("Z", [0], 1.5), [jd.terms("XX", [(0, 1)])])

    def amplitude(c):
        chi = jd.first_order(model, jd.product_state(pair, "0"), jd.Polynomial(c, 1.0), cut=1)
        return chi.vector[3].real

    x, weights = legendre.leggauss(80)
    expected = weights * np.cos(1.5 * (x + 1)) @ chebyshev.chebvander(x, 24) / 2
    assert np.allclose(jax.jit(jax.grad(amplitude))(jnp.zeros(25)), expected, 0, 1e-10)


def test_a_smooth_drive_is_resolved_for_derivatives_of_any_size_and_order():
    area = (1 - np.cos(60)) / 60

    def amplitude(a, strength):
        model = jd.Hamiltonian(SITE, None, [strength * X])
        drive = jd.Smooth(lambda t: (1e-12 * a[0] + a[1] ** 2 + a[2]) * jnp.sin(60 * t), 1.0)
        return -jd.evolve(model, UP, drive).vector[1].imag

    slopes = jax.jit(jax.grad(amplitude, (0, 1)))
    assert slopes(jnp.zeros(3), 1.0)[0][0] == pytest.approx(1e-12 * area, rel=1e-8)
    assert slopes(jnp.eye(3)[2], 0.0)[1] == pytest.approx(area, rel=1e-8)


@slow
def test_second_derivative_of_a_smooth_drive_at_zero():
    def amplitude(a):
        return -jd.evolve(RABI, UP, jd.Smooth(lambda t: a**2 * jnp.sin(60 * t), 1.0)).vector[1].imag

    assert jax.jit(jax.hessian(amplitude))(0.0) == pytest.approx((1 - np.cos(60)) / 30, rel=1e-8)


SYSTEM = RandomSystem(0, 3)
WEIGHT = complex_normal(np.random.default_rng(1), 8)


@jax.jit
@jax.jacrev
def time_slopes(times, pulse):
    return (jd.evolve(SYSTEM.model, SYSTEM.start, pulse, times=times).vector @ WEIGHT).real


@settings(max_examples=25)
@given(
    st.lists(st.sampled_from([0.0, 0.3, 0.45, 0.7, 1.0]), min_size=3, max_size=3),
    st.lists(st.sampled_from([0.0, 0.3, 0.7]), min_size=3, max_size=3).map(sorted),
)
def test_output_times_at_zero_and_on_edges(times, edges):
    """The derivative is from the right at time 0, and from the left at any other edge."""
    amplitudes = np.array([[0.8, -1.1], [0.0, 0.6]])
    pulse, expected = jd.Pulse(amplitudes, edges=edges), []
    for t in times:
        so_far = jd.Pulse(np.pad(amplitudes, ((1, 1), (0, 0))), edges=np.minimum([0, *edges, 9], t))
        h = SYSTEM.hamiltonian(pulse(t - 1e-9 if t else 1e-9))
        expected.append((-1j * WEIGHT @ h @ SYSTEM.unitary(so_far) @ SYSTEM.vector).real)
    assert np.allclose(time_slopes(np.array(times), pulse), np.diag(expected), 0, 1e-11)


def test_a_polynomial_of_no_duration_grows_by_its_mean():
    def final(duration, coefficients):
        return measured(jd.Polynomial(coefficients, duration), Y, TILTED)

    slope = jax.jit(jax.grad(final))
    assert slope(0.0, jnp.array([1.0, 5.0, 0.6])) == pytest.approx(-2 * (0.5 + 0.8))
    assert slope(0.0, jnp.zeros(3)) == pytest.approx(-1.0)


@pytest.mark.parametrize(
    ("shape", "area"),
    [
        (lambda t, end, p: jnp.where(t < p, 2.0, 0.0), lambda end, p: 2 * p),
        pytest.param(lambda t, end, p: 2.0 * (t < 0.3), lambda end, p: 0.6, marks=slow),
        pytest.param(
            lambda t, end, p: p * jnp.heaviside(end / 2 - t, 0.0),
            lambda end, p: p * end / 2,
            marks=slow,
        ),
        pytest.param(
            lambda t, end, p: jnp.floor(t / (2 * p)) + jd.Pulse([1.0], edges=[p**2, 5.0])(t),
            lambda end, p: 2 * end - 2 * p - p**2,
            marks=slow,
        ),
    ],
)
def test_jumps_move_with_their_parameters_alone(shape, area):
    def final(end, p):
        return measured(jd.Smooth(lambda t: shape(t, end, p), end))

    expected = jax.grad(lambda *x: jnp.cos(2 * area(*x)), (0, 1))(1.0, 0.3)
    assert np.allclose(jax.jit(jax.grad(final, (0, 1)))(1.0, 0.3), expected, 0, 1e-9)


def test_what_is_nan_has_no_gradient_either():
    def final(edges):
        return measured(jd.Pulse([1.0, 2.0], edges=edges))

    value, slope = jax.jit(jax.value_and_grad(final))(jnp.array([0.0, 0.8, 0.5]))
    assert np.isnan(value) and np.isnan(slope).all()
