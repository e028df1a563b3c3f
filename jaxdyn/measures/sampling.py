"""Shots of a measurement of every site's level."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxdyn.spectra.margins import ABSOLUTE_MARGIN
from jaxdyn.states.abilities import Feature
from jaxdyn.states.measurable import BoundedState, check_state
from jaxdyn.support.checks import PrecisionError, integer, known, require_memory
from jaxdyn.support.printing import largest


def sample(
    state: BoundedState, shots: int, key: PRNGKeyArray | int
) -> Int[Array, "*stack shots sites"]:
    """The levels that measuring every site gives, in independent shots, by the Born rule.

    A state whose `.error` could move a probability by 0.01 is refused, unless it is uncertified.
    Under `jit` or `vmap`, such a state gives the level −1, and so does one that is NaN or zero.

    Args:
        state: A `State`, a `DensityMatrix` or an `MPS`, or a stack of them. It gets normalised.
        shots: How many.
        key: A key from `jax.random`, or a seed.

    Returns:
        Integer levels, of shape (shots, sites), after the axes of a stack.

    >>> print(sample(jd.product_state(jd.Lattice((3,)), "011"), 2, jax.random.key(0)).tolist())
    [[0, 1, 1], [0, 1, 1]]
    """
    check_state(state, "sample")
    if not isinstance(state, BoundedState):
        raise state._lacks(Feature.SAMPLE)
    count = integer(shots, "shots", 1)
    size = 24 * count * state.lattice.size * state.error.size
    require_memory(size, f"{count:,} shots", "Take fewer at a time.")
    if isinstance(key, int | np.integer):
        key = jax.random.key(integer(key, "A seed", 0, 2**63 - 1))
    if not isinstance(key, jax.Array | np.ndarray):
        raise TypeError(f"key must be a seed, or come from jax.random.key(); got {key!r}.")
    levels, is_sound = _shots(state, count, jnp.asarray(key))
    if (flags := known(is_sound)) is not None and not flags.all():
        raise PrecisionError(
            "The state is zero, NaN, or too uncertain to sample: its .error is "
            f"{largest(state.error)}. For an MPS raise bond=, or pass certified=False."
        )
    return jnp.where(is_sound[..., None, None], levels, -1)


@jax.jit(static_argnums=1)
def _shots(state: BoundedState, shots: int, key: PRNGKeyArray) -> tuple[Array, Array]:
    if state._stack:
        return jax.vmap(_shots, (0, None, 0))(state, shots, jax.random.split(key, len(state)))
    levels, size = jax.lax.stop_gradient(state)._shots(shots, key)
    return levels, (size > 0) & (2 * state.bound.counted <= ABSOLUTE_MARGIN * size)
