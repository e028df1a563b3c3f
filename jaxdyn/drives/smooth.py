"""Continuous drives."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxdyn.drives.pulse import checked_duration
from jaxdyn.drives.recording import Recording, record
from jaxdyn.support.checks import integer
from jaxdyn.support.printing import brief


class Smooth(eqx.Module):
    """A continuous drive: `function(t)` gives one value for each control, for t in [0, duration].

    The function is written with `jax.numpy`, and may close over traced parameters. It is replaced
    by polynomials of order 12, on steps that are halved until the error is within the tolerance.
    Kinks and jumps are found the same way. Variables that the function reads are read anew each
    time that the drive is used.

    Args:
        function: From one time to an array of shape (controls,), or one number.
        duration: The end of the drive.
        resolution: The drive is searched for features on this many cells, at 38 points each.
            Anything narrower than about duration / (30 · resolution) may be missed.
        max_steps: The most steps that may be used.

    >>> print(Smooth(lambda t: 2 * t, 1.0)(0.25))
    [0.5]
    """

    function: Callable[[Array], ArrayLike]
    duration: Float[Array, ""]
    resolution: int = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __init__(
        self,
        function: Callable[[Array], ArrayLike],
        duration: ArrayLike,
        *,
        resolution: int = 1024,
        max_steps: int = 1024,
    ):
        if not callable(function):
            raise TypeError("Smooth needs a function of time. For a list of amplitudes use Pulse.")
        is_tree = isinstance(function, eqx.Module | jax.tree_util.Partial)
        self.function = function if is_tree else jax.tree_util.Partial(function)
        self.duration = checked_duration(duration)
        self.resolution = integer(resolution, "resolution", 1, 2**20)
        self.max_steps = integer(max_steps, "max_steps", 1, 2**20)

    def __repr__(self) -> str:
        function = getattr(self.function, "func", self.function)
        name = getattr(function, "__name__", type(function).__name__)
        return f"Smooth({name}, duration {brief(self.duration, 6)})"

    def _at(self, t: Array) -> Float[Array, " controls"]:
        return jnp.atleast_1d(jnp.asarray(self.function(t)))

    def _recording(self) -> Recording:
        """The function as it is now, with all that it reads."""
        return record(lambda t: self._at(t).astype(float), jnp.zeros(()))

    @property
    def n_controls(self) -> int:
        """How many controls it drives."""
        try:
            value = jax.eval_shape(lambda t: self._at(t), jnp.zeros(()))
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "The function of a Smooth drive must be written with jax.numpy, with jnp.where in "
                "place of `if`. For plain Python use Polynomial.interpolate(function, duration)."
            ) from error
        if value.ndim != 1 or jnp.issubdtype(value.dtype, jnp.complexfloating):
            raise ValueError(f"A drive must give one real value for each control, got {value}.")
        return value.shape[0]

    def __call__(self, t: ArrayLike) -> Float[Array, "*t controls"]:
        """The amplitudes at the times `t`."""
        t = jnp.asarray(t, float)
        inside = (t >= 0) & (t <= self.duration)
        return jnp.where(inside[..., None], sample(self._at, jnp.clip(t, 0, self.duration)), 0)


def sample(function: Callable[[Array], Array], t: Array) -> Float[Array, "*t controls"]:
    """A function of one time, at an array of times."""
    return jax.vmap(function)(t.ravel()).reshape(*t.shape, -1).astype(float)
