"""Constraints, least time, free numbers, filters and sweeps, from a config."""

import numpy as np
import pytest
import scipy

import jaxdyn as jd
from jaxdyn.app import run as runs
from jaxdyn.app.cli import main
from tests.systems import SMALL_CONFIG

PAIR = """
[model]
lattice = [2]
initial = "0"
terms = [
  { op = "XX", on = "bonds" },
  { op = "Z", on = [0], control = "a" },
  { op = "Z", on = [1], control = "b" },
]

[drive]
duration = [0.1, 2.0]
intervals = 4
bounds = [-1.0, 1.0]
ends = { a = 0.0 }
joint = [{ controls = ["a", "b"], limit = 0.8 }]

[optimize]
starts = 3
steps = 20
"""
LEAST_TIME = PAIR + 'objective = "duration"\nmaximize = false\nrandom = 4\n'
LEAST_TIME += 'constraints = [{ measure = "fidelity", target = "11", at_least = 0.9 }]\n'


def run(tmp_path, text, out, *flags, job="optimize"):
    (config := tmp_path / "job.toml").write_text(text)
    status = main([job, str(config), "--out", str(tmp_path / out), *flags])
    return jd.load(tmp_path / out) if status == 0 else status


def stop_at(monkeypatch, count):
    """Press Ctrl-C at this checkpoint."""
    calls, checkpoint = [], runs.Run.checkpoint

    def stopping(self, *arguments, **options):
        checkpoint(self, *arguments, **options)
        calls.append(None)
        if len(calls) == count:
            raise KeyboardInterrupt

    monkeypatch.setattr(runs.Run, "checkpoint", stopping)


@pytest.mark.slow
def test_least_time_resumes_and_grows(tmp_path, monkeypatch):
    whole = run(tmp_path, LEAST_TIME, "a")
    summary = whole["summary"]
    assert (
        whole["objective"] == pytest.approx(np.arcsin(0.9**0.5), abs=1e-8) and summary["feasible"]
    )
    assert summary["constraints"][0]["value"] == pytest.approx(0.9, abs=1e-9)
    assert not whole["amplitudes"][[0, -1], 0].any()
    stop_at(monkeypatch, 24)
    assert run(tmp_path, LEAST_TIME, "b") == 130
    np.testing.assert_array_equal(
        run(tmp_path, LEAST_TIME, "b", "--resume")["history"], whole["history"]
    )
    assert run(tmp_path, LEAST_TIME + "polish = 50", "a", "--resume") == 2
    assert run(tmp_path, LEAST_TIME + "polish = 300", "a", "--resume")["summary"]["feasible"]


@pytest.mark.slow
def test_a_gate_on_a_subspace_of_one_site(tmp_path):
    text = """
    [model]
    lattice = [1]
    local_dim = 3
    terms = [{ op = [[0, 0, 1], [0, 0, 0], [1, 0, 0]], on = [0], control = "x" }]
    [drive]
    duration = [0.5, 3.0]
    intervals = 2
    bounds = [-1.0, 1.0]
    [optimize]
    objective = "duration"
    maximize = false
    starts = 4
    baselines = false
    [[optimize.constraints]]
    measure = "gate"
    gate = [[0, "-1j"], ["1j", 0]]
    subspace = [0, "2"]
    at_most = 0.1
    [[optimize.constraints]]
    measure = "gate"
    gate = [[0, 1], [1, 0]]
    subspace = [0, "2"]
    at_least = 0.99
    """
    assert run(tmp_path, text, "a")["objective"] == pytest.approx(np.arcsin(0.99**0.5), abs=1e-8)


@pytest.mark.slow
def test_free_positions_strengths_and_angles(tmp_path):
    text = """
    [model]
    lattice = [2]
    name = "rydberg"
    parameters = { interaction = 1.0, positions = [0.0, 1.5] }
    angles = [1.0, 0.0]
    terms = [{ op = "ZZ", on = "bonds", strength = 0.1 }]
    [drive]
    duration = 0.5
    intervals = 1
    bounds = { omega = [0.0, 0.0], delta = [-1.0, 1.0] }
    [optimize]
    objective = "renyi"
    alpha = 2.0
    starts = 3
    steps = 40
    polish = 20
    random = 3
    free = [
      { key = "model.parameters.positions", low = [0.0, 1.0], high = [0.0, 2.0] },
      { key = "model.terms[0].strength", low = 0.0, high = 0.3 },
      { key = "model.angles", low = [0.0, 0.0], high = [3.0, 0.0] },
    ]
    """
    data, angle = run(tmp_path, text, "a"), 0.5 * (0.3 + 1 / 4)
    assert data["objective"] == pytest.approx(-np.log(np.cos(angle) ** 4 + np.sin(angle) ** 4))
    assert data["summary"]["free"]["model.parameters.positions"] == [0, 1]
    np.testing.assert_allclose(data["schmidt_values"], [np.cos(angle), np.sin(angle)], atol=1e-7)
    again = run(tmp_path, text + 'initial = "a"', "b")
    assert again["history"][0, 0] == pytest.approx(data["objective"])


@pytest.mark.slow
def test_a_filter_a_worst_case_and_an_export(tmp_path):
    text = SMALL_CONFIG.replace("intervals = 4", 'family = "spline"\nintervals = 3\nends = 0.0')
    text += (
        "filter = 15.0\naverage = { samples = 3, gain = 0.05, quantile = 0.0 }\n[run]\nrate = 50.0"
    )
    data = run(tmp_path, text, "a")
    lattice = jd.Lattice((4,))
    drift = (
        jd.terms("ZZ", lattice.bonds)
        + jd.terms("Y", [0, 3], [0.8, -0.3])
        + jd.terms("X", lattice.sites, 0.6)
    )
    model = jd.Hamiltonian(lattice, drift, [jd.terms("X", lattice.sites)])
    tail = jd.objectives.log_tail(model, jd.product_state(lattice, "+"), cut=2, rank=2)
    gains = np.random.default_rng(0).normal(1, 0.05, 3)
    for name, value in (
        ("exact_pulse", data["objective"]),
        ("pulse", data["summary"]["sampled_objective"]),
    ):
        played = jd.objectives.filtered(jd.read_pulse(tmp_path / f"a/{name}.csv", ["s"]), 15.0)
        assert min(
            float(tail(jd.objectives.miscalibrated(played, g))) for g in gains
        ) == pytest.approx(value, abs=1e-9)
    replay = (
        SMALL_CONFIG.split("[drive]")[0]
        + '[drive]\nfile = "a/exact_pulse.csv"\n[spectrum]\nrank = 2\nshots = 30'
    )
    shown = run(tmp_path, replay, "b", job="spectrum")
    assert shown["log_tail"].item() == pytest.approx(
        float(tail(jd.read_pulse(tmp_path / "a/exact_pulse.csv", ["s"])))
    )
    assert shown["shots"].shape == (1, 30, 4) and (tmp_path / "b/shots.csv").exists()


@pytest.mark.slow
def test_a_sweep_resumes(tmp_path, monkeypatch):
    text = LEAST_TIME.replace(
        '"fidelity", target = "11", at_least = 0.9', '"renyi", alpha = 1.0, at_least = 0.1'
    )
    text += "baselines = false\npolish = 30\nconverged = 1e-12\n"
    text += 'sweep = { key = "optimize.constraints[0].at_least", values = [0.2, 0.5] }'
    stop_at(monkeypatch, 55)
    assert run(tmp_path, text, "a") == 130 and (tmp_path / "a/search_1/checkpoint.h5").exists()
    assert run(tmp_path, text, "a") == 2
    data = run(tmp_path, text, "a", "--resume")
    entropies = [scipy.stats.entropy([np.cos(t) ** 2, np.sin(t) ** 2]) for t in data["optimised"]]
    np.testing.assert_allclose(entropies, [0.2, 0.5], atol=1e-7)
    assert jd.load(tmp_path / "a/search_1")["history"][0, 0] == pytest.approx(data["optimised"][0])
    assert (
        len((tmp_path / "a/sweep.csv").read_text().splitlines()) == 3
        and (tmp_path / "a/sweep.png").exists()
    )


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("{ a = 0.0 }", "{ c = 0.0 }", 'drive.ends names "c"'),
        ("{ a = 0.0 }", "0.9", "joint limit"),
        ("[0.1, 2.0]", "[2.0, 0.1]", "shortest"),
        (", at_least = 0.9", "", "needs at_least or at_most"),
        ('target = "11", ', "", "optimize.constraints[0].target is missing"),
        ("random = 4", 'free = [{ key = "model.cut", low = 0, high = 1 }]', "cannot be searched"),
        ("random = 4", 'free = [{ key = "model.terms[7].strength", low = 0, high = 1 }]', "has no"),
        ("random = 4", 'sweep = { key = "drive.intervals", values = [0.5] }', "valid integer"),
    ],
)
def test_what_is_refused(tmp_path, capsys, old, new, words):
    assert run(tmp_path, LEAST_TIME.replace(old, new), "out") == 2
    assert words in capsys.readouterr().err and not (tmp_path / "out").exists()
