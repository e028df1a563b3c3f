import os
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.test_util import check_grads

import jaxdyn as jd
from jaxdyn.engine.series.chebyshev import propagate
from jaxdyn.spaces.tables import operator_of
from tests.systems import RandomSystem, complex_normal, embed, standard

SITE = jd.Lattice((1,))
RABI = jd.Hamiltonian(SITE, None, [jd.terms("X", [0])])
UP = jd.product_state(SITE, "0")
Z = jd.terms("Z", [0])


@pytest.mark.parametrize(("n", "d"), [(2, 2), (5, 2), (8, 2), (4, 3), (3, 5)])
def test_state_is_within_its_bound_of_dense_evolution(n, d):
    system = RandomSystem(n, n, d)
    pulse = system.pulse(duration=2.0)
    state = jd.evolve(system.model, system.start, pulse)
    error = np.linalg.norm(state.vector - system.unitary(pulse) @ system.vector)
    assert error <= state.error < 1e-13


def test_strings_on_a_periodic_grid():
    grid = jd.Lattice((2, 3), periodic=True)
    rng = np.random.default_rng(0)
    hop = complex_normal(rng, len(grid.bonds))
    listed = [
        ("+-", grid.bonds, hop),
        ("-+", grid.bonds, hop.conj()),
        ("XIYZ", [(5, 1, 0, 3)], [0.7]),
    ]
    model = jd.Hamiltonian(grid, sum(jd.terms(*term) for term in listed))
    dense = sum(c * embed(op, s, 6) for op, on, cs in listed for s, c in zip(on, cs, strict=True))
    vector = complex_normal(rng, 64)
    state = jd.evolve(model, jd.State(grid, vector), 0.8)
    np.testing.assert_allclose(state.vector, scipy.linalg.expm(-0.8j * dense) @ vector, atol=1e-13)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.floats(0, 2), min_size=3, max_size=3))
def test_a_narrow_pulse_is_felt_on_any_grid_of_times(times):
    times = np.array([*times, 2.0])
    states = jd.evolve(RABI, UP, jd.Pulse([10.0], edges=[1.0, 1.1]), times=times)
    expected = np.cos(20 * np.clip(times - 1, 0, 0.1))
    np.testing.assert_allclose(jd.expectation(states, Z), expected, atol=1e-12)
    assert expected[-1] == pytest.approx(-0.416147, abs=1e-6)


def test_output_times_on_the_edges():
    states = jd.evolve(RABI, UP, jd.Pulse([1, 1, 1], edges=[0, 3, 6, 9]), times=[0, 3, 6, 9])
    np.testing.assert_allclose(states[-1].vector, [-0.911130, -0.412118j], atol=1e-6)
    np.testing.assert_array_equal(states[0].vector, [1, 0])


def test_controls_are_off_after_the_pulse():
    states = jd.evolve(RABI, UP, jd.Pulse([1, 2, 3], duration=3), times=[4])
    assert jd.expectation(states, Z)[0] == pytest.approx(0.843854, abs=1e-6)


def test_large_traced_amplitudes():
    final = jax.jit(lambda u: jd.evolve(RABI, UP, jd.Pulse(u[None], duration=1.0)))
    for u in (1e-9, 30.0, 1e5):
        state = final(jnp.array(u))
        assert np.linalg.norm(state.vector - np.array([np.cos(u), -1j * np.sin(u)])) <= state.error
    assert np.isnan(final(jnp.array(1e12)).vector).all()
    with pytest.raises(ValueError, match="units"):
        jd.evolve(RABI, UP, jd.Pulse([1e12], duration=1.0))


def test_first_and_second_derivatives_reach_every_number():
    system = RandomSystem(1, 3)
    rng = system.rng

    @jax.jit
    def final(amplitudes, widths, strength, vector):
        drift = system.model.drift + jd.terms("YZ", [(0, 2), (1, 0)], strength)
        model = jd.Hamiltonian(system.lattice, drift, system.model.controls)
        pulse = jd.Pulse(amplitudes, edges=jnp.cumsum(widths))
        return jd.evolve(model, jd.State(system.lattice, vector), pulse, times=[1.5, 0.4]).vector

    point = (rng.normal(size=(2, 2)), np.array([0.1, 0.5, 0.6]), rng.normal(size=2), system.vector)
    check_grads(final, point, order=2, eps=1e-5, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize(("n", "d"), [(3, 2), (11, 2), (14, 2), (7, 3)])
def test_kernel_agrees_with_pure_jax(n, d):
    rng = np.random.default_rng(n)
    lattice = jd.Lattice((n,), local_dim=d)
    pair, one = complex_normal(rng, d * d, d * d), complex_normal(rng, d, d)
    drift = jd.terms(pair + pair.conj().T, [(0, 1), (n - 1, 1), (n - 2, n - 1)], rng.normal(size=3))
    model = jd.Hamiltonian(lattice, drift, [jd.terms(one + one.conj().T, lattice.sites)])
    layout, tables = operator_of(model)
    inputs = (tables, 0.1 * rng.normal(size=(3, 2)), complex_normal(rng, 2, d**n))
    cotangent = complex_normal(rng, 2, 2, d**n)

    def run(use_kernel):
        def f(tables, weights, states):
            stops = jnp.array([1, 3])
            steps = (weights[:, 0], weights[:, 1:], stops)
            return propagate(layout, tables, *steps, states, 1e-15, use_kernel=use_kernel)

        value, pull = jax.vjp(f, *inputs)
        return value, pull(cotangent)

    chex.assert_trees_all_close(run(True), run(False), atol=1e-9)


@pytest.mark.parametrize("n", [12, 15])
def test_kernel_agrees_with_pure_jax_on_real_models(n):
    """A real Hamiltonian keeps the planes apart, and gives each its own thread."""
    rng, chain = np.random.default_rng(n), jd.Lattice((n,))
    drift = sum(jd.terms(op, chain.bonds, rng.normal(size=n - 1)) for op in ("XX", "YY", "ZZ"))
    drift += jd.terms("ZX", [(1, n - 2), (n - 1, 4)], [0.3, -0.8])
    model = jd.Hamiltonian(chain, drift, [jd.terms("X", chain.sites, rng.normal(size=n))])
    layout, tables = operator_of(model)
    steps = (np.array([0.1, 0.02]), np.array([[0.05], [-0.1]]), jnp.array([2]))
    states = complex_normal(rng, 1, 2**n)
    ours, reference = (
        propagate(layout, tables, *steps, states, 1e-15, use_kernel=x) for x in (True, False)
    )
    np.testing.assert_allclose(ours, reference, atol=1e-12)


@pytest.mark.parametrize("lanes", ["2", "4"])
@pytest.mark.slow
def test_narrower_vectors_read_unaligned_runs(lanes):
    """A qutrit's runs start at odd offsets. The width is fixed once in each process."""
    test = "test_state_is_within_its_bound_of_dense_evolution(4, 3)"
    code = f"from tests.dynamics import test_evolve; test_evolve.{test}"
    subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"JAXDYN_LANES": lanes}, check=True
    )


def test_batched_gradients_equal_single_ones():
    model, start = standard(6)

    def entropy(u):
        return jd.schmidt(jd.evolve(model, start, jd.Pulse(u, duration=1.0)), 3).renyi(2)

    batch = np.random.default_rng(0).normal(size=(3, 4))
    together = jax.jit(jax.vmap(jax.grad(entropy)))(batch)
    np.testing.assert_allclose(together, [jax.grad(entropy)(u) for u in batch], atol=1e-13)
    summed = jax.jit(jax.grad(lambda us: jax.vmap(entropy)(us).sum()))(batch)
    np.testing.assert_allclose(summed, together, atol=1e-13)
    np.testing.assert_allclose(together[0], jax.jacfwd(entropy)(batch[0]), atol=1e-13)


def test_new_values_do_not_recompile(caplog):
    rng = np.random.default_rng(0)

    def run():
        chain = jd.Lattice((4,))
        model = jd.models.mixed_field_ising(chain, coupling=rng.normal())
        pulse = jd.Pulse(rng.normal(size=5), duration=rng.uniform())
        return jd.schmidt(jd.evolve(model, jd.product_state(chain, "+"), pulse), 2).renyi(2)

    run()
    with jax.log_compiles():
        for _ in range(200):
            run()
    assert "Compiling" not in caplog.text


def test_bad_calls_name_the_cause():
    model, start = standard(4)
    with pytest.raises(ValueError, match="2 control"):
        jd.evolve(model, start, jd.Pulse(np.ones((3, 2)), duration=1))
    with pytest.raises(TypeError, match="Wrap amplitudes"):
        jd.evolve(model, start, np.ones(3))
    with pytest.raises(ValueError, match="one lattice"):
        jd.evolve(model, UP, 1.0)
    with pytest.raises(ValueError, match="NaN"):
        jd.Pulse([1, np.nan], duration=1)
    with pytest.raises(MemoryError, match="GiB"):
        jd.evolve(*standard(44), 1.0)
