"""Drives from tables and from NumPy files."""

import contextlib
import os
import re
import typing
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxdyn.app.files import arrays
from jaxdyn.app.files import times as clock
from jaxdyn.app.files.columns import Notify, roles_of
from jaxdyn.app.files.layout import Header
from jaxdyn.app.files.names import END, MIDDLE, START, TIME, Names, is_amplitude
from jaxdyn.app.files.tables import Table, parse_table
from jaxdyn.app.files.text import read_bytes, stream_of
from jaxdyn.app.files.times import Times
from jaxdyn.drives.polynomial import Polynomial
from jaxdyn.drives.pulse import (
    MAX_INTERVALS,
    Pulse,
    checked_duration,
    equal_edges,
    interval_edges,
    repeated,
)
from jaxdyn.support.checks import is_traced, warn

TIME_COLUMNS = (START, END)
# A polynomial has a row for each coefficient, which this column numbers, and a format's version.
ORDER, VERSION_KEY, VERSION = "chebyshev_order", "format_version", 1
# The header of such a table, and the comment at its end, lie within so many characters.
_HEAD = 2**14
_SAID_BY_NAME: dict[str, Times] = {START: "starts", MIDDLE: "middles", END: "ends"}


class Samples(NamedTuple):
    """The amplitudes of a drive or a batch: a row for each interval or, for `ramps`, each edge.

    With a `degree`, there is a row for each Chebyshev coefficient of each interval.
    """

    values: Float[np.ndarray, "*drives rows controls"]
    edges: Float[np.ndarray, " edges"] | None = None
    ramps: bool = False
    degree: int | None = None

    @property
    def intervals(self) -> int:
        """The number of intervals."""
        return self.values.shape[-2] // ((self.degree or 0) + 1) - self.ramps

    def timed(self, duration: float | None) -> "Samples":
        """These samples with edges: their own, which must agree with `duration`, or equal ones."""
        if self.edges is None:
            if duration is None:
                raise ValueError("The pulse has no times, so it needs a duration.")
            return self._replace(edges=equal_edges(max(self.intervals, 1), duration))
        if duration is not None and abs(self.edges[-1] - duration) > clock.SAME_TIME * duration:
            raise ValueError(
                f"The pulse ends at {self.edges[-1]}, but duration is {duration}. Make them agree, "
                "or leave duration out."
            )
        return self

    def repeated(self, count: int) -> "Samples":
        """Timed samples, `count` times over."""
        if count == 1:
            return self
        edges = np.asarray(self.edges)
        if edges[0] != 0 or count * len(edges) > MAX_INTERVALS:
            raise ValueError(
                f"repeat needs a drive from time 0, and {MAX_INTERVALS:,} intervals at most."
            )
        times = np.append([0.0] * (not self.ramps), repeated(edges[not self.ramps :], count))
        return self._replace(values=np.tile(self.values, (count, 1)), edges=times)

    def drive(self, values: ArrayLike, edges: ArrayLike | None = None) -> Pulse | Polynomial:
        """The drive of this kind with these amplitudes, and by default these edges."""
        times = cast(ArrayLike, self.edges if edges is None else edges)
        if self.degree is not None:
            series = jnp.reshape(values, (-1, self.degree + 1, np.shape(values)[-1]))
            return Polynomial(series, edges=times)
        return Polynomial.linear(times, values) if self.ramps else Pulse(values, edges=times)


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[Notify]:
    """Put the file's name before each complaint, and give the notices once it has been read."""
    notices: list[str] = []
    try:
        yield notices.append
    except ValueError as error:
        raise ValueError(f"{path} {error}") from None
    for notice in notices:
        warn(f"{path} {notice}")


def _from_table(
    table: Table, names: Names, duration: float | None, times: Times | None, notify: Notify
) -> Samples:
    if table.header is None and len(table.values) == len(names.controls) == 1:
        if table.values.size == 3:
            raise ValueError(
                f"line {table.lines[0]} may be three amplitudes, or one with its times. "
                "Add a header."
            )
        table = Table(table.values.T, np.repeat(table.lines, table.values.size))
    column = dict(zip(roles_of(table, names, duration, times, notify), table.values.T, strict=True))
    values = np.column_stack([column[name] for name in names.controls])
    clocks = [role for role in (START, END, MIDDLE, TIME) if role in column]
    if clocks[:2] == [START, END]:
        if times not in (None, "none"):
            raise ValueError(f'has t_start and t_end, so times = "{times}" is wrong. Leave it out.')
        return Samples(values, clock.edges_between(column[START], column[END], table.lines))
    if not clocks and times in ("starts", "middles", "ends"):
        raise ValueError(
            f'has no column of times beside its controls, so they cannot be "{times}".'
        )
    if not clocks or times == "none":
        return Samples(values, None, times == "grid")
    t = column[clocks[0]]
    clock.check_forwards(t, table.lines)
    kind = times or _SAID_BY_NAME.get(clocks[0]) or clock.recognised(t, duration)
    return Samples(values, clock.edges_of(t, kind, duration), kind == "grid")


def _from_series(table: Table, names: Names, version: object, notify: Notify) -> Samples:
    """A polynomial. The column of its orders is the first of the controls in `names`."""
    if version not in (None, VERSION):
        raise ValueError(f"has format version {version}. Upgrade jaxdyn to read it.")
    column = dict(zip(roles_of(table, names, None, None, notify), table.values.T, strict=True))
    if not {START, END} <= set(column):
        raise ValueError(f"has {ORDER}, and so needs the columns {START} and {END} too.")
    orders, rows = column[ORDER], np.arange(len(table.values))
    terms = int(np.clip(orders.max(), 0, len(rows))) + 1
    wrong = orders != rows % terms
    for times in (column[START], column[END]):
        wrong |= times != times[rows - rows % terms]
    if wrong.any() or len(rows) % terms:
        line = table.lines[wrong.argmax() if wrong.any() else -1]
        raise ValueError(
            f"line {line}: each interval needs one row for each {ORDER} from 0 to {terms - 1}, in "
            "that order and with the same times."
        )
    edges = clock.edges_between(column[START][::terms], column[END][::terms], table.lines[::terms])
    return Samples(
        np.column_stack([column[x] for x in names.controls[1:]]), edges, False, terms - 1
    )


def _name_unread(keys: Sequence[str], notify: Notify) -> None:
    if keys:
        listed = ", ".join(f'"{key}"' for key in keys)
        notify(f"also holds {listed}, which is not read. Name a control for it, or leave it out.")


def _from_archive(
    members: dict[str, bytes], names: Names, notify: Notify
) -> tuple[Table, np.ndarray | None]:
    """The named arrays of a `.npz` as a table, and any times that are one more than its rows."""
    roles = {key: TIME if key == "edges" else names.role(key) for key in members}
    columns = {key: arrays.array_of(members[key]) for key, role in roles.items() if role}
    others = [key for key, role in roles.items() if not role]
    blocks = list(filter(is_amplitude, others)) or others
    if not set(roles.values()).intersection(names.controls) and len(blocks) == 1:
        block = arrays.array_of(members[blocks[0]])
        block = block.reshape(len(block), -1)
        if block.shape[1] == len(names.controls):
            columns |= dict(zip(names.controls, block.T, strict=True))
            others = [key for key in others if key != blocks[0]]
    sizes = [len(x) for key, x in columns.items() if roles.get(key, key) in names.controls]
    longer = [k for k, x in columns.items() if roles.get(k) == TIME and [len(x) - 1] == sizes[:1]]
    edges = columns.pop(longer[0]) if longer else None
    if len(sizes) != len(names.controls) or any(x.size != sizes[0] for x in columns.values()):
        raise ValueError(
            f"holds {arrays.contents(members)}. Save an array of one length for each of "
            f'{", ".join(names.controls)}, or "amplitudes" of shape (rows, {len(names.controls)}); '
            'and any times as "t" or "edges".'
        )
    _name_unread(others, notify)
    cells = ["t" if key == "edges" else key for key in columns]
    values = np.column_stack([x.ravel() for x in columns.values()])
    return Table(values, np.arange(sizes[0]) + 1, Header(1, False, cells, cells)), edges


def read_samples(
    path: Path, controls: Sequence[str], duration: float | None, times: Times | None
) -> Samples:
    """The amplitudes in a file, and their edges if it has times. An array of 3 axes is a batch."""
    data, names, with_orders = read_bytes(path), Names(controls), Names([ORDER, *controls])
    with _reading(path) as notify:
        if not arrays.is_array(path, data):
            stream = stream_of(data, [*TIME_COLUMNS, *controls])
            if ORDER not in controls and ORDER in stream.read(_HEAD).casefold():
                stated = re.search(rf"{VERSION_KEY}\W+(\d+)".encode(), data[-_HEAD:])
                table = parse_table(stream_of(data, [*TIME_COLUMNS, *controls]), with_orders)
                return _from_series(table, with_orders, stated and int(stated[1]), notify)
            stream.seek(0)
            table = parse_table(stream, names)
            del stream
        elif len(members := arrays.members_of(data)) > 1 or names.role(next(iter(members))):
            stored = members.pop(VERSION_KEY, None)
            if ORDER in members and ORDER not in controls:
                table, _ = _from_archive(members, with_orders, notify)
                version = stored and int(arrays.array_of(stored).ravel()[0])
                return _from_series(table, with_orders, version, notify)
            table, edges = _from_archive(members, names, notify)
            if edges is not None:
                values = _from_table(table, names, None, "none", notify).values
                return Samples(values, edges.ravel())
        elif (array := arrays.array_of(*members.values())).ndim >= 3:
            return Samples(_as_batch(array, len(controls)), None, times == "grid")
        else:
            table = Table(array.reshape(len(array), -1), np.arange(len(array)) + 1)
        del data
        return _from_table(table, names, duration, times, notify)


def _as_batch(array: np.ndarray, n_controls: int) -> np.ndarray:
    if array.shape[2:] != (n_controls,) and not (array.ndim == 2 and n_controls == 1):
        raise ValueError(f"has shape {array.shape}. A batch is (drives, intervals, {n_controls}).")
    return array.reshape(*array.shape[:2], n_controls)


def read_batch(path: Path, n_controls: int) -> np.ndarray:
    """(drives, intervals, controls) amplitudes. A table has one control, and a row a drive."""
    data = read_bytes(path)
    with _reading(path) as notify:
        if not arrays.is_array(path, data):
            return _as_batch(parse_table(stream_of(data), Names([])).values, n_controls)
        members = arrays.members_of(data)
        if len(keys := list(filter(is_amplitude, members)) or list(members)) > 1:
            raise ValueError(f'holds {arrays.contents(members)}. Name the batch "amplitudes".')
        _name_unread([key for key in members if key != keys[0]], notify)
        return _as_batch(arrays.array_of(members[keys[0]]), n_controls)


def read_pulse(
    path: str | os.PathLike[str],
    controls: Sequence[str],
    duration: float | None = None,
    *,
    times: Times | None = None,
) -> Pulse | Polynomial:
    """The drive in a table, a `.npy` or a `.npz` file.

    Args:
        path: The file.
        controls: The names of the controls, in the order of the model.
        duration: Needed unless the file's times say when the drive ends.
        times: What a single column of times holds: the "starts", "middles" or "ends" of intervals,
            or the "grid" of samples that linear ramps join. "none" reads no column as time. By
            default it is recognised, and refused if it reads in two ways.

    Returns:
        A `Pulse`, or a `Polynomial` for a grid and for one that `write_pulse` wrote.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = (path := pathlib.Path(folder, "pulse.csv")).write_text("t,s\\n0.25,1\\n0.75,-1")
    ...     read_pulse(path, ["s"]).edges.tolist()
    [0.0, 0.5, 1.0]
    """
    if times not in (None, *typing.get_args(Times)):
        raise ValueError(f"times must be one of {typing.get_args(Times)}, got {times!r}.")
    listed = [controls] if isinstance(controls, str) else list(controls)
    # A duration that is traced cannot be compared with times, but can still be split equally.
    length = None if duration is None or is_traced(duration) else float(checked_duration(duration))
    samples = read_samples(Path(path), listed, length, times)
    if samples.edges is None and duration is not None:
        return samples.drive(samples.values, interval_edges(samples.intervals, duration, None))
    return samples.timed(length).drive(samples.values)
