"""QuTiP's objects. Its first subsystem is site 0, and it stacks columns as jaxdyn does."""

from typing import Any

import numpy as np
import scipy

from jaxdyn.interop.optional import library
from jaxdyn.model.lattice import Lattice
from jaxdyn.model.terms import Strength, Supports, Terms, terms
from jaxdyn.spaces.tables import dense
from jaxdyn.states.matrices import DensityMatrix, Operator
from jaxdyn.states.state import State
from jaxdyn.support.checks import require_memory

# QuTiP is optional, so its class is not imported for the annotations.
Qobj = Any


def _chain(qobj: Qobj) -> Lattice:
    if not isinstance(qobj, library("qutip", "qutip").Qobj) or not (qobj.isket or qobj.isoper):
        raise TypeError("Give a QuTiP ket or operator.")
    return Lattice((len(qobj.dims[0]),), qobj.dims[0])


def from_qutip(state: Qobj, lattice: Lattice | None = None) -> State | DensityMatrix:
    """A ket as a `State`, or an operator as a `DensityMatrix`, on `lattice` or on a chain.

    Args:
        state: A `Qobj`.
        lattice: Its sites. By default a chain of its subsystems.

    Returns:
        A `State` or a `DensityMatrix`.

    >>> import qutip
    >>> from_qutip(qutip.basis(3, 1))
    State([0, 1, 0], 1 site, error 0)
    """
    own = _chain(state)
    if lattice is not None and (lattice.size, lattice.local_dim) != (own.size, own.local_dim):
        raise ValueError(f"The subsystems {state.dims[0]} are not the sites of this lattice.")
    if state.isket:
        return State(lattice or own, state.full().ravel())
    return DensityMatrix(lattice or own, state.full())


def terms_from_qutip(op: Qobj, supports: Supports, strength: Strength = 1.0) -> Terms:
    """`terms` for a local QuTiP operator, whose subsystem i acts on site i of a support.

    Args:
        op: A `Qobj` on one or a few subsystems.
        supports, strength: As for `terms`.

    Returns:
        The sum, as `Terms`.

    >>> import qutip
    >>> terms_from_qutip(qutip.num(3), [0, 1])
    Terms(1 3×3 matrix on 2 supports)
    """
    _chain(op)
    return terms(op.full(), supports, strength)


def to_qutip(x: State | DensityMatrix | Operator | Terms, lattice: Lattice | None = None) -> Qobj:
    """One state, operator or channel as a `Qobj`. A sum of terms needs its `lattice`.

    Args:
        x: What to convert.
        lattice: The sites of a sum of terms.

    Returns:
        A `Qobj`, with a subsystem for each site.

    >>> to_qutip(jd.terms("Z", [0]), jd.Lattice((2,))).dims
    [[2, 2], [2, 2]]
    """
    qutip = library("qutip", "qutip")
    if isinstance(x, Terms):
        if lattice is None:
            raise TypeError("Give the lattice too, as in to_qutip(terms, lattice).")
        x = x.fitted(lattice)
        require_memory(
            48 * lattice.dim**2,
            f"An operator on {lattice.size} sites",
            "Use fewer sites.",
            host=True,
        )
        # QuTiP's own conversion to a sparse matrix would drop entries beneath 1e-14.
        matrix = scipy.sparse.csr_matrix(dense(x, lattice.size, lattice.local_dim))
        return qutip.Qobj(matrix, dims=[list(lattice.dims)] * 2)
    if not isinstance(x, State | DensityMatrix | Operator) or x.error.ndim:
        raise TypeError("Give one State, DensityMatrix or Operator, or a sum of terms.")
    dims = list(x.lattice.dims)
    if isinstance(x, State):
        return qutip.Qobj(np.asarray(x.vector), dims=[dims, [1] * len(dims)])
    side = [dims, dims] if isinstance(x, Operator) and x.is_channel else dims
    return qutip.Qobj(np.asarray(x.matrix), dims=[side, side])
