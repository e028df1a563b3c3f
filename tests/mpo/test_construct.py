"""True error ≤ bound ≤ requested error."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg

import jaxdyn as jd
from jaxdyn.drives.drive import as_piecewise
from jaxdyn.mpo import sweep
from jaxdyn.mpo.chain import Chain
from jaxdyn.mpo.localise import Junctions
from tests.systems import OpenSystem, RandomSystem, embed, hermitian, standard


def chain(seed, n, d=2):
    return RandomSystem(seed, n, d, supports=[(i + 1, i) for i in range(n - 1)])


def check(result, exact, error, split):
    change = np.asarray(result.to_dense()) - exact
    true = np.linalg.norm(change) / np.sqrt(len(exact))
    if result.norm == "operator":
        true = (
            jd.cutcount.diamond_bracket(change)[1]
            if result.is_channel
            else np.linalg.norm(change, 2)
        )
    assert true <= result.error_bound <= error
    assert sum(result.errors.values()) == pytest.approx(result.error_bound)
    assert not split or result.errors["localisation"] > 0


def distance_from_exponential(result, pieces, time):
    """In the operator norm, for terms on neighbouring qubits, with no dense factorisation."""
    n, matrix, eye = result.lattice.size, np.asarray(result.to_dense()), scipy.sparse.eye_array
    generator = 0
    for op, support in pieces:
        local = embed(op, np.subtract(support, min(support)), len(support))
        inner = scipy.sparse.kron(eye(2 ** min(support)), -1j * time * local)
        generator += scipy.sparse.kron(inner, eye(2 ** (n - 1 - max(support))), "csr")
    change = scipy.sparse.linalg.LinearOperator(
        matrix.shape,
        lambda x: matrix @ x - scipy.sparse.linalg.expm_multiply(generator, x),
        lambda x: (x.conj().T @ matrix).conj().T - scipy.sparse.linalg.expm_multiply(-generator, x),
        dtype=complex,
    )
    # Scaled up, since the solver has an absolute tolerance too.
    scale = float(result.error_bound)
    return scale * scipy.sparse.linalg.svds(change / scale, 1, tol=0.03, rng=0)[1][0]


@pytest.mark.parametrize(
    ("time", "error", "norm", "method", "split"),
    [
        (0.1, 1e-3, "operator", "auto", True),
        (0.1, 1e-6, "frobenius", "auto", True),
        pytest.param(0.4, 1e-10, "operator", "auto", False, marks=pytest.mark.slow),
        (0.05, 1e-3, "operator", "degree", True),
        (0.02, 1e-6, "frobenius", "degree", False),
        (0.02, 1e-10, "operator", "degree", False),
    ],
)
def test_driven_unitaries(time, error, norm, method, split):
    system = chain(0, 8)
    pulse = system.pulse(2, time)
    check(
        jd.mpo(system.model, pulse, error=error, norm=norm, method=method),
        system.unitary(pulse),
        error,
        split,
    )


@pytest.mark.parametrize(("time", "error"), [(0.05, 1e-2), (0.1, 1e-3), (0.03, 1e-5)])
def test_a_run_of_equal_gates_settles(monkeypatch, time, error):
    rng, lattice, steps = np.random.default_rng(0), jd.Lattice((10,)), []
    bond, defect, settled = hermitian(rng, 4), hermitian(rng, 2), sweep._settled
    model = jd.Hamiltonian(lattice, jd.terms(bond, lattice.bonds) + jd.terms(defect, [9]))
    matrix = sum(embed(bond, (i, i + 1), 10) for i in range(9)) + embed(defect, (9,), 10)
    monkeypatch.setattr(sweep, "_LONG_RUN", 3)
    monkeypatch.setattr(sweep, "_settled", lambda *x: steps.append(settled(*x)) or steps[-1])
    result = jd.mpo(model, time, error=error, norm="frobenius")
    check(result, scipy.linalg.expm(-1j * time * matrix), error, True)
    assert any(tensors for _, tensors, _ in steps)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("time", "error", "method"), [(0.3, 1e-3, "auto"), (0.1, 1e-10, "auto"), (0.03, 1e-6, "degree")]
)
def test_twelve_sites(time, error, method):
    system = chain(5, 12)
    result = jd.mpo(system.model, time, error=error, method=method)
    assert distance_from_exponential(result, system.pieces[0], time) <= result.error_bound <= error
    assert result.errors["localisation"] > 0


@pytest.mark.slow
def test_a_channel_of_six_sites():
    system = OpenSystem(6, 6, supports=[(i + 1, i) for i in range(5)])
    pulse = system.pulse(1, 0.02)
    check(jd.mpo(system.open_model, pulse, error=1e-3), system.channel(pulse), 1e-3, True)


@pytest.mark.parametrize(
    ("time", "error", "method", "split"),
    [(0.01, 1e-2, "auto", True), (0.01, 1e-2, "degree", True), (0.05, 1e-9, "degree", False)],
)
def test_channels(time, error, method, split):
    system = OpenSystem(1, 3 + split, supports=[(1, 0), (1, 2), (3, 2)][: 2 + split])
    pulse = system.pulse(2, time)
    check(
        jd.mpo(system.open_model, pulse, error=error, method=method),
        system.channel(pulse),
        error,
        split,
    )


@pytest.mark.parametrize("norm", [pytest.param("operator", marks=pytest.mark.slow), "frobenius"])
def test_a_lossy_channel_is_split_into_cells_within_each_short_step(norm):
    rng, lattice = np.random.default_rng(0), jd.Lattice((4,))
    bonds = sum(jd.terms(hermitian(rng, 4), [bond], 0.02) for bond in lattice.bonds)
    fields = sum(jd.terms(hermitian(rng, 2), [site]) for site in lattice.sites)
    jumps = jd.terms("+", lattice.sites, [0.7, 0.5j, 0.6, 0.4])
    model = jd.Lindbladian(jd.Hamiltonian(lattice, bonds, [fields]), jumps)
    drive = jd.Polynomial(rng.normal(size=(2, 2)), 0.2)
    result = jd.mpo(model, drive, error=1e-3, norm=norm, method="degree")
    check(result, np.asarray(jd.propagator(model, drive).matrix), 1e-3, True)
    # All the steps and layers share one degree for each sub-block, so degree 0 is the identity.
    (whole,) = result.coefficients
    assert np.allclose(whole[[0] * len(whole.blocks)].to_dense(), np.eye(256), atol=1e-6)


@pytest.mark.slow
def test_qutrits_of_longer_range_under_a_polynomial_drive():
    system = RandomSystem(2, 4, 3, supports=[(0, 2), (3, 2)])
    drive = jd.Polynomial(system.rng.normal(size=(1, 3, 2)), 0.05)
    exact = np.asarray(jd.propagator(system.model, drive).matrix)
    for method in ("auto", "degree"):
        check(jd.mpo(system.model, drive, error=1e-5, method=method), exact, 1e-5, False)


def hopping_chain(n, seed):
    rng, lattice = np.random.default_rng(seed), jd.Lattice((n,))
    couplings, fields = rng.uniform(0.5, 1, n - 1), rng.uniform(-1, 1, n)
    drift = (
        jd.terms("+-", lattice.bonds, couplings)
        + jd.terms("-+", lattice.bonds, couplings)
        + jd.terms("1", lattice.sites, fields)
    )
    return jd.Hamiltonian(lattice, drift), np.diag(fields) + np.diag(couplings, 1) + np.diag(
        couplings, -1
    )


@pytest.mark.slow
def test_disordered_xx_chain_against_determinants():
    model, single = hopping_chain(100, 4)
    result, u = jd.mpo(model, 0.2, error=1e-5), scipy.linalg.expm(-0.2j * single)
    for seed in range(6):
        before = np.sort(np.random.default_rng(seed).choice(99, 5 * seed + 1, replace=False))
        after = np.append(before[:-1], before[-1] + seed % 2)
        element = result.element(*(np.isin(np.arange(100), x).astype(int) for x in (after, before)))
        assert abs(element - np.linalg.det(u[np.ix_(after, before)])) <= result.error_bound <= 1e-5


def test_uniform_xx_chain_against_its_trace():
    lattice = jd.Lattice((60,))
    hops = jd.terms("+-", lattice.bonds, 0.6j) + jd.terms("-+", lattice.bonds, -0.6j)
    result = jd.mpo(jd.Hamiltonian(lattice, hops), 0.3, error=1e-6, norm="frobenius")
    energies = 1.2 * np.cos(np.pi * np.arange(1, 61) / 61)
    trace = np.linalg.multi_dot([np.trace(x, axis1=1, axis2=2) / 2 for x in result.tensors]).item()
    assert abs(trace - np.prod((1 + np.exp(-0.3j * energies)) / 2)) <= result.error_bound <= 1e-6


@pytest.mark.parametrize(("time", "overlap"), [(0.04, 2), (0.3, 4)])
def test_distant_junctions_add_in_quadrature(time, overlap):
    n = 200
    model, single = hopping_chain(n, 6)
    junctions = Junctions(Chain(model, as_piecewise(time, model.controls, 0.0)[0]), True)
    ends = range(overlap + 1, n)
    bound = junctions.cost(overlap, ends, 0.1)

    def evolved(start, stop):
        u = np.eye(n, dtype=complex)
        u[start:stop, start:stop] = scipy.linalg.expm(-1j * time * single[start:stop, start:stop])
        return u

    product = evolved(0, overlap + 1)
    for end in ends:
        product = product @ evolved(end - overlap, end).conj().T @ evolved(end - overlap, end + 1)
    angles = np.angle(np.linalg.eigvals(product @ evolved(0, n).conj().T))
    true = np.sqrt(2 - 2 * np.prod((1 + np.exp(1j * angles)) / 2).real)
    plain_sum = sum(junctions.cost(overlap, [end], 0.1) for end in ends)
    assert true <= bound < 0.6 * plain_sum < 0.1


@pytest.mark.slow
def test_uniform_loss_against_its_closed_form():
    model, single = hopping_chain(30, 5)
    result = jd.mpo(jd.Lindbladian(model, jd.terms("+", range(30), 0.7)), 0.02, error=1e-3)
    u, one = scipy.linalg.expm(-0.02j * single), np.eye(30, dtype=int)
    for i, j, k, m in ((14, 14, 14, 14), (15, 7, 14, 7), (3, 21, 3, 20)):
        expected = np.exp(-0.49 * 0.02) * u[i, k] * u[j, m].conj()
        assert (
            abs(result.element(one[i] + 2 * one[j], one[k] + 2 * one[m]) - expected)
            <= result.error_bound
            <= 1e-3
        )


def test_what_cannot_be_done_is_refused():
    for lattice in (jd.Lattice((8,), periodic=True), jd.Lattice((3, 3))):
        with pytest.raises(ValueError, match="open chain"):
            jd.mpo(jd.models.mixed_field_ising(lattice), 1.0, error=1e-3)
    with pytest.raises(jd.PrecisionError, match="cannot certify"):
        jd.mpo(standard(64)[0], 1.0, error=1e-15)
    with pytest.raises(MemoryError, match="Shorten the time"):
        jd.mpo(standard(64)[0], 20.0, error=1e-6)
