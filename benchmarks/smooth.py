"""States and gradients under the drive a sin(ωt)."""

from benchmarks.compare import HEADER, compare
from benchmarks.timing import row
from benchmarks.workloads import ising


def main():
    row(*HEADER)
    compare(ising(12), ["QuSpin", "qulacs", "QuTiP", "TensorCircuit-NG"], "wave")
    compare(ising(16), ["QuSpin", "qulacs"], "wave")
    compare(ising(12), ["TensorCircuit-NG", "dynamiqs"], "wave", gradient=True)
    compare(ising(16), ["TensorCircuit-NG"], "wave", gradient=True)
