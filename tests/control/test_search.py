"""The optimiser against known optima."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxdyn as jd
from jaxdyn.control.batch import Mapped
from jaxdyn.support import machine
from tests.systems import standard


@pytest.mark.parametrize(
    ("n", "rank", "static", "best"),
    [(8, 8, -13.579, -8.762), pytest.param(10, 12, -19.312, -12.994, marks=pytest.mark.slow)],
)
def test_default_settings_reach_the_best_known_optimum(n, rank, static, best):
    model, start = standard(n)
    result = jd.optimize(
        lambda drive: jd.schmidt(jd.evolve(model, start, drive), n // 2).log_tail(rank),
        jd.families.piecewise(32, 1.0),
    )
    assert result.value == pytest.approx(best, abs=0.01)
    assert result.static_value == pytest.approx(static, abs=1e-3)
    assert static < result.random_value < result.value


@pytest.mark.slow
def test_each_control_stays_within_its_own_bounds():
    pair = jd.Lattice((2,))
    model = jd.Hamiltonian(pair, None, [jd.terms("X", [0]), jd.terms("X", [1])])

    def population(drive):
        return jd.expectation(
            jd.evolve(model, jd.product_state(pair, "0"), drive), jd.terms("1", [0, 1], [1, -1])
        ).real

    result = jd.optimize(
        population, jd.families.piecewise(4, 1.0, [[-0.5, 0.5], [0.2, 3.0]]), starts=4, steps=40
    )
    assert result.value == pytest.approx(0.229849 - np.sin(3.0) ** 2, abs=1e-6)
    assert (
        np.abs(result.drive.amplitudes[:, 0]).max() <= 0.5
        and result.drive.amplitudes[:, 1].min() >= 0.2
    )


def bumpy(drive):
    return jnp.sum(jnp.sin(5 * drive.amplitudes) ** 2) + 0.1 * jd.objectives.total_variation(drive)


def test_fifty_steps_then_fifty_more_equal_a_hundred(tmp_path):
    saved, options = [], {"steps": 100, "starts": 4, "maximize": False}
    family = jd.families.piecewise(3, 1.0)
    whole = jd.optimize(bumpy, family, callback=saved.append, **options)
    eqx.tree_serialise_leaves(tmp_path / "half", saved[49])
    resumed = jd.optimize(
        bumpy, family, resume=eqx.tree_deserialise_leaves(tmp_path / "half", saved[0]), **options
    )
    assert np.array_equal(whole.history, resumed.history) and np.array_equal(
        whole.parameters, resumed.parameters
    )


def test_a_start_that_is_not_finite_spoils_no_other():
    with pytest.warns(jd.PrecisionWarning, match="Starts"):
        result = jd.optimize(
            lambda d: jnp.log(d.amplitudes[0, 0]), jd.families.piecewise(1, 1.0), starts=8, steps=20
        )
    assert result.value == 0 and np.isnan(result.history[0]).any()
    with pytest.raises(jd.PrecisionError, match="digits"):
        jd.optimize(lambda d: jnp.nan * d.amplitudes.sum(), jd.families.piecewise(1, 1.0), starts=8)


@pytest.mark.parametrize(
    ("optimizer", "miss"),
    [
        (optax.lbfgs(), 1e-12),
        (optax.polyak_sgd(f_min=0.25), 1e-4),
        (optax.chain(optax.adam(0.1), optax.contrib.reduce_on_plateau(0.5, 3)), 1e-2),
    ],
)
def test_optimisers_that_ask_for_values(optimizer, miss):
    def closeness(drive):
        gap = drive.amplitudes[:, 0] - jnp.array([0.3, -0.7, 1.5])
        return -jnp.sum(gap**2) - 5 * (gap[0] - gap[1]) ** 2

    family = jd.families.piecewise(3, 1.0)
    result = jd.optimize(closeness, family, optimizer=optimizer, starts=3, steps=60, chunk=2)
    assert result.value == pytest.approx(-0.25, abs=miss)


def test_an_objective_is_read_anew_by_each_search():
    def objective(drive):
        return offset - jnp.sum(drive.amplitudes**2)

    for offset in (1.0, 2.0):
        result = jd.optimize(objective, jd.families.piecewise(1, 1.0), starts=1, steps=1, random=0)
        assert result.static_value == offset


def test_average_over_calibration_errors():
    def square(drive, gain):
        return jnp.sum(jd.objectives.miscalibrated(drive, gain, 1.0).amplitudes ** 2)

    assert jd.objectives.averaged(square, jnp.array([0.5, 1.5]))(jd.Pulse([2.0], 1.0)) == 10


def test_chunks_shrink_to_fit_the_device(monkeypatch):
    def spread(x):
        return jnp.sort(jnp.sin(x * jnp.arange(2**15))).std()

    drives, whole = np.arange(30.0), Mapped(spread, None)
    assert whole.chunk_for(drives) == 30
    monkeypatch.setattr(machine, "device_memory", lambda: 2**22)
    assert 1 < Mapped(spread, None).chunk_for(drives) * 2**18 < 2**22 / 2
    assert np.allclose(jd.batched(spread)(drives), whole(drives), 0, 1e-13)


def test_a_search_reads_nothing_back_between_steps(monkeypatch):
    reads, array = [], type(jnp.zeros(1))
    value = array._value.fget
    monkeypatch.setattr(array, "_value", property(lambda x: reads.append(1) or value(x)))
    seen, family = [], jd.families.piecewise(3, 1.0)
    options = dict(starts=5, steps=9, chunk=2, random=0, callback=lambda _: seen.append(len(reads)))
    jd.optimize(lambda drive: drive.amplitudes.sum(), family, **options)
    assert seen[0] > 0 and seen[-1] == seen[0]
