"""Density matrices under the pulse, with loss on every site."""

from benchmarks.compare import HEADER, compare
from benchmarks.timing import row
from benchmarks.workloads import ising


def main():
    row(*HEADER)
    qutip = ["QuTiP", "QuTiP, matrix form"]
    compare(ising(8, loss=0.1), [*qutip, "dynamiqs"], intervals=8)
    compare(ising(10, loss=0.1), qutip, intervals=1)
    compare(ising(10, loss=0.1), ["dynamiqs"], intervals=4)
