"""A density matrix as a chain of tensors, against exact ones and a correlation matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd
from tests.systems import OpenSystem, RandomSystem

slow = pytest.mark.slow


def relative_distance(state, exact):
    return np.linalg.norm(state.to_dense() - exact.matrix) / np.linalg.norm(exact.matrix)


def test_a_value_against_dense_scipy():
    system = OpenSystem(0, 4)
    pulse, rho = system.pulse(2, 0.07), np.outer(system.vector, system.vector.conj())
    state = jd.evolve(system.open_model, system.start, pulse, bond=12, tolerance=1e-3)
    expected = (system.channel(pulse) @ rho.T.ravel()).reshape(rho.shape).T
    found = np.asarray(state.to_dense())
    assert 1e-7 < np.linalg.norm(found - expected) <= state.error < 5e-3
    assert np.trace(found) == pytest.approx(1, abs=1e-12)
    assert state.bound.norm == "relative frobenius" and state.error_is_estimate


@slow
def test_every_measure_and_its_gradient():
    chain = jd.Lattice((6,))
    start = jd.product_state(chain, "0+01+0")

    def measures(x, **method):
        closed = jd.models.rydberg(chain, interaction=2.0)
        jumps = jd.terms("+", chain.sites, x[0] * np.linspace(0.5, 1, 6))
        model = jd.Lindbladian(closed, jumps, collective=jd.terms("1", chain.sites, 0.2))
        rho = jd.evolve(model, start, jd.Pulse(x[1:].reshape(2, 2), 0.33), **method)
        return jnp.array(
            [
                jd.expectation(rho, jd.terms("XY", [(1, 4)])).real,
                jd.reduced(rho, [3, 2]).matrix[1, 2].imag,
                jd.entropy(rho, 2),
                jd.schmidt(rho, 3).renyi(2.0),
            ]
        )

    x, weights = np.array([0.6, 0.0, 0.4, 1.3, -0.5]), np.array([1.0, -2.0, 0.5, 0.7])
    (found, pull), (expected, exact_pull) = (
        jax.vjp(jax.jit(lambda x, own=own: measures(x, **own)), x)
        for own in ({"bond": 16, "tolerance": 1e-4}, {})
    )
    np.testing.assert_allclose(found, expected, atol=1e-4)
    np.testing.assert_allclose(pull(weights), exact_pull(weights), atol=2e-4)


@slow
def test_any_start_on_sites_of_two_sizes():
    system = RandomSystem(2, 4, [2, 3, 2, 2])
    model = jd.Lindbladian(system.model, jd.terms("b", system.lattice.sites, 0.5))
    method = jd.methods.Tensor(bond=16, tolerance=1e-5)
    pure = jd.evolve(system.model, system.start, 0.1)
    mixed = jd.evolve(model, pure, 0.1)
    chains = jd.evolve(model, jd.MPS.of(pure), 0.1, method=method)
    exact = jd.evolve(model, mixed, 0.05)
    for start in (mixed, chains, chains.compress(error=1e-6)[0]):
        state = jd.evolve(model, start, 0.05, method=method)
        assert relative_distance(state, exact) <= state.error < 1e-4
    assert relative_distance(jd.MPS(system.lattice, state.tensors), exact) <= state.error
    closed = jd.evolve(system.model, mixed, 0.05, method=method)
    assert relative_distance(closed, jd.evolve(system.model, mixed, 0.05)) <= closed.error
    with pytest.raises(ValueError, match=r"only entropy\(rho, 2\)"):
        jd.entropy(state)


@slow
def test_a_dephased_chain_through_its_correlation_matrix():
    n, time = 90, 0.6
    chain, levels = jd.Lattice((n,)), np.arange(n) // 3 % 2
    hops = 0.5 * np.exp(1j * np.arange(n - 1)) * np.linspace(0.8, 1.2, n - 1)
    closed = jd.Hamiltonian(chain, jd.fermions.hopping(chain.bonds, hops))

    def density(rate):
        model = jd.Lindbladian(closed, jd.terms("n", chain.sites, rate**0.5))
        start = jd.product_state(chain, levels.tolist())
        rho = jd.evolve(model, start, time, bond=12, tolerance=1e-5)
        return jd.expectation(rho, jd.terms("n", [14])).real, rho.error

    def closed_form(rate):
        h, one = np.diag(hops, 1) + np.diag(hops.conj(), -1), np.eye(n)
        term = total = np.diag(levels)
        for k in range(1, 30):
            term = time / k * (-1j * (h @ term - term @ h) - rate * (1 - one) * term)
            total = total + term
        return total[14, 14].real

    (value, error), slope = jax.value_and_grad(density, has_aux=True)(0.8)
    assert abs(value - closed_form(0.8)) <= error < 1e-2
    assert slope == pytest.approx(float(jax.grad(closed_form)(0.8)), abs=float(error) / 10)


@slow
@pytest.mark.parametrize(("sites", "bond"), [(1, 4), (200, 1), (200, 4)])
def test_independent_decay_needs_no_bond(sites, bond):
    chain = jd.Lattice((sites,))
    model = jd.Lindbladian(jd.Hamiltonian(chain, None), jd.terms("+", chain.sites, 0.5))
    rho = jd.evolve(model, jd.product_state(chain, "1"), 0.7, bond=bond, tolerance=1e-4)
    assert abs(jd.expectation(rho, jd.terms("1", [0])) - np.exp(-0.175)) <= rho.error < 2e-4
