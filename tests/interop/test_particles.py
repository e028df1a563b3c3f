"""Spins, bosons and fermions against QuSpin, and collective jumps against QuTiP."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip
import scipy.linalg
from quspin import basis as bases
from quspin.operators import hamiltonian

import jaxdyn as jd
from tests.systems import central_difference, embed

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def matrix(static, basis):
    unchecked = {"check_herm": False, "check_symm": False, "check_pcon": False}
    return hamiltonian(static, [], basis=basis, dtype=np.complex128, **unchecked).toarray()


def dense(part, lattice):
    return jd.interop.to_qutip(part, lattice).full()


def stepped(drift, control, start, amplitudes, duration):
    for x in amplitudes:
        start = scipy.linalg.expm(-1j * duration / len(amplitudes) * (drift + x * control)) @ start
    return start


def hopping(words, bonds, amplitude, sign=1):
    forth, back = ([[x, *bond] for bond in bonds] for x in (-amplitude, -sign * np.conj(amplitude)))
    return [[words[0], forth], [words[1], back]]


def test_a_driven_spin_one_chain():
    chain, basis = jd.Lattice((5,), 3), bases.spin_basis_1d(5, S="1", Nup=5)
    drift = hopping(["+-", "-+"], chain.bonds, 0.4 + 0.3j) + [["zz", [[0.7, 0, 1], [0.2, 4, 2]]]]
    control = [["zz", [[1 + site / 7, site, site] for site in chain.sites]]]
    ours = [jd.interop.from_quspin(x, basis="spin") for x in (drift, control)]
    start, pulse = jd.product_state(chain, "02111"), jd.Pulse([0.3, -1.1], 1.7)
    state = jd.evolve(jd.Hamiltonian(chain, ours[0], ours[1:]), start, pulse, sector=5)
    embedding = basis.get_proj(np.float64).toarray()
    parts = (matrix(x, basis) for x in (drift, control))
    expected = embedding @ stepped(*parts, embedding.T @ start.vector, [0.3, -1.1], 1.7)
    assert np.linalg.norm(state.vector - expected) < 1e-12


def test_a_bose_hubbard_quench_from_its_ground_state():
    ring, basis = jd.Lattice((5,), 4, periodic=True), bases.boson_basis_1d(5, Nb=5, sps=4)
    model = jd.models.bose_hubbard(
        ring, hopping=0.8 + 0.3j, interaction=0.0, potential=np.arange(5) / 9
    )
    state = jd.evolve(model, jd.ground_state(model, [6.0], sector=5), jd.Pulse([1.5], 1.3))
    static = hopping(["+-", "-+"], ring.bonds, 0.8 + 0.3j) + [["n", [[i / 9, i] for i in range(5)]]]
    pairs = [["nn", [[0.5, i, i] for i in range(5)]], ["n", [[-0.5, i] for i in range(5)]]]
    drift, control = matrix(static, basis), matrix(pairs, basis)
    expected = stepped(drift, control, np.linalg.eigh(drift + 6 * control)[1][:, 0], [1.5], 1.3)
    entropy = basis.ent_entropy(expected, [0, 1], density=False)["Sent_A"]
    assert abs(jd.schmidt(state, 2).renyi(1.0) - entropy) < 1e-11
    top = np.vdot(expected, matrix([["+++---", [[1 / 6, *[2] * 6]]]], basis) @ expected)
    assert abs(jd.expectation(state, jd.terms("top", [2])) - top) < 1e-11


@pytest.mark.slow
def test_a_fermi_hubbard_quench_on_a_grid():
    grid = jd.Lattice((2, 3), 4)
    basis = bases.spinful_fermion_basis_general(6, Nf=(3, 2))
    model = jd.models.fermi_hubbard(
        grid, hopping=1 - 0.4j, interaction=0.0, potential=np.arange(6) / 5
    )
    start = jd.ground_state(model, [5.0], sector=jd.product_state(grid, "121210"))
    state = jd.evolve(model, start, jd.Pulse([1.0], 0.9), sector=7)
    static = hopping(["+-|", "-+|"], grid.bonds, 1 - 0.4j, -1) + hopping(
        ["|+-", "|-+"], grid.bonds, 1 - 0.4j, -1
    )
    static += [[word, [[i / 5, i] for i in range(6)]] for word in ("n|", "|n")]
    drift, control = matrix(static, basis), matrix([["n|n", [[1, i, i] for i in range(6)]]], basis)
    expected = stepped(drift, control, np.linalg.eigh(drift + 5 * control)[1][:, 0], [1.0], 0.9)
    for term in (["+-|", [[1.0, 0, 4]]], ["+-|-+", [[1.0, 1, 5, 1, 3]]], ["z|n", [[1.0, 2, 2]]]):
        found = jd.expectation(state, jd.interop.from_quspin([term], basis="spinful_fermion"))
        assert abs(found - np.vdot(expected, matrix([term], basis) @ expected)) < 1e-11
    entropy = basis.ent_entropy(expected, ([0, 1, 2], [0, 1, 2]), density=False)["Sent_A"]
    assert abs(jd.schmidt(state, 3).renyi(1.0) - entropy) < 1e-10


@pytest.mark.parametrize(
    "kind, d, basis, letters",
    [
        ("spin", 4, lambda: bases.spin_basis_1d(3, S="3/2"), "z+-I"),
        ("boson", 4, lambda: bases.boson_basis_1d(3, sps=4), "z+-nI"),
        ("spinless_fermion", 2, lambda: bases.spinless_fermion_basis_general(3), "xyz+-nI"),
    ],
)
def test_random_operator_strings(kind, d, basis, letters):
    rng, basis = np.random.default_rng(0), basis()
    one = jd.interop.from_quspin([["I", [[2.0, 1]]]], basis=kind)
    np.testing.assert_allclose(dense(one, jd.Lattice((2,), d)), 2 * np.eye(d * d))
    for size in rng.integers(1, 5, 12):
        static = [
            ["".join(rng.choice(list(letters), size)), [[0.3 - 1j, *rng.integers(0, 3, size)]]]
        ]
        ours = dense(jd.interop.from_quspin(static, basis=kind), jd.Lattice((3,), d))
        if kind == "spinless_fermion":
            # Its fermions are created in the opposite order.
            signs = np.array([(-1) ** (i.bit_count() // 2) for i in range(8)])
            ours *= np.outer(signs, signs)
        # QuSpin lists the fullest state first.
        np.testing.assert_allclose(
            ours if kind == "spin" else ours[::-1, ::-1], matrix(static, basis), atol=1e-13
        )


def test_names_adapt_to_each_site_and_misfits_are_explained():
    lattice = jd.Lattice((3,), [2, 5, 3])
    ours = jd.terms("X b+*b*b", [(0, 1)]) + jd.terms("Sy Sx", [(2, 1)]) + jd.terms("n", [1, 2])
    b, one = qutip.destroy(5), [qutip.qeye(d) for d in lattice.dims]
    expected = qutip.tensor(qutip.sigmax(), b.dag() * b * b, one[2])
    expected += qutip.tensor(one[0], qutip.jmat(2, "x"), qutip.jmat(1, "y"))
    expected += qutip.tensor(one[0], qutip.num(5), one[2]) + qutip.tensor(*one[:2], qutip.num(3))
    np.testing.assert_allclose(dense(ours, lattice), expected.full(), atol=1e-14)
    assert jd.product_state(jd.Lattice((2,), 13), [12, 1]).vector[157] == 1
    for bad, message in [
        (lambda: jd.terms("sz", [0]), 'Did you mean "Sz"'),
        (lambda: jd.terms("n*", [0]), "Unknown operator"),
        (lambda: jd.terms("b+ b", [0]), "acts on 2 site"),
        (lambda: jd.models.fermi_hubbard(lattice), "dimension 4"),
        (lambda: jd.product_state(lattice, [0, 5, 0]), "levels 0 to 4"),
        (lambda: jd.models.rydberg(jd.Lattice((2,)), positions=[1, 1]), "one position"),
    ]:
        with pytest.raises(ValueError, match=message):
            bad()


@pytest.mark.slow
def test_named_fermions_are_free_fermions_too():
    chain = jd.Lattice((5,))
    hops = jd.terms(
        "c+ c", [(0, 3), (3, 0), (2, 1), (1, 2), (4, 2), (2, 4)], [1j, -1j, 0.4, 0.4, 1, 1]
    )
    model, start = (
        jd.Hamiltonian(chain, hops + jd.terms("n", [1])),
        jd.product_state(chain, "01101"),
    )
    free = jd.fermions.schmidt(model, start, 0.7, cut=2)
    assert abs(free.renyi(1.0) - jd.schmidt(jd.evolve(model, start, 0.7), 2).renyi(1.0)) < 1e-12


def test_pxp_and_rydberg_atoms_at_positions():
    chain, empty = jd.Lattice((3,)), np.diag([1, 0])
    x, p = ([embed(op, [i], 3) for i in range(3)] for op in ("X", empty))
    expected = (
        x[0] @ p[1] + 2 * p[0] @ x[1] @ p[2] + 3 * p[1] @ x[2] - 0.5 * (3 * np.eye(8) - sum(p))
    )
    np.testing.assert_allclose(
        dense(jd.models.pxp(chain, rabi=[1, 2, 3], detuning=0.5).drift, chain), expected
    )

    def energy(points):
        model = jd.models.rydberg(chain, interaction=2.0, positions=points)
        return jd.expectation(jd.product_state(chain, "101"), model).real

    value, slope = jax.value_and_grad(energy)(jnp.array([[0, 0], [5, 1], [0.6, 0.8]]))
    np.testing.assert_allclose([value, *slope[2]], [2, -12 * 0.6, -12 * 0.8])


@pytest.mark.slow
def test_a_collective_jump():
    lattice = jd.Lattice((3,), [2, 3, 2])

    def jump(x):
        return jd.terms("S-", [0, 1, 2], jnp.array([0.5, 0.3j * x, -0.4])) + jd.terms(
            "n X", [(1, 0)], 0.2
        )

    def model(x):
        drift = jd.terms("Sx Sz", [(0, 1), (2, 1)])
        return jd.Lindbladian(
            jd.Hamiltonian(lattice, drift), jd.terms("Z", [2], 0.3), collective=jump(x)
        )

    def channel(x):
        h, *jumps = (
            jd.interop.to_qutip(y, lattice)
            for y in (model(x).hamiltonian.drift, jump(x), model(x).jumps)
        )
        return scipy.linalg.expm(0.8 * qutip.liouvillian(h, jumps).full())

    np.testing.assert_allclose(jd.propagator(model(1.0), 0.8).matrix, channel(1.0), atol=1e-13)
    twisted = jd.cutcount.generator(model(1.0), [1], [1.0])
    np.testing.assert_allclose(scipy.linalg.expm(-0.8j * twisted), channel(1.0), atol=1e-13)
    slope = jax.grad(
        lambda x: jd.evolve(model(x), jd.product_state(lattice, "0"), 0.8).matrix[2, 2].real
    )
    assert abs(slope(1.0) - central_difference(lambda x: channel(x)[26, 0].real, 1.0, 1.0)) < 1e-8


def test_the_pauli_flag_of_spins_one_half():
    static, pair = [["zz", [[1.0, 0, 1]]]], jd.Lattice((2,))
    for pauli, size in ((1, 1), (0, 0.25)):
        found = dense(jd.interop.from_quspin(static, basis="spin", pauli=pauli), pair)
        assert found[0, 0] == size == matrix(static, bases.spin_basis_1d(2, pauli=pauli))[0, 0]
