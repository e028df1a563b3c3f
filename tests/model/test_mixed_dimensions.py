"""Sites of unequal dimension, on every road, against SciPy and QuTiP."""

import functools

import jax
import numpy as np
import pytest
import qutip
import scipy.linalg

import jaxdyn as jd
from jaxdyn.app.cli import main
from tests.systems import RandomSystem, central_difference, complex_normal, dense_probe, embed

slow = pytest.mark.slow
CHAIN = RandomSystem(1, 4, [2, 3, 2, 4], supports=[(1, 0), (1, 2), (3, 2)])


@pytest.mark.parametrize(
    ("dims", "digits"),
    [([2, 15], None), ([8, 2, 3, 2, 2, 5], None), pytest.param([3, 2, 4], 20, marks=slow)],
)
def test_dense_terms_in_descending_order(dims, digits):
    system = RandomSystem(0, len(dims), dims)
    pulse = system.pulse()
    state = jd.evolve(system.model, system.start, pulse, digits=digits)
    exact = system.unitary(pulse) @ system.vector
    assert state.vector.shape == (np.prod(dims),)
    assert np.linalg.norm(state.vector - exact) < 1e-14 + state.error < 1e-13
    values = scipy.linalg.svdvals(
        exact.reshape(dims[0], dims[1], -1).swapaxes(0, 1).reshape(dims[1], -1)
    )
    assert np.allclose(jd.schmidt(state, [1]).values, values, 0, 1e-13)
    op, support = system.pieces[2][0]
    expected = exact.conj() @ system.dense[2] @ exact
    assert jd.expectation(state, jd.terms(op, [support])) == pytest.approx(expected)


def test_jaynes_cummings_with_loss():
    lattice, a = jd.Lattice((2,), local_dim=[2, 15]), qutip.destroy(15)
    swap, lower = qutip.tensor(a.dag(), qutip.sigmam()), qutip.sigmam()
    drift = jd.terms("Z", [0], 0.4) + jd.interop.terms_from_qutip(swap + swap.dag(), [(1, 0)], 0.7)
    model = jd.Hamiltonian(lattice, drift, [jd.terms((a + a.dag()).full(), [1])])
    lossy = jd.Lindbladian(model, [jd.terms(a.full(), [1], 0.5), jd.terms("-", [0], 0.2)])
    start = qutip.tensor(qutip.basis(2, 0), qutip.coherent(15, 1.1j))
    rho = jd.evolve(lossy, jd.interop.from_qutip(start), jd.Polynomial([0.3, -0.5], 2.0))

    field, atom = qutip.tensor(qutip.qeye(2), a), qutip.tensor(lower, qutip.qeye(15))
    h = 0.4 * qutip.tensor(qutip.sigmaz(), qutip.qeye(15)) + 0.7 * (
        field.dag() * atom + field * atom.dag()
    )
    assert jd.interop.to_qutip(drift, lattice) == h
    driven = [h, [field + field.dag(), lambda t: 0.3 - 0.5 * (t - 1)]]
    options = {"atol": 1e-13, "rtol": 1e-12, "method": "vern9"}
    theirs = qutip.mesolve(driven, start, [0, 2], [0.5 * field, 0.2 * atom], options=options)
    assert np.abs((jd.interop.to_qutip(rho) - theirs.final_state).full()).max() < 1e-9


def test_gradient_in_a_matrix_whose_size_could_be_split_in_two_ways():
    lattice, rng = jd.Lattice((2,), [8, 2]), np.random.default_rng(0)
    point, direction, vector = (
        complex_normal(rng, 16, 16),
        complex_normal(rng, 16, 16),
        np.eye(16)[3],
    )

    def ours(x):
        model = jd.Hamiltonian(lattice, jd.terms(x + x.conj().T, [(1, 0)]))
        return jd.evolve(model, jd.product_state(lattice, "11"), 0.1).vector[5].real

    def theirs(x):
        return (scipy.linalg.expm(-0.1j * embed(x + x.conj().T, (1, 0), 2, [8, 2])) @ vector)[
            5
        ].real

    slope = np.sum(jax.jit(jax.grad(ours))(point) * direction).real
    assert slope == pytest.approx(central_difference(theirs, point, direction), abs=1e-8)


@pytest.mark.parametrize("digits", [None, pytest.param(20, marks=slow)])
def test_first_order(digits):
    pulse = CHAIN.pulse(2)
    chi = jd.first_order(CHAIN.model, CHAIN.start, pulse, cut=2, digits=digits)
    assert np.linalg.norm(chi.vector - dense_probe(CHAIN, CHAIN.vector, pulse, (0, 1))) < 1e-13


@slow
def test_cut_count_and_the_dressed_interaction():
    pulse = CHAIN.pulse(2, 0.1)
    result, exact = jd.cut_count(CHAIN.model, pulse, cuts=[1, 2], order=6), CHAIN.unitary(pulse)
    assert np.linalg.norm(result.matrix - exact, 2) <= result.error_bound < 1e-6
    assert np.linalg.norm(result.buffered(1e-4).to_dense() - exact, 2) < 2e-4
    integral = jd.cutcount.dressed_integral(CHAIN.model, pulse, cut=1, error=1e-8).to_dense()
    assert np.allclose(
        integral @ CHAIN.vector, dense_probe(CHAIN, CHAIN.vector, pulse, (0,)), 0, 1e-8
    )


@pytest.mark.parametrize(
    ("norm", "method"), [("frobenius", "auto"), ("operator", "auto"), ("operator", "degree")]
)
def test_mpos(norm, method):
    dims = [2, 3, 2, 2, 4, 2, 3]
    system = RandomSystem(2, 7, dims, supports=[(i + 1, i) for i in range(6)])
    gate = jd.mpo(system.model, 0.02, error=1e-3, norm=norm, method=method)
    exact = scipy.linalg.expm(-0.02j * system.dense[0])
    size = functools.partial(np.linalg.norm, ord=2 if norm == "operator" else None)
    miss = size(gate.to_dense() - exact) / (1 if norm == "operator" else len(exact) ** 0.5)
    assert miss <= gate.error_bound <= 1e-3 and gate.errors["localisation"] > 0
    state, vector = gate.apply(system.start), gate.to_dense() @ system.vector
    op, support = system.pieces[2][0]
    expected = vector.conj() @ system.dense[2] @ vector
    assert jd.expectation(state, jd.terms(op, [support])) == pytest.approx(expected)
    assert np.allclose(jd.schmidt(state, 2).values, scipy.linalg.svdvals(vector.reshape(6, -1)))


@pytest.mark.parametrize("method", ["auto", pytest.param("degree", marks=slow)])
def test_mpos_of_channels(method):
    system = RandomSystem(3, 3, [3, 2, 2], supports=[(1, 0), (1, 2)])
    model = jd.Lindbladian(system.model, jd.terms(np.eye(3, k=1), [0], 0.6))
    gate = jd.mpo(model, 0.05, error=1e-6, method=method)
    assert np.allclose(gate.to_dense(), jd.propagator(model, 0.05).matrix, 0, 1e-6)
    rho = jd.evolve(model, system.start, 0.05)
    assert np.allclose(gate.apply(system.start).to_dense(), rho.matrix, 0, 1e-6)


def test_a_config(tmp_path):
    (tmp_path / "job.toml").write_text("""
        drive = { duration = 0.3 }
        spectrum = { alpha = 2 }
        [model]
        lattice = [2]
        local_dim = [2, 3]
        initial = [[1, 0], [0, 1, 0]]
        [[model.terms]]
        on = [[0, 1]]
        op = [[0,0,0,0,0,0], [0,0,0,0,0,1], [0,0,0,0,0,0],
              [0,0,0,0,0,0], [0,0,0,0,0,0], [0,1,0,0,0,0]]
    """)
    assert main(["spectrum", str(tmp_path / "job.toml"), "--out", str(tmp_path / "out")]) == 0
    assert np.allclose(jd.load(tmp_path / "out")["schmidt_values"], [np.cos(0.3), np.sin(0.3)])


def test_what_does_not_fit_is_refused():
    lattice = jd.Lattice((2,), [2, 15])
    with pytest.raises(ValueError, match=r"\(4, 4\).*\(15, 2\).*\(30, 30\)"):
        jd.Hamiltonian(lattice, jd.terms(np.eye(4), [(1, 0)]))
    with pytest.raises(ValueError, match=r"\(2, 2\).*\(15, 15\)"):
        jd.Hamiltonian(lattice, jd.terms("Z", [0, 1]))
    with pytest.raises(ValueError, match="each of 3 sites"):
        jd.Lattice((3,), [2, 15])
    with pytest.raises(ValueError, match="Unknown state label"):
        jd.product_state(lattice, "22")
    assert jd.Lattice((2,), [3, 3]).local_dim == 3
