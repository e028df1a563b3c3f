"""An operator as one tensor of a chain sees it (Schollwöck, arXiv:1008.3477, section 6).

An *environment* is all that lies on one side of a bond. Its legs are (bra, channel, ket).

        ┌──   │   ──┐           ┌──     ──┐
      left──[core]──right     left───────right
        └───[site]──┘           └─[bond]──┘
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from jaxdyn.precision.dense import joined_legs, times
from jaxdyn.tensors.frames import Stack, mirrored
from jaxdyn.tensors.generators.blocks import AFTER, BEFORE, CROSSING
from jaxdyn.tensors.generators.generator import Cores, mirrored_cores

Environment = Inexact[Array, "bond channels bond"]
Tensor = Inexact[Array, "bond d bond"]


def opened(left: Array, core: Array, tensor: Tensor) -> Inexact[Array, "bra*out channels*ket"]:
    """An environment with the ket of one more site, and its core."""
    rows = len(core) * core.shape[1]
    half = joined_legs(left, tensor).reshape(len(left), rows, -1)
    half = times(core.transpose(1, 3, 0, 2).reshape(rows, rows), half)
    return half.reshape(len(left) * core.shape[1], -1)


def extended(left: Environment, core: Array, tensor: Tensor) -> Environment:
    """An environment over one more site, whose tensor is an isometry."""
    bra = tensor.reshape(-1, tensor.shape[-1]).conj().T
    return times(bra, opened(left, core, tensor)).reshape(left.shape)


def outer(chain: Stack, cores: Cores) -> Environment:
    """The environment to the left of the first site."""
    shape = (chain.shape[1], cores.shape[1], chain.shape[1])
    return jnp.zeros(shape, chain.dtype).at[0, BEFORE, 0].set(1)


def on_the_left(chain: Stack, cores: Cores) -> Inexact[Array, "sites bond channels bond"]:
    """The environment to the left of each site."""

    def step(left: Array, site: tuple[Array, Array]) -> tuple[Array, Array]:
        return extended(left, *site), left

    return lax.scan(step, outer(chain, cores), (cores, chain))[1]


def turned(found: Inexact[Array, "sites rows channels bond"]) -> Array:
    """What was found on the left of the mirrored chain, as matrices for the right of this one."""
    channels = found.shape[2]
    ordered = found[::-1, :, jnp.array([AFTER, BEFORE, *range(CROSSING, channels)])]
    return ordered.reshape(*found.shape[:2], -1).swapaxes(1, 2)


def on_the_right(chain: Stack, cores: Cores) -> Inexact[Array, "sites channels*ket bra"]:
    """The environment to the right of each site, as a matrix."""
    return turned(on_the_left(mirrored(chain), mirrored_cores(cores)))


class Effective(NamedTuple):
    """The operator on the tensor of a site or, without a core, on the matrix of a bond."""

    left: Environment
    core: Inexact[Array, "channels d d channels"] | None
    right: Inexact[Array, "channels*ket bra"]

    def __call__(self, x: Array) -> Array:
        if self.core is None:
            return times(joined_legs(self.left, x).reshape(len(x), -1), self.right)
        return times(opened(self.left, self.core, x), self.right).reshape(x.shape)
