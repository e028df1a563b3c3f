"""The guide: the state along which the derivatives of an MPS are taken.

A change of a chain can only be followed if, at each bond, it lies within the chain's basis on one
side or the other. Where a state leaves room in a bond, nothing says how to fill it, and at a zero
drive that is where the whole derivative lies. So whatever is differentiated is *nudged* a little,
in a generic direction, and the state that results is the guide. Its bonds hold the change along
that direction, and so that along every other: a generic member of a space of matrices has the
largest rank, and all members then map its kernel into its image (Flanders, J. London Math. Soc. 37,
10 (1962)). Values never come from the guide.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jaxdyn.support.guards import generic, instantiated
from jaxdyn.support.pytrees import Tree
from jaxdyn.support.unstable import SymbolicZero
from jaxdyn.tensors.frames import Frame

# The nudge, as an action. It is also the error that it gives a derivative.
NUDGE = 1e-9
# The guide's own directions are smaller than the nudge, so less must steer its spare ones.
GUIDE_SPARE = 2e-15


class Guide(NamedTuple):
    """The guide of a state. It is the state itself, unless that is being differentiated.

    Attributes:
        frame: Its `change` has all the derivatives of the state.
        doubt: Zero. Its derivative is NaN if the bond had no room. Each measure adds it.
        is_cramped: Whether that is so.
    """

    frame: Frame
    doubt: Complex[Array, ""]
    is_cramped: Bool[Array, ""]


@jax.custom_jvp
def displaced(tree: Tree) -> Tree:
    """`tree`, with generic numbers added to each leaf that is being differentiated."""
    return tree


def _displaced(primals: tuple[Tree], tangents: tuple[Tree]) -> tuple[Tree, Tree]:
    leaves, structure = jax.tree.flatten(primals[0])
    moved = [
        x if isinstance(tangent, SymbolicZero) else x + generic(x, seed)
        for seed, (x, tangent) in enumerate(zip(leaves, jax.tree.leaves(tangents), strict=True))
    ]
    return jax.tree.unflatten(structure, moved), instantiated(tangents[0])


displaced.defjvp(_displaced, symbolic_zeros=True)


def with_changes_of(
    left: Complex[Array, "sites bond d bond"], guide: Frame
) -> Complex[Array, "sites 3*bond d 3*bond"]:
    """One plain chain, with the value of the state `left` and the derivatives of its guide."""
    bond = left.shape[1]
    left, before, after = lax.stop_gradient((left, guide.left, guide.right))
    zero = jnp.zeros_like(left)
    chain = jnp.concatenate(
        [
            jnp.concatenate(row, axis=-1)
            for row in ((left, zero, zero), (zero, before, guide.change), (zero, zero, after))
        ],
        axis=1,
    )
    # The ends of a chain are at index 0. The guide's share enters before its change and leaves
    # after it, so that its value is zero.
    first = chain[0, 0] + chain[0, bond]
    chain = chain.at[0].set(jnp.zeros_like(chain[0]).at[0].set(first))
    last = chain[-1, ..., 0] + chain[-1, ..., 2 * bond]
    return chain.at[-1].set(jnp.zeros_like(chain[-1]).at[..., 0].set(last))


def with_slopes_of(
    values: Float[Array, " count"], nearby: Float[Array, " count"]
) -> Float[Array, " count"]:
    """The state's Schmidt values, with the slopes of its guide's, if those are nearly the same.

    Between the state's Schmidt vectors the guide's change is off by the nudge, which is large
    beside a small value. Between the guide's own it is the exact slope at a point nearby, and so
    has a small relative error. That fails only where the nudge makes new values.
    """
    alike = jnp.all(jnp.abs(nearby - values) <= 1e-3 * values + NUDGE / 100)
    moving = jnp.where(alike, nearby, values)
    return lax.stop_gradient(values) + (moving - lax.stop_gradient(moving))


def is_cramped(
    lost: Float[Array, " outputs"],
    lost_after: Float[Array, " outputs"],
    nudge: Float[Array, ""] | float,
) -> Bool[Array, " outputs"]:
    """Whether the bonds lose far more of a change than of the state, and enough to matter."""
    return (lost_after - lost) / nudge > jnp.maximum(1e-2, 100 * lost)


def tilt(chain: Array, dims: tuple[int, ...]) -> Array:
    """A generic change of a chain's tensors, which leaves their padding at the ends and sites."""
    real = np.arange(chain.shape[2]) < np.array(dims)[:, None, None]
    change = generic(chain) * real[..., None] / chain.shape[1]
    change[-1, ..., 1:] = 0
    return change * jnp.abs(chain).max(axis=(1, 2, 3), keepdims=True)
