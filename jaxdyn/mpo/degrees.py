"""The paper's degree-resolved construction, and its short time steps for a channel."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from jaxdyn._checks import PrecisionError, integer
from jaxdyn.model.lattice import Lattice, compact
from jaxdyn.mpo import trains
from jaxdyn.mpo.chain import Chain
from jaxdyn.mpo.localise import overlapping, path_bound
from jaxdyn.mpo.operator import MPO
from jaxdyn.mpo.series import Stroke, series, strokes_of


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


def _cutoff(actions: np.ndarray, allowed: float) -> tuple[int, float, float]:
    """The least M at which Π_j (1 + x_j^M / M!) − 1 is allowed, that bound, and the largest norm
    that the series can have under any lower cutoffs."""
    remainders, largest = np.ones(len(actions)), np.zeros(len(actions))
    for cutoff in range(1, 500):
        remainders = remainders * actions / cutoff
        largest = np.maximum(largest, remainders)
        if (bound := math.expm1(min(np.log1p(remainders).sum(), 600))) <= allowed:
            return cutoff, bound, float(np.prod(1 + largest))
    raise ValueError('The degrees would pass 500. Shorten the time, or use method="auto".')


def by_degrees(
    chain: Chain,
    sites: range,
    strokes: Sequence[Stroke],
    inverse: float,
    allowed: float,
    widening: float,
    width: int,
) -> Factor:
    """The product of `strokes`, in sub-blocks of `width` sites.

    Inverses among the strokes multiply a norm by at most `inverse`, and an error in the train's
    2-norm counts `widening` times in the norm that is wanted.
    """
    blocks = tuple(range(0, max(len(sites) - width // 2, 1), width))
    actions = np.zeros(len(blocks))
    for stroke in strokes:
        for term in (*stroke.terms, *stroke.undone):
            block = min((term.first - sites.start) // width, len(blocks) - 1)
            actions[block] += term.norm * _exposure(stroke)[term.part]
    if 1e-16 * math.exp(min(actions.sum(), 600)) > 1e3 * allowed:
        raise PrecisionError(
            f'The coefficients of method="degree" grow toward e^{actions.sum():.0f} here, and '
            'their sum would be lost in rounding. Shorten the time, or use method="auto".'
        )
    cutoff, bound, largest = _cutoff(actions, allowed / (3 * inverse))
    root_count = cutoff ** (len(blocks) / 2)
    spread = widening * largest * inverse * root_count
    train, defect, mass = series(chain, sites, strokes, allowed / (3 * spread), blocks, cutoff)
    resolved = DegreeResolved(
        sites, blocks, cutoff, compact(chain.local_dims[sites.start : sites.stop]), train
    )
    summed = resolved.contracted([np.ones(cutoff)] * len(blocks))
    return Factor(summed, bound * inverse, defect * spread, mass * root_count, resolved)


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
    steps = strokes_of(chain, range(chain.size))
    for width in range(chain.range, chain.size // 3 + 1, chain.range):
        pairs = overlapping(chain.size, width)
        cells = [pair[:width] for pair in pairs[1:]]
        growths, errors = [], []
        for exposure in map(_exposure, steps):
            growths.append(math.prod(chain.growth(x, "loss", exposure[0]) for x in cells))
            errors.append(growths[-1] * sum(path_bound(chain, x, exposure) for x in cells))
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
