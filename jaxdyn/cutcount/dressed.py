"""The dressed boundary interaction U₀†(τ) V(τ) U₀(τ), and three low-rank forms of its integral.

All the work is on dense operators of the two sides, in NumPy.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxdyn.cutcount.buffered import ProductSum
from jaxdyn.cutcount.halves import NODES, Halves, Pair, conjugated, span_of
from jaxdyn.cutcount.norms import Split
from jaxdyn.cutcount.shells import time_ordered, window_levels
from jaxdyn.drives.drive import Drive
from jaxdyn.drives.schedule import checked_times, schedule_of
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Cut
from jaxdyn.states.matrices import Operator
from jaxdyn.support.checks import integer, positive


@dataclasses.dataclass(frozen=True)
class DressedIntegral(ProductSum):
    """A `ProductSum`, with the rank and the measured error of each cruder level before it.

    Its `rank` is that of the span of the construction's terms, which are often far more.

    Args:
        lattice, groups, error: As for a `ProductSum`.
        levels: Pairs of a rank and an error.
        count: The number of terms that the construction makes, and that the paper bounds.
        finest_count: For several insertions: the count if each took the finest level in use.
        bound: For several insertions: a bound on `error`, from the norms of the shells.

    >>> pair = jd.Lattice((2,))
    >>> model = jd.Hamiltonian(pair, jd.terms("ZZ", pair.bonds))
    >>> bool(dressed_integral(model, 0.1, cut=1, error=1e-6).error <= 1e-6)
    True
    """

    levels: tuple[tuple[int, float], ...]
    count: int | None = None
    finest_count: int | None = None
    bound: float | None = None


def _nested(h: np.ndarray, x: np.ndarray, order: int) -> np.ndarray:
    """ad_h^a(x)/a! for a = 0, …, order."""
    powers = [x + 0 * h]
    for a in range(1, order + 1):
        powers.append((h @ powers[-1] - powers[-1] @ h) / a)
    return np.array(powers)


def dressed(model: Hamiltonian, drive: Drive | ArrayLike, *, cut: Cut, time: float) -> Operator:
    """U₀†(τ) V(τ) U₀(τ) at τ = `time`, for the terms V across `cut`, which U₀ leaves out.

    Args:
        model: A `Hamiltonian`.
        drive: A drive, or a time with the controls off.
        cut: A count of leading sites, or a collection of sites.
        time: τ.

    Returns:
        An `Operator`, whose matrix has shape (dim, dim).

    >>> pair = jd.Lattice((2,))
    >>> model = jd.Hamiltonian(pair, jd.terms("ZZ", pair.bonds))
    >>> dressed(model, 1.0, cut=1, time=0.5).matrix.diagonal().real.round(9).tolist()
    [1.0, -1.0, -1.0, 1.0]
    """
    halves = Halves(model, drive, cut)
    matrix = halves.summed(
        halves.sample(np.asarray(checked_times(np.array([time]))), np.ones(1))
    ).to_dense()
    schedule = schedule_of(halves.drive, checked_times(np.array([time])))
    norms = jnp.stack([part.norm_bound for part in model.parts])
    steps = schedule.action(norms)[: int(schedule.stops[0])]
    across = np.array([part.crossing(halves.sides[0]).norm_bound for part in model.parts])
    size = np.abs(halves.amplitudes(np.array([time]))[0]) @ across
    # U₀ occurs twice, with the errors of the drive and of the rounding of its steps.
    relative = 1e-13 + 2 * halves.drive_error + 1e-14 * jnp.sum(steps + 0.1)
    return Operator(model.lattice, matrix, relative * size)


def commutator_power(model: Hamiltonian, power: int, *, cut: Cut) -> ProductSum:
    """ad_A^q(B), in (q + 1) · rank(B) terms, where B is the drift across `cut` and A the rest.

    Args:
        model: A `Hamiltonian`.
        power: q.
        cut: A count of leading sites, or a collection of sites.

    Returns:
        A `ProductSum`.

    >>> model = jd.models.mixed_field_ising(jd.Lattice((2,)))
    >>> commutator_power(model, 2, cut=1).rank
    3
    """
    halves, q = Halves(model, 0.0, cut), integer(power, "power", 0, 100)
    a, b = (
        _nested(h[0], x[halves.owner == 0], q)
        for h, x in zip(halves.parts, halves.factors, strict=True)
    )
    return halves.summed((a * float(math.factorial(q)), b[::-1]))


def _commutator_levels(halves: Halves) -> Iterator[Pair]:
    if halves.drive.coefficients.shape[1] > 1:
        raise ValueError(
            'The commutator form is for a static model or a pulse. Use "interpolation".'
        )
    edges = halves.windows()
    middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    amplitudes, outer = halves.amplitudes(middles), halves.unitaries(middles)
    scale = (widths[:, None] * amplitudes[:, halves.owner])[..., None, None]
    steps = [
        0.5j * np.tensordot(widths[:, None] * amplitudes, parts, 1)[:, None]
        for parts in halves.parts
    ]
    for order in range(0, 40, 2):
        a, b = (
            conjugated(_nested(h, x[None], order), u[:, None])
            for h, x, u in zip(steps, halves.factors, outer, strict=True)
        )
        # About the middle of a window, odd orders integrate to nothing.
        total = np.add.outer(np.arange(order + 1), np.arange(order + 1))
        yield a * scale, np.tensordot((total <= order) * (total % 2 == 0) / (total + 1), b, 1)


def _interpolation_levels(halves: Halves) -> Iterator[Pair]:
    # Integrating the interpolant through Gauss nodes is Gauss's rule.
    return (halves.gauss(halves.windows(), count) for count in range(1, NODES))


def _in_its_span(pair: Pair) -> Pair:
    """The same sum in as many terms as the factors of one side span, whichever are fewer."""
    stacks = [x.reshape(-1, *x.shape[-2:]) for x in pair]
    spans = [span_of(x) for x in stacks]
    side = int(len(spans[1]) < len(spans[0]))
    shares = np.tensordot(spans[side].conj(), stacks[side], ((1, 2), (1, 2)))
    other = np.tensordot(shares, stacks[1 - side], 1)
    return (other, spans[1]) if side else (spans[0], other)


def _of_several(halves: Halves, insertions: int, allowed: float) -> DressedIntegral:
    found = time_ordered(halves, insertions, allowed)
    a, b = (m.lattice.dim for m in halves.models)
    split = Split(found.matrix, ((0,), (1,)), (a, b))
    rank = max(int(np.sum(split.values > 1e-14 * split.values[0])), 1)
    error = float(np.linalg.norm(found.matrix - split.rest(rank) - found.exact, 2))
    groups, levels = halves.summed(split.factors(rank)).groups, ((rank, error),)
    return DressedIntegral(
        halves.lattice, groups, error, levels, found.terms, found.finest_terms, found.bound
    )


def dressed_integral(
    model: Hamiltonian,
    drive: Drive | ArrayLike,
    *,
    cut: Cut,
    error: float,
    method: Literal["commutator", "windows", "interpolation"] = "interpolation",
    insertions: int = 1,
) -> DressedIntegral:
    """∫ U₀†VU₀ dτ as product terms across `cut`, refined until its measured error is at most
    `error`.

    `"commutator"` expands in ad_A^q(B), for a static model or a pulse. `"windows"` halves the
    windows and raises the Dyson order together, and its count does not depend on how the drive
    varies. `"interpolation"` samples the exact operator, for a piecewise-polynomial drive.

    Args:
        model: A `Hamiltonian`.
        drive: A drive, or a time with the controls off.
        cut: A count of leading sites, or a collection of sites.
        error: In the operator norm.
        method: Which construction.
        insertions: s, for the integral of B(x_1) ⋯ B(x_s) over x_1 > … > x_s, with B = U₀†VU₀. It
            needs `"windows"`, and drops the tuples of shells whose total index is large.

    Returns:
        A `DressedIntegral`.

    >>> pair = jd.Lattice((2,))
    >>> model = jd.Hamiltonian(pair, jd.terms("ZZ", pair.bonds))
    >>> dressed_integral(model, 0.1, cut=1, error=1e-6).to_dense().shape
    (4, 4)
    """
    makers = {
        "commutator": _commutator_levels,
        "windows": window_levels,
        "interpolation": _interpolation_levels,
    }
    if method not in makers:
        raise ValueError(f"method must be one of {list(makers)}, got {method!r}.")
    halves, allowed, levels = Halves(model, drive, cut), float(positive(error, "error")), []
    if integer(insertions, "insertions", 1, 12) > 1:
        if method != "windows":
            raise ValueError('Several insertions are built from shells. Pass method="windows".')
        return _of_several(halves, insertions, allowed)
    exact = halves.summed(halves.gauss(halves.windows(), NODES + 4)).to_dense()
    for pair in itertools.islice(makers[method](halves), 40):
        form, count = halves.summed(_in_its_span(pair)), halves.summed(pair).rank
        levels.append((form.rank, float(np.linalg.norm(form.to_dense() - exact, 2))))
        if levels[-1][1] <= allowed:
            return DressedIntegral(form.lattice, form.groups, levels[-1][1], tuple(levels), count)
    raise ValueError(
        f'"{method}" gets no closer than {min(e for _, e in levels):.1g}. Raise error=.'
    )
