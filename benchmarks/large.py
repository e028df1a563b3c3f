"""The state of 22 sites."""

from benchmarks.compare import HEADER, compare
from benchmarks.timing import row
from benchmarks.workloads import ising


def main():
    row(*HEADER)
    compare(ising(22), ["QuSpin", "qulacs"], intervals=1)
