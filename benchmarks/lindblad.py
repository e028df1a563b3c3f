"""Density matrices under the pulse, with loss on every site."""

from benchmarks.compare import HEADER, compare
from benchmarks.timing import row
from benchmarks.workloads import ising


def main():
    row(*HEADER)
    peers = ["QuTiP", "QuTiP, matrix form", "dynamiqs"]
    compare(ising(8, loss=0.1), peers, intervals=8)
    compare(ising(10, loss=0.1), peers, intervals=1)
