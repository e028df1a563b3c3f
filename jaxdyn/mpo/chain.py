"""A finite-range chain under a drive, as dense terms on runs of neighbouring sites."""

import hashlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxdyn.cutcount.norms import norm_above
from jaxdyn.drives.drive import Piecewise
from jaxdyn.drives.schedule import schedule_of
from jaxdyn.engine.propagators import unitaries
from jaxdyn.model.lindbladian import Lindbladian, Model, with_local_jumps
from jaxdyn.model.terms import Terms
from jaxdyn.model.windows import Cutter
from jaxdyn.spaces.tables import dense
from jaxdyn.support.checks import require_memory
from jaxdyn.tensors.operator import fused_order, unfused
from jaxdyn.tensors.trains import root_of_size

MAX_TERM_ROWS = 1024
# Up to this size, diagonalising a static window is quicker than compiling its evolution.
_MAX_DIAGONALISED_ROWS = 512


class Local(NamedTuple):
    """The terms of one part that run from `first` to `last`, as K in dX/dt = −iKX.

    `norm` bounds the operator norm of K or, for a channel, its diamond norm. `loss` and `gain` are
    the rates at which their inverse, and their action in the 2-norm, can grow.
    """

    part: int
    first: int
    last: int
    matrix: np.ndarray
    norm: float
    loss: float
    gain: float


def _by_span(part: Terms, n: int) -> dict[tuple[int, int], list[Terms]]:
    spans: dict[tuple[int, int], list[Terms]] = {}
    for group, index, support in jax.tree.map(np.asarray, part).each():
        sites = [x % n for x in support]
        spans.setdefault((min(sites), max(sites)), []).append(
            Terms((group.placed([index], [support]),))
        )
    return spans


def _gross_norms(parts: Sequence[Terms]) -> list[float]:
    """`Terms.norm_bound` on the host, where thousands of groups need no compiling."""
    return [
        sum(np.abs(g.strength).sum() * np.abs(g.entries).max(-1).sum() for g in part.groups)
        for part in jax.tree.map(np.asarray, parts)
    ]


class Chain:
    """What the constructions need to know. The `dims` of a channel's sites are squared."""

    def __init__(self, model: Model, drive: Piecewise):
        model = with_local_jumps(model)
        self.model, self.drive, self.is_channel = model, drive, isinstance(model, Lindbladian)
        n = self.size = model.lattice.size
        self.local_dims = model.lattice.dims
        self.dims = tuple(d ** (1 + self.is_channel) for d in self.local_dims)
        self.schedule = jax.tree.map(np.asarray, schedule_of(drive))
        # For each part, a bound on the integral of the size of its amplitude.
        self.exposure = self.schedule.widths @ np.abs(self.schedule.coefficients).sum(axis=1)
        self.peaks = np.abs(self.schedule.coefficients).sum(axis=1).max(axis=0)
        self.duration = float(drive.duration)
        self.is_static = np.count_nonzero(self.schedule.widths) == 1 and not self.schedule.degree
        plain = model._closed.parts
        jumps = _by_span(model.jumps if isinstance(model, Lindbladian) else Terms(), n)
        self._starting: list[list[Local]] = [[] for _ in range(n)]
        parts = model._generator
        self.gross_action = float(self.exposure @ _gross_norms(parts))
        for c, part in enumerate(parts):
            hermitian = _by_span(plain[c], n)
            for (first, last), members in _by_span(part, n).items():
                sites = range(first, last + 1)
                d = self.local_dims[first : last + 1]
                if self.rows(sites) > MAX_TERM_ROWS:
                    most = sum(
                        self.rows(sites[: k + 1]) <= MAX_TERM_ROWS for k in range(min(len(d), 10))
                    )
                    raise ValueError(
                        f"A term runs from site {first} to site {last}. mpo() needs a "
                        f"finite range, of at most {most} sites here."
                    )
                legs = [x + k for x in sites for k in (0, n)] if self.is_channel else list(sites)
                matrix = dense(
                    sum(members, Terms()).within(legs), len(legs), [d[x % n - first] for x in legs]
                )
                norm, loss, gain = float(np.linalg.norm(matrix, 2)), 0.0, 0.0
                if self.is_channel:
                    h = dense(
                        sum(hermitian.get((first, last), []), Terms()).within(sites), len(sites), d
                    )
                    for jump in jumps.get((first, last), []) if c == 0 else []:
                        op = dense(jump.within(sites), len(sites), d)
                        loss += 2 * np.linalg.norm(op, 2) ** 2
                        gain += (
                            max(np.linalg.eigvalsh(op @ op.conj().T - op.conj().T @ op)[-1], 0) / 2
                        )
                    norm = np.ptp(np.linalg.eigvalsh(h)) + loss
                self._starting[first].append(Local(c, first, last, matrix, norm, loss, gain))
        self.range = max([1] + [x.last - x.first for x in self.within(range(n))])
        self._dense: dict[bytes, np.ndarray] = {}

    def rows(self, sites: range) -> int:
        """The size of a dense operator on `sites`."""
        return math.prod(self.dims[sites.start : sites.stop])

    def widest(self, count: int) -> range:
        """The run of so many sites that has the most rows."""
        runs = (range(i, i + count) for i in range(self.size - count + 1))
        return range(count) if len(set(self.dims)) == 1 else max(runs, key=self.rows)

    def within(self, sites: range) -> list[Local]:
        """The terms that lie wholly on `sites`."""
        return [x for site in sites for x in self._starting[site] if x.last < sites.stop]

    def across(self, cut: int) -> list[Local]:
        """The terms with sites on both sides of `cut`."""
        return [
            x
            for site in range(max(cut - self.range, 0), cut)
            for x in self._starting[site]
            if x.last >= cut
        ]

    def around(self, sites: range) -> range:
        """`sites`, and all that a term on them can reach."""
        return range(max(sites.start - self.range, 0), min(sites.stop + self.range, self.size))

    def key(self, sites: range) -> bytes:
        """Equal for windows with equal terms, so that equal blocks are built once."""
        pieces = (
            f"{x.part} {x.first - sites.start} {x.last - sites.start}".encode() + x.matrix.tobytes()
            for x in self.within(sites)
        )
        return hashlib.sha256(
            str(self.dims[sites.start : sites.stop]).encode() + b"".join(pieces)
        ).digest()

    def action(self, terms: list[Local]) -> float:
        """A bound on the integral of the norm of their sum."""
        return float(sum(x.norm * self.exposure[x.part] for x in terms))

    def growth(self, sites: range, rate: str, duration: float | None = None) -> float:
        """exp of the duration times the total `loss` or `gain` on `sites`; 1 for a unitary."""
        total = sum(getattr(x, rate) for x in self.within(sites))
        return math.exp(min(total * (self.exposure[0] if duration is None else duration), 600))

    def widening(self, sites: range) -> float:
        """The most operator or diamond norm on `sites`, per normalised Frobenius norm."""
        return root_of_size(self.local_dims[sites.start : sites.stop], 3 if self.is_channel else 1)

    def padded(self, matrix: np.ndarray, own: range, sites: range) -> np.ndarray:
        """A matrix on its `own` sites, as one on all of `sites`."""
        a, b = (
            np.eye(self.rows(x))
            for x in (range(sites.start, own.start), range(own.stop, sites.stop))
        )
        return np.kron(np.kron(a, matrix), b)

    def embedded(self, term: Local, sites: range) -> np.ndarray:
        """A term's matrix on all of `sites`."""
        return self.padded(term.matrix, range(term.first, term.last + 1), sites)

    def eigensystem(self, sites: range, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Energies and states of the Hamiltonian on `sites`, during one step of a pulse."""
        amplitudes, rows = self.schedule.coefficients[step, 0], self.rows(sites)
        matrix = np.zeros((rows, rows), complex)
        for term in self.within(sites):
            before = self.rows(range(sites.start, term.first))
            legs = (before, len(term.matrix), rows // before // len(term.matrix))
            blocks = np.einsum("aibajb->abij", matrix.reshape(legs * 2))
            blocks += amplitudes[term.part] * term.matrix
        return np.linalg.eigh(matrix if matrix.imag.any() else matrix.real)

    def propagators(self, sites: range, times: np.ndarray) -> np.ndarray:
        """The dense propagators on `sites` at sorted times, with the legs of each site together."""
        widths, rows = self.schedule.widths, self.rows(sites)
        steps, ends = np.flatnonzero(widths), np.cumsum(widths)
        # Diagonalising a few small steps is over before JAX has compiled.
        if (
            self.is_channel
            or self.schedule.degree
            or len(steps) * (rows + 100) ** 3 > _MAX_DIAGONALISED_ROWS**3 * 4
        ):
            require_memory(
                64 * len(times) * rows**2, f"A gate on {len(sites)} sites", "Raise error=."
            )
            found = unitaries(Cutter(self.model).model_on(sites), self.drive, times)
            return self.fused(np.asarray(found), sites)
        total, left, result = np.eye(rows, dtype=complex), list(times), []
        for step in steps.tolist():
            energies, basis = self.eigensystem(sites, step)
            turned, lengths = basis.conj().T @ total, []
            while left and left[0] < ends[step]:
                lengths.append(left.pop(0) - ends[step] + widths[step])
            *within, total = (
                total + basis * np.expm1(-1j * x * energies) @ turned
                for x in (*lengths, widths[step])
            )
            result += within
        return np.array(result + [total] * len(left))

    def fused(self, matrices: np.ndarray, sites: range) -> np.ndarray:
        """Maps on `sites` with the legs of each site together. Operators stay as they are."""
        if not self.is_channel:
            return matrices
        legs = matrices.reshape(-1, *self.local_dims[sites.start : sites.stop] * 4)
        return legs.transpose(0, *np.add(fused_order(len(sites)), 1)).reshape(matrices.shape)

    def norm(self, matrix: np.ndarray, sites: range) -> float:
        """The operator norm on `sites`, or a bound on the diamond norm of a `fused` map."""
        if self.is_channel:
            matrix = unfused(matrix, self.local_dims[sites.start : sites.stop])
        return norm_above(matrix, self.is_channel)

    def evolution(self, sites: range) -> np.ndarray:
        """The dense propagator of the terms on `sites`, with the legs of each site together."""
        key = self.key(sites)
        if key not in self._dense:
            matrix = self.propagators(sites, np.array([self.duration]))[0]
            self._dense = dict(list(self._dense.items())[-8:]) | {key: matrix}
        return self._dense[key]
