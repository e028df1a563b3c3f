"""The products that a jump operator L enters. A *collective* one is a sum of terms, Σ_a L_a."""

import collections
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jaxdyn.model.groups import MAX_ROWS, Shift, Support, TermGroup, shifted
from jaxdyn.model.lattice import compact
from jaxdyn.model.terms import Terms


class _Diagonal(NamedTuple):
    """An operator with one entry in each row, M[i, i + shift], on these sites."""

    sites: Support
    shift: Shift
    entries: Complex[Array, " rows"]


def _diagonals(jump: Terms) -> Iterator[_Diagonal]:
    for group, index, support in jump.each():
        entries = group.written_out().entries * group.strength[index]
        for shift, row in zip(group.shifts, entries, strict=True):
            yield _Diagonal(support, shift, row)


def _widened(x: _Diagonal, sites: Support, dims: Sequence[int]) -> _Diagonal:
    shape, moves = [dims[site] for site in sites], dict(zip(x.sites, x.shift, strict=True))
    digits = np.indices(shape).reshape(len(sites), -1)[[sites.index(site) for site in x.sites]]
    rows = np.ravel_multi_index(tuple(digits), [dims[site] for site in x.sites])
    return _Diagonal(sites, tuple(moves.get(site, 0) for site in sites), x.entries[rows])


def _summed(diagonals: Iterator[_Diagonal], dims: Sequence[int]) -> Terms:
    """One term for each support."""
    sums: dict[Support, dict[Shift, Array]] = collections.defaultdict(dict)
    for sites, shift, entries in diagonals:
        sums[sites][shift] = sums[sites].get(shift, 0) + entries
    groups = []
    for sites, rows in sums.items():
        numbers = (jnp.stack(list(rows.values())), jnp.ones(1))
        shape = compact([dims[site] for site in sites])
        groups.append(TermGroup(*numbers, (sites,), tuple(rows), shape, None))
    return Terms(tuple(groups))


def as_one_term(jump: Terms, dims: Sequence[int]) -> Terms:
    """The sum as a single term on all its sites, for methods that need to know where it acts."""
    sites = tuple(sorted({site for _, _, support in jump.each() for site in support}))
    if math.prod(dims[site] for site in sites) ** 2 > MAX_ROWS:
        raise ValueError(
            f"A collective jump on {len(sites)} sites is not local, and this method needs local "
            "terms."
        )
    with jax.ensure_compile_time_eval():
        return _summed((_widened(x, sites, dims) for x in _diagonals(jump)), dims)


def offset(group: TermGroup, *offsets: int) -> tuple[Support, ...]:
    """Each support of the group, as one copy of its sites for each offset."""
    return tuple(tuple(site + k for k in offsets for site in support) for support in group.supports)


def each_alone(group: TermGroup, n: int) -> tuple[Terms, Terms]:
    """`pairs_of`, summed over a group of independent jumps on a lattice of n sites."""
    group = group.written_out()
    d, rate = group.dims, (group.strength * group.strength.conj()).real
    pairs = list(itertools.product(group.shifts, repeat=2))
    entries, both = jnp.kron(group.entries.conj(), group.entries), tuple(a + b for a, b in pairs)
    sandwich = TermGroup(entries, rate, offset(group, 0, n), both, compact(d + d), None)
    shifts = tuple(sorted({tuple((np.subtract(b, a) % d).tolist()) for a, b in pairs}))
    square = group.matrix.conj().T @ group.matrix
    loss = square[np.arange(len(square))[None], np.stack([shifted(s, d) for s in shifts])]
    losses = TermGroup(loss, rate, group.supports, shifts, group.local_dim, None)
    return Terms((sandwich,)), Terms((losses,))


def pairs_of(jump: Terms, dims: tuple[int, ...]) -> tuple[Terms, Terms]:
    """ρ → LρL† on the bra sites and then the kets, and L†L, as terms on each pair of supports."""
    n, pairs = len(dims), list(itertools.product(_diagonals(jump), repeat=2))

    def sandwich(a: _Diagonal, b: _Diagonal) -> _Diagonal:
        entries = jnp.outer(a.entries.conj(), b.entries).ravel()
        return _Diagonal((*a.sites, *(site + n for site in b.sites)), a.shift + b.shift, entries)

    def product(a: _Diagonal, b: _Diagonal) -> _Diagonal:
        sites = tuple(sorted({*a.sites, *b.sites}))
        a, b, shape = _widened(a, sites, dims), _widened(b, sites, dims), [dims[x] for x in sites]
        entries = (a.entries.conj() * b.entries)[shifted(tuple(-s for s in a.shift), shape)]
        return _Diagonal(sites, tuple((np.subtract(b.shift, a.shift) % shape).tolist()), entries)

    return (
        _summed(itertools.starmap(sandwich, pairs), dims * 2),
        _summed(itertools.starmap(product, pairs), dims),
    )
