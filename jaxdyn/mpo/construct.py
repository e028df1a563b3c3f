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
from jaxdyn.mpo.degrees import DegreeResolved, Factor, by_degrees, short_steps
from jaxdyn.mpo.localise import Junctions, overlapping
from jaxdyn.mpo.merge import merge
from jaxdyn.mpo.operator import MPO, Norm
from jaxdyn.mpo.series import Stroke, series, strokes_of
from jaxdyn.mpo.sweep import sweep

Method = Literal["auto", "degree"]

# The most rows of a dense gate in a sweep, and of a whole chain that is done as one gate.
_GATE_ROWS, _WHOLE_ROWS = 512, 4096
# The most that a window may widen a Frobenius error, beyond its overlaps.
_WIDENING = 1024
# The most that the whole chain may widen it, where time steps are composed along all of it.
_STEPPED_WIDENING = 4096
# The error for each unit of ∫‖term‖dt, over all the gates in which a term occurs.
_TERM_ROUNDING = 2e-15


@dataclasses.dataclass
class _Plan:
    """Factors on `windows`, which share `overlap` sites, built from dense gates or by series.

    A channel that is localised within each time step has one window, and its `steps`: the strokes,
    and a bound on their inverses.
    """

    windows: list[range]
    overlap: int
    by_gates: bool
    localisation: float
    steps: tuple[list[Stroke], float] | None = None


def _plan(chain: Chain, norm: Norm, method: Method, allowed: float) -> _Plan:
    n, frobenius = chain.size, norm == "frobenius" and method == "auto"
    composable = norm == "frobenius" or chain.widening(range(n)) <= _STEPPED_WIDENING
    if method == "degree" and chain.is_channel and composable:
        strokes, cost, inverse = short_steps(chain, allowed)
        return _Plan([range(n)], 0, False, cost, (strokes, inverse))
    junctions = Junctions(chain, frobenius)
    whole = _Plan([range(n)], n - 1, method == "auto" and chain.rows(range(n)) <= _WHOLE_ROWS, 0.0)
    for overlap in range(chain.range, n - 1, chain.range):
        by_gates = method == "auto" and chain.rows(chain.widest(overlap + 1)) <= _GATE_ROWS * (
            1 + chain.is_channel
        )
        length = (
            int(math.log(_WIDENING) / math.log(chain.widening(chain.widest(1)))) if by_gates else 0
        )
        windows = [range(n)] if frobenius else overlapping(n, overlap, length)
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
    bond = math.exp(min(log_bond, sum(map(math.log, chain.dims)), 300))
    cure = 'Shorten the time, or multiply and compress shorter steps in norm="frobenius".'
    require_memory(
        16 * 16 * chain.size * (bond * max(chain.dims)) ** 2,
        f"An MPO with bonds near {bond:.2g}",
        cure,
        host=True,
    )


def _compressed(factor: Factor, allowed: float, widening: float) -> Factor:
    room = 0.9 * (allowed - factor.series - factor.truncation) / widening
    train, error = trains.compress(factor.train, room)
    return factor._replace(train=train, truncation=factor.truncation + error * widening)


def _factor(
    chain: Chain,
    plan: _Plan,
    sites: range,
    allowed: float,
    frobenius: bool,
    width: int,
    tick: Callable[[int], None],
) -> Factor:
    """One factor, with its errors in the operator norm or, if `frobenius`, in that."""
    widening = 1.0 if frobenius else chain.widening(sites)
    undone = plan.overlap * (sites.start > 0)
    if plan.by_gates:
        train, error = sweep(chain, sites, plan.overlap, undone > 0, allowed / (2 * widening), tick)
        return _compressed(Factor(train, 0.0, error * widening, 1.0), allowed, widening)
    strokes, inverse = plan.steps or (
        strokes_of(chain, sites, undone),
        chain.growth(sites[:undone], "loss"),
    )
    # Later strokes can grow an error in the 2-norm, once for each layer that goes forwards.
    layers = 2 if plan.steps and plan.localisation else 1
    spread = widening * chain.growth(sites, "gain") ** (layers if frobenius else 0)
    if width:
        factor = by_degrees(chain, sites, strokes, inverse, allowed, spread, width)
    else:
        train, defect, mass = series(chain, sites, strokes, allowed / (2 * spread * inverse))
        factor = Factor(train, defect * spread * inverse, 0.0, mass)
    return _compressed(factor, allowed, widening)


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
        model: A `Hamiltonian` or a `Lindbladian`.
        drive: A drive, or a time with the controls off.
        error: The most that `error_bound` may be.
        norm: "operator", which for a channel is the diamond norm; or "frobenius", the normalised
            Frobenius norm, which allows the smallest bonds.
        method: "degree" keeps the paper's local degrees apart, for short times. "auto" does not.
        progress: Called with the fraction done.

    Returns:
        An `MPO`.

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
    # The terms are rounded at their own size, even where they cancel.
    inputs = 2 * float(drive_error) + _TERM_ROUNDING * chain.gross_action
    if (budget := budget - inputs) <= 0:
        raise PrecisionError(
            f"Rounding the terms and the times alone costs {inputs:.1g} here, over the error of "
            f"{allowed:g}. Raise error=, or leave out large terms that cancel."
        )
    plan = _plan(chain, norm, method, (0.9 if norm == "frobenius" else 0.8) * budget)
    frobenius, several = norm == "frobenius" and len(plan.windows) == 1, len(plan.windows) > 1
    later = max(chain.growth(w[: plan.overlap], "loss") for w in plan.windows) if several else 1.0
    share = (budget - plan.localisation) / later / (1.5 if several else 1) / (2 if frobenius else 1)
    width = (
        round(math.sqrt(math.log(lattice.size * (1 + chain.exposure[0]) / allowed))) + 1
        if method == "degree"
        else 0
    )
    report = progress or (lambda _: None)
    built: dict[tuple[bytes, bool], Factor] = {}
    factors: list[Factor] = []
    resolved: list[DegreeResolved] = []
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
    train, merging = merge(chain, plan.windows, [f.train for f in factors], plan.overlap, share / 2)

    rounding = 2 * trains.ROUNDING * sum(len(f.train) * (f.mass + 4) for f in factors)
    errors = {
        "localisation": plan.localisation,
        "series": later * sum(f.series for f in factors) + inputs,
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
