"""The whole state, in the smallest space that holds it."""

import dataclasses
import math
from typing import TYPE_CHECKING, cast

import numpy as np
from jaxtyping import Array

from jaxdyn.drives.drive import Piecewise
from jaxdyn.drives.pulse import Pulse
from jaxdyn.engine.advance import explain_failure
from jaxdyn.engine.evolution import evolve_mixed, evolve_pure
from jaxdyn.engine.probe.factors import capacities_for, is_worth_halving
from jaxdyn.engine.probe.integral import (
    first_order_in_half_the_digits,
    first_order_state,
    has_overflowed,
)
from jaxdyn.engine.probe.pieces import Integral
from jaxdyn.engine.probe.reordering import model_in_front
from jaxdyn.engine.propagators import operator_over, rows_of
from jaxdyn.engine.scheme import prepared
from jaxdyn.methods.ground import lowest_state
from jaxdyn.methods.method import Method, Request, checked_digits
from jaxdyn.methods.sectors import Confined, Given, confined, space_for
from jaxdyn.methods.work import products_for, seconds_for
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Cut
from jaxdyn.model.lindbladian import Lindbladian
from jaxdyn.precision.fixed import limbs_for
from jaxdyn.spaces.full import Full, Sharded
from jaxdyn.spaces.sector import Sector
from jaxdyn.spaces.signs import Numbers, exchanges_fermions
from jaxdyn.spaces.space import Space
from jaxdyn.spaces.tables import whole_space
from jaxdyn.states.abilities import Feature, Need, Task
from jaxdyn.states.matrices import DensityMatrix, Operator
from jaxdyn.states.product import factors_of
from jaxdyn.states.sharding import warn_if_sharded
from jaxdyn.states.state import State, in_front, sites_in
from jaxdyn.support.checks import integer, is_traced, require_memory
from jaxdyn.support.machine import device_memory
from jaxdyn.support.printing import counted
from jaxdyn.support.progress import waited
from jaxdyn.support.pytrees import replaced

if TYPE_CHECKING:
    from jaxdyn.methods.experiment import Experiment

_OF_A_MATRIX = Feature.TRACING | Feature.SCHMIDT | Feature.ANY_CUT | Feature.FIDELITY
_OF_A_STATE = _OF_A_MATRIX | Feature.EXPECTATION | Feature.REDUCED | Feature.SAMPLE
_OF_A_VECTOR = _OF_A_STATE | Feature.SECTOR | Feature.CHARGE

# The first-order state in half the digits takes about this many times less than its size suggests.
_GAIN_OF_HALVING = 12


@dataclasses.dataclass(frozen=True, repr=False)
class Exact(Method):
    """The whole state, in the smallest space that holds it. This is the default method.

    Args:
        digits: Carry enough precision for Schmidt values with absolute error below 10^-digits.
        sector: With "auto", the charge, symmetries and constraints that the model and the start
            are known to keep are used, if that is quicker. A number, or a pair (up, down), vouches
            for the charge. "off" takes the whole space.

    >>> pair = jd.Lattice((2,))
    >>> model, start = jd.models.bose_hubbard(pair), jd.product_state(pair, "01")
    >>> repr(jd.evolve(model, start, 0.3, method=Exact(sector=1)))[:29]
    'State(charge 1, 2 amplitudes,'
    """

    digits: int | None = None
    sector: Given = "auto"

    noun = "an exact state"
    config_name = "exact"
    abilities = {
        Task.STATE: _OF_A_VECTOR | Feature.TIMES | Feature.DIGITS | Feature.VECTOR_START,
        Task.OPEN: _OF_A_STATE | Feature.TIMES | Feature.VECTOR_START | Feature.MIXED_START,
        Task.FIRST_ORDER: _OF_A_VECTOR | Feature.DIGITS | Feature.VECTOR_START,
        Task.PROPAGATOR: _OF_A_MATRIX,
        Task.CHANNEL: _OF_A_MATRIX,
        Task.GROUND_STATE: _OF_A_VECTOR,
    }

    def __post_init__(self) -> None:
        self._set(digits=checked_digits(self.digits), sector=checked_sector(self.sector))

    @property
    def _is_vouched(self) -> bool:
        return not isinstance(self.sector, str)

    @property
    def _features(self) -> Feature:
        return super()._features | (Feature.SECTOR if self._is_vouched else Feature.NONE)

    @staticmethod
    def _obstacle(need: Need) -> str | None:
        copies = need.task.copies
        space: Space = Full(need.lattice.dims * copies)
        if copies == 1 and isinstance(need.model, Hamiltonian) and isinstance(need.start, State):
            space = space_for(need.model, need.start, "auto", is_slower=False, products=0)
        fits = space.bytes_for(150 if Feature.DIGITS in need.features else 7) <= device_memory()
        return (
            None if fits else f"{counted(need.lattice.size, 'site')} do not fit in memory exactly"
        )

    def _require_memory(self, request: Request, size: float, what: str) -> None:
        fewer = (
            "sites"
            + ", digits" * bool(self.digits)
            + " or output times" * (request.times is not None)
        )
        require_memory(size, what, lambda: f"Fewer {fewer} need less. {self._advice(request)}")

    def _digits(self, request: Request) -> int | None:
        """A state keeps its digits."""
        return self.digits or cast(State, request.start).digits

    def _confined(self, request: Request, products: float = math.inf) -> Confined:
        """The inputs of a pure state, in their space."""
        model, state = cast(Hamiltonian, request.model), cast(State, request.start)
        is_slower = self._digits(request) is not None or request.task is Task.FIRST_ORDER
        return confined(model, state, self.sector, is_slower=is_slower, products=products)

    def _evolve(self, request: Request) -> State | DensityMatrix:
        if request.task is Task.OPEN:
            return self._evolve_mixed(request)
        times, tolerance, digits = request.times, request.tolerance, self._digits(request)
        kernel = cast(State, request.start)._storage.space.has_kernel
        scheme, drive, drive_error = prepared(
            request.model, request.drive, tolerance=tolerance, digits=digits, kernel=kernel
        )
        products = products_for(request.model, drive, (request.start, times))
        space, model, state = self._confined(request, products)
        if isinstance(space, Sharded) and (digits or scheme.degree or self._is_vouched):
            raise TypeError(
                "A sharded state takes a Pulse, in double precision and without sector=. Leave "
                "sharded() out."
            )
        vectors = scheme.vectors(1 if times is None else len(times))
        self._require_memory(request, space.bytes_for(vectors), f"Evolving {sites_in(space)}")
        result = waited(
            f"evolving {sites_in(space)}",
            seconds_for(space, products, digits),
            lambda: evolve_pure(scheme, space, model, state, drive, drive_error, times, tolerance),
        )
        explain_failure(result.error, self._is_vouched)
        return result

    def _evolve_mixed(self, request: Request) -> DensityMatrix:
        model, times, tolerance = request.model, request.times, request.tolerance
        warn_if_sharded(request.start, "a Lindbladian")
        model = model if isinstance(model, Lindbladian) else Lindbladian(model, None)
        scheme, drive, drive_error = prepared(model, request.drive, tolerance=tolerance)
        size = whole_space(model).bytes_for(scheme.vectors(1 if times is None else len(times)))
        self._require_memory(request, size, f"A density matrix on {model.lattice.size} sites")
        result = waited(
            f"evolving a density matrix on {model.lattice.size} sites",
            seconds_for(whole_space(model), products_for(model, drive, (request.start, times))),
            lambda: evolve_mixed(
                scheme, model, request.start, drive, drive_error, times, tolerance
            ),
        )
        explain_failure(result.error)
        return result

    def _first_order(self, request: Request) -> State:
        start = cast(State, request.start)
        warn_if_sharded(start, "first_order()")
        if isinstance(start._storage.space, Sharded):
            start = replaced(
                start, _storage=replaced(start._storage, space=Full(start.lattice.dims))
            )
        space, model, state = self._confined(request._replace(start=start))
        digits = self._digits(request)
        sides = model.lattice.sides(cast(Cut, request.cut))
        scheme, drive, drive_error = prepared(model, request.drive, digits=digits)
        # Fermions are brought into the order in which the cut's sites come first, and back after.
        signed = (
            model_in_front(model, sides[0]) if exchanges_fermions(model.lattice, sides[0]) else None
        )
        if signed is not None:
            state = replaced(state, lattice=model.lattice, _storage=state._storage.unfolded())
            model, state = signed, in_front(state, sides[0])
        # In the whole space only the two sides evolve, and most of the work is to join them.
        products = products_for(model, drive, state) / (5 if space.is_whole else 0.5)
        has_factors = space.is_whole and factors_of(state) is not None and signed is None
        halves = has_factors and digits is not None and is_worth_halving(model, drive, state, sides)
        products /= _GAIN_OF_HALVING if halves else 1
        joined = digits is not None and isinstance(drive, Pulse) and not is_traced(drive)
        integral = Integral(scheme, space, sides, joined, scheme.arithmetic.unit)
        inputs = (request, integral, model, state, drive, drive_error)
        result = waited(
            f"χ on {sites_in(space)}",
            seconds_for(space, products, digits),
            lambda: self._integrated(*inputs, has_factors=has_factors, halves=halves),
        )
        explain_failure(result.error, self._is_vouched)
        return result if signed is None else in_front(result, sides[0])

    def _integrated(
        self,
        request: Request,
        integral: Integral,
        model: Hamiltonian,
        state: State,
        drive: Piecewise,
        drive_error: Array,
        *,
        has_factors: bool,
        halves: bool,
    ) -> State:
        """χ, from two factors of half the precision where it has them."""
        space, digits, capacities = integral.space, integral.scheme.digits, [0]
        what = f"χ on {sites_in(space)}"
        if has_factors and digits is None:
            capacities = capacities_for(model, drive, integral.sides)
            # A product of two factors is known to the square of their precision.
            integral = integral._replace(unit=integral.unit**2) if capacities[0] else integral
        elif halves and digits:
            self._require_memory(request, space.bytes_for(10 * limbs_for(digits)), what)
            rule = integral._replace(unit=10.0 ** -(digits + 4))
            if (half := first_order_in_half_the_digits(rule, model, state, drive)) is not None:
                return half
        vectors = (4 if space.is_whole else 16) if digits is None else 24 * limbs_for(digits)
        self._require_memory(request, space.bytes_for(vectors), what)
        for capacity in capacities:
            chi = first_order_state(integral, capacity, model, state, drive, drive_error)
            if not has_overflowed(chi):
                break
        return chi

    def _propagator(self, request: Request) -> Operator:
        model = request.model
        scheme, drive, drive_error = prepared(model, request.drive)
        size = 16 * scheme.vectors(1) * rows_of(model) ** 2
        self._require_memory(request, size, f"The propagator of {model.lattice.size} sites")
        result = waited(
            f"the propagator of {model.lattice.size} sites",
            seconds_for(whole_space(model), products_for(model, drive) * rows_of(model)),
            lambda: operator_over(scheme, model, drive, drive_error),
        )
        explain_failure(result.error)
        return result

    def _ground_state(self, request: Request) -> State:
        return lowest_state(
            cast(Hamiltonian, request.model), cast(State | None, request.start), self.sector
        )

    def _space(self, experiment: "Experiment", products: float = math.inf) -> Space:
        """That in which the experiment's state is held."""
        model, start = experiment.model, experiment.start
        if experiment.task.copies == 1:
            is_slower = self.digits is not None or experiment.task is Task.FIRST_ORDER
            return space_for(
                cast(Hamiltonian, model),
                cast(State, start),
                self.sector,
                is_slower=is_slower,
                products=products,
            )
        return Full(model.lattice.dims * experiment.task.copies)

    def _state_bytes(self, experiment: "Experiment") -> int:
        return 16 * self._space(experiment).unfolded.dim


def checked_sector(sector: Given) -> Given:
    """`sector` as plain numbers, or one of its two words."""
    if isinstance(sector, str) and sector not in ("auto", "off"):
        raise ValueError(f'sector must be "auto", "off", a number or a pair, got {sector!r}.')
    if isinstance(sector, str | Sector):
        return sector
    if np.ndim(sector):
        return tuple(
            integer(x, "Each number of sector=(up, down)", 0) for x in cast(Numbers, sector)
        )
    return integer(sector, "sector, a sum of local indices,", 0)
