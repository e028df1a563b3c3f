"""The drives with which a search is compared are of its family, and never cost or beat it."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn.control.certify import PlannedSearch
from tests.app.test_long_chains import MODEL, run
from tests.systems import SMALL_CONFIG, standard

slow = pytest.mark.slow
BRIEF = {"starts": 1, "steps": 1, "random": 2}
TIMES = np.linspace(0.01, 0.99, 9)


def test_an_objective_that_needs_the_shape_of_the_family():
    family = jd.families.piecewise(8, 1.0)
    result = jd.optimize(lambda d: d.amplitudes[:, 0] @ jnp.arange(8.0), family, **BRIEF)
    assert (result.value, result.constant_value, result.static_value) == (28, 28, 0)
    np.testing.assert_array_equal(family.drive(result.parameters).amplitudes[1:], 1)


@slow
def test_the_constant_value_is_that_of_the_constant_drive():
    model, start = standard(4)

    def objective(drive):
        tail = jd.schmidt(jd.evolve(model, start, drive), 2).log_tail(2)
        return tail - 0.1 * jnp.sum(drive.amplitudes**2)

    result = jd.optimize(objective, jd.families.piecewise(32, 1.0), **BRIEF)
    level = result.constant_drive.amplitudes[0, 0]
    assert result.constant_value == pytest.approx(
        float(objective(jd.Pulse(np.full(32, level), 1.0)))
    )
    assert result.value >= result.constant_value > -2.274


class Ramps(jd.families.Family):
    size = 2

    def drive(self, parameters):
        return jd.Polynomial(parameters * np.array([0.7, 0.3]), self.duration)


@pytest.mark.parametrize(
    "family",
    [
        jd.families.spline(3, 1.0, [-2, 1]),
        pytest.param(jd.families.fourier(7.0, 1.0, [-2, 1], energy=2), marks=slow),
        pytest.param(jd.families.chebyshev(3, 1.0, [-2, 1], slew=1), marks=slow),
        pytest.param(jd.families.piecewise(5, 1.0, [-2, 1], free_times=True), marks=slow),
        pytest.param(Ramps(jnp.array(1.0), jd.families.piecewise(1, 1.0).limits), marks=slow),
    ],
)
def test_the_result_is_never_worse_than_the_best_constant(family):
    shapes = set()

    def distance(drive):
        shapes.add(drive.coefficients.shape)
        return jnp.sum((drive(TIMES) - 0.3) ** 2)

    result = jd.optimize(distance, family, maximize=False, **BRIEF)
    assert len(shapes) == 1 and result.value == result.constant_value < 1e-5 < result.values[0]
    assert distance(result.drive) == pytest.approx(float(result.value), abs=1e-12)
    assert result.constant_drive.amplitudes[0, 0] == pytest.approx(0.3, abs=1e-3)
    assert result.static_value == pytest.approx(9 * 0.09)


def test_the_constant_drive_of_bang_bang_is_at_a_bound():
    family = jd.families.bang_bang(1, 1.0)
    result = jd.optimize(lambda d: -jnp.sum((d(TIMES) - 0.3) ** 2), family, **BRIEF)
    assert (
        result.constant_value == pytest.approx(-9 * 0.49) and result.value >= result.constant_value
    )


def test_a_baseline_that_fails_costs_no_search(monkeypatch):
    def broken(*_):
        raise RuntimeError("out of memory")

    monkeypatch.setattr("jaxdyn.control.optimum.baselines", broken)
    monkeypatch.setattr(type(family := jd.families.piecewise(2, 1.0)), "random", broken)
    with pytest.warns(UserWarning, match="not compared with .* out of memory"):
        result = jd.optimize(lambda d: d.amplitudes.mean(), family, starts=1, steps=20)
    assert result.value == 1 and result.constant_drive is None
    assert np.isnan([result.static_value, result.constant_value, result.random_value]).all()


@slow
def test_a_job_whose_baselines_fail_writes_its_result(tmp_path, monkeypatch):
    def broken(*_):
        raise RuntimeError("out of memory")

    monkeypatch.setattr("jaxdyn.control.optimum.baselines", broken)
    monkeypatch.setattr(PlannedSearch, "_with_static", broken)
    assert run(tmp_path, "optimize", SMALL_CONFIG) == 0
    summary = jd.load(tmp_path / "out")["summary"]
    assert summary["objective"] > -2 and summary["constant_objective"] is None


@slow
def test_a_brief_search_on_a_long_chain_is_no_worse_than_its_baselines(tmp_path):
    drive = "duration = 0.7\nintervals = 16\nbounds = [-1.0, 1.0]\n"
    text = MODEL.replace("[100]", "[200]") + drive + "[optimize]\nrank = 4\nstarts = 2\nsteps = 2"
    assert run(tmp_path, "optimize", text + "\nrandom = 4") == 0
    summary = jd.load(tmp_path / "out")["summary"]
    others = [summary[f"{name}_objective"] for name in ("constant", "random", "static")]
    assert summary["objective"] >= max(others)


def test_the_objective_is_traced_once_for_the_search_its_result_and_its_baselines():
    traces = []

    def closeness(drive):
        traces.append(drive)
        return -((drive.amplitudes[:, 0] - np.array([0.3, 0.5])) ** 2).sum()

    best = jd.optimize(closeness, jd.families.piecewise(2, 0.7), starts=3, steps=30, random=5)
    assert len(traces) == 1 and best.static_value == pytest.approx(-0.34)
    assert best.constant_value == pytest.approx(-0.02, abs=1e-6) and best.value > -1e-3
