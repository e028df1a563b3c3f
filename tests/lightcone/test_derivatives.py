"""Windows that are sized for a derivative, and the bound on what they leave out of it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd
from tests.app.test_long_chains import run
from tests.lightcone.test_lightcone import chain

slow = pytest.mark.slow
SITES = jd.Lattice((8,))
FIELDS = jd.terms("Z", SITES.sites, 0.5) + jd.terms("X", SITES.sites, 0.9)
MODEL = jd.Hamiltonian(SITES, FIELDS, [jd.terms("ZZ", SITES.bonds)])
START, X4 = jd.product_state(SITES, "+"), jd.terms("X", [4])

AT_ZERO = """
[model]
lattice = [1000]
initial = {start}
terms = [
  {{ op = "ZZ", on = "bonds" }},
  {{ op = "Z", on = "sites", strength = 0.8 }},
  {{ op = "X", on = "sites", control = "s" }},
]
[drive]
duration = 0.6
amplitudes = [{u}, {u}]
[gradient]
alpha = 2
"""


def mean(drive, **options):
    return jd.lightcone.expectation(MODEL, START, drive, X4, **options).value.real


def test_a_control_at_zero_widens_the_window():
    slope = jax.grad(lambda u: mean(jd.Pulse(u, 1.0)))(jnp.zeros(1))
    assert slope[0] == pytest.approx(-0.5997, abs=1e-4)


def test_the_second_derivative_under_a_smooth_drive_at_zero():
    def curvature(function):
        def of(a):
            return function(jd.Smooth(lambda t: a * jnp.cos(2 * t), 1.0))

        return jax.jacfwd(jax.jacfwd(of))(0.0)

    exact = curvature(lambda drive: jd.expectation(jd.evolve(MODEL, START, drive), X4).real)
    assert abs(exact) > 0.01 and curvature(mean) == pytest.approx(float(exact), abs=1e-9)


@slow
def test_the_curvature_at_zero_time():
    def of(t, **options):
        return mean(jd.Pulse([1.0], t), **options)

    exact = jax.hessian(
        lambda t: jd.expectation(jd.evolve(MODEL, START, jd.Pulse([1.0], t)), X4).real
    )
    assert abs(exact(0.0)) > 1
    assert jax.hessian(of)(0.0, error=1e-3) == pytest.approx(float(exact(0.0)), abs=1e-9)
    with pytest.warns(jd.PrecisionWarning, match="larger width="):
        jax.hessian(of)(0.0, width=2)


def test_a_given_width_that_holds_only_the_value():
    def function(u, width):
        return mean(jd.Pulse(u, 1.0), width=width)

    with pytest.warns(jd.PrecisionWarning, match="larger width="):
        jax.grad(function)(jnp.zeros(1), 2)
    hidden = jax.grad(jax.jit(function, static_argnums=1))
    assert np.isnan(hidden(jnp.zeros(1), 2)[0]) and np.isfinite(hidden(jnp.ones(1), 2)[0])
    assert hidden(jnp.zeros(1), 3)[0] == pytest.approx(-0.5997, abs=1e-4)


@slow
def test_matrices_that_commute_only_before_they_change():
    def model_at(x):
        field = np.diag([0.5, -0.5]) + x * np.array([[0, 1], [1, 0]])
        return jd.Hamiltonian(SITES, jd.terms(field, SITES.sites) + jd.terms("ZZ", SITES.bonds))

    start, observable = jd.product_state(SITES, [[0.8, 0.6]] * 8), jd.terms("Y", [4])
    ours = jax.grad(
        lambda x: (
            jd.lightcone.expectation(model_at(x), start, 0.4, observable, error=1e-4).value.real
        )
    )
    exact = jax.grad(lambda x: jd.expectation(jd.evolve(model_at(x), start, 0.4), observable).real)
    assert ours(0.0) == pytest.approx(float(exact(0.0)), abs=1e-6)


@pytest.mark.filterwarnings("ignore::jaxdyn.PrecisionWarning")
@pytest.mark.parametrize("seed", [0, *(pytest.param(x, marks=slow) for x in (1, 2, 3))])
def test_the_bound_on_the_derivative_holds(seed):
    system, observable = chain(seed, 8, 2, False), jd.terms("Y", [3])
    pulse = system.pulse(3, 0.37)
    matrix = jd.interop.to_qutip(observable, system.lattice).full()

    def dense(amplitudes):
        end = system.unitary(jd.Pulse(amplitudes, edges=pulse.edges)) @ system.vector
        return np.vdot(end, matrix @ end).real

    def ours(amplitudes, width):
        drive = jd.Pulse(amplitudes, edges=pulse.edges)
        found = jd.lightcone.expectation(system.model, system.start, drive, observable, width=width)
        return found.value.real

    for amplitudes in (np.asarray(pulse.amplitudes), np.zeros((3, 2))):
        steps = 1e-4 * np.eye(6).reshape(6, 3, 2)
        true = np.array([(dense(amplitudes + x) - dense(amplitudes - x)) / 2e-4 for x in steps])
        for width in (3, 5) if seed else (3,):
            miss = np.abs(jax.grad(ours)(amplitudes, width).ravel() - true).sum()
            drive = jd.Pulse(amplitudes, edges=pulse.edges)
            options = {"width": width, "observable": observable}
            assert 1e-7 < miss <= jd.lightcone.derivative_bound(system.model, drive, **options)


def test_the_bound_at_zero_is_the_first_path():
    long = jd.Lattice((1000,))
    model = jd.Hamiltonian(long, jd.terms("ZZ", long.bonds), [jd.terms("X", long.sites)])
    bound = jd.lightcone.derivative_bound(model, jd.Pulse([0.0], 0.6), cut=500, width=2)
    assert bound == pytest.approx(2 * 4 * 0.6**3 / 6, rel=2e-3)


@pytest.mark.parametrize("amplitude", [0.0, pytest.param(1e-6, marks=slow)])
def test_the_gradient_job_at_a_zero_drive(tmp_path, capsys, amplitude):
    assert run(tmp_path, "gradient", AT_ZERO.format(start=[[0.8, 0.6]] * 1000, u=amplitude)) == 0
    stored = jd.load(tmp_path / "out")
    np.testing.assert_allclose(stored["gradient"].ravel(), [-0.0917, -0.0712], atol=1e-4)
    summary = stored["summary"]
    assert 0 <= summary["derivative_bound"] < 1e-4 and not summary["unresolved_gradients"]
    assert "bound on its derivative" in capsys.readouterr().out


@slow
def test_the_gradient_job_says_when_its_window_is_too_narrow(tmp_path, capsys):
    text = AT_ZERO.format(start=[[0.8, 0.6]] * 1000, u=0.0) + "window = 2"
    assert run(tmp_path, "gradient", text) == 0
    summary = jd.load(tmp_path / "out")["summary"]
    assert summary["derivative_bound"] > 0.1 and summary["unresolved_gradients"] == ["renyi(2)"]
    assert "larger window" in capsys.readouterr().out


def test_a_narrow_window_is_cured_by_a_wider_one():
    spectrum = jd.lightcone.schmidt(MODEL, START, jd.Pulse([1.0], 0.5), cut=4, width=2)
    with pytest.raises(jd.PrecisionError, match="wider window"):
        spectrum.log_tail(2)
