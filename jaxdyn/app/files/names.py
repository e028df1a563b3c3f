"""What the name of a column means: a control or a time, perhaps with a unit."""

import dataclasses
import re
import unicodedata
from collections.abc import Sequence

from jaxdyn.app.files.cells import plain

START, END, MIDDLE, TIME = "t_start", "t_end", "\0middle", "\0time"
_CLOCKS = ("t", "time", "times", "tlist", "tgrid")
_TIMES = dict.fromkeys(_CLOCKS, TIME) | {
    spelling: role
    for role, words in {START: "start begin", END: "end stop", MIDDLE: "mid middle"}.items()
    for word in words.split()
    for clock in ("", *_CLOCKS)
    for spelling in (clock + word, word + clock)
}
_AMPLITUDES = ("amplitude", "amplitudes", "amps", "ampl", "value", "values", "field", "pulse")

_BASE_UNIT = r"[afpnuµμmkMGT]?(?:Hz|s|sec|V|eV|T|W|A|rad)|2\s?(?:π|pi)|[aA]\.? ?[uU]\.?|arb[.\w ]*"
_UNIT = re.compile(rf"(?:1/)?(?:{_BASE_UNIT})(?:[*/· ](?:{_BASE_UNIT}))*(?:\^?-1)?|[\[(].*[\])]")
_WITH_UNIT = re.compile(r"(.+?)\s*(?:([\[({].*[\])}])|/\s*(\S+)|\sin\s+(\S+))")


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", plain(name)).strip().casefold()


def _squeezed(name: str) -> str:
    return re.sub(r"[\s_.-]+", "", _folded(name))


def is_unit(cell: str) -> bool:
    """Whether a cell names a unit, such as MHz, 1/ns or anything in brackets."""
    return _UNIT.fullmatch(cell) is not None


def without_unit(cell: str) -> tuple[str, str]:
    """A name and its unit, which may be empty."""
    if found := _WITH_UNIT.fullmatch(cell):
        unit = next(filter(None, found.groups()[1:])).strip("[](){}")
        return found[1], "" if unit == "t" else unit
    found = re.fullmatch(r"(.+)[\s_](\S+)", cell)
    return (found[1], found[2]) if found and is_unit(found[2]) else (cell, "")


def is_amplitude(cell: str) -> bool:
    """Whether a name says only that its column is an amplitude."""
    return _squeezed(without_unit(cell)[0]) in _AMPLITUDES


@dataclasses.dataclass(frozen=True)
class Names:
    """The names that a file may use. A control's name comes before any other meaning."""

    controls: Sequence[str]

    def exact_role(self, cell: str) -> str | None:
        """The control or the kind of time that `cell` names, whatever its case and spacing."""
        for spell in (str, _folded, _squeezed):
            for text in (cell, cell.removeprefix("'")):
                close = [name for name in self.controls if spell(name) == spell(text)]
                if len(close) == 1 and spell(text):
                    return close[0]
        return _TIMES.get(_squeezed(cell))

    def role(self, cell: str) -> str | None:
        """`exact_role`, for a name that may carry a unit."""
        return self.exact_role(cell) or self.exact_role(without_unit(cell)[0])

    def joined(self, words: Sequence[str]) -> list[str]:
        """Names from words, where a name may have several, and a unit follows its name."""
        cells: list[str] = []
        while words:
            count = next((k for k in (4, 3, 2) if self.exact_role(" ".join(words[:k]))), 1)
            cell, words = " ".join(words[:count]), words[count:]
            unclosed = cells and (re.search(r"[\[(][^\])]*$|/$", cells[-1]))
            if cells and (unclosed or cell[0] in "[(/"):
                cell = f"{cells.pop()} {cell}"
            cells.append(cell)
        return cells

    def unknown(self, line: int, cell: str) -> ValueError:
        """The complaint about a column."""
        return ValueError(
            f'line {line}: the column "{cell}" matches no control. The names are '
            f"{', '.join(self.controls)} and, for times, t or t_start and t_end. Rename the column "
            "or remove it. If this line is a title, begin it with # and put a header beneath it."
        )
