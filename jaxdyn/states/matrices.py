"""Dense operators, channels and density matrices of small systems."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int, PRNGKeyArray

from jaxdyn.model.lattice import Cut, Lattice, LocalDim, Sides, per_site, sublattice
from jaxdyn.model.terms import Terms
from jaxdyn.precision import ROUNDOFF
from jaxdyn.spaces.full import Full
from jaxdyn.spaces.signs import matrix_in_front
from jaxdyn.spaces.tables import image_of
from jaxdyn.spectra.matrices import check_not_zero, spectrum_of
from jaxdyn.spectra.spectrum import Spectrum, of_an_operator, read_from, shortened
from jaxdyn.states.abilities import Feature, Task
from jaxdyn.states.measurable import BoundedState, Measurable
from jaxdyn.states.shots import drawn, levels_of
from jaxdyn.support.bound import Bound, exact_in, pickled_bound
from jaxdyn.support.checks import SameArray, known, numbers
from jaxdyn.support.printing import brief, counted, largest, stack_of
from jaxdyn.support.pytrees import for_each, unchecked

_CURE = "It comes from the .error of the matrix, or from float64; digits= is for pure states."


class Operator(Measurable, eqx.Module):
    """An operator on a lattice, or a channel: a matrix that acts on ρ with its columns stacked.

    Args:
        lattice: The sites.
        matrix: Of shape (dim, dim) or, for a channel, (dim², dim²).
        error: How well it is known.

    Attributes:
        error: A bound on the distance from the exact matrix, in the Frobenius norm divided by the
            square root of the number of rows.

    >>> Operator(jd.Lattice((1,)), np.eye(4)).is_channel
    True
    """

    lattice: Lattice
    matrix: Complex[Array, "rows rows"]
    error: Float[Array, ""]

    def __init__(self, lattice: Lattice, matrix: ArrayLike, error: ArrayLike = 0.0):
        values = numbers(matrix, "An operator's matrix")
        if values.shape not in ((lattice.dim,) * 2, (lattice.dim**2,) * 2):
            raise ValueError(
                f"On this lattice an operator has {lattice.dim} rows and columns, and a channel "
                f"{lattice.dim**2}; got shape {values.shape}."
            )
        self.lattice, self.matrix = lattice, values.astype(complex)
        self.error = jnp.asarray(error, float)

    def __repr__(self) -> str:
        sites = counted(self.lattice.size, "site")
        return f"Operator({brief(self.matrix)}, {sites}, error {largest(self.error)})"

    @property
    def is_channel(self) -> bool:
        """Whether the matrix acts on density matrices."""
        return self.matrix.shape[-1] != self.lattice.dim

    @property
    def bound(self) -> Bound:
        """`error`, with its norm."""
        return Bound(self.error, "scaled frobenius")

    @property
    def _task(self) -> Task:
        return Task.CHANNEL if self.is_channel else Task.PROPAGATOR

    def _spectrum(self, cut: Cut, count: int | None) -> Spectrum:
        error = self.error * math.sqrt(self.matrix.shape[-1])
        return read_from(
            _operator_spectrum(self.lattice, self.matrix, error, cut, count), self.bound
        )


class DensityMatrix(BoundedState):
    """A mixed state. Those from `evolve(..., times=...)` are stacked; `states[i]` picks one.

    Args:
        lattice: The sites.
        matrix: A Hermitian matrix of shape (dim, dim). It is taken as exact.

    Attributes:
        error: A bound on the distance from the exact matrix, in the Frobenius norm.
        error_is_estimate: Whether `error` rests on the estimated gap of a `ground_state`.

    >>> DensityMatrix(jd.Lattice((1,)), np.eye(2) / 2)
    DensityMatrix([[0.5, 0], [0, 0.5]], 1 site, error 0)
    """

    lattice: Lattice
    matrix: Complex[Array, "*times dim dim"]
    bound: Bound

    def __init__(self, lattice: Lattice, matrix: ArrayLike):
        values = numbers(matrix, "A density matrix")
        if values.shape != (lattice.dim,) * 2:
            raise ValueError(
                f"A density matrix on this lattice has shape {(lattice.dim,) * 2}, got "
                f"{values.shape}."
            )
        value = known(values)
        if value is not None and np.abs(value - value.conj().T).max() > 1e-8 * np.abs(value).max():
            raise ValueError("A density matrix must be Hermitian.")
        self.lattice = lattice
        self.matrix = values.astype(complex)
        self.bound = exact_in("frobenius")

    @staticmethod
    def _upgraded(fields: dict[str, object]) -> dict[str, object]:
        return fields | {"bound": pickled_bound(fields, "frobenius")}

    def __repr__(self) -> str:
        sites = stack_of(self.error) + counted(self.lattice.size, "site")
        return f"DensityMatrix({brief(self.matrix)}, {sites}, {self.bound.in_words()})"

    @property
    def _task(self) -> Task:
        return Task.OPEN

    @property
    def _as_start(self) -> Feature:
        return Feature.MIXED_START

    @property
    def _density_matrix(self) -> Complex[Array, "dim dim"]:
        return self.matrix

    @property
    def _trace_distance(self) -> Float[Array, "*times"]:
        return self.error * self.lattice.dim**0.5

    def _spectrum(self, cut: Cut, count: int | None) -> Spectrum:
        found = _operator_spectrum(self.lattice, self.matrix, self.bound.counted, cut, count)
        return of_an_operator(read_from(found, self.bound))

    @jax.jit
    def _mean(self, observable: Terms) -> Complex[Array, "*times"]:
        image = image_of(observable, Full(self.lattice.dims), self.matrix.swapaxes(-1, -2))
        return jnp.trace(image, axis1=-2, axis2=-1)

    def _shots(self, shots: int, key: PRNGKeyArray) -> tuple[Int[Array, "shots sites"], Array]:
        weights = jnp.diagonal(self.matrix).real
        return levels_of(drawn(weights, shots, key), self.lattice.dims), weights.sum()

    def _reduced(self, sites: tuple[int, ...]) -> "DensityMatrix":
        return _reduced(self, sites)


def assemble_mixed(
    lattice: Lattice, matrix: Complex[Array, "*times dim dim"], bound: Bound
) -> DensityMatrix:
    """A DensityMatrix from parts that the library computed, and so need no checks."""
    return unchecked(DensityMatrix, lattice=lattice, matrix=matrix, bound=bound)


def rounding_of_trace(terms: int) -> float:
    """The relative error of a sum of so many terms. Equal numbers round all one way."""
    return ROUNDOFF * (8 + min(terms, 256 + terms / 256))


@functools.partial(jax.jit, static_argnums=1)
def _reduced(states: DensityMatrix, kept: tuple[int, ...]) -> DensityMatrix:
    dims, lattice = states.lattice.dims, sublattice(states.lattice, kept)
    order = (*kept, *(site for site in states.lattice.sites if site not in kept))
    rows, rest = lattice.dim, states.lattice.dim // lattice.dim

    def one(rho: DensityMatrix) -> DensityMatrix:
        signed = matrix_in_front(rho.matrix, rho.lattice, kept)
        legs = signed.reshape(dims * 2).transpose(*order, *(len(dims) + i for i in order))
        matrix = jnp.einsum("arbr->ab", legs.reshape(rows, rest, rows, rest))
        # A partial trace can stretch the Frobenius norm by the root of what it traces out.
        error = math.sqrt(rest) * rho.error + rounding_of_trace(rest) * jnp.abs(jnp.trace(matrix))
        return assemble_mixed(lattice, matrix, rho.bound.for_measure(error, "frobenius"))

    return for_each(one, states)


def _operator_spectrum(
    lattice: Lattice,
    matrices: Complex[Array, "*stack rows rows"],
    errors: Float[Array, "*stack"],
    cut: Cut,
    count: int | None,
) -> Spectrum:
    """The spectra, with Σλ² = 1, of matrices with these errors in the Frobenius norm."""
    check_not_zero(matrices.any(axis=(-2, -1)))
    return shortened(_spectra(lattice, matrices, errors, lattice.sides(cut)), count)


@functools.partial(jax.jit, static_argnums=3)
def _spectra(lattice: Lattice, matrix: Array, error: Array, sides: Sides) -> Spectrum:
    if error.ndim:
        return jax.vmap(lambda *one: _spectra(lattice, *one, sides))(matrix, error)
    matrix = matrix_in_front(matrix, lattice, sides[0])
    norm = jnp.linalg.norm(matrix)
    split = split_operator(matrix, sides, lattice.local_dim)
    return spectrum_of(split / norm, 2 * error / norm, _CURE)


def _site_order(sides: Sides, copies: int) -> list[int]:
    n = len(sides[0]) + len(sides[1])
    return [copy * n + site for side in sides for copy in range(copies) for site in side]


def split_operator(matrix: SameArray, sides: Sides, local_dim: LocalDim) -> SameArray:
    """An operator or a channel, rearranged so that A ⊗ B becomes vec(A) vec(B)ᵀ, row by row."""
    dims = per_site(local_dim, len(sides[0]) + len(sides[1]))
    copies = 2 if matrix.shape[-1] == math.prod(dims) else 4
    legs = matrix.reshape(dims * copies).transpose(_site_order(sides, copies))
    return legs.reshape(math.prod(dims[site] for site in sides[0]) ** copies, -1)


def join_operator(split: SameArray, sides: Sides, local_dim: LocalDim) -> SameArray:
    """The inverse of `split_operator`."""
    dims = per_site(local_dim, len(sides[0]) + len(sides[1]))
    copies = 2 if split.size == math.prod(dims) ** 2 else 4
    order = _site_order(sides, copies)
    legs = split.reshape([(dims * copies)[leg] for leg in order])
    return legs.transpose(np.argsort(order).tolist()).reshape(math.isqrt(split.size), -1)
