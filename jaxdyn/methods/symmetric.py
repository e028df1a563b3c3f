"""The smallest space that a model and a start both keep, if it is worth its tables."""

import dataclasses
import functools
import hashlib
import math
from collections.abc import Callable, Hashable, Mapping
from typing import Generic, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.precision import ROUNDOFF
from jaxdyn.spaces.codes import MOST_CODES, Action, Codes, strides_of
from jaxdyn.spaces.conservation import CANCELLED, stand_ins
from jaxdyn.spaces.full import Full
from jaxdyn.spaces.layout import Layout, layout_of
from jaxdyn.spaces.orbits import Orbits
from jaxdyn.spaces.reach import Moves
from jaxdyn.spaces.space import Space
from jaxdyn.spaces.symmetries import Group, Symmetry, candidates, diagonals_of, kept_by
from jaxdyn.states.product import factors_of
from jaxdyn.states.state import STRAY, State
from jaxdyn.states.storage import Storage
from jaxdyn.support.checks import eagerly, is_traced, known
from jaxdyn.support.machine import device_memory
from jaxdyn.support.progress import announce

# An amplitude in a table costs as much as so many in the whole space, and in a sector.
_SLOWER_THAN_WHOLE, _SLOWER_THAN_A_SECTOR = 5.0, 3.5
# Listing an amplitude's neighbours costs as much as so many products with H. Up to so many
# amplitudes that takes less time than the compiler does, and is left out of the reckoning.
_PRODUCTS_FOR_A_TABLE, _QUICKLY_BUILT = 300, 2**18
# The symmetries of a vector are sought on so many of its largest amplitudes, and as many others.
_SAMPLED = 32
# Whether a basis state represents its orbit is found in about this time.
_SECONDS_A_STATE = 3e-8

Value = TypeVar("Value")


@dataclasses.dataclass(frozen=True)
class Keyed(Generic[Value]):
    """Something that a cache knows by its key alone."""

    key: Hashable
    value: Value = dataclasses.field(compare=False)


def _digest(*arrays: np.ndarray) -> bytes:
    return hashlib.blake2b(b"".join(x.tobytes() for x in arrays), digest_size=16).digest()


class Invariance:
    """What each part of a model keeps, whatever its traced numbers may be.

    Arbitrary numbers stand in for those. So a derivative in one cannot leave a space that is found.

    Attributes:
        tables: The coefficients of each part, without those that cancel.
        dust: The share of the terms' sizes that is left where they cancel.
    """

    def __init__(self, model: Hamiltonian, layout: Layout, numbers: list[np.ndarray]):
        self.shape, self.layout, (strengths, entries) = model.lattice.shape, layout, numbers
        values = strengths[layout.strength_index] * entries[layout.entry_index]
        re, im, gross = (
            np.bincount(layout.target, x, layout.n_parts * layout.n_slots).reshape(
                layout.n_parts, -1
            )
            for x in (values.real, values.imag, np.abs(values))
        )
        cancels = np.hypot(re, im) <= CANCELLED / 2 * gross
        self.tables = np.where(cancels, 0, re + 1j * im)
        self.dust = CANCELLED * bool(np.any(re[cancels]) or np.any(im[cancels]))
        self.diagonals = []
        for part in model.parts:
            self.diagonals.append(diagonals_of(part, strengths, entries))
            strengths = strengths[sum(len(x.supports) for x in part.groups) :]
            entries = entries[sum(x.entries.size for x in part.groups) :]

    @functools.cached_property
    def moves(self) -> Keyed[Moves]:
        filled = np.count_nonzero(self.tables, axis=0) > 0
        filled |= filled[self.layout.partner]
        return Keyed((self.layout, _digest(filled)), Moves(self.layout, filled))

    @functools.cached_property
    def connects(self) -> str | None:
        return self.moves.value.connect()

    @functools.cached_property
    def symmetries(self) -> dict[Symmetry, float]:
        return kept_by(self.diagonals, self.layout.dims, candidates(self.shape, self.layout.dims))

    def orbits(
        self, characters: Mapping[Symmetry, complex], seeds: Space | Codes, host: Space, most: float
    ) -> Orbits | None:
        """The orbits of all that the seeds reach, if they are at most so many."""
        dims = self.layout.dims
        group = Group.of(characters, len(dims))
        words = {x for g in group.elements for x in candidates(self.shape, dims)[g]}
        # The factors of a table are rounded too. Powers of two keep nearly equal models on one
        # space.
        defect = max(self.symmetries[g] for g in group.elements) + self.dust
        defect += ROUNDOFF * (len(group) > 1)
        if isinstance(seeds, Space):
            found = _filling(group, seeds) if seeds.dim <= most * len(group) else None
        else:
            # A round limit lets evolutions of different lengths share one search.
            limit = 2 ** (math.ceil(2 * math.log2(max(most, 1))) / 2)
            found = _reached(group, self.moves, Keyed(_digest(seeds), seeds), host, limit)
        if found is None or not 0 < found.dim <= most:
            return None
        defect = 2.0 ** math.ceil(math.log2(defect)) if defect else 0.0
        return _described(found, tuple(sorted(words, reverse=True)), defect)


def invariance_of(model: Hamiltonian) -> Invariance:
    """The `Invariance` of a model, which is found once for equal numbers."""
    groups = [group for part in model.parts for group in part.groups]
    numbers = [stand_ins([getattr(x, k) for x in groups]) for k in ("strength", "entries")]
    layout = layout_of(model.parts, Full(model.lattice.dims))
    key = (model.lattice.shape, layout, _digest(*numbers))
    return _invariance(Keyed(key, functools.partial(Invariance, model, layout, numbers)))


@functools.lru_cache(maxsize=32)
def _invariance(make: Keyed[Callable[[], Invariance]]) -> Invariance:
    return make.value()


@functools.lru_cache(maxsize=16)
def _described(space: Orbits, words: tuple[str, ...], defect: float) -> Orbits:
    return dataclasses.replace(space, words=words, relative_defect=defect)


def _of_representatives(action: Action, codes: Codes, host: Space) -> Orbits:
    stabilisers, allowed = action.stabilisers(codes)
    is_complete = int(np.sum(len(action.group) // stabilisers)) == host.dim
    return Orbits(host.dims, action.group, codes[allowed], host if is_complete else None, (), 0.0)


@functools.lru_cache(maxsize=16)
def _filling(group: Group, host: Space) -> Orbits:
    """The orbits of all the states of the whole space, or of a sector."""
    announce(f"finding the orbits of {host.dim:,} states", _SECONDS_A_STATE * host.dim)
    action = Action(group, host.dims)
    codes = np.concatenate([action.representatives(x) for x in host.codes_in_batches()])
    return _of_representatives(action, np.sort(codes), host)


@functools.lru_cache(maxsize=16)
def _reached(
    group: Group, moves: Keyed[Moves], seeds: Keyed[Codes], host: Space, most: float
) -> Orbits | None:
    action = Action(group, host.dims)
    codes = moves.value.reached(seeds.value, action, most)
    return None if codes is None else _of_representatives(action, codes, host)


def most_orbits(host: Space, products: float) -> float:
    """How many orbits are quicker than the whole space or the sector, for so many products H·ψ."""
    most = host.dim / (_SLOWER_THAN_WHOLE if host.is_whole else _SLOWER_THAN_A_SECTOR)
    room = device_memory()
    if host.bytes_for(7) <= room:
        most = max(most / (1 + _PRODUCTS_FOR_A_TABLE / products), min(most, _QUICKLY_BUILT))
    return min(most, room / (16 * 7 + 10 * len(host.dims)), 2**31 - 2**10)


def _characters_of_product(
    factors: Complex[np.ndarray, "sites d"], dims: tuple[int, ...], among: list[Symmetry]
) -> dict[Symmetry, complex]:
    """The symmetries that take each factor to a multiple of another, and the product of those."""
    flipped = np.array([[*x[:d][::-1], *x[d:]] for x, d in zip(factors, dims, strict=True)])
    moved = np.array([(flipped if g.flips else factors)[list(g.sites)] for g in among])
    overlaps = np.sum(factors.conj() * moved, axis=-1)
    apart = np.linalg.norm(moved - overlaps[..., None] * factors, axis=-1).max(axis=1)
    return {
        g: x.prod() for g, x, far in zip(among, overlaps, apart, strict=True) if far <= 8 * ROUNDOFF
    }


def _characters_of_vector(
    space: Space, amplitudes: np.ndarray, among: list[Symmetry]
) -> dict[Symmetry, complex]:
    """The symmetries that some of the amplitudes keep, and the character of each."""
    sizes = np.abs(amplitudes)
    largest = np.argpartition(-sizes, min(_SAMPLED, len(sizes) - 1))[:_SAMPLED]
    others = np.random.default_rng(0).choice(np.flatnonzero(sizes), _SAMPLED)
    codes = space.codes[np.concatenate([[sizes.argmax()], largest, others])]
    images = Action(Group(tuple(among), (0,) * len(among)), space.dims).images(codes)
    own, moved = (
        space.locate(x.astype(np.int64)).on_host(amplitudes) for x in (codes, images.ravel())
    )
    ratios = moved[: len(among)] / own[0]
    apart = np.abs(moved.reshape(images.shape) - np.outer(own, ratios)).max(axis=0)
    return {
        g: x for g, x, far in zip(among, ratios, apart, strict=True) if far <= STRAY * abs(own[0])
    }


def _support_of_product(factors: np.ndarray, dims: tuple[int, ...], most: float) -> Codes | None:
    levels = [np.flatnonzero(x) for x in factors]
    if math.prod(map(len, levels)) > most:
        return None
    codes = np.zeros(1, np.int64)
    for own, stride in zip(levels, strides_of(dims), strict=True):
        codes = (codes[:, None] + stride * own).ravel()
    return codes


def smallest_space(model: Hamiltonian, state: State, host: Space, products: float) -> Space:
    """The orbits within `host`, which is the whole space or the state's sector, or else `host`."""
    storage, dims, factors = state._storage, host.dims, factors_of(state)
    own = storage.space
    if math.prod(dims) > MOST_CODES or (is_traced(storage) and not isinstance(own, Orbits)):
        return host
    invariance = invariance_of(model)
    # A state that is in a table already stays there, if the model lets it.
    most = max(most_orbits(host, products), own.dim * isinstance(own, Orbits))
    fills = invariance.connects == ("all" if host.is_whole else "each charge")
    among = list(invariance.symmetries)
    if fills and host.dim > most * len(among):
        return host
    seeds: Space | Codes | None = host
    if isinstance(own, Orbits):
        characters = dict(zip(own.group.elements, own.group.characters, strict=True))
        characters = {g: x for g, x in characters.items() if g in invariance.symmetries}
        if not fills and own.complete != host:
            seeds = (own if len(characters) == len(own.group) else own.unfolded).codes
    elif factors is not None:
        characters = _characters_of_product(np.asarray(factors), dims, among)
        if not fills and np.count_nonzero(factors) < sum(dims):
            seeds = _support_of_product(np.asarray(factors), dims, most * len(characters))
    else:
        amplitudes = np.asarray(eagerly(lambda x: x.amplitudes_in(own), storage))
        if not np.isfinite(amplitudes).all() or not amplitudes.any():
            return host
        characters = _characters_of_vector(own, amplitudes, among)
        if not fills and 2 * np.count_nonzero(amplitudes) <= host.dim:
            seeds = own.codes[amplitudes != 0]
    space = None if seeds is None else invariance.orbits(characters, seeds, host, most)
    if space is None or not (host.is_whole or space.charge == getattr(host, "charge", None)):
        return host
    return space if isinstance(own, Orbits) or factors is not None or _holds(space, state) else host


def _holds(space: Orbits, state: State) -> bool:
    """Whether what the space leaves out of a start is only rounding, or within its own error."""
    stray = float(eagerly(functools.partial(_relative_stray, space), state._storage))
    error = known(state.error)
    allowed = 4 * len(space.dims) * ROUNDOFF + (0 if error is None else float(error))
    return stray <= min(allowed, STRAY / 2)


@eqx.filter_jit
def _relative_stray(space: Orbits, storage: Storage) -> Float[Array, ""]:
    return storage.norm_outside(space) / storage.norm()
