import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import jaxdyn as jd
from jaxdyn.precision.linalg import safe_svd
from tests.systems import REFERENCE, central_difference, complex_normal, standard

pytestmark = pytest.mark.filterwarnings("ignore::jaxdyn.PrecisionWarning")


def two_term_spectrum(first, second, n=2, index=3):
    vector = jnp.zeros(2**n).at[0].set(first).at[index].set(second)
    return jd.schmidt(jd.State(jd.Lattice((n,)), vector), n // 2)


@pytest.mark.parametrize("alpha", [0.3, 1.0, 2.0, 5.0])
def test_derivatives_at_a_tie(alpha):
    def entropy(theta):
        return two_term_spectrum(jnp.cos(theta), jnp.sin(theta)).renyi(alpha)

    assert entropy(np.pi / 4) == pytest.approx(np.log(2))
    assert jax.grad(entropy)(np.pi / 4) == pytest.approx(0, abs=1e-12)
    assert jax.hessian(entropy)(np.pi / 4) == pytest.approx(-4 * alpha)


@pytest.mark.slow
@pytest.mark.parametrize("values", [[1, 1, 0.5, 0.5], [1, 0.6, 0, 0], [1, 0.7, 0.4, 0.1]])
def test_second_derivatives_in_any_direction(values):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(complex_normal(rng, k, 4))[0] for k in (8, 4))
    point, direction = ((left * values) @ right.T).ravel(), complex_normal(rng, 32)

    def measures(x):
        spectrum = jd.schmidt(jd.State(jd.Lattice((5,)), point + x * direction), 3)
        orders = jnp.array([2.0, 3.5] if 0 in values else [0.5, 1.0])
        return jnp.append(spectrum.renyi(orders), spectrum.log_tail(1 if 0 in values else 2))

    step = 1e-5
    expected = (measures(step) - 2 * measures(0.0) + measures(-step)) / step**2
    for outer in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(outer(jax.jacrev(measures))(0.0), expected, rtol=1e-4)
    np.testing.assert_allclose(jax.jacrev(measures)(0.0), central_difference(measures, 0, 1), 1e-6)


def test_repeated_zeros():
    value, slope = jax.value_and_grad(
        lambda theta: two_term_spectrum(jnp.cos(theta), jnp.sin(theta), 4, 6).renyi(2)
    )(np.pi / 8)
    assert (value, slope) == pytest.approx((0.287682, 4 / 3), abs=1e-6)


@pytest.mark.parametrize("alpha", [0, 0.01, 0.5, 1, 2, np.inf])
def test_product_state(alpha):
    def entropy(factors):
        return jd.schmidt(jd.product_state(jd.Lattice((6,)), factors), 3).renyi(alpha)

    value, gradient = jax.value_and_grad(entropy)(complex_normal(np.random.default_rng(0), 6, 2))
    assert value == 0
    assert np.isfinite(gradient).all()


def test_known_entropies():
    assert two_term_spectrum(1, 1e-10).renyi(0.1) == pytest.approx(0.011056, abs=1e-6)
    found = two_term_spectrum(0.75**0.5, 0.5).renyi([1, 1 - 1e-12, 1 + 1e-12, np.inf, 0])
    np.testing.assert_allclose(found, [0.562335] * 3 + [0.287682, np.log(2)], atol=1e-6)


def test_any_bipartition():
    state = jd.State(jd.Lattice((3,)), np.array([1, 0, 0, 0, 0, 0, 1, 0]) / 2**0.5)
    found = [jd.schmidt(state, cut).renyi(1) for cut in ({0}, {2}, [2, 1])]
    np.testing.assert_allclose(found, [np.log(2), 0, np.log(2)], atol=1e-14)


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.01, 0.3, 0.9, 1, 1.1, 2, 40]))
def test_bounds_hold_whatever_lies_within_the_floor(seed, alpha):
    rng = np.random.default_rng(seed)
    true = np.sort(10 ** rng.uniform(-8, 0, 8))[::-1]
    floor = true[0] * 10 ** rng.uniform(-8, -1)
    seen = np.sort(np.abs(true + floor * rng.uniform(-1, 1, 8)))[::-1]
    p = true**2 / np.sum(true**2)
    exact = -np.sum(p * np.log(p)) if alpha == 1 else np.log(np.sum(p**alpha)) / (1 - alpha)
    lower, upper = jd.Spectrum(seen, floor).renyi_bounds(alpha)
    assert lower - 1e-14 <= exact <= upper + 1e-14


@pytest.mark.parametrize("case", [c for c in REFERENCE if c["kind"] == "evolved"])
def test_reference_spectra_above_the_floor(case):
    pulse = jd.Pulse(case["drive"], duration=1.0)
    spectrum = jd.schmidt(jd.evolve(*standard(case["sites"]), pulse), case["sites"] // 2)
    expected = np.array(case["schmidt_values"])
    assert spectrum.floor < 1e-13
    # The reference is stored to 11 digits.
    assert np.allclose(spectrum.values[: len(expected)], expected, rtol=1e-10, atol=spectrum.floor)


def test_reference_gradient():
    (case,) = (c for c in REFERENCE if (c["kind"], c["sites"]) == ("evolved", 8))

    def log_tail(u):
        state = jd.evolve(*standard(8), jd.Pulse(u, duration=1.0))
        return jd.schmidt(state, 4).log_tail(case["log_tail"]["rank"])

    value, gradient = jax.value_and_grad(log_tail)(np.array(case["drive"], float))
    assert value == pytest.approx(case["log_tail"]["value"], abs=1e-7)
    np.testing.assert_allclose(gradient, case["log_tail"]["gradient"], atol=2e-5)


def test_soft_rank_tends_to_the_rank():
    spectrum = jd.schmidt(jd.evolve(*standard(10), 1.0), 5)
    errors = np.array([1e-2, 1e-5, 1e-9])
    np.testing.assert_allclose(spectrum.soft_rank(errors, 1e-3), spectrum.rank(errors), atol=1e-9)
    ranks = spectrum.rank(errors)
    assert np.all(spectrum.tail(ranks) <= errors) and np.all(spectrum.tail(ranks - 1) > errors)


def test_answers_beneath_the_floor_are_refused_or_flagged():
    spectrum = jd.schmidt(jd.evolve(*standard(12), 1.0), 6)
    with pytest.raises(jd.PrecisionError, match="digits=24"):
        spectrum.rank(1e-20)
    for question in (lambda s: s.log_tail(50), lambda s: s.soft_rank(1e-20)):
        with pytest.raises(jd.PrecisionError, match="floor"):
            question(spectrum)
        assert np.isnan(jax.jit(question)(spectrum))
    assert jax.jit(lambda s: s.rank(1e-20))(spectrum) == -1
    with pytest.warns(jd.PrecisionWarning):
        spectrum.renyi(0.01)
    with pytest.warns(jd.PrecisionWarning):
        assert spectrum.tail(50) == 0


def test_stacked_states_give_stacked_spectra():
    states = jd.evolve(*standard(6), 1.0, times=[0.5, 1.0])
    entropies = jd.schmidt(states, 3).renyi([1, 2, 3])
    np.testing.assert_allclose(entropies[1], jd.schmidt(states[1], 3).renyi([1, 2, 3]))


def test_an_svd_that_fails_is_tried_again(monkeypatch):
    svd = lax.linalg.svd

    def failing(matrix, algorithm, **options):
        return svd(matrix * (np.nan if algorithm is None else 1), algorithm=algorithm, **options)

    monkeypatch.setattr(lax.linalg, "svd", failing)
    state = jd.State(jd.Lattice((2,), local_dim=7), np.eye(7).ravel())
    np.testing.assert_allclose(jd.schmidt(state, 1).values, np.ones(7))


def test_the_second_svd_stays_inside_its_loop():
    program = jax.jit(safe_svd).lower(np.ones((80, 80), complex)).compile().as_text()
    entry = program[program.index("ENTRY") :]
    assert "gesvd" in program and "gesdd" in entry and "gesvd" not in entry
