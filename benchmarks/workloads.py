"""The models of the benchmarks, in a form from which each library builds its own."""

import dataclasses
import functools

import numpy as np
import scipy.sparse

import jaxdyn as jd

ERROR = 1e-10
PAULI = {"X": [[0, 1], [1, 0]], "Y": [[0, -1j], [1j, 0]], "Z": [[1, 0], [0, -1]]}
_RAISE = np.diag([2**0.5] * 2, 1)
SPIN_ONE = {"X": (_RAISE + _RAISE.T) / 2, "Y": (_RAISE - _RAISE.T) / 2j, "Z": np.diag([1, 0, -1])}


@dataclasses.dataclass
class Workload:
    """A drift of (letters, support, strength) terms, and a uniform X field under 64 random
    signs."""

    name: str
    lattice: jd.Lattice
    drift: list

    step = 1 / 64
    signs = np.random.default_rng(0).choice([-1.0, 1.0], 64)

    @property
    def parts(self):
        return self.drift, [("X", (i,), 1.0) for i in self.lattice.sites]

    @property
    def matrices(self):
        return PAULI if self.lattice.local_dim == 2 else SPIN_ONE

    @functools.cached_property
    def start(self):
        return jd.product_state(self.lattice, "+")

    @functools.cached_property
    def model(self):
        def term(word, support, strength):
            dense = functools.reduce(np.kron, [self.matrices[x] for x in word])
            return jd.terms(word if self.matrices is PAULI else dense, [support], strength)

        drift, control = (sum(term(*t) for t in part) for part in self.parts)
        return jd.Hamiltonian(self.lattice, drift, [control])

    @functools.cached_property
    def sparse(self):
        d, n = self.lattice.local_dim, self.lattice.size

        def placed(x, i):
            left, right = (scipy.sparse.eye_array(d**k) for k in (i, n - 1 - i))
            return scipy.sparse.kron(
                scipy.sparse.kron(left, scipy.sparse.csr_array(np.array(self.matrices[x])), "csr"),
                right,
                "csr",
            )

        def term(word, support, strength):
            return strength * functools.reduce(lambda a, b: a @ b, map(placed, word, support))

        # Every model here is real, which halves what a sparse library has to read.
        return [scipy.sparse.csr_matrix(sum(term(*t) for t in part).real) for part in self.parts]

    def state(self, signs):
        return jd.evolve(
            self.model, self.start, jd.Pulse(signs, len(signs) * self.step), tolerance=ERROR
        )


def ising(*shape):
    lattice = jd.Lattice(shape)
    fields = [(x, (i,), h) for x, h in (("Z", 0.809), ("X", 0.9045)) for i in lattice.sites]
    name = f"{shape[0]} sites" if len(shape) == 1 else "×".join(map(str, shape)) + " Ising grid"
    return Workload(name, lattice, [("ZZ", bond, 1.0) for bond in lattice.bonds] + fields)


def xxz(n, local_dim=2):
    lattice, fields = jd.Lattice((n,), local_dim), np.random.default_rng(1).uniform(-1, 1, n)
    bonds = [
        (x + x, bond, j) for x, j in (("X", 1.0), ("Y", 1.0), ("Z", 0.5)) for bond in lattice.bonds
    ]
    name = f"{n}-site {'XXZ' if local_dim == 2 else 'spin-1'} chain"
    return Workload(name, lattice, bonds + [("Z", (i,), h) for i, h in enumerate(fields)])
