"""The models and drives of the benchmarks, in a form from which each library builds its own."""

import dataclasses
import functools
import math

import jax
import numpy as np
import scipy.sparse

import jaxdyn as jd

ERROR = 1e-10
PAULI = {"X": [[0, 1], [1, 0]], "Y": [[0, -1j], [1j, 0]], "Z": [[1, 0], [0, -1]]}
_RAISE = np.diag([2**0.5] * 2, 1)
SPIN_ONE = {"X": (_RAISE + _RAISE.T) / 2, "Y": (_RAISE - _RAISE.T) / 2j, "Z": np.diag([1, 0, -1])}

# A pulse is given by its signs, each of which lasts one step. A wave a sin(ωt) lasts for unit time.
STEP = 1 / 64
SIGNS = np.random.default_rng(0).choice([-1.0, 1.0], 64)
WAVE = np.array([1.0, 7.0])


@dataclasses.dataclass
class Workload:
    """A drift and one control of (letters, support, strength) terms, on a product state.

    `symmetry` is what a peer may use: "reflection", or None. `loss` is a decay rate.
    """

    name: str
    shape: tuple
    drift: list
    control: list
    local_dim: int = 2
    labels: str = "+"
    symmetry: str | None = None
    loss: float = 0.0

    @property
    def sites(self):
        return math.prod(self.shape)

    @property
    def parts(self):
        return self.drift, self.control

    @property
    def matrices(self):
        return PAULI if self.local_dim == 2 else SPIN_ONE

    @functools.cached_property
    def start(self):
        return jd.product_state(jd.Lattice(self.shape, self.local_dim), self.labels)

    @functools.cached_property
    def vector(self):
        return np.array(self.start.vector)

    @functools.cached_property
    def model(self):
        def term(word, support, strength):
            dense = functools.reduce(np.kron, [self.matrices[x] for x in word])
            return jd.terms(word if self.matrices is PAULI else dense, [support], strength)

        drift, control = (sum(term(*t) for t in part) for part in self.parts)
        model = jd.Hamiltonian(self.start.lattice, drift, [control])
        jumps = jd.terms("-", range(self.sites), self.loss**0.5)
        return jd.Lindbladian(model, jumps) if self.loss else model

    def placed(self, matrix, site):
        left, right = (
            scipy.sparse.eye_array(self.local_dim**k) for k in (site, self.sites - 1 - site)
        )
        inner = scipy.sparse.kron(left, scipy.sparse.csr_array(np.array(matrix)), "csr")
        return scipy.sparse.csr_matrix(scipy.sparse.kron(inner, right, "csr"))

    @functools.cached_property
    def sparse(self):
        def term(word, support, strength):
            factors = map(self.placed, (self.matrices[x] for x in word), support)
            return strength * functools.reduce(lambda a, b: a @ b, factors)

        return [sum(term(*t) for t in part).real for part in self.parts]

    @property
    def jumps(self):
        return [self.placed([[0, 0], [self.loss**0.5, 0]], i) for i in range(self.sites)]

    def evolve(self, kind, numbers, tolerance=ERROR):
        """jaxdyn's state under a "pulse" or a "wave"."""
        if kind == "pulse":
            drive = jd.Pulse(numbers, len(numbers) * STEP)
        else:
            drive = jd.Smooth(lambda t: numbers[0] * jax.numpy.sin(numbers[1] * t), 1.0)
        return jd.evolve(self.model, self.start, drive, tolerance=tolerance)


def _uniform(word, supports, strength=1.0):
    return [(word, tuple(np.atleast_1d(s).tolist()), strength) for s in supports]


def ising(*shape, loss=0.0, periodic=False):
    grid = jd.Lattice(shape, periodic=periodic)
    drift = _uniform("ZZ", grid.bonds) + _uniform("Z", grid.sites, 0.809)
    drift += _uniform("X", grid.sites, 0.9045)
    name = f"{shape[0]} sites" if len(shape) == 1 else "×".join(map(str, shape)) + " Ising grid"
    control = _uniform("X", grid.sites)
    return Workload(
        name + " with loss" * bool(loss), shape, drift, control, 2, "+", "reflection", loss
    )


def _exchange(n):
    bonds = jd.Lattice((n,)).bonds
    return _uniform("XX", bonds) + _uniform("YY", bonds) + _uniform("ZZ", bonds, 0.5)


def xxz(n, local_dim=2):
    """In random fields and driven across them, so that it has no symmetry."""
    fields = [("Z", (i,), h) for i, h in enumerate(np.random.default_rng(1).uniform(-1, 1, n))]
    name = f"{n}-site {'XXZ' if local_dim == 2 else 'spin-1'} chain"
    return Workload(name, (n,), _exchange(n) + fields, _uniform("X", range(n)), local_dim)


def neel(n):
    """Driven in its anisotropy, so that it keeps its magnetisation."""
    control = _uniform("ZZ", jd.Lattice((n,)).bonds, 0.5)
    name = f"{n}-site XXZ chain from a Néel state"
    return Workload(name, (n,), _exchange(n), control, 2, "01" * (n // 2))
