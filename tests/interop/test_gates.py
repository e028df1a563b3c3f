"""The fidelity of operators and channels, against QuTiP and against closed forms."""

import numpy as np
import pytest
import qutip
import scipy

import jaxdyn as jd


@pytest.mark.slow
def test_it_is_qutips_process_fidelity():
    site = jd.Lattice((1,), 3)
    processes = [qutip.rand_unitary(3, seed=k) for k in range(2)]
    processes += [qutip.rand_super_bcsz(3, seed=k) for k in range(2)]
    ours = [jd.Operator(site, x.full()) for x in processes]
    for i, j in ((0, 1), (0, 2), (3, 1), (2, 3)):
        expected = qutip.process_fidelity(processes[i], processes[j])
        assert jd.fidelity(ours[i], ours[j]) == pytest.approx(expected, abs=1e-9)


def test_a_subspace_counts_leaks_as_lost():
    site, gate = jd.Lattice((1,), 3), scipy.stats.unitary_group.rvs(2, random_state=0)
    leak = scipy.linalg.expm(-0.3j * np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]]))
    matrix = np.eye(3, dtype=complex)
    matrix[np.ix_([2, 0], [2, 0])] = gate
    matrix = leak @ matrix
    for process in (matrix, np.kron(matrix.conj(), matrix)):
        found = jd.fidelity(jd.Operator(site, process), gate, subspace=["2", 0])
        assert found == pytest.approx((1 + np.cos(0.3)) ** 2 / 4)
    with pytest.raises(ValueError, match="list those as subspace"):
        jd.fidelity(jd.Operator(site, matrix), gate)
    with pytest.raises(ValueError, match="orthonormal"):
        jd.fidelity(jd.Operator(site, matrix), gate, subspace=["0", "+"])
