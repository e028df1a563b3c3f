"""Pure states that are held whole."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Int, PRNGKeyArray

from jaxdyn.model.lattice import Cut, Lattice, sublattice
from jaxdyn.model.terms import Terms
from jaxdyn.spaces.full import Full
from jaxdyn.spaces.signs import (
    Numbers,
    checked_numbers,
    exchanges_fermions,
    having,
    spinful_sites,
    warn_of_spin,
)
from jaxdyn.spaces.space import Space, Split
from jaxdyn.spaces.tables import image_of
from jaxdyn.spectra.spectrum import Spectrum, read_from
from jaxdyn.states.abilities import Feature
from jaxdyn.states.matrices import DensityMatrix, assemble_mixed, rounding_of_trace
from jaxdyn.states.measurable import BoundedState
from jaxdyn.states.storage import Dense, Product, Storage, pickled_storage
from jaxdyn.support import machine
from jaxdyn.support.bound import Bound, exact_in, pickled_bound
from jaxdyn.support.checks import (
    integer,
    numbers,
    require_float64,
    require_memory,
    runs_now,
)
from jaxdyn.support.guards import nan_unless
from jaxdyn.support.printing import brief, counted, stack_of
from jaxdyn.support.progress import waited
from jaxdyn.support.pytrees import for_each, replaced, unchecked

# A start may have this share of its norm outside a sector, as rounding leaves it.
STRAY = 1e-13
# On a CPU an SVD takes about so long for each entry and singular value, and sorting the amplitudes
# of a smaller space into blocks so long for each.
_SVD_SECONDS, _SORTING_SECONDS = 7e-10, 2e-6


class State(BoundedState):
    """A pure state, from its amplitudes, with site 0 as the most significant index.

    The vector is taken as exact, and is not normalised. States from `evolve(..., times=...)` are
    stacked along a leading axis; `states[i]` picks one.

    Args:
        lattice: The sites.
        vector: The amplitudes, of shape (lattice.dim,).

    Attributes:
        error: A bound on the distance, in 2-norm, from the exact state.
        digits: The extended precision that the state carries, if any.
        error_is_estimate: Whether `error` rests on the estimated gap of a `ground_state`.
        bound: The error as one object, with its `norm`, `is_estimate` and `certified`.

    >>> State(jd.Lattice((1,)), [0.6, 0.8])
    State([0.6, 0.8], 1 site, error 0)
    """

    lattice: Lattice
    bound: Bound
    _storage: Storage

    def __init__(self, lattice: Lattice, vector: ArrayLike):
        values = numbers(vector, "A state's vector")
        if values.shape != (lattice.dim,):
            size = lattice.dim if lattice.dim < 2**64 else "over 1e19"
            raise ValueError(
                f"A state on {lattice.size} sites of dimension {lattice.local_dim} is a flat "
                f"vector of {size} entries, got shape {values.shape}."
            )
        self.lattice, self.bound = lattice, exact_in("2-norm")
        with jax.ensure_compile_time_eval():
            self._storage = Dense(Full(lattice.dims), values.astype(complex))

    @staticmethod
    def _upgraded(fields: dict[str, object]) -> dict[str, object]:
        return fields | {
            "bound": pickled_bound(fields, "2-norm"),
            "_storage": pickled_storage(fields),
        }

    def __repr__(self) -> str:
        storage, space = self._storage, self._storage.space
        shown = brief(storage.amplitudes) if isinstance(storage, Dense) else "product"
        shown = f"{space.label}, {counted(space.dim, 'amplitude')}" if space.label else shown
        sites = stack_of(self.error) + counted(self.lattice.size, "site")
        digits = f", {self.digits} digits" * bool(self.digits)
        return f"State({shown}, {sites}{digits}, {self.bound.in_words()})"

    @property
    def digits(self) -> int | None:
        """The extended precision that the state carries, if any."""
        return self._storage.precision

    @property
    def vector(self) -> Complex[Array, "*times dim"]:
        """The amplitudes, in complex128."""
        require_float64()
        own = self._storage.space
        whole = own if own.is_whole else Full(own.dims)
        if not (own.is_whole and isinstance(self._storage, Dense)):
            require_memory(
                whole.bytes_for((1 if own.is_whole else 2) * self.error.size),
                f"A state of {self.lattice.size} sites",
                "In a smaller space, schmidt(), expectation() and reduced() do without the whole "
                "vector.",
            )
        return self._storage.amplitudes_in(whole)

    @property
    def _as_start(self) -> Feature:
        return Feature.NONE if isinstance(self._storage, Product) else Feature.VECTOR_START

    @property
    def _density_matrix(self) -> Complex[Array, "dim dim"]:
        return jnp.outer(self.vector, self.vector.conj())

    @property
    def _trace_distance(self) -> Float[Array, "*times"]:
        """A bound on the error of |ψ><ψ| in the trace norm, and so on that of a unitary's mean."""
        amplitudes = lax.stop_gradient(self._storage.amplitudes_in(self._storage.space))
        return self.error * (2 * jnp.linalg.norm(amplitudes, axis=-1) + self.error)

    def _cut_around(self, sites: tuple[int, ...]) -> Cut:
        return sites

    def _spectrum(self, cut: Cut, count: int | None) -> Spectrum:
        return self._spectrum_across(Split(self.lattice.sides(cut)), count)

    def _spectrum_of_charge(self, cut: Cut, count: int | None, charge: int | Numbers) -> Spectrum:
        lattice, state = self.lattice, self
        side, _ = sides = lattice.sides(cut)
        if isinstance(charge, Sequence):
            spinful = [site for site in spinful_sites(lattice) if site in side]
            up, down = checked_numbers(charge, "charge", len(spinful))
            storage = self._storage.unfolded()
            kept = having((up, down), spinful, storage.space)
            state = replaced(self, _storage=storage.weighted_by(kept))
            if len(spinful) < len(side):
                return state._spectrum(cut, count)
            # The index of a site's level counts an up fermion once, and a down fermion twice.
            charge = up + 2 * down
        else:
            warn_of_spin("charge", lattice, side)
        most = sum(lattice.dims[site] - 1 for site in side)
        charge = integer(charge, "charge, a sum of local indices on the cut's sites,", 0, most)
        return state._spectrum_across(Split(sides, charge), count)

    def _spectrum_across(self, split: Split, count: int | None) -> Spectrum:
        storage = self._storage
        space, what = storage.space.unfolded, f"spectrum of {sites_in(storage.space)}"
        require_memory(
            space.bytes_for(3 * storage.vectors * self.error.size),
            f"The {what}",
            "Use fewer sites, or evolve with method=methods.LightCone() or methods.Tensor().",
        )
        is_timed = machine.device().platform == "cpu" and runs_now(self)
        seconds = is_timed * self.error.size * _seconds_for_spectrum(space, split, count)
        found = waited(f"the {what}", seconds, lambda: _spectra(self, split, count))
        return read_from(found, self.bound)

    def _mean(self, observable: Terms) -> Complex[Array, "*times"]:
        return _means(self, observable)

    def _shots(self, shots: int, key: PRNGKeyArray) -> tuple[Int[Array, "shots sites"], Array]:
        space = self._storage.space.unfolded
        if space is not self._storage.space:
            require_memory(space.bytes_for(3), f"Sampling {sites_in(space)}", "Use fewer sites.")
        return self._storage.unfolded().shots(shots, key), jnp.asarray(self._storage.norm())

    def _reduced(self, sites: tuple[int, ...]) -> DensityMatrix:
        if (space := self._storage.space.unfolded) is not self._storage.space:
            what, cure = f"A reduced state of {sites_in(space)}", "Use expectation()."
            require_memory(space.bytes_for(2 * self.error.size), what, cure)
        return _reduced(self, sites)


def _seconds_for_spectrum(space: Space, split: Split, count: int | None) -> float:
    """A rough estimate, in double precision. The blocks of a smaller space have few values each."""
    sides = (math.prod(space.dims[site] for site in side) for side in split.sides)
    values = min(*sides, 3 * count if count else math.inf)
    if space.is_whole:
        return _SVD_SECONDS * space.dim * values
    return space.dim * (_SORTING_SECONDS + _SVD_SECONDS * min(values, math.sqrt(space.dim) / 3))


def assemble_state(lattice: Lattice, bound: Bound, storage: Storage) -> State:
    """A State from parts that the library computed, and so need no checks."""
    return unchecked(State, lattice=lattice, bound=bound, _storage=storage)


def sites_in(space: Space) -> str:
    """The words for the sites of a space."""
    link = "at the" if space.label.startswith("charge") else "with"
    return counted(len(space.dims), "site") + f" {link} {space.label}" * bool(space.label)


def stray_part(state: State, space: Space) -> tuple[Float[ArrayLike, ""], Float[ArrayLike, ""]]:
    """The norm of a start outside a space, and 1, or NaN if that is more than rounding."""
    if space.is_whole:
        return 0.0, 1.0
    stray = state._storage.norm_outside(space)
    return stray, nan_unless(stray <= STRAY * state._storage.norm())


def _unfolded(state: State) -> State:
    return replaced(state, _storage=state._storage.unfolded())


def in_front(state: State, sites: Sequence[int]) -> State:
    """`state` with the signs that fermions get when these sites come first. No leg is moved."""
    if not exchanges_fermions(state.lattice, sites):
        return state
    return replaced(state, _storage=state._storage.in_front(state.lattice, sites))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _spectra(states: State, split: Split, count: int | None) -> Spectrum:
    def one(state: State) -> Spectrum:
        return in_front(_unfolded(state), split.sides[0])._storage.spectrum(
            state.bound.counted, split, count
        )

    return for_each(one, states)


@jax.jit
def _means(states: State, observable: Terms) -> Complex[Array, "*times"]:
    # The part of an observable that leaves the space has a mean of zero.
    space = states._storage.space
    vector = states._storage.amplitudes_in(space)
    return jnp.sum(vector.conj() * image_of(space.averaged(observable), space, vector), axis=-1)


@functools.partial(jax.jit, static_argnums=1)
def _reduced(states: State, kept: tuple[int, ...]) -> DensityMatrix:
    space, lattice = states._storage.space.unfolded, sublattice(states.lattice, kept)
    others = tuple(site for site in states.lattice.sites if site not in kept)
    rounding = rounding_of_trace(min(states.lattice.dim // lattice.dim, space.dim))

    def one(state: State) -> DensityMatrix:
        vector = in_front(_unfolded(state), kept)._storage.amplitudes_in(space)
        error = state._trace_distance + rounding * jnp.linalg.norm(vector) ** 2
        bound = state.bound.for_measure(error, "frobenius")
        return assemble_mixed(lattice, space.traced_out(vector, (kept, others)), bound)

    return for_each(one, states)
