"""The state of 22 sites, where building the peers' matrices takes minutes and 8 GiB."""

from benchmarks.speed import HEADER, compare
from benchmarks.timing import row
from benchmarks.workloads import ising


def main():
    row(*HEADER)
    compare(ising(22), ["QuSpin", "TensorCircuit-NG"], 2)
