"""Bounds against true errors, after cancellation and at awkward durations and scales."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdyn as jd

SITE, PAIR = jd.Lattice((1,)), jd.Lattice((2,))
X, XX = jd.terms("X", [0]), jd.terms("XX", [(0, 1)])
RABI, UP = jd.Hamiltonian(SITE, None, [X]), jd.product_state(SITE, "0")
COUPLED, EMPTY = jd.Hamiltonian(PAIR, None, [XX]), jd.product_state(PAIR, "0")
slow = pytest.mark.slow


def rotation(angle):
    """exp(−i angle X), for an exact angle."""
    with mpmath.workdps(40):
        exact = mpmath.mpf(angle.numerator) / angle.denominator
        cosine, sine = float(mpmath.cos(exact)), float(mpmath.sin(exact))
    return np.array([[cosine, -1j * sine], [-1j * sine, cosine]])


def miss_and_bound(road, model, drive, exact):
    if road == "state":
        state = jd.evolve(model, UP, drive)
        return np.linalg.norm(state.vector - exact[:, 0]), state.error
    if road == "lindblad":
        rho = jd.evolve(jd.Lindbladian(model, None), UP, drive)
        return np.linalg.norm(rho.matrix - np.outer(exact[:, 0], exact[:, 0].conj())), rho.error
    if road == "propagator":
        gate = jd.propagator(model, drive)
        return np.linalg.norm(gate.matrix - exact) / 2**0.5, gate.error
    gate = jd.mpo(model, drive, error=1e-4)
    return np.linalg.norm(gate.to_dense() - exact, 2), gate.error_bound


@pytest.mark.parametrize("road", ["state", "lindblad", "propagator", "mpo"])
@settings(max_examples=15)
@given(st.floats(3, 11), st.floats(0.1, 3), st.floats(-7, -1), st.booleans())
def test_terms_that_cancel(road, log_large, angle, log_time, continuous):
    large, time = 2 * np.pi * 10**log_large / 10, 10**log_time
    small = angle / time
    model = jd.Hamiltonian(SITE, large * X + small * X - large * X, [X])
    drive = jd.Polynomial([0.0, 0.0], time) if continuous and road == "state" else time
    miss, bound = miss_and_bound(road, model, drive, rotation(Fraction(small) * Fraction(time)))
    assert miss <= bound


def test_many_terms_in_one_place():
    model = jd.Hamiltonian(SITE, jd.terms("X", [0] * 3000, 0.1))
    miss, bound = miss_and_bound("state", model, 1.0, rotation(3000 * Fraction(0.1)))
    assert miss <= bound < 1e-12


@pytest.mark.parametrize("road", ["state", "lindblad"])
@settings(max_examples=8)
@given(st.floats(0.1, 3), st.floats(0, 4))
def test_equal_intervals_that_cancel(road, duration, log_size):
    pulse = jd.Pulse(10**log_size * (-1.0) ** np.arange(1000), duration)
    miss, bound = miss_and_bound(road, RABI, pulse, np.eye(2))
    assert miss <= bound


def test_a_phase_summed_over_many_intervals():
    model = jd.Hamiltonian(SITE, jd.terms("1", [0], 20.2), [X])
    state = jd.evolve(model, UP, jd.Pulse(np.zeros(8192), 8.0))
    assert np.linalg.norm(state.vector - np.array([1, 0])) <= state.error < 2e-12


@settings(max_examples=15)
@given(st.floats(-6, 3), st.floats(-3, 2), st.integers(0, 999))
def test_polynomials_at_any_scale(log_time, log_action, seed):
    rng, time = np.random.default_rng(seed), 10**log_time
    series = rng.normal(size=(3, 7)) * 10**log_action / time
    edges = np.sort(rng.uniform(0, time, 4))
    area = sum(
        (Fraction(b) - Fraction(a)) * sum(Fraction(row[n]) / (1 - n * n) for n in (0, 2, 4, 6))
        for a, b, row in zip(edges, edges[1:], series, strict=False)
    )
    miss, bound = miss_and_bound("state", RABI, jd.Polynomial(series, edges=edges), rotation(area))
    assert miss <= bound


@pytest.mark.parametrize(
    ("drive", "options"),
    [
        (jd.Polynomial([0, 1], 0.95), {"times": [0.1, 0.37, 0.95]}),
        (jd.Pulse([1, -1, -1, 1, 1, -1], 0.7), {}),
        pytest.param(jd.Polynomial([[1, 2, 3], [-1, 1, 0], [1, 0, 0]], 1.3), {}, marks=slow),
        pytest.param(jd.Pulse([1, -1], edges=[0, 0.95, 1.9]), {"times": [0.1, 1.9]}, marks=slow),
    ],
)
def test_no_time_is_rounded_at_depth(drive, options):
    """Each drive has an area of exactly zero."""
    spectrum = jd.schmidt(jd.evolve(COUPLED, EMPTY, drive, digits=30, **options), 1)
    assert np.ravel(spectrum.values)[-1] <= spectrum.floor.max() < 1e-30


@slow
@pytest.mark.parametrize(
    "drive", [jd.Polynomial([0, 1], 0.95), jd.Pulse([1, 1, -1, -1, -1, 1], 0.7)]
)
def test_no_time_is_rounded_in_the_first_order_state(drive):
    chi = jd.first_order(COUPLED, EMPTY, drive, cut=1, digits=30)
    assert np.abs(chi.vector).max() <= chi.error < 1e-30


@slow
def test_couplings_that_cancel_at_depth():
    model = jd.Hamiltonian(PAIR, 3e10 * XX + 1e-20 * XX - 3e10 * XX)
    for spectrum in (
        jd.schmidt(jd.evolve(model, EMPTY, 1e-3, digits=35), 1),
        jd.fermions.schmidt(model, EMPTY, 1e-3, cut=1, digits=35, count=2),
    ):
        assert spectrum.values[1] == pytest.approx(1e-23, rel=1e-8)


def test_a_function_is_read_anew_at_each_use():
    table = np.ones(1)

    def shape(t):
        return amp * table * jnp.sin(t)

    for amp, table[0] in ((0.5, 1.0), (2.0, 1.0), (2.0, 0.5)):
        state = jd.evolve(RABI, UP, jd.Smooth(shape, 1.0))
        assert state.vector[0] == pytest.approx(np.cos(amp * table[0] * (1 - np.cos(1))), abs=1e-12)

    def phi(lam):
        return jnp.exp(amp * lam[0])

    for amp in (1.0, 3.0):
        assert jd.cutcount.coefficient(phi, [2]) == pytest.approx(amp**2 / 2)


def test_an_unchanged_function_does_not_compile_again(caplog):
    def run():
        drive = jd.Smooth(lambda t: jnp.where(t < 0.5, jnp.sin(t), 0.25), 1.0)
        return jd.evolve(RABI, UP, drive)

    run()
    with jax.log_compiles():
        run()
    assert "Compiling" not in caplog.text


def test_a_pulse_keeps_its_amplitudes():
    for size in range(64, 72):
        amplitudes = np.zeros(size)
        pulse, amplitudes[:] = jd.Pulse(amplitudes[:, None], 1.0), 1
        assert not pulse.amplitudes.any()


def test_32_bit_mode_is_refused():
    ramp, state = jd.Polynomial([0, 2.0], 1.0, basis="power"), jd.evolve(COUPLED, EMPTY, 1.0)
    spectrum = jd.schmidt(state, 1)
    for call in (
        lambda: jd.Pulse([1.0], 1.0),
        lambda: jd.evolve(RABI, UP, ramp),
        lambda: jd.propagator(RABI, ramp),
        lambda: jd.expectation(state, XX),
        lambda: jd.schmidt(state, 1),
        lambda: spectrum.renyi(2),
    ):
        with jax.enable_x64(False), pytest.raises(RuntimeError, match="jaxdyn needs .*64-bit"):
            call()
