"""Independent shots from a chain of tensors, one site after another.

This is the perfect sampling of Ferris and Vidal (arXiv:1201.3974), for a chain in any gauge.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, Int, PRNGKeyArray

# So many shots are drawn at a time.
_BATCH = 4096


def shots_of(
    chain: Complex[Array, "sites bond *site bond"], shots: int, key: PRNGKeyArray
) -> tuple[Int[Array, "shots sites"], Float[Array, ""]]:
    """The levels, and the norm of a pure state or the trace of a mixed one."""
    is_mixed, end = chain.ndim == 5, jnp.eye(1, chain.shape[1], dtype=complex)[0]
    tensors = jnp.einsum("saoob->saob", chain) if is_mixed else chain

    def traced(behind: Array, tensor: Array) -> tuple[Array, list[Array]]:
        """All the sites from this one on, summed over their levels."""
        if is_mixed:
            ahead = tensor.sum(axis=1) @ behind
        else:
            ahead = jnp.einsum("aob,bd,cod->ac", tensor, behind, tensor.conj())
        scale = jnp.abs(ahead).max()
        return ahead / scale, [behind, scale]

    last = end if is_mixed else jnp.outer(end, end)
    first, kept = lax.scan(traced, last, tensors, reverse=True)
    rests, scales = kept

    def measured(front: Array, site: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        tensor, rest, own = site
        branches = jnp.tensordot(front, tensor, 1)
        weights = branches @ rest if is_mixed else jnp.sum((branches @ rest) * branches.conj(), 1)
        # Dividing by the sum removes the phase that the scales of a mixed chain leave.
        level = jax.random.categorical(own, jnp.log(jnp.maximum((weights / weights.sum()).real, 0)))
        return branches[level] / jnp.linalg.norm(branches[level]), level

    def one(own: PRNGKeyArray) -> Array:
        return lax.scan(measured, end, (tensors, rests, jax.random.split(own, len(chain))))[1]

    levels = lax.map(one, jax.random.split(key, shots), batch_size=_BATCH)
    size = jnp.abs(first.ravel()[0]) * jnp.exp(jnp.log(scales).sum())
    return levels.astype(int), size if is_mixed else jnp.sqrt(size)
