"""Known couplings of two sites, with as few channels as an error allows.

Across each bond the couplings form a matrix: operators on the left against operators on the right.
Its leading singular vectors are the channels. An exponential needs one, and a power law a few
(Chan et al., arXiv:1605.02611; Parker, Cao and Zaletel, arXiv:1909.06341).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Inexact

from jaxdyn.model.names import ODD
from jaxdyn.precision.linalg import host_svd
from jaxdyn.support.checks import is_traced
from jaxdyn.tensors.generators.blocks import AFTER, BEFORE, CROSSING, Block, summed
from jaxdyn.tensors.generators.strands import ROUNDING, Strand, exact_block


def compressed_block(strands: Sequence[Strand], dims: Sequence[int], allowed: float) -> Block:
    """The sum, within the operator norm `allowed`. What is traced, or no coupling, stays exact."""
    sites, d = len(dims), max(dims)
    signs = np.resize(1.0 - 2 * ODD, d)
    parities = np.stack([np.diag(signs * (np.arange(d) < own)) for own in dims])
    plain, fermionic, others = list[Strand](), list[Strand](), list[Strand]()
    for strand in strands:
        if is_traced((strand.cores, strand.strengths)) or len(strand.cores) == 1:
            others.append(strand)
        elif len(strand.cores) == 2:
            plain.append(strand)
        else:
            (fermionic if _has_string(strand, parities) else others).append(strand)
    ones = np.broadcast_to(np.eye(d), parities.shape)
    kinds = [(own, between) for own, between in ((plain, ones), (fermionic, parities)) if own]
    blocks = [_compressed(own, between, allowed / len(kinds)) for own, between in kinds]
    return summed([exact_block(others, sites, d), *blocks])


def _has_string(strand: Strand, parities: np.ndarray) -> bool:
    """Whether it is two operators with a Jordan–Wigner string on every site between them."""
    inner = zip(strand.cores[1:-1], strand.sites.T[1:-1], strict=True)
    return bool((np.diff(strand.sites) == 1).all()) and all(
        core.shape[::3] == (1, 1) and (core[0, :, :, 0][None] == parities[sites]).all()
        for core, sites in inner
    )


def _real_if_it_is(x: np.ndarray) -> np.ndarray:
    return x if np.abs(x.imag).sum() > ROUNDING * np.abs(x.real).sum() else x.real


def _letters(operators: Complex[np.ndarray, "count d d"]) -> Inexact[np.ndarray, "letters d d"]:
    """An orthonormal basis of some operators. It is real, so that a real sum has real entries."""
    flat = operators.reshape(len(operators), -1)
    _, values, rows = host_svd(np.vstack([flat.real, flat.imag]))
    return rows[: max(np.sum(values > ROUNDING * values[0]), 1)].reshape(-1, *operators.shape[1:])


class _Table(NamedTuple):
    """Σ strengths[(i, a), (j, b)] · left[a] on site i · right[b] on site j, for i < j."""

    left: Inexact[np.ndarray, "a d d"]
    right: Inexact[np.ndarray, "b d d"]
    strengths: "scipy.sparse.csr_array"


def _table(strands: Sequence[Strand], sites: int) -> _Table:
    firsts = [np.moveaxis(np.asarray(x.cores[0][0]), -1, 0) for x in strands]
    lasts = [np.asarray(x.cores[-1][..., 0]) for x in strands]
    left, right = _letters(np.concatenate(firsts)), _letters(np.concatenate(lasts))
    rows, columns, values = [], [], []
    for strand, first, last in zip(strands, firsts, lasts, strict=True):
        shares = np.einsum("aij,rij,rkl,bkl->ab", left, first, last, right, optimize=True)
        a, b = np.nonzero(shares)
        rows.append((strand.sites[:, :1] * len(left) + a).ravel())
        columns.append((strand.sites[:, -1:] * len(right) + b).ravel())
        values.append(np.outer(strand.strengths, shares[a, b]).ravel())
    data = (_real_if_it_is(np.concatenate(values)), (np.concatenate(rows), np.concatenate(columns)))
    shape = (sites * len(left), sites * len(right))
    return _Table(left, right, scipy.sparse.csr_array(data, shape=shape))


def _compressed(strands: Sequence[Strand], between: np.ndarray, allowed: float) -> Block:
    """One pass from the left. The operators in `between` stand within each coupling."""
    sites = len(between)
    left, right, strengths = _table(strands, sites)
    reach = max(int(np.ptp(x.sites, axis=1).max()) for x in strands)
    left_norms, right_norms = (np.linalg.norm(x, 2, axis=(1, 2)) for x in (left, right))
    # Each channel is a sum of letters on the sites behind, which are its `origins`. It has yet to
    # meet letters on the sites ahead, with the strengths that are `pending`.
    origins, pending = np.zeros((0, 0)), np.zeros((0, min(reach, sites) * len(right)))
    places, values, widths, left_out = [], [], np.zeros(sites + 1, int), 0.0
    for site in range(sites):
        for channel, row in enumerate(pending[:, : len(right)], CROSSING):
            places.append((site, channel, AFTER))
            values.append(np.tensordot(row, right, 1))
        # The couplings that cross the next bond: those already under way, and those from here.
        ahead = slice((site + 1) * len(right), (site + 1 + reach) * len(right))
        new = strengths[site * len(left) : (site + 1) * len(left), ahead].toarray()
        old = np.pad(pending[:, len(right) :], ((0, 0), (0, len(right))))[:, : new.shape[1]]
        if not new.size:
            break
        u, singular, vh = host_svd(np.vstack([old, new]))
        origins = np.vstack([origins @ u[: len(old)], left_norms[:, None] * u[len(old) :]])
        # The norm of a product of two sums of letters is at most the product of their sums.
        sizes = singular * np.abs(origins).sum(0) * (np.abs(vh) @ np.resize(right_norms, len(vh.T)))
        # The margin covers rounding, where the bound is attained.
        sizes *= 1.001
        tails = np.cumsum(sizes[::-1])[::-1]
        matters = (tails > allowed / sites) & (singular > ROUNDING * singular[0])
        rank = widths[site + 1] = np.count_nonzero(matters)
        left_out += sizes[rank:].sum()
        origins, pending = origins[:, :rank], singular[:rank, None] * vh[:rank]
        for channel, column in enumerate(u.T[:rank], CROSSING):
            places += [(site, CROSSING + k, channel) for k in range(len(old))]
            values += [share * between[site] for share in column[: len(old)]]
            places.append((site, BEFORE, channel))
            values.append(np.tensordot(column[len(old) :], left, 1))
    shape = (-1, *between.shape[1:])
    return Block(
        np.array(places, int).reshape(-1, 3),
        np.array(values, complex).reshape(shape),
        widths,
        left_out,
    )
