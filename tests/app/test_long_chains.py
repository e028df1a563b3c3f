"""The jobs on lattices that no exact state fits."""

import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn.app.cli import main
from tests.systems import standard

MODEL = """
[model]
lattice = [100]
initial = "+"
terms = [
  { op = "ZZ", on = "bonds" },
  { op = "Z", on = "sites", strength = 0.809 },
  { op = "X", on = "sites", strength = 0.9045 },
  { op = "X", on = "sites", control = "s" },
]
[drive]
"""
PULSE = "duration = 0.5\namplitudes = [0.7, -0.4]\n"


def run(tmp_path, job, text, out="out"):
    (config := tmp_path / "job.toml").write_text(text)
    return main([job, str(config), "--out", str(tmp_path / out)])


def log_tail(amplitudes):
    return jd.schmidt(jd.evolve(*standard(12), jd.Pulse(amplitudes, 0.5)), 6).log_tail(2)


@pytest.mark.parametrize(
    ("keys", "method"),
    [
        ("", "lightcone"),
        pytest.param("window = 9", "lightcone", marks=pytest.mark.slow),
        pytest.param("bond = 6", "mps", marks=pytest.mark.slow),
    ],
)
def test_the_gradient_of_a_long_chain(tmp_path, capsys, keys, method):
    assert run(tmp_path, "gradient", MODEL + PULSE + f"[gradient]\nrank = 2\n{keys}") == 0
    data, x = jd.load(tmp_path / "out"), np.array([0.7, -0.4])
    assert data["summary"]["method"] == method and "Method: " in capsys.readouterr().out
    assert abs(np.exp(data["values"][0]) - np.exp(log_tail(x))) <= data["floor"]
    expected = [(log_tail(x + step) - log_tail(x - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    assert np.allclose(data["gradient"].ravel(), expected, 0, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("job", ["optimize", "spectrum"])
def test_a_light_cone_writes_what_an_exact_state_does(tmp_path, job):
    text = MODEL + "duration = 0.5\nintervals = 2\nbounds = [-1.0, 1.0]\n"
    text += (
        "[optimize]\nrank = 2\nstarts = 2\nsteps = 30\nrandom = 4\n[spectrum]\nrandom = 3\nrank = 2"
    )
    assert run(tmp_path, job, text) == run(tmp_path, job, text.replace("100", "12"), "exact") == 0
    ours, exact = jd.load(tmp_path / "out"), jd.load(tmp_path / "exact")
    assert set(ours) == set(exact) and set(ours["summary"]) == set(exact["summary"])
    assert not ours["summary"]["unresolved"]
    for key in ["objective", "start_objectives"] if job == "optimize" else ["log_tail", "renyi"]:
        assert np.allclose(ours[key], exact[key], 0, 1e-3)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("duration = 9.0\n[spectrum]\n", ["its bound is", 'method = "mps"']),
        (PULSE + '[spectrum]\nmethod = "exact"', ["GiB", "lightcone"]),
        (PULSE + '[spectrum]\nmethod = "mps"', ["bond is missing"]),
        (PULSE + "[spectrum]\nwindow = 8\nbond = 4", ["Remove one"]),
        (PULSE + '[spectrum]\nbond = 8\nprobe = "first_order"', ["first-order", '"lightcone"']),
        (PULSE + "[spectrum]\nwindow = 8\nerror = 1e-6", ["Remove one"]),
    ],
)
def test_what_is_refused(tmp_path, capsys, text, words):
    assert run(tmp_path, "spectrum", MODEL + text) == 2
    message = capsys.readouterr().err
    assert all(word in message for word in words) and not (tmp_path / "out").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("job", "loss", "keys", "found"),
    [
        ("spectrum", False, 'probe = "first_order"\nrank = 1\nalpha = []', "log_tail"),
        (
            "spectrum",
            False,
            'times = 2\nalpha = 2\nobservables = [{ op = "X", on = [MID] }]',
            "renyi",
        ),
        (
            "spectrum",
            True,
            'times = 2\nalpha = []\nobservables = [{ op = "X", on = [MID] }]',
            "observables",
        ),
        ("spectrum", False, "alpha = 2\nerror = 1e-5", "renyi"),
        ("spectrum", False, 'alpha = 2\nbond = "auto"', "renyi"),
        (
            "optimize",
            True,
            'objective = "observable"\nobservable = [{ op = "Y", on = [MID] }]\n'
            "starts = 2\nsteps = 3\nrandom = 0",
            "objective",
        ),
    ],
)
def test_a_config_can_ask_for_what_python_can(tmp_path, job, loss, keys, found):
    drive = "duration = 0.1\n" + (
        "intervals = 2\nbounds = [-1, 1]" if job == "optimize" else "amplitudes = [0.7, -0.4]"
    )
    text = MODEL.replace(
        "[drive]", 'jumps = [{ op = "-", on = "sites", strength = 0.5 }]\n' * loss + "[drive]"
    )
    text += f"{drive}\n[{job}]\n{keys}"
    short = (
        text.replace("100", "6" if loss else "10").replace("MID", "3").replace('bond = "auto"', "")
    )
    assert run(tmp_path, job, text.replace("MID", "50")) == run(tmp_path, job, short, "exact") == 0
    ours, exact = jd.load(tmp_path / "out"), jd.load(tmp_path / "exact")
    assert (
        ours["summary"]["method"] != exact["summary"]["method"]
        and not ours["summary"]["unresolved"]
    )
    np.testing.assert_allclose(ours[found], exact[found], atol=1e-4)


@pytest.mark.slow
def test_an_uncertified_job_says_so(tmp_path, capsys):
    assert (
        run(
            tmp_path,
            "spectrum",
            MODEL + "duration = 3.0\n[spectrum]\nwindow = 6\ncertified = false",
        )
        == 0
    )
    data = jd.load(tmp_path / "out")
    assert not data["summary"]["certified"] and "uncertified" in capsys.readouterr().out
    assert data["renyi"][2] == pytest.approx(jd.schmidt(jd.evolve(*standard(6), 3.0), 3).renyi(2.0))
