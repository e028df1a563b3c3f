"""The gates of one step, and the bound on their product.

With U_i for the evolution of the sites from i on, U_0 = ⋯ W_1 W_0, where W_i = U_{i+1}† U_i. Each
W_i is taken exactly, under the true drive, on a window that begins at i. So the error of a step
is the sum of the light cones' bounds of those windows, and falls with a high power of its length.
"""

import collections
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxdyn.drives.schedule import Schedule
from jaxdyn.dynamics.choose import Method
from jaxdyn.dynamics.engine import advance
from jaxdyn.lightcone.nodes import Nodes, groups_of, nodes_of, strengths_of
from jaxdyn.lightcone.paths import Paths, Weighted, paths_from, shortest, weighted
from jaxdyn.lightcone.windows import Skeleton
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.mps.frames import Gates

# The most rows of a gate that is chosen freely, and of one that the terms' range forces.
_ROWS, _MOST_ROWS = 256, 1024


class Staircase(NamedTuple):
    """The windows' common structure, and the power of the step in the error for a unit of time."""

    skeleton: Skeleton
    order: int


def _paths(nodes: Nodes, site: int, shared: int, size: int) -> Paths:
    sites = np.arange(site, min(site + shared + 1, size))
    near = nodes.touching(sites)
    first, last = nodes.sites[near].min(axis=1), nodes.sites[near].max(axis=1)
    roots = near[(first == site) & (last > site)]
    return paths_from(nodes, roots, sites, near[(first < site) | (last == site)])


def _overlap(model: Hamiltonian, nodes: Nodes, bond: int, tolerance: float) -> tuple[int, int]:
    """How many sites the gates share, and their order: the cheapest for terms of unit size."""
    n, d = model.lattice.size, max(model.lattice.dims)
    reach = int(np.ptp(nodes.sites, axis=1).max(initial=0))
    least = min(2 * reach, n - 1)
    if (least + 1) * math.log(d) > math.log(_MOST_ROWS) + 1e-9 and reach > 1:
        raise ValueError(
            f"bond= is for open chains with terms of short range, but one spans {reach + 1} sites "
            f"of dimension {d}. For rings, ladders and decaying terms use jaxdyn.lightcone."
        )
    options: list[tuple[float, int, int]] = []
    for shared in range(min(reach, n - 1), n):
        rows = d ** (shared + 1)
        if options and rows > (_MOST_ROWS if shared <= least else _ROWS):
            break
        sample = np.unique(np.linspace(0, n - 1, 32).astype(int)).tolist()
        lengths = [shortest(_paths(nodes, site, shared, n)) for site in sample]
        k = min((x for x in lengths if x), default=0)
        log_error = math.log(n / tolerance) + k * math.log(3) - math.lgamma(k + 1)
        steps = max(math.exp(min(log_error / (k - 1), 50)), 1) if k else 1
        # Microseconds for a site: the SVD, the products, and making the gate.
        each = 100 + 3e-3 * (bond * d) ** 3 + (1e-3 * bond * d + 4e-4 * rows) * bond**2 * rows
        options.append((steps * (each + 0.15 * rows**2), shared, k - 1 if k else 4))
    return min(options)[1:]


def staircase_of(
    model: Hamiltonian, bond: int, tolerance: float
) -> tuple[Staircase, Complex[Array, "2 sites entries"], Weighted]:
    """The staircase, the entries of each window with and without its first site, and the paths."""
    nodes, n, d = nodes_of(model), model.lattice.size, max(model.lattice.dims)
    shared, order = _overlap(model, nodes, bond, tolerance)
    # Terms of one shape, wherever they lie, become one group with entries for each site.
    shapes = collections.defaultdict(list)
    for part, group in groups_of(model):
        group, supports = group.padded(d), np.array(group.supports)
        firsts = supports.min(axis=1)
        patterns, which = np.unique(supports - firsts[:, None], axis=0, return_inverse=True)
        for k, pattern in enumerate(patterns.tolist()):
            chosen = np.flatnonzero(which.ravel() == k)
            own = group.strength[chosen, None] * group.entries.ravel()[None]
            shapes[part, tuple(pattern), group.shifts].append((firsts[chosen], own))
    groups, entries = [], [jnp.zeros((2, n, 0), complex)]
    for (part, pattern, shifts), members in shapes.items():
        firsts, values = (
            xp.concatenate(x) for xp, x in zip((np, jnp), zip(*members, strict=True), strict=True)
        )
        table = jnp.zeros((n + shared, values.shape[1]), complex).at[firsts].add(values)
        for offset in range(shared + 1 - max(pattern)):
            groups.append((part, (tuple(x + offset for x in pattern),), shifts, d, None))
            entries.append(table[None, offset : offset + n] * np.array([[[1]], [[offset > 0]]]))
    skeleton = Skeleton((d,) * (shared + 1), len(model.parts), tuple(groups))
    paths = [_paths(nodes, site, shared, n) for site in range(n)]
    every = weighted(paths, strengths_of(model, nodes))
    return Staircase(skeleton, order), jnp.concatenate(entries, axis=-1), every


def gates_of(
    method: Method, skeleton: Skeleton, entries: Array, schedule: Schedule
) -> tuple[Gates, Float[Array, ""]]:
    """The gates over `schedule`, and the sum of their own errors."""
    one = jnp.eye(math.prod(skeleton.dims), dtype=complex)

    def transposed(own: Array) -> Any:
        model = skeleton.filled(jnp.ones(len(skeleton.groups)), own, None)[0]
        return advance(method, model, one, schedule)

    (whole, rest), errors = jax.vmap(jax.vmap(transposed))(entries)
    return rest[:, 0].conj() @ whole[:, 0].swapaxes(1, 2), errors.sum() * math.sqrt(len(one))
