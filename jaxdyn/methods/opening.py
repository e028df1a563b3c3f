"""The windows that one measure of a light cone opens: their width, their answers and their
bounds."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int, PyTree

from jaxdyn.drives.drive import Drive
from jaxdyn.locality.cone import Cone, OutOfReach, amplitudes_that_fit
from jaxdyn.locality.derivatives import guarded, width_for
from jaxdyn.locality.geometry import Place
from jaxdyn.locality.paths import Cells
from jaxdyn.methods.calls import evolve, first_order, propagator
from jaxdyn.methods.exact import Exact
from jaxdyn.methods.method import Request, size_of
from jaxdyn.methods.sectors import Given
from jaxdyn.methods.window_batches import Asked, over_windows
from jaxdyn.model.lindbladian import Model
from jaxdyn.model.windows import Sites
from jaxdyn.states.state import State
from jaxdyn.support.checks import eagerly

if TYPE_CHECKING:
    from jaxdyn.methods.windowed import Windowed

# measure(result, sites, *arrays), where the sites are numbered within the window. It is hashable.
Measure = Callable[..., PyTree[Array]]
# An uncertified window that no error can size gets up to so many amplitudes.
AFFORDABLE = 2**20


@dataclasses.dataclass(frozen=True)
class _Question:
    """Make a window's own result exactly, and measure it. `side` is that of a first-order state."""

    digits: int | None
    side: tuple[int, ...] | None
    measure: Measure
    sites: tuple[int, ...]

    def __call__(
        self,
        model: Model,
        start: State | None,
        sector: Given,
        drive: Drive,
        times: Array | None,
        tolerance: Array | None,
        *arrays: Array,
    ) -> PyTree[Array]:
        exact = Exact(self.digits, "off" if self.digits or self.side else sector)
        if start is None:
            result = propagator(model, drive)
        elif self.side:
            result = first_order(model._closed, start, drive, cut=self.side, method=exact)
        else:
            result = evolve(model, start, drive, times=times, tolerance=tolerance, method=exact)
        return self.measure(result, self.sites, *arrays)


class Opening:
    """Windows of one width, each of which holds the sites that are `needed` at its place.

    The method's error is shared out as `scale` times each window's bound.

    Attributes:
        size: A bound on the norm of the state, and on that of each window's.
    """

    def __init__(
        self,
        state: "Windowed",
        cone: Cone,
        places: Sequence[Place],
        needed: Sequence[Sites],
        scale: ArrayLike = 1.0,
    ):
        self.state, self.cone, method, geometry = state, cone, state.method, cone.geometry
        self.exposure, least = cone.exposure(state.drive, state.times), max(map(len, needed))
        self.size: Float[Array, ""] | float = 1.0
        if state.side is not None:
            # χ differs from the start only near its own cut, wherever it is measured.
            own = geometry.at_cut(state.side, state.lattice)
            places = [geometry.reaching(own, *x) for x in zip(places, needed, strict=True)]
            least = max(least, *map(geometry.width_of_a_root, places))
            self.size = eagerly(_action_of, cone.strengths[own.roots], self.exposure.cells)
            scale = eagerly(lambda a, b: a * jnp.maximum(b, 1), scale, self.size)
        room = amplitudes_that_fit(method.digits, state.task.copies > 1)
        sizing = (size_of(method.error, "error"), method.width, room)
        try:
            self.width = width_for(cone, places, self.exposure, *sizing, least=least, scale=scale)
        except OutOfReach as error:
            if method.certified:
                request = Request(state.task, state.model, state.start, state.drive)
                raise OutOfReach(f"{error} {method._advice(request)}") from None
            room = min(room, AFFORDABLE ** (1 / state.task.copies))
            self.width = max(min(cone.widest(place, room) for place in places), least)
        self.windows = [(place, self.width) for place in places]

    def ask(
        self, measure: Measure, sites: Mapping[int, Sites], *arrays: Array
    ) -> list[tuple[Int[np.ndarray, " members"], PyTree[Array]]]:
        """A measure of some windows, by their numbers, on those of its `sites` that each holds."""
        state, asked = self.state, []
        for k, own in sites.items():
            window = np.sort(self.windows[k][0].order[: self.width])
            side = None if state.side is None else _positions(state.side, window)
            asked.append(
                Asked(
                    window, _Question(state.method.digits, side, measure, _positions(own, window))
                )
            )
        shared = (state.drive, state.times, state.tolerance, *arrays)
        return over_windows(self.cone.model, state.start, asked, *shared)

    def leaks(self) -> Float[Array, "windows *times"]:
        """For each window, a bound on the change that the rest of the lattice would make."""
        leaks = self.cone.leaks_in_time(self.windows, self.exposure)
        if self.state.side is None:
            return leaks
        # The sum over paths stops near 2, which bounds a difference of unitaries but not of two χ.
        return jnp.where(leaks < 1, leaks, jnp.maximum(leaks, 2 * self.size))

    def guarded(self, values: Inexact[Array, "windows *shape"]) -> Inexact[Array, "windows *shape"]:
        """`values`, with a check that a width which the user gave holds their derivatives."""
        if self.state.method.width is None or not self.state.method.certified:
            return values
        return guarded(values, self.cone, self.windows, self.exposure)


def _positions(sites: Sites, window: Int[np.ndarray, " width"]) -> tuple[int, ...]:
    """Where the window has each of these sites that it holds."""
    return tuple(np.searchsorted(window, np.asarray(sites)[np.isin(sites, window)]).tolist())


@jax.jit
def _action_of(strengths: Float[Array, "nodes parts"], cells: Cells) -> Float[Array, ""]:
    """A bound on ∫‖V‖dt, for the sum V of these nodes."""
    return 1.001 * jnp.sum(jnp.abs(strengths) @ jnp.abs(cells).sum(axis=(0, 1)))
