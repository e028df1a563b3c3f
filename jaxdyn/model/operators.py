"""Dense operators, channels and density matrices of small systems."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxdyn._checks import known, numbers
from jaxdyn._printing import brief, counted, largest, stack_of
from jaxdyn.model.lattice import Lattice, LocalDim, Sides, per_site
from jaxdyn.model.stacks import Stackable, unchecked


class Operator(eqx.Module):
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


class DensityMatrix(Stackable):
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
    error: Float[Array, "*times"]
    error_is_estimate: bool = eqx.field(static=True, default=False)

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
        self.lattice, self.matrix, self.error = lattice, values.astype(complex), jnp.zeros(())
        self.error_is_estimate = False

    def __repr__(self) -> str:
        sites = stack_of(self.error) + counted(self.lattice.size, "site")
        error = f"{'estimated ' * self.error_is_estimate}error {largest(self.error)}"
        return f"DensityMatrix({brief(self.matrix)}, {sites}, {error})"


def assemble_mixed(
    lattice: Lattice,
    matrix: Complex[Array, "*times dim dim"],
    error: Float[Array, "*times"],
    estimate: bool,
) -> DensityMatrix:
    """A DensityMatrix from parts that the library computed, and so need no checks."""
    parts = {"matrix": matrix, "error": error, "error_is_estimate": estimate}
    return unchecked(DensityMatrix, lattice=lattice, **parts)


def _site_order(sides: Sides, copies: int) -> list[int]:
    n = len(sides[0]) + len(sides[1])
    return [copy * n + site for side in sides for copy in range(copies) for site in side]


def split_operator(matrix: Any, sides: Sides, local_dim: LocalDim) -> Complex[Array, "left right"]:
    """An operator or a channel, rearranged so that A ⊗ B becomes vec(A) vec(B)ᵀ, row by row."""
    dims = per_site(local_dim, len(sides[0]) + len(sides[1]))
    copies = 2 if matrix.shape[-1] == math.prod(dims) else 4
    legs = matrix.reshape(dims * copies).transpose(_site_order(sides, copies))
    return legs.reshape(math.prod(dims[site] for site in sides[0]) ** copies, -1)


def join_operator(split: Any, sides: Sides, local_dim: LocalDim) -> Complex[Array, "rows rows"]:
    """The inverse of `split_operator`."""
    dims = per_site(local_dim, len(sides[0]) + len(sides[1]))
    copies = 2 if split.size == math.prod(dims) ** 2 else 4
    order = _site_order(sides, copies)
    legs = split.reshape([(dims * copies)[leg] for leg in order])
    return legs.transpose(np.argsort(order).tolist()).reshape(math.isqrt(split.size), -1)
