"""A chain of tensors with one shape, in its two canonical forms, and the sweep that moves it.

        ──[L]──[L]──[X]──[R]──[R]──        A change of the state is a sum of such chains, with X on
           │    │    │    │    │           each site in turn. Derivatives live in the X alone.

Every tensor has legs (left, site, right). The outer legs of the chain are at index 0, and zeros
pad the sites that are smaller than the largest. For canonical forms see Schollwöck,
arXiv:1008.3477, and for the changes Haegeman et al., arXiv:1408.5056.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxdyn.precision import ROUNDOFF
from jaxdyn.precision.dense import joined_legs, leading_range, qr, random_phases, times
from jaxdyn.precision.linalg import safe_svd
from jaxdyn.support.checks import AnyArray, array_module, on_host

Stack = Complex[Array, "sites bond d bond"]
Gates = Complex[Array, "sites rows rows"]

# The weight, relative to the state's, that steers the bond's unused directions.
SPARE = 1e-13
_ROUNDINGS = 200
# Up to this bond an SVD costs little more than an iteration.
_BY_SVD = 16


class Frame(NamedTuple):
    """`left` is the state, with isometries on all sites but the last. `change` is zero."""

    left: Stack
    right: Stack
    change: Stack

    @property
    def carrier(self) -> Complex[Array, "sites 2*bond d 2*bond"]:
        """The state as a plain chain, whose derivatives are those of `change`."""
        left, right = lax.stop_gradient((self.left, self.right))
        return joined(left, self.change.at[-1].add(left[-1]), right)


def joined(left: Stack, middle: Stack, right: Stack) -> Complex[Array, "sites 2*bond d 2*bond"]:
    """The sum of the chains with `middle` on one site, as one chain."""
    top, bottom = (jnp.concatenate(x, axis=-1) for x in ((left, middle), (0 * left, right)))
    both = jnp.concatenate([top, bottom], axis=1)
    return both.at[-1].set(jnp.roll(both[-1], left.shape[-1], axis=-1))


def stacked_tensors(
    tensors: Sequence[AnyArray], shape: Sequence[int]
) -> Complex[Array, "sites *shape"]:
    """Tensors of any shapes, padded with zeros to one."""
    held = [on_host(x) for x in tensors]
    xp = array_module(*held)
    return jnp.asarray(
        xp.stack([xp.pad(x, [(0, n) for n in np.subtract(shape, x.shape)]) for x in held])
    )


def mirrored(
    chain: Complex[Array, "sites left *site right"],
) -> Complex[Array, "sites right *site left"]:
    """The chain read from the other end."""
    return chain[::-1].swapaxes(1, -1)


def bonds_of(dims: Sequence[int], bond: int) -> list[int]:
    """The useful size of each bond, the two outer ones included."""
    sizes = [[1], [1]]
    for own, order in zip(sizes, (dims, dims[::-1]), strict=True):
        for d in order:
            own.append(min(own[-1] * d, bond))
    return list(map(min, sizes[0], sizes[1][::-1]))


def right_form(chain: Stack) -> tuple[Stack, Stack]:
    """Right isometries for a chain, and each tensor with all the weight to the right of it."""

    def step(weight: Array, tensor: Array) -> tuple[Array, tuple[Array, Array]]:
        centre = joined_legs(tensor, weight)
        # With the bond as the slower index, unused directions are those of the nearest sites.
        q, r = qr(centre.T.reshape(-1, len(centre)))
        return r.T, (q.reshape(centre.shape).T, centre)

    return lax.scan(step, jnp.eye(chain.shape[-1], dtype=complex), chain, reverse=True)[1]


def idle(chain: Stack, count: int) -> Stack:
    """`chain`, followed by so many sites in |0>."""
    spare = np.einsum("ab,s->asb", np.eye(chain.shape[1]), np.eye(chain.shape[2])[0])
    return jnp.concatenate([chain, jnp.broadcast_to(spare, (count, *spare.shape))])


def absorbed(front: Array, tensor: Array) -> Array:
    """A front with legs (bond, open sites, bond), after it takes in one more site."""
    return joined_legs(front, tensor).reshape(len(front), -1, tensor.shape[-1])


def acted(gate: Array, front: Array) -> Array:
    """The gate on the open sites of a front."""
    return times(gate, front)


def overlap_of(gates: Gates, d: int) -> int:
    """How many sites each gate shares with the next."""
    return round(math.log(gates.shape[-1], d)) - 1


def _by_svd(matrix: Complex[Array, "rows columns"], count: int) -> Complex[Array, "rows count"]:
    """The leading left singular vectors of a wide matrix: those of the triangle of its QR."""
    return safe_svd(qr(matrix.T)[1].T)[0][:, :count]


def _by_iteration(
    matrix: Complex[Array, "rows columns"], count: int
) -> Complex[Array, "rows count"]:
    """Nearly the same, from random sums of the columns."""
    return leading_range(matrix, times(matrix, jnp.asarray(random_phases(matrix.shape[1], count))))


def sweep(
    chain: Stack, gates: Gates, dims: tuple[int, ...], bond: int, spare: float = SPARE
) -> tuple[Stack, Float[Array, ""]]:
    """The `left` form of a chain after gate i on the sites from i on, and a bound on what it lost.

    No later gate touches the bond after site i, so it is cut by its true Schmidt values. What the
    bonds lose is orthogonal, and adds in squares.

        ──[front]──[ket]──          ──[U]──[front]──
            │ │      │        →        │     │ │
           [   gate   ]
            │ │      │
    """
    n, wide, d, _ = chain.shape
    shared, (right, centres) = overlap_of(gates, d), right_form(chain)
    kets, norm = idle(right.at[0].set(centres[0]), shared), jnp.linalg.norm(centres[0, 0])
    front = jnp.zeros((bond, 1, wide), complex).at[0, 0, 0].set(1)
    for ket in kets[:shared]:
        front = absorbed(front, ket)
    # Where the state leaves room, the bond takes in the nearest sites whole, and not whatever
    # rounding suggests.
    used = np.minimum(np.cumsum(np.log([1, *dims[:-1]])), 40)[:, None, None]
    index, levels = np.arange(bond)[None, :, None], np.arange(d) < np.array(dims)[:, None, None]
    steering = spare * 0.1 ** (index / bond) * (index + 0.5 < np.exp(used)) * levels

    # A chain that is only cut to a smaller bond is cut once, and so as well as can be.
    leading = _by_svd if bond <= _BY_SVD or not shared else _by_iteration

    def step(front: Array, data: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        ket, gate, own = data
        matrix = acted(gate, absorbed(front, ket)).reshape(bond * d, -1)
        basis = leading(jnp.hstack([matrix, jnp.diag(norm * own.ravel())]), bond)
        kept = times(basis.conj().T, matrix)
        rest = matrix - times(basis, kept)
        lost = jnp.sum(rest.real**2 + rest.imag**2)
        return kept.reshape(front.shape), (basis.reshape(bond, d, bond), lost)

    front, found = lax.scan(step, front, (kets[shared:], gates, jnp.asarray(steering)))
    left, lost = found
    last = jnp.zeros_like(left[-1]).at[..., 0].set(left[-1] @ front[:, 0, 0])
    return left.at[-1].set(last), jnp.sqrt(lost.sum()) + _ROUNDINGS * ROUNDOFF * n * norm


def from_left(basis: Stack, chain: Array) -> Complex[Array, "sites+1 bond wide"]:
    """At each bond, the overlaps of the sites before it: `basis` as a bra, with `chain`.

    ┌─[basis*]─[basis*]──
    │     │        │
    └─[chain ]─[chain ]──
    """

    def step(overlaps: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        half = joined_legs(overlaps, pair[1])
        return times(lax.collapse(pair[0], 0, 2).conj().T, lax.collapse(half, 0, 2)), overlaps

    start = jnp.zeros((basis.shape[1], chain.shape[1]), complex).at[0, 0].set(1)
    last, earlier = lax.scan(step, start, (basis, chain))
    return jnp.concatenate([earlier, last[None]])


def from_right(basis: Stack, chain: Array) -> Complex[Array, "sites+1 bond wide"]:
    """`from_left` for the sites after each bond."""
    return from_left(mirrored(basis), mirrored(chain))[::-1]


def seen_from(left: Stack, right: Stack, chain: Array) -> Stack:
    """For each site, a chain's part within the bases on the two sides of that site.

    ┌─[L*]─  │  ─[R*]─┐
    │   │    │     │  │
    └──[ ]──[ ]───[ ]─┘
    """
    before, after = from_left(left, chain)[:-1], from_right(right, chain)[1:]
    return jnp.einsum("nab,nbsc,ndc->nasd", before, chain, after)


def across(left: Stack, middle: Stack) -> Stack:
    """`middle` without its parts along `left`, which belong to the later sites."""
    along = jnp.einsum("nasb,nasc->nbc", left.conj(), middle).at[-1].set(0)
    return middle - jnp.einsum("nasb,nbc->nasc", left, along)


def changed_as(frame: Frame, chain: Array) -> Frame:
    """`frame`, with those derivatives of `chain` that its bases can hold."""
    change = across(frame.left, seen_from(frame.left, frame.right, chain))
    return frame._replace(change=change - lax.stop_gradient(change))


def framed(
    chain: Array, dims: tuple[int, ...], bond: int, spare: float = SPARE
) -> tuple[Frame, Float[Array, ""]]:
    """A chain cut to `bond`, with its derivatives, and a bound on what that loses."""
    d = chain.shape[2]
    ones = jnp.broadcast_to(jnp.eye(d, dtype=complex), (len(chain), d, d))
    left, lost = sweep(lax.stop_gradient(chain), ones, dims, bond, spare)
    return changed_as(Frame(left, right_form(left)[0], jnp.zeros_like(left)), chain), lost
