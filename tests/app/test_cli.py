"""The commands, as a user runs them."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import filelock
import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn.app.cli import main
from jaxdyn.app.run import Run
from tests.systems import SMALL_CONFIG, central_difference, problem_in

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests" / "data" / "format-1"
MODEL = SMALL_CONFIG.split("[drive]")[0]


def run(folder, job, text, *flags, out="out"):
    (folder / "job.toml").write_text(text)
    return main([job, str(folder / "job.toml"), "--out", str(folder / out), *flags])


def test_optimised_pulse_feeds_the_other_jobs(tmp_path, capsys):
    assert run(tmp_path, "optimize", SMALL_CONFIG) == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text(), parse_constant=pytest.fail)
    assert summary["objective"] >= summary["random_objective"] > summary["static_objective"]
    assert np.log(np.linalg.norm(summary["schmidt_values"][2:])) == pytest.approx(
        summary["objective"]
    )
    assert run(tmp_path, "optimize", SMALL_CONFIG) == 2 and "--overwrite" in capsys.readouterr().err
    assert run(tmp_path, "optimize", SMALL_CONFIG, "--resume") == 0

    text = MODEL + '[drive]\nfile = "out/pulse.csv"\n[gradient]\nrank = 2\nalpha = 2\n'
    assert (
        run(tmp_path, "spectrum", text, out="one")
        == run(tmp_path, "gradient", text, out="two")
        == 0
    )
    assert np.allclose(
        jd.load(tmp_path / "one")["summary"]["schmidt_values"],
        summary["schmidt_values"],
        atol=1e-14,
    )
    problem, stored = problem_in(tmp_path / "job.toml"), jd.load(tmp_path / "two")

    def entropy(x):
        return jd.schmidt(jd.evolve(problem.model, problem.start(), jd.Pulse(x, 1.0)), 2).renyi(2.0)

    assert stored["gradient"][1].sum() == pytest.approx(
        float(central_difference(entropy, stored["amplitudes"], 1)), abs=1e-8
    )
    assert (tmp_path / "two/sensitivity.png").read_bytes().startswith(b"\x89PNG")


def test_precision_rises_by_itself(tmp_path, capsys):
    assert (
        run(
            tmp_path,
            "spectrum",
            MODEL + "[drive]\nduration = 1e-3\namplitudes = [0.5]\n[spectrum]\nrank = 3\nalpha = 1",
        )
        == 0
    )
    assert "Raising the precision" in capsys.readouterr().out
    stored = jd.load(tmp_path / "out")
    assert (
        stored["floor"] < 1e-30
        and stored["log_tail"][0] < np.log(1e-12)
        and not stored["summary"]["unresolved"]
    )


def test_batch_resumes_and_survives_a_bad_member(tmp_path, monkeypatch, capsys):
    batch = np.random.default_rng(0).normal(size=(7, 4))
    batch[2, 1] = 1e300
    np.save(tmp_path / "batch.npy", batch)
    text = MODEL + '[drive]\nduration = 1.0\n[spectrum]\nfile = "batch.npy"\n[run]\nchunk = 3'
    assert run(tmp_path, "spectrum", text, out="whole") == 0
    save = Run.checkpoint

    def save_and_stop(*args):
        save(*args)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Run, "checkpoint", save_and_stop)
        assert run(tmp_path, "spectrum", text) == 130
    assert run(tmp_path, "spectrum", text, "--resume") == 0
    whole, resumed = jd.load(tmp_path / "whole"), jd.load(tmp_path / "out")
    assert np.array_equal(whole["renyi"], resumed["renyi"], equal_nan=True)
    assert (
        np.isnan(whole["renyi"]).any(axis=1).nonzero()[0].tolist()
        == whole["summary"]["failed_drives"]
        == [2]
    )


@pytest.mark.slow
def test_killed_search_resumes_to_the_same_result(tmp_path):
    text = SMALL_CONFIG.replace("steps = 40", "steps = 200")
    assert run(tmp_path, "optimize", text, out="whole") == 0
    worker = subprocess.Popen(
        [
            sys.executable,
            "-m",
            "jaxdyn",
            "optimize",
            tmp_path / "job.toml",
            "--out",
            tmp_path / "out",
        ]
    )
    while worker.poll() is None and not (tmp_path / "out/checkpoint.h5").exists():
        time.sleep(0.01)
    worker.kill()
    assert worker.wait() == -signal.SIGKILL
    assert run(tmp_path, "optimize", text, "--resume") == 0
    assert np.array_equal(
        jd.load(tmp_path / "whole")["history"], jd.load(tmp_path / "out")["history"]
    )


def test_stored_files_of_format_1_open(tmp_path):
    shutil.copytree(STORED / "unfinished", tmp_path / "out")
    assert run(tmp_path, "optimize", SMALL_CONFIG, "--resume") == 0
    old = jd.load(STORED / "finished")
    assert old["format_version"] == 1 and np.allclose(
        old["history"], jd.load(tmp_path / "out")["history"], atol=1e-8
    )


def test_folders_are_protected(tmp_path, capsys, monkeypatch):
    folder = shutil.copytree(STORED / "unfinished", tmp_path / "out")
    before = (folder / "checkpoint.h5").read_bytes()

    def refused(text, words, *flags):
        assert run(tmp_path, "optimize", text, *flags) == 2
        assert words in capsys.readouterr().err

    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    refused(SMALL_CONFIG, "--resume")
    refused(SMALL_CONFIG.replace("rank = 2", "rank = 1"), "optimize.rank was 2", "--resume")
    with filelock.FileLock(folder / ".lock"):
        refused(SMALL_CONFIG, "Another run", "--resume")
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        refused(SMALL_CONFIG, "No space", "--resume")
    assert (folder / "checkpoint.h5").read_bytes() == before
    (folder / "checkpoint.h5").write_bytes(before[: len(before) // 2])
    refused(SMALL_CONFIG, "damaged", "--resume")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("starts", "strats", 'Did you mean "starts"'),
        ("rank = 2", 'rank = "two"', "optimize.rank"),
        ("rank = 2", "rank = 4", "below 4"),
        ('"ZZ"', '"+-"', "not Hermitian"),
        ("[0, 3]", "[0, 4]", "site 4 is out of range"),
        ("0.8", "nan", "finite"),
        ("[4]", '[60]\njumps = [{ op = "-", on = [0] }]', "GiB"),
        ("[optimize]", '[run]\ndevice = "tpu"\n[optimize]', "no float64"),
        ("[optimize]", '[run]\ndevice = "gpu"\n[optimize]', "finds only"),
    ],
)
def test_bad_input_exits_with_its_cause(tmp_path, capsys, old, new, words):
    assert run(tmp_path, "optimize", SMALL_CONFIG.replace(old, new)) == 2
    assert words in capsys.readouterr().err and not (tmp_path / "out").exists()


@pytest.mark.slow
def test_operator_jobs(tmp_path):
    text = MODEL + "[drive]\nduration = 0.2\n[decompose]\ncuts = [1, 2]\norder = 1\n"
    assert run(tmp_path, "decompose", text) == run(tmp_path, "mpo", text, out="mpo") == 0
    decomposed, stored = jd.load(tmp_path / "out"), jd.load(tmp_path / "mpo")
    gate = jd.MPO(jd.Lattice((4,)), [stored[f"tensors/{i}"] for i in range(4)])
    assert np.linalg.norm(gate.to_dense() - decomposed["matrix"], 2) == pytest.approx(
        decomposed["true_error"], abs=1e-6
    )


def test_examples_ship_with_the_package(tmp_path, capsys):
    assert main(["examples", "--out", str(tmp_path)]) == main(["info"]) == 0
    assert {x.name: x.read_bytes() for x in tmp_path.iterdir()} == {
        x.name: x.read_bytes() for x in (ROOT / "configs").iterdir()
    }
    assert (
        all(problem_in(path).controls for path in tmp_path.glob("*.toml"))
        and "kernel" in capsys.readouterr().out
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.stem
)
def test_examples_run(tmp_path, path):
    assert main([path.stem.split("_")[0], str(path), "--out", str(tmp_path)]) == 0
    summary = jd.load(tmp_path)["summary"]
    # That example is uncertified on purpose, so the error of its chain must leave its mean open.
    expected = ["excited atoms"] * (path.stem == "spectrum_rydberg")
    assert (summary.get("unresolved") or []) == expected
    if path.stem == "optimize_deep":
        assert summary["objective"] > summary["random_objective"] and jd.load(tmp_path)["history"][
            0
        ].max() < np.log(1e-25)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["amplification", "laws", "crossover", "compression"])
def test_quick_studies(tmp_path, name):
    assert main(["reproduce", name, "--quick", "--out", str(tmp_path)]) == 0
    stored = jd.load(tmp_path)
    assert (tmp_path / f"{name}.png").exists()
    if name == "amplification":
        assert np.all(stored["ranks"][-1] > stored["ranks"][0])
