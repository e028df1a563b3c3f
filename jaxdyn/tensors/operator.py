"""Matrix product operators."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, PyTree

from jaxdyn.model.lattice import Cut, Lattice
from jaxdyn.spectra.matrices import check_not_zero
from jaxdyn.spectra.spectrum import Spectrum, read_from, shortened
from jaxdyn.states.abilities import Task
from jaxdyn.states.measurable import Measurable
from jaxdyn.states.state import State
from jaxdyn.support.bound import Bound
from jaxdyn.support.checks import SameArray, integer, numbers, require_memory
from jaxdyn.support.printing import counted
from jaxdyn.support.pytrees import Picklable, replaced
from jaxdyn.tensors import trains
from jaxdyn.tensors.cuts import bond_at, check_chain, count_at, with_zeros
from jaxdyn.tensors.mps import MPS
from jaxdyn.tensors.trains import root_of_size

Norm = Literal["operator", "frobenius"]


def fused_order(sites: int) -> np.ndarray:
    """The axes of a column-stacked channel, in the order (out, in) × site × (bra, ket)."""
    return np.arange(4 * sites).reshape(2, 2, sites).transpose(0, 2, 1).ravel()


def unfused(matrix: SameArray, dims: Sequence[int]) -> SameArray:
    """A map with the legs of each site together, as one on ρ with its columns stacked."""
    legs = matrix.reshape(np.repeat(dims, 2).tolist() * 2)
    return legs.transpose(np.argsort(fused_order(len(dims))).tolist()).reshape(matrix.shape)


class MPO(Measurable, Picklable):
    """An operator or a channel on a chain, with one tensor for each site.

    The legs are (left, out, in, right). For a channel a site's index is ket + local_dim · bra.
    MPOs add, subtract, scale by numbers and multiply with `@`, and their bounds follow.

    Args:
        lattice: An open chain.
        tensors: One array of shape (left, out, in, right) for each site.
        error_bound, norm, errors, coefficients: As under the attributes.

    Attributes:
        error_bound: A bound on the distance from the exact operator, in `norm`.
        norm: "operator", which for a channel is the diamond norm, or "frobenius", which is divided
            by the square root of the number of rows.
        errors: For the result of `mpo`, the parts of the bound.
        coefficients: For `method="degree"`, each local factor resolved by degree.

    >>> MPO(jd.Lattice((3,)), [np.eye(2).reshape(1, 2, 2, 1)] * 3)
    MPO(3 sites, bond 1, error 0 in the operator norm)
    """

    lattice: Lattice
    tensors: tuple[Complex[Array, "left out in right"], ...]
    error_bound: Float[Array, ""]
    norm: Norm = eqx.field(static=True)
    errors: dict[str, float]
    coefficients: tuple[PyTree, ...]
    # A bound on the operator or diamond norm of the exact operator.
    _size: Float[Array, ""]
    _certified: bool = eqx.field(static=True, default=True)

    def __init__(
        self,
        lattice: Lattice,
        tensors: Iterable[ArrayLike],
        error_bound: ArrayLike = 0.0,
        norm: Norm = "operator",
        errors: dict[str, float] | None = None,
        coefficients: Sequence[PyTree] = (),
        _size: ArrayLike = np.inf,
        _certified: bool = True,
    ):
        self.lattice, self.tensors = lattice, check_chain(lattice, tensors, 4)
        self.error_bound, self._size = jnp.asarray(error_bound, float), jnp.asarray(_size, float)
        self.norm, self.errors, self.coefficients = norm, errors or {}, tuple(coefficients)
        self._certified = _certified

    def __repr__(self) -> str:
        what = "channel on " * self.is_channel + counted(self.lattice.size, "site")
        bound = f"{self.bound.in_words()} in the {self.norm} norm"
        return f"MPO({what}, bond {max((1, *self.bond_dims))}, {bound})"

    @property
    def is_channel(self) -> bool:
        """Whether it acts on density matrices."""
        return self.tensors[0].shape[1] != self.lattice.dims[0]

    @property
    def bond_dims(self) -> tuple[int, ...]:
        """The dimension of each of the inner bonds."""
        return tuple(len(x) for x in self.tensors[1:])

    @property
    def bound(self) -> Bound:
        """`error_bound`, with its norm."""
        return Bound(
            self.error_bound,
            "operator" if self.norm == "operator" else "scaled frobenius",
            certified=self._certified,
        )

    @property
    def _task(self) -> Task:
        return Task.CHANNEL if self.is_channel else Task.PROPAGATOR

    def _spectrum(self, cut: Cut, count: int | None) -> Spectrum:
        found = _spectrum_of(
            trains.as_train(self.tensors), bond_at(self, cut), float(self.bound.counted)
        )
        found = found if self._certified else replaced(found, _log_size=None)
        return shortened(read_from(found, self.bound), count)

    def _like(
        self,
        tensors: Iterable[ArrayLike],
        error: ArrayLike,
        size: ArrayLike,
        norm: Norm | None = None,
    ) -> "MPO":
        return MPO(
            self.lattice, tensors, error, norm or self.norm, _size=size, _certified=self._certified
        )

    def _with(self, other: "MPO") -> Norm:
        if [x.shape[1] for x in self.tensors] != [x.shape[1] for x in other.tensors]:
            raise ValueError(
                "The two MPOs must have the same sites, and both be operators or both channels."
            )
        return "operator" if self.norm == other.norm == "operator" else "frobenius"

    def __add__(self, other: "MPO") -> "MPO":
        norm, blocks = self._with(other), []
        for x, y in zip(self.tensors, other.tensors, strict=True):
            top = jnp.pad(x, ((0, 0),) * 3 + ((0, y.shape[3]),))
            blocks.append(jnp.concatenate([top, jnp.pad(y, ((0, 0),) * 3 + ((x.shape[3], 0),))]))
        blocks[0] = blocks[0].sum(axis=0, keepdims=True)
        blocks[-1] = blocks[-1].sum(axis=3, keepdims=True)
        return self._like(
            blocks, self.error_bound + other.error_bound, self._size + other._size, norm
        )

    def __mul__(self, factor: complex) -> "MPO":
        tensors = (self.tensors[0] * factor, *self.tensors[1:])
        # Zero times a bound that is infinite is still zero.
        error, size = (
            jnp.where(factor == 0, 0, abs(factor) * x) for x in (self.error_bound, self._size)
        )
        return self._like(tensors, error, size)

    __rmul__ = __mul__

    def __sub__(self, other: "MPO") -> "MPO":
        return self + other * -1.0

    def __matmul__(self, other: "MPO") -> "MPO":
        norm, pairs = self._with(other), list(zip(self.tensors, other.tensors, strict=True))
        size = sum(x.size * y.size // x.shape[1] ** 2 for x, y in pairs)
        require_memory(32 * size, "This product of MPOs", "Compress the factors first.")
        tensors = (
            jnp.einsum("aosb,csid->acoibd", x, y).reshape(len(x) * len(y), *x.shape[1:3], -1)
            for x, y in pairs
        )
        # The Frobenius norm of a product needs the spectral norm of one factor.
        root = 1 if norm == "operator" else root_of_size(self.lattice.dims)
        a, b, widen = self.error_bound, other.error_bound, root if self.is_channel else 1
        parts = [
            jnp.where(e > 0, e * s, 0)
            for e, s in ((a, other._size), (b, self._size), (a * b, root))
        ]
        return self._like(
            tensors, jnp.where(a + b > 0, widen * sum(parts), 0), self._size * other._size, norm
        )

    def adjoint(self) -> "MPO":
        """The conjugate transpose. That of a channel keeps its bound only in the Frobenius norm."""
        tensors = (x.conj().swapaxes(1, 2) for x in self.tensors)
        if self.is_channel:
            return self._like(tensors, self.error_bound, np.inf, "frobenius")
        return self._like(tensors, self.error_bound, self._size)

    def canonical(self, centre: int = 0) -> "MPO":
        """The same MPO, with each tensor off `centre` √(site dimension) times an isometry."""
        train = trains.centred(
            trains.as_train(self.tensors), integer(centre, "centre", 0, len(self.tensors) - 1)
        )
        return self._like(trains.as_operator(train), self.error_bound, self._size)

    def compress(self, *, error: float = 0.0, max_bond: int | None = None) -> tuple["MPO", float]:
        """A smaller MPO, and its normalised Frobenius distance from this one.

        For a unitary, the square of that is the discarded weight. The new bound includes it, and
        is in the Frobenius norm.
        """
        most = None if max_bond is None else integer(max_bond, "max_bond", 1)
        train, lost = trains.compress(
            trains.as_train(self.tensors), float(numbers(error, "error", real=True)), most
        )
        tensors = trains.as_operator(train)
        return self._like(tensors, self.error_bound + lost, self._size, "frobenius"), lost

    def element(self, row: str | Sequence[int], column: str | Sequence[int]) -> Complex[Array, ""]:
        """The matrix element between two basis states, each given by an index for every site."""
        if {len(row), len(column)} != {len(self.tensors)}:
            raise ValueError(f"Give an index for each of the {len(self.tensors)} sites.")
        lasts = [x.shape[1] - 1 for x in self.tensors]
        indices = [
            [integer(int(labels[i]), "A site's index", 0, last) for i, last in enumerate(lasts)]
            for labels in (row, column)
        ]
        return functools.reduce(
            jnp.matmul, (x[:, i, j] for x, i, j in zip(self.tensors, *indices, strict=True))
        )[0, 0]

    def apply(self, state: State | MPS) -> MPS:
        """The result of acting on a pure `State` or an MPS. A channel gives a density matrix."""
        mps = state if isinstance(state, MPS) else MPS.of(state)
        mps = mps.as_density_matrix() if self.is_channel else mps
        if [x.shape[1] for x in mps.tensors] != [x.shape[2] for x in self.tensors]:
            raise ValueError("The state does not fit this MPO. Build both on one lattice.")
        train = trains.act(
            [np.asarray(x) for x in self.tensors], [np.asarray(x) for x in mps.tensors]
        )
        # A small Frobenius error leaves room for one state to be wholly wrong.
        root = root_of_size(self.lattice.dims, 3 if self.is_channel else 1)
        own = float(self.error_bound) * (1 if self.norm == "operator" else root)
        error, norm = float(mps.error), mps.bound.norm
        if norm == "relative frobenius":
            frobenius = float(mps.overlap(mps).real) ** 0.5
            error, norm = error * frobenius * root_of_size(self.lattice.dims), "trace"
        inherited = error and error * (float(self._size) + own)
        bound = mps.bound.with_value(jnp.asarray(own * mps.size + inherited), norm)
        bound = replaced(bound, certified=bound.certified and self._certified)
        return replaced(MPS(self.lattice, trains.compress(train, 0.0)[0]), bound=bound)

    def to_dense(self) -> Complex[Array, "rows rows"]:
        """The matrix; for a channel, that which acts on ρ with its columns stacked."""
        n, rows = len(self.tensors), self.lattice.dim ** (1 + self.is_channel)
        require_memory(64 * rows**2, f"A dense operator on {n} sites", "Use element() or apply().")

        def join(x: Array, y: Array) -> Array:
            return jnp.einsum("aoib,bpjc->aopijc", x, y).reshape(
                len(x), x.shape[1] * y.shape[1], -1, y.shape[3]
            )

        halves = [
            functools.reduce(join, x) for x in (self.tensors[: n // 2], self.tensors[n // 2 :]) if x
        ]
        matrix = functools.reduce(join, halves)[0, :, :, 0]
        return unfused(matrix, self.lattice.dims) if self.is_channel else matrix


def _spectrum_of(train: Sequence[np.ndarray], cut: int, error: float) -> Spectrum:
    """The spectrum, with Σλ² = 1, of a train that is known to within `error`."""
    size = count_at([x.shape[1] for x in train], cut)
    values = trains.schmidt_values(train, cut)
    norm = np.linalg.norm(values)
    check_not_zero(norm > 0)
    floor = 2 * (error / norm + 4 * len(train) * trains.ROUNDING)
    cure = "That comes from the MPO's error_bound. Build it with a smaller error=."
    return with_zeros(Spectrum(values / norm, floor, _log_size=math.log(size), _cure=cure), size)
