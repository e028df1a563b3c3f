"""Estimates under a coarse floor, and second derivatives at ties and zeros."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdyn as jd
from jaxdyn.spectra.renyi import entropy_bounds

pytestmark = pytest.mark.filterwarnings("ignore::jaxdyn.PrecisionWarning")
PAIR = jd.Lattice((2,))


def renyi(values, alpha):
    p = values[values > 1e-150] ** 2 / np.sum(values**2)
    if alpha in (1, np.inf):
        return -np.sum(p * np.log(p)) if alpha == 1 else -np.log(p.max())
    return np.log(np.sum(p**alpha)) / (1 - alpha)


def ising(n):
    chain = jd.Lattice((n,))
    model = jd.Hamiltonian(chain, jd.terms("ZZ", chain.bonds) + jd.terms("X", chain.sites))
    return model, jd.product_state(chain, "+")


QUESTIONS = {
    "renyi": (lambda s: s.renyi(1.0), lambda v: renyi(v, 1), 0.01),
    "tail": (lambda s: s.tail(3), lambda v: np.linalg.norm(v[3:]), 0.01),
    "log_tail": (lambda s: s.log_tail(3), lambda v: np.log(np.linalg.norm(v[3:])), 0.11),
}
TRACED = {
    name: jax.jit(jax.value_and_grad(lambda v, f, ask=ask: ask(jd.Spectrum(v, f))))
    for name, (ask, *_) in QUESTIONS.items()
}


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.floats(-8, -0.5), st.sampled_from(list(QUESTIONS)))
def test_an_answer_is_within_its_margin_or_refused_everywhere(seed, log_floor, name):
    rng, floor, (ask, exact, margin) = np.random.default_rng(seed), 10**log_floor, QUESTIONS[name]
    true = np.sort(10 ** rng.uniform(-4, 0, 8))[::-1]
    true, error = true / np.linalg.norm(true), rng.normal(size=8)
    seen = np.sort(np.abs(true + floor * error / np.linalg.norm(error)))[::-1]
    value, slope = TRACED[name](seen, floor)
    if np.isnan(value):
        assert np.isnan(slope).any() and floor > 1e-6
        with pytest.raises(jd.PrecisionError, match="left open"):
            ask(jd.Spectrum(seen, floor))
    else:
        assert ask(jd.Spectrum(seen, floor)) == pytest.approx(value)
        assert value == pytest.approx(exact(seen)) and abs(value - exact(true)) <= margin


def test_values_beneath_a_coarse_floor_keep_their_weight_and_their_derivatives():
    def entropy(small, error):
        matrix = jnp.diag(jnp.array([1 + small, 1 - small, 1 - small, 1 + small]))
        return jd.schmidt(jd.Operator(PAIR, matrix, error), 1).renyi(1.0)

    measure = jax.jit(jax.value_and_grad(entropy))
    assert np.allclose(measure(1e-4, 1e-4), measure(1e-4, 0.0), rtol=1e-9, atol=0)
    assert np.isnan(measure(1e-4, 0.2)).all()


def test_a_gradient_beneath_the_floor_is_nan():
    def log_tail(x):
        return jd.schmidt(jd.State(PAIR, jnp.array([1, 0, 0, x])), 1).log_tail(1)

    assert np.isnan(jax.jit(jax.value_and_grad(log_tail))(1e-17)).all()


@pytest.mark.slow
def test_fermions_beyond_the_reach_of_their_window():
    def entropy(t, window=None):
        return jd.fermions.schmidt(*ising(200), t, cut=100, window=window, count=4).renyi(1.0)

    traced = jax.jit(jax.value_and_grad(entropy))
    assert traced(1.5)[0] == pytest.approx(float(entropy(1.5)), abs=1e-9)
    assert entropy(1.8) == pytest.approx(1.25415, abs=1e-5) and np.isnan(traced(1.8)).all()
    with pytest.raises(jd.PrecisionError, match="window="):
        entropy(1.8, 20)


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.002, 0.3, 1 - 1e-9, 1, 1.1, 3, np.inf]))
def test_bounds_cover_values_that_are_not_listed(seed, alpha):
    rng = np.random.default_rng(seed)
    listed, floor = np.sort(10 ** rng.uniform(-3, 0, 4))[::-1], 10 ** rng.uniform(-6, 0)
    rest = rng.uniform(size=4092) ** rng.choice([0, 1, 50])
    true = np.append(listed, floor * rest / np.linalg.norm(rest))
    lower, upper = jax.jit(entropy_bounds, static_argnums=3)(
        np.pad(listed, (0, 4)), np.full(8, floor), alpha, np.log(4096)
    )
    assert lower - 1e-6 <= renyi(true, 1 if abs(alpha - 1) < 1e-6 else alpha) <= upper + 1e-6
    assert alpha < 1 or floor > 1e-4 * listed[0] or upper - lower < 0.01


def test_a_long_mps_answers_for_all_its_values():
    model, start = ising(60)
    spectrum = jd.schmidt(jd.mpo(model, 0.1, error=1e-4).apply(start), 30)
    assert spectrum.renyi_bounds(0.0)[1] == pytest.approx(30 * np.log(2))
    assert spectrum.renyi_bounds(0.002)[1] > 20
    assert spectrum.renyi(1.0) == pytest.approx(0.056, abs=2e-3)
    for ask in (lambda: spectrum.renyi(0.1), lambda: spectrum.log_tail(2**17)):
        with pytest.raises(jd.PrecisionError, match="smaller error="):
            ask()


def test_refusals_name_the_true_cause():
    model, start = ising(40)
    gate = jd.mpo(model, 0.1, error=1e-3, norm="frobenius")
    with pytest.raises(jd.PrecisionError, match="Frobenius"):
        jd.schmidt(gate.apply(start), 20).renyi(1)
    with pytest.raises(jd.PrecisionError, match="state is zero"):
        jd.schmidt(jd.State(PAIR, np.zeros(4)), 1).renyi(1)
    with pytest.raises(TypeError, match="needs a cut"):
        jd.schmidt(start)
    for zero in (gate * 0.0, jd.Operator(PAIR, np.zeros((4, 4)))):
        with pytest.raises(ValueError, match="operator is zero"):
            jd.schmidt(zero, 1)


@pytest.mark.slow
def test_second_derivatives_where_a_value_is_zero():
    def measures(a):
        spectrum = jd.schmidt(jd.State(PAIR, jnp.array([jnp.cos(a), 0, 0, -1j * jnp.sin(a)])), 1)
        return jnp.stack([spectrum.tail(1) ** 2, spectrum.soft_rank(0.1), spectrum.renyi(1.0)])

    assert measures(0.0)[0] == 0 and not jax.jacrev(measures)(0.0).any()
    for outer, inner in (
        (jax.jacfwd, jax.jacrev),
        (jax.jacrev, jax.jacrev),
        (jax.jacfwd, jax.jacfwd),
    ):
        weight, rank, entropy = jax.jit(outer(inner(measures)))(0.0)
        # The entropy's is infinite.
        assert (weight, rank) == pytest.approx((2, 200)) and entropy > 1e13


def hopping_spectrum(coupling, exact):
    chain = jd.Lattice((6,))
    model = jd.Hamiltonian(chain, jd.fermions.hopping(chain.bonds, jnp.ones(5).at[2].set(coupling)))
    start = jd.product_state(chain, "010101")
    if exact:
        return jd.schmidt(jd.evolve(model, start, 1.0), 3)
    return jd.fermions.schmidt(model, start, 1.0, cut=3, count=8)


@pytest.mark.slow
def test_second_derivatives_of_fermions_at_zero():
    def measures(coupling, exact=False):
        spectrum = hopping_spectrum(coupling, exact)
        return jnp.stack([spectrum.renyi(2.0), spectrum.tail(1) ** 2])

    curvature = jax.jit(jax.jacfwd(jax.jacfwd(measures)))(0.0)
    assert curvature[0] == pytest.approx(2.481613, abs=1e-6)
    assert np.allclose(curvature, 2 * measures(1e-4, True) / 1e-8, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("angle", [0.3, 0.6, np.pi / 4])
def test_second_derivatives_of_fermions_at_ties(angle):
    """Two equal pairs across the cut tie, and a third hop splits them."""
    chain, rank = jd.Lattice((4,)), 3 if angle < 0.7 else 0
    start = jd.product_state(chain, "1100")

    def measures(x, exact=False):
        strengths = jnp.array([angle + 0.3 * x, angle, (0.7 + 0.4j) * x])
        model = jd.Hamiltonian(chain, jd.fermions.hopping([(0, 3), (1, 2), (0, 2)], strengths))
        if exact:
            spectrum = jd.schmidt(jd.evolve(model, start, 1.0), 2)
        else:
            spectrum = jd.fermions.schmidt(model, start, 1.0, cut=2, count=4)
        return jnp.append(spectrum.renyi(jnp.array([0.5, 1, 2])), spectrum.tail(rank))

    expected = sum(c * measures(x, True) for c, x in ((1, -1e-4), (-2, 0.0), (1, 1e-4))) / 1e-8
    assert np.allclose(jax.jit(jax.hessian(measures))(0.0), expected, rtol=1e-5, atol=1e-5)
