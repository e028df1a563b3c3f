"""Pulses from tables and from NumPy files."""

import io
import math
import os
import tokenize
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxdyn.app.tables import Table, format_table, parse_table
from jaxdyn.app.text import lines_of, read_bytes
from jaxdyn.drives.pulse import Pulse

TIME_COLUMNS = ("t_start", "t_end")
_SAME_TIME = 1e-9


def _array(data: bytes) -> np.ndarray:
    stream = io.BytesIO(data)
    try:
        version = np.lib.format.read_magic(stream)
        header = (
            np.lib.format.read_array_header_1_0
            if version[0] == 1
            else np.lib.format.read_array_header_2_0
        )
        shape, fortran, dtype = header(stream)
    except (ValueError, SyntaxError, TypeError, tokenize.TokenError):
        raise ValueError("is a damaged .npy file. Save it again with numpy.save.") from None
    if dtype.kind not in "fiub":
        raise ValueError(f"holds {dtype}, not real numbers. Save an array of floats.")
    if min(shape, default=0) < 1 or math.prod(shape) * dtype.itemsize != len(data) - stream.tell():
        raise ValueError(f"is empty or cut short for its shape {shape}. Save it again.")
    array = np.frombuffer(data, dtype, offset=stream.tell()).reshape(
        shape, order="F" if fortran else "C"
    )
    if not np.isfinite(array).all():
        raise ValueError(
            f"holds NaN or infinity at {np.argwhere(~np.isfinite(array))[0].tolist()}."
        )
    return array.astype(float)


def _is_array(path: Path, data: bytes) -> bool:
    return data.startswith(b"\x93NUMPY") or path.suffix.lower() == ".npy"


def _edges(table: Table, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    slack = _SAME_TIME * np.abs(ends).max()
    for i, (line, start, end) in enumerate(zip(table.lines, starts, ends, strict=True)):
        if start < 0 or end < start:
            raise ValueError(
                f"line {line}: the interval from {start} to {end} must run forwards from 0."
            )
        if i and abs(start - ends[i - 1]) > slack:
            fault = "a gap" if start > ends[i - 1] else "an overlap"
            raise ValueError(
                f"line {line}: {fault} in time. This interval starts at {start}, and the one "
                f"before ends at {ends[i - 1]}. Make them equal; for a pause, add a row of zeros."
            )
    return np.maximum.accumulate(np.append(starts[0], ends))


def _columns(table: Table, controls: Sequence[str]) -> tuple[np.ndarray, np.ndarray | None]:
    names, count = table.names, len(controls)
    if names is None:
        if len(table.values) == 1 and count == 1 and table.values.shape[1] not in (1, 3):
            return table.values.T, None
        if table.values.shape[1] not in (count, count + 2):
            raise ValueError(
                f"line {table.lines[0]} has {table.values.shape[1]} column(s). Give {count} for "
                f"{', '.join(controls)}, or {count + 2} with t_start and t_end first."
            )
        if len(table.values) == 1 and count == 1 and table.values.shape[1] == 3:
            raise ValueError(
                f"line {table.lines[0]} may be three amplitudes, or one with its times. "
                "Add a header."
            )
        names = [*TIME_COLUMNS, *controls][-table.values.shape[1] :]
    timed = any(name in names for name in TIME_COLUMNS)
    if missing := [name for name in [*TIME_COLUMNS * timed, *controls] if name not in names]:
        raise ValueError(
            f'line {table.lines[0] - 1}: the header has no column "{missing[0]}". Add it.'
        )
    column = dict(zip(names, table.values.T, strict=True))
    edges = _edges(table, column["t_start"], column["t_end"]) if timed else None
    return np.column_stack([column[name] for name in controls]), edges


def read_amplitudes(path: Path, controls: Sequence[str]) -> tuple[np.ndarray, np.ndarray | None]:
    """The (intervals, controls) amplitudes in a file, and their edges if it has times.

    A NumPy file with three axes is a batch, and is returned as it is.
    """
    data = read_bytes(path)
    try:
        if not _is_array(path, data):
            known = [*TIME_COLUMNS, *controls]
            return _columns(parse_table(lines_of(data, known), known, len(controls) == 1), controls)
        array = _array(data)
        if array.ndim >= 3:
            return _as_batch(array, len(controls)), None
        rows = array.reshape(len(array), -1)
        return _columns(Table(rows, list(range(1, len(rows) + 1)), None), controls)
    except ValueError as error:
        raise ValueError(f"{path} {error}") from None


def _as_batch(array: np.ndarray, n_controls: int) -> np.ndarray:
    if array.shape[2:] != (n_controls,) and not (array.ndim == 2 and n_controls == 1):
        raise ValueError(f"has shape {array.shape}. A batch is (drives, intervals, {n_controls}).")
    return array.reshape(*array.shape[:2], n_controls)


def read_batch(path: Path, n_controls: int) -> np.ndarray:
    """(drives, intervals, controls) amplitudes. A table has one control, and a row a drive."""
    data = read_bytes(path)
    try:
        array = _array(data) if _is_array(path, data) else parse_table(lines_of(data), None).values
        return _as_batch(array, n_controls)
    except ValueError as error:
        raise ValueError(f"{path} {error}") from None


def timed_pulse(amplitudes: np.ndarray, edges: np.ndarray | None, duration: float | None) -> Pulse:
    """A pulse with its own edges, which must agree with any `duration`, or with equal intervals."""
    if edges is None:
        if duration is None:
            raise ValueError("The pulse has no times, so it needs a duration.")
        return Pulse(amplitudes, duration)
    if duration is not None and abs(edges[-1] - duration) > _SAME_TIME * duration:
        raise ValueError(
            f"The pulse ends at {edges[-1]}, but duration is {duration}. Make them agree, or leave "
            "duration out."
        )
    return Pulse(amplitudes, edges=edges)


def read_pulse(
    path: str | os.PathLike[str], controls: Sequence[str], duration: float | None = None
) -> Pulse:
    """The pulse in a table or a `.npy` file, with its columns in the order of the names `controls`.

    `duration` is needed unless the file has the columns `t_start` and `t_end`.
    """
    return timed_pulse(
        *read_amplitudes(Path(path), [controls] if isinstance(controls, str) else controls),
        duration,
    )


def format_pulse(pulse: Pulse, controls: Sequence[str]) -> bytes:
    """The content of `pulse.csv`."""
    rows = np.column_stack([pulse.edges[:-1], pulse.edges[1:], pulse.amplitudes])
    return format_table([*TIME_COLUMNS, *controls], rows)
