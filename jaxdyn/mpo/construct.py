"""The propagator of a chain as an MPO: the choice of windows, and the error budget."""

import dataclasses
import math
from collections.abc import Callable
from typing import Literal

import numpy as np
from jaxtyping import ArrayLike

from jaxdyn._checks import PrecisionError, is_traced, positive, require_memory
from jaxdyn.drives.drive import Drive, as_piecewise
from jaxdyn.model.lindbladian import Model, check_model
from jaxdyn.mpo import trains
from jaxdyn.mpo.chain import Chain
from jaxdyn.mpo.localise import Junctions
from jaxdyn.mpo.merge import merge
from jaxdyn.mpo.operator import MPO, DegreeResolved, Norm
from jaxdyn.mpo.series import degree_cutoff, series
from jaxdyn.mpo.sweep import sweep

Method = Literal["auto", "degree"]

# The most rows of a dense gate in a sweep, and of a whole chain that is done as one gate.
_GATE_ROWS, _WHOLE_ROWS = 512, 4096
# The most that a window may widen a Frobenius error, beyond its overlaps.
_WIDENING = 1024


@dataclasses.dataclass
class _Plan:
    """Factors on `windows`, which share `overlap` sites, built from dense gates or by series."""

    windows: list[range]
    overlap: int
    by_gates: bool
    localisation: float


def _windows(size: int, overlap: int, length: int) -> list[range]:
    """Windows of about `length` sites, and at least two overlaps, that cover the chain."""
    count = max((size - overlap) // max(length - overlap, overlap), 1)
    starts = [(size - overlap) // count * i for i in range(count)]
    return [
        range(a, b + overlap) for a, b in zip(starts, [*starts[1:], size - overlap], strict=True)
    ]


def _plan(chain: Chain, frobenius: bool, method: Method, allowed: float) -> _Plan:
    n, junctions = chain.size, Junctions(chain, frobenius)
    whole = _Plan([range(n)], n - 1, method == "auto" and chain.dim**n <= _WHOLE_ROWS, 0.0)
    for overlap in range(chain.range, n - 1, chain.range):
        by_gates = method == "auto" and chain.dim ** (overlap + 1) <= _GATE_ROWS * (
            1 + chain.is_channel
        )
        length = int(math.log(_WIDENING) / math.log(chain.widening(1))) if by_gates else 0
        windows = [range(n)] if frobenius and method == "auto" else _windows(n, overlap, length)
        if not by_gates and (whole.by_gates or len(windows) == 1):
            break
        ends = range(overlap + 1, n) if by_gates else [w.stop for w in windows[:-1]]
        if (cost := junctions.cost(overlap, ends, allowed)) <= allowed:
            return _Plan(windows, overlap, by_gates, cost)
    return whole


def _check_bonds(chain: Chain, error: float) -> None:
    """Refuse a time whose bonds, by a rough estimate, cannot fit."""
    actions = [chain.action(chain.across(cut)) for cut in range(1, chain.size)] or [0.0]
    # Chaotic chains gain about e^1.2 in rank for each unit of action across a cut.
    log_bond = 1.2 * float(np.median(actions)) + math.sqrt(max(-math.log(error), 0)) / 2
    bond = math.exp(min(log_bond, chain.size * math.log(chain.dim), 300))
    cure = 'Shorten the time, or multiply and compress shorter steps in norm="frobenius".'
    require_memory(
        16 * 16 * chain.size * (bond * chain.dim) ** 2, f"An MPO with bonds near {bond:.2g}", cure
    )


@dataclasses.dataclass
class _Factor:
    train: trains.Train
    series: float
    truncation: float
    rounding: float
    resolved: DegreeResolved | None = None


def _by_degrees(
    chain: Chain, sites: range, undone: int, allowed: float, widening: float, width: int
) -> _Factor:
    blocks = tuple(range(0, max(len(sites) - width // 2, 1), width))
    ends, inverse = [*blocks[1:], len(sites)], chain.growth(sites[:undone], "loss")
    terms = chain.within(sites) + chain.within(sites[:undone])
    actions = [
        chain.action([x for x in terms if a <= x.first - sites.start < b])
        for a, b in zip(blocks, ends, strict=True)
    ]
    cutoff, bound, largest = degree_cutoff(actions, allowed / (3 * inverse))
    spread = widening * largest * inverse * cutoff ** (len(blocks) / 2)
    if 1e-16 * math.exp(min(sum(actions), 600)) > 1e3 * allowed:
        raise PrecisionError(
            f'The coefficients of method="degree" grow toward e^{sum(actions):.0f} here, '
            "and their sum "
            'would be lost in rounding. Shorten the time, or use method="auto".'
        )
    train, defect, mass = series(chain, sites, undone, allowed / (3 * spread), blocks, cutoff)
    resolved = DegreeResolved(sites, blocks, cutoff, chain.local_dim, train)
    summed = resolved.contracted([np.ones(cutoff)] * len(blocks))
    return _Factor(
        summed, bound * inverse, defect * spread, mass * cutoff ** (len(blocks) / 2), resolved
    )


def _factor(
    chain: Chain,
    plan: _Plan,
    sites: range,
    allowed: float,
    frobenius: bool,
    width: int,
    tick: Callable[[int], None],
) -> _Factor:
    """One factor, with its errors in the operator norm or, if `frobenius`, in that."""
    widening, undone = (
        1.0 if frobenius else chain.widening(len(sites)),
        plan.overlap * (sites.start > 0),
    )
    if width:
        factor = _by_degrees(chain, sites, undone, allowed, widening, width)
    elif plan.by_gates:
        train, error = sweep(chain, sites, plan.overlap, undone > 0, allowed / (2 * widening), tick)
        factor = _Factor(train, 0.0, error * widening, 1.0)
    else:
        spread = widening * chain.growth(sites[:undone], "loss") * chain.growth(sites, "gain")
        train, defect, mass = series(chain, sites, undone, allowed / (2 * spread))
        factor = _Factor(train, defect * spread, 0.0, mass)
    factor.train, error = trains.compress(
        factor.train, 0.9 * (allowed - factor.series - factor.truncation) / widening
    )
    factor.truncation += error * widening
    return factor


def mpo(
    model: Model,
    drive: Drive | ArrayLike,
    *,
    error: float,
    norm: Norm = "operator",
    method: Method = "auto",
    progress: Callable[[float], None] | None = None,
) -> MPO:
    """The unitary or the channel of a finite-range open chain, with `error_bound` ≤ `error`.

    Args:
        norm: "operator", which for a channel is the diamond norm; or "frobenius", the normalised
            Frobenius norm, which allows the smallest bonds.
        method: "degree" keeps the paper's local degrees apart, for short times. "auto" does not.
        progress: Called with the fraction done.

    >>> import jaxdyn as jd
    >>> gate = mpo(jd.models.mixed_field_ising(jd.Lattice((24,))), 0.05, error=1e-3)
    >>> len(gate.tensors), bool(gate.error_bound <= 1e-3)
    (24, True)
    """
    check_model(model)
    lattice, allowed = model.lattice, float(positive(error, "error"))
    if norm not in ("operator", "frobenius") or method not in ("auto", "degree"):
        raise ValueError(
            'norm is "operator" or "frobenius", and method "auto" or "degree"; got '
            f"{norm!r}, {method!r}."
        )
    if sum(length > 1 for length in lattice.shape) > 1 or any(lattice.periodic):
        raise ValueError(
            "mpo() needs an open chain: on a ring or a grid the terms have no finite "
            "range along it."
        )
    if is_traced((model, drive)):
        raise TypeError(
            "mpo() chooses its bonds from the numbers, so it cannot run under jit, vmap or grad."
        )
    if allowed < (least := 1e-13 * lattice.size):
        raise PrecisionError(
            f"float64 cannot certify an error of {allowed:g} on {lattice.size} sites. Ask "
            f"for {least:.1g} or more."
        )
    allowed = min(allowed, 0.3)
    piecewise, drive_error = as_piecewise(drive, model.controls, allowed / 100)
    chain = Chain(model, piecewise)
    _check_bonds(chain, allowed)

    # In the Frobenius norm, all that is left over goes to a last compression, which sets the bonds.
    budget = allowed * (0.85 if norm == "frobenius" else 0.95) / (1 + allowed)
    plan = _plan(chain, norm == "frobenius" and method == "auto", method, 0.8 * budget)
    frobenius, several = norm == "frobenius" and len(plan.windows) == 1, len(plan.windows) > 1
    later = max(chain.growth(w[: plan.overlap], "loss") for w in plan.windows) if several else 1.0
    share = (budget - plan.localisation) / later / (1.5 if several else 1) / (2 if frobenius else 1)
    width = (
        round(math.sqrt(math.log(lattice.size * (1 + chain.exposure[0]) / allowed))) + 1
        if method == "degree"
        else 0
    )
    report = progress or (lambda _: None)
    built: dict[tuple[bytes, bool], _Factor] = {}
    factors, resolved = [], []
    for sites in plan.windows:
        key = (chain.key(sites), sites.start > 0)
        if key not in built:
            built[key] = _factor(
                chain,
                plan,
                sites,
                share / len(plan.windows),
                frobenius,
                width,
                lambda site: report(site / chain.size),
            )
        factors.append(built[key])
        resolved += [dataclasses.replace(r, sites=sites) for r in [built[key].resolved] if r]
        report(sites.stop / chain.size)
    train, merging = merge(chain, [f.train for f in factors], plan.overlap, share / 2)

    rounding = 2 * trains.ROUNDING * sum(len(f.train) * (f.rounding + 4) for f in factors)
    errors = {
        "localisation": plan.localisation,
        "series": later * sum(f.series for f in factors) + 2 * float(drive_error),
        "truncation": later * (sum(f.truncation for f in factors) + merging + rounding),
    }
    if several or chain.is_channel:
        # Each error is multiplied by the factors before it, which are only nearly contractions.
        stretch = 1 / (1 - min(sum(errors.values()), 0.9))
        errors = {name: value * stretch for name, value in errors.items()}
    if norm == "frobenius":
        train, lost = trains.compress(train, 0.999 * (allowed - sum(errors.values())))
        errors["truncation"] += lost
    if (bound := sum(errors.values())) > allowed:
        raise PrecisionError(
            f"Rounding leaves a bound of {bound:.1g} here, over the error of {allowed:g}. "
            "Raise error=, or shorten the time."
        )
    return MPO(lattice, trains.as_operator(train), bound, norm, errors, resolved, 1.0)
