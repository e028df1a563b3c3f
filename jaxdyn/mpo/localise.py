"""HHKL localisation: U_ABC ≈ U_AB U_B⁻¹ U_BC, with a bound on what one such junction costs.

The error is at most ∫∫ ‖[V_BC(s), V_AB(s')]‖ over s' < s, with the terms on B acting between, and
for a channel times the growth of an inverse on B. The paths of `spread.py` bound that at little
cost. Where they are not enough and B is small, the commutators themselves are worked out.
"""

import math
from collections.abc import Sequence

from jaxdyn.mpo.chain import Chain
from jaxdyn.mpo.commutators import commutator_bound
from jaxdyn.mpo.spread import Spread, even_cells

# Commutators that take any time are not tried where the paths miss by more than this.
_MOST_GAIN = 1e3


def overlapping(size: int, overlap: int, length: int = 0) -> list[range]:
    """Windows of about `length` sites, and at least two overlaps, that cover the chain."""
    count = max((size - overlap) // max(length - overlap, overlap), 1)
    starts = [(size - overlap) // count * i for i in range(count)]
    ends = [*starts[1:], size - overlap]
    return [range(a, b + overlap) for a, b in zip(starts, ends, strict=True)]


class Junctions:
    """The bounds of a chain's junctions. Equal ones are worked out once."""

    def __init__(self, chain: Chain, frobenius: bool):
        self.chain, self.frobenius = chain, frobenius
        self.spread = Spread(chain)
        # For each overlap: where `_furthest` stopped, its bound so far, and the kinds of B it saw.
        self._searches: dict[int, tuple[int, float, set]] = {}
        self._known: dict[tuple[bytes, int, int], float] = {}

    def _key(self, middle: range) -> tuple[bytes, int, int]:
        around = self.chain.around(middle)
        return self.chain.key(around), middle.start - around.start, len(middle)

    def _furthest(self, overlap: int, allowed: float) -> float:
        """The largest bound for so many sites, either way in time, or one over `allowed`."""
        chain, cells = self.chain, even_cells(self.chain.peaks * self.chain.exposure[0])
        start, most, seen = self._searches.get(overlap, (1, 0.0, set()))
        while start < chain.size - overlap and most <= allowed:
            if (key := self._key(middle := range(start, start + overlap))) not in seen:
                seen.add(key)
                most = max(most, self.spread.bound(middle, cells))
            start += 1
        self._searches[overlap] = start, most, seen
        return most

    def _one(self, middle: range, aim: float) -> float:
        chain, key = self.chain, self._key(middle)
        if key not in self._known:
            bound = self.spread.bound(middle)
            cheap = chain.is_static and not chain.is_channel and chain.rows(middle) <= 64
            if aim < bound and (cheap or bound < _MOST_GAIN * aim):
                bound = min(
                    bound, commutator_bound(chain, middle, self.frobenius, aim, min(bound, 2 * aim))
                )
            self._known[key] = float(bound) * chain.growth(middle, "loss")
        return self._known[key]

    def _reach(self, allowed: float) -> tuple[int, float]:
        """How many sites left of B a junction's error reaches, and the size of what is beyond."""
        chain = self.chain
        if self.frobenius and not chain.is_channel:
            for sites in range(chain.range, min(chain.size, 40 * chain.range), chain.range):
                if (beyond := 2 * self._furthest(sites, allowed / 2)) <= allowed:
                    return sites, beyond
        return chain.size, 0.0

    def cost(self, overlap: int, ends: Sequence[int], allowed: float) -> float:
        """The total error of junctions whose B are the `overlap` sites before each of `ends`.

        It is infinite as soon as it is clear that it will be over `allowed`.

        Errors add, except in the Frobenius norm of a unitary, where each junction adds one site C.
        There the result is V_1 ⋯ V_N U, with V = U_AB U_B⁻¹ U_BC U_ABC⁻¹. Two more junctions within
        A confine each V to a window. As det V = 1, V − 1 is traceless to first order, so those on
        disjoint windows are orthogonal, and add in quadrature.
        """
        count = len(ends)
        reach, beyond = self._reach(allowed / (100 * count))
        window = min(reach + overlap + 1, count)
        aim, total, bounds = allowed / math.sqrt(window * count), 0.0, []
        for end in ends:
            bounds.append(self._one(range(end - overlap, end), aim))
            total += bounds[-1]
            if total > aim * min(count, 4 * len(bounds)):
                return math.inf
        if window == count:
            return total
        second_order = (2 + self.chain.widening(self.chain.widest(overlap))) * total**2
        apart = sum(math.hypot(*bounds[i::window]) for i in range(window))
        return min(total, apart + second_order + count * beyond)
