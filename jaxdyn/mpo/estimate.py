"""The time and the memory that an MPO will take, roughly, before it is built."""

import math
from typing import NamedTuple

import numpy as np

from jaxdyn.cutcount.norms import Split
from jaxdyn.mpo.chain import Chain
from jaxdyn.mpo.plan import Plan
from jaxdyn.mpo.sweep import steps_of
from jaxdyn.support.checks import require_memory
from jaxdyn.support.machine import host_memory

# Operations in a second, as two cores do them in these factorisations.
_RATE = 3e10
# Whatever its size, a gate costs as much as so many, to build it and to split off its site.
_EACH_GATE = 1.5e8
# The probe is too narrow to show a bond at the errors that the operator norm asks for. The bonds
# are about this much larger, and merging two factors takes the sixth power of that.
_DEEPER = 1.5
_MOST_SECONDS = 24 * 3600
# The rows of the dense gate that shows the bond.
_PROBE = 256
_CURE = (
    'Shorten the time, raise error=, or multiply and compress shorter steps in norm="frobenius".'
)


class Estimate(NamedTuple):
    seconds: float
    memory: float

    def __str__(self) -> str:
        unit, size = next(
            x for x in (("h", 3600), ("min", 60), ("s", 1)) if self.seconds >= 2 * x[1] or x[1] == 1
        )
        memory = self.memory / 2**30 + 0.3
        return f"about {max(self.seconds / size, 1):.2g} {unit} and {memory:.2g} GiB"


class _Cost(NamedTuple):
    operations: float
    memory: float


def _actions(chain: Chain) -> list[float]:
    return [chain.action(chain.across(cut)) for cut in range(1, chain.size)] or [0.0]


def _rough_bond(chain: Chain, error: float) -> float:
    # Chaotic chains gain about e^1.2 in rank for each unit of action across a cut.
    log_bond = 1.2 * float(np.median(_actions(chain))) + math.sqrt(max(-math.log(error), 0)) / 2
    return math.exp(min(log_bond, sum(map(math.log, chain.dims)), 100))


def check_bonds(chain: Chain, error: float) -> None:
    """Refuse a time whose bonds cannot fit, whatever the plan."""
    bond = _rough_bond(chain, error)
    size = 16 * 16 * chain.size * (bond * max(chain.dims)) ** 2
    require_memory(size, f"An MPO with bonds near {bond:.2g}", _CURE, host=True)


def _bond(chain: Chain, error: float) -> float:
    """The rank of a dense gate about a typical cut, continued past its size by the law in √L."""
    if chain.size == 1:
        return 1.0
    cut = int(np.argsort(_actions(chain))[(chain.size - 1) // 2]) + 1
    most = _PROBE if chain.is_static or chain.is_channel else _PROBE // 4
    windows = (range(max(cut - k, 0), min(cut + k, chain.size)) for k in range(4, 0, -1))
    sites = next((x for x in windows if chain.rows(x) <= most and x.stop > cut), None)
    if sites is None:
        return _rough_bond(chain, error)
    sides = (tuple(range(cut - sites.start)), tuple(range(cut - sites.start, len(sites))))
    values = Split(chain.evolution(sites), sides, chain.dims[sites.start : sites.stop]).values
    depths = np.sqrt(-np.log(np.maximum(values / np.linalg.norm(values), 1e-16)))
    goal, half = math.sqrt(-math.log(max(error, 1e-15))), len(values) // 2
    if depths[half] >= goal:
        return max(int(np.sum(depths < goal)), 1)
    slope = math.log(4) / max(depths[half] - depths[half // 4], 1.0)
    return max(half * math.exp(slope * (goal - depths[half])), _rough_bond(chain, error))


def _ranks(chain: Chain, sites: range) -> np.ndarray:
    """The most that each bond of an operator on `sites` can be, the first outer one included."""
    logs = np.cumsum(np.log([1, *chain.dims[sites.start : sites.stop]]))
    return np.exp(2 * np.minimum(logs, logs[-1] - logs).clip(max=30))[:-1]


def _factor(chain: Chain, plan: Plan, sites: range, bond: float) -> _Cost:
    """That of building one factor."""
    legs = max(chain.dims) ** 2
    if plan.by_gates:
        rows = chain.rows(sites[: plan.overlap])
        bonds = np.minimum(
            bond, float(legs) ** np.arange(steps_of(chain, sites, plan.overlap)).clip(0, 20)
        )
        work = 8 * legs * rows**2 * np.sum(bonds * (rows + 3 * np.minimum(bond, legs * bonds)))
        work += 30 * (legs**0.5 * rows) ** 3 + _EACH_GATE * len(bonds)
        return _Cost(work, 64 * legs * rows**2 * bonds.max())
    # A product with the generator has about 8 times the bond, and so has a train with degrees.
    bonds = np.minimum(8 * bond, (8 if plan.block else 4) * _ranks(chain, sites))
    strokes = math.ceil(chain.action(chain.within(sites)) / 4) + np.count_nonzero(
        chain.schedule.widths
    )
    return _Cost(
        (8000 if plan.block else 400) * strokes * legs * np.sum(bonds**3),
        200 * legs * np.sum(bonds**2),
    )


def _costs(chain: Chain, plan: Plan, bond: float) -> list[_Cost]:
    """Those of each kind of factor, and of each kind of overlap between two."""
    legs = max(chain.dims) ** 2
    kinds = {(chain.key(sites), sites.start > 0): sites for sites in plan.windows}
    costs = [_factor(chain, plan, sites, bond) for sites in kinds.values()]
    wide = min(bond**2 / 3, bond * float(legs) ** min(plan.overlap // 2, 20))
    merging = _Cost(8 * legs * wide**3, 100 * legs * wide**2)
    return costs + [merging] * min(len(kinds), len(plan.windows) - 1)


def estimated(chain: Chain, plan: Plan, error: float, *, is_widened: bool) -> Estimate:
    """The cost of factors with about this normalised Frobenius error. A hopeless one is refused.

    It `is_widened` if that error has to be small enough to bound one in the operator norm.
    """
    most = _ranks(chain, plan.windows[-1]).max()
    bond, legs = min(_bond(chain, error), most), max(chain.dims) ** 2
    working = min(bond * _DEEPER, most) if is_widened and plan.by_gates else bond
    work = sum(x.operations for x in _costs(chain, plan, working))
    bonds = np.minimum(bond * min(len(plan.windows), 2), _ranks(chain, range(chain.size)))
    result = 64 * legs * (bonds @ np.append(bonds[1:], 1))
    memory = max(x.memory for x in _costs(chain, plan, bond)) + result
    total = Estimate(float(work) / _RATE, float(memory))
    what = f"This MPO, with overlaps of {plan.overlap} sites and bonds near {bond:.2g},"
    # An estimate may be too high, and each product checks its own memory too.
    if total.memory > 2 * host_memory():
        require_memory(total.memory, what, _CURE, host=True)
    if total.seconds > _MOST_SECONDS:
        raise ValueError(f"{what} would take {total}. {_CURE}")
    return total
