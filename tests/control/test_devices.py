"""Many devices, many processes, and lowering for a GPU."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn.app.cli import main
from tests.systems import SMALL_CONFIG, cluster_environments, standard


def test_an_evolution_on_two_devices():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    subprocess.run(
        [sys.executable, "-m", "tests.control.on_two_devices"], env=environment, check=True
    )


@pytest.mark.slow
@pytest.mark.parametrize("extra", ["", "count"])
def test_four_devices_agree_with_one(extra):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    subprocess.run(
        [sys.executable, "-m", "tests.control.on_devices", extra], env=environment, check=True
    )


@pytest.mark.slow
def test_two_processes_agree_with_one(tmp_path):
    (config := tmp_path / "job.toml").write_text(SMALL_CONFIG)
    command = [sys.executable, "-m", "jaxdyn", "optimize", config, "--distributed", "--out"]
    workers = [
        subprocess.Popen([*command, tmp_path / f"out{i}"], env=environment)
        for i, environment in enumerate(cluster_environments(2))
    ]
    try:
        assert [worker.wait(400) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    assert main(["optimize", str(config), "--out", str(tmp_path / "one")]) == 0
    two, one = jd.load(tmp_path / "out0"), jd.load(tmp_path / "one")
    assert two["summary"]["device"]["processes"] == 2 and not (tmp_path / "out1").exists()
    assert np.allclose(two["history"], one["history"], atol=1e-10)


MODEL, START = standard(4)
HOT_PATHS = {
    "gradient": lambda p: jd.schmidt(jd.evolve(MODEL, START, p), 2).renyi(2.0),
    "digits": lambda p: jd.schmidt(jd.evolve(MODEL, START, p, digits=30), 2).log_tail(2),
    "first order": lambda p: jd.schmidt(jd.first_order(MODEL, START, p, cut=2), 2).log_tail(2),
    "branches": lambda p: jd.cut_count(MODEL, p, cuts=[1, 2], order=2).matrix[0, 0].real,
}


@pytest.mark.parametrize("name", HOT_PATHS)
def test_hot_paths_lower_for_cuda(name):
    def function(amplitudes):
        return HOT_PATHS[name](jd.Pulse(amplitudes, 1.0))

    batch = jax.jit(
        jax.vmap(jax.value_and_grad(function) if name in ("gradient", "digits") else function)
    )
    text = jax.export.export(batch, platforms=["cuda"])(jnp.ones((2, 3))).mlir_module()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert "stablehlo.while" in text
    assert not [target for target in targets if re.search("jaxdyn|callback|lapack", target)]
