"""Each conversion against the real library."""

import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn.spaces.tables import dense
from tests.systems import RandomSystem

SYSTEM = RandomSystem(0, 3, supports=[(1, 0), (1, 2)])


def test_qutip():
    import qutip

    ket = qutip.tensor([qutip.Qobj(x).unit() for x in SYSTEM.factors])
    assert (
        np.allclose(jd.interop.from_qutip(ket).vector, SYSTEM.vector)
        and jd.interop.to_qutip(SYSTEM.start) == ket
    )
    assert jd.interop.to_qutip(jd.interop.from_qutip(ket.proj())) == ket.proj()
    op = qutip.tensor(qutip.sigmap(), qutip.sigmay())
    assert jd.interop.to_qutip(
        jd.interop.terms_from_qutip(op, [(2, 0)]), SYSTEM.lattice
    ) == qutip.expand_operator(op, [2, 2, 2], [2, 0])


def test_small_terms_survive_a_conversion():
    from tenpy.networks.site import SpinHalfSite

    tiny = jd.interop.to_qutip(jd.terms("Z", [0], 1e-15), jd.Lattice((1,)))
    assert np.array_equal(tiny.full(), np.diag([1e-15, -1e-15]))
    gate = jd.mpo(SYSTEM.model, 0.7, error=1e-10) * 1e-20
    assert jd.interop.to_tenpy(gate, [SpinHalfSite(None)] * 3).get_W(2).norm() > 1e-21
    with pytest.raises(ValueError, match="conserve"):
        jd.interop.to_tenpy(gate, [SpinHalfSite("Sz")] * 3)


@pytest.mark.parametrize("pauli", [1, 0, -1])
def test_quspin(pauli):
    from quspin.basis import spin_basis_1d
    from quspin.operators import hamiltonian

    static = [
        ["+-", [[0.3j, 0, 2]]],
        ["zy", [[0.7, 2, 1], [0.2, 1, 1]]],
        ["x", [[1.1, 0]]],
        ["I-z", [[0.4, 1, 2, 0]]],
    ]
    checks = {"check_herm": False, "check_symm": False, "check_pcon": False}
    theirs = hamiltonian(static, [], basis=spin_basis_1d(3, pauli=pauli), **checks).toarray()
    assert np.allclose(dense(jd.interop.from_quspin(static, pauli=pauli), 3, 2), theirs)


def test_qiskit():
    from qiskit.quantum_info import Operator, SparsePauliOp

    op = SparsePauliOp(["XYI", "IIZ", "-iYIZ", "III"], [0.3, 0.7, 0.2j, 1.5])
    assert np.allclose(dense(jd.interop.from_qiskit(op), 3, 2), Operator(op).reverse_qargs().data)


def test_quimb():
    import quimb.tensor

    gate = jd.mpo(SYSTEM.model, 0.7, error=1e-10)
    state = quimb.tensor.MPS_product_state([x / np.linalg.norm(x) for x in SYSTEM.factors])
    assert np.allclose(
        np.ravel(jd.interop.to_quimb(gate).apply(state).to_dense()), gate.to_dense() @ SYSTEM.vector
    )


@pytest.mark.filterwarnings("error:unit_cell_width:UserWarning:tenpy.networks.mpo")
@pytest.mark.parametrize("conserve", [None, "Sz"])
def test_tenpy(conserve):
    from tenpy.networks.mps import MPS
    from tenpy.networks.site import SpinHalfSite

    drift = jd.fermions.hopping([(0, 1), (1, 2)], [0.6 + 0.5j, 1.1j]) + jd.terms("Z", [0], 0.8)
    gate = jd.mpo(jd.Hamiltonian(SYSTEM.lattice, drift), 0.7, error=1e-10)
    sites = [SpinHalfSite(conserve)] * 3
    state = MPS.from_product_state(sites, ["up", "down", "down"], dtype=complex)
    jd.interop.to_tenpy(gate, sites).apply(
        state, {"compression_method": "SVD", "trunc_params": {"chi_max": 8}}
    )
    for labels, index in ((["down", "up", "down"], 5), (["down", "down", "up"], 6)):
        assert MPS.from_product_state(sites, labels).overlap(state) == pytest.approx(
            gate.to_dense()[index, 3]
        )
    if conserve:
        with pytest.raises(ValueError, match="conserve"):
            jd.interop.to_tenpy(jd.mpo(SYSTEM.model, 0.7, error=1e-10), sites)
