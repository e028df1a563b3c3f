"""The two ends of the evolution of a density matrix: its start as a chain, and its trace."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxdyn.states.matrices import DensityMatrix
from jaxdyn.states.measurable import BoundedState
from jaxdyn.states.state import State
from jaxdyn.support.checks import is_traced, require_memory
from jaxdyn.tensors.contractions import overlap, packed, unfolded, unpacked
from jaxdyn.tensors.frames import Frame, stacked_tensors
from jaxdyn.tensors.mps import MPS, ChainStart, start_of
from jaxdyn.tensors.nudges import Stretches
from jaxdyn.tensors.traces import trace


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


def with_trace_of(
    start: ChainStart, found: Stretches, dims: tuple[int, ...]
) -> tuple[Stretches, Float[Array, " outputs"]]:
    """Evolved density matrices, scaled back to the trace of their start; and by what share.

    Each site's error changes the trace a little, and so would change every mean. The bases cannot
    be made to keep it: on a long chain the trace is far under the rounding of the Frobenius norm.
    """
    value, moving = (trace(unpacked(x, dims)) for x in (start.value, start.moving))
    wanted = lax.stop_gradient(value) + (moving - lax.stop_gradient(moving))
    # No density matrix has a trace under its norm. What has is left as it is.
    is_a_state = jnp.abs(value) ** 2 >= overlap(start.value, start.value).real / 2

    def scaled(frame: Frame) -> tuple[Frame, Array]:
        own = jnp.where(is_a_state, trace(unpacked(frame.carrier, dims)), 1)
        ratio = jnp.where(is_a_state, wanted / own, 1)
        fixed, last = lax.stop_gradient((ratio, frame.left[-1]))
        change = (fixed * frame.change).at[-1].add((ratio - fixed) * last)
        return Frame(frame.left.at[-1].set(fixed * last), frame.right, change), jnp.abs(fixed - 1)

    (frame, drift), (nearby, _) = (lax.map(scaled, x) for x in (found.frame, found.guide.frame))
    return found._replace(frame=frame, guide=found.guide._replace(frame=nearby)), drift
