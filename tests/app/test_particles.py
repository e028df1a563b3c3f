"""Configs with named operators, ground states and collective jumps."""

import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn.app.config import SpectrumSection
from jaxdyn.app.experiments import experiment_for, summary_of
from jaxdyn.app.run import _difference
from tests.app.test_long_chains import run
from tests.systems import problem_in

BOSONS = """
[drive]
duration = 0.7
amplitudes = [0.5]
[spectrum]
alpha = 2.0
[model]
lattice = [4]
local_dim = 3
terms = [
  { op = "b+ b", on = "bonds", strength = -1.0 },
  { op = "b b+", on = "bonds", strength = -1.0 },
  { op = "b+*b+*b*b", on = "sites", strength = 0.5, control = "U" },
]
"""
MODEL = jd.models.bose_hubbard(jd.Lattice((4,), 3), interaction=0.0)


def problem(tmp_path, text):
    (tmp_path / "job.toml").write_text(BOSONS + text)
    return problem_in(tmp_path / "job.toml")


def test_a_quench_from_a_ground_state_warns_of_its_top_level(tmp_path, capsys):
    assert (
        run(tmp_path, "spectrum", BOSONS + "ground = { controls = { U = 9.0 }, sector = 4 }") == 0
    )
    data, said = jd.load(tmp_path / "out"), capsys.readouterr().out
    state = jd.evolve(MODEL, jd.ground_state(MODEL, [9.0], sector=4), jd.Pulse([0.5], 0.7))
    assert abs(data["renyi"][0] - jd.schmidt(state, 2).renyi(2.0)) < 1e-12
    assert (
        data["summary"]["top_population"]
        >= jd.expectation(state, jd.terms("top", [1])).real - 1e-12
    )
    assert "Raise model.local_dim" in said and "is an estimate" in said
    assert data["summary"]["error_is_estimate"] and data["summary"]["charge"] == 4


def test_a_failed_evolution_leaves_the_top_population_open(tmp_path, capsys):
    found = problem(tmp_path, 'initial = "1"')
    drives = [jd.Pulse([0.5], 0.7), jd.Pulse([1e12], 0.7)]
    experiment = experiment_for(found, SpectrumSection(), gradients=False)
    assert np.isnan(summary_of(experiment, drives)["top_population"])
    assert "Raise model.local_dim" in capsys.readouterr().out


@pytest.mark.slow
def test_the_ground_state_of_other_terms_and_a_degenerate_one(tmp_path):
    found = problem(
        tmp_path, 'ground = { terms = [{ op = "n", on = "sites", strength = [1, -1, 2, -3] }] }'
    )
    assert abs(jd.fidelity(found.start(), jd.product_state(MODEL.lattice, "0202")) - 1) < 1e-14
    with pytest.raises(ValueError, match="model.ground: The ground state is degenerate"):
        problem(tmp_path, 'ground = { terms = [{ op = "n", on = [0] }] }').start()


def test_occupations_and_collective_jumps(tmp_path):
    jumps = '{ op = "b", on = [0], collective = "c" }, { op = "n", on = [1, 2] },'
    jumps += '{ op = "b", on = [3], collective = "c" }'
    found = problem(tmp_path, f"initial = [1, 0, 2, 1]\njumps = [{jumps}]")
    assert np.argmax(abs(found.start().vector)) == 27 + 6 + 1
    assert [len(x.groups) for x in (*found.model.collective, found.model.jumps)] == [2, 1]
    # A run that was stored before a jump had this key still resumes.
    assert (
        _difference({"jumps": [{"op": "-"}]}, {"jumps": [{"op": "-", "collective": None}]}) is None
    )
