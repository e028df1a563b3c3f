"""The fidelity of two states, operators or channels."""

import math
from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxdyn.measures.gates import Subspace, choi_states
from jaxdyn.measures.mixed import eigenvalue_floor, if_positive, refuse_if_open
from jaxdyn.precision.linalg import safe_eigh
from jaxdyn.spectra.margins import ABSOLUTE_MARGIN, unless
from jaxdyn.spectra.matrices import svd_rounding
from jaxdyn.spectra.singular_values import singular_values
from jaxdyn.states.abilities import Feature
from jaxdyn.states.matrices import DensityMatrix, Operator
from jaxdyn.states.measurable import BoundedState, check_state
from jaxdyn.states.state import State
from jaxdyn.support.bound import NOISE
from jaxdyn.support.pytrees import for_each
from jaxdyn.support.rules import Arrays
from jaxdyn.tensors.mps import MPS


@jax.custom_jvp
def _root(matrix: Complex[Array, "n n"], noise: Array) -> Complex[Array, "n n"]:
    """The square root, with the eigenvalues under `noise` held at zero."""
    values, basis = safe_eigh(matrix)
    return (basis * jnp.sqrt(values * (values > noise))[None]) @ basis.conj().T


@_root.defjvp
def _(primals: Arrays, tangents: Arrays) -> tuple[Array, Array]:
    values, basis = safe_eigh(primals[0])
    roots = jnp.sqrt(values * (values > primals[1]))
    sums = roots[:, None] + roots[None]
    change = basis.conj().T @ tangents[0] @ basis * jnp.where(sums > 0, 1 / sums, 0)
    return (basis * roots[None]) @ basis.conj().T, basis @ change @ basis.conj().T


def fidelity(
    x: BoundedState | Operator | ArrayLike,
    y: BoundedState | Operator | ArrayLike,
    *,
    subspace: Subspace | None = None,
) -> Float[Array, "*batch"]:
    """|<x|y>|² for pure states, and Uhlmann's (tr √(√ρ σ √ρ))² for mixed ones.

    For operators and channels it is the process fidelity, that of their Choi states: |tr U†V|²/d²
    for two unitaries on d states. What leaks out of a subspace counts as lost. Without leaks, the
    average gate fidelity is (dF + 1)/(d + 1).

    Args:
        x, y: Each a `State` or a `DensityMatrix`, or a stack of them. A pure `MPS` may meet any
            pure state. An `Operator` meets another, or the matrix of a gate. None is normalised.
        subspace: For operators, the orthonormal states on which to compare them: each a `State`,
            the labels of a product state, or the index of a basis state.

    Returns:
        One number for each member of the stack.

    >>> plus, zero = (jd.product_state(jd.Lattice((2,)), label) for label in "+0")
    >>> print(f"{fidelity(plus, zero):.2f}")
    0.25
    >>> gate = jd.propagator(jd.Hamiltonian(plus.lattice, jd.terms("11", [(0, 1)])), np.pi)
    >>> print(f"{fidelity(gate, np.diag([1, 1, 1, -1])):.2f}")
    1.00
    """
    if isinstance(x, Operator):
        return _of_states(*choi_states(x, cast(Operator, y), subspace))
    if isinstance(y, Operator):
        return _of_states(*choi_states(y, cast(Operator, x), subspace))
    if subspace is not None:
        raise TypeError("subspace is for an Operator, from propagator(). Leave it out for states.")
    return _of_states(cast(BoundedState, x), cast(BoundedState, y))


def _of_states(x: BoundedState, y: BoundedState) -> Float[Array, "*batch"]:
    for state in (x, y):
        check_state(state, "fidelity")
        if not isinstance(state, BoundedState) or (isinstance(state, MPS) and state.is_mixed):
            raise state._lacks(Feature.FIDELITY)
    if x.lattice.dims != y.lattice.dims:
        raise ValueError("The two states have different sites. Build both on one lattice.")
    if isinstance(y, MPS) or (isinstance(y, State) and not isinstance(x, MPS)):
        x, y = y, x
    return if_positive(refuse_if_open(_fidelities(x, y), "The fidelity"), x, y)


def _overlap(x: State | MPS, y: State | MPS) -> Complex[Array, ""]:
    if isinstance(x, MPS):
        return x.overlap(y)
    storages = (x._storage, cast(State, y)._storage)
    space = min((storage.space for storage in storages), key=lambda space: space.dim)
    return jnp.vdot(*(storage.amplitudes_in(space) for storage in storages))


def _uhlmann(x: DensityMatrix, y: DensityMatrix) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """‖√ρ √σ‖₁², and its error."""
    floors = [eigenvalue_floor(rho) for rho in (x, y)]
    a, b = (_root(z.matrix, jnp.minimum(f, NOISE)) for z, f in zip((x, y), floors, strict=True))
    values, _ = singular_values(a @ b, jnp.asarray(8 * svd_rounding(a)))
    return values.sum() ** 2, 2 * jnp.sqrt(math.sqrt(len(a)) * sum(floors))


@jax.jit
def _fidelities(x: BoundedState, y: BoundedState) -> Float[Array, "*batch"]:
    """For states in the order MPS, State, DensityMatrix."""

    def one(x: MPS | State | DensityMatrix, y: MPS | State | DensityMatrix) -> Float[Array, ""]:
        error = 2 * (x.bound.counted + y.bound.counted)
        if isinstance(x, DensityMatrix):
            value, error = _uhlmann(x, cast(DensityMatrix, y))
        elif isinstance(y, DensityMatrix) and isinstance(x, State):
            value = jnp.vdot(x.vector, y.matrix @ x.vector).real
        else:
            overlap = _overlap(x, cast(State | MPS, y))
            value = overlap.real**2 + overlap.imag**2
        return unless(~(error <= ABSOLUTE_MARGIN), value, value)

    return for_each(one, x, y)
