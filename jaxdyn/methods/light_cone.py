"""A window for each question, and a Lieb–Robinson bound on what it leaves out."""

import dataclasses
import math
from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxdyn.drives.drive import Drive, as_drive, recorded
from jaxdyn.locality.cone import Cone, amplitudes_that_fit
from jaxdyn.methods.experiment import Experiment, Survey
from jaxdyn.methods.method import Method, Request, checked_digits, size_of
from jaxdyn.methods.window_sizes import WindowSizes
from jaxdyn.methods.windowed import Windowed
from jaxdyn.model.lindbladian import with_local_jumps
from jaxdyn.spaces.signs import exchanges_fermions
from jaxdyn.spectra.spectrum import Spectrum
from jaxdyn.states.abilities import Feature, Need, Task
from jaxdyn.states.sharding import warn_if_sharded
from jaxdyn.states.state import State
from jaxdyn.support.checks import flag, integer, known

_OF_A_CUT = Feature.TRACING | Feature.SCHMIDT | Feature.ANY_CUT
_LOCAL = Feature.TRACING | Feature.EXPECTATION | Feature.REDUCED
# A refusal recommends a light cone only if some window has a bound within this.
_USEFUL = 1e-3


@dataclasses.dataclass(frozen=True, repr=False)
class LightCone(Method):
    """A lattice of any size from a product state. Each measure evolves only a window of it.

    Args:
        error: Take the smallest window whose bound is within this; 1e-10 by default.
        width: Or take windows of this many sites in all. Numbers that `jit` or `vmap` trace need
            it.
        digits: The extended precision of each window, as for `Exact`.
        certified: If False, answers are those of the window alone, and print as uncertified. If no
            window then meets `error`, one of 20 qubits is taken.

    >>> chain = jd.Lattice((1000,))
    >>> model, start = jd.models.mixed_field_ising(chain), jd.product_state(chain, "+")
    >>> state = jd.evolve(model, start, 0.3, method=LightCone(error=1e-6))
    >>> print(f"{jd.schmidt(state, 500).renyi(2.0):.4f}")
    0.1582
    """

    error: ArrayLike | None = None
    width: int | None = None
    digits: int | None = None
    certified: bool = True

    noun = "a light cone"
    config_name = "lightcone"
    cure = " A larger window lowers the floor."
    gradient_cure = " Take a larger window."
    abilities = {
        Task.STATE: _OF_A_CUT | _LOCAL | Feature.TIMES | Feature.DIGITS,
        Task.OPEN: _LOCAL | Feature.TIMES,
        Task.FIRST_ORDER: _OF_A_CUT | _LOCAL | Feature.DIGITS,
        Task.PROPAGATOR: _OF_A_CUT,
    }

    def __post_init__(self) -> None:
        if self.error is not None and self.width is not None:
            raise TypeError("Give either error= or width=, not both.")
        width = None if self.width is None else integer(self.width, "width", 1)
        self._set(
            error=size_of(self.error, "error"), width=width, digits=checked_digits(self.digits)
        )
        self._set(certified=flag(self.certified, "certified"))

    @staticmethod
    def _obstacle(need: Need) -> str | None:
        if need.model is None or need.drive is None or need.lattice.size < 2:
            return None
        try:
            cone = Cone.of(need.model)
        except ValueError:
            return "a light cone needs local jumps"
        middle = need.lattice.size // 2
        place = (
            cone.geometry.about((middle,), False)
            if need.task is Task.OPEN
            else cone.geometry.at_cut(middle, need.lattice)
        )
        width = cone.widest(place, amplitudes_that_fit(None, need.task.copies > 1))
        bound = known(cone.leaks([(place, width)], cone.exposure(need.drive).cells))
        return (
            "the windows of jaxdyn.lightcone reach only shorter times"
            if bound is not None and bound[0] > _USEFUL
            else None
        )

    def _advice(self, request: Request) -> str:
        lacks_spectra = request.task is Task.OPEN and Feature.SCHMIDT in request.features
        return super()._advice(request) + " For observables alone, set alpha = []." * lacks_spectra

    def _evolve(self, request: Request) -> Windowed:
        model = request.model
        start = cast(State | None, request.start)
        side = cast(tuple[int, ...] | None, request.cut)
        warn_if_sharded(start, "a light cone")
        if side is not None and exchanges_fermions(model.lattice, side):
            raise TypeError(
                "A light cone cannot take a first-order state at a cut that reorders fermions. "
                f"{self._advice(request)}"
            )
        try:
            model = with_local_jumps(model)
        except ValueError as error:
            raise ValueError(f"{error} {self._advice(request)}") from None
        drive = recorded(as_drive(request.drive, len(model.controls)))
        return Windowed(
            model,
            start,
            drive,
            request.times,
            request.tolerance,
            jnp.zeros(()),
            self,
            request.task,
            side,
        )

    # The recipe is the same for every task.
    _first_order = _propagator = _evolve

    @property
    def _is_sized(self) -> bool:
        return self.width is not None

    def _fitted(self, experiment: Experiment, survey: Survey) -> Experiment:
        return WindowSizes(self, experiment, survey).fitted()

    def _for_search(self, experiment: Experiment, survey: Survey) -> Experiment:
        return WindowSizes(self, experiment, survey).for_search()

    def _state_bytes(self, experiment: Experiment) -> int:
        lattice = experiment.model.lattice
        place = Cone.of(experiment.model).geometry.at_cut(experiment.cut, lattice)
        size = math.prod(np.take(lattice.dims, place.order[: self.width or 2]).tolist())
        return 16 * size**experiment.task.copies

    def _gradient_summary(
        self, experiment: Experiment, drive: Drive, spectrum: Spectrum
    ) -> dict[str, object]:
        sizes = WindowSizes(self, experiment, Survey.of_drive(drive, gradients=True))
        return sizes.derivative_summary(np.asarray(spectrum.values))
