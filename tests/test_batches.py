"""Batches never reach LAPACK whole: two such calls at once can take every thread, and hang."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn.precision.linalg import safe_eigh
from tests.systems import standard


def _evolved(sites, t, **options):
    return jd.evolve(*standard(sites), t, **options)


def _mixed(t):
    return jd.reduced(_evolved(4, t), [0, 1])


def _ground_entropy(x):
    return jd.schmidt(jd.ground_state(standard(3)[0], [x]), 1).renyi(2.0)


def _dense_terms(x):
    chain, matrix = jd.Lattice((2,)), x * np.ones((4, 4)) + np.eye(4)
    model = jd.Hamiltonian(chain, jd.terms(matrix, chain.bonds))
    return jd.cut_count(model, 0.1, cuts=[1], order=2).error_bound


FUNCTIONS = {
    "spectrum": lambda t: jd.schmidt(_evolved(8, t), 4).renyi(2.0),
    "fidelity": lambda t: jd.fidelity(_mixed(t), _mixed(2 * t)),
    "negativity": lambda t: jd.negativity(_mixed(t), [0]),
    "largest values": lambda t: jd.schmidt(_evolved(18, t), 9, count=4).tail(2),
    "tensors of an MPS": lambda t: _evolved(5, t, bond=4).tensors[2].real.sum(),
    "ground state": _ground_entropy,
    "cut count": _dense_terms,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_lapack_gets_one_matrix_at_a_time(name):
    program = jax.jit(jax.vmap(jax.value_and_grad(FUNCTIONS[name]))).lower(jnp.full(3, 0.3))
    shapes = re.findall(r"@lapack_\w+.* : \(tensor<((?:\d+x)+)", program.as_text())
    assert shapes and all(shape.count("x") == 2 for shape in shapes)


def test_values_without_derivatives_go_one_at_a_time_too():
    program = jax.jit(jax.vmap(lambda x: jd.schmidt(jd.State(jd.Lattice((8,)), x), 4).values))
    text = program.lower(np.ones((5, 256), complex)).as_text()
    calls = [line for line in text.splitlines() if "lapack_" in line]
    assert calls and not any("5x16x16" in line for line in calls)


def test_eigenvalues_and_projectors_have_the_derivatives_of_jax():
    a, b = np.random.default_rng(0).normal(size=(2, 5, 5, 2)) @ [1, 1j]

    def measure(eigh, x):
        matrix = a + x * b + x**2 * a @ b
        values, basis = eigh(matrix + matrix.conj().T)
        return values[1] ** 3 + jnp.vdot(basis[:, 2], b @ basis[:, 2]).real

    def derivatives(eigh):
        slope = jax.grad(lambda x: measure(eigh, x))
        return jax.jit(jax.vmap(jax.value_and_grad(slope)))(jnp.array([0.0, 0.4]))

    np.testing.assert_allclose(derivatives(safe_eigh), derivatives(jnp.linalg.eigh), rtol=1e-10)
