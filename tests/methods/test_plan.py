"""From a question to a method, and the main job in two lines."""

import jax
import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn.methods import Exact, LightCone, Tensor, planning, symmetric
from jaxdyn.methods.questions import Questions
from tests.app.test_long_chains import run
from tests.systems import central_difference, standard

slow = pytest.mark.slow


def test_a_small_chain_is_exact_and_a_long_one_gets_a_window():
    pulse = jd.Pulse([0.4, -0.7], 0.37)
    assert jd.plan(*standard(6), pulse, cut=3, rank=1, alpha=2) == Exact()
    method = jd.plan(*standard(500), pulse, cut=250, rank=1)
    assert isinstance(method, LightCone) and all(
        x in str(method) for x in ("width=", "reason:", "cost:")
    )
    tail = jd.objectives.log_tail(*standard(500), cut=250, rank=1, method=method)
    value, slope = jax.jit(jax.value_and_grad(lambda x: tail(jd.Pulse(x, 0.37))))(pulse.amplitudes)

    def exact(x):
        return jd.schmidt(jd.evolve(*standard(12), jd.Pulse(x, 0.37)), 6).log_tail(1)

    direction = np.array([[1.0], [0.3]])
    assert value == pytest.approx(float(exact(pulse.amplitudes)), abs=1e-3)
    assert np.sum(slope * direction) == pytest.approx(
        float(central_difference(exact, pulse.amplitudes, direction)), abs=1e-3
    )


@slow
@pytest.mark.parametrize("sites", [10, 200])
def test_a_tail_of_1e_27_with_no_digits_given(sites):
    (model, start), pulse, cut = (
        standard(sites),
        jd.Pulse([0.4, -0.7], 0.25 if sites == 10 else 0.004),
        sites // 2,
    )
    rank = 24 if sites == 10 else 6
    method = jd.plan(model, start, pulse, cut=cut, rank=rank)
    spectrum = jd.schmidt(jd.evolve(model, start, pulse, method=method), cut)
    assert spectrum.floor < 1e-3 * spectrum.tail(rank) and spectrum.tail(rank) < (
        1e-27 if sites == 10 else 1e-17
    )
    reference = jd.schmidt(jd.evolve(*standard(10), pulse, digits=60), 5).log_tail(rank)
    assert jd.objectives.log_tail(model, start, cut=cut, rank=rank)(pulse) == pytest.approx(
        float(reference), abs=1e-3
    )


@slow
def test_a_time_that_no_window_reaches_gets_a_bond():
    sites = jd.Lattice((40,))
    model = jd.Hamiltonian(sites, jd.terms("ZZ", sites.bonds) + jd.terms("X", sites.sites, 0.1))
    start = jd.product_state(sites, "0")
    method = jd.plan(model, start, 14.0, cut=20, rank=1)
    spectrum = jd.schmidt(jd.evolve(model, start, 14.0, method=method), 20)
    assert isinstance(method, Tensor) and spectrum.floor < 1e-3 * spectrum.tail(1)


@slow
def test_a_window_is_cheaper_than_a_whole_state_that_fits():
    assert jd.plan(*standard(22), 0.3, cut=11, rank=2).width < 14


def test_what_plan_refuses():
    model, start = standard(200)
    ring = jd.models.mixed_field_ising(jd.Lattice((200,), periodic=True))
    with pytest.raises(TypeError, match="needs a question"):
        jd.plan(model, start, 1.0, cut=100)
    with pytest.raises(ValueError, match="No method resolves"):
        jd.plan(ring, start, 9.0, cut=100, rank=2)
    with pytest.raises(TypeError, match=r"plan\(\) outside"):
        jax.jit(jd.objectives.log_tail(model, start, cut=100, rank=2))(1.0)
    seen = []
    with pytest.raises(ValueError, match="No method resolves"):
        jd.optimize(
            jd.objectives.log_tail(ring, start, cut=100, rank=2),
            jd.families.piecewise(2, 9.0),
            callback=seen.append,
        )
    assert not seen


@pytest.mark.parametrize(
    ("name", "question"),
    [
        ("log_tail", {"rank": 2}),
        pytest.param("renyi", {"alpha": 0.5}, marks=slow),
        pytest.param("soft_rank", {"epsilon": 1e-2}, marks=slow),
    ],
)
def test_an_objective_is_the_measure_of_its_name(name, question):
    model, start = standard(4)
    objective = getattr(jd.objectives, name)(model, start, cut=2, **question)

    def plain(drive):
        return getattr(jd.schmidt(jd.evolve(model, start, drive), 2), name)(*question.values())

    best = jd.optimize(objective, jd.families.piecewise(2, 0.8), starts=2, steps=3, random=0)
    assert best.method == Exact() and best.value == pytest.approx(
        float(plain(best.drive)), abs=1e-10
    )
    ours, expected = (jax.grad(f)(best.drive).amplitudes for f in (objective, plain))
    np.testing.assert_allclose(ours, expected, atol=1e-10)


@slow
def test_the_main_job_in_two_lines_gives_the_value_of_its_config(tmp_path):
    sites, (z, x) = jd.Lattice((200,)), np.random.default_rng(1).uniform(0.5, 1.1, (2, 200))
    drift = (
        jd.terms("ZZ", sites.bonds) + jd.terms("Z", sites.sites, z) + jd.terms("X", sites.sites, x)
    )
    model, start = (
        jd.Hamiltonian(sites, drift, [jd.terms("X", sites.sites)]),
        jd.product_state(sites, "+"),
    )

    tail = jd.objectives.log_tail(model, start, cut=100, rank=12)
    best = jd.optimize(tail, jd.families.piecewise(32, duration=1.0))

    config = f"""[model]
lattice = [200]
initial = "+"
terms = [
  {{ op = "ZZ", on = "bonds" }},
  {{ op = "Z", on = "sites", strength = {z.tolist()} }},
  {{ op = "X", on = "sites", strength = {x.tolist()} }},
  {{ op = "X", on = "sites", control = "s" }},
]
[drive]
duration = 1.0
intervals = 32
bounds = [-1.0, 1.0]
[optimize]
rank = 12
random = 100
"""
    assert run(tmp_path, "optimize", config) == 0
    summary = jd.load(tmp_path / "out")["summary"]
    assert (
        best.value == pytest.approx(float(summary["objective"]), abs=1e-9)
        and not summary["unresolved"]
    )
    assert best.method == LightCone(width=summary["window"]) and best.value > best.constant_value


@slow
def test_an_objective_within_a_users_function_plans_for_the_family():
    tail = jd.objectives.log_tail(*standard(100), cut=50, rank=1)

    def penalised(drive):
        return tail(drive) - 0.1 * jd.objectives.total_variation(drive)

    best = jd.optimize(penalised, jd.families.piecewise(2, 0.4), starts=2, steps=3, random=0)
    exact = jd.schmidt(jd.evolve(*standard(12), best.drive), 6).log_tail(1)
    assert best.value == pytest.approx(
        float(exact - 0.1 * jd.objectives.total_variation(best.drive)), abs=1e-3
    )


@slow
def test_a_window_that_cannot_certify_is_said_before_the_search():
    tail = jd.objectives.log_tail(*standard(100), cut=50, rank=3, method=LightCone(width=4))
    said = []
    with pytest.warns(jd.PrecisionWarning) as caught:
        best = jd.optimize(
            tail,
            jd.families.piecewise(2, 1.0),
            starts=2,
            steps=2,
            random=0,
            callback=lambda _: said.append(len(caught)),
        )
    assert said[0] and "unlikely to be certified" in str(caught[0].message) and np.isnan(best.value)


def test_no_orbits_are_listed_for_a_plan_or_for_advice(monkeypatch):
    """A ring of 30 would fit in memory with its symmetries, after minutes of listing."""
    monkeypatch.setattr(symmetric.Invariance, "orbits", lambda *_: pytest.fail("They were listed."))
    ring = jd.Lattice((30,), periodic=True)
    model, start = jd.models.mixed_field_ising(ring), jd.product_state(ring, "+")
    experiment = planning.experiment_of(model, start, 15, Questions(rank=(2,)), None)
    assert (
        planning.whole_or_light_cone(experiment, LightCone(), gradients=True).method == LightCone()
    )
    with pytest.raises(ValueError, match="LightCone"):
        jd.propagator(model, 0.1, method=jd.methods.Tensor(8))
