"""Sites that know what they are, and the signs of fermions, against free modes and QuSpin."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy
from quspin import basis as bases

import jaxdyn as jd
from tests.app.test_long_chains import run
from tests.interop.test_particles import matrix
from tests.systems import complex_normal, standard

slow = pytest.mark.slow
FOUR = jd.Lattice((4,))
DIMERS = jd.Hamiltonian(FOUR, jd.fermions.hopping([(0, 2), (1, 3)], -1))


def hubbard(shape):
    return jd.models.fermi_hubbard(jd.Lattice(shape, 4), interaction=4.0)


@pytest.mark.parametrize(
    "options",
    [{}, *(pytest.param(x, marks=slow) for x in ({"sector": 2}, {"digits": 20}))],
)
def test_uncoupled_dimers_are_not_entangled(options):
    state = jd.evolve(DIMERS, jd.product_state(FOUR, "1100"), 0.7, **options)
    assert jd.schmidt(state, [0, 2]).renyi(1.0) == pytest.approx(0, abs=1e-12)
    assert jd.entropy(jd.reduced(state, [0, 2])) == pytest.approx(0, abs=1e-10)


@slow
def test_nor_are_they_by_any_other_method():
    start = jd.product_state(FOUR, "1100")
    rho = jd.evolve(jd.Lindbladian(DIMERS, None), start, 0.7)
    assert jd.entropy(jd.reduced(rho, [0, 2])) == pytest.approx(0, abs=1e-9)
    assert jd.negativity(rho, [0, 2]) == pytest.approx(0, abs=1e-9)
    for spectrum in (
        jd.lightcone.schmidt(DIMERS, start, 0.7, cut=[0, 2], width=4),
        jd.schmidt(jd.propagator(DIMERS, 0.7), [0, 2]),
    ):
        assert spectrum.values[1] < 1e-12
    assert np.abs(jd.first_order(DIMERS, start, 0.7, cut=[0, 2]).vector).max() < 1e-14


def test_a_half_filled_chain():
    ground = jd.ground_state(jd.Hamiltonian(FOUR, jd.fermions.hopping(FOUR.bonds, -1)), sector=2)
    assert jd.mutual_information(ground, [0], [2]) == pytest.approx(0, abs=1e-9)
    ends = jd.reduced(ground, [0, 3])
    assert jd.expectation(ends, jd.terms("c+ c", [(0, 1)])) == pytest.approx(-0.2236, abs=1e-4)


@slow
def test_a_rung_of_a_ladder_however_the_ladder_lies():
    for shape, rung in (((2, 3), [0, 3]), ((3, 2), [0, 1])):
        ground = jd.ground_state(hubbard(shape), sector=(3, 3))
        assert jd.schmidt(ground, rung).renyi(1.0) == pytest.approx(1.66554, abs=1e-5)


def test_names_and_numbers_of_fermions_with_spin():
    model = hubbard((4,))
    ground = jd.ground_state(model, sector=(2, 2))
    observables = [jd.terms("n", range(4)), jd.terms("Sz Sz", [(0, 1)]), model]
    np.testing.assert_allclose(
        jd.expectation(ground, observables), [4, -0.18413, -1.95315], atol=1e-5
    )


@slow
def test_one_number_for_fermions_with_spin_keeps_its_meaning():
    with pytest.warns(UserWarning, match=r"sector=\(up, down\)"):
        ground = jd.ground_state(model := hubbard((4,)), sector=4)
    assert jd.expectation(ground, model) == pytest.approx(-2.62313, abs=1e-5)


def test_a_string_passes_over_a_spin():
    def occupation(lattice):
        hop = jd.terms("c+ c", [(0, 2), (2, 0)], -1)
        model = jd.Hamiltonian(lattice, hop + jd.terms("Sx", [1]) + jd.terms("n Sz", [(0, 1)], 0.5))
        state = jd.evolve(model, jd.product_state(lattice, "100"), 2.0)
        return jd.expectation(state, jd.terms("n", [2])).real

    declared = jd.Lattice((3,), kind=["fermion", "spin", "fermion"])
    assert occupation(declared) == pytest.approx(0.80794, abs=1e-5)
    with pytest.warns(UserWarning, match="kind="):
        assert occupation(jd.Lattice((3,))) == pytest.approx(0.48361, abs=1e-5)


def test_hopping_over_a_phonon():
    lattice = jd.Lattice((3,), [2, 3, 2])
    model = jd.Hamiltonian(lattice, jd.terms("c+ c", [(0, 2), (2, 0)], -1))
    state = jd.evolve(model, jd.product_state(lattice, [1, 1, 0]), 0.7)
    assert jd.expectation(state, jd.terms("n", [2])) == pytest.approx(np.sin(0.7) ** 2)


@pytest.mark.parametrize(
    ("kind", "d", "name"), [("spin", 2, "c+*c"), ("fermion", 4, "top"), ("boson", 3, "Sz")]
)
def test_a_name_that_does_not_suit_a_declared_kind(kind, d, name):
    jd.Hamiltonian(jd.Lattice((2,), d), jd.terms(name, [0]))
    with pytest.raises(ValueError, match="does not suit site 0"):
        jd.Hamiltonian(jd.Lattice((2,), d, kind=kind), jd.terms(name, [0]))


def free_entropy(correlations, modes):
    p = np.linalg.eigvalsh(correlations[np.ix_(modes, modes)]).clip(0, 1)
    return np.sum(scipy.special.entr(p) + scipy.special.entr(1 - p))


@pytest.mark.parametrize("seed", [0, *(pytest.param(x, marks=slow) for x in range(1, 5))])
def test_random_quadratic_models_under_a_renumbering(seed):
    rng, n = np.random.default_rng(seed), 6
    h, filled = complex_normal(rng, n, n), np.arange(n) < 3
    h = np.triu(h, 1) * (rng.random((n, n)) < 0.6)
    u = scipy.linalg.expm(-0.83j * (h + h.conj().T))
    correlations, (a, b, _) = u @ np.diag(filled) @ u.conj().T, rng.permutation(n).reshape(3, 2)
    entropies = [free_entropy(correlations, modes) for modes in (a, b, [*a, *b])]
    lattice, site = jd.Lattice((n,)), rng.permutation(n)
    pairs = [(site[i], site[j]) for i, j in np.argwhere(h)]
    model = jd.Hamiltonian(lattice, jd.fermions.hopping(pairs, h[h != 0]))
    start = jd.product_state(lattice, filled[np.argsort(site)].astype(int).tolist())
    state = jd.evolve(model, start, 0.83, sector=3 if seed % 2 else "off")
    assert jd.schmidt(state, site[a].tolist()).renyi(1.0) == pytest.approx(entropies[0], abs=1e-10)
    found = jd.mutual_information(state, site[a].tolist(), site[b].tolist())
    assert found == pytest.approx(np.dot(entropies, [1, 1, -1]), abs=1e-9)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("rungs", [2, pytest.param(3, marks=slow)])
def test_a_hubbard_ladder_against_quspin_under_a_renumbering(rungs):
    rng, n = np.random.default_rng(rungs), 2 * rungs
    bonds = jd.Lattice((rungs, 2)).bonds
    hops = complex_normal(rng, len(bonds))

    def static(site):
        there = [[t, site[i], site[j]] for t, (i, j) in zip(hops, bonds, strict=True)]
        back = [[np.conj(t), j, i] for t, i, j in there]
        onsite = [[3.0 + i, site[i], site[i]] for i in range(n)]
        return [["+-|", there + back], ["|+-", there + back], ["n|n", onsite]]

    # QuSpin gets the subsets as leading sites, where its partial trace needs no convention.
    basis = bases.spinful_fermion_basis_general(n, Nf=(rungs, rungs - 1))
    a, b = (x.tolist() for x in np.split(rng.permutation(n)[: rungs + 1], [rungs - 1 or 1]))

    def expected(subset):
        site = np.argsort([*subset, *(x for x in range(n) if x not in subset)]).tolist()
        lowest = np.linalg.eigh(matrix(static(site), basis))[1][:, 0]
        leading = list(range(len(subset)))
        return basis.ent_entropy(lowest, (leading, leading), density=False)["Sent_A"]

    site = rng.permutation(n)
    drift = jd.interop.from_quspin(static(site.tolist()), basis="spinful_fermion")
    lattice = jd.Lattice((n,), 4, kind="fermion")
    ground = jd.ground_state(jd.Hamiltonian(lattice, drift), sector=(rungs, rungs - 1))
    assert jd.schmidt(ground, site[b].tolist()).renyi(1.0) == pytest.approx(expected(b), abs=1e-8)
    found = jd.mutual_information(ground, site[a].tolist(), site[b].tolist())
    assert found == pytest.approx(expected(a) + expected(b) - expected(a + b), abs=1e-7)


def test_a_loop_may_carry_a_state_that_learns_of_its_fermions():
    def turn(state, _):
        return jd.evolve(DIMERS, state, 0.35), None

    start = jd.State(FOUR, jd.product_state(FOUR, "1100").vector)
    with pytest.warns(UserWarning, match='kind="fermion"'):
        end = jax.lax.scan(turn, start, length=2)[0]
    assert jd.schmidt(end, [0, 2]).values[1] < 1e-12


def test_a_light_cone_warns_of_mixed_parity_at_a_cut_that_reorders():
    with pytest.warns(jd.PrecisionWarning, match="parity"):
        jd.lightcone.schmidt(DIMERS, jd.product_state(FOUR, "+"), 0.1, cut=[0, 2], width=2)


HUBBARD = """
[model]
lattice = [4]
local_dim = 4
{kind}
ground = {{ sector = {sector} }}
terms = [
  {{ op = "n", on = "sites", strength = 0.25 }},
  {{ op = "up+ up", on = [[0, 1], [1, 0], [1, 2], [2, 1], [2, 3], [3, 2]], strength = -1 }},
  {{ op = "down+ down", on = [[0, 1], [1, 0], [1, 2], [2, 1], [2, 3], [3, 2]], strength = -1 }},
  {{ op = "n_up*n_down", on = "sites", strength = 4 }},
]
[drive]
duration = 0.3
[spectrum]
alpha = 2
observables = [{{ op = "n", on = "sites" }}, {{ op = "Sz Sz", on = [[0, 1]] }}]
"""


@slow
@pytest.mark.parametrize(
    ("kind", "sector"), [('kind = "fermion"', "[2, 2]"), ("", "{ up = 2, down = 2 }")]
)
def test_kinds_and_numbers_in_a_config(tmp_path, kind, sector):
    assert run(tmp_path, "spectrum", HUBBARD.format(kind=kind, sector=sector)) == 0
    np.testing.assert_allclose(
        jd.load(tmp_path / "out")["observables"][0], [4, -0.18413], atol=1e-5
    )


def test_a_config_refuses_a_name_of_another_kind(tmp_path, capsys):
    assert run(tmp_path, "spectrum", HUBBARD.format(kind='kind = "boson"', sector=4)) == 2
    assert 'model.terms[1]: "up+" does not suit' in capsys.readouterr().err


def test_pickles_from_before_kinds():
    old = pickle.loads((Path(__file__).parents[1] / "data/objects-ff3b575.pickle").read_bytes())
    model, start = standard(4)
    assert old["lattice"] == model.lattice
    state = jd.evolve(old["model"], old["start"], old["drive"])
    np.testing.assert_allclose(state.vector, old["state"].vector, atol=1e-14)
    np.testing.assert_allclose(old["mps"].to_dense(), state.vector, atol=1e-5)
    assert old["spectrum"].renyi(2.0) == pytest.approx(jd.schmidt(old["state"], 2).renyi(2.0))
    assert all(repr(x) and jax.tree.structure(x) is not None for x in old.values())
    dimers = jd.evolve(old["dimers"], jd.product_state(FOUR, "1100"), 0.7)
    assert jd.schmidt(dimers, [0, 2]).values[1] < 1e-12
