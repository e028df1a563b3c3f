"""The commutator integral of a junction, from dense matrices on B.

The commutator is interpolated, with a remainder from Cauchy's estimate. The norm of the interpolant
is at most Σ |ℓ_k(s)| ‖M_k‖, so no step relies on the norm itself being smooth. Its squared
Frobenius norm is a polynomial, which for a static model Gauss's rule integrates exactly, and
Cauchy–Schwarz then loses less.
"""

import functools
import math
from collections.abc import Callable, Iterable

import jax
import numpy as np
from numpy.polynomial import legendre

from jaxdyn.cutcount.norms import Split, cardinal_sizes, norms_above
from jaxdyn.drives.polynomial import chebyshev_nodes
from jaxdyn.drives.schedule import Schedule
from jaxdyn.engine.stepping import substeps
from jaxdyn.mpo.chain import Chain

# The most multiplications to spend on one junction, and the products that a norm costs.
_MAX_WORK, _OPERATOR_WORK, _DIAMOND_WORK = 1.5e11, 2, 20
_RADIUS, _REACH = 4.0, 3.0

Sizes = Callable[[np.ndarray], np.ndarray]


def _edge(chain: Chain, cut: int) -> list[tuple[np.ndarray, range]]:
    """The terms across a cut, with their sites: a sum for each part, at its peak."""
    sites, sums = chain.around(range(cut, cut)), dict[int, np.ndarray]()
    for term in chain.across(cut):
        if peak := chain.peaks[term.part]:
            sums[term.part] = sums.get(term.part, 0) + peak * chain.embedded(term, sites)
    return [(x, sites) for x in sums.values()]


def _factors(chain: Chain, matrix: np.ndarray, sites: range, middle: range) -> list[np.ndarray]:
    """The factors on B of an edge's terms, times the norms of those outside it."""
    is_left = sites.start < middle.start
    count = (middle.start if is_left else middle.stop) - sites.start
    split = Split(
        matrix,
        (tuple(range(count)), tuple(range(count, len(sites)))),
        chain.dims[sites.start : sites.stop],
    )
    pairs = split.factors(int(np.sum(split.values > 1e-15 * split.values[0])))
    outside = sites[:count] if is_left else sites[count:]
    return [
        chain.padded(inner, sites[count:] if is_left else sites[:count], middle)
        * chain.norm(outer, outside)
        for outer, inner in zip(*(pairs if is_left else pairs[::-1]), strict=True)
    ]


def _sizes(chain: Chain, sites: range, frobenius: bool, matrices: np.ndarray) -> np.ndarray:
    """Bounds on the norms of a stack of operators or maps."""
    if chain.is_channel:
        flat = matrices.reshape(-1, *matrices.shape[-2:])
        return np.reshape([chain.norm(x, sites) for x in flat], matrices.shape[:-2])
    if frobenius:
        return np.linalg.norm(matrices, axis=(-2, -1)) / math.sqrt(matrices.shape[-1])
    return norms_above(matrices)


@jax.jit
def _halvings(schedule: Schedule, norms: jax.Array) -> tuple[jax.Array, jax.Array]:
    halvings = substeps.short_enough(schedule, norms, _RADIUS, _REACH).argmax(axis=0)
    return halvings, substeps.rates(schedule, norms, _RADIUS)[halvings, np.arange(len(halvings))]


def _pieces(chain: Chain, middle: range) -> tuple[np.ndarray, float, float]:
    """The widths of short pieces; an ellipse about each; and how far a dressed term grows on it."""
    norms, schedule = np.zeros(len(chain.exposure)), chain.schedule
    for term in chain.within(middle):
        norms[term.part] += term.norm
    halvings, rates = map(np.asarray, _halvings(schedule, norms))
    counts = 2**halvings * (schedule.widths > 0)
    widths = np.repeat(schedule.widths / np.maximum(counts, 1), counts)
    action = float(np.max(np.repeat(rates, counts) * widths))
    # A pulse is constant on each piece, so its ellipse may be as large as suits it.
    radius = _RADIUS if schedule.degree else float(np.clip(2 / (action + 1e-9), _RADIUS, 1e3))
    return widths, 4 * radius - 4, math.exp(2 * radius * action)


def commutator_bound(
    chain: Chain, middle: range, frobenius: bool, aim: float, most: float
) -> float:
    """The double integral; or infinity if it would take too long, or looks to be over `most`.

    The remainder of the interpolation is well under `aim`. Edges with several product terms are
    taken whole if that is affordable, since their norms add up to more than that of their sum.
    """
    if chain.rows(middle) > 1024:
        return math.inf
    whole, edges = chain.around(middle), [_edge(chain, cut) for cut in (middle.start, middle.stop)]
    left, right = (
        np.array([x for own in edge for x in _factors(chain, *own, middle)]) for edge in edges
    )

    # Cauchy's estimate sets how many nodes each piece of time needs.
    growth, (widths, ellipse, stretch) = chain.growth(middle, "loss"), _pieces(chain, middle)
    strength = math.prod(_sizes(chain, middle, False, x).sum() for x in (left, right))
    remainder = 200 * growth**3 * strength * widths.sum() ** 2 * stretch
    count = max(math.ceil(math.log(100 * remainder / aim + 1) / math.log(ellipse)), 2)
    nodes, static = count * len(widths), chain.is_static

    # The work that is left for one commutator decides whether the edges are taken whole.
    each = _DIAMOND_WORK if chain.is_channel else 1 if frobenius else _OPERATOR_WORK
    room, sites = _MAX_WORK / (each * (nodes if static else nodes**2 / 2)), middle
    parts = len(edges[0]) * len(edges[1])
    if (
        len(left) * len(right) > parts
        and not chain.is_channel
        and 8 * parts * chain.rows(whole) ** 3 <= room
    ):
        left, right = (np.array([chain.padded(*own, whole) for own in edge]) for edge in edges)
        sites = whole
    if len(left) * len(right) * chain.rows(sites) ** 3 > room:
        return math.inf
    frobenius &= not chain.is_channel
    sizes = functools.partial(_sizes, chain, sites, frobenius)
    by_squares = frobenius and static
    times, weights = _quadrature(widths, count, by_squares)
    evolved = np.array(
        [chain.padded(u, middle, sites) for u in chain.propagators(middle, times.ravel())]
    )
    back = np.linalg.inv(evolved) if chain.is_channel else evolved.conj().swapaxes(1, 2)
    if static:
        moved = (a @ right @ b for a, b in zip(back, evolved, strict=True))
        total = _static(left, moved, weights * (widths.sum() - times), sizes, by_squares)
    else:
        early, late = (back[:, None] @ x @ evolved[:, None] for x in (left, right))
        total = growth * _driven(early, late, weights, sizes, most)
    return float(total) + remainder * ellipse**-count


def _quadrature(widths: np.ndarray, count: int, gauss: bool) -> tuple[np.ndarray, np.ndarray]:
    """Times and weights, of shape (pieces, count): Gauss's, or ∫|ℓ_k| at Chebyshev's nodes."""
    if gauss:
        nodes, weights = legendre.leggauss(count)
    else:
        weights = cardinal_sizes(nodes := -chebyshev_nodes(count))
    times = (np.cumsum(widths) - widths)[:, None] + widths[:, None] * (nodes + 1) / 2
    return times, np.outer(widths / 2, weights)


def _static(
    left: np.ndarray, moved: Iterable[np.ndarray], weights: np.ndarray, sizes: Sizes, squares: bool
) -> float:
    """The sum over single nodes, since only the difference of the two times matters."""
    found = np.array([sizes(left[:, None] @ x - x @ left[:, None]) for x in moved])
    found, weights = found.reshape(*weights.shape, -1), weights[..., None]
    if squares:
        return np.sqrt(weights.sum(axis=1) * (weights * found**2).sum(axis=1)).sum()
    return (weights * found).sum()


def _driven(
    early: np.ndarray, late: np.ndarray, weights: np.ndarray, sizes: Sizes, most: float
) -> float:
    """The sum over pairs of nodes. V_BC is the later one, since U_BC acts first in the product."""
    count = weights.shape[1]

    def total(weights: np.ndarray, stride: int) -> float:
        found = 0.0
        for k in range(len(late) - 1, -1, -stride):
            before = slice(0, (k // count + 1) * count, stride)
            for x in late[k]:
                each = sizes(x @ early[before] - early[before] @ x).sum(axis=1)
                found += weights[k] * weights[before] @ each
        return found

    # A few nodes show whether all of them could be of use.
    stride = len(late) // 16
    if stride > 1 and total(np.full(len(late), weights.mean() * stride), stride) > 2 * most:
        return math.inf
    return total(weights.ravel(), 1)
