"""HHKL localisation: U_ABC ≈ U_AB U_B⁻¹ U_BC, with a bound on what one such junction costs.

For a unitary the error is at most ∫∫ ‖[V_AB(s), V_BC(s')]‖ over s' < s, with both evolved under the
uncoupled parts. That needs only matrices on B. Where B is too large for them, and for channels,
a count of the shortest paths through B takes over.
"""

import math
from collections.abc import Sequence

import jax
import numpy as np
from numpy.polynomial import chebyshev, legendre

from jaxdyn.cutcount.norms import Split
from jaxdyn.drives.polynomial import chebyshev_fit, chebyshev_nodes
from jaxdyn.drives.schedule import Schedule
from jaxdyn.dynamics.propagator import unitaries
from jaxdyn.dynamics.stepping import substeps
from jaxdyn.model.lindbladian import restricted
from jaxdyn.mpo.chain import Chain

# The most multiplications to spend on the commutators of one junction.
_MAX_WORK = 1.5e11
_RADIUS, _REACH = 4.0, 3.0


def overlapping(size: int, overlap: int, length: int = 0) -> list[range]:
    """Windows of about `length` sites, and at least two overlaps, that cover the chain."""
    count = max((size - overlap) // max(length - overlap, overlap), 1)
    starts = [(size - overlap) // count * i for i in range(count)]
    ends = [*starts[1:], size - overlap]
    return [range(a, b + overlap) for a, b in zip(starts, ends, strict=True)]


def _exposed(chain: Chain, cuts: range, exposure: np.ndarray) -> tuple[float, float]:
    """The least ∫‖V‖dt of the terms V across one of the `cuts`, and a bound on all of them."""
    rates = np.zeros((len(cuts), len(exposure)))
    for row, cut in zip(rates, cuts, strict=True):
        for term in chain.across(cut):
            row[term.part] += term.norm
    return (rates @ exposure).min(), rates.max(axis=0) @ exposure


def _paths(action: float, cuts: int) -> float:
    log_bound = cuts * math.log(2 * action) - math.lgamma(cuts + 1) if action else -math.inf
    return math.exp(min(log_bound, 600)) / 2


def path_bound(chain: Chain, middle: range, exposure: np.ndarray) -> float:
    """The Lieb–Robinson bound x^(k+1) / (2 (k+1)!) for k cells in B, where x = ∫ 2‖V‖dt.

    `exposure` is as for a `Chain`, over the time in question.
    """
    cuts = range(middle.start, middle.stop + 1, chain.range)
    least, most = _exposed(chain, cuts, exposure)
    return _paths(most, len(cuts)) * chain.growth(middle, "loss", exposure[0]) if least else 0.0


def _edge_operators(chain: Chain, cut: int, middle: range) -> np.ndarray:
    """The factors on B of the terms across `cut`, times bounds on all else that they carry."""
    sites = range(max(cut - chain.range, 0), min(cut + chain.range, chain.size))
    sides = (tuple(range(cut - sites.start)), tuple(range(cut - sites.start, len(sites))))
    peaks, operators = np.abs(chain.schedule.coefficients).sum(axis=1).max(axis=0), []
    for part in {x.part for x in chain.across(cut) if peaks[x.part]}:
        split = Split(
            sum(chain.embedded(x, sites) for x in chain.across(cut) if x.part == part),
            sides,
            chain.dims[sites.start : sites.stop],
        )
        factors = split.factors(int(np.sum(split.values > 1e-15 * split.values[0])))
        for outer, inner in zip(*(factors if cut == middle.start else factors[::-1]), strict=True):
            rest = np.eye(chain.rows(middle) // len(inner))
            placed = np.kron(inner, rest) if cut == middle.start else np.kron(rest, inner)
            operators.append(placed * np.linalg.norm(outer, 2) * peaks[part])
    return np.array(operators)


def _sizes(matrices: np.ndarray, frobenius: bool) -> np.ndarray:
    if frobenius:
        return np.linalg.norm(matrices, axis=(-2, -1)) / math.sqrt(matrices.shape[-1])
    square = matrices.conj().swapaxes(-1, -2) @ matrices
    return np.sqrt(
        np.minimum(np.linalg.norm(square, axis=(-2, -1)), np.abs(square).sum(-1).max(-1))
    )


def _lebesgue_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev nodes on [−1, 1], and bounds on the integrals of their |ℓ_k|."""
    fine = (np.arange(4096) + 0.5) / 2048 - 1
    cardinal = chebyshev.chebvander(-fine, count - 1) @ chebyshev_fit(count)
    return -chebyshev_nodes(count), 2.02 * np.abs(cardinal).mean(axis=0)


def commutator_bound(chain: Chain, middle: range, frobenius: bool, aim: float) -> float:
    """The double integral, or infinity if it would take too long.

    The commutator is interpolated, with a remainder from Cauchy's estimate well under `aim`.
    The norm of the interpolant is at most Σ |ℓ_k(s)| ‖M_k‖, so no step relies on the norm itself
    being smooth. Its squared Frobenius norm is a polynomial, which for a static model Gauss's rule
    integrates exactly, and Cauchy–Schwarz then loses less.
    """
    rows, schedule = chain.rows(middle), chain.schedule
    if chain.is_channel or rows > 1024:
        return math.inf
    left, right = (_edge_operators(chain, cut, middle) for cut in (middle.start, middle.stop))
    norms = np.zeros(len(chain.exposure))
    for term in chain.within(middle):
        norms[term.part] += term.norm
    halvings, rates = map(np.asarray, _halvings(schedule, norms))
    counts = 2**halvings * (schedule.widths > 0)
    widths = np.repeat(schedule.widths / np.maximum(counts, 1), counts)
    duration, ellipse = widths.sum(), 4 * _RADIUS - 4
    strength = math.prod(
        sum(math.sqrt(np.abs(x.conj().T @ x).sum(-1).max()) for x in side) for side in (left, right)
    )
    remainder = (
        200
        * strength
        * duration**2
        * math.exp(2 * _RADIUS * np.max(np.repeat(rates, counts) * widths))
    )
    count = max(math.ceil(math.log(100 * remainder / aim + 1) / math.log(ellipse)), 2)
    nodes = count * len(widths)
    if (nodes**2 / 2 if chain.only_step is None else nodes) * len(left) * len(
        right
    ) * rows**3 > _MAX_WORK:
        return math.inf

    by_squares = frobenius and chain.only_step is not None
    x, rule = legendre.leggauss(count) if by_squares else _lebesgue_rule(count)
    starts = np.cumsum(widths) - widths
    times = (starts[:, None] + widths[:, None] * (x + 1) / 2).ravel()
    weights = np.outer(widths, rule / 2)
    total, held = 0.0, []
    if chain.only_step is not None:
        energies, basis = chain.eigensystem(middle, chain.only_step)
        left, right = (basis.conj().T @ side @ basis for side in (left, right))

        def sizes_at(time: float) -> np.ndarray:
            phases = np.exp(1j * time * energies)
            moved = right * np.outer(phases, phases.conj())
            return _sizes(left[:, None] @ moved - moved @ left[:, None], frobenius)

        sizes = np.reshape([sizes_at(time) for time in times], (*weights.shape, -1))
        weights = (weights * (duration - times).reshape(weights.shape))[..., None]
        if by_squares:
            total = np.sqrt(weights.sum(axis=1) * (weights * sizes**2).sum(axis=1)).sum()
        else:
            total = (weights * sizes).sum()
    else:
        evolved = np.asarray(unitaries(restricted(chain.model, middle), chain.drive, times))
        for piece, weight in zip(evolved.reshape(-1, count, 1, rows, rows), weights, strict=True):
            back = piece.conj().swapaxes(-1, -2)
            held.append(back @ right @ piece * weight[:, None, None, None])
            for later in (back @ left @ piece * weight[:, None, None, None]).reshape(
                -1, rows, rows
            ):
                total += sum(
                    _sizes(later @ earlier - earlier @ later, frobenius).sum() for earlier in held
                )
    return float(total) + remainder * ellipse**-count


@jax.jit
def _halvings(schedule: Schedule, norms: jax.Array) -> tuple[jax.Array, jax.Array]:
    halvings = substeps.short_enough(schedule, norms, _RADIUS, _REACH).argmax(axis=0)
    return halvings, substeps.rates(schedule, norms, _RADIUS)[halvings, np.arange(len(halvings))]


class Junctions:
    """The bounds of a chain's junctions. Equal ones are worked out once."""

    def __init__(self, chain: Chain, frobenius: bool):
        self.chain, self.frobenius = chain, frobenius
        self._known: dict[tuple[bytes, int, int], float] = {}

    def _one(self, middle: range, aim: float) -> float:
        chain = self.chain
        around = range(
            max(middle.start - chain.range, 0), min(middle.stop + chain.range, chain.size)
        )
        key = (chain.key(around), middle.start - around.start, len(middle))
        if key not in self._known:
            bound = path_bound(chain, middle, chain.exposure)
            if bound > aim:
                bound = min(bound, commutator_bound(chain, middle, self.frobenius, aim))
            self._known[key] = bound * chain.growth(middle, "loss")
        return self._known[key]

    def _reach(self, allowed: float) -> tuple[int, float]:
        """How many sites left of B a junction's error reaches, and the size of what is beyond."""
        chain = self.chain
        if self.frobenius and not chain.is_channel:
            action = _exposed(chain, range(1, chain.size), chain.exposure)[1]
            for sites in range(chain.range, chain.size, chain.range):
                if (beyond := 2 * _paths(action, sites // chain.range + 1)) <= allowed:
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
