"""The first-order state of two 9-site chains and its spectrum, at 70 digits."""

from benchmarks.timing import alone, once, row
from jaxdyn.app.studies.amplification import probe


def _seconds(intervals):
    return once(lambda: probe(9, intervals, 70).values)[0]


def main():
    row("M", "seconds, with compilation", "peak GiB")
    for intervals in (64, 1024):
        row(intervals, *alone(_seconds, intervals))
