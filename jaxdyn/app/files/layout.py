"""The layout of a table, from its first lines: its delimiter, its header and its columns."""

import dataclasses
import re
from collections.abc import Iterator, Sequence

import numpy as np

from jaxdyn.app.files.cells import COMMENT, OPENS_LIKE_DATA, Line, is_number, number, split
from jaxdyn.app.files.names import Names, is_unit

Rows = list[list[str]]


@dataclasses.dataclass(frozen=True)
class Header:
    """A line of names. `cells` has one for each column, or is None if they do not fit."""

    line: int
    commented: bool
    words: list[str]
    cells: list[str] | None


@dataclasses.dataclass(frozen=True)
class Layout:
    """Rows begin at `first_line`, with `width` cells. Cells not in these lists must be empty.

    Attributes:
        numbers: The columns that hold numbers.
        texts: The columns to pass over. The last may run on, if words are split at spaces.
        units: Those of a row of units, which is passed over.
    """

    delimiter: str
    first_line: int
    width: int
    numbers: list[int]
    texts: list[int]
    header: Header | None
    units: list[str]


def counts_up(values: Sequence[float] | np.ndarray) -> bool:
    """Whether numbers count the rows, from 0 or from 1."""
    return values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))


def _tokens(line: Line) -> list[bool]:
    return [is_number(cell) for cell in re.split(r"""[\s,;"]+""", line[1]) if cell]


def _data_lines(content: list[Line]) -> tuple[list[Line], bool]:
    """The lines that are surely rows, and whether most of them hold text too."""
    tokens = {line: flags for line in content if any(flags := _tokens(line))}
    pure = [line for line, flags in tokens.items() if all(flags)]
    if 2 * len(pure) >= len(tokens):
        return pure, False
    least = min(map(sum, list(tokens.values())[len(tokens) // 2 :]))
    return [line for line, flags in tokens.items() if sum(flags) >= least], True


def _delimiter(rows: list[Line], has_text: bool, one_column: bool) -> str:
    texts = [(re.sub('"[^"]*"', "x", text) if has_text else text).strip() for _, text in rows]
    marks = [m for m in ";\t," if sum(m in text for text in texts) > has_text * len(texts) / 2]
    if marks != [","]:
        return marks[0] if marks else " "
    # Commas are decimal only if every word is then a number, and none ends in its comma.
    words = [word for text in texts for word in text.split()]
    decimal = all(is_number(word) and "." not in word and word[-1] != "," for word in words)
    return " " if decimal and (one_column or len(words) > len(texts)) else ","


def _width(rows: Rows) -> int:
    widths = list(map(len, rows))
    return max(set(widths), key=lambda w: (widths.count(w), w))


def _column(rows: Rows, index: int) -> list[str]:
    return [row[index] for row in rows if index < len(row) and row[index]]


def _aligned(cells: list[str], in_place: bool, rows: Rows, names: Names) -> list[str] | None:
    """The name of each column, if the cells of a line can name them."""
    width, words = _width(rows), [cell for cell in cells if cell]
    filled = [i for i in range(width) if _column(rows, i)]
    numeric = [i for i in filled if any(map(is_number, _column(rows, i)))]
    if in_place and len(cells) == width and sum(not cells[i] for i in numeric) <= 1:
        return cells
    first = _column(rows, filled[0])
    indexed = len(first) > 1 and all(map(str.isdecimal, first)) and counts_up([*map(float, first)])
    for listed in [words] + [["", *words]] * indexed:
        named, surplus = dict(zip(filled, listed, strict=False)), listed[len(filled) :]
        known = [i for i, word in named.items() if names.role(word)]
        # Names beyond the last cell, and cells beyond the last name, can only be those of notes.
        runs_on = len(listed) >= len(filled) or max(named) not in numeric
        spare = not any(map(names.role, surplus)) and (len(surplus) < 2 or known == filled)
        if runs_on and spare and set(known) <= set(numeric):
            return [named.get(i, listed[-1] * (i in filled)) for i in range(width)] + surplus
    return None


def _readings(line: Line, delimiter: str, rows: Rows, names: Names) -> Iterator[Header]:
    comment = COMMENT.match(line[1])
    body = line[1][comment.end() :] if comment else line[1]
    for text in dict.fromkeys([line[1], body, re.sub(r"^[\w ]+:\s+", "", body)]):
        ways = [(split((line[0], text), m), m == delimiter != " ") for m in (delimiter, *",;\t ")]
        ways += [(re.split(r"\s{2,}", text.strip()), False), (names.joined(text.split()), False)]
        for cells, in_place in ways:
            words = [cell for cell in cells if cell]
            # A name may begin like a comment, and a spreadsheet may head its index with #.
            marked = bool(comment) and text == line[1]
            if words and (not marked or all(names.role(x) or x == "#" for x in words)):
                aligned = _aligned(cells, in_place, rows, names)
                yield Header(line[0], bool(comment), words, aligned)


def _header(above: list[Line], delimiter: str, rows: Rows, names: Names) -> Header | None:
    """The line that names most, with plain lines before comments, and later before earlier."""

    def known(header: Header) -> set[str]:
        return set(filter(None, map(names.role, header.words)))

    def quality(header: Header) -> tuple[bool, bool, int]:
        unknown = sum(not names.role(word) for word in header.words)
        return bool(known(header)), header.cells is not None, -unknown

    def is_header(header: Header) -> bool:
        count, fits = len(known(header)), header.cells is not None
        controls = bool(known(header).intersection(names.controls))
        plausible = (fits and count > 0) or (controls and 2 * count >= len(header.words))
        if not header.commented:
            return plausible or (delimiter != " " and (controls or count > 1))
        last = header.line == above[-1][0] and len(header.words) == _width(rows)
        prose = any(is_number(word) or "=" in word for word in header.words)
        return not prose and (plausible or (last and not header.words[-1].endswith((".", ":"))))

    each = (
        max(_readings(x, delimiter, rows, names), key=quality, default=None) for x in above[-100:]
    )
    headers = [header for header in each if header and is_header(header)]
    return max(headers, key=lambda h: (not h.commented, len(known(h)), h.line), default=None)


def _check_title(line: Line, delimiter: str, width: int, names: Names, adjacent: bool) -> None:
    """Raise if a line above the data, with no header beneath it, may be data or a header."""
    cells = [cell for cell in split(line, delimiter) if cell]
    mostly_numbers = len(cells) == width and 2 * sum(map(is_number, cells)) > width
    if OPENS_LIKE_DATA.match(line[1].strip()) or mostly_numbers:
        for column, cell in enumerate(cells):
            number(cell, line[0], column)
    named = len(cells) == width and (width > 1 or len(line[1].split()) == 1)
    if adjacent and names.controls and named:
        raise names.unknown(line[0], cells[0])


def _units(line: Line, delimiter: str, names: Names) -> list[str]:
    cells = names.joined(line[1].split()) if delimiter == " " else split(line, delimiter)
    data = (OPENS_LIKE_DATA.match(cell) and not is_unit(cell) for cell in cells)
    units = [cell for cell in cells if is_unit(cell) or (cell == "-" and len(cells) > 1)]
    return [] if any(data) else units


def layout_of(lines: list[Line], names: Names) -> Layout:
    """The layout of a table that begins with these lines, none of them blank."""
    content = [line for line in lines if not COMMENT.match(line[1])]
    sound, has_text = _data_lines(content)
    if not sound:
        for line in filter(lambda x: OPENS_LIKE_DATA.match(x[1].strip()), content):
            _check_title(line, _delimiter([line], False, True), 0, names, False)
        raise ValueError("holds no row of numbers. Give one row for each interval.")
    # A title that looks like a row, such as a year, may stand above a header of several names.
    top = len(sound) > 1 and any(
        sound[0] < line < sound[1]
        and sum(map(bool, map(names.role, re.split(r"[\s,;]", line[1])))) > 1
        for line in content[: content.index(sound[0]) + 3]
    )
    sound = sound[top:]
    above = [line for line in lines if line < sound[0]]
    listed = any("," in text and all(map(names.role, text.split(","))) for _, text in above[-1:])
    delimiter = _delimiter(sound, has_text, len(names.controls) == 1 and not listed)
    rows = [split(line, delimiter) for line in sound]
    header, width = _header(above, delimiter, rows[:50], names), _width(rows)

    titles = [line for line in content if line < sound[0]]
    first, units = sound[0][0], []
    if header is None or header.commented:
        shown = sum(bool(_column(rows, i)) for i in range(width))
        for line in titles:
            adjacent = line[0] + 1 == first and not _units(line, delimiter, names)
            _check_title(line, delimiter, shown, names, adjacent)
    if header is not None and header.cells is not None:
        beneath = [line for line in lines if line[0] > header.line][:1]
        units = _units(beneath[0], delimiter, names) if beneath[0] < sound[0] else []
        if not header.commented:
            first = 1 + (beneath[0][0] if units else header.line)
            rows = [split(line, delimiter) for line in content if line[0] >= first]

    named = header.cells if header and header.cells else [""] * width
    numbers, texts = list[int](), list[int]()
    for index, name in enumerate(named):
        cells = _column(rows, index)
        if name and not names.role(name):
            runs_on = delimiter == " " and index - 1 in texts and name == named[index - 1]
            is_text = runs_on or not cells or not all(map(is_number, cells))
        else:
            is_text = not name and bool(cells) and not any(map(OPENS_LIKE_DATA.match, cells))
        if is_text or cells:
            (texts if is_text else numbers).append(index)
    return Layout(delimiter, first, width, numbers, texts, header, units)
