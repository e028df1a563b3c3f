"""The 64 largest Schmidt values of a 24-site state, against all of them."""

import numpy as np

import jaxdyn as jd
from benchmarks.timing import compiled, once, row, warm
from benchmarks.workloads import ising


def main():
    work = ising(24)
    row("time", "count=64, seconds", "all, seconds", "ratio", "largest difference", "floor")
    for time in (1.0, 3.0):
        state = jd.evolve(work.model, work.start, time)
        ours, few = warm(compiled(lambda x: jd.schmidt(x, 12, count=64), state)[1])
        full, whole = once(compiled(lambda x: jd.schmidt(x, 12), state)[1])
        difference = np.abs(few.values - whole.values[:64]).max()
        row(time, ours, full, full / ours, float(difference), float(few.floor))
