"""Continuous drives, and their resolution into polynomials with a controlled error."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float
from numpy.polynomial import chebyshev

from jaxdyn._checks import integer
from jaxdyn.drives.polynomial import Polynomial, chebyshev_fit, chebyshev_nodes
from jaxdyn.drives.pulse import checked_duration

ORDER = 12
_DEEPEST = 50
_NOISE = 2.0**-48

_NODES = chebyshev_nodes(ORDER)
# A cell is checked at the nodes of its two halves, and at its ends.
_CHECKS = np.concatenate([[-1.0, 1.0], (_NODES - 1) / 2, (_NODES + 1) / 2])
_PREDICT = chebyshev.chebvander(_CHECKS, ORDER - 1) @ chebyshev_fit(ORDER)


class Smooth(eqx.Module):
    """A continuous drive: `function(t)` gives one value for each control, for t in [0, duration].

    The function is written with `jax.numpy`, and may close over traced parameters. It is replaced
    by polynomials of order 12, on steps that are halved until the error is within the tolerance.
    Kinks and jumps are found the same way.

    Args:
        resolution: The drive is searched for features on this many cells, at 38 points each.
            Anything narrower than about duration / (30 · resolution) may be missed.
        max_steps: The most steps that may be used.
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

    def _at(self, t: Array) -> Float[Array, " controls"]:
        return jnp.atleast_1d(jnp.asarray(self.function(t)))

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
        return jnp.where(inside[..., None], _sample(self._at, jnp.clip(t, 0, self.duration)), 0)


def _sample(function: Callable[[Array], Array], t: Array) -> Array:
    return jax.vmap(function)(t.ravel()).reshape(*t.shape, -1).astype(float)


@eqx.filter_jit
def resolve(
    drive: Smooth, norms: Float[Array, " controls"], tolerance: ArrayLike
) -> tuple[Polynomial, Float[Array, ""]]:
    """A polynomial p for the drive u, and an estimate of Σ_c norms[c] ∫|u_c − p_c| dt.

    The estimate is NaN if the drive is not finite, or needs more than its `max_steps`.
    """
    function, parameters = jax.closure_convert(lambda t: drive._at(t) * 1.0, jnp.zeros(()))
    frozen, duration = lax.stop_gradient((parameters, drive.duration))
    keys = jax.random.split(jax.random.key(0), len(frozen))
    direction = [jax.random.normal(k, x.shape, x.dtype) for k, x in zip(keys, frozen, strict=True)]

    def probe(fraction: Array) -> Array:
        # The steps must also resolve the derivative in the parameters, even of a drive that is 0.
        value, change = jax.jvp(
            lambda p: function(fraction * duration, *p), (frozen,), (direction,)
        )
        return jnp.concatenate(
            [value * norms * duration, 1e-3 * jnp.nan_to_num(change, posinf=0, neginf=0)]
        )

    fractions, error = _mesh(probe, len(norms), drive, tolerance)
    edges = fractions * drive.duration
    times = edges[:-1, None] + jnp.diff(edges)[:, None] * (_NODES[None] + 1) / 2
    used = (jnp.diff(fractions) > 0)[:, None]
    values = _sample(drive._at, jnp.where(used, times, times[:1])) * used[..., None]
    series = jnp.einsum("mn,inc->imc", chebyshev_fit(ORDER), values)
    return Polynomial(series * jnp.where(jnp.isnan(error), jnp.nan, 1), edges=edges), error


def _mesh(probe: Callable[[Array], Array], n: int, drive: Smooth, tolerance: Any) -> Any:
    """Edges in [0, 1], padded with ones, from the coarsest dyadic cells that pass."""

    def judge(start: Array, width: Array) -> tuple[Array, Array]:
        points = start + width * (np.concatenate([_NODES, _CHECKS]) + 1) / 2
        inset = jnp.minimum(2.0**-52, width / 1024)
        values = _sample(probe, jnp.clip(points, start + inset, start + width - inset))
        miss = jnp.abs(_PREDICT @ values[:ORDER] - values[ORDER:]).max(axis=0)
        # Rounding of the value, and of the time at which it is taken.
        noise = _NOISE * (jnp.abs(values).max(axis=0) + jnp.ptp(values, axis=0) / width / 4)
        return ~jnp.any(miss > tolerance / (2 * n) + noise), miss[:n].sum() * width

    # Cell i of level l is entry 2^l + i. It is clear if nothing within it fails.
    finest = (drive.resolution - 1).bit_length()
    level = np.repeat(np.arange(finest + 1), 2 ** np.arange(finest + 1))
    passed = jax.vmap(judge)(
        (jnp.arange(len(level)) + 1) * 0.5**level - 1, jnp.asarray(0.5**level)
    )[0]
    layers = [passed[2**finest - 1 :]]
    for k in reversed(range(finest)):
        layers.insert(0, passed[2**k - 1 : 2 ** (k + 1) - 1] & layers[0].reshape(-1, 2).all(axis=1))
    clear = jnp.concatenate([jnp.ones(1, bool), *layers])

    def walk(carry: Any) -> Any:
        cell, count, edges, total = carry
        depth = 63 - lax.clz(cell)
        width = 1 / (1 << depth)
        start = cell * width - 1
        fine, miss = judge(start, width)
        take = (fine & (clear[cell] | (depth > finest))) | (depth >= _DEEPEST)
        following = (cell + 1) // ((cell + 1) & -(cell + 1))
        edges = edges.at[count + 1].set(jnp.where(take, start + width, 1))
        cell = jnp.where(take, jnp.where(following == 1, 0, following), 2 * cell)
        return cell, count + take, edges, total + jnp.where(take | jnp.isnan(miss), miss, 0)

    start = (jnp.ones((), int), jnp.zeros((), int), jnp.ones(drive.max_steps + 1).at[0].set(0), 0.0)
    cell, _, edges, total = lax.while_loop(
        lambda c: (c[0] > 0) & (c[1] < drive.max_steps), walk, start
    )
    return edges, jnp.where(cell == 0, total, jnp.nan)
