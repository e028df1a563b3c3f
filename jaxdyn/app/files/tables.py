"""Tables of numbers in any common dialect. What could be read in two ways is refused."""

import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import TextIO

import numpy as np
from jaxtyping import Float, Int

from jaxdyn.app.files.cells import BLANK, COMMENT, Line, is_number, number, plain, split
from jaxdyn.app.files.layout import Header, Layout, layout_of
from jaxdyn.app.files.names import Names

# The rows from which the layout is found, and the characters that are converted at a time.
_SAMPLE, _BATCH = 2000, 2**20
_SKIPPED = re.compile(f"{BLANK.pattern}|{COMMENT.pattern}", re.I)
_MARKS = {mark: re.compile(rf"\{mark}[0-9]|[0-9]\{mark}") for mark in ".,"}


@dataclasses.dataclass(frozen=True)
class Table:
    """The columns of numbers, the line of each row, and any header, with a cell for each column."""

    values: Float[np.ndarray, "rows columns"]
    lines: Int[np.ndarray, " rows"]
    header: Header | None = None
    units: tuple[str, ...] = ()


def _quickly(
    text: str, lines: np.ndarray, layout: Layout, marks: dict[str, int]
) -> np.ndarray | None:
    """The numbers of regular rows, by NumPy's parser; or None if any row needs a closer look."""
    candidates = "." if layout.delimiter == "," else ".,"
    found = {m: at for m in candidates if m in text and (at := _MARKS[m].search(text))}
    if len({*marks, *found}) > 1:
        return None
    for old, new in ("De", "de", ",." if "," in found else "De"):
        text = text.replace(old, new)
    kinds = np.dtype(
        [(f"c{i}", float if i in layout.numbers else "U1") for i in range(layout.width)]
    )
    try:
        cells = np.loadtxt(
            text.split("\n"),
            kinds,
            None,
            layout.delimiter.strip(" ") or None,
            quotechar='"',
            ndmin=1,
        )
    except ValueError:
        return None
    values = np.column_stack([cells[f"c{i}"] for i in layout.numbers])
    empty = set(range(layout.width)) - {*layout.numbers, *layout.texts}
    stray = any((cells[f"c{i}"] != "").any() for i in empty)
    if stray or len(values) != len(lines) or not np.isfinite(values).all():
        return None
    for mark, at in found.items():
        marks.setdefault(mark, lines[text.count("\n", 0, at.start())])
    return values


def _carefully(line: Line, layout: Layout, marks: dict[str, int]) -> list[float]:
    cells = split(line, layout.delimiter)
    values = [number(cells[i], line[0], i) for i in layout.numbers if i < len(cells)]
    runs_on = layout.delimiter == " " and layout.texts and layout.texts[-1] > layout.numbers[-1]
    others = (x for i, x in enumerate(cells) if i not in layout.numbers and i not in layout.texts)
    if len(values) < len(layout.numbers) or (any(others) and not runs_on):
        raise ValueError(
            f"line {line[0]} has {sum(map(bool, cells))} cell(s) where the table has "
            f"{len(layout.numbers) + len(layout.texts)} columns. A cell is missing or extra."
        )
    for mark in ".,":
        if any(mark in cells[i] for i in layout.numbers):
            marks.setdefault(mark, line[0])
    if len(marks) > 1:
        raise ValueError(
            f"line {marks[',']} has a decimal comma and line {marks['.']} a decimal point, so one "
            "may mark thousands. Use a single decimal mark."
        )
    return values


def _check_decimal_commas(rows: list[Line]) -> None:
    pairs = [text.strip().partition(",") for _, text in rows]
    if len(rows) > 2 and all(comma and whole.isdigit() for whole, comma, _ in pairs):
        wholes = [int(whole) for whole, _, _ in pairs]
        if all(a < b for a, b in itertools.pairwise(wholes)):
            raise ValueError(
                f"line {rows[0][0]}: the comma may be decimal, or may follow a column of times. "
                "Add a header that names the columns."
            )


def _batches(stream: TextIO) -> Iterator[str]:
    while text := stream.read(_BATCH) + stream.readline():
        yield plain(text).rstrip("\x1a").removesuffix("\n")


def _rows(
    text: str, first: int, layout: Layout, marks: dict[str, int]
) -> tuple[np.ndarray, np.ndarray]:
    """The numbers in a text that begins at line `first`, and the line of each row."""
    lines = first + np.arange(text.count("\n") + 1, dtype=np.int32)
    regular = (
        not any(sign in text for sign in "#%!/") and "\n\n" not in text[:_SAMPLE] and text.strip()
    )
    if regular and (values := _quickly(text, lines, layout, marks)) is not None:
        return values, lines
    rows = text.split("\n")
    kept = [i for i, row in enumerate(rows) if not _SKIPPED.match(row)]
    rows, lines = [rows[i] for i in kept], lines[kept]
    if not rows or (values := _quickly("\n".join(rows), lines, layout, marks)) is None:
        values = np.array(
            [_carefully(x, layout, marks) for x in zip(lines.tolist(), rows, strict=True)]
        )
    return values.reshape(len(rows), len(layout.numbers)), lines


def parse_table(stream: TextIO, names: Names) -> Table:
    """The table in a text. Titles, comments, empty columns and columns of text are passed over."""
    head, content = list[Line](), list[Line]()
    while len(content) < _SAMPLE and (text := stream.readline()):
        head.append((len(head) + 1, plain(text).rstrip("\n\x1a")))
        content += [head[-1]] * (not _SKIPPED.match(head[-1][1]))
    layout = layout_of([line for line in head if not BLANK.match(line[1])], names)
    if not layout.numbers:
        raise ValueError("holds no column of numbers. Give one row for each interval.")
    if not (layout.header and any(map(names.role, layout.header.words))) and layout.width == 1:
        _check_decimal_commas([line for line in content if line[0] >= layout.first_line])

    parts, first, marks = [], layout.first_line, dict[str, int]()
    for text in itertools.chain(["\n".join(x for _, x in head[first - 1 :])], _batches(stream)):
        parts.append(_rows(text, first, layout, marks))
        first += text.count("\n") + 1
    values, lines = map(np.concatenate, zip(*parts, strict=True))
    header = layout.header
    if header is not None and header.cells is not None:
        header = dataclasses.replace(header, cells=[header.cells[i] for i in layout.numbers])
    return Table(values, lines, header, tuple(layout.units))


def format_table(names: Iterable[str], rows: Iterable[Iterable[object]]) -> bytes:
    """CSV at full precision. Names that a spreadsheet would run or convert get an apostrophe."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(
        "'" + x if x[:1] in "=+-@'\t\r" or x[:1].isdigit() or is_number(x) else x for x in names
    )
    writer.writerows([x.item() if isinstance(x, np.generic) else x for x in row] for row in rows)
    text = buffer.getvalue()
    # Without the mark, spreadsheets read anything beyond ASCII in a legacy code page.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")
