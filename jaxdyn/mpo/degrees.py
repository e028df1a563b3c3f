"""The paper's degree-resolved construction, and its short time steps for a channel."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from jaxdyn.model.lattice import Lattice, compact
from jaxdyn.mpo.chain import Chain
from jaxdyn.mpo.localise import overlapping
from jaxdyn.mpo.series import Stroke, series, strokes_of
from jaxdyn.mpo.spread import Spread, even_cells
from jaxdyn.support.checks import PrecisionError, integer
from jaxdyn.tensors import trains
from jaxdyn.tensors.operator import MPO


@dataclasses.dataclass(frozen=True, eq=False)
class DegreeResolved:
    """One factor of `method="degree"`. `factor[m]` is its coefficient U_m, as an MPO.

    Attributes:
        sites: The sites that the factor acts on.
        blocks: The first site of each sub-block, counted within those.
        cutoff: M. Each degree m_j runs from 0 to M − 1.
    """

    sites: range
    blocks: tuple[int, ...]
    cutoff: int
    local_dim: int | tuple[int, ...]
    # A leg for each degree stands before the first site of its sub-block.
    train: trains.Train = dataclasses.field(repr=False)

    def contracted(self, weights: Sequence[np.ndarray]) -> trains.Train:
        """Σ_m Π_j weights[j][m_j] U_m."""
        train = list(self.train)
        for first, weight in zip(self.blocks, weights, strict=True):
            train[first : first + 2] = [np.tensordot(weight @ train[first], train[first + 1], 1)]
        return train

    def __getitem__(self, degrees: Sequence[int]) -> MPO:
        listed = np.atleast_1d(degrees).tolist()
        if len(listed) != len(self.blocks):
            raise ValueError(f"Give a degree for each of the {len(self.blocks)} sub-blocks.")
        picks = [np.eye(self.cutoff)[integer(m, "A degree", 0, self.cutoff - 1)] for m in listed]
        train = trains.compress(self.contracted(picks), 0.0)[0]
        return MPO(Lattice((len(self.sites),), self.local_dim), trains.as_operator(train), math.inf)


class Factor(NamedTuple):
    """A train with its two errors, and the sum of the norms by which its rounding grows."""

    train: trains.Train
    series: float
    truncation: float
    mass: float
    resolved: DegreeResolved | None = None


def _cutoff(actions: np.ndarray, allowed: float) -> int:
    """The least M at which the bound Π_j (1 + x_j^M / M!) − 1 on what it drops is allowed."""
    remainders = np.ones(len(actions))
    for cutoff in range(1, 500):
        remainders = remainders * actions / cutoff
        if np.log1p(remainders).sum() <= math.log1p(allowed):
            return cutoff
    raise ValueError('The degrees would pass 500. Shorten the time, or use method="auto".')


def _sub_blocks(size: int, width: int) -> tuple[int, ...]:
    """The first site of each. The last takes in what is left, if that is half a width or less."""
    return tuple(range(0, max(size - width // 2, 1), width))


def _actions(sites: range, strokes: Sequence[Stroke], width: int) -> np.ndarray:
    """∫‖G_j‖dt for each sub-block. A term belongs to that of its first site."""
    actions = np.zeros(len(_sub_blocks(len(sites), width)))
    for stroke in strokes:
        for term in (*stroke.terms, *stroke.undone):
            block = min((term.first - sites.start) // width, len(actions) - 1)
            actions[block] += term.norm * _exposure(stroke)[term.part]
    return actions


def resolve(
    chain: Chain, sites: range, strokes: Sequence[Stroke], width: int, cutoff: int, aim: float
) -> DegreeResolved:
    """All coefficients beneath the cutoff, to about `aim` in the normalised Frobenius norm."""
    blocks = _sub_blocks(len(sites), width)
    dims = compact(chain.local_dims[sites.start : sites.stop])
    return DegreeResolved(
        sites, blocks, cutoff, dims, series(chain, sites, strokes, aim, blocks, cutoff)[0]
    )


def by_degrees(
    chain: Chain,
    sites: range,
    strokes: Sequence[Stroke],
    plain: Factor,
    allowed: float,
    widening: float,
    width: int,
) -> Factor:
    """The product of `strokes` as the sum of its coefficients, in sub-blocks of `width` sites.

    The coefficients grow and then cancel, so a bound carried through them would ask for six more
    digits than they need. Their sum is measured against the `plain` series instead, whose 2-norm
    counts `widening` times.
    """
    cutoff = _cutoff(_actions(sites, strokes, width), allowed / 4)
    for aim in allowed / widening * np.array([2, 0.1, 1e-3]):
        resolved = resolve(chain, sites, strokes, width, cutoff, aim)
        summed = resolved.contracted([np.ones(cutoff)] * len(resolved.blocks))
        if (miss := widening * trains.distance(summed, plain.train)) <= allowed:
            return plain._replace(train=summed, series=plain.series + miss, resolved=resolved)
        cutoff += 2
    raise PrecisionError(
        f'The coefficients of method="degree" cancel too far: their sum is off by {miss:.1g}. '
        'Shorten the time, raise error=, or use method="auto".'
    )


def _exposure(stroke: Stroke) -> np.ndarray:
    """For each part, a bound on the integral of the size of its amplitude."""
    return np.abs(stroke.step).T @ (1 / np.arange(1, len(stroke.step) + 1))


def _inverted(step: np.ndarray) -> np.ndarray:
    """The amplitudes of the inverse: negated, and run the other way."""
    flipped = np.zeros_like(step)
    for part, column in enumerate(step.T):
        coefficients = Polynomial(column)(Polynomial([1, -1])).coef
        flipped[: len(coefficients), part] = -coefficients
    return flipped


def short_steps(chain: Chain, allowed: float) -> tuple[list[Stroke], float, float]:
    """A channel as short steps, each the depth-two product of the narrowest cells allowed.

    The first layer evolves every other pair of cells. The second undoes each cell that two pairs
    share, and evolves the remaining pairs, so a term occurs at most three times.

        ─[ 0   1 ][ 2   3 ]──
        ──────[ 1   2 ]──────

    Also returned are the error, and a bound on the product of the norms of all the inverses.
    """
    steps, spread = strokes_of(chain, range(chain.size), short=True), Spread(chain)
    for width in range(chain.range, chain.size // 3 + 1, chain.range):
        pairs = overlapping(chain.size, width)
        cells = [pair[:width] for pair in pairs[1:]]
        growths, errors = [], []
        for peaks in (np.abs(stroke.step).sum(axis=0) for stroke in steps):
            growths.append(math.prod(chain.growth(x, "loss", peaks[0]) for x in cells))
            errors.append(growths[-1] * sum(spread.bound(x, even_cells(peaks)) for x in cells))
        if (error := math.prod(1 + x for x in errors) - 1) <= allowed:
            even, shared, odd = (
                [term for sites in layer for term in chain.within(sites)]
                for layer in (pairs[::2], cells, pairs[1::2])
            )
            strokes = [
                Stroke(terms, [], step)
                for *_, ahead in steps
                for terms, step in ((even, ahead), (shared, _inverted(ahead)), (odd, ahead))
            ]
            return strokes, error, math.prod(growths)
    return steps, 0.0, 1.0
