"""Taylor series in time, in double precision: for continuous drives, and for open systems."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxdyn.drives.schedule import whole_steps
from jaxdyn.engine.scheme import Scheme
from jaxdyn.engine.series.double import Series, merged
from jaxdyn.engine.series.stepper import Generator, Stepper
from jaxdyn.engine.series.taylor_piece import TaylorPiece
from jaxdyn.engine.stepping.arithmetic import Double
from jaxdyn.engine.stepping.substeps import divided, least_halvings
from jaxdyn.precision import ROUNDOFF
from jaxdyn.spaces.tables import norm_bound
from jaxdyn.support.rules import Arrays, Indices, varying


class _InPieces(Stepper):
    def _taylor(self, tables: Array, series: Array, states: Array) -> Array:
        return TaylorPiece(self.layout, self.n_terms)((), (-1j * tables, series.real, states))[0]


@dataclasses.dataclass(frozen=True)
class Taylor(Series):
    """The kernel ends each series by its measured terms. In JAX it has the length of the worst."""

    def allowance(self, tolerance: Float[Array, ""] | None) -> ArrayLike:
        """The share of a tolerance that cutting the series may use. A little costs one term."""
        return ROUNDOFF if tolerance is None else tolerance / 16

    def rounding(self, action: Float[Array, " steps"], degree: int) -> Float[Array, " steps"]:
        """The roundings that a step costs, at most. The kernel cuts its pieces to keep to it."""
        return (action > 0) * (2 + degree**2 / 64) + action * jnp.minimum(4 + 2 * action, 10)

    def value(self, fixed: Arrays, inputs: Arrays) -> Arrays:
        (_, stops, padding), (tables, drift, controls, states) = fixed, inputs
        schedule = whole_steps(merged(drift, controls), padding > 0, stops)
        stepper = _InPieces(Scheme(Double(), schedule.degree, self.hermitian, False), self.layout)
        norms = norm_bound(self.layout, tables)
        halvings, poison = least_halvings(schedule, stepper.allows(schedule, norms))
        grid, numbers = divided(schedule, norms, halvings)
        # A GPU would gather the derivatives in complex numbers one member at a time.
        numbers = numbers._replace(coefficients=schedule.coefficients, lengths=numbers.lengths.real)
        generator = Generator(tables * poison, numbers)
        return (stepper.run(grid, generator, states, schedule.stops),)

    def pullback(
        self, fixed: Arrays, inputs: Arrays, outputs: Arrays, cotangents: Arrays, wanted: Indices
    ) -> Arrays:
        function = varying(functools.partial(self.value, fixed), inputs)
        (pulled,) = jax.vjp(function, {i: inputs[i] for i in wanted})[1](cotangents)
        return tuple(pulled.get(i, x) for i, x in enumerate(inputs))
