"""Matrix product states. Whatever made one, it is measured as a chain of tensors of one shape."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Int, PRNGKeyArray

from jaxdyn.model.lattice import Cut, Lattice, sublattice
from jaxdyn.model.terms import Terms
from jaxdyn.spectra.spectrum import Spectrum, shortened, stacked
from jaxdyn.states.abilities import Feature, Task
from jaxdyn.states.matrices import DensityMatrix, assemble_mixed
from jaxdyn.states.measurable import BoundedState
from jaxdyn.states.product import factors_of
from jaxdyn.states.state import State
from jaxdyn.support.bound import Bound, Norm, pickled_bound
from jaxdyn.support.checks import integer, is_traced, known, numbers, on_host, require_memory
from jaxdyn.support.guards import handle_of, no_derivative
from jaxdyn.support.printing import counted, stack_of
from jaxdyn.support.pytrees import for_each, replaced, unchecked
from jaxdyn.tensors import trains
from jaxdyn.tensors.contractions import (
    amplitudes,
    once_only,
    overlap,
    tensors_of,
    unfolded,
    unpacked,
)
from jaxdyn.tensors.cuts import bond_at, check_chain, leading_count
from jaxdyn.tensors.frames import Frame, bonds_of, changed_as, framed, stacked_tensors
from jaxdyn.tensors.guide import (
    GUIDE_SPARE,
    NUDGE,
    Guide,
    is_cramped,
    tilt,
    with_changes_of,
)
from jaxdyn.tensors.shots import shots_of
from jaxdyn.tensors.spectra import spectra_at
from jaxdyn.tensors.traces import mean_of, reduced_matrix, trace
from jaxdyn.tensors.trains import root_of_size
from jaxdyn.tensors.variational.stationary import Stationary


class MPS(BoundedState):
    """A state of a chain, with one tensor of legs (left, site, right) for each site.

    For a density matrix a site's index is ket + local_dim · bra. Those from
    `evolve(..., times=...)` are stacked; `states[i]` picks one.

    Args:
        lattice: An open chain.
        tensors: One array of shape (left, site, right) for each site.
        error: How well it is known.

    Attributes:
        error: The distance from the exact state, in the 2-norm if it is pure. For a density matrix
            it is a relative Frobenius norm after `evolve`, and otherwise the trace norm.
        bound: The error as one object, with its `norm`, `is_estimate` and `certified`.

    >>> MPS(jd.Lattice((3,)), [np.ones((1, 2, 1))] * 3)
    MPS(3 sites, bond 1, error 0)
    """

    lattice: Lattice
    tensors: tuple[Complex[Array, "left site right"], ...]
    bound: Bound
    # What `evolve` made, in the form that carries its derivatives.
    _frame: Frame | None = None
    _guide: Guide | None = None
    # What `ground_state` knows of it.
    _stationary: Stationary | None = None

    def __init__(self, lattice: Lattice, tensors: Iterable[ArrayLike], error: ArrayLike = 0.0):
        self.lattice, self.tensors = lattice, check_chain(lattice, tensors, 3)
        self.bound = Bound(jnp.asarray(error, float), _norm_of(lattice, self.tensors))
        self._frame, self._guide, self._stationary = None, None, None

    @staticmethod
    def _upgraded(fields: dict[str, Any]) -> dict[str, object]:
        return fields | {
            "_stationary": fields.get("_stationary"),
            "bound": pickled_bound(fields, _norm_of(fields["lattice"], fields["tensors"])),
        }

    def __repr__(self) -> str:
        sites = stack_of(self.error) + counted(self.lattice.size, "site")
        return f"MPS({sites}, bond {max((1, *self.bond_dims))}, {self.bound.in_words()})"

    @staticmethod
    def of(state: State) -> "MPS":
        """A product state, or an exact state of a few sites, as an MPS. Nothing is lost.

        >>> MPS.of(jd.State(jd.Lattice((2,)), [0.6, 0, 0, 0.8]))
        MPS(2 sites, bond 2, error 0)
        """
        if not isinstance(state, State) or state._stack:
            raise TypeError(
                "An MPS is made from one pure State. For a DensityMatrix use to_dense()."
            )
        dims = state.lattice.dims
        if (factors := factors_of(state)) is None:
            tensors = unfolded(state.vector, dims)
        else:
            tensors = [x[None, :d, None] for x, d in zip(on_host(factors), dims, strict=True)]
        return replaced(MPS(state.lattice, tensors), bound=state.bound)

    @property
    def bond_dims(self) -> tuple[int, ...]:
        """The size of each inner bond."""
        return tuple(x.shape[-1] for x in self.tensors[:-1])

    @property
    def is_mixed(self) -> bool:
        """Whether it is a density matrix."""
        return self.bound.norm != "2-norm"

    @property
    def variance(self) -> Float[Array, ""] | None:
        """<H²> − <H>² of a `ground_state`, and None for any other MPS."""
        return None if self._stationary is None else self._stationary.variance

    @property
    def size(self) -> float:
        """The norm of a pure state, or the trace of a mixed one."""
        total = float(jnp.abs(trace(self._chain)))
        return total + float(self.error) if self.is_mixed else math.sqrt(total)

    def overlap(self, other: "MPS | State") -> Complex[Array, "*times"]:
        """<self|other> for two pure states, and tr(ρσ) for two mixed ones. So the overlap of a
        density matrix with itself is its purity. It is differentiable in both.

        >>> plus, zero = (jd.product_state(jd.Lattice((4,)), label) for label in "+0")
        >>> print(f"{MPS.of(plus).overlap(zero).real:.2f}")
        0.25
        """
        is_mixed = self.is_mixed and isinstance(other, MPS) and other.is_mixed and not other._stack
        as_vector: Callable[..., Array] = _as_vector if is_mixed else as_chain
        ket = as_vector(other)
        if other.lattice.dims != self.lattice.dims:
            raise ValueError("The two states have different sites. Build both on one lattice.")
        doubt = other._doubt if isinstance(other, MPS) else 0.0
        return for_each(lambda bra: overlap(as_vector(bra), ket) + bra._doubt + doubt, self)

    def as_density_matrix(self) -> "MPS":
        """|ψ><ψ|."""
        if self.is_mixed:
            return self
        mixed = MPS(self.lattice, (np.kron(x.conj(), x) for x in map(np.asarray, self.tensors)))
        return replaced(
            mixed, bound=self.bound.with_value(self.error * (2 * self.size + self.error), "trace")
        )

    def to_dense(self) -> Complex[Array, "dim *dim"]:
        """The vector, or the density matrix."""
        lattice = self.lattice
        size = 64 * lattice.dim ** (1 + self.is_mixed) * self.error.size
        require_memory(size, f"A dense state of {lattice.size} sites", "Use expectation().")

        def one(state: MPS) -> Array:
            if self.is_mixed:
                return reduced_matrix(state._chain, lattice, lattice.sites) + state._doubt
            return amplitudes(state._chain, lattice.dims) + state._doubt

        return for_each(one, self)

    def compress(
        self, *, error: float = 0.0, max_bond: int | None = None
    ) -> tuple["MPS", Float[ArrayLike, ""]]:
        """A smaller MPS, and its distance from this one in the 2-norm, which its bound includes.

        Args:
            error: The distance allowed. It sizes each bond from values, so it takes no traced MPS.
            max_bond: The largest bond. A derivative is that of the state before the compression,
                as far as this bond holds it.

        >>> bell = MPS.of(jd.State(jd.Lattice((2,)), [0.6, 0, 0, 0.8]))
        >>> bell.compress(max_bond=1)[0]
        MPS(2 sites, bond 1, error 0.6)
        """
        most = None if max_bond is None else integer(max_bond, "max_bond", 1)
        allowed = float(numbers(error, "error", real=True))
        if self._stack or allowed < 0:
            raise ValueError("compress() takes one MPS, and an error of zero or more.")
        if is_traced(self):
            if most is None or allowed or self.is_mixed:
                raise TypeError(
                    "Under jit, vmap or grad, compress() takes a pure MPS and max_bond= alone."
                )
            return _projected(self, max(bonds_of(self.lattice.dims, most)))
        train, lost = trains.compress([np.asarray(x) for x in self.tensors], allowed, most)
        rounding = 4 * len(train) * trains.ROUNDING * np.linalg.norm(train[0])
        # The trace norm may be larger than the 2-norm, by the root of the dimension.
        widening = root_of_size(self.lattice.dims) if self.is_mixed else 1
        if self.bound.norm == "relative frobenius":
            widening = 1 / np.linalg.norm(train[0])
        bound = self.bound.with_value(self.error + widening * (lost + rounding))
        return replaced(MPS(self.lattice, train), bound=bound), lost

    @property
    def _task(self) -> Task:
        return Task.OPEN if self.is_mixed else Task.STATE

    @property
    def _origin(self) -> Task:
        return self._task if self._stationary is None else Task.GROUND_STATE

    @property
    def _as_start(self) -> Feature:
        return Feature.MPS_START

    @property
    def _doubt(self) -> Array | float:
        """Zero, whose derivative is NaN if that of the state had no room."""
        return 0.0 if self._guide is None else self._guide.doubt

    @property
    def _chain(self) -> Complex[Array, "sites bond *site bond"]:
        """The tensors of one state in one shape, with all its derivatives."""
        if self._frame is not None:
            chain, guide = self._frame.left, self._guide
            if guide is None:
                chain = self._frame.carrier
            elif is_traced(guide.frame) and self._stationary is None:
                chain = with_changes_of(chain, guide.frame)
            return unpacked(chain, self.lattice.dims) if self.is_mixed else chain
        dims, legs, bond = self.lattice.dims, 1 + self.is_mixed, max((1, *self.bond_dims))
        tensors = [
            on_host(x).reshape(len(x), *[d] * legs, -1)
            for x, d in zip(self.tensors, dims, strict=True)
        ]
        return stacked_tensors(tensors, (bond, *[max(dims)] * legs, bond))

    def _mean(self, observable: Terms) -> Complex[Array, "*times"]:
        def one(state: MPS) -> Array:
            value = mean_of(state._chain, observable, self.lattice.dims)
            if state._stationary is None or not is_traced(state._stationary.handle):
                return value + state._doubt
            return value + state._stationary.doubt(state._chain, observable, self.lattice.dims)

        return for_each(one, self)

    def _shots(self, shots: int, key: PRNGKeyArray) -> tuple[Int[Array, "shots sites"], Array]:
        return shots_of(self._chain, shots, key)

    def _may_leave_open(self, observables: Sequence[Terms]) -> bool:
        # The error of a mean that is stationary is of second order in that of the state.
        if (own := self._stationary) is None or self._stack:
            return True
        flags = (own.holds_for(self._chain, x, self.lattice.dims) for x in observables)
        return not all(map(known, flags))

    def _reduced(self, sites: tuple[int, ...]) -> DensityMatrix:
        kept = tuple(sorted(sites))

        def one(state: MPS) -> DensityMatrix:
            matrix = reduced_matrix(state._chain, self.lattice, kept) + state._doubt
            size, error = jnp.abs(jnp.trace(matrix)), state.error
            error = error if self.is_mixed else error * (2 * jnp.sqrt(size) + error)
            error += 8 * self.lattice.size * trains.ROUNDING * size
            bound = state.bound.for_measure(error, "frobenius")
            return assemble_mixed(sublattice(self.lattice, kept), matrix, bound)

        rho = for_each(one, self)
        return rho if kept == sites else rho._reduced(tuple(map(kept.index, sites)))

    def _cut_around(self, sites: tuple[int, ...]) -> Cut | None:
        return None if self.is_mixed else leading_count(self.lattice, sites)

    def _spectrum(self, cut: Cut, count: int | None) -> Spectrum:
        bond = bond_at(self, cut)
        return for_each(lambda one: shortened(spectra_at(one, [bond])[0], count), self)

    def _spectra(self, cuts: Sequence[int], count: int | None) -> Spectrum:
        return for_each(
            lambda one: stacked([shortened(x, count) for x in spectra_at(one, cuts)]), self
        )


def _norm_of(lattice: Lattice, tensors: Sequence[Array]) -> Norm:
    return "2-norm" if tensors[0].shape[-2] == lattice.dims[0] else "trace"


def _projected(state: MPS, bond: int) -> tuple[MPS, Float[Array, ""]]:
    """A traced state cut to one bond. As in an evolution, its derivatives follow its guide."""
    dims, start = state.lattice.dims, start_of(state)
    frame, lost = framed(lax.stop_gradient(start.value), dims, bond)
    moving = once_only(start.moving)
    guide, _ = framed(moving, dims, bond, GUIDE_SPARE)
    # A guide holds the change in its own bonds, so only it can show whether smaller ones do too.
    probe = lax.stop_gradient(moving)
    _, lost_nearby = framed(probe + NUDGE * tilt(probe, dims) * (not start.has_guide), dims, bond)
    cramped = is_cramped(lost[None], lost_nearby[None], NUDGE)[0]
    doubt = start.doubt + (1 + 1j) * no_derivative(handle_of([moving]), cramped)
    frame = changed_as(frame, guide.carrier)
    guided = Guide(guide, doubt, start.is_cramped | cramped)
    bound = state.bound.with_value(state.error + lost)
    return from_frame(state.lattice, frame, guided, bound), lost


class ChainStart(NamedTuple):
    """A state's value, a chain with its derivatives, and what is in doubt about those."""

    value: Array
    moving: Array
    doubt: Array
    is_cramped: Array
    has_guide: bool

    @staticmethod
    def plain(chain: Array) -> "ChainStart":
        """A chain that carries its own derivatives."""
        return ChainStart(chain, chain, jnp.zeros((), complex), jnp.zeros((), bool), False)


def start_of(state: State | MPS) -> ChainStart:
    """A pure state, as the input of a sweep."""
    no_doubt = (jnp.zeros((), complex), jnp.zeros((), bool))
    if not isinstance(state, MPS) or state._frame is None:
        return ChainStart.plain(as_chain(state))
    guide = state._guide or Guide(state._frame, *no_doubt)
    return ChainStart(state._frame.left, guide.frame.carrier, guide.doubt, guide.is_cramped, True)


def from_frame(lattice: Lattice, frame: Frame, guide: Guide, bound: Bound) -> MPS:
    """An MPS that the library computed, and so needs no checks."""
    dims = tuple(d if bound.norm == "2-norm" else d * d for d in lattice.dims)
    tensors = tuple(x + guide.doubt for x in tensors_of(frame, dims))
    return unchecked(
        MPS,
        lattice=lattice,
        tensors=tensors,
        bound=bound,
        _frame=frame,
        _guide=guide,
        _stationary=None,
    )


def _as_vector(state: MPS) -> Complex[Array, "sites bond d*d bond"]:
    return lax.collapse(state._chain, 2, 4)


def as_chain(state: MPS | State) -> Complex[Array, "sites bond d bond"]:
    """One pure state as tensors of one shape, with all its derivatives."""
    if (factors := factors_of(state)) is not None:
        return factors[:, None, :, None]
    if not isinstance(state, MPS | State) or state._task is Task.OPEN or state._stack:
        raise TypeError("This needs one pure state: a State or an MPS.")
    return (state if isinstance(state, MPS) else MPS.of(state))._chain
