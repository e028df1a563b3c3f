"""A matrix product state, or for a propagator a matrix product operator."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxdyn.drives.drive import Drive, as_drive, miscalibrated, recorded
from jaxdyn.locality.cone import OutOfReach
from jaxdyn.methods.bonds import (
    FIRST_BOND,
    evolve_chain,
    least_bond,
    takes_gates,
    whole_bond,
    work_of,
)
from jaxdyn.methods.exact import checked_sector
from jaxdyn.methods.method import Method, Request, size_of
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lindbladian import Model
from jaxdyn.mpo.chain import MAX_TERM_ROWS
from jaxdyn.mpo.construct import mpo
from jaxdyn.spaces.signs import Numbers
from jaxdyn.spectra.spectrum import Spectrum
from jaxdyn.states.abilities import Feature, Need, Task
from jaxdyn.states.measurable import BoundedState
from jaxdyn.states.sharding import warn_if_sharded
from jaxdyn.support.checks import PrecisionWarning, eagerly, flag, integer, is_known, known, warn
from jaxdyn.support.guards import derivative_order, generic
from jaxdyn.support.pytrees import replaced
from jaxdyn.tensors.cuts import count_at
from jaxdyn.tensors.frames import bonds_of
from jaxdyn.tensors.mps import MPS
from jaxdyn.tensors.operator import MPO
from jaxdyn.tensors.progress import TOLERANCE, Estimate
from jaxdyn.tensors.staircase import range_of
from jaxdyn.tensors.variational.ground import lowest_chain

if TYPE_CHECKING:
    from jaxdyn.methods.experiment import Experiment, Survey

# The error of an MPS whose bond is not given.
ERROR = 1e-6
# `plan` gives up on a bond at which one evolution is estimated to take longer than this.
_MOST_PLANNED_SECONDS = 300
# The same for its first, rough run of TDVP. Those that follow are many, and take far more steps.
_MOST_ROUGH_SECONDS = 10
# A bond that serves a derivative also serves a drive that differs by this action.
_CHANGE = 0.03
# A search may have so many times the error that would resolve its answers.
_SEARCH_SLACK = 30

_OF_A_CHAIN = (
    Feature.TRACING | Feature.SCHMIDT | Feature.EXPECTATION | Feature.REDUCED | Feature.SAMPLE
)
_OF_AN_EVOLUTION = Feature.TIMES | Feature.VECTOR_START | Feature.MPS_START


@dataclasses.dataclass(frozen=True, repr=False)
class Tensor(Method):
    """A state or a density matrix as an `MPS`, with the sites in a row. A propagator is an `MPO`.

    It evolves by gates where those are quick, with a proved bound, and otherwise by TDVP, whose
    error is an estimate. It finds a ground state by DMRG.

    Args:
        bond: The largest bond dimension. Numbers that `jit` or `vmap` trace need it.
        error: Or take the least bond at which `.error` is within this; 1e-6 by default. Several
            bonds are tried, and each compiles. Beyond 32 it is the least to within a sixteenth.
        tolerance: The share of the error for the time steps: half of `error`, or else 1e-6.
        certified: If False, answers are those of the MPS itself, and print as uncertified.
        sector: The charge of a ground state, as for `ground_state`.

    >>> chain = jd.Lattice((20,))
    >>> model = jd.Hamiltonian(chain, jd.terms("ZZ", chain.bonds))
    >>> jd.evolve(model, jd.product_state(chain, "+"), 0.3, method=Tensor(bond=2)).bond_dims[9]
    2
    """

    bond: int | None = None
    error: ArrayLike | None = None
    tolerance: ArrayLike | None = None
    certified: bool = True
    sector: int | Numbers | None = None

    noun = "an MPS or an MPO"
    usage = "error=1e-6 or bond=64"
    config_name = "mps"
    cure = " A larger bond or a smaller tolerance lowers the floor."
    gradient_cure = " A larger bond makes room for it."
    abilities = {
        Task.STATE: _OF_A_CHAIN | _OF_AN_EVOLUTION | Feature.FIDELITY,
        Task.OPEN: _OF_A_CHAIN | _OF_AN_EVOLUTION | Feature.MIXED_START,
        Task.GROUND_STATE: _OF_A_CHAIN | Feature.SECTOR | Feature.FIDELITY,
        Task.PROPAGATOR: Feature.SCHMIDT,
        Task.CHANNEL: Feature.SCHMIDT,
    }

    def __post_init__(self) -> None:
        if self.bond is not None and self.error is not None:
            raise TypeError("Give either bond= or error=, not both.")
        self._set(bond=None if self.bond is None else integer(self.bond, "bond", 1))
        self._set(
            error=size_of(self.error, "error"), tolerance=size_of(self.tolerance, "tolerance")
        )
        self._set(certified=flag(self.certified, "certified"))
        sector = None if self.sector is None else checked_sector(self.sector)
        self._set(sector=None if isinstance(sector, str) else sector)

    @staticmethod
    def _obstacle(need: Need) -> str | None:
        if need.model is None or need.task not in (Task.PROPAGATOR, Task.CHANNEL):
            return None
        reach, d = range_of(need.model), max(need.lattice.dims)
        if (d * d if need.task is Task.CHANNEL else d) ** (reach + 1) <= MAX_TERM_ROWS:
            return None
        return (
            "an MPO of a propagator is for open chains with terms of short range, but one spans "
            f"{reach + 1} sites of dimension {d}"
        )

    @property
    def _features(self) -> Feature:
        return Feature.NONE if self.sector is None else Feature.SECTOR

    def _require(self, request: Request) -> None:
        super()._require(request)
        if obstacle := self._obstacle(self._need(request)):
            raise ValueError(f"A{obstacle[1:]}. {self._advice(request)}")

    def _evolve(self, request: Request) -> MPS:
        model, start = request.model, cast(BoundedState, request.start)
        warn_if_sharded(start, "an MPS")
        if self.tolerance is not None and request.tolerance is not None:
            raise TypeError("tolerance= is given twice. Keep that of the method.")
        tolerance = self.tolerance if request.tolerance is None else request.tolerance
        if self.bond is None:
            result = self._within_error(model, start, request, size_of(tolerance, "tolerance"))
        else:
            result = evolve_chain(model, start, request.drive, self.bond, request.times, tolerance)
        if _is_cramped(result):
            warn(
                f"A bond of {max(result.bond_dims)} holds the state, but has no room for its "
                "derivative, which is NaN. Raise bond=.",
                PrecisionWarning,
            )
        return replaced(result, bound=replaced(result.bound, certified=self.certified))

    def _within_error(
        self, model: Model, start: BoundedState, request: Request, tolerance: float | None
    ) -> MPS:
        drive, times = recorded(as_drive(request.drive, len(model.controls))), request.times
        if not is_known((model, start, drive, times)):
            raise TypeError(
                "A bond cannot be fitted to numbers that jit or vmap trace. Pass bond=, or take "
                "the method from plan()."
            )
        error, drives = size_of(self.error, "error") or ERROR, [drive]
        if derivative_order(drive):
            drives.append(_displaced(drive))
        sizing = functools.partial(_least_bond, error=error, tolerance=tolerance)
        bond, tolerance = eagerly(sizing, model, start, drives, times)
        while _is_cramped(result := evolve_chain(model, start, drive, bond, times, tolerance)):
            if bond >= whole_bond(model, start):
                break
            bond *= 2
        return result

    def _ground_state(self, request: Request) -> MPS:
        if request.start is not None:
            raise TypeError(
                "An MPS cannot keep to the states that a seed reaches. Give its charge as sector=, "
                "or use methods.Exact()."
            )
        model, bond = cast(Hamiltonian, request.model), self.bond
        if bond is None:
            if not is_known(model):
                raise TypeError(
                    "A bond cannot be fitted to numbers that jit or vmap trace. Pass bond=."
                )
            bond = eagerly(self._least_ground_bond, model)
        result = lowest_chain(model, bond, self.sector)
        return replaced(result, bound=replaced(result.bound, certified=self.certified))

    def _least_ground_bond(self, model: Hamiltonian) -> int:
        return least_bond(
            lambda bond: float(lowest_chain(model, bond, self.sector).error),
            size_of(self.error, "error") or ERROR,
            whole_bond(model, None),
            # DMRG works with density matrices, so its states have only half the digits.
            rounding=1e-5,
        )

    def _propagator(self, request: Request) -> MPO:
        if self.bond is None:
            result = mpo(request.model, request.drive, error=size_of(self.error, "error") or ERROR)
        else:
            allowed = size_of(self.tolerance, "tolerance") or TOLERANCE
            result, _ = mpo(request.model, request.drive, error=allowed, norm="frobenius").compress(
                max_bond=self.bond
            )
        return replaced(result, _certified=self.certified)

    @property
    def _is_sized(self) -> bool:
        return self.bond is not None

    def _fitted(
        self, experiment: "Experiment", survey: "Survey", slack: float = 1.0
    ) -> "Experiment":
        method, drives = self, list(survey.drives)
        model, start = experiment.model, cast(BoundedState, experiment.start)
        if self.bond is None:
            error = slack * (size_of(self.error, "error") or self._error_needed(experiment, drives))
            drives += [_displaced(drives[0])] * survey.gradients
            tolerance = size_of(self.tolerance, "tolerance")
            limit = _MOST_PLANNED_SECONDS if self.error is None else math.inf
            bond, tolerance = _least_bond(
                model, start, drives, survey.times, error=error, tolerance=tolerance, seconds=limit
            )
            method = Tensor(bond, None, tolerance, self.certified and slack == 1)
        experiment.report(f"Method: an MPS of bond {method.bond}.")
        experiment.report(f"One evolution takes {method._cost(experiment, survey)}.")
        return experiment.by(method)

    def _for_search(self, experiment: "Experiment", survey: "Survey") -> "Experiment":
        return self._fitted(experiment, survey, _SEARCH_SLACK)

    def _error_needed(self, experiment: "Experiment", drives: Sequence[Drive]) -> float:
        """The largest error that resolves the questions, judged by the spectra of a rough MPS."""
        questions, (side, _) = experiment.questions, experiment.model.lattice.sides(experiment.cut)
        if not questions.labels:
            return ERROR
        rough = Tensor(max(16, 2 * max(questions.rank, default=0)), None, 1e-4, certified=False)
        if (
            rough._estimates(experiment)
            and rough._seconds(experiment, drives[0]) > _MOST_ROUGH_SECONDS
        ):
            raise OutOfReach(
                f"Finding the bond of an MPS would take too long: one of {rough.bond} takes "
                f"{rough._work(experiment, drives[0])}. Give the bond."
            )
        spectra = [experiment.by(rough).read(drive).spectrum for drive in drives]
        size = experiment.task.copies * math.log(count_at(experiment.model.lattice.dims, len(side)))
        for error in (10.0**-k for k in np.arange(3, 10.5, 0.5).tolist()):
            trials = (Spectrum(x.values, 1.5 * error, _log_size=size) for x in spectra)
            if all(jax.jit(questions.resolved)(x).all() for x in trials):
                return error
        raise OutOfReach(
            f"No MPS resolves {', '.join(questions.labels)}: that needs an error under 1e-10."
        )

    def _state_bytes(self, experiment: "Experiment") -> int:
        dims = [d**experiment.task.copies for d in experiment.model.lattice.dims]
        return 48 * len(dims) * max(dims) * max(bonds_of(dims, self.bond or FIRST_BOND)) ** 2

    def _work(self, experiment: "Experiment", drive: Drive) -> Estimate | None:
        start = cast(BoundedState, experiment.start)
        tolerance = size_of(self.tolerance, "tolerance")
        return work_of(experiment.model, start, drive, self.bond or FIRST_BOND, tolerance)

    def _cost(self, experiment: "Experiment", survey: "Survey") -> str:
        return str(self._work(experiment, survey.drives[-1]))

    def _estimates(self, experiment: "Experiment") -> bool:
        start = cast(BoundedState, experiment.start)
        return not takes_gates(experiment.model, start, self.bond or FIRST_BOND, self.tolerance)

    def _seconds(self, experiment: "Experiment", drive: Drive) -> float:
        return 0.0 if (work := self._work(experiment, drive)) is None else work.seconds


def _is_cramped(state: MPS) -> bool:
    """Whether the bond is known to have no room for a derivative that is being taken."""
    cramped = None if state._guide is None else known(state._guide.is_cramped)
    return cramped is not None and bool(cramped.any())


def _displaced(drive: Drive) -> Drive:
    """A drive nearby. At a zero of the drive the state itself does not show where it can go."""
    offsets = (
        _CHANGE
        * generic(np.zeros(drive.n_controls))
        / max(np.asarray(known(drive.duration)).item(), _CHANGE)
    )
    return miscalibrated(drive, offset=offsets)


def _least_bond(
    model: Model,
    start: BoundedState,
    drives: Sequence[Drive],
    times: Array | None,
    *,
    error: float,
    tolerance: float | None,
    seconds: float = math.inf,
) -> tuple[int, float]:
    """The least bond at which every drive meets `error`, and the tolerance of the steps."""
    room = error - float(start.error)
    tolerance = room / 2 if tolerance is None else tolerance
    if not 0 < tolerance < room:
        raise ValueError(
            f"error={error:.2g} leaves nothing for the bonds, after the start's error of "
            f"{float(start.error):.2g} and the tolerance. Raise error=."
        )

    def error_at(bond: int) -> float:
        work = work_of(model, start, drives[0], bond, tolerance)
        if work is not None and work.seconds > seconds:
            raise OutOfReach(
                f"An MPS needs a bond of over {bond // 2} for an error of {error:.1g}, and one of "
                f"{bond} takes {work}."
            )
        return max(
            float(evolve_chain(model, start, x, bond, times, tolerance).error.max()) for x in drives
        )

    return least_bond(error_at, error, whole_bond(model, start)), tolerance
