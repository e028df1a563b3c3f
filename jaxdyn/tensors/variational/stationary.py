"""The derivatives of a ground state that DMRG found. Only a mean that is stationary has one.

The state is not differentiated. But no change of it moves the energy to first order, so the
energy's derivative is the mean of that of H (Feynman, Phys. Rev. 56, 340 (1939)).
"""

from typing import NamedTuple

from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jaxdyn.model.terms import Terms
from jaxdyn.support.guards import no_derivative
from jaxdyn.tensors.frames import Stack
from jaxdyn.tensors.generators.generator import adjoint_cores, unit_cores
from jaxdyn.tensors.variational.dmrg import slope_of


class Stationary(NamedTuple):
    """What is known of a ground state.

    Attributes:
        slope: How fast a change of the state still moves the energy, over H's norm on one site.
        handle: A number that moves whenever the model does.
    """

    variance: Float[Array, ""]
    slope: Float[Array, ""]
    handle: Float[Array, ""]

    def holds_for(self, chain: Stack, observable: Terms, dims: tuple[int, ...]) -> Bool[Array, ""]:
        """Whether the mean of an observable is about as stationary as the energy."""
        cores = lax.stop_gradient(unit_cores(observable, dims)[0]).astype(complex)
        chain, allowed = lax.stop_gradient((chain, 3 * self.slope + 1e-10))
        return (slope_of(chain, cores) <= allowed) & (
            slope_of(chain, adjoint_cores(cores)) <= allowed
        )

    def doubt(self, chain: Stack, observable: Terms, dims: tuple[int, ...]) -> Complex[Array, ""]:
        """Zero, to add to the mean. Its derivatives are NaN, but for the first if that is known."""
        is_known = self.holds_for(chain, observable, dims)
        return (1 + 1j) * no_derivative(self.handle, ~is_known, True)
