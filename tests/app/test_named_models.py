"""Named models in a config, and the jobs on an MPS under long couplings, loss and a quench."""

import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn.app.cli import main
from tests.systems import problem_in

slow = pytest.mark.slow
ATOMS = """
[model]
lattice = [11]
name = "rydberg"
parameters = { interaction = 5420158.53, spacing = 9.0 }
initial = "0"
"""
DRIVE = "[drive]\nduration = 0.21\namplitudes = [[6.0, -3.0], [4.0, 5.0]]\n"


def written(tmp_path, text):
    (path := tmp_path / "job.toml").write_text(text, "utf-8")
    return path


def run(tmp_path, job, text, out="out"):
    assert main([job, str(written(tmp_path, text)), "--out", str(tmp_path / out)]) == 0
    return jd.load(tmp_path / out)


def test_positions_in_a_users_units_and_terms_beside_them(tmp_path):
    text = """
[model]
lattice = [3]
name = "rydberg"
parameters = { interaction = 1e6, positions = [[0, 0], [6.0, 8.0], [0, 5]] }
terms = [{ op = "Y", on = [1], control = "phase" }, { op = "Z", on = [0], control = "delta" }]
[drive]
duration = 1.0
"""
    problem = problem_in(written(tmp_path, text))
    assert problem.controls == ["omega", "delta", "phase"]
    np.testing.assert_allclose(problem.model.drift.groups[0].strength, [1, 64, 1e6 / 45**3])
    assert len(problem.model.controls[1].groups) == 2


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"rydberg"', '"ridberg"', "Choose from mixed_field_ising"),
        ("spacing", "distance", "It takes interaction, positions, spacing"),
        ("9.0", "-9.0", "spacing must be"),
        ("spacing = 9.0", "positions = [[0.0], [1.0, 2.0]]", "differ in length"),
        ("spacing = 9.0", "positions = [0.0, 1.0]", "each of 11 atoms"),
        ('name = "rydberg"', "", "need a named model"),
    ],
)
def test_what_is_refused(tmp_path, capsys, old, new, words):
    path = written(tmp_path, ATOMS.replace(old, new) + DRIVE)
    assert main(["spectrum", str(path), "--out", str(tmp_path / "out")]) != 0
    assert words in capsys.readouterr().err


CASES = {
    "long couplings": ATOMS,
    "loss": ATOMS.replace("11", "6") + 'jumps = [{ op = "+", on = "sites", strength = 0.7 }]\n',
    "a quench": ATOMS.replace('initial = "0"', "ground = { controls = [6.0, -6.0], bond = 12 }"),
}


@slow
@pytest.mark.parametrize("name", CASES)
def test_the_gradient_job_on_an_mps(tmp_path, capsys, name):
    text = CASES[name] + DRIVE + "[gradient]\nalpha = [2.0]\n"
    found = run(tmp_path, "gradient", text + "bond = 12\ntolerance = 1e-5\n")
    assert "One evolution takes an estimated" in "".join(capsys.readouterr())
    exact = run(tmp_path, "gradient", text.replace(", bond = 12", ""), "exact")
    assert found["summary"]["method"] == "mps" and found["summary"]["error_is_estimate"]
    np.testing.assert_allclose(found["values"], exact["values"], atol=1e-5)
    np.testing.assert_allclose(found["gradient"], exact["gradient"], atol=1e-5)


@slow
def test_a_search_on_an_mps(tmp_path):
    search = """
[drive]
duration = 0.21
intervals = 2
bounds = { omega = [0.0, 6.0], delta = [-6.0, 6.0] }
[optimize]
rank = 1
starts = 2
steps = 6
polish = 0
random = 2
bond = 6
tolerance = 1e-5
"""
    found = run(tmp_path, "optimize", ATOMS + search)
    model = problem_in(tmp_path / "job.toml").model
    pulse = jd.Pulse(found["amplitudes"], edges=found["edges"])
    exact = jd.schmidt(jd.evolve(model, jd.product_state(model.lattice, "0"), pulse), 5)
    assert found["summary"]["objective"] == pytest.approx(float(exact.log_tail(1)), abs=1e-3)
    assert found["summary"]["objective"] > found["summary"]["random_objective"]
