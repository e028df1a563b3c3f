"""What earlier releases stored or exposed: module paths, pickles and checkpoints."""

import importlib
import json
import pickle
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn.app.cli import main

DATA = Path(__file__).parent / "data"


@pytest.fixture(scope="module")
def old():
    return pickle.loads((DATA / "objects-45fc0ae.pickle").read_bytes())


def test_every_module_path_can_be_imported():
    for path in json.loads((DATA / "released_modules.json").read_text("utf-8")):
        importlib.import_module(path)
    assert jd.dynamics.evolve.evolve is jd.evolve and jd.model.states.State is jd.State


def test_pickles_load_whole_and_pickle_again(old):
    for name, thing in old.items():
        again = pickle.loads(pickle.dumps(thing))
        assert repr(again) == repr(thing), name
    state = jd.evolve(old["model"], old["start"], old["drive"])
    for new, name in (
        (state, "state"),
        (jd.schmidt(state, 3), "spectrum"),
        (jd.product_state(state.lattice, "+"), "start"),
    ):
        assert jax.tree.structure(new) == jax.tree.structure(old[name])
    np.testing.assert_allclose(old["stack"][1].vector, state.vector, atol=1e-14)
    for name in ("mps", "applied"):
        assert np.linalg.norm(old[name].to_dense() - state.vector) <= old[name].error < 2e-4
    assert old["counted"].tail(2) == pytest.approx(old["spectrum"].tail(2))
    assert 0 < abs(old["window"].values[1] - old["spectrum"].values[1]) < old["window"].floor
    assert (
        old["deep"].digits == 30 and old["deep"].error < 1e-30 and "charge 2" in repr(old["sector"])
    )
    assert all(old[x].error_is_estimate for x in ("ground", "ground_spectrum", "reduced"))
    assert old["optimum"].value > old["optimum"].static_value and old["optimum"].method is None


@pytest.mark.slow
def test_pickles_are_worked_with(old):
    model, start, drive = old["model"], old["start"], old["drive"]
    twice = jd.evolve(model, old["state"], drive)
    assert (
        np.linalg.norm(jd.evolve(model, old["mps"], drive, bond=8).to_dense() - twice.vector) < 1e-5
    )
    deep = jd.schmidt(jd.evolve(model, old["deep"], drive), 3)
    assert deep.floor < 1e-29 and deep.values[3] == pytest.approx(jd.schmidt(twice, 3).values[3])
    assert (
        jd.schmidt(old["sector"], 1).values[1] > 0 and jd.entropy(jd.reduced(old["mixed"], [0])) > 0
    )
    assert jd.schmidt(old["mpo"], 3).tail(1) > 0 and old["fermions"].renyi(1.0) > 0

    def tail(drive):
        return jd.schmidt(jd.evolve(model, start, drive), 3).log_tail(2)

    more = jd.optimize(
        tail, old["family"], starts=2, steps=4, polish=4, random=3, resume=old["optimum"]
    )
    assert np.array_equal(more.history[:6], old["optimum"].history) and len(more.history) == 8


@pytest.mark.parametrize(
    "name",
    [
        "format-1/lightcone",
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("format-1/mps", "format-2/lightcone")),
    ],
)
def test_a_stored_checkpoint_resumes(tmp_path, capsys, name):
    shutil.copy(DATA / name / "checkpoint.h5", tmp_path)
    source = DATA / name.replace("-2", "-1")
    assert main(["optimize", str(source / "job.toml"), "--out", str(tmp_path), "--resume"]) == 0
    assert "Resuming" in capsys.readouterr().out
    data, expected = jd.load(tmp_path), json.loads((source / "expected.json").read_text("utf-8"))
    assert set(expected.pop("keys")) <= set(data["summary"]) and "search/best_parameters" in data
    history = np.array(expected.pop("history"))
    # The first three steps come from the file, to the last bit.
    assert np.array_equal(data["history"][:3], history[:3]) or name.startswith("format-2")
    np.testing.assert_allclose(data["history"], history, atol=1e-8)
    assert {key: data["summary"][key] for key in expected} == pytest.approx(expected, abs=1e-8)
