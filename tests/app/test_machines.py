"""Limits, signals and file systems of the machines that jobs run on."""

import errno
import fcntl
import json
import os
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn.app import lock
from jaxdyn.app.cli import main
from jaxdyn.support import machine
from tests.systems import SMALL_CONFIG, cluster_environments, standard


@pytest.mark.parametrize("version", [1, 2])
def test_control_groups_limit_memory_and_threads(tmp_path, monkeypatch, version):
    job = tmp_path / "mount" / "job"
    (job / "step").mkdir(parents=True)
    files = {
        1: {
            "memory.limit_in_bytes": 2**32,
            "cpu.cfs_quota_us": 150000,
            "cpu.cfs_period_us": 100000,
        },
        2: {"memory.max": 2**32, "cpu.max": "150000 100000", "step/memory.max": "max"},
    }
    for name, content in files[version].items():
        (job / name).write_text(f"{content}\n")
    group, kind = (
        ("4:cpu,memory", "cgroup cgroup rw,cpu,memory")
        if version == 1
        else ("0:", "cgroup2 cgroup2 rw")
    )
    (tmp_path / "cgroup").write_text(f"{group}:/job/step\n")
    (tmp_path / "mountinfo").write_text(f"36 32 0:33 / {job.parent} rw - {kind}\n")
    monkeypatch.setattr(machine, "_PROC", tmp_path)
    monkeypatch.setattr(machine, "_control_groups", machine._control_groups.__wrapped__)
    assert machine.cores() == 1 and machine.host_memory() < 2**32
    with pytest.raises(MemoryError, match="about 5 GiB"):
        jd.evolve(*standard(26), 1.0)


def test_host_work_is_held_to_the_host(monkeypatch):
    monkeypatch.setattr("jaxdyn.support.checks.device_memory", lambda: 2**60)
    with pytest.raises(MemoryError, match="on the host"):
        jd.mpo(standard(64)[0], 12.0, error=1e-6)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces ulimit -v.")
def test_a_job_beyond_its_address_space_is_refused(tmp_path):
    (tmp_path / "job.toml").write_text(SMALL_CONFIG.replace("[4]", "[24]") + 'method = "exact"')
    script = f"ulimit -v 8000000; exec {sys.executable} -m jaxdyn optimize job.toml --out out"
    result = subprocess.run(["sh", "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 2 and "GiB of memory" in result.stderr


def test_a_file_system_without_flock(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(fcntl, "flock", unsupported)
    monkeypatch.setattr(lock, "_BEAT_SECONDS", 0.05)
    monkeypatch.setattr(lock, "_SILENCE_SECONDS", 0.2)
    other = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)"])
    (tmp_path / ".owner-here").write_text(
        json.dumps(lock._identity(lock.psutil.Process(other.pid)))
    )
    (tmp_path / ".owner-there").write_text(json.dumps([socket.gethostname() + "-2", 1, 0.0]))
    with pytest.raises(ValueError, match="Another run"), lock.locked(tmp_path):
        pass
    other.kill()
    other.wait()
    with lock.locked(tmp_path):
        assert len(list(tmp_path.glob(".owner-*"))) == 1
    assert not list(tmp_path.glob(".owner-*"))


@pytest.mark.slow
@pytest.mark.parametrize("processes", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_sigterm_saves_the_latest_step(tmp_path, processes):
    text = SMALL_CONFIG.replace("steps = 40", "steps = 30000") + "[run]\ncheckpoint_seconds = 1e6"
    (config := tmp_path / "job.toml").write_text(text)
    command = [sys.executable, "-m", "jaxdyn", "optimize", config, "--out", tmp_path / "out"]
    command += ["--distributed"] * (processes > 1)
    workers = [subprocess.Popen(command, env=x) for x in cluster_environments(processes)]
    try:
        while workers[0].poll() is None and not (tmp_path / "out/checkpoint.h5").exists():
            time.sleep(0.05)
        time.sleep(2)
        for worker in workers:
            worker.send_signal(signal.SIGTERM)
        assert [worker.wait(20) for worker in workers][0] == 143
    finally:
        for worker in workers:
            worker.kill()
    assert 1 < jd.app.storage.from_hdf5(tmp_path / "out/checkpoint.h5")[0]["search/step"] < 30000


def test_a_search_resumes_after_sigterm(tmp_path):
    text = SMALL_CONFIG.replace("steps = 40", "steps = 600").replace("random = 5", "random = 0")
    (config := tmp_path / "job.toml").write_text(text)
    arguments = ["optimize", str(config), "--out", str(tmp_path / "out")]
    # The worker signals itself, so that the test does not rest on how quick the machine is.
    script = (
        "import os, signal, sys; from jaxdyn.app import cli, run; save = run.Run.checkpoint\n"
        "def checkpoint(self, arrays, **options):\n"
        "    save(self, arrays, **options)\n"
        "    if arrays().get('search/step') == 5: os.kill(os.getpid(), signal.SIGTERM)\n"
        "run.Run.checkpoint = checkpoint; sys.exit(cli.main(sys.argv[1:]))"
    )
    assert subprocess.run([sys.executable, "-c", script, *arguments]).returncode == 143
    saved = jd.app.storage.from_hdf5(tmp_path / "out/checkpoint.h5")[0]
    assert 5 <= (step := int(saved["search/step"])) < 600
    assert main([*arguments, "--resume"]) == 0
    history = jd.load(tmp_path / "out")["history"]
    assert (
        np.array_equal(history[:step], saved["search/history"][:step])
        and np.isfinite(history).all()
    )


@pytest.mark.slow
def test_a_job_without_steps_resumes_after_sigterm(tmp_path):
    text = SMALL_CONFIG.split("[drive]")[0] + "[drive]\nduration = 1.0\namplitudes = [0.5, 1]\n"
    (config := tmp_path / "job.toml").write_text(text + "[gradient]\nrank = 2\ndigits = 20\n")
    arguments = ["gradient", str(config), "--out", str(tmp_path / "out")]
    worker = subprocess.Popen([sys.executable, "-m", "jaxdyn", *arguments])
    while worker.poll() is None and not (tmp_path / "out/.lock").exists():
        time.sleep(0.05)
    time.sleep(0.5)
    worker.terminate()
    assert worker.wait(10) == 143 and (tmp_path / "out/checkpoint.h5").exists()
    assert main([*arguments, "--resume"]) == 0
    assert np.isfinite(jd.load(tmp_path / "out")["gradient"]).all()
