"""From one insertion of the dressed interaction to s of them, by accuracy shells.

Level q follows B(x) in 2^q windows, each with the nested commutators up to order q as its left
factors. Shell q is level q less level q − 1. Its *index* j is how many powers of e it is smaller
than shell 0, so that a tuple of shells is smaller by the sum of its indices.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from numpy.polynomial import legendre

from jaxdyn.cutcount.halves import NODES, Halves, Pair, conjugated, span_of
from jaxdyn.cutcount.norms import cardinal_sizes, norms_above
from jaxdyn.support.checks import require_memory

MAX_LEVEL = 10

# An operator at the Gauss nodes of each panel of time, times the panel's half width.
Samples = Complex[np.ndarray, "panels nodes dim dim"]


def levels_of(halves: Halves) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each level, the edges of its windows, and the orthonormal left factors of each."""
    words, duration = halves.factors[0], halves.windows()[-1]
    for order in range(MAX_LEVEL + 1):
        # To this order in its Dyson series, the left factor stays in the span of the nested
        # commutators of the parts, whatever the drive does within a window.
        basis, edges = span_of(words), np.linspace(0, duration, 2**order + 1)
        middles = halves.unitaries((edges[1:] + edges[:-1]) / 2)[0]
        yield edges, conjugated(basis[None], middles[:, None])
        words = np.concatenate([basis, *(h @ basis - basis @ h for h in halves.parts[0])])


def _projected(edges: np.ndarray, left: np.ndarray, panels: np.ndarray, a: np.ndarray) -> Pair:
    """The window of each panel, and the components of its samples `a` along the left factors."""
    window = np.searchsorted(edges, (panels[1:] + panels[:-1]) / 2) - 1
    return window, np.einsum("pkab,p...ab->p...k", left[window].conj(), a, optimize=True)


def window_levels(halves: Halves) -> Iterator[Pair]:
    """The integral of each level, as product terms."""
    for edges, left in levels_of(halves):
        panels = np.union1d(halves.windows(), edges)
        a, b = (x.reshape(len(panels) - 1, -1, *x.shape[-2:]) for x in halves.gauss(panels, NODES))
        window, shares = _projected(edges, left, panels, a)
        right = np.zeros((*left.shape[:2], *b.shape[-2:]), complex)
        np.add.at(right, window, np.einsum("pnk,pnab->pkab", shares, b, optimize=True))
        yield left, right


class Product(NamedTuple):
    """The kept part of a time-ordered product, and the exact one, with the first side first.

    Attributes:
        terms: The product terms of all the kept tuples.
        finest_terms: Those with the finest kept level at every insertion.
    """

    matrix: np.ndarray
    exact: np.ndarray
    bound: float
    terms: int
    finest_terms: int


def _rule() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weights; the integrals of each cardinal function up to each node; and of its size."""
    nodes, weights = legendre.leggauss(NODES)
    cardinal = np.linalg.inv(legendre.legvander(nodes, NODES - 1))
    return (
        weights,
        legendre.legval(nodes, legendre.legint(cardinal, lbnd=-1)).T,
        cardinal_sizes(nodes),
    )


def _ordered(shells: list[Samples], indices: list[int], insertions: int, most: int) -> np.ndarray:
    """The time-ordered integrals of all tuples whose indices sum to at most `most`, added."""
    weights, partial, _ = _rule()
    start = np.eye(shells[0].shape[-1], dtype=complex)
    # The integrals so far, by their number of insertions and their total index.
    so_far: list[dict[int, np.ndarray]] = [{} for _ in range(insertions)]
    for panel in zip(*shells, strict=True):
        inner = {0: start}
        for done in so_far:
            slopes: dict[int, np.ndarray] = {}
            for (total, y), (j, shell) in itertools.product(
                inner.items(), zip(indices, panel, strict=True)
            ):
                if total + j <= most:
                    slopes[total + j] = slopes.get(total + j, 0) + shell @ y
            inner = {j: done.get(j, 0) + np.tensordot(partial, x, 1) for j, x in slopes.items()}
            done |= {j: done.get(j, 0) + np.tensordot(weights, x, 1) for j, x in slopes.items()}
    return sum(so_far[-1].values(), 0 * start)


def _sampled(halves: Halves, levels: list[tuple[np.ndarray, np.ndarray]]) -> list[Samples]:
    """The shells, and last of all what they leave of the exact operator."""
    base = halves.windows()
    # A product of several insertions turns faster than one does.
    panels = np.union1d(np.union1d(base, (base[1:] + base[:-1]) / 2), levels[-1][0])
    size = 16 * NODES * len(panels) * halves.lattice.dim**2 * (len(levels) + 4)
    require_memory(size, "The shells", "Raise error=, or use fewer sites.", host=True)
    a, b = (x.reshape(len(panels) - 1, NODES, *x.shape[1:]) for x in halves.gauss(panels, NODES))
    a, dim = a / _rule()[0][:, None, None, None], halves.lattice.dim
    lefts = []
    for edges, left in levels:
        window, shares = _projected(edges, left, panels, a)
        lefts.append(np.einsum("pntk,pkab->pntab", shares, left[window], optimize=True))
    return [
        np.einsum("pntab,pntcd->pnacbd", x, b).reshape(-1, NODES, dim, dim)
        for x in np.diff([*lefts, a], axis=0, prepend=0)
    ]


def _by_total(values: list[float], indices: list[int], insertions: int) -> Float[np.ndarray, " j"]:
    """For each total index, the sum over its tuples of the products of their values."""
    one, total = np.bincount(indices, values), np.ones(1)
    for _ in range(insertions):
        total = np.convolve(total, one)
    return total


def time_ordered(halves: Halves, insertions: int, allowed: float) -> Product:
    """∫ B(x_1) ⋯ B(x_s) over x_1 > … > x_s, from the tuples that a bound of `allowed` needs.

    The tuples that are dropped are closed under reordering, so their norms add up to at most
    Σ Π_a ∫‖shell_a‖dx / s!.
    """
    levels, bound = [], math.inf
    for level in levels_of(halves):
        levels.append(level)
        shells = _sampled(halves, levels)
        *sizes, rest = (float(np.sum(norms_above(x) @ _rule()[2])) for x in shells)
        rest, share = rest + 1e-13 * sum(sizes), 1 / math.factorial(insertions)
        bound = share * insertions * rest * (sum(sizes) + rest) ** (insertions - 1)
        if bound <= allowed / 2:
            break
    else:
        raise ValueError(f"The shells get no closer than {2 * bound:.1g}. Raise error=.")
    indices = [
        round(math.log(max((sizes[0] + rest) / (x + 1e-300), 1))) if x else 40 for x in sizes
    ]
    dropped = np.append(np.cumsum(_by_total(sizes, indices, insertions)[::-1])[::-1], 0)[1:] * share
    most = int(np.argmax(bound + dropped <= allowed))
    counts = [math.prod(left.shape[:2]) for _, left in levels]
    # A shell has the left factors of two levels.
    each = _by_total(np.add(counts, [0, *counts[:-1]]).tolist(), indices, insertions)
    finest = max((n for n, j in zip(counts, indices, strict=True) if j <= most), default=0)
    return Product(
        _ordered(shells[:-1], indices, insertions, most),
        _ordered([np.sum(shells, axis=0)], [0], insertions, 0),
        float(bound + dropped[most]),
        round(each[: most + 1].sum()),
        finest**insertions,
    )
