"""Random draws of basis states."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxdyn.spaces.codes import strides_of


def drawn(
    weights: Float[Array, " outcomes"], shots: int, key: PRNGKeyArray
) -> Int[Array, " shots"]:
    """Outcomes in proportion to their weights. One under zero is rounding, and is never drawn."""
    totals = jnp.cumsum(jnp.maximum(weights, 0))
    # A parallel sum may rise by rounding where the weight is zero.
    totals = jax.lax.cummax(jnp.where(weights > 0, totals, 0))
    return jnp.searchsorted(totals, totals[-1] * (1 - jax.random.uniform(key, (shots,))))


def levels_of(codes: Int[Array, " shots"], dims: Sequence[int]) -> Int[Array, "shots sites"]:
    """The level of each site in the basis states at these places of the whole space."""
    return codes[:, None].astype(int) // strides_of(dims)[None] % np.array(dims)[None]
