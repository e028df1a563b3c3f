"""Continuous drives against SciPy's ODE solver and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

import jaxdyn as jd
from jaxdyn.drives.drive import as_pulse
from tests.systems import RandomSystem

SITE = jd.Lattice((1,))
RABI, UP = jd.Hamiltonian(SITE, None, [jd.terms("X", [0])]), jd.product_state(SITE, "0")
SYSTEM = RandomSystem(0)


def waves(t, library=np):
    return library.array([library.sin(9 * t), library.cos(5 * t**2)])


def solved(times):
    def slope(t, y):
        return -1j * SYSTEM.hamiltonian(waves(t)) @ y

    return scipy.integrate.solve_ivp(
        slope, (0, 2), SYSTEM.vector, "DOP853", times, rtol=3e-14, atol=1e-15
    ).y.T


def test_agrees_with_an_ode_solver():
    states = jd.evolve(
        SYSTEM.model, SYSTEM.start, jd.Smooth(lambda t: waves(t, jnp), 2.0), times=[0.7, 2.0]
    )
    assert np.all(states.error < 2e-12)
    assert np.linalg.norm(states.vector - solved([0.7, 2.0])) < 1e-12


def test_orders_of_convergence():
    grid = np.linspace(0, 2, 997)
    fits = (jd.Polynomial.interpolate(np.sin, 18.0, intervals=n, degree=11) for n in (4, 8))
    errors = [np.abs(fit(9 * grid)[:, 0] - np.sin(9 * grid)).max() for fit in fits]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(12, abs=0.5)
    pulses = (as_pulse(jd.Smooth(lambda t: waves(t, jnp), 2.0), n) for n in (64, 128))
    errors = [np.linalg.norm(SYSTEM.unitary(p) @ SYSTEM.vector - solved([2.0])[0]) for p in pulses]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.1)


def test_narrow_pulses_and_jumps_are_found():
    def drive(t):
        return jnp.exp(-(((t - 0.6137) / 2e-5) ** 2)) / (2e-5 * np.sqrt(np.pi)) + (t > 1 / 3) * 0.3

    assert jd.evolve(RABI, UP, jd.Smooth(drive, 1.0)).vector[0] == pytest.approx(
        np.cos(1.2), abs=1e-10
    )


def test_gradient_at_a_drive_that_is_zero():
    def amplitude(a):
        return jd.evolve(RABI, UP, jd.Smooth(lambda t: a * jnp.sin(60 * t), 1.0)).vector[1].imag

    assert jax.jit(jax.grad(amplitude))(0.0) == pytest.approx((np.cos(60) - 1) / 60, abs=1e-10)


@pytest.mark.filterwarnings("error")
def test_degree_follows_the_tolerance():
    grid = np.linspace(0, 2, 401)
    for drive, tolerance in (
        (jd.Polynomial.interpolate(waves, 2.0, tolerance=1e-6), 2e-6),
        (jd.Polynomial.from_samples(grid, waves(grid).T, tolerance=1e-3), 1e-3),
    ):
        assert tolerance / 100 < np.abs(drive(grid) - waves(grid).T).max() <= tolerance


def test_ramps_do_not_swing_as_a_fit_does():
    samples = ([0, 0.1, 0.9, 1], [0, 1, 1, 0])
    with pytest.warns(UserWarning, match="swings to 2.78.*linear ramps"):
        jd.Polynomial.from_samples(*samples, tolerance=1e-9)
    state = jd.evolve(RABI, UP, jd.Polynomial.linear(*samples))
    assert state.vector[0] == pytest.approx(np.cos(0.9), abs=1e-14)


def test_bad_functions_are_explained():
    with pytest.raises(TypeError, match="jax.numpy"):
        jd.evolve(RABI, UP, jd.Smooth(np.sin, 1.0))
    with pytest.raises(TypeError, match="Polynomial.interpolate"):
        jd.evolve(RABI, UP, jd.Smooth(jnp.sin, 1.0), digits=30)
    with pytest.raises(ValueError, match="max_steps"):
        jd.evolve(RABI, UP, jd.Smooth(lambda t: jnp.sin(1e4 * t), 1.0, max_steps=8))
