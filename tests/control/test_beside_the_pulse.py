"""Boxes, robust objectives and sweeps."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn.objectives import averaged, disordered, quantile, robust

PAIR = jd.Lattice((2,))


@pytest.mark.slow
def test_a_coupling_and_an_angle_are_searched_beside_a_pulse():
    """With ZZ alone the entropy is greatest from the equator, at the strongest coupling."""

    def entropy(point):
        (coupling, theta), pulse = point
        model = jd.Hamiltonian(PAIR, jd.terms("ZZ", [(0, 1)], coupling), [jd.terms("X", [0])])
        start = jd.product_state(
            PAIR, jnp.tile(jnp.array([jnp.cos(theta), jnp.sin(theta)]), (2, 1))
        )
        return jd.schmidt(jd.evolve(model, start, pulse), 1).renyi(2)

    family = ((jd.families.box(0.1, 0.8), jd.families.box(0.1, 1.4)), jd.families.piecewise(2, 0.5))
    best = jd.optimize(entropy, family, starts=4, polish=30, random=5)
    (coupling, theta), pulse = pickle.loads(pickle.dumps(best)).drive
    assert coupling == 0.8 and theta == pytest.approx(np.pi / 4, abs=1e-3) and pulse.duration == 0.5
    assert best.value == pytest.approx(-np.log(np.cos(0.4) ** 4 + np.sin(0.4) ** 4), abs=1e-9)
    # The baselines keep the numbers that were found.
    assert best.static_value == pytest.approx(float(best.value), abs=1e-6)


def test_a_quantile_and_its_nan():
    gains, drive = np.array([3.0, 1.0, 2.0, 7.0]), jd.Pulse([0.0], 2.0)
    for level in (0, 0.4, 1):
        found = quantile(lambda d, g: g * d.duration, gains, level)(drive)
        assert found == pytest.approx(2 * np.quantile(gains, level))
    spoilt = quantile(lambda x, g: x + jnp.where(g > 5, jnp.nan, g), gains, 0)
    assert np.isnan(jax.value_and_grad(spoilt)(1.0)).all()


@pytest.mark.slow
def test_disorder_from_python():
    model = jd.Hamiltonian(PAIR, jd.terms("XX", [(0, 1)]), [jd.terms("Z", [0])])
    start, drive, noise = (
        jd.product_state(PAIR, "0"),
        jd.Pulse([0.0], 0.3),
        jd.terms("XX", [(0, 1)], 0.2),
    )
    angles = 0.3 * (1 + 0.2 * np.random.default_rng(4).normal(size=16))
    expected = -np.log(np.cos(angles) ** 4 + np.sin(angles) ** 4)
    planned = jd.objectives.renyi(model, start, cut=1, alpha=2)

    def own(drive, model):
        return jd.schmidt(jd.evolve(model, start, drive), 1).renyi(2)

    assert averaged(own, disordered(model, noise, 16, 4))(drive) == pytest.approx(expected.mean())
    assert robust(planned, 16, disorder=noise, seed=4)(drive) == pytest.approx(expected.mean())
    worst = robust(planned, 16, disorder=noise, seed=4, quantile=0)
    best = jd.optimize(worst, jd.families.piecewise(1, 0.3), starts=2, steps=20, random=0)
    assert best.value == pytest.approx(expected.min(), abs=1e-6)


@pytest.mark.slow
def test_each_search_of_a_sweep_begins_from_its_neighbours_best():
    times = (np.arange(8) + 0.5) / 8

    def posed(duration):
        def closeness(drive):
            return duration - jnp.sum((drive(duration * times)[:, 0] - times**2) ** 2)

        return (
            closeness,
            jd.families.chebyshev(round(2 * duration), duration),
            [lambda d: 1.7 - d.duration],
        )

    with pytest.warns(UserWarning, match="No start is feasible"):
        found = jd.sweep(posed, [1.0, 1.5, 2.0], starts=2, method="lbfgs", steps=30, random=0)
    assert found.optima[1].history[0, 0] == pytest.approx(
        float(found.optima[0].value) + 0.5, abs=1e-6
    )
    assert found.table["feasible"].tolist() == [1, 1, 0] and len(str(found).splitlines()) == 4
    assert "infeasible" in [x.get_label() for x in jd.plots.sweep(found).lines]


@pytest.mark.slow
def test_a_free_duration_on_a_long_chain_is_certified():
    chain = jd.Lattice((60,))
    model, start = jd.models.mixed_field_ising(chain), jd.product_state(chain, "+")
    family = jd.families.piecewise(4, (0.1, 0.3), ends=0)
    best = jd.optimize(
        jd.objectives.log_tail(model, start, cut=30, rank=1), family, starts=2, steps=15, random=2
    )
    short = jd.Lattice((12,))
    exact = jd.evolve(jd.models.mixed_field_ising(short), jd.product_state(short, "+"), best.drive)
    assert best.drive.duration == 0.3 and best.value >= best.static_value
    assert best.value == pytest.approx(float(jd.schmidt(exact, 6).log_tail(1)), abs=1e-4)
