"""For an MPS: whether gates or TDVP evolve it, and the least bond that meets an error."""

import math
from collections.abc import Callable
from typing import cast

from jaxtyping import Array, ArrayLike

from jaxdyn.drives.drive import Drive
from jaxdyn.locality.cone import OutOfReach
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lindbladian import Model
from jaxdyn.states.abilities import Task
from jaxdyn.states.measurable import BoundedState
from jaxdyn.support.checks import known
from jaxdyn.tensors import evolution as by_gates
from jaxdyn.tensors.frames import bonds_of
from jaxdyn.tensors.mps import MPS
from jaxdyn.tensors.progress import TOLERANCE, Estimate
from jaxdyn.tensors.staircase import has_small_gates, range_of, unit_seconds
from jaxdyn.tensors.variational import evolution as by_tdvp

# The bond at which the search for the least one begins, and the share within which it ends.
FIRST_BOND, _CLOSE_ENOUGH = 4, 1 / 16
# Gates have a proved bound, so they are taken even at this multiple of the time of TDVP.
_WORTH_A_PROOF = 2
# They are also taken if a unit of time is estimated to take no more than this, in seconds.
_QUICK = 1


def _is_mixed(model: Model, start: BoundedState | None) -> bool:
    return not isinstance(model, Hamiltonian) or (start is not None and start._task is Task.OPEN)


def takes_gates(model: Model, start: BoundedState, bond: int, tolerance: ArrayLike | None) -> bool:
    """The choice rests on the shape of the model alone, so tracing its numbers changes nothing."""
    if _is_mixed(model, start) or not has_small_gates(closed := model._closed):
        return False
    dims, reach = model.lattice.dims, range_of(model)
    if reach <= 1 and max(dims) == 2:
        return True
    allowed = TOLERANCE if (value := known(tolerance)) is None else float(value)
    bond = max(bonds_of(dims, bond))
    each = by_tdvp.step_seconds(len(dims), bond, max(dims), 2 + 3 * reach)
    other = _WORTH_A_PROOF * by_tdvp.steps_for(3.0, allowed) * each
    return unit_seconds(closed, bond, allowed) <= max(other, _QUICK)


def evolve_chain(
    model: Model,
    start: BoundedState,
    drive: Drive | ArrayLike,
    bond: int,
    times: Array | None,
    tolerance: ArrayLike | None,
) -> MPS:
    """The MPS at the end of the drive, or a stack at `times`."""
    if takes_gates(model, start, bond, tolerance):
        return by_gates.evolve_chain(model._closed, cast(MPS, start), drive, bond, times, tolerance)
    return by_tdvp.evolve_chain(model, start, drive, bond, times, tolerance)


def work_of(
    model: Model, start: BoundedState, drive: Drive, bond: int, tolerance: float | None
) -> Estimate | None:
    """An estimate of the work of one evolution. One that needs too many steps is refused."""
    if takes_gates(model, start, bond, tolerance):
        return by_gates.work_of(model._closed, drive, bond, tolerance)
    return by_tdvp.work_of(model, drive, bond, tolerance, is_mixed=_is_mixed(model, start))


def whole_bond(model: Model, start: BoundedState | None) -> int:
    """The bond that loses nothing, or one that no memory holds."""
    return max(bonds_of([d ** (1 + _is_mixed(model, start)) for d in model.lattice.dims], 2**20))


def least_bond(
    error_at: Callable[[int], float], error: float, whole: int, rounding: float = 1e-8
) -> int:
    """The least bond that meets `error`. It doubles until it is enough, and is then bisected.

    An error under `rounding` that has stopped falling is taken for the least there can be.
    """
    failing, enough, previous = 0, min(FIRST_BOND, whole), math.inf
    while (reached := error_at(enough)) > error:
        if enough >= whole or 0.9 * previous < reached < rounding:
            raise OutOfReach(
                f"No bond reaches error={error:.2g}: rounding leaves {reached:.2g}. Raise error=."
            )
        failing, enough, previous = enough, min(2 * enough, whole), reached
    while enough - failing > max(1, _CLOSE_ENOUGH * failing):
        middle = (failing + enough) // 2
        failing, enough = (failing, middle) if error_at(middle) <= error else (middle, enough)
    return enough
