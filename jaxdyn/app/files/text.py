"""Text files as people save them."""

import codecs
import io
from collections.abc import Iterable
from pathlib import Path
from typing import TextIO

MAX_FILE_BYTES = 2**30
_HEAD = 2**20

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


def stream_of(data: bytes, expected: Iterable[str] = ()) -> TextIO:
    """A text, with any line ends. The legacy code page that shows most `expected` words wins."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    head = data[:_HEAD]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"

    def opened(name: str, errors: str = "strict") -> TextIO:
        return io.TextIOWrapper(io.BytesIO(data), name, errors)

    try:
        trial = opened(encoding or "utf-8")
        binary = any("\0" in part for part in iter(lambda: trial.read(_HEAD), ""))
    except UnicodeError:
        if encoding:
            raise ValueError("is cut short or damaged. Save it again.") from None
        words, binary = [word.casefold() for word in expected], 0 in data
        readings = {page: head.decode(page, "replace").casefold() for page in _CODE_PAGES}
        encoding = max(readings, key=lambda page: sum(word in readings[page] for word in words))
    if binary:
        raise ValueError("is not a text file. Save it as CSV or plain text.")
    return opened(encoding or "utf-8", "replace")
