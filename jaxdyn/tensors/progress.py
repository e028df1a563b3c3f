"""How long the evolution of an MPS will take, and how far it has got."""

import sys
import time
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxdyn.drives.drive import Piecewise
from jaxdyn.locality.paths import Weighted, leak
from jaxdyn.support.checks import known, warn
from jaxdyn.support.progress import announce, in_words

# The error that the time steps are allowed, unless another is given.
TOLERANCE = 1e-6
MAX_STEPS = 10**6
# An evolution that is expected to take longer than this warns. A long one reports at such
# intervals.
LONG_SECONDS, _REPORT_SECONDS = 60, 10
# The bounds of so many sites stand for those of all.
_SAMPLE = 4


class Estimate(NamedTuple):
    """A guess at the work. `least_steps` allows for controls that cancel the drift."""

    least_steps: float
    steps: float
    seconds: float

    def __str__(self) -> str:
        return f"an estimated {self.steps:,.0f} step(s) and {in_words(self.seconds)}"


def _steps_for(paths: Weighted, actions: Float[np.ndarray, " parts"], tolerance: float) -> float:
    """The steps that a constant drive needs, if it has these ∫u dt. It is inf past ten million."""
    sites = len(paths.level)
    sample = np.linspace(0, sites - 1, _SAMPLE + 2).astype(int)[1:-1]

    def suffices(steps: float) -> bool:
        cells = np.broadcast_to(actions / (8 * steps), (8, 1, len(actions)))
        each = [leak(Weighted(*(x[site] for x in paths)), cells) for site in sample]
        return bool(steps * sites * np.mean(each) <= tolerance)

    low, high = 0.5, 10.0 * MAX_STEPS
    with np.errstate(over="ignore", invalid="ignore"):
        if not suffices(high):
            return np.inf
        while high > 1.2 * low:
            middle = np.sqrt(low * high)
            low, high = (low, middle) if suffices(middle) else (middle, high)
    return float(np.ceil(high))


def estimate(
    paths: Weighted, drive: Piecewise, end: object, tolerance: object, step_seconds: float
) -> Estimate | None:
    """The work of evolving up to `end`, or None if some number is traced."""
    leaves = (paths.strengths, drive.coefficients, drive.edges, end, tolerance)
    values = [value for x in leaves if (value := known(x)) is not None]
    if len(values) < len(leaves):
        return None
    strengths, coefficients, edges, times, allowed = values
    paths, last = jax.tree.map(np.asarray, paths._replace(strengths=strengths)), times.max()
    widths = np.diff(np.minimum(edges, last))
    signed, sizes = widths @ coefficients[:, 0], widths @ np.abs(coefficients).sum(axis=1)
    least, steps = (_steps_for(paths, np.append(last, x), float(allowed)) for x in (signed, sizes))
    steps = min(max(least, steps), MAX_STEPS)
    return Estimate(least, steps, steps * step_seconds)


def announced(work: Estimate | None) -> bool:
    """Whether the evolution is a long one, after saying so. A very long one gets a warning."""
    if work is None:
        return False
    if work.seconds < LONG_SECONDS:
        return announce("this evolution of an MPS", work.seconds)
    warn(
        f"This evolution of an MPS takes {work}. A larger tolerance= or a smaller bond= is quicker."
    )
    return True


_last_report = [0.0]


def say_now_and_then(words: str) -> np.ndarray:
    """Print a line, unless one was printed lately. The result is zero, for the program to use."""
    if time.monotonic() - _last_report[0] > _REPORT_SECONDS:
        _last_report[0] = time.monotonic()
        print(words, file=sys.stderr, flush=True)
    return np.zeros(())


def report(step: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Say how far a stretch of gates has got."""
    return say_now_and_then(f"MPS: step {int(step) + 1:,} of {int(steps):,}.")


def report_share(share: np.ndarray) -> np.ndarray:
    """Say how far an evolution has got, whose steps are not known beforehand."""
    return say_now_and_then(f"MPS: {float(share):.0%} of the evolution.")


def report_sweep(rounds: np.ndarray, bond: np.ndarray) -> np.ndarray:
    """Say how far the search for a ground state has got."""
    return say_now_and_then(f"MPS: {2 * int(rounds) + 2} sweeps at a bond of {int(bond)}.")
