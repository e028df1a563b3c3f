"""The kernel's continuous drives, open systems and tangents, against JAX and against SciPy."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.test_util import check_grads

import jaxdyn as jd
from jaxdyn.engine.series.taylor import Taylor
from jaxdyn.spaces.tables import operator_of
from tests.systems import OpenSystem, RandomSystem, central_difference, complex_normal, standard

slow = pytest.mark.slow
SYSTEM = RandomSystem(0, 3)


@settings(max_examples=12)
@given(st.integers(0, 999), st.floats(-2, 0.7), st.sampled_from([1e-4, 1e-8, 1e-11]), st.booleans())
def test_the_bound_holds_wherever_the_series_is_cut(seed, log_time, tolerance, eigenstate):
    rng, time = np.random.default_rng(seed), 10**log_time
    series = rng.normal(size=(1, 9, 2)) * rng.choice([0, 1, 3], (9, 1))
    drive, times = jd.Polynomial(series, time), time * np.array([0.37, 1])
    vector = (
        np.linalg.eigh(SYSTEM.hamiltonian(drive(0.0)))[1][:, 0] if eigenstate else SYSTEM.vector
    )

    def slope(t, y):
        return (
            -1j
            * SYSTEM.hamiltonian(np.polynomial.chebyshev.chebval(2 * t / time - 1, series[0]))
            @ y
        )

    exact = scipy.integrate.solve_ivp(
        slope, (0, time), vector, "DOP853", times, rtol=3e-14, atol=1e-15
    )
    start = jd.State(SYSTEM.lattice, vector)
    states = jd.evolve(SYSTEM.model, start, drive, times=times, tolerance=tolerance)
    assert np.all(np.linalg.norm(states.vector - exact.y.T, axis=1) <= states.error)
    assert np.all(states.error <= tolerance)


@pytest.mark.parametrize(
    ("system", "degree"),
    [
        (lambda: RandomSystem(1, 6).model, 5),
        (lambda: OpenSystem(2, 3).open_model, 1),
        pytest.param(lambda: standard(13)[0], 3, marks=slow),
        pytest.param(lambda: RandomSystem(3, 5, [3, 2, 5, 2, 4]).model, 2, marks=slow),
    ],
)
def test_taylor_steps_agree_with_pure_jax(system, degree):
    model, rng = system(), np.random.default_rng(0)
    layout, tables = operator_of(model)
    states = complex_normal(rng, 2, layout.dim) / layout.dim**0.5
    inputs = (
        tables,
        np.array([0.2, 0.0, 0.1]),
        0.1 * rng.normal(size=(3, degree + 1, len(tables) - 1)),
        states,
    )
    cotangent = complex_normal(rng, 2, *states.shape)

    def run(use_kernel):
        def f(tables, widths, weights, states):
            series = Taylor(layout, isinstance(model, jd.Hamiltonian), use_kernel)
            return series.run(
                tables, widths, weights, jnp.array([1, 3]), np.zeros(3, bool), states, 1e-15
            )

        value, pull = jax.vjp(f, *inputs)
        return value, pull(cotangent)

    chex.assert_trees_all_close(run(True), run(False), atol=1e-11)


@pytest.mark.parametrize("kind", ["polynomial", pytest.param("lindblad", marks=slow)])
def test_first_and_second_derivatives_reach_every_number(kind):
    system = OpenSystem(1, 2)

    @jax.jit
    def final(series, widths, strength, vector):
        drift = system.model.drift + jd.terms("YZ", [(0, 1)], strength[0])
        model = jd.Hamiltonian(system.lattice, drift, system.model.controls)
        model = (
            jd.Lindbladian(model, jd.terms("-", [1], strength[1])) if kind == "lindblad" else model
        )
        drive = jd.Polynomial(series, edges=jnp.cumsum(widths))
        state = jd.evolve(model, jd.State(system.lattice, vector), drive, times=[1.5, 0.4])
        return state.matrix if kind == "lindblad" else state.vector

    rng = system.rng
    point = (
        rng.normal(size=(2, 4, 2)),
        np.array([0.1, 0.5, 0.6]),
        rng.normal(size=2),
        system.vector,
    )
    check_grads(final, point, order=2, eps=1e-6, atol=1e-6, rtol=1e-6)


def test_a_gradient_through_strong_loss_does_not_undo_it():
    """Undoing this loss would raise rounding errors by e^120."""
    system, drive = OpenSystem(3, 2), np.array([[0.7, -0.4], [0.2, 1.1]])
    model = jd.Lindbladian(system.model, system.open_model.jumps * 6.0)
    system.jumps = [6 * jump for jump in system.jumps]

    def ours(x):
        return jd.evolve(model, system.start, jd.Pulse(x, 5.0)).matrix[0, 1].imag

    def theirs(x):
        return (system.channel(jd.Pulse(x, 5.0)) @ np.kron(system.vector.conj(), system.vector))[
            4
        ].imag

    expected = [central_difference(theirs, drive, x.reshape(2, 2)) for x in np.eye(4)]
    assert np.allclose(jax.jit(jax.grad(ours))(drive).ravel(), expected, 0, 1e-9)


def test_tangents_of_any_size_and_order():
    site = jd.Lattice((1,))
    model, start = jd.Hamiltonian(site, None, [jd.terms("X", [0])]), jd.product_state(site, "0")

    def cosine(a):
        return jd.evolve(model, start, jd.Polynomial(jnp.stack([a, a]), 1.0)).vector[0].real

    slope = jax.jit(lambda a, v: jax.jvp(cosine, (a,), (v,))[1])
    for size in (1e-200, 1.0, 1e200):
        assert slope(0.4, size) / size == pytest.approx(-np.sin(0.4), rel=1e-13)
    fourth = jax.jacfwd(jax.jacrev(jax.jacfwd(jax.grad(cosine))))
    assert jax.jit(fourth)(0.0) == pytest.approx(1, rel=1e-12)


def test_every_double_precision_derivative_stays_in_the_kernel():
    model, start = standard(4)

    def value(x, model):
        state = jd.evolve(model, start, jd.Polynomial(x, 1.0))
        return jd.expectation(state, jd.terms("Z", [0])).real

    for one in (model, jd.Lindbladian(model, jd.terms("-", [0]))):
        text = jax.jit(jax.hessian(value)).lower(jnp.ones(3), one).as_text()
        assert set(re.findall(r"custom_call @(\w+)", text)) == {
            "jaxdyn_propagate",
            "jaxdyn_pull_back",
        }
        assert "stablehlo.while" not in text


@pytest.mark.slow
def test_a_search_follows_the_true_drive():
    model, start = standard(4)

    def entropy(drive):
        return jd.schmidt(jd.evolve(model, start, drive), 2).renyi(2.0)

    result = jd.optimize(entropy, jd.families.fourier(12.0, 1.0), starts=2, steps=3, random=0)
    assert abs(result.value - result.history.max()) <= 1e-13
