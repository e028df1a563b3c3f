"""Small systems, and dense references that share no code with the package."""

import functools
import json
import os
import socket
from pathlib import Path

import numpy as np
import scipy.linalg

import jaxdyn as jd
from jaxdyn.app.config import read_config
from jaxdyn.app.problem import Problem

LETTERS = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
    "+": np.array([[0, 1], [0, 0]]),
    "-": np.array([[0, 0], [1, 0]]),
}
REFERENCE = json.loads((Path(__file__).parent / "data" / "spectra.json").read_text())


def embed(op, support, n, d=2):
    """A dense operator on `support`, as a matrix on n sites."""
    if isinstance(op, str):
        op = functools.reduce(np.kron, [LETTERS[x] for x in op])
    order = np.argsort([*support, *(s for s in range(n) if s not in support)])
    dims = np.broadcast_to(d, n)
    full = np.kron(op, np.eye(dims.prod() // len(op))).reshape([*dims[np.argsort(order)]] * 2)
    return full.transpose([*order, *(order + n)]).reshape(dims.prod(), -1).astype(complex)


def complex_normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def hermitian(rng, size):
    matrix = complex_normal(rng, size, size)
    matrix = matrix + matrix.conj().T
    return matrix / np.linalg.norm(matrix, 2)


class RandomSystem:
    """A complex, site-asymmetric model with two controls, beside its dense matrices."""

    def __init__(self, seed, n=4, d=2, supports=None):
        rng = self.rng = np.random.default_rng(seed)
        self.lattice = jd.Lattice((n,), local_dim=d)
        if supports is None:
            supports = [(i + 1, i) for i in range(n - 1)] + [(0,), (n - 1, 0)]
            supports += [(n - 1, 0, 1)] * (n > 2)
        controls = [[(i,) for i in range(n)], [(n // 2, n // 2 - 1)]]
        dims = np.broadcast_to(d, n)
        self.pieces = [
            [(hermitian(rng, dims[list(s)].prod()), s) for s in part]
            for part in [supports, *controls]
        ]
        parts = [sum(jd.terms(op, [s]) for op, s in part) for part in self.pieces]
        self.model = jd.Hamiltonian(self.lattice, parts[0], parts[1:])
        self.factors = [
            x[:k] for x, k in zip(complex_normal(rng, n, dims.max()), dims, strict=True)
        ]
        self.start = jd.product_state(self.lattice, self.factors)
        self.vector = functools.reduce(np.kron, [f / np.linalg.norm(f) for f in self.factors])

    @functools.cached_property
    def dense(self):
        n, d = self.lattice.size, self.lattice.local_dim
        return [sum(embed(op, s, n, d) for op, s in part) for part in self.pieces]

    def pulse(self, intervals=3, duration=1.0):
        edges = np.sort(np.r_[0, self.rng.uniform(0, duration, intervals - 1), duration])
        return jd.Pulse(self.rng.uniform(-1, 1, (intervals, 2)), edges=edges)

    def hamiltonian(self, amplitudes):
        return self.dense[0] + np.tensordot(np.asarray(amplitudes), self.dense[1:], 1)

    def unitary(self, pulse):
        total = np.eye(len(self.vector))
        for width, row in zip(np.diff(pulse.edges), pulse.amplitudes, strict=True):
            total = scipy.linalg.expm(-1j * width * self.hamiltonian(row)) @ total
        return total


def dense_probe(system, vector, pulse, side):
    """χ, from the exponential of a block matrix."""
    n, d, dim = system.lattice.size, system.lattice.local_dim, system.lattice.dim
    across = [
        sum(embed(op, s, n, d) * (0 < len(set(s) & set(side)) < len(s)) for op, s in part)
        for part in system.pieces
    ]
    total = np.eye(2 * dim)
    for width, row in zip(np.diff(pulse.edges), np.asarray(pulse.amplitudes), strict=True):
        v = np.tensordot(np.r_[1, row], across, 1)
        h = system.hamiltonian(row) - v
        total = scipy.linalg.expm(width * np.block([[-1j * h, v], [0 * h, -1j * h]])) @ total
    return total[:dim, :dim].conj().T @ total[:dim, dim:] @ vector


def standard(n):
    """The standard model and its start."""
    chain = jd.Lattice((n,))
    return jd.models.mixed_field_ising(chain), jd.product_state(chain, "+")


def central_difference(f, x, direction, step=1e-5):
    return (f(x + step * direction) - f(x - step * direction)) / (2 * step)


class OpenSystem(RandomSystem):
    """A random system with complex jumps on one site and on a bond."""

    def __init__(self, seed, n, supports=None):
        super().__init__(seed, n, 2, supports)
        jumps = [(0.2 * complex_normal(self.rng, 4, 4), (1, 0), 0.6 + 0.3j), ("-", (n - 1,), 0.5)]
        self.jumps = [strength * embed(op, s, n) for op, s, strength in jumps]
        self.open_model = jd.Lindbladian(
            self.model, sum(jd.terms(op, [s], c) for op, s, c in jumps)
        )

    def channel(self, pulse):
        one = np.eye(len(self.vector))
        total, feed = np.kron(one, one), sum(np.kron(x.conj(), x) for x in self.jumps)
        for width, row in zip(np.diff(pulse.edges), np.asarray(pulse.amplitudes), strict=True):
            k = -1j * self.hamiltonian(row) - sum(x.conj().T @ x for x in self.jumps) / 2
            total = (
                scipy.linalg.expm(width * (np.kron(one, k) + np.kron(k.conj(), one) + feed)) @ total
            )
        return total


SMALL_CONFIG = """
[model]
lattice = [4]
initial = "+"
cut = 2
terms = [
  { op = "ZZ", on = "bonds" },
  { op = "Y", on = [0, 3], strength = [0.8, -0.3] },
  { op = "X", on = "sites", strength = 0.6 },
  { op = "X", on = "sites", control = "s" },
]

[drive]
duration = 1.0
intervals = 4
bounds = [-1.0, 1.0]

[optimize]
rank = 2
starts = 3
steps = 40
random = 5
"""


def cluster_environments(count):
    """The environment of each process of a cluster on this machine."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    shared = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
    shared |= {"JAX_COORDINATOR_ADDRESS": address, "JAX_COORDINATOR_BIND_ADDRESS": address}
    return [
        shared | {"JAXDYN_PROCESSES": str(count), "JAXDYN_PROCESS_ID": str(i)} for i in range(count)
    ]


def problem_in(path):
    return Problem.of(read_config(path), path.parent)
