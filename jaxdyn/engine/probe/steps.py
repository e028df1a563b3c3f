"""The steps of the first-order state under a continuous drive, in double precision."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdyn.drives.polynomial import chebyshev_fit, chebyshev_nodes, chebyshev_sum
from jaxdyn.drives.schedule import Schedule
from jaxdyn.engine.scheme import Scheme
from jaxdyn.engine.series.stepper import Generator, Stepper
from jaxdyn.engine.series.taylor import Taylor
from jaxdyn.engine.stepping.substeps import Grid, short_enough
from jaxdyn.precision import ROUNDOFF
from jaxdyn.spaces.layout import Layout


class _ByKernel(Stepper):
    """Each move is one step of `Taylor`, which cuts it as it needs, and may be the kernel's."""

    @property
    def _series(self) -> Taylor:
        return Taylor(self.layout, True, self.scheme.kernel)

    def allows(
        self, schedule: Schedule, norms: Float[Array, " parts"]
    ) -> Bool[Array, "halvings steps"]:
        return short_enough(schedule, norms, 0, self.ar.reach)

    def error(self, grid: Grid) -> Float[Array, " steps+1"]:
        # One rounding is for cutting the series, and the last term for rewriting the drive.
        each = ROUNDOFF * (
            1 + self._series.rounding(grid.reach, self.scheme.degree) + 4 * grid.reach
        )
        return jnp.pad(jnp.cumsum(each * jnp.diff(grid.ends, prepend=0)), (1, 0))

    @functools.partial(jax.jit, static_argnums=0)
    def move(
        self,
        piece: Array,
        grid: Grid,
        generator: Generator,
        states: Array,
        start: Array,
        end: Array,
    ) -> Array:
        (tables, numbers), (step, offset) = generator, grid.locate(piece)
        # The drive on this stretch alone, from its values at Chebyshev nodes.
        count = self.scheme.degree + 1
        places = offset + start.real + (end - start).real * (chebyshev_nodes(count) + 1) / 2
        x = numbers.origins[step].real + numbers.paces[step].real * places
        values = chebyshev_sum(numbers.coefficients[step, :, None, 1:].real, x[:, None])
        length = (numbers.lengths[step] * (end - start)).real
        width = length * numbers.coefficients[step, :1, 0].real
        weights = length * (chebyshev_fit(count) @ values)
        steps = (width, weights[None], jnp.ones(1, int), jnp.zeros(1, bool))
        return self._series.run(tables, *steps, states, ROUNDOFF)[0]


def stepper_for(scheme: Scheme, layout: Layout) -> Stepper:
    """The quickest stepper for a Hermitian generator."""
    return (_ByKernel if scheme.degree and scheme.digits is None else Stepper)(scheme, layout)
