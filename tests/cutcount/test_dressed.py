"""The dressed interaction against dense matrices."""

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import jaxdyn as jd
from jaxdyn import cutcount
from jaxdyn.app.studies.laws import protocol_curves
from jaxdyn.cutcount.norms import Split
from tests.systems import RandomSystem, embed

SYSTEM = RandomSystem(0, 6, supports=[(1, 0), (1, 2), (3, 4), (5, 4)])
MODEL = jd.Hamiltonian(
    SYSTEM.lattice, SYSTEM.model.drift + jd.terms("YZ", [(2, 3)]), SYSTEM.model.controls[:1]
)
V = embed("YZ", (2, 3), 6)


def dressed(t):
    u = scipy.linalg.expm(-1j * t * SYSTEM.hamiltonian([0.4, 0]))
    return u.conj().T @ V @ u


def test_nested_commutators_have_linear_rank():
    power = V
    for q in range(1, 5):
        power = SYSTEM.dense[0] @ power - power @ SYSTEM.dense[0]
        form = cutcount.commutator_power(MODEL, q, cut=3)
        assert form.rank == q + 1 and np.allclose(form.to_dense(), power)


@pytest.mark.parametrize("method", ["commutator", "windows", "interpolation"])
def test_each_form_reports_its_true_error(method):
    pulse = jd.Pulse([0.4], 0.5)
    form = cutcount.dressed_integral(MODEL, pulse, cut=3, error=1e-5, method=method)
    error = np.linalg.norm(form.to_dense() - scipy.integrate.quad_vec(dressed, 0, 0.5)[0], 2)
    assert error == pytest.approx(form.error, abs=1e-12) and error <= 1e-5
    assert np.allclose(cutcount.dressed(MODEL, pulse, cut=3, time=0.3).matrix, dressed(0.3))


def test_laws_grow_as_the_protocols_that_attain_them():
    static, depths = jd.protocols.weak_pairs_spectrum(600), np.geomspace(500, 5000, 6)
    curves = {
        False: (depths, static.log_rank(depths)),
        True: protocol_curves()["driven_rank"][:, -20:],
    }
    for driven, (depth, log_rank) in curves.items():
        for law, follows in ((driven, True), (not driven, False)):
            ratio = log_rank / cutcount.rank_law(1, depth, driven=law)
            assert (ratio.max() / ratio.min() < 1.15) == follows


def test_the_buffered_law_follows_the_insertions_of_the_decomposition():
    for n_cuts, order in ((2, 8), (4, 8), (4, 4)):
        insertions = cutcount.phase_branches(n_cuts, order)[0].max_insertions
        assert insertions == 2 * cutcount.buffered_rank_law(0, order, n_cuts)


def test_the_count_of_terms_and_the_rank_of_their_span_are_apart():
    model = jd.models.mixed_field_ising(jd.Lattice((4,)))
    form = cutcount.dressed_integral(
        model, jd.Pulse([1, -1, 0.3], 1.0), cut=2, error=1e-4, method="windows"
    )
    assert form.rank <= 16 < form.count and form.levels[-1] == (form.rank, form.error)


@pytest.mark.parametrize("insertions", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_time_ordered_products_of_shells(insertions):
    pulse = jd.Pulse([0.9, -1.0, 0.2], edges=[0, 0.13, 0.41, 0.5])
    form = cutcount.dressed_integral(
        MODEL, pulse, cut=3, error=1e-5, method="windows", insertions=insertions
    )
    # The corner of the exponential of a block matrix is the nested integral.
    total = np.eye(64 * (insertions + 1))
    for width, (x,) in zip(np.diff(pulse.edges), pulse.amplitudes, strict=True):
        blocks = np.kron(np.eye(insertions + 1), -1j * SYSTEM.hamiltonian([x, 0]))
        total = (
            scipy.linalg.expm(width * (blocks + np.kron(np.eye(insertions + 1, k=1), V))) @ total
        )
    error = np.linalg.norm(form.to_dense() - total[:64, :64].conj().T @ total[:64, -64:], 2)
    assert error == pytest.approx(form.error, abs=1e-12) and 1e-10 < error <= form.bound <= 1e-5
    assert form.rank <= 64 < form.count < form.finest_count


def test_the_limit_on_approximate_transfer_holds_for_a_circuit():
    # Two qubits go from A to C through a buffer site, each by two imperfect swaps.
    swap, dims = np.eye(4)[[0, 2, 1, 3]], (2, 2, 2, 2, 2)
    unitary = np.eye(32)
    for pair in [(1, 2), (2, 4), (0, 2), (2, 3)]:
        unitary = embed(scipy.linalg.expm(-1.5j * swap), pair, 5) @ unitary
    kraus = unitary.reshape(8, 4, 4, 8)[..., 0]
    fidelity = np.sum(np.abs(np.trace(kraus, axis1=1, axis2=2)) ** 2) / 16
    limits = []
    for rank in range(1, 17):
        split = Split(unitary, ((0, 1), (2, 3, 4)), dims)
        if (error := np.linalg.norm(split.rest(rank), 2)) < 1:
            limits.append(cutcount.least_buffered_rank(2, fidelity=fidelity, error=error))
            assert rank >= limits[-1]
    assert 0.9 < fidelity < 1 and max(limits) == 4
    # Doing nothing has rank 1 and the fidelity 1/16.
    assert cutcount.least_buffered_rank(2, fidelity=1 / 16) == 1
    assert cutcount.least_buffered_rank(2, fidelity=fidelity, error=0.6) == 3
