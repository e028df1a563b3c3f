"""The derivatives of a ground state that DMRG found. Only a mean that is stationary has one.

The state is not differentiated. But no change of it moves the energy to first order, so the
energy's derivative is the mean of that of H (Feynman, Phys. Rev. 56, 340 (1939)).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jaxdyn.model.terms import Terms
from jaxdyn.support.guards import no_derivative
from jaxdyn.tensors.frames import Stack
from jaxdyn.tensors.generators.generator import Cores, adjoint_cores, unit_cores
from jaxdyn.tensors.variational.dmrg import slope_of


class Stationary(NamedTuple):
    """What is known of a ground state.

    Attributes:
        cores: The Hamiltonian, over its norm on one site.
        handle: A number that moves whenever the model does.
    """

    variance: Float[Array, ""]
    cores: Cores
    handle: Float[Array, ""]

    def holds_for(self, chain: Stack, observable: Terms, dims: tuple[int, ...]) -> Bool[Array, ""]:
        """Whether the mean of an observable is about as stationary as the energy."""
        chain, cores = lax.stop_gradient((chain, unit_cores(observable, dims)[0]))
        every = jnp.stack([cores, adjoint_cores(cores)]).astype(complex)
        slopes = jnp.stack([slope_of(chain, x) for x in every])
        return slopes.max() <= 3 * slope_of(chain, self.cores.astype(complex)) + 1e-10

    def doubt(self, chain: Stack, observable: Terms, dims: tuple[int, ...]) -> Complex[Array, ""]:
        """Zero, to add to the mean. Its derivatives are NaN, but for the first if that is known."""
        is_known = self.holds_for(chain, observable, dims)
        return (1 + 1j) * no_derivative(self.handle, ~is_known, True)
