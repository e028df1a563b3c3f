"""HHKL localisation: U_ABC ≈ U_AB U_B⁻¹ U_BC, with a bound on what one such junction costs.

For a unitary the error is at most ∫∫ ‖[V_AB(s), V_BC(s')]‖ over s' < s, with both evolved under the
uncoupled parts. That needs only matrices on B. Where B is too large for them, and for channels,
a count of the shortest paths through B takes over.
"""

import math
from collections.abc import Sequence

import jax
import numpy as np
from numpy.polynomial import chebyshev

from jaxdyn.cutcount.norms import Split
from jaxdyn.drives.polynomial import chebyshev_fit, chebyshev_nodes
from jaxdyn.dynamics import pieces
from jaxdyn.dynamics.propagator import unitaries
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


def path_bound(chain: Chain, middle: range, exposure: np.ndarray) -> float:
    """The Lieb–Robinson bound x^(k+1) / (2 (k+1)!) for k cells in B, where x = ∫ 2‖V‖dt.

    `exposure` is as for a `Chain`, over the time in question.
    """
    rates = np.zeros((len(middle) // chain.range + 1, len(exposure)))
    for row, cut in zip(rates, range(middle.start, middle.stop + 1, chain.range), strict=True):
        for term in chain.across(cut):
            row[term.part] += term.norm
    if not (rates @ exposure).all():
        return 0.0
    x, steps = 2 * rates.max(axis=0) @ exposure, len(rates)
    log_bound = steps * math.log(x) - math.lgamma(steps + 1)
    return math.exp(min(log_bound, 600)) / 2 * chain.growth(middle, "loss", exposure[0])


def _edge_operators(chain: Chain, cut: int, middle: range) -> np.ndarray:
    """The factors on B of the terms across `cut`, times bounds on all else that they carry."""
    sites = range(max(cut - chain.range, 0), min(cut + chain.range, chain.size))
    sides = (tuple(range(cut - sites.start)), tuple(range(cut - sites.start, len(sites))))
    peaks, operators = np.abs(chain.schedule.coefficients).sum(axis=1).max(axis=0), []
    for part in {x.part for x in chain.across(cut) if peaks[x.part]}:
        split = Split(
            sum(chain.embedded(x, sites) for x in chain.across(cut) if x.part == part),
            sides,
            chain.dim,
        )
        factors = split.factors(int(np.sum(split.values > 1e-15 * split.values[0])))
        for outer, inner in zip(*(factors if cut == middle.start else factors[::-1]), strict=True):
            rest = np.eye(chain.dim ** len(middle) // len(inner))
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


def commutator_bound(chain: Chain, middle: range, frobenius: bool, aim: float) -> float:
    """The double integral, or infinity if it would take too long.

    The commutator is interpolated at Chebyshev nodes, with a remainder from Cauchy's estimate that
    is well under `aim`. The norm of the interpolant is at most Σ |ℓ_k(s)| ‖M_k‖, so no step relies
    on the norm itself being smooth.
    """
    rows, schedule = chain.dim ** len(middle), chain.schedule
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
    count = max(math.ceil(math.log(20 * remainder / aim + 1) / math.log(ellipse)), 2)
    nodes = count * len(widths)
    if (nodes**2 / 2 if chain.only_step is None else nodes) * len(left) * len(
        right
    ) * rows**3 > _MAX_WORK:
        return math.inf

    x, fine = -chebyshev_nodes(count), (np.arange(4096) + 0.5) / 2048 - 1
    lebesgue = 1.01 * np.abs(chebyshev.chebvander(-fine, count - 1) @ chebyshev_fit(count)).mean(
        axis=0
    )
    starts = np.cumsum(widths) - widths
    times = (starts[:, None] + widths[:, None] * (x + 1) / 2).ravel()
    weights = np.outer(widths, lebesgue).ravel()
    total, held = 0.0, []
    if chain.only_step is not None:
        energies, basis = chain.eigensystem(middle, chain.only_step)
        left, right = (basis.conj().T @ side @ basis for side in (left, right))
        for time, weight in zip(times, weights, strict=True):
            phases = np.exp(1j * time * energies)
            moved = right * np.outer(phases, phases.conj())
            total += (
                weight
                * (duration - time)
                * _sizes(left[:, None] @ moved - moved @ left[:, None], frobenius).sum()
            )
    else:
        evolved = np.asarray(unitaries(restricted(chain.model, middle), chain.drive, times))
        for piece, weight in zip(
            evolved.reshape(-1, count, 1, rows, rows), weights.reshape(-1, count), strict=True
        ):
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
def _halvings(schedule: pieces.Schedule, norms: jax.Array) -> tuple[jax.Array, jax.Array]:
    halvings = pieces.short_enough(schedule, norms, _RADIUS, _REACH).argmax(axis=0)
    return halvings, pieces.rates(schedule, norms, _RADIUS)[halvings, np.arange(len(halvings))]


class Junctions:
    """The bounds of a chain's junctions. Equal ones are worked out once."""

    def __init__(self, chain: Chain, frobenius: bool):
        self.chain, self.frobenius = chain, frobenius
        self._known: dict[tuple[bytes, int, int], float] = {}

    def cost(self, overlap: int, ends: Sequence[int], allowed: float) -> float:
        """The total error of junctions whose B are the `overlap` sites before each of `ends`.

        It is infinite as soon as it is clear that it will be over `allowed`.
        """
        chain, total = self.chain, 0.0
        for i, end in enumerate(ends):
            middle, aim = range(end - overlap, end), allowed / len(ends)
            around = range(max(middle.start - chain.range, 0), min(end + chain.range, chain.size))
            key = (chain.key(around), middle.start - around.start, overlap)
            if key not in self._known:
                bound = path_bound(chain, middle, chain.exposure)
                self._known[key] = (
                    bound
                    if bound <= aim
                    else min(bound, commutator_bound(chain, middle, self.frobenius, aim))
                )
            total += self._known[key] * chain.growth(middle, "loss")
            if total > min(allowed, 4 * aim * (i + 1)):
                return math.inf
        return total
