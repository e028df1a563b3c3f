"""`jaxdyn optimize` from an earlier result, for more steps, and for other objectives."""

import os
import subprocess
import sys

import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn.app.cli import main
from tests.systems import SMALL_CONFIG

BASE = SMALL_CONFIG[: SMALL_CONFIG.index("[optimize]")] + "[optimize]\nstarts = 2\nrandom = 0\n"


def run(tmp_path, text, out, *flags):
    (config := tmp_path / "job.toml").write_text(BASE + text)
    status = main(["optimize", str(config), "--out", str(tmp_path / out), *flags])
    return jd.load(tmp_path / out) if status == 0 else status


@pytest.mark.slow
def test_more_steps_a_polish_and_a_start_from_the_result(tmp_path):
    goal = 'objective = "observable"\nobservable = [{ op = "Z", on = [0] }]\n'
    first = run(tmp_path, goal + "steps = 3", "a")
    assert run(tmp_path, goal + "steps = 2", "a", "--resume") == 2
    more = run(tmp_path, goal + "steps = 5\npolish = 4", "a", "--resume")
    assert more["history"].shape == (9, 2) and np.array_equal(more["history"][:3], first["history"])
    assert more["objective"] >= more["summary"]["constant_objective"] - 1e-9
    for i, source in enumerate(["a", "a/pulse.csv"]):
        again = run(tmp_path, goal + f'steps = 1\ninitial = "{source}"', f"b{i}")
        assert again["history"][0, 0] == pytest.approx(more["objective"], abs=1e-12)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('objective = "fidelity"', "optimize.target is missing"),
        ('objective = "fidelity"\ntarget = [1, 0]', "optimize.target: "),
        ('objective = "fidelity"\ntarget = "01"', "optimize.target: "),
        ('objective = "observable"\nobservable = [{ op = "+", on = [0] }]', "Hermitian"),
        ('rank = 1\ninitial = "absent.csv"', "absent.csv"),
    ],
)
def test_what_is_refused(tmp_path, capsys, text, words):
    assert run(tmp_path, text, "out") == 2 and words in capsys.readouterr().err


def test_help_lists_the_config_keys(capsys):
    assert main(["gradient", "--help"]) == 0
    shown = capsys.readouterr().out
    assert all(key in shown for key in ("[gradient]", "epsilon", "amplitudes", "figures"))


@pytest.mark.slow
def test_programs_are_kept_in_the_cache(tmp_path):
    (config := tmp_path / "job.toml").write_text(SMALL_CONFIG)
    command = [
        sys.executable,
        "-m",
        "jaxdyn",
        "spectrum",
        config,
        "--overwrite",
        "--out",
        tmp_path / "out",
    ]
    seen = []
    for chosen in ("off", "kept", "kept"):
        subprocess.run(command, env=os.environ | {"JAXDYN_CACHE": chosen}, cwd=tmp_path, check=True)
        seen.append(sorted(tmp_path.glob("*/*-cache")))
    assert not seen[0] and seen[1] and seen[2] == seen[1]
