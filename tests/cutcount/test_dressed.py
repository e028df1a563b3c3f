"""The dressed interaction against dense matrices."""

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import jaxdyn as jd
from jaxdyn import cutcount
from jaxdyn.app.studies.laws import protocol_curves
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
