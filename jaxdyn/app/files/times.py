"""From the times in a pulse file to the edges of a drive."""

from typing import Literal

import numpy as np
from jaxtyping import Float, Int

from jaxdyn.drives.pulse import equal_edges

Times = Literal["starts", "middles", "ends", "grid", "none"]
Column = Float[np.ndarray, " rows"]

SAME_TIME = 1e-9
CHOICES = (
    'Say what they are with times= in Python, or drive.times in a config: "starts", "middles" or '
    '"ends" of intervals, or "grid" for linear ramps through the samples.'
)


def _slack(t: Column) -> float:
    """How far printing to five or six digits may have moved a time."""
    return max(SAME_TIME * t[-1], min(2e-5 * t[-1], 0.2 * t[-1] / len(t)))


def _even(t: Column, shift: float, duration: float) -> bool:
    """Whether these times lie that share of the way through equal intervals."""
    expected = (np.arange(len(t)) + shift) * duration / len(t)
    return bool(np.abs(t - expected).max() <= _slack(t))


def _around(middles: Column) -> Float[np.ndarray, " rows+1"]:
    """The edges, from 0, that have these middles."""
    signs = (-1.0) ** np.arange(len(middles))
    return np.append(0, 2 * signs * np.cumsum(signs * middles))


def readings(t: Column, duration: float | None) -> list[Times]:
    """What a column of times can be, in a drive of that duration."""
    if t[0] < 0 or (np.diff(t) < 0).any():
        return []
    n, slack, around = len(t), _slack(t), _around(t)
    if duration is None:
        return ["middles"] if t[0] and _even(t, 0.5, t[-1] + t[0]) else ["starts", "grid"]
    uneven = abs(around[-1] - duration) <= slack and (np.diff(around) > 0).all()
    ends = abs(t[-1] - duration) <= slack
    fits: dict[Times, bool] = {
        "starts": _even(t, 0, duration),
        "middles": _even(t, 0.5, duration) or bool(uneven),
        "ends": ends and t[0] > 0,
        "grid": ends and n > 1,
    }
    return [kind for kind, fit in fits.items() if fit]


def recognised(t: Column, duration: float | None) -> Times:
    """The one thing that a column of times can be."""
    kinds = readings(t, duration)
    if len(kinds) == 1:
        return kinds[0]
    cause = (
        f"may be {' or '.join(kinds)}" + " without a duration" * (duration is None)
        if kinds
        else f"are not the starts, the middles or the grid of equal intervals up to {duration}"
    )
    raise ValueError(f"has times from {t[0]:g} to {t[-1]:g}, which {cause}. {CHOICES}")


def check_forwards(t: Column, lines: Int[np.ndarray, " rows"]) -> None:
    """Raise unless a column of times runs forwards from 0."""
    if (backwards := np.diff(t, prepend=0) < 0).any():
        at = backwards.argmax()
        raise ValueError(f"line {lines[at]}: times must run forwards from 0, but this is {t[at]}.")


def edges_of(t: Column, kind: Times, duration: float | None) -> Float[np.ndarray, " edges"]:
    """The edges for a column of times. Equal intervals lose the rounding of their print."""
    n = len(t)
    if kind == "grid":
        end = t[-1] if duration is None or abs(t[-1] - duration) > _slack(t) else duration
        return np.append(t[:-1], end)
    shift = {"starts": 0.0, "middles": 0.5, "ends": 1.0}[kind]
    end = t[-1] * n / (n - 1 + shift or np.nan) if duration is None else duration
    if _even(t, shift, end):
        return equal_edges(n, end)
    if kind == "starts":
        if duration is None or duration < t[-1]:
            raise ValueError(
                f"has a last interval from {t[-1]:g} on. Give the duration that ends it."
            )
        return np.append(t, duration)
    edges = _around(t) if kind == "middles" else np.append(0, t)
    if (np.diff(edges) < 0).any():
        raise ValueError(
            "has times that are the middles of no intervals from 0. Give t_start and t_end."
        )
    if duration is not None and abs(edges[-1] - duration) <= _slack(t):
        edges[-1] = duration
    return edges


def edges_between(starts: Column, ends: Column, lines: Int[np.ndarray, " rows"]) -> np.ndarray:
    """The edges of intervals that follow each other without a gap."""
    backwards = (starts < 0) | (ends < starts)
    apart = np.append(False, np.abs(starts[1:] - ends[:-1]) > SAME_TIME * np.abs(ends).max())
    i = (backwards | apart).argmax()
    if backwards[i]:
        raise ValueError(
            f"line {lines[i]}: the interval from {starts[i]} to {ends[i]} must run forwards from 0."
        )
    if apart[i]:
        fault = "a gap" if starts[i] > ends[i - 1] else "an overlap"
        raise ValueError(
            f"line {lines[i]}: {fault} in time. This interval starts at {starts[i]}, and the one "
            f"before ends at {ends[i - 1]}. Make them equal; for a pause, add a row of zeros."
        )
    return np.maximum.accumulate(np.append(starts[0], ends))
