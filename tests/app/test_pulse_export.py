"""A pulse that is written reads back, and one that is sampled is within its bound."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdyn as jd
from tests.systems import RandomSystem

NAMES = st.lists(
    st.sampled_from(["x", "Ω", "a, b", "2nd", "-y", "file", "t", "amplitudes", "x [MHz]"]),
    min_size=2,
    max_size=2,
    unique=True,
)


@settings(max_examples=25)
@given(
    st.integers(0, 2**32),
    NAMES,
    st.sampled_from(["csv", "npz"]),
    st.sampled_from([0, 1, 4]),
    st.sampled_from([1, 5]),
)
def test_a_written_drive_reads_back_to_the_last_bit(
    tmp_path_factory, seed, names, suffix, terms, count
):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("out") / f"drive.{suffix}"
    edges = np.cumsum(rng.random(count + 1) * (rng.random(count + 1) < 0.8)) * 10.0 ** rng.integers(
        -9, 9
    )
    series = rng.normal(size=(count, terms or 1, 2)) * 10.0 ** rng.integers(-9, 9)
    drive = jd.Polynomial(series, edges=edges) if terms else jd.Pulse(series[:, 0], edges=edges)
    assert not jd.write_pulse(path, drive, names).any()
    back = jd.read_pulse(path, names[::-1])
    assert type(back) is type(drive) and np.array_equal(back.edges, drive.edges)
    assert np.array_equal(back.coefficients[..., ::-1], drive.coefficients)


@pytest.mark.parametrize("suffix", ["csv", "npz"])
def test_the_stored_format_opens(suffix):
    drive = jd.read_pulse(Path(__file__).parents[1] / f"data/polynomial-1/drive.{suffix}", ["s"])
    assert drive.edges.tolist() == [0, 0.5, 2] and drive(np.array([0.25, 2])).tolist() == [
        [-2],
        [15],
    ]


@pytest.mark.slow
@pytest.mark.parametrize("rate", [None, 7.0, 100.0])
def test_the_error_of_sampling_bounds_that_of_the_state(tmp_path, rate):
    system = RandomSystem(0, 3)
    drive = jd.Smooth(lambda t: jnp.array([jnp.sin(9 * t), jnp.where(t < 0.4, 1.0, -t)]), 0.83)
    error = jd.write_pulse(tmp_path / "p.csv", drive, ["a", "b"], rate)
    back, times = jd.read_pulse(tmp_path / "p.csv", ["a", "b"]), (np.arange(83_000) + 0.5) * 1e-5
    if rate:
        true = np.abs(back(times) - drive(times)).sum(axis=0) * 1e-5
        assert np.all(true <= error) and np.all(error < 1.3 * true)
        np.testing.assert_allclose(np.diff(back.edges)[:-1], 1 / rate)
    exact, sampled = (jd.evolve(system.model, system.start, x).vector for x in (drive, back))
    assert (
        np.linalg.norm(exact - sampled)
        <= error @ np.array([x.norm_bound for x in system.model.controls]) + 1e-12
    )


def test_bad_input_leaves_the_file_alone(tmp_path):
    (path := tmp_path / "p.csv").write_text("kept")
    drive = jd.Polynomial([1.0, 2.0], 1.0)
    for names, rate, words in (
        (["a", "b"], None, "1 control"),
        (["t_end"], None, "cannot name"),
        (["a"], -1, "rate"),
        (["a"], 1e12, "rate"),
    ):
        with pytest.raises(ValueError, match=words):
            jd.write_pulse(path, drive, names, rate)
    assert path.read_text() == "kept"
    jd.write_pulse(path, drive, ["a"])
    text = path.read_text()
    for changed, words in (
        (text.replace("version 1", "version 2"), "Upgrade"),
        (text.replace(",1,2.0", ",3,2.0"), "line 3"),
    ):
        path.write_text(changed)
        with pytest.raises(ValueError, match=words):
            jd.read_pulse(path, ["a"])
