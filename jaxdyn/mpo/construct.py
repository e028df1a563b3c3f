"""The propagator of a chain as an MPO: its error budget, and its factors."""

import dataclasses
import math
from collections.abc import Callable
from typing import Literal

from jaxtyping import ArrayLike

from jaxdyn.drives.drive import Drive, as_piecewise
from jaxdyn.model.lindbladian import Model, check_model
from jaxdyn.mpo.chain import Chain
from jaxdyn.mpo.degrees import Factor, by_degrees
from jaxdyn.mpo.estimate import Estimate, check_bonds, estimated
from jaxdyn.mpo.merge import merge
from jaxdyn.mpo.plan import Plan, plan_for
from jaxdyn.mpo.series import series, strokes_of
from jaxdyn.mpo.sweep import sweep
from jaxdyn.support.checks import PrecisionError, integer, is_traced, positive
from jaxdyn.tensors import trains
from jaxdyn.tensors.operator import MPO, Norm

Method = Literal["auto", "degree"]

# The error for each unit of ∫‖term‖dt, over all the gates in which a term occurs.
_TERM_ROUNDING = 2e-15


def _compressed(factor: Factor, allowed: float, widening: float) -> Factor:
    room = 0.9 * (allowed - factor.series - factor.truncation) / widening
    train, error = trains.compress(factor.train, room)
    return factor._replace(train=train, truncation=factor.truncation + error * widening)


def _factor(
    chain: Chain,
    plan: Plan,
    sites: range,
    allowed: float,
    frobenius: bool,
    tick: Callable[[int], None],
) -> Factor:
    """One factor, with its errors in the operator norm or, if `frobenius`, in that."""
    widening = 1.0 if frobenius else chain.widening(sites)
    undone = plan.overlap * (sites.start > 0)
    if plan.by_gates:
        train, error = sweep(chain, sites, plan.overlap, undone > 0, allowed / (2 * widening), tick)
        return _compressed(Factor(train, 0.0, error * widening, 1.0), allowed, widening)
    strokes, inverse = plan.steps or (
        strokes_of(chain, sites, undone, short=plan.block > 0),
        chain.growth(sites[:undone], "loss"),
    )
    # Later strokes can grow an error in the 2-norm, once for each layer that goes forwards.
    layers = 2 if plan.steps and plan.localisation else 1
    spread = widening * chain.growth(sites, "gain") ** (layers if frobenius else 0)
    aim = allowed / ((4 if plan.block else 2) * spread * inverse)
    train, defect, mass = series(chain, sites, strokes, aim)
    factor = Factor(train, defect * spread * inverse, 0.0, mass)
    if plan.block:
        factor = by_degrees(chain, sites, strokes, factor, allowed / 2, widening, plan.block)
    return _compressed(factor, allowed, widening)


def mpo(
    model: Model,
    drive: Drive | ArrayLike,
    *,
    error: float,
    norm: Norm = "operator",
    method: Method = "auto",
    block: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> MPO:
    """The unitary or the channel of a finite-range open chain, with `error_bound` ≤ `error`.

    Time and memory are estimated first, and what would not fit, or take over a day, is refused.

    Args:
        model: A `Hamiltonian` or a `Lindbladian`.
        drive: A drive, or a time with the controls off.
        error: The most that `error_bound` may be.
        norm: "operator", which for a channel is the diamond norm; or "frobenius", the normalised
            Frobenius norm, which allows the smallest bonds.
        method: "degree" keeps the paper's local degrees apart, for short times. "auto" does not.
        block: For "degree": the width of the sub-blocks, in sites. By default about √L.
        progress: Called with the fraction done.

    Returns:
        An `MPO`.

    >>> gate = mpo(jd.models.mixed_field_ising(jd.Lattice((24,))), 0.05, error=1e-3)
    >>> len(gate.tensors), bool(gate.error_bound <= 1e-3)
    (24, True)
    """
    return prepare(model, drive, error, norm, method, block).build(progress or (lambda _: None))


def prepare(
    model: Model,
    drive: Drive | ArrayLike,
    error: float,
    norm: Norm,
    method: Method,
    block: int | None,
) -> "Construction":
    """All of `mpo` that comes before the long work: its checks, its plan and its estimate."""
    check_model(model)
    lattice, allowed = model.lattice, float(positive(error, "error"))
    if norm not in ("operator", "frobenius") or method not in ("auto", "degree"):
        raise ValueError(
            'norm is "operator" or "frobenius", and method "auto" or "degree"; got '
            f"{norm!r}, {method!r}."
        )
    if block is not None and method != "degree":
        raise ValueError('block= is the width of the sub-blocks of method="degree". Pass that too.')
    block = None if block is None else integer(block, "block", 1)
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
    check_bonds(chain, allowed)

    # In the Frobenius norm, all that is left over goes to a last compression, which sets the bonds.
    budget = allowed * (0.85 if norm == "frobenius" else 0.95) / (1 + allowed)
    # The terms are rounded at their own size, even where they cancel.
    inputs = 2 * float(drive_error) + _TERM_ROUNDING * chain.gross_action
    if (budget := budget - inputs) <= 0:
        raise PrecisionError(
            f"Rounding the terms and the times alone costs {inputs:.1g} here, over the error of "
            f"{allowed:g}. Raise error=, or leave out large terms that cancel."
        )
    depth = math.log(lattice.size * (1 + chain.exposure[0]) / allowed)
    width = block or int(math.sqrt(depth)) if method == "degree" else 0
    plan = plan_for(
        chain, norm, width, block is not None, (0.9 if norm == "frobenius" else 0.8) * budget
    )
    frobenius, several = norm == "frobenius" and len(plan.windows) == 1, len(plan.windows) > 1
    later = max(chain.growth(w[: plan.overlap], "loss") for w in plan.windows) if several else 1.0
    share = (budget - plan.localisation) / later / (1.5 if several else 1) / (2 if frobenius else 1)
    widening = 1.0 if frobenius else chain.widening(plan.windows[-1])
    estimate = estimated(
        chain, plan, share / (10 * len(plan.windows) * widening), is_widened=not frobenius
    )
    return Construction(chain, plan, estimate, norm, allowed, inputs, share, later)


@dataclasses.dataclass(frozen=True)
class Construction:
    """An MPO that is ready to be built.

    Attributes:
        inputs: The error from rounding the terms and resolving the drive.
        share: The error left for all factors together. Merging them gets half as much again.
        later: The most that later inverses multiply an error by.
    """

    chain: Chain
    plan: Plan
    estimate: Estimate
    norm: Norm
    allowed: float
    inputs: float
    share: float
    later: float

    def _factors(self, report: Callable[[float], None]) -> list[Factor]:
        chain, windows = self.chain, self.plan.windows
        each, frobenius = self.share / len(windows), self.norm == "frobenius" and len(windows) == 1
        built: dict[tuple[bytes, bool], Factor] = {}
        factors = []
        for sites in windows:
            if (key := (chain.key(sites), sites.start > 0)) not in built:
                built[key] = _factor(
                    chain, self.plan, sites, each, frobenius, lambda site: report(site / chain.size)
                )
            factors.append(built[key])
            report(sites.stop / chain.size)
        return factors

    def build(self, report: Callable[[float], None]) -> MPO:
        """The MPO. `report` is called with the fraction done."""
        chain, plan, allowed, factors = self.chain, self.plan, self.allowed, self._factors(report)
        train, merging = merge(
            chain, plan.windows, [f.train for f in factors], plan.overlap, self.share / 2
        )
        rounding = 2 * trains.ROUNDING * sum(len(f.train) * (f.mass + 4) for f in factors)
        errors = {
            "localisation": plan.localisation,
            "series": self.later * sum(f.series for f in factors) + self.inputs,
            "truncation": self.later * (sum(f.truncation for f in factors) + merging + rounding),
        }
        if len(factors) > 1 or chain.is_channel:
            # Each error is multiplied by the factors before it, which are only nearly contractions.
            stretch = 1 / (1 - min(sum(errors.values()), 0.9))
            errors = {name: value * stretch for name, value in errors.items()}
        if self.norm == "frobenius":
            train, lost = trains.compress(train, 0.999 * (allowed - sum(errors.values())))
            errors["truncation"] += lost
        if (bound := sum(errors.values())) > allowed:
            raise PrecisionError(
                f"Rounding leaves a bound of {bound:.1g} here, over the error of {allowed:g}. "
                "Raise error=, or shorten the time."
            )
        placed = zip(factors, plan.windows, strict=True)
        resolved = [
            dataclasses.replace(f.resolved, sites=sites) for f, sites in placed if f.resolved
        ]
        return MPO(
            chain.model.lattice, trains.as_operator(train), bound, self.norm, errors, resolved, 1.0
        )
