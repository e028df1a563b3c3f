"""The windows into which a chain is split, and how the factor on each is built."""

import dataclasses
import math

from jaxdyn.mpo.chain import Chain
from jaxdyn.mpo.degrees import short_steps
from jaxdyn.mpo.localise import Junctions, overlapping
from jaxdyn.mpo.series import Stroke
from jaxdyn.tensors.operator import Norm

# The most rows of a dense gate in a sweep, and of a whole chain that is done as one gate.
_GATE_ROWS, _WHOLE_ROWS = 512, 4096
# The most that a window may widen a Frobenius error, beyond its overlaps.
_WIDENING = 1024
# The most that the whole chain may widen it, where time steps are composed along all of it.
_STEPPED_WIDENING = 4096


@dataclasses.dataclass
class Plan:
    """Factors on `windows`, which share `overlap` sites, built from dense gates or by series.

    A channel that is localised within each time step has one window, and its `steps`: the strokes,
    and a bound on their inverses.
    """

    windows: list[range]
    overlap: int
    by_gates: bool
    localisation: float
    block: int
    steps: tuple[list[Stroke], float] | None = None


def plan_for(chain: Chain, norm: Norm, block: int, chosen: bool, allowed: float) -> Plan:
    """The least overlap whose junctions cost at most `allowed`. A `block` keeps degrees apart.

    On a short chain, a factor is lengthened to the whole of it only for a block that was `chosen`.
    """
    n, frobenius = chain.size, norm == "frobenius" and not block
    composable = norm == "frobenius" or chain.widening(range(n)) <= _STEPPED_WIDENING
    if block and chain.is_channel and composable:
        strokes, cost, inverse = short_steps(chain, allowed)
        return Plan([range(n)], 0, False, cost, block, (strokes, inverse))
    junctions = Junctions(chain, frobenius)
    whole = Plan([range(n)], n - 1, not block and chain.rows(range(n)) <= _WHOLE_ROWS, 0.0, block)
    for overlap in range(chain.range, n - 1, chain.range):
        by_gates = not block and chain.rows(chain.widest(overlap + 1)) <= _GATE_ROWS * (
            1 + chain.is_channel
        )
        length = int(math.log(_WIDENING) / math.log(chain.widening(chain.widest(1))))
        # Without gates a window is as short as it can be, with three sub-blocks if they fit.
        length = length if by_gates else min(length, 2 * block + block // 2 + 1)
        windows = [range(n)] if frobenius else overlapping(n, overlap, length)
        if not by_gates and (whole.by_gates or 3 * overlap > n):
            break
        if not by_gates and len(windows) == 1:
            if chosen or frobenius:
                continue
            windows = overlapping(n, overlap)
        ends = range(overlap + 1, n) if by_gates else [w.stop for w in windows[:-1]]
        if (cost := junctions.cost(overlap, ends, allowed)) <= allowed:
            return Plan(windows, overlap, by_gates, cost, block)
    return whole
