"""H·ψ on a list of orbits: for each hop and each amplitude, the amplitude that it reads.

A symmetric H gives a symmetric H·ψ, so only the rows of the representatives are needed. With s the
size of a stabiliser, a row r reads the orbit t with the factor χ̄ · √(s_t / s_r) (Sandvik,
arXiv:1101.3281, section 4.1). Few phases differ, so each entry names its *kind*: a slot and a
phase.
"""

import dataclasses
import hashlib
import math
import weakref
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact, Int

from jaxdyn.spaces.basis import looked_up, on_device
from jaxdyn.spaces.codes import jumps_of, places_in, slots_at
from jaxdyn.spaces.layout import Layout
from jaxdyn.spaces.space import Hops
from jaxdyn.support.progress import announce

if TYPE_CHECKING:
    from jaxdyn.spaces.orbits import Orbits

# Many steps are enclosed at once, so the sums of their rows are stored for only a share at a time.
_SHARES = 128
# One entry is listed in about this time.
_SECONDS = 2e-7


@dataclasses.dataclass(frozen=True, eq=False)
class Neighbours:
    """Row r of H·ψ is Σ_h table[slots[k]] · phases[k] · ψ[t] · roots[t] / roots[r].

    Here k = kinds[h, r] and t = sources[h, r]. Kind 0 has a zero for its phase, and stands where a
    hop leaves the space.

    Attributes:
        key: A name that only equal tables share, in any process.
    """

    key: int
    sources: Int[np.ndarray, "hops dim"]
    kinds: Int[np.ndarray, "hops dim"]
    slots: Int[np.ndarray, " kinds"]
    phases: Complex[np.ndarray, " kinds"]
    roots: Float[np.ndarray, " dim"]


# The tables of a layout live as long as it does, and so as long as any program that was made of it.
_OF_LAYOUTS: weakref.WeakKeyDictionary[Layout, Neighbours] = weakref.WeakKeyDictionary()
_BY_KEY: weakref.WeakValueDictionary[int, Neighbours] = weakref.WeakValueDictionary()


def neighbours_of(layout: Layout, space: "Orbits") -> Neighbours:
    """The tables of a layout. They do not depend on the numbers of its terms."""
    if layout not in _OF_LAYOUTS:
        name = repr((space.digest, layout.hops))
        key = int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest()) >> 1
        _OF_LAYOUTS[layout] = _BY_KEY[key] = _BY_KEY.get(key) or _listed(key, layout, space)
    return _OF_LAYOUTS[layout]


def _listed(key: int, layout: Layout, space: "Orbits") -> Neighbours:
    group, codes, shape = space.group, space.codes, (len(layout.hops), space.dim)
    announce(f"listing the neighbours of {space.dim:,} amplitudes", _SECONDS * math.prod(shape))
    turns, turn_of = np.unique(group.turns, return_inverse=True)
    sources, kinds = np.zeros(shape, np.int32), np.zeros(shape, np.uint16)
    slots, phases = [np.zeros(1, int)], [np.zeros(1, complex)]
    for h, hop in enumerate(layout.hops):
        slot = slots_at(codes, space.dims, hop)
        if any(hop.shift):
            least, element = space.action.least(codes + jumps_of(hop, space.dims)[slot])
            source, present = places_in(codes, least)
        else:
            source, element, present = np.arange(space.dim), 0 * slot, np.ones(space.dim, bool)
        # Each pair of a slot and a phase that occurs gets the next number.
        pairs = (slot * len(turns) + turn_of[element])[present]
        occurs, first = np.bincount(pairs) > 0, sum(map(len, slots))
        own_slots, own_turns = np.divmod(np.flatnonzero(occurs), len(turns))
        if first + len(own_slots) > np.iinfo(kinds.dtype).max:
            kinds = kinds.astype(np.int32)
        kinds[h, present] = (first - 1 + np.cumsum(occurs))[pairs]
        sources[h] = np.where(present, source, np.arange(space.dim))
        slots.append(hop.slots.start + own_slots)
        phases.append(group.phases_of(turns[own_turns]).conj())
    roots = np.sqrt(space.stabilisers)
    return Neighbours(key, sources, kinds, np.concatenate(slots), np.concatenate(phases), roots)


def joined(layout: Layout, table: Sequence[Array | None]) -> Inexact[Array, " slots"]:
    """A table that is split by hop, as one array again."""
    empty = (np.zeros(hop.slots.stop - hop.slots.start) for hop in layout.hops)
    return jnp.concatenate([zero if x is None else x for x, zero in zip(table, empty, strict=True)])


def apply_by_neighbours(
    layout: Layout, neighbours: Neighbours, table: Hops, state: Complex[Array, "*b dim"]
) -> Complex[Array, "*b dim"]:
    """H·ψ, as one gather of a fixed width, which XLA fuses with its sum."""
    used = [h for h, values in enumerate(table) if values is not None]
    if not used:
        return jnp.zeros_like(state)
    coefficients = looked_up(joined(layout, table), neighbours.slots) * neighbours.phases
    # With a barrier of its own, a product shares no indices with the next, so XLA stores none.
    lists = [x[used].T.ravel() for x in (neighbours.sources, neighbours.kinds)]
    state, coefficients, (sources, kinds) = lax.optimization_barrier((state, coefficients, lists))
    images = looked_up(state, sources)
    roots = on_device(neighbours.roots)
    factors = looked_up(coefficients, kinds.astype(np.int32)) * looked_up(roots, sources)
    images *= jnp.broadcast_to(factors, images.shape)
    total = images.reshape(*state.shape, -1).sum(axis=-1)
    return total * jnp.broadcast_to(1 / roots, total.shape)


def enclosure_by_neighbours(
    layout: Layout, neighbours: Neighbours, table: Sequence[Array]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Gershgorin's bounds, from the rows that the representatives have in the whole space."""
    values = looked_up(joined(layout, table), neighbours.slots) * (neighbours.phases != 0)
    # Each pair is minus the lower end, and the upper end.
    is_diagonal = np.repeat([not any(x.shift) for x in layout.hops], [len(x) for x in table])
    centred, sizes = jnp.outer(np.r_[-1, 1], values.real), jnp.abs(values)[None]
    ends = jnp.where(is_diagonal[neighbours.slots][None], centred, sizes)
    kinds = np.pad(neighbours.kinds.T, ((0, -layout.dim % _SHARES), (0, 0)), "edge")

    def widened(so_far: Array, share: Array) -> tuple[Array, None]:
        rows = looked_up(ends, share.astype(np.int32)).sum(axis=-1)
        return jnp.maximum(so_far, rows.max(axis=-1)), None

    shares = on_device(kinds.reshape(_SHARES, -1, len(table)))
    (low, high), _ = lax.scan(widened, jnp.full(2, -np.inf), shares)
    return -low, high
