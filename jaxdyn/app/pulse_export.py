"""Drives into the files that `read_pulse` reads."""

import io
import os
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxdyn.app.files.tables import format_table
from jaxdyn.app.pulse_files import ORDER, TIME_COLUMNS, VERSION, VERSION_KEY
from jaxdyn.app.storage import write_files
from jaxdyn.drives.drive import SMOOTH_TOLERANCE, Drive, Piecewise
from jaxdyn.drives.filters import as_polynomials
from jaxdyn.drives.pulse import Pulse
from jaxdyn.drives.sampling import resampled
from jaxdyn.drives.smooth import Smooth
from jaxdyn.support.checks import is_traced, positive


def _columns(drive: Piecewise, controls: Sequence[str]) -> dict[str, np.ndarray]:
    """A row for each interval of a pulse, or for each coefficient of a polynomial."""
    edges, series = np.asarray(drive.edges), np.asarray(drive.coefficients)
    intervals, terms, _ = series.shape
    times = (np.repeat(x, terms) for x in (edges[:-1], edges[1:]))
    columns = dict(zip(TIME_COLUMNS, times, strict=True))
    if not isinstance(drive, Pulse):
        columns[ORDER] = np.tile(np.arange(terms), intervals)
    return columns | dict(zip(controls, series.reshape(intervals * terms, -1).T, strict=True))


def format_pulse(drive: Piecewise, controls: Sequence[str]) -> bytes:
    """The drive as CSV. That of a polynomial ends with a comment that has its format's version."""
    columns = _columns(drive, controls)
    table = format_table(columns, zip(*columns.values(), strict=True))
    return table if isinstance(drive, Pulse) else table + f"# {VERSION_KEY} {VERSION}\n".encode()


def _archive(drive: Piecewise, controls: Sequence[str]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in (_columns(drive, controls) | {VERSION_KEY: np.array([VERSION])}).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array)
    return buffer.getvalue()


def _checked_names(controls: Sequence[str], count: int) -> list[str]:
    names = [controls] if isinstance(controls, str) else list(controls)
    if len(names) != count or not all(isinstance(name, str) for name in names):
        raise ValueError(f"The drive has {count} control(s). Give a name for each; got {controls}.")
    for name in names:
        is_taken = name.casefold() in (*TIME_COLUMNS, ORDER, VERSION_KEY) or names.count(name) > 1
        if is_taken or not (name and name == name.strip() and name.isprintable()):
            raise ValueError(
                f"{name!r} cannot name a control. A name is printable, and differs from the others "
                f"and from {', '.join(TIME_COLUMNS)}, {ORDER} and {VERSION_KEY}."
            )
    return names


def write_pulse(
    path: str | os.PathLike[str], drive: Drive, controls: Sequence[str], rate: float | None = None
) -> Float[np.ndarray, " controls"]:
    """Write a drive to a table or a `.npz` file, from which `read_pulse` gives it back.

    Args:
        path: The file. One that exists is replaced, whole or not at all.
        drive: Any drive. A `Pulse` or a `Polynomial` is written to the last bit.
        controls: A name for each control.
        rate: Write so many samples in unit time instead. Each is the mean of the drive over its
            period, and the last is cut short if the drive ends within it.

    Returns:
        For each control, a bound on ∫|δu|dt between the file and the drive; for a `Smooth` drive,
        an estimate. Times the norm of that control's terms, it bounds the change of any state.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ramp, path = jd.Polynomial.linear([0, 1], [0, 1]), pathlib.Path(folder, "pulse.csv")
    ...     print(write_pulse(path, ramp, ["s"], rate=2).round(3), jd.read_pulse(path, ["s"]))
    [0.144] Pulse([0.25, 0.75], 2 intervals, duration 1)
    """
    if not isinstance(drive, Drive) or is_traced(drive) or np.ndim(drive.duration):
        raise TypeError(
            "write_pulse() takes one Pulse, Polynomial or Smooth, such as best.drive, outside jit, "
            "vmap and grad."
        )
    file, names = Path(path), _checked_names(controls, drive.n_controls)
    if (suffix := file.suffix.lower()) == ".npy":
        raise ValueError("A .npy file cannot name its columns. Write a .npz or a .csv.")
    if not file.parent.is_dir() or file.is_dir():
        raise FileNotFoundError(f"{file} is not a file in a folder that exists. Check the path.")
    written = as_polynomials(drive)
    if not (np.isfinite(written.coefficients).all() and np.isfinite(written.edges).all()):
        raise ValueError("The drive holds NaN or infinity, so nothing was written.")
    error = np.full(len(names), SMOOTH_TOLERANCE * isinstance(drive, Smooth))
    if rate is not None:
        written, more = resampled(written, float(positive(rate, "rate")))
        error += more
    content = _archive(written, names) if suffix == ".npz" else format_pulse(written, names)
    write_files(file.parent, {file.name: content}, then="write it again")
    return error
