"""Schmidt spectra of quadratic fermion chains, under any drive.

Their terms are spin strings, by the Jordan–Wigner map with n = |1><1|, so a short chain can be
given to any other method as well.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxdyn.drives.drive import Drive, as_drive, as_piecewise, recorded
from jaxdyn.drives.schedule import schedule_of
from jaxdyn.methods import majorana
from jaxdyn.methods.calls import evolve
from jaxdyn.methods.method import Method, Request, checked_digits
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Cut, Lattice
from jaxdyn.spectra.modes import FermionSpectrum
from jaxdyn.spectra.spectrum import Spectrum
from jaxdyn.states.abilities import Feature, Need, Task
from jaxdyn.states.measurable import Measurable
from jaxdyn.states.state import State
from jaxdyn.support.checks import integer, known
from jaxdyn.support.printing import counted
from jaxdyn.tensors.cuts import bond_at

# The ∫‖A‖dt for which the window is sized when the true one is traced.
_ASSUMED_ACTION = 8.0


def _leak(action: Float[Array, ""] | float, hops: int) -> Float[Array, ""]:
    """A bound on the paths of `hops` or more hops in Γ, whose two indices both move.

    The paths of the light cone bound a many-body operator, and so weigh all the terms of a layer
    together. These are the paths of one particle, which have a closed form at any width.
    """
    ratio = 2 * action / (hops + 1)
    first = jnp.exp(hops * jnp.log(2 * action) - math.lgamma(hops + 1))
    return jnp.where(ratio < 1, jnp.minimum(first / (1 - ratio), 2), 2)


def schmidt(
    model: Hamiltonian,
    state: State,
    drive: Drive | ArrayLike,
    *,
    cut: int,
    digits: int | None = None,
    window: int | None = None,
    count: int = 4096,
) -> FermionSpectrum:
    """The spectrum of `evolve(model, state, drive)` at `cut`, for a chain of any length.

    Args:
        model: A chain that the Jordan–Wigner map makes quadratic.
        state: A product state that is Gaussian.
        drive: A drive, or a time with the controls off.
        cut: A count of leading sites.
        digits: As for `evolve`.
        window: How many sites on each side of the cut to simulate. What the others could do is
            bounded, and counted in the floor. By default the window makes that negligible; under
            `jit` or `vmap` it is sized for strengths and times of order 1, so give it for more.
            An answer that too narrow a window leaves open is refused, or NaN.
        count: How many many-body values to list.

    Returns:
        A `FermionSpectrum`.

    >>> model = jd.Hamiltonian(jd.Lattice((2,)), jd.fermions.hopping([(0, 1)]))
    >>> spectrum = schmidt(model, jd.product_state(model.lattice, "01"), 0.1, cut=1)
    >>> print(f"{spectrum.values[1]:.6f}")
    0.099833
    """
    return evolve(model, state, drive, method=FreeFermions(digits, window, count))._spectrum(
        cut, None
    )


@dataclasses.dataclass(frozen=True, repr=False)
class FreeFermions(Method):
    """A chain that the Jordan–Wigner map makes quadratic, from a Gaussian product state.

    Args:
        digits, window, count: As for `fermions.schmidt`.

    >>> model = jd.Hamiltonian(jd.Lattice((2,)), jd.fermions.hopping([(0, 1)]))
    >>> state = jd.evolve(model, jd.product_state(model.lattice, "01"), 0.1, method=FreeFermions())
    >>> print(f"{jd.schmidt(state, 1).values[1]:.6f}")
    0.099833
    """

    digits: int | None = None
    window: int | None = None
    count: int = 4096

    noun = "the method of free fermions"
    abilities = {Task.STATE: Feature.DIGITS | Feature.TRACING | Feature.SCHMIDT}

    def __post_init__(self) -> None:
        self._set(digits=checked_digits(self.digits), count=integer(self.count, "count", 1, 2**22))
        self._set(window=None if self.window is None else integer(self.window, "window", 1))

    @staticmethod
    def _obstacle(need: Need) -> str | None:
        if isinstance(need.model, Hamiltonian) and majorana.is_quadratic(need.model, need.start):
            return None
        return ""

    def _evolve(self, request: Request) -> "GaussianState":
        model, start = cast(Hamiltonian, request.model), cast(State, request.start)
        drive = recorded(as_drive(request.drive, len(model.controls)))
        return GaussianState(model, start, drive, request.tolerance, self)


class GaussianState(Measurable, eqx.Module):
    """A recipe for a state of free fermions. Each cut evolves the correlations around it."""

    model: Hamiltonian
    start: State
    drive: Drive
    tolerance: Float[Array, ""] | None
    method: FreeFermions = eqx.field(static=True)

    def __repr__(self) -> str:
        return f"GaussianState({counted(self.lattice.size, 'site')}, by {self.method._briefly})"

    @property
    def lattice(self) -> Lattice:  # type: ignore[override]
        """The sites."""
        return self.model.lattice

    def _spectra(self, cuts: Sequence[int], count: int | None) -> Spectrum:
        raise TypeError("The spectra of free fermions do not stack. Ask for one cut at a time.")

    def _spectrum(self, cut: Cut, count: int | None) -> FermionSpectrum:  # type: ignore[override]
        model, drive, cut = self.model, self.drive, bond_at(self, cut)
        digits, window = self.method.digits, self.method.window
        n = model.lattice.size
        frame, spins = majorana.orientation(self.start)
        with jax.ensure_compile_time_eval():
            bands = [majorana.diagonals(part, frame, n)[1].sum(axis=0) for part in model.parts]
            norms = jnp.stack(
                [jnp.abs(lax.stop_gradient(band)).max(axis=1).sum() for band in bands]
            )
            schedule = lax.stop_gradient(schedule_of(as_piecewise(drive, model.controls, 1e-6)[0]))
            action = 1.001 * schedule.action(norms).sum() + 1e-5
            reach = max([1] + [max(s) - min(s) for part in model.parts for _, _, s in part.each()])
            if window is None:
                value = known(action)
                guess = _ASSUMED_ACTION if value is None else float(value)
                target = 1e-3 * 10.0 ** -(digits or 14)
                window = reach * next(
                    k for k in itertools.count(4, 4) if k >= n or _leak(guess, k) < target
                )
        sites = range(max(cut - integer(window, "window", reach), 0), min(cut + window, n))
        leak = _leak(action, window // reach) if len(sites) < n else 0.0
        correlations = evolve(
            *majorana.correlation_problem(model, frame, spins, sites),
            drive,
            digits=digits,
            tolerance=self.tolerance,
        )
        return majorana.spectrum_of_correlations(
            correlations,
            jnp.asarray(leak),
            2 * (cut - sites[0]),
            min(cut, n - cut),
            count or self.method.count,
        )
