"""Pulse files in the layouts of other programs."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import jaxdyn as jd
from jaxdyn.app.cli import main
from tests.systems import SMALL_CONFIG, central_difference, problem_in

PULSES = Path(__file__).parents[1] / "data" / "pulses"
XY = np.array([[0.2, -0.6, 0.9, 0.4, -0.1], [0.7, 0.1, -0.3, -0.8, 0.5]]).T
EDGES = np.arange(6) / 5


def read(path, controls, duration=1.0, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        drive = jd.read_pulse(path, controls, duration, **options)
    return drive, " ".join(str(notice.message) for notice in caught)


@pytest.mark.parametrize(
    ("name", "controls", "words"),
    [
        ("start-times.txt", "x", ""),
        ("mid-times.dat", "x", "(ns, MHz), which are not converted"),
        ("units.txt", "xy", "not converted"),
        ("indexed.csv", "xy", ""),
    ],
)
def test_files_of_other_programs(name, controls, words):
    pulse, notices = read(PULSES / name, list(controls))
    assert np.array_equal(pulse.amplitudes, XY[:, : len(controls)])
    assert np.allclose(pulse.edges, EDGES, 0, 1e-15) and words in notices and (words or not notices)


def test_time_is_never_taken_for_a_control_in_silence():
    assert "looks like time" in read(PULSES / "start-times.txt", ["x", "y"])[1]
    assert not read(PULSES / "start-times.txt", ["x", "y"], times="none")[1]
    with pytest.raises(ValueError, match="1 amplitude.* 2 controls"):
        read(PULSES / "mid-times.dat", ["x", "y"])


def test_a_grid_is_joined_by_ramps():
    drive = read(PULSES / "grid-times.dat", ["x"])[0]
    assert np.allclose(drive(np.array([0, 0.125, 0.5, 1]))[:, 0], [0.2, -0.2, 0.9, -0.1])
    with pytest.raises(ValueError, match="starts or grid.*drive.times"):
        read(PULSES / "grid-times.dat", ["x"], None)
    assert read(PULSES / "grid-times.dat", ["x"], None, times="starts")[0].duration == 1.25


@settings(max_examples=300)
@given(
    clock=st.sampled_from(
        [{}, {"t": 0}, {"Time": 0.1}, {"T Start": 0, "t_end": 0.2}, {"end": 0.2}]
    ),
    unit=st.sampled_from(["", " [MHz]", "(rad/ns)", " / GHz", "_MHz"]),
    delimiter=st.sampled_from([",", ";", "\t", " ", "   "]),
    comment=st.sampled_from(["", "# ", "%"]),
    index=st.sampled_from([None, "", "step"]),
    note=st.sampled_from([None, "ok", "", "try 2"]),
    units_row=st.booleans(),
    swapped=st.booleans(),
)
def test_every_layout_reads_the_same(
    tmp_path_factory, clock, unit, delimiter, comment, index, note, units_row, swapped
):
    # Between spaces, an index without a name and notes without a word cannot both be placed.
    assume(not (index == note == "" and delimiter.isspace() and delimiter != "\t"))
    columns = {} if index is None else {index: range(5)}
    columns |= {name: [f"{x:.6g}" for x in EDGES[:5] + shift] for name, shift in clock.items()}
    columns |= {f"{'xy'[i]}{unit}": XY[:, i] for i in ((1, 0) if swapped else (0, 1))}
    columns |= {} if note is None else {"note": [note] * 5}
    lines = [comment + delimiter.join(columns)]
    lines += [comment + delimiter.join(["MHz"] * len(columns))] * units_row
    lines += [delimiter.join(map(str, row)) for row in zip(*columns.values(), strict=True)]
    (path := tmp_path_factory.getbasetemp() / "layout.txt").write_text("\n".join(lines))
    pulse, notices = read(path, ["x", "y"])
    assert np.array_equal(pulse.amplitudes, XY) and np.allclose(pulse.edges, EDGES, 0, 1e-15)
    assert ("not converted" in notices) == bool(unit or units_row)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("# y z\n1 2\n3 4\n", 'the column "z"'),
        ("x,y,phase\n1,2,7\n3,4,9\n", 'the column "phase"'),
        ("t,x,y\n0,1,2\n40,3,4\n", "not the starts.*times="),
        ("t,x,y\n0.5,1,2\n1,3,4\n", "ends or grid"),
        ("t,x,y\n0.5,1,2\n0.2,3,4\n", "line 3: times must run forwards"),
        ("0 1 2\n1 3 4\n", "index or a grid"),
        ("x,y\n1,\n3,\n", 'no column "y"'),
        ("x,y,x [MHz]\n1,2,3\n3,4,5\n", "twice"),
    ],
)
def test_what_reads_in_two_ways_is_refused(tmp_path, text, words):
    (tmp_path / "pulse.txt").write_text(text)
    with pytest.raises(ValueError, match=words):
        read(tmp_path / "pulse.txt", ["x", "y"])


@pytest.mark.parametrize("comment", ["# x z", "# fy fx", "# y x phase z"])
def test_a_commented_header_is_never_dropped_in_silence(tmp_path, comment):
    (tmp_path / "pulse.txt").write_text(f"{comment}\n1 2\n-3 4\n")
    pulse, notices = read(tmp_path / "pulse.txt", ["x", "y"])
    assert "in order as x, y" in notices or pulse.amplitudes[0].tolist() == [2, 1]


@pytest.mark.parametrize(
    "arrays",
    [
        {"arr_0": XY},
        {"y": XY[:, 1], "x": XY[:, 0], "fidelity": 0.99},
        {"amplitudes": XY, "edges": EDGES, "history": np.ones(3)},
        {"tlist": EDGES[:5] + 0.1, "u": XY},
    ],
)
def test_archives(tmp_path, arrays):
    np.savez_compressed(tmp_path / "pulse.npz", **arrays)
    pulse = read(tmp_path / "pulse.npz", ["x", "y"])[0]
    assert np.array_equal(pulse.amplitudes, XY) and np.allclose(pulse.edges, EDGES, 0, 1e-15)


def test_an_archive_that_cannot_be_read_says_what_it_holds(tmp_path):
    np.savez(tmp_path / "pulse.npz", a=XY, b=np.ones(3))
    with pytest.raises(ValueError, match=r'"a" of shape \(5, 2\), "b" of shape \(3,\)'):
        read(tmp_path / "pulse.npz", ["x", "y"])


def test_a_fault_far_down_a_long_file_has_its_line(tmp_path):
    rows = [f"{i % 7},5;{i};" for i in range(50_000)]
    (path := tmp_path / "long.csv").write_text("\n".join(["x;y;", *rows]))
    assert read(path, ["y", "x"])[0].amplitudes[-1].tolist() == [49_999, 5.5]
    for bad, words in (("1,5;;", "missing"), ("1.5;2;", "decimal point"), ("1;2;3", "extra")):
        path.write_text("\n".join(["x;y;", *rows, bad]))
        with pytest.raises(ValueError, match=f"line 50002.*{words}"):
            read(path, ["x", "y"])


def test_the_jobs_run_on_ramps(tmp_path):
    text = SMALL_CONFIG.split("[drive]")[0] + '[drive]\nfile = "grid.dat"\ntimes = "grid"\n'
    (tmp_path / "grid.dat").write_bytes((PULSES / "grid-times.dat").read_bytes())
    (config := tmp_path / "job.toml").write_text(text + "[gradient]\nalpha = 2\n")
    assert main(["gradient", str(config), "--out", str(tmp_path / "out")]) == 0
    problem, stored = problem_in(config), jd.load(tmp_path / "out")

    def entropy(x):
        times = (np.arange(400) + 0.5) / 400
        pulse = jd.Pulse(np.interp(times, np.linspace(0, 1, 5), x), 1.0)
        return float(jd.schmidt(jd.evolve(problem.model, problem.start(), pulse), 2).renyi(2.0))

    assert stored["values"][0] == pytest.approx(entropy(XY[:, 0]), abs=1e-5)
    expected = [central_difference(entropy, XY[:, 0], row) for row in np.eye(5)]
    assert np.allclose(stored["gradient"].ravel(), expected, atol=1e-5)
