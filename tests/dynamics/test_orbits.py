"""Each kind of symmetric space, against sparse SciPy in the whole space."""

import functools
import gc
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import jaxdyn as jd
from jaxdyn.methods.sectors import space_for
from jaxdyn.spaces import layout
from jaxdyn.spaces.orbits import Orbits
from tests.systems import central_difference, complex_normal

slow = pytest.mark.slow
EDGES, AMPLITUDES = np.array([0, 0.13, 0.37]), np.array([0.7, 0.0])
X, Z, ZERO = np.array([[0, 1], [1, 0]]), np.diag([1, -1]), np.diag([1, 0])
SWAP = np.eye(4)[[0, 2, 1, 3]]


def hermitian(rng, size):
    matrix = complex_normal(rng, size, size) / size**0.5
    return matrix + matrix.conj().T


def sparse(dims, pieces):
    """A sum of (matrix, supports), placed by moving the legs of the identity."""
    dim, total = math.prod(dims), 0
    for matrix, supports in pieces:
        for support in supports:
            support = list(np.atleast_1d(support))
            order = np.moveaxis(np.arange(dim).reshape(dims), support, range(len(support))).ravel()
            front = scipy.sparse.kron(matrix, scipy.sparse.eye(dim // len(matrix)), "coo")
            total += scipy.sparse.csr_array(
                (front.data, (order[front.row], order[front.col])), (dim, dim)
            )
    return total


class Case:
    """A drift and a control, each a list of (matrix, supports), and a start."""

    def __init__(self, lattice, drift, control, start):
        self.lattice, self.pieces = lattice, (drift, control)
        drift, control = (sum(jd.terms(*x) for x in part) for part in self.pieces)
        self.model = jd.Hamiltonian(lattice, drift, [control])
        self.start = start if isinstance(start, jd.State) else jd.product_state(lattice, start)

    @functools.cached_property
    def matrices(self):
        return [sparse(self.lattice.dims, part) for part in self.pieces]

    def ours(self, amplitudes=AMPLITUDES, **options):
        return jd.evolve(self.model, self.start, jd.Pulse(amplitudes, edges=EDGES), **options)

    def exact(self, amplitudes=AMPLITUDES, vector=None):
        vector = np.asarray(self.start.vector) if vector is None else vector
        for width, u in zip(np.diff(EDGES), amplitudes, strict=True):
            # In longer steps SciPy's own rounding would pass our bound.
            matrix = -1j * width / 8 * (self.matrices[0] + u * self.matrices[1])
            for _ in range(8):
                vector = scipy.sparse.linalg.expm_multiply(matrix, vector)
        return vector


def ring(n, *args, **options):
    return jd.Lattice((n,), *args, periodic=True, **options)


def triples(n, first=0):
    return [((i - 1) % n, i, (i + 1) % n) for i in range(first, n - first)]


def translations(rng):
    sites = ring(13)
    start = [complex_normal(rng, 2)] * 13
    return Case(
        sites, [(hermitian(rng, 4), sites.bonds)], [(hermitian(rng, 2), sites.sites)], start
    )


def torus(rng):
    sites, bond = jd.Lattice((4, 4), periodic=True), hermitian(rng, 4)
    return Case(
        sites, [(bond + SWAP @ bond @ SWAP, sites.bonds)], [(hermitian(rng, 2), sites.sites)], "+"
    )


def sign(rng):
    """The start is odd under the spin flip."""
    sites, bond = ring(13), hermitian(rng, 4)
    return Case(sites, [(bond + bond[::-1, ::-1], sites.bonds)], [(X, sites.sites)], "-")


def momentum(rng):
    case, vector = translations(rng), complex_normal(rng, *[2] * 13)
    shifted = (
        vector.transpose(np.roll(np.arange(13), k)) * np.exp(6j * np.pi * k / 13) for k in range(13)
    )
    vector = sum(shifted).ravel()
    return Case(case.lattice, *case.pieces, jd.State(case.lattice, vector / np.linalg.norm(vector)))


def neel(rng):
    """A complex hopping keeps a charge, and the start keeps only a subgroup."""
    sites, hop = ring(14), np.zeros((4, 4), complex)
    hop[1, 2] = complex_normal(rng, 1)[0]
    return Case(
        sites, [(hop + hop.conj().T, sites.bonds)], [(np.kron(Z, Z), sites.bonds)], "01" * 7
    )


def blockade(rng):
    """Disorder leaves no symmetry but the constraint."""
    sites = jd.Lattice((14,))
    drift = [(np.kron(np.kron(ZERO, hermitian(rng, 2)), ZERO), [x]) for x in triples(14, 1)]
    return Case(sites, drift, [(Z, [3, 4, 9])], "01" * 7)


def scars(rng):
    sites = ring(14)
    drift = [(np.kron(np.kron(ZERO, hermitian(rng, 2)), ZERO), triples(14))]
    return Case(sites, drift, [(Z, sites.sites)], "01" * 7)


def two_charges(rng):
    """Each leg of a ladder keeps its own particles."""
    sites, drift = jd.Lattice((2, 8)), []
    for a, b in sites.bonds:
        hop = np.zeros((4, 4), complex)
        hop[1, 2] = complex_normal(rng, 1)[0]
        drift.append((hop + hop.conj().T if b == a + 1 else np.kron(Z, Z), [(a, b)]))
    return Case(sites, drift, [(Z, [0, 11])], "0100010011011101")


def parity(rng):
    sites, even = ring(14), np.diag(np.kron(Z, Z))
    bond = hermitian(rng, 4) * np.equal.outer(even, even)
    return Case(sites, [(bond, sites.bonds)], [(Z, sites.sites)], "0")


def qutrits(rng):
    sites, bond, field = ring(8, 3), hermitian(rng, 9), hermitian(rng, 3)
    drift, control = (
        [(bond + bond[::-1, ::-1], sites.bonds)],
        [(field + field[::-1, ::-1], sites.sites)],
    )
    return Case(sites, drift, control, [[1, 0, -1], [1j, 2, 1j]] * 4)


def mixed_dimensions(rng):
    sites = ring(12, [2, 3] * 6)
    drift = [(hermitian(rng, 6), [x for x in sites.bonds if x[0] % 2 == k]) for k in (0, 1)]
    return Case(sites, drift, [(hermitian(rng, 3), range(1, 12, 2))], [0, 2] * 6)


def disorder(rng):
    sites = ring(14)
    return Case(sites, [(hermitian(rng, 4), [x]) for x in sites.bonds], [(Z, [0])], "0")


def quick(*kinds):
    """Each kind of space, with the words that it prints. All but these are slow."""
    words = {
        translations: "13 symmetries (translations), 632 amplitudes",
        torus: "128 symmetries (translations, reflections), 805 amplitudes",
        sign: "26 symmetries (translations, a spin flip, a phase)",
        momentum: "13 symmetries (translations, a phase), 630 amplitudes",
        neel: "charge 7, 14 symmetries",
        blockade: "reachable states, 233 amplitudes",
        scars: "reachable states, 14 symmetries",
        two_charges: "charge 8, reachable states, 784 amplitudes",
        parity: "reachable states, 14 symmetries (translations)",
        qutrits: "8 symmetries (translations, a spin flip)",
        mixed_dimensions: "6 symmetries (translations)",
    }
    return [
        pytest.param(*x, id=x[0].__name__, marks=() if x[0] in kinds else slow)
        for x in words.items()
    ]


@pytest.mark.parametrize(("kind", "words"), quick(sign, scars))
def test_a_state_and_its_measures(kind, words):
    rng = np.random.default_rng(1)
    case = kind(rng)
    state, exact, dims = case.ours(), case.exact(), case.lattice.dims
    assert words in repr(state) and "symmetr" not in repr(case.ours(sector="off"))
    assert np.linalg.norm(state.vector - exact) <= state.error < 1e-12

    matrix = complex_normal(rng, *[dims[4] * dims[1]] * 2)
    mean = np.vdot(exact, sparse(dims, [(matrix, [(4, 1)])]) @ exact)
    assert jd.expectation(state, jd.terms(matrix, [(4, 1)])) == pytest.approx(mean, abs=1e-13)
    other = jd.product_state(case.lattice, [complex_normal(rng, d) for d in dims])
    overlap = abs(np.vdot(other.vector, exact)) ** 2
    assert jd.fidelity(state, other) == pytest.approx(overlap, rel=1e-9)
    for side in ((0, 1, 2, 3, 4), (4, 1)):
        legs = np.moveaxis(exact.reshape(dims), side, range(len(side)))
        legs = legs.reshape(math.prod(dims[x] for x in side), -1)
        values = np.linalg.svd(legs, compute_uv=False)
        np.testing.assert_allclose(jd.schmidt(state, side).values, values, atol=1e-14)
    np.testing.assert_allclose(jd.reduced(state, side).matrix, legs @ legs.conj().T, atol=1e-14)


@pytest.mark.parametrize(("kind", "words"), quick(neel))
def test_a_batch_of_gradients(kind, words):
    case, direction = kind(np.random.default_rng(2)), np.array([0.3, -1.0])
    rows = math.prod(case.lattice.dims[:5])

    def exact(x):
        return np.linalg.norm(np.linalg.svd(case.exact(x).reshape(rows, -1), compute_uv=False)[1:])

    slopes = jax.jit(jax.vmap(jax.grad(lambda x: jd.schmidt(case.ours(x), 5).tail(1))))
    found = slopes(np.stack([2 * AMPLITUDES, AMPLITUDES]))[1] @ direction
    expected = float(central_difference(exact, AMPLITUDES, direction))
    assert found == pytest.approx(expected, rel=1e-5, abs=1e-9) and abs(expected) > 1e-7


@slow
@pytest.mark.parametrize("kind", [momentum, scars])
def test_a_smooth_drive_with_times_and_a_second_derivative(kind):
    case = kind(np.random.default_rng(3))

    def mean(x, sector):
        drive = jd.Smooth(lambda t: x[0] * jnp.sin(x[1] * t), 0.41)
        states = jd.evolve(case.model, case.start, drive, times=[0.41, 0.1], sector=sector)
        return jd.expectation(
            states, jd.terms("XZ", [(3, 5)]) + jd.terms("Z", [2])
        ).real @ np.array([1, 0.3])

    x = np.array([0.8, 5.0])
    ours, whole = (
        jax.jit(lambda x, s=s: jax.jvp(jax.value_and_grad(lambda y: mean(y, s)), (x,), (x[::-1],)))(
            x
        )
        for s in ("auto", "off")
    )
    for a, b in zip(*map(jax.tree.leaves, (ours, whole)), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-10)


@pytest.mark.parametrize("kind", [translations, sign, neel, scars, two_charges, parity])
@pytest.mark.parametrize("where", ["drift", "control", "start"])
def test_a_symmetry_that_is_missed_by_1e_9_is_not_taken(kind, where):
    """Nothing is evolved, so that all cases are quick."""
    case = kind(np.random.default_rng(4))
    (drift, control), start = case.model.parts, case.start
    breach = jd.terms("X", range(case.lattice.size), 1e-9 * np.arange(1, case.lattice.size + 1))
    breach += jd.terms("Z", [0, 1, 3], 1e-9)
    if where == "start":
        noise = 1e-9 * complex_normal(np.random.default_rng(0), case.lattice.size, 2)
        start = jd.product_state(case.lattice, np.asarray(start._storage.factors) + noise)
    model = jd.Hamiltonian(
        case.lattice, drift + breach * (where == "drift"), [control + breach * (where == "control")]
    )
    assert isinstance(space_for(case.model, case.start, "auto", is_slower=False), Orbits)
    assert space_for(model, start, "auto", is_slower=False).is_whole


def test_a_defect_at_the_level_of_rounding_is_in_the_bound():
    sites = ring(13)
    fields = 0.7 + 2.0**-51 * np.random.default_rng(0).integers(2, size=13)
    exactly, nearly = (
        jd.Hamiltonian(sites, jd.terms("ZZ", sites.bonds) + jd.terms("X", sites.sites, x))
        for x in (0.7, fields)
    )
    first, second = (jd.evolve(x, jd.product_state(sites, "0"), 3.0) for x in (exactly, nearly))
    assert "26 symmetries" in repr(second) and first.error < second.error < 1e-12


@pytest.mark.parametrize(
    "kind", [scars, pytest.param(translations, marks=slow), pytest.param(neel, marks=slow)]
)
def test_a_derivative_that_breaks_the_symmetry(kind):
    """At zero the field keeps every symmetry, but its derivative does not."""
    case = kind(np.random.default_rng(5))
    name, matrix = ("Z", Z) if kind is scars else ("X", X)
    mean = sparse(
        case.lattice.dims,
        [(np.kron(X, X) if kind is neel else X, [(2, 3)] if kind is neel else [2]), (X, [3])],
    )

    def ours(h):
        model = jd.Hamiltonian(
            case.lattice, case.model.drift + jd.terms(name, [3], h), case.model.controls
        )
        state = jd.evolve(model, case.start, jd.Pulse(AMPLITUDES, edges=EDGES))
        assert "symmetries" not in repr(state) or kind is scars
        first = jd.terms("XX", [(2, 3)]) if kind is neel else jd.terms("X", [2])
        return jd.expectation(state, first + jd.terms("X", [3])).real

    def exact(h):
        vector = Case(
            case.lattice, [*case.pieces[0], (h * matrix, [3])], case.pieces[1], case.start
        ).exact()
        return np.vdot(vector, mean @ vector).real

    expected = (exact(1e-5) - exact(-1e-5)) / 2e-5
    assert jax.grad(ours)(0.0) == pytest.approx(expected, abs=1e-8) and abs(expected) > 1e-3


@slow
@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        (neel, scars, "reachable states, 7 symmetries"),
        (neel, disorder, "State(["),
        (scars, blockade, "reachable states, 8"),
        (scars, parity, "7 symmetries"),
        (neel, neel, "14 symmetries"),
    ],
)
def test_a_state_goes_on_under_another_model(first, second, words):
    rng = np.random.default_rng(6)
    first, second = first(rng), second(rng)
    state = pickle.loads(pickle.dumps(first.ours()))
    later = jd.evolve(second.model, state, jd.Pulse(AMPLITUDES, edges=EDGES))
    exact = second.exact(vector=first.exact())
    assert np.linalg.norm(later.vector - exact) <= later.error < 1e-12 and words in repr(later)
    overlap = abs(np.vdot(first.exact(), exact)) ** 2
    assert jd.fidelity(state, later) == pytest.approx(overlap, abs=1e-13)


@slow
def test_orbits_go_into_a_sector_and_into_limbs():
    case = neel(np.random.default_rng(7))
    state, whole = case.ours(), case.ours(sector="off")
    local = jd.Hamiltonian(case.lattice, case.model.drift + jd.terms("Z", [0, 1, 3]))
    ours, theirs = (jd.evolve(local, x, 0.3) for x in (state, whole))
    assert "charge 7, 3,432 amplitudes" in repr(ours)
    np.testing.assert_allclose(ours.vector, theirs.vector, atol=1e-14)
    np.testing.assert_allclose(
        jd.evolve(local, state, 0.3, digits=20).vector, theirs.vector, atol=1e-14
    )
    for x in (state, two_charges(np.random.default_rng(7)).ours()):
        plain = jd.State(x.lattice, x.vector)
        np.testing.assert_allclose(
            *(jd.schmidt(y, 6, charge=2).values for y in (x, plain)), atol=1e-14
        )


@slow
def test_fermions_keep_their_signs_and_both_their_numbers():
    """Without its rungs, each leg of a ladder keeps its own fermions of each spin."""
    sites = jd.Lattice((4, 2), 4, kind="fermion")
    legs = jd.models.fermi_hubbard(sites).drift.where(lambda x: max(x) - min(x) != 1)
    model, start = jd.Hamiltonian(sites, legs), jd.product_state(sites, "10022001")
    ours, whole = (jd.evolve(model, start, 0.7, sector=x) for x in ("auto", "off"))
    assert "charge 6, reachable states, 256 amplitudes" in repr(ours)
    for measure in (
        lambda x: jd.schmidt(x, [1, 4, 6]).values,
        lambda x: jd.schmidt(x, 4, charge=(1, 1)).values,
        lambda x: jd.reduced(x, [5, 2]).matrix,
    ):
        np.testing.assert_allclose(measure(ours), measure(whole), atol=1e-14)


def ground_cases():
    chain, odd, pxp = ring(14), ring(13), np.kron(np.kron(ZERO, X), ZERO)
    exchange = SWAP + 0.3 * np.kron(Z, Z)
    ising = [(np.kron(Z, Z), odd.bonds), (X, odd.sites)]
    yield pytest.param(chain, [(exchange, chain.bonds)], 7, "56 symmetries", id="momentum π")
    yield pytest.param(odd, ising, None, "52 symmetries", id="odd under the flip", marks=slow)
    yield pytest.param(
        chain, [(pxp, triples(14))], "01" * 7, "28 symmetries", id="blockade", marks=slow
    )
    # No choice of signs serves a frustrated ring, whose lowest state has another momentum than 0.
    further = [(i, (i + 2) % 14) for i in range(14)]
    frustrated = [(exchange, chain.bonds), (0.7 * exchange, further)]
    yield pytest.param(chain, frustrated, 7, "charge 7, 3,432", id="frustrated", marks=slow)


@pytest.mark.parametrize(("lattice", "drift", "sector", "words"), list(ground_cases()))
def test_a_ground_state_takes_only_a_sector_that_is_proved(lattice, drift, sector, words):
    model, codes = jd.Hamiltonian(lattice, sum(jd.terms(*x) for x in drift)), np.arange(lattice.dim)
    if isinstance(sector, str):
        codes = codes[codes & (codes << 1 | codes >> 13) == 0]
        sector = jd.product_state(lattice, sector)
    elif sector:
        codes = codes[np.bitwise_count(codes) == sector]
    state = jd.ground_state(model, sector=sector)
    matrix = sparse(lattice.dims, drift)[codes][:, codes]
    energies, vectors = scipy.sparse.linalg.eigsh(matrix, 1, which="SA")
    assert words in repr(state) and jd.expectation(state, model) == pytest.approx(
        energies[0], abs=1e-11
    )
    assert abs(np.vdot(vectors[:, 0], state.vector[codes])) == pytest.approx(1, abs=1e-11)


@slow
def test_two_lowest_states_that_a_symmetry_exchanges_are_still_refused():
    sites = ring(14)
    with pytest.raises(ValueError, match="degenerate"):
        jd.ground_state(jd.Hamiltonian(sites, jd.terms("ZZ", sites.bonds)))


@slow
def test_a_compiled_program_keeps_its_tables():
    case = scars(np.random.default_rng(8))
    program = jax.jit(lambda x: case.ours(x).vector)
    before = program(AMPLITUDES)
    layout._layout.cache_clear()
    gc.collect()
    np.testing.assert_array_equal(program(AMPLITUDES), before)


@slow
@pytest.mark.parametrize(
    ("n", "word", "amplitudes"),
    [(17, "XY", "7,712"), (18, "ZZ", "7,685"), (21, "ZZ", "50,964")],
    ids=["complex", "a plane for each thread", "beyond the cache"],
)
def test_spaces_that_are_shared_among_threads(n, word, amplitudes):
    sites = ring(n)
    drift = jd.terms(word, sites.bonds) + jd.terms("Z", sites.sites, 0.3)
    model, start = (
        jd.Hamiltonian(sites, drift, [jd.terms("X", sites.sites)]),
        jd.product_state(sites, "0"),
    )

    def mean(x, sector):
        state = jd.evolve(model, start, jd.Pulse(x, edges=EDGES), sector=sector)
        assert sector == "off" or f"{amplitudes} amplitudes" in repr(state)
        return jd.expectation(state, jd.terms("YZ", [(3, 4)])).real

    ours, whole = (
        jax.jit(jax.value_and_grad(mean), static_argnums=1)(AMPLITUDES, x) for x in ("auto", "off")
    )
    np.testing.assert_allclose(np.hstack(ours), np.hstack(whole), atol=1e-12)
    assert np.abs(np.hstack(whole)).min() > 1e-3
