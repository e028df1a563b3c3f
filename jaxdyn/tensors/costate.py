"""One sweep in reverse. No SVD is differentiated, and the costate is never cut by its own values.

The costate is projected on the tangent space of the state instead, which has twice the bond. At
each bond that drops only what lies outside the state's Schmidt vectors on both sides.

    costate   ──[ ]──[ ]──[ ]──
                 │    │    │
    gates       [gate i ···]         The front between two gates has the costate's bond, the
                 │    │    │         sites that they share, and the state's bond.
    state     ──[ ]──[ ]──[ ]──
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxdyn.precision.dense import joined_legs, times
from jaxdyn.tensors.frames import Gates, Stack, absorbed, across, acted, idle, joined, overlap_of


def costate_of(left: Stack, right: Stack, cotangent: Stack) -> Array:
    """The bra, as a chain, that gives each change of the state its cotangent."""
    return joined(left.conj(), across(left.conj(), cotangent), right.conj())


def pulled_back(
    costate: Array, gates: Gates, left: Stack, right: Stack, centres: Stack
) -> tuple[Gates, Stack]:
    """The derivatives of <costate|gates|state> in the gates, and in the changes of the state."""
    n, bond, d, _ = left.shape
    shared, rows = overlap_of(gates, d), gates.shape[-1]
    # Step k takes in site k of the state, and gives out site k − shared of the costate.
    bras = jnp.roll(idle(costate, shared), shared, axis=0)
    gates = jnp.concatenate([jnp.broadcast_to(np.eye(rows), (shared, rows, rows)), gates])
    end = jnp.zeros((2 * bond, rows // d, bond), complex).at[0, 0, 0].set(1)

    def onward(front: Array, data: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        bra, gate, ket = data
        moved = acted(gate, absorbed(front, ket)).reshape(2 * bond, d, -1, bond)
        return joined_legs(lax.collapse(bra, 0, 2).T, lax.collapse(moved, 0, 2)), front

    fronts = lax.scan(onward, end, (bras, gates, idle(left, shared)))[1]

    def backward(
        rest: Array, data: tuple[Array, Array, Array, Array, Array]
    ) -> tuple[Array, tuple[Array, Array]]:
        bra, gate, ket, centre, front = data
        after = joined_legs(bra, rest).reshape(2 * bond, rows, bond)
        before = acted(gate.T, after).reshape(2 * bond, -1, d, bond)
        gate_bar = times(
            after.swapaxes(0, 1).reshape(rows, -1),
            absorbed(front, centre).swapaxes(1, 2).reshape(-1, rows),
        )
        change_bar = joined_legs(lax.collapse(front, 0, 2).T, lax.collapse(before, 0, 2))
        rest = joined_legs(lax.collapse(before, 2, 4), lax.collapse(ket, 1, 3).T)
        return rest, (gate_bar, change_bar)

    data = (bras, gates, idle(right, shared), idle(centres, shared), fronts)
    gates_bar, changes_bar = lax.scan(backward, end, data, reverse=True)[1]
    return gates_bar[shared:], changes_bar[:n]
