"""How the engine takes its steps. docs/architecture.md has the choices as a table."""

import dataclasses
from typing import NamedTuple

from jaxtyping import Array, ArrayLike, Float

from jaxdyn.drives.drive import Drive, Piecewise, Sketch, as_piecewise, as_pulse
from jaxdyn.engine.stepping.arithmetic import Arithmetic, Extended, with_limbs
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lindbladian import Model
from jaxdyn.precision.fixed import limbs_for
from jaxdyn.support import machine, native


@dataclasses.dataclass(frozen=True)
class Scheme:
    """The arithmetic and the series of an evolution.

    Attributes:
        degree: That of the drive on each interval.
        hermitian: Whether steps are unitary, so that the reverse pass undoes them and stores none.
        kernel: Whether a CPU may use the C++ kernel.
        digits: What the arithmetic's limbs were chosen to give, if it has any.
    """

    arithmetic: Arithmetic
    degree: int
    hermitian: bool = True
    kernel: bool = True
    digits: int | None = None

    @property
    def taylor(self) -> bool:
        """Whether a step is a Taylor series in time, or else the arithmetic's own exponential."""
        return self.degree > 0 or not self.hermitian

    def vectors(self, outputs: int) -> int:
        """The memory that it takes, in complex128 vectors."""
        if isinstance(self.arithmetic, Extended):
            return self.arithmetic.limbs * (9 + self.degree + 6 * outputs)
        return 4 + 2 * (self.degree + self.taylor) + outputs * (1 if self.hermitian else 2)


class Prepared(NamedTuple):
    """A scheme, the drive in the form that it takes, and ∫‖δH‖dt for that change of form."""

    scheme: Scheme
    drive: Piecewise
    drive_error: Float[Array, ""]


def prepared(
    model: Model,
    drive: Drive | ArrayLike,
    *,
    tolerance: ArrayLike | None = None,
    digits: int | None = None,
    kernel: bool = True,
) -> Prepared:
    """The scheme that suits a model and a drive."""
    # Only the kernel's double precision follows a polynomial as quickly as its stand-in pulse.
    if isinstance(drive, Sketch) and (
        digits or machine.device().platform != "cpu" or not native.available()
    ):
        drive = as_pulse(drive, drive.stand_in_intervals)
    piecewise, error = as_piecewise(drive, model.controls, tolerance, digits)
    arithmetic = with_limbs(0 if digits is None else limbs_for(digits))
    degree = piecewise.coefficients.shape[-2] - 1
    scheme = Scheme(arithmetic, degree, isinstance(model, Hamiltonian), kernel, digits)
    return Prepared(scheme, piecewise, error)
