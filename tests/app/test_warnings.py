"""What a job or a reader would otherwise ignore without a word."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn.app.config import Config, read_config
from jaxdyn.app.idle_keys import idle_keys
from tests.app.test_long_chains import MODEL, run
from tests.systems import SMALL_CONFIG

HEAD = SMALL_CONFIG.split("[drive]")[0] + "[drive]\nduration = 1.0\n"


@pytest.mark.parametrize(
    ("job", "text", "key"),
    [
        ("spectrum", "[spectrum]\nseed = 3", "spectrum.seed"),
        ("spectrum", "[spectrum]\ncuts = [1]", "model.cut"),
        ("spectrum", "slew = 2.0\n[spectrum]", "drive.slew"),
        ("gradient", "[gradient]\nrank = 2\nwidth = 0.5", "gradient.width"),
        ("optimize", '[optimize]\nobjective = "renyi"\nalpha = 2\nrank = 2', "optimize.rank"),
        (
            "optimize",
            '[optimize]\noptimizer = "lbfgs"\nlearning_rate = 0.1',
            "optimize.learning_rate",
        ),
    ],
)
def test_a_key_without_effect(job, text, key):
    (warning,) = idle_keys(Config.model_validate(tomllib.loads(HEAD + text)), job)
    assert f"{key} has no effect" in warning


@pytest.mark.parametrize("path", sorted(Path(__file__).parents[2].glob("configs/*.toml")))
def test_the_examples_have_no_such_key(path):
    assert not idle_keys(read_config(path), path.stem.split("_")[0])


def test_the_job_says_so(tmp_path, capsys):
    assert run(tmp_path, "spectrum", HEAD + "[spectrum]\nalpha = 2\nseed = 3") == 0
    assert "spectrum.seed has no effect" in capsys.readouterr().out


def test_an_array_that_is_not_read(tmp_path):
    np.savez(tmp_path / "pulse.npz", amp=[1.0, 2], det=[3.0, 4], phase=[5.0, 6])
    with pytest.warns(UserWarning, match='"phase"'):
        pulse = jd.read_pulse(tmp_path / "pulse.npz", ["amp", "det"], 1.0)
    assert pulse.amplitudes.tolist() == [[1, 3], [2, 4]]


@pytest.mark.slow
def test_a_job_lists_a_mean_that_its_mps_leaves_open(tmp_path, capsys):
    section = 'bond = 4\ntolerance = 1e-3\nalpha = []\nobservables = [{ op = "X", on = [5] }]'
    text = MODEL.replace("[100]", "[12]") + "duration = 4.0\n[spectrum]\n" + section
    assert run(tmp_path, "spectrum", text) == 0
    assert jd.load(tmp_path / "out")["summary"]["unresolved"] == ["X"]
    assert "One evolution takes an estimated" in capsys.readouterr().out
