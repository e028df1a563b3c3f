"""The gates of one step, and the bound on their product.

With U_i for the evolution of the sites from i on, U_0 = ⋯ W_1 W_0, where W_i = U_{i+1}† U_i. Each
W_i is taken exactly, under the true drive, on a window that begins at i. So the error of a step
is the sum of the light cones' bounds of those windows, and falls with a high power of its length.
"""

import collections
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxdyn._checks import is_traced
from jaxdyn.drives.schedule import Schedule
from jaxdyn.dynamics.choose import Method
from jaxdyn.dynamics.engine import advance
from jaxdyn.dynamics.operator.tables import hermitian_tables, vectorised
from jaxdyn.lightcone.nodes import Nodes, groups_of, nodes_of, strengths_of
from jaxdyn.lightcone.paths import Paths, Weighted, paths_from, shortest, weighted
from jaxdyn.lightcone.windows import Skeleton
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.terms import Terms
from jaxdyn.mps.frames import Gates
from jaxdyn.mps.guide import displaced

# The most rows of a gate that is chosen freely, and of one that the terms' range forces.
_ROWS, _MOST_ROWS = 256, 1024


class Staircase(NamedTuple):
    """The windows' common structure, and what a step is like.

    Attributes:
        order: The power of the step in the error for a unit of time.
        seconds: An estimate of the time that one step takes.
    """

    skeleton: Skeleton
    order: int
    seconds: float


def _paths(nodes: Nodes, site: int, shared: int, size: int) -> Paths:
    sites = np.arange(site, min(site + shared + 1, size))
    near = nodes.touching(sites)
    first, last = nodes.sites[near].min(axis=1), nodes.sites[near].max(axis=1)
    roots = near[(first == site) & (last > site)]
    return paths_from(nodes, roots, sites, near[(first < site) | (last == site)])


def _paths_of_gates(model: Hamiltonian, nodes: Nodes, shared: int) -> Weighted:
    """The paths out of each gate's window, with the strengths of `model`."""
    n = model.lattice.size
    paths = [_paths(nodes, site, shared, n) for site in range(n)]
    return weighted(paths, strengths_of(model, nodes))


def _overlap(
    model: Hamiltonian, nodes: Nodes, bond: int, tolerance: float
) -> tuple[int, int, float]:
    """The sites that gates share, their order and a step's time: the cheapest for unit terms."""
    n, d = model.lattice.size, max(model.lattice.dims)
    reach = int(np.ptp(nodes.sites, axis=1).max(initial=0))
    least = min(2 * reach, n - 1)
    if (least + 1) * math.log(d) > math.log(_MOST_ROWS) + 1e-9 and reach > 1:
        raise ValueError(
            f"bond= is for open chains with terms of short range, but one spans {reach + 1} sites "
            f"of dimension {d}. For rings, ladders and decaying terms use jaxdyn.lightcone."
        )
    options: list[tuple[float, int, int, float]] = []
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
        seconds = 1e-6 * n * (each + 0.15 * rows**2)
        options.append((steps * seconds, shared, k - 1 if k else 4, seconds))
    return min(options)[1:]


def staircase_of(
    model: Hamiltonian, bond: int, tolerance: float
) -> tuple[Staircase, Complex[Array, "2 sites entries"], Weighted]:
    """The staircase, the entries of each window with and without its first site, and the paths."""
    nodes = nodes_of(model)
    shared, order, seconds = _overlap(model, nodes, bond, tolerance)
    skeleton, entries = _windows(model, shared)
    return Staircase(skeleton, order, seconds), entries, _paths_of_gates(model, nodes, shared)


def shifts_of(
    model: Hamiltonian, staircase: Staircase, entries: Array, paths: Weighted
) -> tuple[Complex[Array, "2 sites entries"], Float[Array, "sites states parts"]]:
    """How the entries and the paths' strengths move with the terms that are differentiated."""
    if not is_traced(model):
        return jnp.zeros_like(entries), jnp.zeros_like(paths.strengths)
    nodes, shared = nodes_of(model), len(staircase.skeleton.dims) - 1
    # Leaves that are not traced stay as they are, and so do the nodes that they make.
    traced, others = eqx.partition(model, is_traced)
    moved = eqx.combine(lax.stop_gradient(displaced(traced)), others)
    every = _paths_of_gates(moved, nodes, shared)
    return lax.stop_gradient(
        (_windows(moved, shared)[1] - entries, jnp.abs(every.strengths - paths.strengths))
    )


def _windows(model: Hamiltonian, shared: int) -> tuple[Skeleton, Complex[Array, "2 sites entries"]]:
    n, d = model.lattice.size, max(model.lattice.dims)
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
    return skeleton, jnp.concatenate(entries, axis=-1)


def _window(skeleton: Skeleton, entries: Array, hermitian_part: bool = False) -> Hamiltonian:
    model = skeleton.filled(jnp.ones(len(skeleton.groups)), entries, None)[0]
    if not hermitian_part:
        return model
    parts = [
        0.5 * Terms((*x.groups, *(group.adjoint() for group in x.groups))) for x in model.parts
    ]
    return Hamiltonian(model.lattice, parts[0], parts[1:])


def soundness(skeleton: Skeleton, entries: Array) -> Float[Array, ""]:
    """1 if the terms of every window are Hermitian, and otherwise NaN."""

    def zero(own: Array) -> Array:
        parts, layout = vectorised(_window(skeleton, own))
        return 0 * hermitian_tables(layout, parts).real.sum()

    return 1 + jax.vmap(zero)(entries[0]).sum()


def gates_of(
    method: Method, skeleton: Skeleton, entries: Array, schedule: Schedule, hermitian_part: bool
) -> tuple[Gates, Float[Array, ""]]:
    """The gates over `schedule`, and the sum of their own errors."""
    one = jnp.eye(math.prod(skeleton.dims), dtype=complex)

    def transposed(own: Array) -> Any:
        return advance(method, _window(skeleton, own, hermitian_part), one, schedule)

    (whole, rest), errors = jax.vmap(jax.vmap(transposed))(entries)
    return rest[:, 0].conj() @ whole[:, 0].swapaxes(1, 2), errors.sum() * math.sqrt(len(one))
