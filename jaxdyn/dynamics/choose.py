"""The one place that goes from a problem to a method. docs/architecture.md has it as a table."""

import dataclasses

from jaxtyping import Array, ArrayLike, Float

from jaxdyn import _machine, _native
from jaxdyn.drives.drive import Drive, Piecewise, Sketch, as_piecewise, as_pulse
from jaxdyn.dynamics.stepping.arithmetic import Arithmetic, Extended, with_limbs
from jaxdyn.model.lindbladian import Lindbladian, Model
from jaxdyn.precision.fixed import limbs_for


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
