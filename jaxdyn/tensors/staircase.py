"""The gates of one step, and the bound on their product.

With U_i for the evolution of the sites from i on, U_0 = ⋯ W_1 W_0, where W_i = U_{i+1}† U_i. Each
W_i is taken exactly, under the true drive, on a window that begins at i. So the error of a step
is the sum of the light cones' bounds of those windows, and falls with a high power of its length.
The idea is that of Haah, Hastings, Kothari and Low (arXiv:1801.03922).
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxdyn.drives.schedule import Schedule
from jaxdyn.engine.advance import advance
from jaxdyn.engine.scheme import Scheme
from jaxdyn.locality.nodes import Nodes, nodes_of, strengths_of
from jaxdyn.locality.paths import Paths, Weighted, paths_from, shortest, weighted
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lindbladian import Model
from jaxdyn.model.terms import Terms
from jaxdyn.model.windows import Skeleton, groups_of, sliding_window
from jaxdyn.spaces.tables import hermitian_tables, vectorised
from jaxdyn.support.checks import is_traced
from jaxdyn.support.guards import nan_with
from jaxdyn.tensors.frames import Gates
from jaxdyn.tensors.guide import displaced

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


def range_of(model: Model) -> int:
    """The largest distance between two sites of one term, in their numbering."""
    return max((int(np.ptp(x.supports, axis=1).max()) for _, x in groups_of(model)), default=0)


def has_small_gates(model: Hamiltonian) -> bool:
    """Whether the gates that the range of the terms forces are small enough to work with."""
    reach, d = range_of(model), max(model.lattice.dims)
    sites = min(2 * reach + 1, model.lattice.size)
    return reach <= 1 or sites * math.log(d) <= math.log(_MOST_ROWS) + 1e-9


def unit_seconds(model: Hamiltonian, bond: int, tolerance: float) -> float:
    """An estimate for unit terms and a unit of time. It needs no number of the model."""
    return _overlap(model, nodes_of(model), bond, tolerance)[0]


def _overlap(
    model: Hamiltonian, nodes: Nodes, bond: int, tolerance: float
) -> tuple[float, int, int, float]:
    """The least time for unit terms; and for it the sites that gates share, their order and a
    step's time."""
    n, d = model.lattice.size, max(model.lattice.dims)
    reach = range_of(model)
    least = min(2 * reach, n - 1)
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
    return min(options)


def staircase_of(
    model: Hamiltonian, bond: int, tolerance: float
) -> tuple[Staircase, Complex[Array, "2 sites entries"], Weighted]:
    """The staircase, the entries of each window with and without its first site, and the paths."""
    nodes = nodes_of(model)
    _, shared, order, seconds = _overlap(model, nodes, bond, tolerance)
    skeleton, entries = sliding_window(model, shared)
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
        (sliding_window(moved, shared)[1] - entries, jnp.abs(every.strengths - paths.strengths))
    )


def _window(skeleton: Skeleton, entries: Array, hermitian_part: bool = False) -> Hamiltonian:
    model = skeleton.filled(jnp.ones(len(skeleton.groups)), entries)._closed
    if not hermitian_part:
        return model
    parts = [
        0.5 * Terms((*x.groups, *(group.adjoint() for group in x.groups))) for x in model.parts
    ]
    return Hamiltonian(model.lattice, parts[0], parts[1:])


def soundness(skeleton: Skeleton, entries: Array) -> Float[Array, ""]:
    """1 if the terms of every window are Hermitian, and otherwise NaN."""

    def total(own: Array) -> Array:
        parts, layout = vectorised(_window(skeleton, own))
        return hermitian_tables(layout, parts).real.sum()

    return nan_with(jax.vmap(total)(entries[0]).sum())


def gates_of(
    scheme: Scheme, skeleton: Skeleton, entries: Array, schedule: Schedule, hermitian_part: bool
) -> tuple[Gates, Float[Array, ""]]:
    """The gates over `schedule`, and the sum of their own errors."""
    one = jnp.eye(math.prod(skeleton.dims), dtype=complex)

    def transposed(own: Array) -> tuple[Array, Array]:
        return advance(scheme, _window(skeleton, own, hermitian_part), one, schedule)

    (whole, rest), errors = jax.vmap(jax.vmap(transposed))(entries)
    return rest[:, 0].conj() @ whole[:, 0].swapaxes(1, 2), errors.sum() * math.sqrt(len(one))
