"""How wide a window of a long lattice has to be."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxdyn.drives.drive import Drive, Piecewise, as_piecewise
from jaxdyn.locality.geometry import HORIZON, Geometry, Place, geometry_of
from jaxdyn.locality.nodes import frozen, nodes_of, strengths_of
from jaxdyn.locality.paths import Cells, Weighted, both_sums, cells_of, least_leaks
from jaxdyn.model.groups import TermGroup
from jaxdyn.model.lindbladian import Model, with_local_jumps
from jaxdyn.model.terms import Terms
from jaxdyn.precision.fixed import limbs_for
from jaxdyn.support.checks import AnyArray, array_module, eagerly, integer, is_traced, known
from jaxdyn.support.machine import device_memory

ERROR = 1e-10
# Each window is given as its place and its width.
Windows = Sequence[tuple[Place, int]]


class OutOfReach(ValueError):
    """No window that fits memory is wide enough."""


class Exposure(NamedTuple):
    """A drive with any output times, and its cells up to the last of those."""

    drive: Piecewise
    times: Float[Array, " times"] | None
    cells: Cells


@dataclasses.dataclass(frozen=True)
class Cone:
    """A long model, with all that its Lieb–Robinson bounds need."""

    model: Model
    geometry: Geometry
    strengths: Float[AnyArray, "nodes parts"]

    @staticmethod
    def of(model: Model) -> "Cone":
        model = with_local_jumps(model)
        nodes = nodes_of(model)
        return Cone(model, geometry_of(model.lattice, nodes), strengths_of(model, nodes))

    def exposure(self, drive: Drive | ArrayLike, times: Array | None = None) -> Exposure:
        """The drive, as the bounds take it. Known numbers stay known, under `jit` too."""
        # A Smooth drive is resolved as if each control had unit norm.
        unit = Terms((TermGroup(jnp.ones((1, 2)), jnp.ones(1), ((0,),), ((0,),), 2, "I"),))
        if not isinstance(drive, Piecewise):
            drive, _ = as_piecewise(drive, [unit] * len(self.model.controls))
        return Exposure(drive, times, eagerly(_cells_to_the_end, drive, times))

    def paths(self, windows: Windows, strengths: AnyArray | None = None) -> Weighted:
        """Both sums over the paths out of each window, with the model's strengths or others."""
        sites = [(place, place.order[:width]) for place, width in windows]
        return both_sums(
            self.geometry.nodes, sites, self.strengths if strengths is None else strengths
        )

    def leaks(self, windows: Windows, cells: Cells) -> Float[Array, " windows"]:
        """The bound of each window."""
        return eagerly(least_leaks, self.paths(windows), cells)

    def leaks_in_time(self, windows: Windows, exposure: Exposure) -> Float[Array, "windows *times"]:
        """The bound of each window at each output time."""
        if exposure.times is None:
            return self.leaks(windows, exposure.cells)
        return eagerly(_leaks_in_time, self.paths(windows), exposure.drive, exposure.times)

    def widest(self, place: Place, amplitudes: float) -> int:
        """The most sites whose state has no more than so many amplitudes."""
        sizes = np.cumsum(np.log(self.geometry.dims[place.order]))
        return max(int(np.sum(sizes <= math.log(max(amplitudes, 1)) + 1e-9)), min(2, len(sizes)))

    def width(
        self,
        places: Sequence[Place],
        cells: Cells,
        error: float | None,
        width: int | None,
        amplitudes: float,
        *,
        least: int = 2,
        scale: ArrayLike = 1.0,
    ) -> int:
        """`width`, or the least at which all places have `scale` times their bounds in `error`."""
        size = self.model.lattice.size
        if width is not None:
            if error is not None:
                raise TypeError("Give either error= or width=, not both.")
            return min(integer(width, "width", min(least, size)), size, HORIZON)
        allowed = ERROR if error is None else error

        def bound(width: int) -> float:
            found = known(self.leaks([(place, width) for place in places], cells))
            if found is None or known(scale) is None:
                raise TypeError(
                    "A window cannot be fitted to numbers that jit or vmap trace. Pass width=, the "
                    "number of its sites, or take the method from plan()."
                )
            return float(np.max(found * known(scale)))

        low, high = min(least, size), max(min(self.widest(x, amplitudes) for x in places), least)
        if not (best := bound(high)) <= allowed:
            raise OutOfReach(too_far(best, high, f"error={allowed:.2g}") + " Raise error=.")
        while low < high:
            middle = (low + high) // 2
            low, high = (low, middle) if bound(middle) <= allowed else (middle + 1, high)
        return high


@jax.jit
def _cells_to_the_end(drive: Piecewise, times: Array | None) -> Cells:
    return cells_of(drive, drive.duration if times is None else times.max())


@jax.jit
def _leaks_in_time(
    paths: Weighted, drive: Piecewise, times: Array
) -> Float[Array, "windows times"]:
    return lax.map(lambda end: least_leaks(paths, cells_of(drive, end)), times).T


def too_far(best: float, width: int, aim: str) -> str:
    """The words for a time that no window reaches."""
    return (
        f"No window reaches {aim}: the widest that fits memory has {width} sites, and its bound is "
        f"{best:.2g}."
    )


def amplitudes_that_fit(digits: int | None, is_matrix: bool = False) -> float:
    """The size of the largest window whose evolution and spectrum fit the device."""
    count = device_memory() / (160 if digits is None else 320 * limbs_for(digits))
    return math.sqrt(count) if is_matrix else count


def places_and_norms(
    cone: Cone, observable: Terms
) -> tuple[list[Place], Float[AnyArray, " terms"]]:
    """The place of each term of an observable, and a bound on its norm."""
    places, sizes = [], []
    for group in observable.groups:
        diagonal = not np.any(group.shifts)
        places += [cone.geometry.about(support, diagonal) for support in group.supports]
        strength, entries = frozen([group.strength, group.entries])
        xp = array_module(strength, entries)
        sizes.append(xp.abs(strength) * xp.abs(entries).max(axis=-1).sum())
    return places, (jnp if is_traced(sizes) else np).concatenate(sizes)
