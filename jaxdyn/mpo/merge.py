"""The product of overlapping local factors, compressed with a bound in the operator norm.

A truncation inside a long chain has no such bound by itself. But each factor's first sites overlap
only the last sites of the factor before, and the error of changing that stretch T by ΔT is

    Σ_β Λ^β ⊗ (ΔT^β, continued through the later factor),

where Λ^β is all that lies to the left of the stretch. Λ^β is a product of near-unitaries with a
local operator, plus the change that the previous stretch made. So its norm is at most w_β, the
widened Frobenius norm of that local operator plus the error allowed to one stretch. Compressing
w_β T^β leaves a Frobenius error on a short window, which can be widened at little cost.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from jaxdyn.mpo.chain import Chain
from jaxdyn.tensors import trains
from jaxdyn.tensors.trains import Train


def merge(
    chain: Chain, windows: Sequence[range], factors: Sequence[Train], overlap: int, allowed: float
) -> tuple[Train, float]:
    """The product of `factors` on `windows`, each centred on its first site, and its error."""
    result, total, each = list(factors[0]), 0.0, allowed / max(len(factors) - 1, 1)
    stretches: dict[tuple[int, int], tuple[Train, float]] = {}
    for i, (before, after) in enumerate(itertools.pairwise(factors)):
        if (id(before), id(after)) not in stretches:
            head = trains.left_canonical(before[:-overlap])[-1]
            weights = (
                2 * chain.widening(windows[i][:-overlap]) * np.linalg.norm(head, axis=(0, 1)) + each
            )[:, None, None]
            stretch = trains.act(trains.as_operator(before[-overlap:]), after[:overlap])
            widening = chain.widening(windows[i + 1]) * math.sqrt(len(weights))
            stretch, error = trains.compress([stretch[0] * weights, *stretch[1:]], each / widening)
            stretches[id(before), id(after)] = (
                [stretch[0] / weights, *stretch[1:]],
                error * widening,
            )
        stretch, error = stretches[id(before), id(after)]
        result[-overlap:] = [*stretch, *after[overlap:]]
        total += error
    return result, total
