"""Text files as people save them."""

import codecs
import re
from collections.abc import Iterable
from pathlib import Path

MAX_FILE_BYTES = 2**30

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "mac-roman", "cp850", "cp932", "gbk")


def read_bytes(path: Path) -> bytes:
    """The content of an input file, or an error that says what is wrong with the path."""
    if not path.is_file():
        problem = "is not a file" if path.exists() else "does not exist"
        raise ValueError(f"{path} {problem}. Check the path.")
    if (size := path.stat().st_size) > MAX_FILE_BYTES:
        raise ValueError(f"{path} has {size / 2**30:.3g} GiB, over the limit of 1 GiB. Split it.")
    return path.read_bytes()


def lines_of(data: bytes, expected: Iterable[str] = ()) -> list[str]:
    """The lines of a text. The legacy code page that shows most `expected` words wins."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(
                f"is cut short or damaged at byte {error.start}. Save it again."
            ) from None
        words = [word.casefold() for word in expected]
        readings = (data.decode(page, "replace") for page in _CODE_PAGES)
        text = max(readings, key=lambda reading: sum(w in reading.casefold() for w in words))
    if "\0" in text:
        raise ValueError("is not a text file. Save it as CSV or plain text.")
    return re.split("\r\n|\r|\n", text.rstrip("\x1a"))
