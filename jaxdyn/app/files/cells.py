"""Lines of a table, their cells, and the numbers in those."""

import csv
import math
import re

_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eEdD][+-]?[0-9]+)?")
_DATA = r"""["']?[+-]?([.,]?[0-9]|(nan|inf|n/a|na)\b)|#(n/a|[a-z/0]+[!?])"""
_SIGNS = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": ""})

OPENS_LIKE_DATA = re.compile(_DATA, re.I)
COMMENT = re.compile(rf"""(?!{_DATA})\s*"?(#+|%+|//|!) *""", re.I)
BLANK = re.compile(r'[\s,;"\ufeff\x1a]*$')

# A line's number in its file, and its text.
Line = tuple[int, str]


def plain(text: str) -> str:
    """`text` with ASCII in place of typographic minus signs and spaces."""
    return text if text.isascii() else text.translate(_SIGNS)


def split(line: Line, delimiter: str) -> list[str]:
    """The cells of a line. A space stands for any run of spaces."""
    text = line[1].strip() if delimiter == " " else line[1]
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise ValueError(f"line {line[0]} cannot be split into cells: {error}.") from None
    return [cell.strip() for cell in cells]


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with either decimal mark."""
    return _NUMBER.fullmatch(cell) is not None


def number(cell: str, line: int, column: int) -> float:
    """The finite number in a cell. `column` counts from 0."""
    if not cell:
        raise ValueError(f"line {line}: the cell in column {column + 1} is missing. Fill it in.")
    value = float(re.sub("[dD]", "e", cell.replace(",", "."))) if is_number(cell) else math.nan
    if not math.isfinite(value):
        raise ValueError(
            f'line {line}: "{cell[:40]}" in column {column + 1} is not a finite number. '
            "Correct it, or begin the line with # if it is a remark."
        )
    return value
