"""States and gradients under the drive a sin(ωt)."""

from benchmarks.compare import HEADER, compare
from benchmarks.timing import row
from benchmarks.workloads import ising


def main():
    row(*HEADER)
    compare(ising(12), ["QuSpin", "qulacs", "QuTiP", "TensorCircuit-NG"], "wave")
    compare(ising(16), ["QuSpin", "qulacs"], "wave")
    peers = ["dynamiqs, forward mode", "TensorCircuit-NG"]
    compare(ising(12), [*peers, "dynamiqs"], "wave", gradient=True)
    compare(ising(16), peers, "wave", gradient=True)
