"""The light cone's bound on paths, for the junctions of a chain.

Under a Lindbladian the operator that spreads is a map. A step of a path is then a commutator with
[h, ·] or with a dissipator, of diamond norm 2‖h‖ or 2‖L‖². Between steps it is conjugated by the
channel of some terms on B, whose inverses over the whole time have a norm within the `growth`.
"""

import math

import numpy as np
from jaxtyping import Float

from jaxdyn.locality.nodes import nodes_of, strengths_of
from jaxdyn.locality.paths import CELLS, Cells, Weighted, leak, paths_from, weighted
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lindbladian import Lindbladian, Model
from jaxdyn.model.terms import Terms, terms
from jaxdyn.mpo.chain import Chain


def _stand_in(model: Model) -> Hamiltonian:
    """Terms with the norms of a model's generators, which commute no more than those do."""
    if not isinstance(model, Lindbladian):
        return model
    losses = Terms()
    for group in model.jumps.groups:
        rows = group.written_out().entries.shape[-1]
        generic = np.random.default_rng(len(losses.groups)).normal(size=(rows, rows))
        generic = (generic + generic.T) / np.linalg.norm(generic + generic.T, 2)
        rates = np.abs(np.asarray(group.strength) * np.linalg.norm(group.matrix, 2)) ** 2
        losses += terms(generic, group.supports, rates)
    drift, *controls = (2 * part for part in model.hamiltonian.parts)
    return Hamiltonian(model.lattice, drift + 2 * losses, controls)


def even_cells(sizes: Float[np.ndarray, " parts"]) -> Cells:
    """Cells for amplitudes that stay within sizes/duration. They have no direction in time."""
    return np.broadcast_to(np.diag(sizes) / CELLS, (CELLS, len(sizes), len(sizes)))


class Spread:
    """Bounds on ∫∫ ‖[V_BC(s), V_AB(s')]‖, for s' < s, with the terms on B acting between."""

    def __init__(self, chain: Chain):
        model, schedule = _stand_in(chain.model), chain.schedule
        self.chain, self.nodes = chain, nodes_of(model)
        self.strengths = strengths_of(model, self.nodes)
        counts = np.ceil(CELLS * schedule.widths / max(schedule.widths.sum(), 1e-300)).astype(int)
        steps = schedule.coefficients * (schedule.widths / np.maximum(counts, 1))[:, None, None]
        self.cells = np.repeat(steps, counts, axis=0) if counts.any() else steps

    def bound(self, middle: range, cells: Cells | None = None) -> float:
        """That for B = `middle`, under the chain's drive or under other `cells`."""
        cells, chain = self.cells if cells is None else cells, self.chain
        beyond = np.arange(middle.stop, min(middle.stop + chain.range, chain.size))
        near = self.nodes.touching(beyond)
        crosses = self.nodes.sites[near].min(axis=1) < middle.stop
        if not crosses.any():
            return 0.0
        sites = np.append(beyond, middle[::-1])
        paths = weighted(
            [paths_from(self.nodes, near[crosses], sites, near[~crosses])], self.strengths
        )
        found = float(leak(Weighted(*(x[0] for x in paths)), cells))
        growth = chain.growth(middle, "loss", np.abs(cells[..., 0]).sum())
        return found * growth if found < 2 else math.inf
