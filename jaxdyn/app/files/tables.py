"""Tables of numbers in any common dialect. What could be read in two ways is refused."""

import csv
import dataclasses
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eEdD][+-]?[0-9]+)?")
_OPENS_LIKE_DATA = re.compile(
    r"""["']?[+-]?([.,]?[0-9]|(nan|inf|n/a|na)\b)|#(n/a|[a-z/0]+[!?])""", re.I
)
_COMMENT = re.compile(r"""\s*"?(#+|%+|//|!)\s*""")
_SIGNS = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": ""})

Line = tuple[int, str]


@dataclasses.dataclass(frozen=True)
class Table:
    """The numbers, the line of each row, and the known name of each column if there is a header."""

    values: np.ndarray
    lines: list[int]
    names: list[str] | None


def _split(line: Line, delimiter: str) -> list[str]:
    text = line[1].strip() if delimiter == " " else line[1]
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise ValueError(f"line {line[0]} cannot be split into cells: {error}.") from None
    return [cell.strip() for cell in cells]


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _numeric(text: str) -> bool:
    return all(_is_number(cell) for cell in re.split(r"""[\s,;"]+""", text) if cell)


def _delimiter(rows: list[Line], one_column: bool) -> str:
    texts = [text.strip() for _, text in rows]
    for mark in ";\t":
        if any(mark in text for text in texts):
            return mark
    if not any("," in text for text in texts):
        return " "
    # Commas are decimal only if every word is then a number, and none ends in its comma.
    words = [word for text in texts for word in text.split()]
    decimal = all(_is_number(word) and "." not in word and word[-1] != "," for word in words)
    return " " if decimal and (one_column or len(words) > len(texts)) else ","


def _match(cell: str, known: Sequence[str]) -> str | None:
    def fold(name: str) -> str:
        return unicodedata.normalize("NFKC", name.translate(_SIGNS)).strip().casefold()

    for text in (cell, cell.removeprefix("'")):
        close = [text] if text in known else [name for name in known if fold(name) == fold(text)]
        if len(close) == 1:
            return close[0]
    return None


def _header(
    above: list[Line], delimiter: str, known: Sequence[str]
) -> tuple[int, list[str]] | None:
    """The last line above the data that holds known names, and nothing else if it is a comment."""
    for number, text in reversed(above):
        comment = _COMMENT.match(text)
        for body in (text, text[comment.end() :] if comment else text):
            for mark in dict.fromkeys([delimiter, ",", ";", "\t", " "]):
                cells = [cell for cell in _split((number, body), mark) if cell]
                if cells and all(_match(cell, known) for cell in cells):
                    return number, cells
        cells = _split((number, text), delimiter)
        if not comment and delimiter != " " and any(_match(cell, known) for cell in cells):
            return number, [cell for cell in cells if cell]
    return None


def _check_title(
    line: Line, delimiter: str, width: int, known: Sequence[str], adjacent: bool
) -> None:
    """Raise if a line above the data, with no header beneath it, may be data or a header."""
    cells = [cell for cell in _split(line, delimiter) if cell]
    numbers = sum(map(_is_number, cells))
    if _OPENS_LIKE_DATA.match(line[1].strip()) or (len(cells) == width and 2 * numbers > width):
        _numbers(line, cells)
    named = len(cells) == width and (width > 1 or len(line[1].split()) == 1)
    if adjacent and (named or any(_match(c, known) for c in re.split("[,;\t]", line[1]))):
        raise _unknown(line[0], next((c for c in cells if not _match(c, known)), line[1]), known)


def _unknown(line: int, cell: str, known: Sequence[str]) -> ValueError:
    return ValueError(
        f'line {line}: the column "{cell}" matches no control. The names are {", ".join(known)}. '
        "If this line is a title, begin it with #."
    )


def _numbers(line: Line, cells: list[str]) -> list[float]:
    values = []
    for column, cell in enumerate(cells, 1):
        if not cell:
            raise ValueError(f"line {line[0]}: the cell in column {column} is missing. Fill it in.")
        value = float(re.sub("[dD]", "e", cell.replace(",", "."))) if _is_number(cell) else math.nan
        if not math.isfinite(value):
            raise ValueError(
                f'line {line[0]}: "{cell[:40]}" in column {column} is not a finite number. '
                "Correct it, or begin the line with # if it is a remark."
            )
        values.append(value)
    return values


def parse_table(text: list[str], known: Sequence[str] | None, one_column: bool = False) -> Table:
    """The table in some lines. A header may hold only `known` names; if that is None, it is
    skipped.

    `one_column` says that a table of one column would make sense, so that 0,5 may be one number.
    """
    lines = [
        (n, x.translate(_SIGNS)) for n, x in enumerate(text, 1) if re.search(r'[^\s,;"\ufeff]', x)
    ]
    content = [
        line for line in lines if _OPENS_LIKE_DATA.match(line[1]) or not _COMMENT.match(line[1])
    ]
    sound = [line for line in content if _numeric(line[1])]
    if not sound:
        for line in filter(lambda x: _OPENS_LIKE_DATA.match(x[1].strip()), content):
            _numbers(line, _split(line, _delimiter([line], one_column)))
        raise ValueError("holds no row of numbers. Give one row for each interval.")
    delimiter = _delimiter(sound, one_column)
    header = _header([x for x in lines if x[0] < sound[0][0]], delimiter, known or [])
    if header is None and known and len(content) > len(sound):
        # A title that is a bare number, such as a year, may stand above the header.
        top = _header(lines[: lines.index(sound[0]) + 3], delimiter, known)
        header = (
            top
            if top and top[0] < sound[-1][0] and sound[1][0] > top[0] and len(top[1]) > 1
            else None
        )
    rows = [line for line in content if line[0] > (header[0] if header else sound[0][0] - 1)]
    cells = [_split(row, delimiter) for row in rows]
    # Columns that are empty throughout are trailing delimiters or alignment.
    filled = {i for row in cells for i, cell in enumerate(row) if cell}
    cells = [[cell for i, cell in enumerate(row) if i in filled] for row in cells]
    widths = [len(row) for row in cells]
    width = len(header[1]) if header else max(set(widths), key=lambda w: (widths.count(w), w))
    for line in (x for x in content if header is None and x[0] < rows[0][0]):
        _check_title(line, delimiter, width, known or [], bool(known) and line[0] + 1 == rows[0][0])

    names = None
    if header and known:
        names = [_match(cell, known) or "" for cell in header[1]]
        if "" in names:
            raise _unknown(header[0], header[1][names.index("")], known)
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f'line {header[0]}: the column "{twice[0]}" appears twice. Keep one.')
    values = []
    for line, row in zip(rows, cells, strict=True):
        values.append(_numbers(line, row))
        if len(row) != width:
            raise ValueError(
                f"line {line[0]} has {len(row)} cell(s) where the table has {width} columns. "
                "A cell is missing or extra."
            )
    marks = {
        m: line[0] for line, row in zip(rows, cells, strict=True) for m in ".," if m in "".join(row)
    }
    if len(marks) > 1:
        raise ValueError(
            f"line {marks[',']} has a decimal comma and line {marks['.']} a decimal point, so one "
            "may mark thousands. Use a single decimal mark."
        )
    if header is None and width == 1 and "," in marks and len(rows) > 2:
        counts = [row[0].partition(",") for row in cells]
        if (
            all(c[1] and c[0].isdigit() for c in counts)
            and (np.diff([int(c[0]) for c in counts]) > 0).all()
        ):
            raise ValueError(
                f"line {rows[0][0]}: the comma may be decimal, or may follow a column of times. "
                "Add a header that names the columns."
            )
    return Table(np.array(values), [line[0] for line in rows], names)


def format_table(names: Iterable[str], rows: Iterable[Iterable[Any]]) -> bytes:
    """CSV at full precision. Names that a spreadsheet would run or convert get an apostrophe."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(
        "'" + x if x[:1] in "=+-@'\t\r" or x[:1].isdigit() or _is_number(x) else x for x in names
    )
    writer.writerows([x.item() if isinstance(x, np.generic) else x for x in row] for row in rows)
    text = buffer.getvalue()
    # Without the mark, spreadsheets read anything beyond ASCII in a legacy code page.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")
