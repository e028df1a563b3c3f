"""The first-order state of two 9-site chains and its spectrum, at 70 digits."""

import time

from benchmarks.timing import alone, row
from jaxdyn.app.studies.amplification import probe


def _seconds(intervals):
    began = time.perf_counter()
    probe(9, intervals, 70).values.block_until_ready()
    return time.perf_counter() - began


def main():
    row("M", "seconds, with compilation", "peak GiB")
    for intervals in (64, 1024):
        row(intervals, *alone(_seconds, intervals))
