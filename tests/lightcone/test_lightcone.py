"""Windows against whole chains that SciPy can solve, and against free fermions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxdyn as jd
from jaxdyn import lightcone
from jaxdyn.locality.cone import Cone
from jaxdyn.methods import window_batches
from tests.systems import RandomSystem, complex_normal, embed, standard

slow = pytest.mark.slow


def chain(seed, n, d=2, triples=False):
    supports = [(i + 1, i) for i in range(n - 1)] + [(i,) for i in range(n)]
    return RandomSystem(seed, n, d, supports + [(i + 2, i, i + 1) for i in range(n - 2)] * triples)


def entropy(values, alpha):
    return np.log(np.sum(values[values > 1e-15] ** (2 * alpha))) / (1 - alpha)


def check(spectrum, true):
    listed = np.pad(spectrum.values, (0, max(len(true) - len(spectrum.values), 0)))
    assert np.linalg.norm(listed[: len(true)] - true) <= spectrum.floor < 0.3
    orders = np.array([0.2, 0.5, 0.95, 2.0])
    lower, upper = spectrum.renyi_bounds(orders)
    assert all(a <= entropy(true, x) <= b for a, x, b in zip(lower, orders, upper, strict=True))


@pytest.mark.parametrize(
    ("seed", "n", "d", "triples", "cut", "width"),
    [
        pytest.param(0, 8, 2, False, 4, 4, marks=slow),
        pytest.param(1, 8, 2, True, 1, 6, marks=slow),
        (2, 5, [3, 2, 3, 3, 2], False, 3, 3),
        *(pytest.param(k, 9, 2, k % 2, k % 8 + 1, 5 + k % 3, marks=slow) for k in range(3, 11)),
        pytest.param(11, 6, 3, True, 3, 5, marks=slow),
    ],
)
def test_the_floor_holds_for_states_operators_and_expectations(seed, n, d, triples, cut, width):
    system = chain(seed, n, d, triples)
    pulse, dims = system.pulse(3, 0.17 if triples else 0.37), system.lattice.dims
    unitary, left = system.unitary(pulse), np.prod(dims[:cut])
    vector, options = unitary @ system.vector, {"cut": cut, "width": width}
    true = scipy.linalg.svdvals(vector.reshape(left, -1))
    check(lightcone.schmidt(system.model, system.start, pulse, **options), true)
    split = unitary.reshape(left, len(vector) // left, left, -1).swapaxes(1, 2).reshape(left**2, -1)
    true = scipy.linalg.svdvals(split) / len(vector) ** 0.5
    check(lightcone.operator_schmidt(system.model, pulse, **options), true)
    op = complex_normal(system.rng, dims[cut], dims[cut]) / 4
    found = lightcone.expectation(
        system.model, system.start, pulse, jd.terms(op, [cut]), width=width
    )
    assert abs(found.value - vector.conj() @ embed(op, [cut], n, d) @ vector) <= found.error < 1


MODELS = {
    "ring": lambda: jd.models.xxz(jd.Lattice((12,), periodic=True), coupling=0.3, field=0.7),
    "ladder": lambda: jd.models.mixed_field_ising(jd.Lattice((6, 2))),
    "decaying": lambda: jd.models.exponential_couplings(jd.Lattice((12,)), decay=2.0),
    "hopping": lambda: jd.Hamiltonian(
        jd.Lattice((12,)),
        jd.fermions.hopping([(i, i + 1) for i in range(11)], 0.6 + 0.8j),
        [jd.terms("X", range(12), 3.0)],
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[slow] * (x != "decaying")) for x in MODELS]
)
def test_other_lattices_and_terms_under_a_smooth_drive(name):
    model, drive = MODELS[name](), jd.Polynomial([0.3, -1.0, 0.5], 0.3)
    start = jd.product_state(model.lattice, "+0-1" * 3)
    true = np.asarray(jd.schmidt(jd.evolve(model, start, drive), 6).values)
    spectrum = lightcone.schmidt(model, start, drive, cut=6, width=8)
    check(spectrum, true)
    assert spectrum.floor < 0.05


@pytest.mark.parametrize("amplitudes", [[0.0], [0.9, -1.0, 0.2, -0.7, 1.0]])
def test_the_standard_bound_is_within_ten_times_the_true_error(amplitudes):
    def dressed(sites):
        def unitary(cut):
            bonds = sum(embed("ZZ", (i, i + 1), 8) for i in sites[:-1] if i != cut)
            z, x = (sum(embed(op, (i,), 8) for i in sites) for op in "ZX")
            total = np.eye(256)
            for s in amplitudes:
                h = bonds + 0.809 * z + (0.9045 + s) * x
                total = scipy.linalg.expm(-1j * h / len(amplitudes)) @ total
            return total

        return unitary(3).conj().T @ unitary(None)

    cone = Cone.of(standard(8)[0])
    place, cells = (
        cone.geometry.at_cut(4, cone.model.lattice),
        cone.exposure(jd.Pulse(amplitudes, 1.0)).cells,
    )
    for r in (2, 3):
        true = np.linalg.norm(dressed(range(8)) - dressed(range(4 - r, 4 + r)), 2)
        assert true <= cone.leaks([(place, 2 * r)], cells)[0] <= 10 * true


@pytest.mark.slow
def test_a_driven_disordered_ising_chain_agrees_with_free_fermions():
    rng, sites = np.random.default_rng(0), jd.Lattice((1000,))
    drift = jd.terms("ZZ", sites.bonds, rng.uniform(0.5, 1, 999))
    model = jd.Hamiltonian(sites, drift, [jd.terms("X", sites.sites, rng.uniform(0.5, 1, 1000))])
    start, amplitudes = jd.product_state(sites, "+"), rng.uniform(-1, 1.5, 5)

    def measured(method, **options):
        def function(x):
            spectrum = method(model, start, jd.Pulse(x, 0.93), cut=417, **options)
            return spectrum.tail(4), (spectrum.floor, spectrum.renyi_bounds(0.5))

        return jax.jit(jax.value_and_grad(function, has_aux=True))(amplitudes)

    (tail, (floor, bounds)), slope = measured(lightcone.schmidt, width=14)
    (true, (own, exact)), expected = measured(jd.fermions.schmidt, window=64, count=256)
    assert abs(tail - true) <= floor + own < 1e-3 * true
    assert np.abs(slope - expected).max() <= floor + own
    assert bounds[0] <= exact[0] <= exact[1] <= bounds[1] < bounds[0] + 1e-5


def test_the_smallest_window_is_taken_and_a_long_time_is_refused():
    model, start = standard(300)
    spectrum = lightcone.schmidt(model, start, 0.5, cut=150, error=1e-6)
    floors = [lightcone.schmidt(model, start, 0.5, cut=150, width=w).floor for w in (8, 9)]
    assert floors[0] > 1e-6 > floors[1] == spectrum.floor
    with pytest.raises(ValueError, match=r"its bound is .* bond="):
        lightcone.schmidt(model, start, 9.0, cut=150)
    with pytest.raises(TypeError, match="width="):
        jax.jit(lambda t: lightcone.schmidt(model, start, t, cut=150))(0.5)
    late = jax.jit(
        jax.value_and_grad(
            lambda t: lightcone.schmidt(model, start, t, cut=150, width=4).log_tail(1)
        )
    )
    assert np.isnan(late(3.0)).all() and np.isfinite(late(0.1)).all()


@pytest.mark.slow
def test_all_cuts_and_their_cost():
    sites = jd.Lattice((6,))
    start, fields = jd.product_state(sites, "+0+-+1"), np.linspace(0.2, 1, 6)

    def ours(h):
        model = jd.models.mixed_field_ising(sites, longitudinal=h)
        return lightcone.cost(model, start, 0.21, eps=0.03, width=4)

    def whole(h):
        state = jd.evolve(jd.models.mixed_field_ising(sites, longitudinal=h), start, 0.21)
        return sum(jd.schmidt(state, cut).soft_rank(0.03) for cut in range(1, 6))

    found, expected = (jax.jit(jax.value_and_grad(f))(fields) for f in (ours, whole))
    assert found[0] == pytest.approx(float(expected[0]), abs=1e-4)
    assert np.allclose(found[1], expected[1], 0, 1e-3 * jnp.abs(expected[1]).max())


@pytest.mark.slow
def test_equal_windows_are_computed_once(monkeypatch):
    counts, mapped = [], window_batches._mapped
    monkeypatch.setattr(
        window_batches, "_mapped", lambda *x: counts.append(len(x[3].strengths)) or mapped(*x)
    )
    sites = jd.Lattice((2000,))
    model = jd.models.mixed_field_ising(sites, longitudinal=np.where(np.arange(2000) == 700, 3, 1))
    start = jd.product_state(sites, "+")
    cuts = [1, *range(100, 600), 699, 700, 701, *range(800, 1900)]
    stack = lightcone.spectra(model, start, 0.3, cuts=cuts, width=2)
    assert stack.values.shape == (len(cuts), 2) and sum(counts) == 3
    for cut in (1, 699, 700, 701, 1500):
        one = lightcone.schmidt(model, start, 0.3, cut=cut, width=2)
        i = cuts.index(cut)
        assert np.allclose([*stack.values[i], stack.floor[i]], [*one.values, one.floor])


@slow
def test_digits_see_deep_values_of_a_long_chain():
    spectra = [
        lightcone.schmidt(*standard(500), 0.01, cut=250, error=1e-25, digits=30),
        jd.schmidt(jd.evolve(*standard(12), 0.01, digits=30), 6),
    ]
    assert spectra[0].tail(4) < 1e-14 and spectra[0].floor < 1e-25
    assert spectra[0].log_tail(4) == pytest.approx(float(spectra[1].log_tail(4)), abs=1e-4)
