"""The dressed boundary interaction U₀†(τ) V(τ) U₀(τ), and three low-rank forms of its integral.

All the work is on dense operators of the two sides, in NumPy.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxdyn._checks import integer, positive, require_memory
from jaxdyn._linalg import host_svd
from jaxdyn.cutcount.buffered import Products, ProductSum
from jaxdyn.cutcount.norms import Split
from jaxdyn.drives.drive import Drive, as_piecewise
from jaxdyn.drives.schedule import checked_times, schedule_of
from jaxdyn.dynamics.operator.tables import dense
from jaxdyn.dynamics.propagator import unitaries
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Cut, sublattice
from jaxdyn.model.lindbladian import restricted
from jaxdyn.model.operators import Operator

# Two stacks of matrices, for Σ_j left[j] ⊗ right[j].
Pair = tuple[np.ndarray, np.ndarray]

_NODES = 12
_MAX_WINDOWS = 1024


@dataclasses.dataclass(frozen=True)
class DressedIntegral(ProductSum):
    """A `ProductSum`, with the rank and the measured error of each cruder level before it.

    For `"windows"` the differences between successive levels are the accuracy shells.

    Args:
        lattice, groups, error: As for a `ProductSum`.
        levels: Pairs of a rank and an error.

    >>> pair = jd.Lattice((2,))
    >>> model = jd.Hamiltonian(pair, jd.terms("ZZ", pair.bonds))
    >>> bool(dressed_integral(model, 0.1, cut=1, error=1e-6).error <= 1e-6)
    True
    """

    levels: tuple[tuple[int, float], ...]


class _Halves:
    """The two sides of a model, and the product terms between them."""

    def __init__(self, model: Hamiltonian, drive: Drive | ArrayLike, cut: Cut):
        if not isinstance(model, Hamiltonian):
            raise TypeError(
                f"The dressed interaction needs a Hamiltonian, got {type(model).__name__}."
            )
        lattice = self.lattice = model.lattice
        require_memory(
            16 * 8 * lattice.dim**2,
            f"An operator on {lattice.size} sites",
            "Use fewer sites, or first_order().",
            host=True,
        )
        self.sides = lattice.sides(cut)
        self.drive, self.drive_error = as_piecewise(drive, model.controls)
        self.models = [restricted(model, side) for side in self.sides]
        self.parts = [
            np.array([dense(p.within(s), len(s), sublattice(lattice, s).dims) for p in model.parts])
            for s in self.sides
        ]
        splits = [
            Split(
                dense(p.crossing(self.sides[0]), lattice.size, lattice.local_dim),
                self.sides,
                lattice.local_dim,
            )
            for p in model.parts
        ]
        ranks = [int(np.sum(s.values > 1e-14 * s.values[0])) for s in splits]
        if not any(ranks):
            raise ValueError(f"No term crosses the cut {cut}. Check the cut.")
        self.owner = np.repeat(np.arange(len(ranks)), ranks)
        self.factors = [
            np.concatenate(x)
            for x in zip(*(s.factors(k) for s, k in zip(splits, ranks, strict=True)), strict=True)
        ]

    def amplitudes(self, times: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(times)), self.drive(times)])

    def unitaries(self, times: np.ndarray) -> list[np.ndarray]:
        """U_A and U_B at the sorted times."""
        size = 16 * 6 * len(times) * len(self.owner) * sum(m.lattice.dim**2 for m in self.models)
        require_memory(
            size,
            f"The sides at {len(times):,} times",
            "Raise the tolerance, or use fewer sites.",
            host=True,
        )
        return [np.asarray(unitaries(model, self.drive, times)) for model in self.models]

    def sample(self, times: np.ndarray, weights: np.ndarray) -> Pair:
        """The weighted integrand, as (times, terms, rows, rows) on each side."""
        a, b = (
            _conjugated(x[None], u[:, None])
            for x, u in zip(self.factors, self.unitaries(times), strict=True)
        )
        return a * (weights[:, None] * self.amplitudes(times)[:, self.owner])[..., None, None], b

    def windows(self) -> np.ndarray:
        """Edges that include the drive's, and over which the dressing turns by at most 4."""
        schedule = jax.tree.map(np.asarray, schedule_of(self.drive))
        norms = sum(np.linalg.norm(parts, 2, axis=(1, 2)) for parts in self.parts)
        counts = np.ceil(
            schedule.widths * (np.abs(schedule.coefficients).sum(axis=1) @ norms) / 2
            + schedule.degree / 4
        )
        counts = np.maximum(counts, 1).astype(int) * (schedule.widths > 0)
        return np.append(0, np.cumsum(np.repeat(schedule.widths / np.maximum(counts, 1), counts)))

    def gauss(self, edges: np.ndarray, count: int) -> Pair:
        """Samples at `count` Gauss nodes in each window, whose sum is the integral."""
        nodes, weights = np.polynomial.legendre.leggauss(count)
        half = np.diff(edges)[:, None] / 2
        return self.sample(
            (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()
        )

    def summed(self, pair: Pair, error: float = 0.0) -> ProductSum:
        left, right = (x.reshape(-1, *x.shape[-2:]) for x in pair)
        return ProductSum(self.lattice, (Products(self.sides, left, right),), error)


def _conjugated(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    return u.conj().swapaxes(-1, -2) @ x @ u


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
    halves = _Halves(model, drive, cut)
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
    halves, q = _Halves(model, 0.0, cut), integer(power, "power", 0, 100)
    a, b = (
        _nested(h[0], x[halves.owner == 0], q)
        for h, x in zip(halves.parts, halves.factors, strict=True)
    )
    return halves.summed((a * float(math.factorial(q)), b[::-1]))


def _commutator_levels(halves: _Halves) -> Iterator[Pair]:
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
            _conjugated(_nested(h, x[None], order), u[:, None])
            for h, x, u in zip(steps, halves.factors, outer, strict=True)
        )
        # About the middle of a window, odd orders integrate to nothing.
        total = np.add.outer(np.arange(order + 1), np.arange(order + 1))
        yield a * scale, np.tensordot((total <= order) * (total % 2 == 0) / (total + 1), b, 1)


def _interpolation_levels(halves: _Halves) -> Iterator[Pair]:
    # Integrating the interpolant through Gauss nodes is Gauss's rule.
    return (halves.gauss(halves.windows(), count) for count in range(1, _NODES))


def _window_levels(halves: _Halves) -> Iterator[Pair]:
    base, parts, rows = halves.windows(), halves.parts[0], len(halves.factors[0][0])
    words = halves.factors[0]
    for order in range(_MAX_WINDOWS.bit_length()):
        # To this order in its Dyson series, the left factor stays in the span of the nested
        # commutators of the parts, whatever the drive does within a window.
        _, values, vh = host_svd(words.reshape(len(words), -1))
        basis = vh[values > 1e-12 * values[0]].reshape(-1, rows, rows)
        coarse = np.linspace(0, base[-1], 2**order + 1)
        fine = np.union1d(base, coarse)
        a, b = (x.reshape(len(fine) - 1, -1, *x.shape[-2:]) for x in halves.gauss(fine, _NODES))
        left = _conjugated(
            basis[None], halves.unitaries((coarse[1:] + coarse[:-1]) / 2)[0][:, None]
        )
        right = np.zeros((*left.shape[:2], *b.shape[-2:]), complex)
        for i, window in enumerate(np.searchsorted(coarse, fine[:-1], side="right") - 1):
            right[window] += np.tensordot(
                np.tensordot(left[window].conj(), a[i], ((1, 2), (1, 2))), b[i], 1
            )
        yield left, right
        words = np.concatenate([basis, *(h @ basis - basis @ h for h in parts)])


def dressed_integral(
    model: Hamiltonian,
    drive: Drive | ArrayLike,
    *,
    cut: Cut,
    error: float,
    method: Literal["commutator", "windows", "interpolation"] = "interpolation",
) -> DressedIntegral:
    """∫ U₀†VU₀ dτ as product terms across `cut`, refined until its measured error is at most
    `error`.

    `"commutator"` expands in ad_A^q(B), for a static model or a pulse. `"windows"` halves the
    windows and raises the Dyson order together, and its rank does not depend on how the drive
    varies. `"interpolation"` samples the exact operator, for a piecewise-polynomial drive.

    Args:
        model: A `Hamiltonian`.
        drive: A drive, or a time with the controls off.
        cut: A count of leading sites, or a collection of sites.
        error: In the operator norm.
        method: Which construction.

    Returns:
        A `DressedIntegral`.

    >>> pair = jd.Lattice((2,))
    >>> model = jd.Hamiltonian(pair, jd.terms("ZZ", pair.bonds))
    >>> dressed_integral(model, 0.1, cut=1, error=1e-6).to_dense().shape
    (4, 4)
    """
    makers = {
        "commutator": _commutator_levels,
        "windows": _window_levels,
        "interpolation": _interpolation_levels,
    }
    if method not in makers:
        raise ValueError(f"method must be one of {list(makers)}, got {method!r}.")
    halves, allowed, levels = _Halves(model, drive, cut), float(positive(error, "error")), []
    exact = halves.summed(halves.gauss(halves.windows(), _NODES + 4)).to_dense()
    for pair in itertools.islice(makers[method](halves), 40):
        form = halves.summed(pair)
        levels.append((form.rank, float(np.linalg.norm(form.to_dense() - exact, 2))))
        if levels[-1][1] <= allowed:
            return DressedIntegral(form.lattice, form.groups, levels[-1][1], tuple(levels))
    raise ValueError(
        f'"{method}" gets no closer than {min(e for _, e in levels):.1g}. Raise error=.'
    )
