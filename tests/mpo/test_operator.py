"""The algebra of MPOs against dense matrices."""

import numpy as np
import pytest
import scipy.linalg

import jaxdyn as jd
from tests.systems import OpenSystem, complex_normal, embed

SYSTEM = OpenSystem(0, 3, supports=[(1, 0), (1, 2)])


def drawn(seed):
    rng = np.random.default_rng(seed)
    return jd.MPO(
        SYSTEM.lattice, [complex_normal(rng, a, 2, 2, b) for a, b in ((1, 3), (3, 2), (2, 1))]
    )


def test_algebra():
    a, b = drawn(0), drawn(1)
    x, y = np.asarray(a.to_dense()), np.asarray(b.to_dense())
    assert np.allclose(
        ((a - 2j * b) @ a.adjoint()).canonical(1).to_dense(), (x - 2j * y) @ x.conj().T
    )
    assert a.element("011", "100") == pytest.approx(x[3, 4])
    assert np.allclose(jd.schmidt(a, 2).values, jd.schmidt(jd.Operator(a.lattice, x), 2).values)
    small, error = (a + b).compress(max_bond=2)
    assert small.bond_dims == (2, 2) and error == pytest.approx(
        np.linalg.norm(small.to_dense() - x - y) / 8**0.5
    )


def test_discarded_weight_is_counted_once():
    pair = jd.Lattice((2,))
    gate = jd.mpo(jd.Hamiltonian(pair, jd.terms("ZZ", pair.bonds)), 0.1, error=1e-12)
    assert gate.compress(max_bond=1)[1] ** 2 == pytest.approx(0.00996671, abs=1e-8)


def test_results_of_applying():
    pulse = SYSTEM.pulse(2)
    observable = jd.terms("+Y", [(2, 0)], 0.5j)
    matrix = 0.5j * embed("+Y", (2, 0), 3)
    gate, unitary = jd.mpo(SYSTEM.model, pulse, error=1e-9), SYSTEM.unitary(pulse)
    state, vector = gate.apply(gate.apply(SYSTEM.start)), unitary @ unitary @ SYSTEM.vector
    assert np.linalg.norm(state.to_dense() - vector) <= state.error < 3e-9
    assert jd.expectation(state, observable) == pytest.approx(vector.conj() @ matrix @ vector)
    assert np.allclose(jd.schmidt(state, 1).values, scipy.linalg.svdvals(vector.reshape(2, 4)))
    mixed = jd.mpo(SYSTEM.open_model, pulse, error=1e-9).apply(SYSTEM.start)
    rho = (SYSTEM.channel(pulse) @ np.kron(SYSTEM.vector.conj(), SYSTEM.vector)).reshape(8, 8).T
    assert np.allclose(mixed.to_dense(), rho) and jd.expectation(
        mixed, observable
    ) == pytest.approx(np.trace(matrix @ rho))
