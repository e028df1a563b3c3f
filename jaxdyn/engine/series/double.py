"""What the series in double precision share: their arguments, and their form in the CPU kernel."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from jaxdyn.engine.series import kernel
from jaxdyn.spaces.layout import Layout
from jaxdyn.support import native
from jaxdyn.support.rules import Arrays, Indices, Rule


def merged(drift: Float[Array, " steps"], controls: Array) -> Float[Array, "steps degree+1 parts"]:
    """The weights of all the parts. The drift's is constant over a step."""
    return jnp.pad(controls, ((0, 0), (0, 0), (1, 0))).at[:, 0, 0].set(drift)


@dataclasses.dataclass(frozen=True)
class Series(Rule):
    """A series over many steps. A subclass gives its form in JAX, which every device can run.

    The fixed arguments are the tolerance of a step, the stops and the padding. The inputs are the
    tables, the weights of the drift and of the controls, and the states.
    """

    layout: Layout
    hermitian: bool = True
    use_kernel: bool = True

    def run(
        self,
        tables: Complex[Array, "parts slots"],
        widths: Float[Array, " steps"],
        weights: Float[Array, "steps degree+1 controls"],
        stops: Int[Array, " outputs"],
        padding: Bool[Array, " steps"],
        states: Complex[Array, "columns dim"],
        tolerance: ArrayLike,
    ) -> Complex[Array, "outputs columns dim"]:
        """The states at `stops`. Cutting the series costs at most `tolerance`, over all steps."""
        count = jnp.sum(~padding & (jnp.arange(len(padding)) < stops[-1]))
        each = jax.lax.stop_gradient(tolerance / jnp.maximum(count, 1.0))
        fixed = (jnp.asarray(each), stops.astype(int), padding.astype(int))
        return self(fixed, (tables, widths, weights, states))[0]

    def shapes(self, fixed: Arrays, inputs: Arrays) -> Sequence[jax.ShapeDtypeStruct]:
        (_, stops, _), (*_, states) = fixed, inputs
        return (jax.ShapeDtypeStruct((len(stops), *states.shape), complex),)

    def on_cpu(self) -> Rule:
        usable = self.use_kernel and native.available()
        return _InKernel(self.layout, self.hermitian) if usable else self


@dataclasses.dataclass(frozen=True)
class _InKernel(Series):
    def value(self, fixed: Arrays, inputs: Arrays) -> Arrays:
        tables, drift, controls, states = inputs
        system = kernel.System(self.layout, self.hermitian, (0,) * len(tables))
        args = (tables, merged(drift, controls), states[:, None])
        return (kernel.propagate(system, fixed, *args)[:, :, 0],)

    def pullback(
        self, fixed: Arrays, inputs: Arrays, outputs: Arrays, cotangents: Arrays, wanted: Indices
    ) -> Arrays:
        tables, drift, controls, states = inputs
        system = kernel.System(self.layout, self.hermitian, (0,) * len(tables))
        asked = kernel.Wanted(0 in wanted, (1 in wanted, *[2 in wanted] * (len(tables) - 1)))
        vectors = (x[..., None, :] for x in (states, *outputs, *cotangents))
        tables_bar, weights_bar, states_bar = kernel.pull_back(
            system, asked, fixed, tables, merged(drift, controls), *vectors
        )
        return tables_bar, weights_bar[:, 0, 0], weights_bar[:, :, 1:], states_bar[:, 0]
