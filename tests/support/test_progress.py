"""A long wait is announced, and a short one is not. The clock is a mock."""

import itertools
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn.methods import work
from jaxdyn.support import progress
from tests.systems import standard


@pytest.mark.parametrize(("each", "said"), [(3.0, "an estimated 24 s"), (1.0, None)])
def test_a_loop_says_once_how_long_the_rest_will_take(monkeypatch, capsys, each, said):
    now = [100.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    with progress.paced("this search", 10) as advance:
        for step in range(1, 11):
            now[0] += each
            advance(step)
    lines = capsys.readouterr().err.splitlines()
    assert lines == [f"jaxdyn: the rest of this search will take {said}."] * bool(said)


def test_a_search_and_a_batch_speak_up_and_a_terminal_gets_a_bar(monkeypatch, capsys):
    clock = itertools.count(0, 20)
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    monkeypatch.setenv("FORCE_COLOR", "1")
    jd.batched(lambda x: 2 * x, chunk=2)(np.arange(8.0))
    jd.optimize(lambda x: x.amplitudes.sum(), jd.families.piecewise(2, 1.0), starts=2, steps=4)
    said = capsys.readouterr().err
    assert "rest of this batch" in said and "rest of this search" in said and "100%" in said


def test_an_evolution_speaks_only_when_it_runs(monkeypatch, capsys):
    model, start = standard(4)
    jd.evolve(model, start, 0.3)
    monkeypatch.setattr(work, "_SECONDS", 1.0)
    jax.eval_shape(lambda: jd.evolve(model, start, 0.3))
    assert not capsys.readouterr().err
    jd.evolve(model, start, 0.3)
    assert "evolving 4 sites will take an estimated" in capsys.readouterr().err


def test_a_spectrum_and_a_first_order_state_speak_too(monkeypatch, capsys):
    model, start = standard(4)
    monkeypatch.setattr(work, "_SECONDS", 1.0)
    monkeypatch.setattr("jaxdyn.states.state._SVD_SECONDS", 1.0)

    def values():
        return jd.schmidt(jd.first_order(model, start, 0.3, cut=2), 2).values

    jax.eval_shape(values)
    assert not capsys.readouterr().err
    values()
    said = capsys.readouterr().err
    assert "χ on 4 sites will take" in said and "spectrum of 4 sites will take" in said


def test_the_import_leaves_out_what_few_programs_need():
    code = "import sys, jaxdyn; print(*{'h5py', 'optax', 'matplotlib', 'rich'} & set(sys.modules))"
    assert not subprocess.check_output([sys.executable, "-c", code]).strip()


@pytest.mark.slow
def test_python_can_have_the_cache_of_the_jobs(tmp_path):
    code = (
        "import sys, jaxdyn as jd; jd.cache_programs(sys.argv[1]); pair = jd.Lattice((2,));"
        "jd.evolve(jd.models.xxz(pair), jd.product_state(pair, '01'), 0.3)"
    )
    seen = []
    for _ in range(2):
        subprocess.run([sys.executable, "-c", code, tmp_path], check=True)
        seen.append(sorted(tmp_path.glob("*-cache")))
    assert any("evolve" in x.name for x in seen[0]) and seen[1] == seen[0]
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="another folder"):
        jd.cache_programs(tmp_path / "file")
