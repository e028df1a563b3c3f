"""Any state as the start of an evolution of a chain, pure or mixed."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jaxdyn.states.matrices import DensityMatrix
from jaxdyn.states.measurable import BoundedState
from jaxdyn.states.state import State
from jaxdyn.support.checks import is_traced, require_memory
from jaxdyn.tensors.contractions import packed, unfolded
from jaxdyn.tensors.frames import stacked_tensors
from jaxdyn.tensors.mps import MPS, ChainStart, start_of


def mixed_start(state: BoundedState) -> ChainStart:
    """The density matrix of a state, with the index ket + local_dim · bra on each site."""
    dims = state.lattice.dims
    if isinstance(state, DensityMatrix):
        n, squares = len(dims), [d * d for d in dims]
        legs = state.matrix.reshape(dims * 2).transpose([x for i in range(n) for x in (n + i, i)])
        tensors = unfolded(legs.ravel(), squares)
        bond = max(x.shape[-1] for x in tensors)
        return ChainStart.plain(stacked_tensors(tensors, (bond, max(squares), bond)))
    assert isinstance(state, State | MPS)
    if isinstance(state, MPS) and state.is_mixed:
        return start_of(state) if state._frame else ChainStart.plain(packed(state._chain, dims))
    pure = start_of(state)
    pure = pure if is_traced(pure.moving) else pure._replace(moving=pure.value)
    value, moving = (_projector(x, dims) for x in (pure.value, pure.moving))
    return pure._replace(value=value, moving=moving)


def _projector(chain: Array, dims: tuple[int, ...]) -> Complex[Array, "sites bond² d² bond²"]:
    """|ψ><ψ|."""
    sites, bond, d, _ = chain.shape
    require_memory(
        96 * sites * bond**4 * d**2,
        f"The density matrix of a pure state of bond {bond}",
        "Its bond is the square of that, so first use state.compress(max_bond=...).",
    )
    both = jnp.einsum("naob,ncid->nacoibd", chain.conj(), chain)
    return packed(both.reshape(sites, bond**2, d, d, bond**2), dims)


def identities(dims: tuple[int, ...]) -> np.ndarray:
    """The identity of each site, as a vector."""
    return np.stack([np.pad(np.eye(d).ravel(), (0, max(dims) ** 2 - d * d)) for d in dims])
