"""Operators and channels as their Choi states, whose fidelity is that of the processes."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from jaxdyn.model.lattice import Lattice
from jaxdyn.states.matrices import DensityMatrix, Operator, assemble_mixed
from jaxdyn.states.product import product_state
from jaxdyn.states.state import State
from jaxdyn.support.bound import Bound
from jaxdyn.support.checks import eagerly, integer, known, numbers
from jaxdyn.support.pytrees import replaced

# The states that span it: each a `State`, a product state's labels, or a basis state's index.
Subspace = Sequence[State | str | int]
Columns = Complex[Array, "dim kept"]


def _columns(lattice: Lattice, subspace: Subspace) -> Columns:
    def vector(member: State | str | int) -> Array:
        if isinstance(member, str):
            return eagerly(lambda: product_state(lattice, member).vector)
        if isinstance(member, State):
            if member.lattice.dims != lattice.dims or member._stack:
                raise ValueError("Each State of subspace is one state on the operator's lattice.")
            return member.vector
        index = integer(member, "An index of subspace", 0, lattice.dim - 1)
        return jnp.asarray(np.eye(1, lattice.dim, index)[0])

    if isinstance(subspace, str) or len(subspace) < 2:
        raise ValueError(
            'subspace is a list of two or more states, as in ["00", "01", "10", "11"].'
        )
    columns = jnp.column_stack([vector(member) for member in subspace])
    value = known(columns)
    if value is not None and np.abs(value.conj().T @ value - np.eye(len(subspace))).max() > 1e-9:
        raise ValueError("The states of subspace must be orthonormal. Name each just once.")
    return columns


def _choi_state(matrix: Array, error: Array, columns: Columns) -> State | DensityMatrix:
    """The process on half of a maximally entangled pair, as far as it stays in the subspace."""
    dim, kept = columns.shape
    pair, error = Lattice((2,), kept), error * np.sqrt(len(matrix)) / kept
    if len(matrix) == dim:
        vector = (columns.conj().T @ matrix @ columns).ravel() / np.sqrt(kept)
        return replaced(State(pair, vector), bound=Bound(error * np.sqrt(kept), "2-norm"))
    # A channel acts on stacked columns, so its legs are (bra out, ket out, bra in, ket in).
    legs, back = matrix.reshape((dim,) * 4), columns.conj()
    choi = jnp.einsum("jilk,ia,kb,jc,ld->abcd", legs, back, columns, columns, back) / kept
    return assemble_mixed(pair, choi.reshape(kept**2, -1), Bound(error, "frobenius"))


def choi_states(
    process: Operator, other: Operator | ArrayLike, subspace: Subspace | None
) -> tuple[State | DensityMatrix, State | DensityMatrix]:
    """The Choi states of both. A plain matrix is an operator on the subspace, or on all states."""
    lattice = process.lattice
    columns = jnp.eye(lattice.dim) if subspace is None else _columns(lattice, subspace)
    if any(isinstance(x, Operator) and x.error.ndim for x in (process, other)):
        raise ValueError("fidelity() takes single operators. For a stack, use jax.vmap.")
    first, kept = _choi_state(process.matrix, process.error, columns), columns.shape[1]
    if isinstance(other, Operator):
        if other.lattice.dims != lattice.dims:
            raise ValueError("The two operators have different sites. Build both on one lattice.")
        return first, _choi_state(other.matrix, other.error, columns)
    if not isinstance(other, Sequence | np.ndarray | Array):
        raise TypeError(
            f"An Operator meets an Operator or a matrix in fidelity(), not {type(other).__name__}."
        )
    matrix = numbers(other, "The gate")
    if matrix.shape not in ((kept, kept), (lattice.dim,) * 2):
        raise ValueError(
            f"The gate must be a matrix of shape {(kept, kept)}, got {matrix.shape}. For a gate on "
            "some of the states, list those as subspace."
        )
    return first, _choi_state(
        matrix, jnp.zeros(()), jnp.eye(kept) if len(matrix) == kept else columns
    )
