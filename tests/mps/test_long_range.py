"""TDVP under terms of any range, against exact states and closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd
from tests.systems import RandomSystem, complex_normal

slow = pytest.mark.slow
DECAYS = {
    "1/r^6": lambda r, n: r**-6.0,
    "1/r^1.5": lambda r, n: r**-1.5,
    "exponential": lambda r, n: np.exp(0.7 * (1 - r)),
    "ring": lambda r, n: 1.0 * (r in (1, n - 1)),
}


def random_case(decay, n, seed):
    """Couplings that do not commute, uneven complex fields, and a product start."""
    rng, chain = np.random.default_rng(seed), jd.Lattice((n,))
    pairs = [(i, j) for i, j in itertools.combinations(range(n), 2) if DECAYS[decay](j - i, n)]
    sizes = rng.uniform(0.7, 1.1, n)
    strengths = np.array([sizes[i] * sizes[j] * DECAYS[decay](j - i, n) for i, j in pairs])
    drift = jd.terms("ZZ", pairs, strengths) + jd.terms("XY", pairs, 0.3 * strengths)
    drift += sum(jd.terms(op, chain.sites, 0.5 * rng.normal(size=n)) for op in "YZ")
    model = jd.Hamiltonian(chain, drift, [jd.terms("X", chain.sites)])
    return model, jd.product_state(chain, list(complex_normal(rng, n, 2))), rng


def measures(state):
    n = state.lattice.size
    mean = jd.expectation(state, jd.terms("XZ", [(n // 2, 1)])).real
    return mean + jd.schmidt(state, n // 2).values[..., 2]


def distance(state, exact):
    return np.linalg.norm(state.to_dense() - exact.vector, axis=-1)


def test_a_value_and_its_gradient():
    model, start, _ = random_case("1/r^1.5", 11, 0)

    def both(u, **method):
        state = jd.evolve(model, start, jd.Pulse(u, 0.21), **method)
        return measures(state), state

    u, method = np.array([0.0, 0.8]), {"bond": 14, "tolerance": 1e-4}
    (slope, state), (expected, exact) = (
        jax.jit(jax.grad(lambda u, x=x: both(u, **x), has_aux=True))(u) for x in (method, {})
    )
    assert 1e-6 < distance(state, exact) <= state.error < 1e-3 and state.error_is_estimate
    np.testing.assert_allclose(slope, expected, atol=1e-5)


@slow
@pytest.mark.parametrize("decay", DECAYS)
@pytest.mark.filterwarnings("ignore::jaxdyn.PrecisionWarning")
def test_the_estimate_holds_and_is_not_idle(decay):
    for seed, (bond, tolerance) in itertools.product(range(3), [(6, 1e-6), (20, 1e-2), (20, 1e-5)]):
        model, start, rng = random_case(decay, 12, seed)
        pulse = jd.Pulse(rng.normal(size=3) * (seed > 0), rng.uniform(0.3, 0.8))
        times = np.array([1, 0.37]) * pulse.duration
        state = jd.evolve(model, start, pulse, times=times, bond=bond, tolerance=tolerance)
        true = distance(state, jd.evolve(model, start, pulse, times=times))
        assert np.all(true <= state.error) and np.all(state.error < 100 * true)


@slow
@pytest.mark.parametrize("decay", DECAYS)
def test_gradients_in_the_drive_and_its_length(decay):
    model, start, rng = random_case(decay, 12, 5)

    def value(x, **method):
        return measures(jd.evolve(model, start, jd.Pulse(x[1:], x[0]), **method))

    ours = jax.jit(jax.vmap(jax.grad(lambda x: value(x, bond=20, tolerance=1e-4))))
    points = np.array([[0.31, 0, 0, 0], [0.29, *rng.normal(size=3)]])
    np.testing.assert_allclose(ours(points), jax.vmap(jax.grad(value))(points), atol=5e-5)


@slow
def test_a_gradient_from_an_eigenstate_needs_room():
    chain = jd.Lattice((12,))
    pairs = list(itertools.combinations(chain.sites, 2))
    hops = np.array([(j - i) ** -1.5 for i, j in pairs])
    drift = jd.terms("XX", pairs, hops) + jd.terms("YY", pairs, hops)
    drift += jd.terms("Z", chain.sites, np.linspace(0, 1, 12))
    model = jd.Hamiltonian(chain, drift, [jd.terms("XX", [(0, 11), (3, 4)])])

    def value(u, **method):
        state = jd.evolve(model, jd.product_state(chain, "0"), jd.Pulse(u, 0.9), **method)
        return jd.expectation(state, jd.terms("XY", [(2, 9)])).real

    u, expected = np.zeros(2), jax.grad(value)(np.zeros(2))
    assert np.abs(expected).min() > 5e-3
    np.testing.assert_allclose(jax.grad(value)(u, bond=10), expected, atol=1e-5)
    forward = jax.jvp(lambda u: value(u, bond=10), (u,), (np.ones(2),))[1]
    assert forward == pytest.approx(float(expected.sum()), abs=1e-5)
    with pytest.warns(jd.PrecisionWarning, match="no room"):
        assert np.isnan(jax.grad(value)(u, bond=2)).all()


@slow
def test_gradients_in_positions_and_in_the_start_under_a_smooth_drive():
    chain = jd.Lattice((10,))

    def value(x, **method):
        model = jd.models.rydberg(chain, interaction=3.0, positions=x[:10])
        drive = jd.Smooth(lambda t: jnp.array([2 * jnp.sin(3 * t), x[10] * t]), 0.83)
        start = jd.product_state(chain, [jnp.array([1, 1j * x[11]])] * 10)
        return measures(jd.evolve(model, start, drive, **method))

    x = np.r_[np.arange(10) + 0.1 * np.sin(np.arange(10)), 0.7, 0.0]
    found = jax.jit(jax.grad(lambda x: value(x, bond=12, tolerance=1e-5)))(x)
    np.testing.assert_allclose(found, jax.grad(value)(x), atol=2e-5)


def hopping_ring():
    ring = jd.Lattice((10,), periodic=True)
    drift = jd.fermions.hopping([*ring.bonds, (1, 6)], 0.6 + 0.8j) + jd.terms("n n", ring.bonds)
    return jd.Hamiltonian(ring, drift), jd.product_state(ring, "0110100101")


def sites_of_two_sizes():
    system = RandomSystem(4, 7, [2, 3, 2, 2, 3, 3, 2])
    return system.model, system.start


def with_labels(model, labels):
    return model, jd.product_state(model.lattice, labels)


OTHERS = {
    "fermions": hopping_ring,
    "mixed sites": sites_of_two_sizes,
    "strip": lambda: with_labels(jd.models.mixed_field_ising(jd.Lattice((4, 3))), "+"),
    "bosons": lambda: with_labels(jd.models.bose_hubbard(jd.Lattice((6,), 4, True)), [1, 2] * 3),
    "Hubbard": lambda: with_labels(jd.models.fermi_hubbard(jd.Lattice((3, 2), 4)), [1, 2] * 3),
}


@slow
@pytest.mark.parametrize("name", OTHERS)
def test_other_lattices_and_particles(name):
    model, start = OTHERS[name]()
    state = jd.evolve(model, start, 0.11, bond=24, tolerance=1e-4)
    state = jd.evolve(model, state, 0.06, bond=24, tolerance=1e-4)
    exact = jd.evolve(model, start, 0.17)
    assert distance(state, exact) <= state.error < 5e-3
    assert distance(jd.MPS(model.lattice, state.tensors), exact) <= state.error
    assert abs(jd.expectation(state, model) - jd.expectation(exact, model)) < 1e-3


@slow
def test_commuting_power_law_couplings_on_40_sites():
    n, time = 40, 0.37
    chain, pairs = jd.Lattice((n,)), list(itertools.combinations(range(n), 2))
    model = jd.Hamiltonian(chain, jd.terms("ZZ", pairs, [(j - i) ** -1.5 for i, j in pairs]))

    def magnetisation(time):
        state = jd.evolve(model, jd.product_state(chain, "+"), time, bond=16, tolerance=1e-4)
        return jd.expectation(state, jd.terms("X", [13])).real, state.error

    def closed_form(time):
        return jnp.prod(jnp.cos(2 * time * np.abs(np.delete(np.arange(n) - 13, 13)) ** -1.5))

    (value, error), slope = jax.value_and_grad(magnetisation, has_aux=True)(time)
    assert abs(value - closed_form(time)) <= 2 * error < 1e-2
    assert slope == pytest.approx(float(jax.grad(closed_form)(time)), abs=float(error))


@slow
def test_a_bond_for_an_error_and_terms_that_are_not_hermitian():
    model, start, _ = random_case("1/r^6", 10, 0)
    state = jd.evolve(model, start, 0.4, method=jd.methods.Tensor(error=1e-3))
    assert distance(state, jd.evolve(model, start, 0.4)) <= state.error <= 1e-3
    assert max(state.bond_dims) < 12

    def error(strength):
        hop = jd.terms("+-", [(0, 9)], strength) + jd.terms("-+", [(0, 9)], 1.0)
        return jd.evolve(jd.Hamiltonian(model.lattice, hop), start, 0.4, bond=4).error

    sound, unsound = jax.vmap(error)(np.array([1.0, 1.01]))
    assert sound < 1e-5 and np.isnan(unsound)


def test_too_long_an_evolution_is_refused_at_once():
    model, start, _ = random_case("ring", 12, 0)
    with pytest.raises(ValueError, match="steps. Raise tolerance"):
        jd.evolve(model, start, 1e9, bond=8)


@slow
def test_a_plan_takes_an_mps_before_a_huge_window():
    model = jd.models.exponential_couplings(jd.Lattice((30,)), decay=0.5)
    method = jd.plan(model, jd.product_state(model.lattice, "+"), 0.15, cut=15, rank=1)
    assert isinstance(method, jd.methods.Tensor) and method.bond <= 16
