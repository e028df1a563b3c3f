"""The one place that goes from a problem to a method. docs/architecture.md has it as a table."""

import dataclasses
import math
from typing import Literal

from jaxtyping import Array, ArrayLike, Float

from jaxdyn import _machine, _native
from jaxdyn._checks import integer, is_traced
from jaxdyn.drives.drive import Drive, Piecewise, Sketch, as_piecewise, as_pulse
from jaxdyn.dynamics.operator.conservation import conserves
from jaxdyn.dynamics.stepping.arithmetic import Arithmetic, Extended, with_limbs
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lindbladian import Lindbladian, Model
from jaxdyn.model.sectors import MAX_SITES, Sector
from jaxdyn.model.states import State, charge_of, factors_of, sector_of
from jaxdyn.precision.fixed import limbs_for

# A sector saves nothing in a space of up to this many amplitudes.
_SMALL = 2**12


@dataclasses.dataclass(frozen=True)
class Method:
    """How an evolution is carried out.

    Attributes:
        degree: That of the drive on each interval.
        hermitian: Whether steps are unitary, so that the reverse pass undoes them and stores none.
        kernel: Whether a CPU may use the C++ kernel.
    """

    arithmetic: Arithmetic
    degree: int
    hermitian: bool = True
    kernel: bool = True

    @property
    def taylor(self) -> bool:
        """Whether a step is a Taylor series in time, or else the arithmetic's own exponential."""
        return self.degree > 0 or not self.hermitian

    def vectors(self, outputs: int) -> int:
        """The memory that it takes, in complex128 vectors."""
        if isinstance(self.arithmetic, Extended):
            return self.arithmetic.limbs * (9 + self.degree + 6 * outputs)
        return 4 + 2 * (self.degree + self.taylor) + outputs * (1 if self.hermitian else 2)


def choose(
    model: Model,
    drive: Drive | ArrayLike,
    *,
    tolerance: ArrayLike | None = None,
    digits: int | None = None,
    sharded: bool = False,
    probe: bool = False,
) -> tuple[Method, Piecewise, Float[Array, ""]]:
    """The method, the drive in the form that it takes, and ∫‖δH‖dt for that change of form."""
    is_open = isinstance(model, Lindbladian)
    if digits is not None and is_open:
        raise TypeError("digits= is for pure states under a Hamiltonian. Leave it out.")
    # Only the kernel's double precision follows a polynomial as quickly as its stand-in pulse.
    if isinstance(drive, Sketch) and (
        digits or probe or _machine.device().platform != "cpu" or not _native.available()
    ):
        drive = as_pulse(drive, drive.stand_in_intervals)
    piecewise, error = as_piecewise(drive, model.controls, tolerance, digits)
    degree = piecewise.coefficients.shape[-2] - 1
    if sharded and (digits is not None or degree):
        raise TypeError("A sharded state takes a Pulse, in double precision. Leave sharded() out.")
    arithmetic = with_limbs(0 if digits is None else limbs_for(digits))
    return Method(arithmetic, degree, not is_open, not sharded), piecewise, error


def is_worth_a_sector(dims: tuple[int, ...]) -> bool:
    """Whether such sites are neither too few nor too many."""
    return len(dims) <= MAX_SITES and math.prod(dims) > _SMALL


def vouched_sector(model: Hamiltonian, charge: int) -> Sector:
    """The sector of that charge. A model that is known to leave it is refused."""
    dims = model.lattice.dims
    integer(len(dims), "With sector=, the number of sites", 1, MAX_SITES)
    charge = integer(charge, "sector, a sum of local indices,", 0, sum(dims) - len(dims))
    for index, part in enumerate(model.parts):
        if not is_traced(part) and not conserves([part], dims):
            raise ValueError(
                f"{f'controls[{index - 1}]' if index else 'The drift'} does not conserve the sum "
                "of the local indices. Leave sector= out, or those terms."
            )
    return Sector(dims, charge)


def choose_sector(
    model: Hamiltonian, state: State, given: int | Literal["auto", "off"]
) -> Sector | None:
    """The sector in which a pure state evolves in double precision, or None for the whole space."""
    dims = model.lattice.dims
    if not isinstance(given, str):
        sector = vouched_sector(model, given)
        if (own := charge_of(state)) not in (None, sector.charge):
            raise ValueError(f"The state has the charge {own}, not {given}. Pass sector={own}.")
        return sector
    if given == "off" or not (sector_of(state) or is_worth_a_sector(dims)):
        return None
    # Finding the charge of a vector takes a pass over it.
    if (factors_of(state) is not None and charge_of(state) is None) or not conserves(
        model.parts, dims
    ):
        return None
    return None if (own := charge_of(state)) is None else Sector(dims, own)
