"""Runs the examples of the manual.

What a `python` block prints stands in a `text` block just after it. To write those afresh, and the
figures that follow a block which draws: `python -m tests.manual docs/tutorial.md`.
"""

import contextlib
import io
import re
import sys
from decimal import Decimal
from pathlib import Path

import matplotlib.pyplot as plt

EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(?:\n```text\n(?P<shown>.*?)```\n)?"
    r"(?P<image>\n!\[[^\n]*\]\((?P<figure>[^)]+)\)\n)?",
    re.S,
)
NUMBER = re.compile(r"([-+]?\d+\.?\d*(?:e[-+]?\d+)?)")


def printed_by(code, names):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        exec(code, names)
    return output.getvalue()


def agree(shown, printed):
    """Whether the words are the same, and each fraction is to within two of its last digit."""
    ours, theirs = (NUMBER.split(text) for text in (shown, printed))
    if [x.split() for x in ours[::2]] != [x.split() for x in theirs[::2]]:
        return False
    for a, b in zip(ours[1::2], theirs[1::2], strict=True):
        slack = 0 if a.lstrip("+-").isdigit() else 2 * 10.0 ** Decimal(a).as_tuple().exponent
        if abs(float(a) - float(b)) > slack * 1.001:
            return False
    return True


def refresh(page):
    names = {}

    def rewritten(example):
        printed = printed_by(example["code"], names)
        if example["figure"] and plt.get_fignums():
            figure = page.parent / example["figure"]
            plt.savefig(figure, dpi=110, bbox_inches="tight", metadata={"Software": None})
        plt.close("all")
        shown = f"\n```text\n{printed}```\n" if printed else ""
        return f"```python\n{example['code']}```\n{shown}{example['image'] or ''}"

    page.write_text(EXAMPLE.sub(rewritten, page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        refresh(Path(name))
