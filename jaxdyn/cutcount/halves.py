"""The two sides of a cut as dense operators, and the dressed terms between them, in NumPy."""

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxdyn.cutcount.buffered import Products, ProductSum
from jaxdyn.cutcount.norms import Split
from jaxdyn.drives.drive import Drive, as_piecewise
from jaxdyn.drives.schedule import schedule_of
from jaxdyn.engine.propagators import unitaries
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Cut, sublattice
from jaxdyn.model.windows import Cutter
from jaxdyn.precision.linalg import host_svd
from jaxdyn.spaces.tables import dense
from jaxdyn.support.checks import require_memory

# Two stacks of matrices, for Σ_j left[j] ⊗ right[j].
Pair = tuple[np.ndarray, np.ndarray]

# Gauss's rule with so many nodes integrates a window to rounding.
NODES = 12


class Halves:
    """The two sides of a model, and the product terms between them."""

    def __init__(self, model: Hamiltonian, drive: Drive | ArrayLike, cut: Cut):
        if not isinstance(model, Hamiltonian):
            raise TypeError(
                f"The dressed interaction needs a Hamiltonian, got {type(model).__name__}."
            )
        lattice = self.lattice = model.lattice
        require_memory(
            16 * 8 * lattice.dim**2,
            f"An operator on {lattice.size} sites",
            "Use fewer sites, or first_order().",
            host=True,
        )
        self.sides = lattice.sides(cut)
        self.drive, self.drive_error = as_piecewise(drive, model.controls)
        self.models = [Cutter(model).model_on(side) for side in self.sides]
        self.parts = [
            np.array([dense(p.within(s), len(s), sublattice(lattice, s).dims) for p in model.parts])
            for s in self.sides
        ]
        splits = [
            Split(
                dense(p.crossing(self.sides[0]), lattice.size, lattice.local_dim),
                self.sides,
                lattice.local_dim,
            )
            for p in model.parts
        ]
        ranks = [int(np.sum(s.values > 1e-14 * s.values[0])) for s in splits]
        if not any(ranks):
            raise ValueError(f"No term crosses the cut {cut}. Check the cut.")
        self.owner = np.repeat(np.arange(len(ranks)), ranks)
        self.factors = [
            np.concatenate(x)
            for x in zip(*(s.factors(k) for s, k in zip(splits, ranks, strict=True)), strict=True)
        ]

    def amplitudes(self, times: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(times)), self.drive(times)])

    def unitaries(self, times: np.ndarray) -> list[np.ndarray]:
        """U_A and U_B at the sorted times."""
        size = 16 * 6 * len(times) * len(self.owner) * sum(m.lattice.dim**2 for m in self.models)
        require_memory(
            size,
            f"The sides at {len(times):,} times",
            "Raise the tolerance, or use fewer sites.",
            host=True,
        )
        return [np.asarray(unitaries(model, self.drive, times)) for model in self.models]

    def sample(self, times: np.ndarray, weights: np.ndarray) -> Pair:
        """The weighted integrand, as (times, terms, rows, rows) on each side."""
        a, b = (
            conjugated(x[None], u[:, None])
            for x, u in zip(self.factors, self.unitaries(times), strict=True)
        )
        return a * (weights[:, None] * self.amplitudes(times)[:, self.owner])[..., None, None], b

    def windows(self) -> np.ndarray:
        """Edges that include the drive's, and over which the dressing turns by at most 4."""
        schedule = jax.tree.map(np.asarray, schedule_of(self.drive))
        norms = sum(np.linalg.norm(parts, 2, axis=(1, 2)) for parts in self.parts)
        counts = np.ceil(
            schedule.widths * (np.abs(schedule.coefficients).sum(axis=1) @ norms) / 2
            + schedule.degree / 4
        )
        counts = np.maximum(counts, 1).astype(int) * (schedule.widths > 0)
        return np.append(0, np.cumsum(np.repeat(schedule.widths / np.maximum(counts, 1), counts)))

    def gauss(self, edges: np.ndarray, count: int) -> Pair:
        """Samples at `count` Gauss nodes in each window, whose sum is the integral."""
        nodes, weights = np.polynomial.legendre.leggauss(count)
        half = np.diff(edges)[:, None] / 2
        return self.sample(
            (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()
        )

    def summed(self, pair: Pair, error: float = 0.0) -> ProductSum:
        left, right = (x.reshape(-1, *x.shape[-2:]) for x in pair)
        return ProductSum(self.lattice, (Products(self.sides, left, right),), error)


def conjugated(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    return u.conj().swapaxes(-1, -2) @ x @ u


def span_of(matrices: np.ndarray) -> np.ndarray:
    """Orthonormal matrices that span a stack of them, up to rounding."""
    _, values, vh = host_svd(matrices.reshape(len(matrices), -1))
    return vh[values >= 1e-13 * values[0]].reshape(-1, *matrices.shape[1:])
