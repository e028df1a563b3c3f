"""What a light cone returns: a recipe for a state or an operator, which opens windows when
asked."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, NoReturn, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxdyn.drives.drive import Drive
from jaxdyn.engine.advance import explain_failure
from jaxdyn.locality.cone import (
    Cone,
    places_and_norms,
)
from jaxdyn.locality.shells import log_size, shells_of
from jaxdyn.measures.expectation import expectation
from jaxdyn.measures.schmidt import schmidt
from jaxdyn.measures.subsystems import reduced
from jaxdyn.methods.opening import Opening
from jaxdyn.methods.window_batches import (
    in_order,
    surroundings,
    warn_of_mixed_parity,
)
from jaxdyn.model.groups import Shift, Support, TermGroup
from jaxdyn.model.lattice import Cut, Lattice, fermions_of, sublattice
from jaxdyn.model.lindbladian import Model
from jaxdyn.model.terms import Terms
from jaxdyn.spectra.margins import ABSOLUTE_MARGIN, refuse, unless
from jaxdyn.spectra.spectrum import Spectrum, padded, shortened, widened
from jaxdyn.states.abilities import Feature, Task
from jaxdyn.states.matrices import DensityMatrix, assemble_mixed
from jaxdyn.states.measurable import Measurable
from jaxdyn.states.state import State
from jaxdyn.support.bound import Bound
from jaxdyn.support.guards import derivative_order
from jaxdyn.support.printing import counted, largest, stack_of
from jaxdyn.support.pytrees import Index, Stackable, Tree, replaced
from jaxdyn.tensors.cuts import leading_count

if TYPE_CHECKING:
    from jaxdyn.methods.light_cone import LightCone

_CURE = (
    "That is the bound of the light cone's window, or rounding. Take a wider window, with a "
    "smaller error= or a larger width=, or pass certified=False. Beneath 1e-13 or so, rounding "
    "needs digits= as well."
)
_CURE_OF_WINDOW = (
    "The light cone's window may be too narrow to hold so many values: take a wider one. Beneath "
    "1e-13 or so, rounding needs more digits as well."
)


class BoundedMean(NamedTuple):
    """A mean, a bound on its error, and one on the observable's norm."""

    value: Complex[Array, "*times"]
    error: Float[Array, "*times"]
    norm: Float[ArrayLike, ""]


@dataclasses.dataclass(frozen=True)
class _Mean:
    """The mean of one term of unit strength, and its error for each unit of the term's norm."""

    shifts: tuple[Shift, ...]
    local_dim: int | tuple[int, ...]
    string: tuple[int, ...]

    def __call__(
        self, state: State | DensityMatrix, sites: Support, entries: Array
    ) -> tuple[Array, Array]:
        term = TermGroup(
            entries, jnp.ones(1), (sites,), self.shifts, self.local_dim, None, None, self.string
        )
        return expectation(state, Terms((term,))), state._trace_distance


class Windowed(Measurable, Stackable):
    """The result of a light cone. It holds no amplitude, and each measure has its own bound."""

    model: Model
    start: State | None
    drive: Drive
    times: Float[Array, "*batch times"] | Float[Array, "*batch"] | None
    tolerance: Float[Array, "*batch"] | None
    # Zeros, to which `vmap` gives its axes.
    batch: Float[Array, "*batch"]
    method: "LightCone" = eqx.field(static=True)
    task: Task = eqx.field(static=True)
    # For a first-order state, the sites on the first side of its cut.
    side: tuple[int, ...] | None = eqx.field(static=True)

    def __repr__(self) -> str:
        sites = stack_of(np.zeros(self._stack)) + counted(self.lattice.size, "site")
        return (
            f"Windowed({sites}, {'uncertified, ' * (not self.method.certified)}by "
            f"{self.method._briefly})"
        )

    @property
    def lattice(self) -> Lattice:  # type: ignore[override]
        """The sites."""
        return self.model.lattice

    def __getattr__(self, name: str) -> NoReturn:
        if name in ("error", "bound"):
            raise AttributeError(
                f"A light cone has no .{name} of its own, since each measure opens another window. "
                "See the .floor of schmidt(), the .error of reduced(), or lightcone.expectation()."
            )
        if name in ("vector", "matrix", "tensors"):
            raise AttributeError(
                f"A light cone holds no .{name}. Use reduced(), or another method."
            )
        raise AttributeError(name)

    @property
    def _task(self) -> Task:
        return self.task

    @property
    def _stack(self) -> tuple[int, ...]:
        return (self.batch if self.times is None else self.times).shape

    def _picked(self, index: Index) -> Self:
        if not self.batch.ndim and self.times is not None:
            return replaced(self, times=self.times[index])
        parts, axes = index if isinstance(index, tuple) else (index,), self.batch.ndim
        picked = super()._picked(cast(Index, parts[:axes]))
        if picked.times is None or not parts[axes:]:
            return picked
        return replaced(picked, times=picked.times[(..., *parts[axes:])])

    def _each(self, measure: Callable[["Windowed"], Tree]) -> Tree:
        """A measure of each member of a batch. It sees one list of times, or none."""
        if self.batch.ndim:
            return jax.vmap(lambda one: one._each(measure))(self)
        if self.times is None or self.times.ndim == 1:
            return measure(self)
        found = measure(replaced(self, times=self.times.ravel()))
        return jax.tree.map(lambda x: x.reshape(self._stack + x.shape[1:]), found)

    def _require(self, feature: Feature) -> None:
        if feature not in self.method.abilities[self.task]:
            raise self._lacks(feature)

    def _cut_around(self, sites: tuple[int, ...]) -> Cut | None:
        return None if self.task is Task.OPEN else sites

    def _spectrum(self, cut: Cut, count: int | None) -> Spectrum:
        is_a_bond = leading_count(self.lattice, self.lattice.sides(cut)[0])
        self._require(Feature.SCHMIDT | (Feature.NONE if is_a_bond else Feature.ANY_CUT))

        def at_cut(one: Windowed) -> Spectrum:
            found = one._spectra_at(Cone.of(one.model), [cut], is_alone=True)
            return jax.tree.map(lambda x: x[0], found)

        return shortened(self._each(at_cut), count)

    def _spectra(self, cuts: Sequence[int], count: int | None) -> Spectrum:
        self._require(Feature.SCHMIDT)

        def at_cuts(one: Windowed) -> Spectrum:
            cone, chosen = Cone.of(one.model), np.array(cuts)
            labels = surroundings(cone, one.start, chosen) if one.side is None else chosen
            _, firsts, inverse = np.unique(labels, return_index=True, return_inverse=True)
            found = one._spectra_at(cone, chosen[firsts].tolist(), is_alone=False)
            return jax.tree.map(lambda x: jnp.moveaxis(x[inverse], 0, len(one._stack)), found)

        return shortened(self._each(at_cuts), count)

    def _spectra_at(self, cone: Cone, cuts: Sequence[Cut], *, is_alone: bool) -> Spectrum:
        """A stack of shape (cuts, *times). Unless `is_alone`, a cut may stand for others."""
        geometry, power = cone.geometry, self.task.copies
        places = [geometry.at_cut(cut, self.lattice) for cut in cuts]
        # A window needs a site on each side of its cut, and those come first.
        opening, sides = Opening(self, cone, places, [place.order[:2] for place in places]), {}
        for k, (place, (own, width)) in enumerate(zip(places, opening.windows, strict=True)):
            sides[k] = np.sort(own.order[:width][place.side[own.order[:width]]])
        for place in places if fermions_of(self.lattice) else ():
            warn_of_mixed_parity(cone, self.start, np.flatnonzero(place.side).tolist())
        answers = opening.ask(schmidt, sides)
        longest = max(found.values.shape[-1] for _, found in answers)
        found = in_order([(members, padded(own, longest)) for members, own in answers])
        explain_failure(found.floor)
        width = opening.width
        if not self.method.certified:
            cure = _CURE_OF_WINDOW if width < self.lattice.size else None
            return replaced(found, bound=replaced(found.bound, certified=False), _cure=cure)
        if width == self.lattice.size:
            return found
        # One of several cuts may stand for others, which have more sites on their shorter side.
        size = log_size(geometry, places[0]) if is_alone else np.log(geometry.dims).sum() / 2
        shells = None
        if self.side is None or all(
            self.side == tuple(np.flatnonzero(x.side).tolist()) for x in places
        ):
            # Those of the latest time hold at all earlier ones.
            shells = shells_of(
                geometry, places, width, cone.strengths, opening.exposure.cells, size
            )
            shells = jnp.expand_dims(
                shells * np.array([[[power], [1.0]]]), range(1, found.floor.ndim)
            )
            shells = jnp.broadcast_to(shells, found.floor.shape + shells.shape[-2:])
        return replaced(
            widened(found, jnp.broadcast_to(opening.leaks(), found.floor.shape)),
            values=opening.guarded(found.values),
            _log_size=power * float(size),
            _cure=_CURE,
            _shells=shells,
        )

    def _reduced(self, sites: tuple[int, ...]) -> DensityMatrix:
        def of_one(one: Windowed) -> DensityMatrix:
            cone = Cone.of(one.model)
            warn_of_mixed_parity(cone, one.start, sites)
            opening = Opening(one, cone, [cone.geometry.about(sites, diagonal=False)], [sites], 2.0)
            rho = in_order(opening.ask(reduced, {0: sites}))
            # Each operator of unit norm on these sites has its mean within this, so the trace
            # norm has too, and that bounds the Frobenius norm.
            error = (rho.error + 2 * opening.size * opening.leaks())[0]
            explain_failure(error)
            bound = Bound(error, "frobenius", certified=self.method.certified)
            return assemble_mixed(
                sublattice(self.lattice, sites), opening.guarded(rho.matrix)[0], bound
            )

        return self._each(of_one)

    def _bounded_means(self, observables: Sequence[Terms]) -> list[BoundedMean]:
        def of_one(one: Windowed) -> list[BoundedMean]:
            cone = Cone.of(one.model)
            return [one._bounded_mean(cone, observable) for observable in observables]

        return self._each(of_one)

    def _bounded_mean(self, cone: Cone, observable: Terms) -> BoundedMean:
        """The mean of a sum, from a window about each of its terms."""
        if not observable.groups:
            return BoundedMean(jnp.zeros(self._stack, complex), *jnp.zeros((2, *self._stack)))
        places, norms = places_and_norms(cone, observable)
        # A term whose strength is differentiated counts in full, even while it is zero.
        scale = 2 * (norms.clip(min=1) if derivative_order(observable) else norms).sum()
        opening = Opening(self, cone, places, [support for *_, support in observable.each()], scale)
        numbers, results = itertools.count(), []
        for group in observable.groups:
            supports = {next(numbers): support for support in group.supports}
            measure = _Mean(group.shifts, group.local_dim, group.string)
            results.append(in_order(opening.ask(measure, supports, group.entries)))
        means, rounding = (jnp.concatenate(x) for x in zip(*results, strict=True))
        errors = lax.stop_gradient(jnp.matmul(norms, 2 * opening.size * opening.leaks() + rounding))
        explain_failure(errors)
        strengths = jnp.concatenate([group.strength for group in observable.groups])
        norm = jnp.full(errors.shape, norms.sum() * opening.size**2)
        return BoundedMean(strengths @ opening.guarded(means), errors, norm)

    def _means(self, observables: Sequence[Terms]) -> Sequence[Complex[Array, "*stack"]]:
        found = self._bounded_means(observables)
        if not self.method.certified:
            return [x.value for x in found]
        return [_unless_open(*x) for x in found]


def _unless_open(value: Array, error: Array, norm: ArrayLike) -> Array:
    is_open = ~(error <= ABSOLUTE_MARGIN * norm)
    refuse(is_open, lambda: f"This mean is left open by {largest(error)}. {_CURE}")
    return unless(is_open, value, value)
