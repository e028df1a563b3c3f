"""The dressed interaction against dense matrices."""

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import jaxdyn as jd
from jaxdyn import cutcount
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


def test_laws_have_their_exponents():
    depths = np.array([1e12, 1e15])
    for driven, exponent in ((False, 1 / 2), (True, 2 / 3)):
        assert np.diff(np.log10(cutcount.rank_law(1, depths, driven=driven))) / 3 == pytest.approx(
            exponent, abs=0.01
        )
    assert cutcount.buffered_rank_law(2, 12, 4, area=3) == 9
