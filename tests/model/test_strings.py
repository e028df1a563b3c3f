"""Long Jordan–Wigner strings, which are held as signs, against free modes and dense matrices."""

import functools

import jax
import numpy as np
import pytest
import scipy

import jaxdyn as jd
from jaxdyn.spaces.orbits import Orbits
from tests.systems import central_difference, complex_normal

slow = pytest.mark.slow
PAULIS = {"X": [[0, 1], [1, 0]], "Y": [[0, -1j], [1j, 0]], "Z": [[1, 0], [0, -1]], "I": np.eye(2)}


def free_ring(n, spin=False, seed=0):
    """Hops around a ring and along chords, whose strings end in each part of the lattice."""
    rng = np.random.default_rng(seed)
    pairs = [(i, (i + 1) % n) for i in range(n)] + [(0, n - 2), (1, n - 1)]
    pairs += [(0, 9), (n - 10, n - 1), (n // 2 - 5, n // 2 + 6)] * (n > 12)
    strengths, fields = complex_normal(rng, len(pairs)), rng.normal(size=n)
    lattice = jd.Lattice((n,), 4 if spin else 2, kind="fermion")

    def model(strengths):
        hops = jd.Terms()
        for c in ("up", "down") if spin else ("c",):
            hops += jd.terms(f"{c}+ {c}", pairs, strengths)
            hops += jd.terms(f"{c}+ {c}", [x[::-1] for x in pairs], strengths.conj())
        return jd.Hamiltonian(lattice, jd.terms("n", lattice.sites, fields), [hops])

    def correlations(strengths, filled, level, time):
        hops = np.zeros((n, n), complex)
        np.add.at(hops, tuple(np.transpose(pairs)), strengths)
        u = scipy.linalg.expm(-1j * time * (np.diag(fields) + level * (hops + hops.conj().T)))
        return u[:, filled].conj() @ u[:, filled].T

    return lattice, model, strengths, correlations


@pytest.mark.parametrize(
    ("n", "filled", "options"),
    [
        (22, [0, 7, 20], {}),
        (13, [0, 3, 4, 8, 11], {"sector": "off"}),
        pytest.param(32, [1, 24, 30], {}, marks=slow),
        pytest.param(17, [0, 2, 3, 7, 8, 12, 15], {"sector": "off"}, marks=slow),
        pytest.param(11, [0, 3, 4, 8], {"digits": 20}, marks=slow),
    ],
)
def test_free_fermions_on_a_ring(n, filled, options):
    lattice, model, strengths, correlations = free_ring(n)
    start = jd.product_state(lattice, "".join("01"[i in filled] for i in range(n)))

    def mean(scale):
        state = jd.evolve(model(scale * strengths), start, jd.Pulse([0.8], 0.93), **options)
        return jd.expectation(state, jd.terms("c+ c", [(0, n - 3)])).imag

    def expected(scale):
        return correlations(scale * strengths, filled, 0.8, 0.93)[0, n - 3].imag

    rng = np.random.default_rng(1)
    point, direction = np.ones(len(strengths)), rng.normal(size=len(strengths))
    value, gradient = jax.value_and_grad(mean)(point)
    assert abs(value) > 1e-3 and value == pytest.approx(expected(point), abs=1e-12)
    slope = central_difference(expected, point, direction)
    assert gradient @ direction == pytest.approx(slope, abs=1e-8)


@pytest.mark.parametrize(
    ("n", "sector"), [(9, "auto"), *(pytest.param(*x, marks=slow) for x in ((7, "off"), (7, 5)))]
)
@pytest.mark.filterwarnings("ignore:A single number")
def test_fermions_with_spin_on_a_ring(n, sector):
    lattice, model, strengths, correlations = free_ring(n, spin=True)
    start = jd.product_state(lattice, "3002".ljust(n, "0"))
    state = jd.evolve(model(strengths), start, jd.Pulse([0.8], 0.93), sector=sector)
    assert sector != "auto" or isinstance(state._storage.space, Orbits)
    for c, filled in (("up", [0]), ("down", [0, 3])):
        expected = correlations(strengths, filled, 0.8, 0.93)[1, n - 1]
        mean = jd.expectation(state, jd.terms(f"{c}+ {c}", [(1, n - 1)]))
        assert mean == pytest.approx(expected, abs=1e-12)


@slow
def test_a_hubbard_ring_of_fourteen():
    model = jd.models.fermi_hubbard(jd.Lattice((14,), 4, periodic=True), interaction=1.0)
    energy = jd.expectation(jd.ground_state(model, sector=(4, 4)), model)
    assert energy == pytest.approx(-12.762822785869506, abs=1e-10)


def sparse(word):
    kron = functools.partial(scipy.sparse.kron, format="csr")
    return functools.reduce(kron, (scipy.sparse.csr_array(PAULIS[x]) for x in word))


@pytest.mark.parametrize("length", [10, pytest.param(11, marks=slow)])
def test_a_spin_flip_sees_the_sign_of_a_string(length):
    n, word = 14, "X" + "Z" * (length - 1) + "X"
    ring = jd.Lattice((n,), periodic=True)
    supports = [[(i + k) % n for k in range(len(word))] for i in range(n)]
    drift = jd.terms(word, supports, 0.7) + jd.terms("ZZ", ring.bonds) + jd.terms("X", ring.sites)
    state = jd.evolve(jd.Hamiltonian(ring, drift), jd.product_state(ring, "+"), 0.6)
    assert ("spin flip" in repr(state)) == (length % 2 == 1)

    def summed(word):
        return sum(sparse(np.roll(list(word.ljust(n, "I")), i)) for i in range(n))

    matrix = 0.7 * summed(word) + summed("ZZ") + summed("X")
    exact = scipy.sparse.linalg.expm_multiply(-0.6j * matrix, np.full(2**n, 2.0 ** (-n / 2)))
    assert np.linalg.norm(state.vector - exact) < 1e-12
    for other in ("X" + "Z" * 9 + "Y", "Y" + "Z" * 10 + "Y", "Z" * 12):
        mean = jd.expectation(state, jd.terms(other, [range(len(other))]))
        expected = np.vdot(exact, sparse(other.ljust(n, "I")) @ exact)
        assert mean == pytest.approx(expected, abs=1e-12)


@slow
def test_other_methods_take_long_strings():
    lattice, model, strengths, correlations = free_ring(10)
    start, drive = jd.product_state(lattice, "1001001010"), jd.Pulse([0.8], 0.3)
    expected, hop = correlations(strengths, [0, 3, 6, 8], 0.8, 0.3), jd.terms("c+ c", [(0, 9)])
    exact = jd.evolve(model(strengths), start, drive)
    for state in (
        jd.evolve(jd.Lindbladian(model(strengths), None), start, drive),
        jd.evolve(model(strengths), start, drive, method=jd.methods.LightCone(width=10)),
        jd.evolve(model(strengths), exact, 0.0, bond=32),
    ):
        assert jd.expectation(state, hop) == pytest.approx(expected[0, 9], abs=1e-10)
    written = jd.Terms(tuple(x.written_out() for x in model(strengths).controls[0].groups))
    first, second = (
        jd.first_order(jd.Hamiltonian(lattice, model(strengths).drift, [x]), start, drive, cut=4)
        for x in (written, model(strengths).controls[0])
    )
    assert np.linalg.norm(first.vector - second.vector) < 1e-13


def test_a_long_hop_needs_its_conjugate_and_a_dense_method_says_why_it_cannot():
    chain = jd.Lattice((30,), kind="fermion")
    with pytest.raises(ValueError, match="not Hermitian"):
        jd.Hamiltonian(chain, jd.terms("c+ c", [(0, 25), (25, 0)], [1.0, 1.1]))
    with pytest.raises(ValueError, match="Jordan–Wigner string has over"):
        jd.fermions.hopping([(0, 25)]).groups[0].written_out()
