"""Terms as short chains of tensors, and the exact machine of any sum of them."""

import collections
import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Inexact, Int

from jaxdyn.model.groups import TermGroup
from jaxdyn.model.names import matrix_of
from jaxdyn.model.terms import Terms
from jaxdyn.precision.linalg import host_svd
from jaxdyn.support.checks import AnyArray, array_module, is_traced, on_host
from jaxdyn.support.guards import handle_of, no_derivative
from jaxdyn.tensors.generators.blocks import AFTER, BEFORE, CROSSING, Block

Core = Complex[AnyArray, "left out in right"]

# A singular value under this share of the largest is rounding.
ROUNDING = 1e-14


class Strand(NamedTuple):
    """One operator on several supports. It has a core for each site of a support, which ascend."""

    cores: Sequence[Core]
    sites: Int[np.ndarray, "terms k"]
    strengths: Inexact[AnyArray, " terms"]


def strands_of(terms: Terms, d: int) -> Iterator[Strand]:
    """The terms, on sites that zeros pad to the dimension `d`."""
    for group in terms.groups:
        supports = np.array(group.supports)
        orders, which = np.unique(np.argsort(supports), axis=0, return_inverse=True)
        for number, order in enumerate(orders.tolist()):
            chosen = np.flatnonzero(which == number)
            strengths = on_host(group.strength)[chosen]
            if not is_traced(group.entries):
                cores = word_cores(group, order, d) if group.words else _split(group, order, d)
            elif group.words and len(order) > 1 and np.ptp(supports, axis=1).max() > 2:
                # Room for a change of each entry would multiply the channels of long terms.
                cores = word_cores(group, order, d)
                strengths = strengths + no_derivative(handle_of([group.entries]), True)
            else:
                cores = whole_cores(group, order, d)
            yield Strand(cores, supports[chosen][:, order], strengths)


def word_cores(group: TermGroup, order: Sequence[int], d: int) -> list[Core]:
    """A product of words. Its bonds are 1, however long it is."""
    weights = on_host(group.with_known_entries().entries)
    scale = (weights.conj() * on_host(group.entries)).sum() / (np.vdot(weights, weights) or 1)
    first, *others = (
        np.pad(matrix_of(group.words[i], group.dims[i]), (0, d - group.dims[i]))[None, :, :, None]
        for i in order
    )
    return [first * scale, *others]


def _legs(group: TermGroup, order: Sequence[int], d: int) -> AnyArray:
    """The matrix with the legs (out, in) of one site after another."""
    k, matrix = len(order), on_host(group.matrix)
    widths = [(0, d - own) for own in group.dims * 2]
    padded = array_module(matrix).pad(matrix.reshape(group.dims * 2), widths)
    return padded.transpose([x for i in order for x in (i, i + k)])


def whole_cores(group: TermGroup, order: Sequence[int], d: int) -> list[Core]:
    """Any matrix, whole on its middle site. Identities bring it the legs of the others."""
    before, after = len(order) // 2, (len(order) - 1) // 2
    opening = [np.eye(d ** (2 * i + 2)).reshape(d ** (2 * i), d, d, -1) for i in range(before)]
    closing = [np.eye(d ** (2 * i + 2)).reshape(-1, d, d, d ** (2 * i)) for i in range(after)]
    return [*opening, _legs(group, order, d).reshape(d ** (2 * before), d, d, -1), *closing[::-1]]


def _split(group: TermGroup, order: Sequence[int], d: int) -> list[Core]:
    """A known matrix, with the least bonds."""
    rest, cores = np.asarray(_legs(group, order, d)).reshape(1, -1), []
    rest = rest if rest.imag.any() else rest.real
    for _ in order[1:]:
        u, values, vh = host_svd(rest.reshape(len(rest) * d * d, -1))
        rank = max(int(np.sum(values > ROUNDING * values[0])), 1)
        cores.append(u[:, :rank].reshape(-1, d, d, rank))
        rest = values[:rank, None] * vh[:rank]
    return [*cores, rest.reshape(-1, d, d, 1)]


class _Term(NamedTuple):
    """The numbers of its cores, on each site from its first to its last."""

    first: int
    cores: list[int]


class _Machine(NamedTuple):
    """For each use of a core: (site, left channel, right channel, core, term or −1)."""

    uses: list[tuple[int, int, int, int, int]]
    widths: Int[np.ndarray, " sites+1"]


def exact_block(strands: Sequence[Strand], sites: int, d: int) -> Block:
    """The sum, with nothing left out. Its channels depend on no strength, so those may be traced.

    Terms that begin alike share their channels, and so do terms that end alike.
    """
    if not strands:
        return Block.empty(sites, d)
    cores, terms = _spelled(strands, d)
    machines = (_machine(terms, cores, sites, middle) for middle in (sites - 1, sites // 2))
    uses, widths = min(machines, key=lambda x: x.widths.max())
    # A core is a small matrix of operators, and each of those that is not zero is an entry.
    filled = [
        np.argwhere(np.ones(x.shape[::3]) if is_traced(x) else np.any(x, axis=(1, 2)))
        for x in cores
    ]
    letters = [x[at[:, 0], :, :, at[:, 1]] for x, at in zip(cores, filled, strict=True)]
    firsts = np.cumsum([0, *map(len, filled)]).tolist()
    entries = np.array(
        [
            (site, left + row, right + column, firsts[core] + k, term)
            for site, left, right, core, term in uses
            for k, (row, column) in enumerate(filled[core].tolist())
        ],
        int,
    ).reshape(-1, 5)
    strengths = [*(x.strengths for x in strands), np.ones(1)]
    factors = array_module(*strengths).concatenate(strengths)[entries[:, 4], None, None]
    values = array_module(*letters).concatenate(letters)[entries[:, 3]] * factors
    return Block(entries[:, :3], values + 0j, widths)


def _spelled(strands: Sequence[Strand], d: int) -> tuple[list[Core], list[_Term]]:
    """The distinct cores, and each term in their numbers. Identities fill its gaps."""
    cores: list[Core] = []
    numbers: dict[Hashable, int] = {}

    def number(core: Core) -> int:
        key = len(cores) if is_traced(core) else (core.shape, (core + 0j).tobytes())
        if key not in numbers:
            numbers[key] = len(cores)
            cores.append(core)
        return numbers[key]

    terms = []
    for strand in strands:
        own = [number(core) for core in strand.cores]
        gaps = [
            number(np.einsum("ab,oi->aoib", np.eye(core.shape[-1]), np.eye(d)))
            for core in strand.cores[:-1]
        ]
        for support in strand.sites.tolist():
            spelling = own[:1]
            for k, (site, following) in enumerate(itertools.pairwise(support)):
                spelling += [gaps[k]] * (following - site - 1) + [own[k + 1]]
            terms.append(_Term(support[0], spelling))
    return cores, terms


def _machine(terms: Sequence[_Term], cores: Sequence[Core], sites: int, middle: int) -> _Machine:
    """A tree of beginnings and a tree of endings. A term joins them near `middle`."""
    widths, uses = [0] * (sites + 1), []
    trees: dict[str, dict[tuple[int, int, int], int]] = collections.defaultdict(dict)
    for number, (first, spelling) in enumerate(terms):
        joint = min(max(middle - first, 0), len(spelling) - 1)
        left, right = BEFORE, AFTER
        for site, core in enumerate(spelling[:joint], first):
            if (key := (site, left, core)) not in trees["beginnings"]:
                trees["beginnings"][key] = CROSSING + widths[site + 1]
                widths[site + 1] += cores[core].shape[-1]
                uses.append((site, left, trees["beginnings"][key], core, -1))
            left = trees["beginnings"][key]
        for site, core in reversed([*enumerate(spelling, first)][joint + 1 :]):
            if (key := (site, right, core)) not in trees["endings"]:
                trees["endings"][key] = CROSSING + widths[site]
                widths[site] += cores[core].shape[0]
                uses.append((site, trees["endings"][key], right, core, -1))
            right = trees["endings"][key]
        uses.append((first + joint, left, right, spelling[joint], number))
    return _Machine(uses, np.array(widths))


def dissipators(jump: Strand) -> Iterator[Strand]:
    """ρ → LρL† − ½ L†Lρ − ½ ρL†L for each term L, on sites with the index ket + d · bra."""
    xp, rates = array_module(*jump.cores), (jump.strengths * jump.strengths.conj()).real
    one = np.eye(jump.cores[0].shape[1])

    def each(formula: str, *others: np.ndarray) -> list[Core]:
        return [
            xp.einsum(formula, x.conj(), x, *others).reshape(len(x) ** 2, one.size, one.size, -1)
            for x in jump.cores
        ]

    yield Strand(each("apqb,crsd->acprqsbd"), jump.sites, rates)
    yield Strand(each("axrb,cxsd,pq->acprqsbd", one), jump.sites, -rates / 2)
    yield Strand(each("axqb,cxpd,rs->acprqsbd", one), jump.sites, -rates / 2)
