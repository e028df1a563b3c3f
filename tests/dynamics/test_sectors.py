"""Evolution within a sector, against the whole space and against dense SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxdyn as jd
from jaxdyn.support import native
from tests.systems import complex_normal, embed, hermitian


def charges(dims):
    return np.indices(dims).sum(axis=0).ravel()


class Conserving:
    """Complex terms on near and far sites, in any order, and a random state of one charge."""

    def __init__(self, seed, dims, charge=None):
        rng, n = np.random.default_rng(seed), len(dims)
        self.lattice = jd.Lattice((n,), dims)
        self.charge = int(rng.integers(1, sum(dims) - n)) if charge is None else charge
        drawn = [tuple(rng.permutation(n)[:k].tolist()) for k in (1, 2, 2, 3, 2, 1)]
        supports = [[(i + 1, i) for i in range(n - 1)] + drawn[:4], drawn[4:5], drawn[5:]]

        def block(support):
            own = charges([dims[x] for x in support])
            return hermitian(rng, len(own)) * (own[:, None] == own)

        self.pieces = [[(block(s), s) for s in part] for part in supports]
        drift, *controls = (sum(jd.terms(op, [s]) for op, s in part) for part in self.pieces)
        self.model = jd.Hamiltonian(self.lattice, drift, controls)
        vector = complex_normal(rng, self.lattice.dim) * (charges(dims) == self.charge)
        self.start = jd.State(self.lattice, vector / np.linalg.norm(vector))
        self.amplitudes = rng.uniform(-1, 1, (3, 2))

    @functools.cached_property
    def dense(self):
        n, dims = self.lattice.size, self.lattice.dims
        return [sum(embed(op, s, n, dims) for op, s in part) for part in self.pieces]


def xxz(n, skew=0.0):
    chain = jd.Lattice((n,))
    exchange = jd.terms("XX", chain.bonds, 0.3) + jd.terms("YY", chain.bonds, 3 * 0.1 + skew)
    fields = jd.terms("Z", chain.sites, np.cos(np.arange(n)))
    model = jd.Hamiltonian(chain, exchange + fields, [jd.terms("ZZ", chain.bonds)])
    return model, jd.product_state(chain, "01" * (n // 2))


PULSE = jd.Pulse([0.7, -0.4], 1.37)


@pytest.mark.parametrize(
    "seed, dims",
    [(0, (2, 3, 2, 4, 3)), (1, (2,) * 9)]
    + [
        pytest.param(
            seed,
            tuple(np.random.default_rng(seed).integers(2, 5, 3 + seed % 3).tolist()),
            marks=pytest.mark.slow,
        )
        for seed in range(2, 14)
    ],
)
def test_the_error_bounds_the_distance_from_dense_scipy(seed, dims):
    system = Conserving(seed, dims)
    state = jd.evolve(
        system.model, system.start, jd.Pulse(system.amplitudes, 2.1), sector=system.charge
    )
    exact = np.asarray(system.start.vector)
    for row in system.amplitudes:
        exact = scipy.linalg.expm(-0.7j * np.tensordot([1, *row], system.dense, 1)) @ exact
    assert np.linalg.norm(state.vector - exact) <= state.error < 1e-13


@pytest.mark.parametrize(
    "kind, dims, form",
    [
        pytest.param(jd.Pulse, (2, 3, 2, 4, 3), "kernel", marks=pytest.mark.slow),
        pytest.param(jd.Polynomial, (2,) * 14, "kernel", marks=pytest.mark.slow),
        pytest.param(jd.Pulse, (3,) * 10, "kernel", marks=pytest.mark.slow),
        pytest.param(jd.Pulse, (2, 3, 2, 4, 3), "jax", marks=pytest.mark.slow),
        pytest.param(jd.Polynomial, (3, 2, 2, 3), "jax", marks=pytest.mark.slow),
    ],
)
def test_batches_of_gradients_in_every_number_equal_those_of_the_whole_space(
    kind, dims, form, monkeypatch
):
    system = Conserving(3, dims, (sum(dims) - len(dims)) // 2)
    if form == "jax":
        monkeypatch.setattr(native, "available", lambda: False)
        jax.clear_caches()

    def measure(sector, x, strength):
        hop = jd.terms("b+ b", [(0, 3), (3, 0), (2, 1), (1, 2)], strength)
        model = jd.Hamiltonian(system.lattice, system.model.drift + hop, system.model.controls)
        state = jd.evolve(
            model, system.start, kind(x if kind is jd.Pulse else x[None], 0.83), sector=sector
        )
        return jd.schmidt(state, [0, 2]).renyi(1.0) + jd.expectation(state, hop).real

    points = (np.stack([system.amplitudes, 0 * system.amplitudes]), np.array([0.0, 0.4]))
    found, expected = (
        jax.jit(jax.vmap(jax.value_and_grad(functools.partial(measure, x), (0, 1))))(*points)
        for x in (system.charge, "off")
    )
    if form == "jax":
        jax.clear_caches()
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-11)


@pytest.mark.slow
def test_second_derivatives_where_blocks_tie():
    model, start = xxz(6)

    def entropy(sector, x):
        return jd.schmidt(jd.evolve(model, start, jd.Pulse(x, 1.1), sector=sector), 3).renyi(2.0)

    found, expected = (jax.hessian(functools.partial(entropy, x))(jnp.zeros(2)) for x in (3, "off"))
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_a_sector_is_taken_by_itself_and_a_small_breach_is_seen():
    model, start = xxz(14)
    state, whole = (jd.evolve(model, start, PULSE, sector=x) for x in ("auto", "off"))
    assert "3,432 amplitudes" in repr(state)
    vector = jd.State(model.lattice, state.vector)
    assert np.linalg.norm(state.vector - whole.vector) <= state.error + whole.error
    assert "3,432" in repr(jax.eval_shape(lambda: jd.evolve(model, vector, PULSE)))
    skewed = xxz(14, 1e-9)[0]
    assert np.linalg.norm(jd.evolve(skewed, state, PULSE).vector[charges([2] * 14) != 7]) > 1e-10
    with pytest.raises(ValueError, match="The drift does not conserve"):
        jd.evolve(skewed, start, PULSE, sector=7)
    with pytest.raises(ValueError, match="Pass sector=7"):
        jd.evolve(model, start, PULSE, sector=6)


def test_traced_numbers_need_a_word_and_a_breach_gives_nan():
    def evolved(skew, tilt, field, sector=2):
        model = xxz(4, skew)[0]
        model = jd.Hamiltonian(model.lattice, model.drift + jd.terms("X", [1], field))
        start = jd.product_state(model.lattice, jnp.eye(2)[np.array([0, 1, 0, 1])] + tilt)
        return jd.evolve(model, start, 0.9, sector=sector)

    errors = jax.vmap(evolved)(*1e-9 * np.eye(3, 4)).error
    assert np.isnan(errors[:3]).all() and errors[3] < 1e-13
    # The field cannot change without a breach.
    slope = jax.grad(lambda x: jd.expectation(evolved(0.0, 0.0, x), jd.terms("Y", [1])).real)(0.0)
    assert np.isnan(slope)
    assert "charge" not in repr(jax.eval_shape(lambda x: jd.evolve(*xxz(14, x), PULSE), 0.0))


def test_measures_go_block_by_block():
    system = Conserving(5, (3, 2, 4, 2, 3), 4)
    state = jd.evolve(system.model, system.start, 0.6, sector=4)
    whole = jd.State(system.lattice, state.vector)
    for cut in (2, [4, 1, 2]):
        ours, theirs = jd.schmidt(state, cut), jd.schmidt(whole, cut)
        np.testing.assert_allclose(ours.values, theirs.values, atol=1e-15)
    rows = np.reshape(whole.vector, (6, -1))[charges((3, 2)) == 2]
    for x in (state, whole):
        values = jd.schmidt(x, 2, charge=2).values
        np.testing.assert_allclose(values, scipy.linalg.svdvals(rows), atol=1e-15)
    np.testing.assert_allclose(*(jd.reduced(x, [3, 0]).matrix for x in (state, whole)), atol=1e-15)
    observables = [jd.terms("Sx Sx", [(0, 4)]), jd.terms("Sy", [2]), jd.terms("top", [1])]
    np.testing.assert_allclose(
        *(jd.expectation(x, observables) for x in (state, whole)), atol=1e-15
    )
    assert abs(jd.fidelity(state, system.start) - jd.fidelity(whole, system.start)) < 1e-15


@pytest.mark.slow
def test_the_largest_values_of_large_blocks_and_their_gradient():
    model, start = xxz(22)

    def tail(count, x):
        spectrum = jd.schmidt(jd.evolve(model, start, jd.Pulse(x, 2.0)), 11, count=count)
        return spectrum.log_tail(12), spectrum

    ((_, few), slope), ((_, every), expected) = (
        jax.value_and_grad(functools.partial(tail, x), has_aux=True)(jnp.ones(2))
        for x in (16, None)
    )
    assert np.abs(few.values - every.values[:16]).max() <= few.floor < 1e-11
    np.testing.assert_allclose(slope, expected, rtol=1e-8)


def test_two_particles_on_sixty_sites_are_free_fermions():
    chain = jd.Lattice((60,))
    bonds = np.exp(1j * np.arange(59)) * (1 + np.arange(59) / 50)
    hopping = jd.terms("c+ c", chain.bonds, bonds) - jd.terms("c c+", chain.bonds, bonds.conj())
    start = jd.product_state(chain, [int(site in (28, 33)) for site in chain.sites])
    state = jd.evolve(jd.Hamiltonian(chain, hopping), start, 2.3)
    orbitals = scipy.linalg.expm(-2.3j * (np.diag(bonds, 1) + np.diag(bonds.conj(), -1)))[
        :, [28, 33]
    ]
    found = jd.expectation(state, jd.terms("c+ c", [(27, 31)]))
    assert abs(found - np.vdot(orbitals[27], orbitals[31])) < 1e-13
    with pytest.raises(MemoryError, match="without the whole vector"):
        _ = state.vector
    with pytest.raises(MemoryError, match="at the charge 30 needs"):
        jd.evolve(*xxz(60), PULSE)


@pytest.mark.slow
def test_a_window_of_a_light_cone_takes_its_sector():
    model, start = xxz(200)

    def entropy(x):
        return jd.lightcone.schmidt(model, start, jd.Pulse(x, 0.6), cut=100, width=16).renyi(2.0)

    assert "12870]" in str(jax.make_jaxpr(entropy)(jnp.ones(2)))
    inner = jd.Lattice((16,))
    drift, control = (part.within(range(92, 108)) for part in model.parts)
    window = (jd.Hamiltonian(inner, drift, [control]), jd.product_state(inner, "01" * 8))
    expected = jax.grad(
        lambda x: jd.schmidt(jd.evolve(*window, jd.Pulse(x, 0.6), sector="off"), 8).renyi(2.0)
    )
    np.testing.assert_allclose(jax.grad(entropy)(jnp.ones(2)), expected(jnp.ones(2)), atol=1e-11)
