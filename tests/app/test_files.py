"""Pulse tables and configs as people save them, and as they break."""

import contextlib
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdyn as jd
from jaxdyn.app.config import read_config
from jaxdyn.app.pulse_export import format_pulse
from tests.systems import SMALL_CONFIG, problem_in

NAMES = ["s", "Höhe"]
ROWS = np.array([[0, 0.5, -0.001, 2.5], [0.5, 1.25, 3, -0.25], [1.25, 2, 0.125, 1]])


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("files") / "input.txt"


@settings(max_examples=400)
@given(
    dialect=st.sampled_from(
        [
            (",", "."),
            (", ", "."),
            ("\t", "."),
            ("  ", "."),
            (";", ","),
            (";", "."),
            ("\t", ","),
            (" ", ","),
        ]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    order=st.none() | st.permutations(range(4)),
    header=st.sampled_from([str, str.upper, '"{}"'.format]),
    above=st.sampled_from(
        ["", "# 3 rows, by hand", "% made by a script", "Pulse of the day, second try at it"]
    ),
    number=st.sampled_from(["{:g}", "{:.4E}", "D", "−"]),
)
def test_every_dialect_reads_the_same(path, dialect, encoding, end, order, header, above, number):
    def cell(x):
        text = (
            f"{x:.4E}".replace("E", "D")
            if number == "D"
            else f"{x:g}"
            if number == "−"
            else number.format(x)
        )
        return text.replace(".", dialect[1]).replace(
            "-", "−" if number == "−" and "utf" in encoding else "-"
        )

    lines = [[header(["t_start", "t_end", *NAMES][i]) for i in order]] if order else []
    lines += [map(cell, row[list(order or range(4))]) for row in ROWS]
    path.write_bytes(end.join([above, *map(dialect[0].join, lines), ""]).encode(encoding))
    pulse = jd.read_pulse(path, NAMES)
    assert np.array_equal(pulse.amplitudes, ROWS[:, 2:]) and pulse.edges.tolist() == [
        0,
        0.5,
        1.25,
        2,
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t_start,t_end,s\n0,1,2\n1,2,\n", "line 3.*missing"),
        ("t_start,t_end,s\n0,1,2\n1.5,2,3\n", "line 3: a gap"),
        ("t_start,t_end,s\n0,1,2\n0.5,2,3\n", "line 3: an overlap"),
        ("t_start,t_end,u\n0,1,2\n1,2,3\n", 'line 1: the column "u"'),
        ("amp\n0.5\n0.25\n", 'line 1: the column "amp"'),
        ("0.5x\n0.25\n0.1\n", "line 1"),
        ("s\nNaN\n0.25\n", "line 2"),
        ("s\n0.5\n#N/A\n0.25\n", "line 3"),
        ("0,1\n1,1\n2,0\n", "may be decimal"),
        ("t,s\n0,1\n7,1\n", "times from 0 to 7"),
        ("0;1;1.000\n1;2;0,5\n", "thousands"),
        ("s\n", "no row"),
    ],
)
def test_broken_tables_give_the_line_and_the_cause(path, text, message):
    path.write_text(text)
    with pytest.raises(ValueError, match=message):
        jd.read_pulse(path, ["s"], 2.0)


def test_numpy_files_and_commented_headers(path):
    np.save(buffer := io.BytesIO(), np.asfortranarray(ROWS).astype(">f8"))
    path.write_bytes(buffer.getvalue())
    assert np.array_equal(jd.read_pulse(path, NAMES).amplitudes, ROWS[:, 2:])
    np.savetxt(path, ROWS[:, :1:-1], header="Höhe s", encoding="utf-8")
    assert np.array_equal(jd.read_pulse(path, NAMES, 1.0).amplitudes, ROWS[:, 2:])


@pytest.mark.parametrize("name", ["=1+1", "1e3", "a,b", "a;b", "Ω $x$", "-s"])
def test_names_stay_text_and_numbers_exact(path, name):
    pulse = jd.Pulse([np.pi, 1 / 3], 0.7)
    path.write_bytes(format_pulse(pulse, [name]))
    assert ",=" not in path.read_text("utf-8") and ",1e3" not in path.read_text("utf-8")
    again = jd.read_pulse(path, [name])
    assert np.array_equal(again.amplitudes, pulse.amplitudes) and np.array_equal(
        again.edges, pulse.edges
    )


@settings(max_examples=600)
@given(
    st.binary(max_size=40)
    | st.binary(max_size=30).map(b"\x93NUMPY\x01\x00".__add__)
    | st.text('01.,;\t \n-e"#st_', max_size=40).map(str.encode)
)
def test_any_file_gives_a_pulse_or_a_clear_error(path, content):
    path.write_bytes(content)
    try:
        assert np.isfinite(jd.read_pulse(path, ["s"], 1.0).amplitudes).all()
    except ValueError as error:
        assert str(path) in str(error) or "duration" in str(error)


@settings(max_examples=200)
@given(
    st.integers(0, len(SMALL_CONFIG)),
    st.integers(0, 6),
    st.sampled_from(["", "[", "[]", '"x"', "nan", "-1", "true", "9", "\0", "{}", "=", "1e999"]),
)
def test_any_config_gives_a_problem_or_a_clear_error(path, at, length, insert):
    path.write_text(SMALL_CONFIG[:at] + insert + SMALL_CONFIG[at + length :])
    with contextlib.suppress(ValueError):
        problem = problem_in(path)
        assert problem.start().lattice.size > len(problem.cut()) and problem.pulse().duration > 0


def test_config_from_windows(path):
    path.write_bytes(SMALL_CONFIG.replace("\n", "\r\n").encode("utf-8-sig"))
    assert read_config(path).optimize.rank == 2
