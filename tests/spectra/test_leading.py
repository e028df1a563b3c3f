"""`schmidt(count=)`, and the SVD of each device, against matrices with known values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdyn as jd
from jaxdyn.precision.jacobi import jacobi_svd
from tests.systems import complex_normal, standard

pytestmark = pytest.mark.filterwarnings("ignore::jaxdyn.PrecisionWarning")
N = 260
LATTICE = jd.Lattice((2,), local_dim=[N, 300])
SPECTRA = {
    "steep": 0.2 ** np.arange(N),
    "slow": 1 / np.arange(1.0, N + 1),
    "nearly flat": np.linspace(1, 0.01, N),
    "flat": np.ones(N),
    "tied at the count": np.repeat(0.5 ** np.arange(N // 4), 4)[np.r_[0, 0, : N - 2]],
    "low rank": np.r_[0.8, 0.6, np.zeros(N - 2)],
}


def with_values(rng, values, rows, columns):
    u, v = (np.linalg.qr(complex_normal(rng, n, len(values)))[0] for n in (rows, columns))
    return (u * values) @ v.T


def entropy(values, alpha):
    weights = values[values > 0] ** 2 / np.sum(values**2)
    return np.log(np.sum(weights**alpha)) / (1 - alpha)


@pytest.mark.parametrize("name", SPECTRA)
def test_every_answer_is_true_or_refused(name):
    true = SPECTRA[name] / np.linalg.norm(SPECTRA[name])
    matrix = with_values(np.random.default_rng(0), true, N, 300)
    spectrum = jd.schmidt(jd.State(LATTICE, matrix.ravel()), 1, count=12)
    assert np.all(np.abs(spectrum.values - true[:12]) <= spectrum.floor)
    assert spectrum.floor < 1e-12 or "flat" in name
    ranks, orders = np.array([0, 5, 12, 13, 100, N]), np.array([0.3, 0.9, 2.0, 9.0])
    errors = np.array([0.9, 1e-3, 1e-11])
    tails, entropies, bounds, needed = jax.jit(
        lambda s: (s.tail(ranks), s.renyi(orders), s.renyi_bounds(orders), s.rank(errors))
    )(spectrum)
    exact = np.sqrt(np.append(np.cumsum(true[::-1] ** 2)[::-1], 0))
    assert not np.any(np.abs(tails - exact[ranks]) > spectrum.floor) and tails[-1] == 0
    assert np.isfinite(tails[:3]).all() or name == "flat"
    assert np.isnan(tails[3:5]).all() == (name != "low rank")
    wanted = np.array([entropy(true, x) for x in orders])
    assert np.all((bounds[0] <= wanted + 1e-13) & (wanted - 1e-13 <= bounds[1]))
    assert not np.any(np.abs(entropies - wanted) > 0.01)
    assert all(x in (-1, np.sum(exact > eps)) for x, eps in zip(needed, errors, strict=True))
    if name == "slow":
        with pytest.raises(jd.PrecisionError, match="count="):
            spectrum.renyi(0.5)


@pytest.mark.slow
def test_deep_gradients_agree_with_those_of_the_whole_spectrum():
    model, start = standard(18)

    def measures(count):
        def function(vector):
            spectrum = jd.schmidt(jd.State(model.lattice, vector), 9, count=count)
            return jnp.append(spectrum.log_tail(np.array([3, 12])), spectrum.renyi(0.9))

        return function

    state, change = jax.jvp(
        lambda s: jd.evolve(model, start, jd.Pulse(s[None], 1.0)).vector,
        (0.3 + jnp.zeros(()),),
        (1.0,),
    )
    expected = jax.jvp(measures(None), (state,), (change,))
    assert expected[0][1] < -15
    np.testing.assert_allclose(jax.jvp(measures(12), (state,), (change,)), expected, 1e-6)
    pulled = jax.jacrev(lambda x: measures(12)(state + x * change))(0.0)
    np.testing.assert_allclose(pulled, expected[1], 1e-6)
    with pytest.raises(NotImplementedError, match="count="):
        jax.hessian(lambda x: measures(12)(state + x * change))(0.0)


def test_count_serves_stacks_operators_and_digits():
    model, start = standard(6)
    for x in (jd.evolve(model, start, 1.0, times=[0.5, 1.0]), jd.propagator(model, 1.0)):
        whole, few = jd.schmidt(x, 3), jd.schmidt(x, 3, count=3)
        assert np.array_equal(few.values, whole.values[..., :3])
        assert np.allclose(few.log_tail([1, 3]), whole.log_tail([1, 3]), 0, 1e-14)
        assert np.array_equal(jd.schmidt(x, 3, count=999).renyi(1.0), whole.renyi(1.0))
    with pytest.raises(ValueError, match="count must be at least 1"):
        jd.schmidt(start, 3, count=0)


@pytest.mark.parametrize(("sites", "cut"), [(16, 8), (16, 2), (14, 13)])
@pytest.mark.parametrize("factor", [[1, 1], [1, 1j]])
def test_the_floor_holds_where_all_amplitudes_are_equal(sites, cut, factor):
    spectrum = jd.schmidt(jd.product_state(jd.Lattice((sites,)), [factor] * sites), cut)
    assert np.linalg.norm(spectrum.values.at[0].add(-1)) <= spectrum.floor


ROTATED = jax.jit(jax.vmap(jacobi_svd))


@settings(max_examples=12)
@given(
    st.integers(0, 999), st.sampled_from([(7, 3), (33, 40)]), st.floats(0, 30), st.integers(1, 3)
)
def test_rotations_keep_to_the_floor(seed, shape, decades, ties):
    rng, size = np.random.default_rng(seed), min(shape)
    true = np.repeat(10 ** -np.linspace(0, decades, size), ties)[:size]
    matrix = with_values(rng, true, *shape)
    batch = np.stack([matrix, 1e-200 * matrix, 0 * matrix, np.nan * matrix])
    u, values, vh = ROTATED(batch)
    floor = jd.schmidt(jd.State(jd.Lattice((2,), local_dim=list(shape)), matrix.ravel()), 1).floor
    assert np.linalg.norm(np.array([values[0], 1e200 * values[1]]) - true, axis=1).max() <= floor
    assert np.linalg.norm((u[0] * values[0]) @ vh[0] - matrix) <= 2 * floor
    assert not values[2].any() and np.isnan(values[3]).all()
