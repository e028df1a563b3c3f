"""A continuous drive as polynomials, on cells that are halved until the error is small enough."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import chebyshev

from jaxdyn.drives.jumps import DEEPEST, doubt_of, following_jumps, unexplained
from jaxdyn.drives.polynomial import Padded, Polynomial, chebyshev_fit, chebyshev_nodes
from jaxdyn.drives.recording import Recording
from jaxdyn.drives.smooth import sample
from jaxdyn.support.guards import nan_unless

ORDER = 12
_NOISE = 2.0**-48
# Derivatives are resolved to this many times the tolerance, in up to so many directions.
_LOOSER, _DIRECTIONS = 1e3, 8

_NODES = chebyshev_nodes(ORDER)
# A cell is checked at the nodes of its two halves, and at its ends.
_CHECKS = np.concatenate([[-1.0, 1.0], (_NODES - 1) / 2, (_NODES + 1) / 2])
_PREDICT = chebyshev.chebvander(_CHECKS, ORDER - 1) @ chebyshev_fit(ORDER)


class _Walk(NamedTuple):
    """A walk through the tree of cells, from left to right. It ends at the cell 0."""

    cell: Int[Array, ""]
    taken: Int[Array, ""]
    edges: Float[Array, " most+1"]
    error: Float[Array, ""]


@eqx.filter_jit
def resolve(
    function: Recording,
    duration: Float[Array, ""],
    norms: Float[Array, " controls"],
    tolerance: Float[Array, ""],
    resolution: int,
    max_steps: int,
) -> tuple[Polynomial, Float[Array, ""], Bool[Array, ""]]:
    """A polynomial p for the drive u, and an estimate of Σ_c norms[c] ∫|u_c − p_c| dt.

    The estimate is NaN if the drive is not finite, or needs more than `max_steps`. The last result
    says whether a jump moves in a way that is not understood, which makes a derivative NaN.
    """
    frozen, length = lax.stop_gradient((function, duration))

    def probe(fraction: Array) -> Array:
        return _with_derivatives(frozen, fraction * length)

    fractions, error = _mesh(probe, norms * length, tolerance, resolution, max_steps)
    # Inner edges stay where they are as the duration changes, since the drive's features do.
    inner = jax.vmap(lambda t: following_jumps(function, t, length))(fractions * length)
    edges = jnp.where(fractions == 1, duration, inner).at[0].set(0)
    times = edges[:-1, None] + jnp.diff(edges)[:, None] * (_NODES[None] + 1) / 2
    used = (jnp.diff(fractions) > 0)[:, None]
    values = sample(function, jnp.where(used, times, times[:1])) * used[..., None]
    series = jnp.einsum("mn,inc->imc", chebyshev_fit(ORDER), values)
    lost = unexplained(frozen, fractions * length, length, jnp.abs(values).max(axis=(0, 1)))
    series += doubt_of(function, lost) * used[..., None]
    series *= nan_unless(~jnp.isnan(error))
    return Padded(series, edges=edges), error, lost.any()


def _with_derivatives(function: Recording, t: Array) -> Float[Array, "rows controls"]:
    """The drive; then its first derivatives and one second derivative, along random directions.

    The cells must resolve those too, even where the drive itself is zero.
    """
    if not (point := function.point):
        return function(t)[None]
    keys, count = jax.random.split(jax.random.key(0), len(point)), min(len(point), _DIRECTIONS)
    whole = [jax.random.normal(k, x.shape, x.dtype) for k, x in zip(keys, point, strict=True)]

    def change(at: list[Array], direction: list[Array]) -> Array:
        return jax.jvp(lambda p: function.with_parameters(p)(t), (at,), (direction,))[1]

    def apart(k: Array) -> Array:
        return change(point, [x * (i % count == k) for i, x in enumerate(whole)])

    second = jax.jvp(lambda at: change(at, whole), (point,), (whole,))[1]
    changes = jnp.vstack([jax.vmap(apart)(jnp.arange(count)), second])
    return jnp.vstack([function(t), jnp.nan_to_num(changes, posinf=0, neginf=0)])


def _mesh(
    probe: Callable[[Array], Array], weights: Array, tolerance: Array, resolution: int, most: int
) -> tuple[Float[Array, " most+1"], Float[Array, ""]]:
    """Edges in [0, 1], padded with ones, of the coarsest dyadic cells that pass; and the error."""

    def survey(start: Array, width: Array) -> tuple[Array, Array, Array]:
        """For each row of the probe: the miss, the share of it that is not noise, and the size."""
        points = start + width * (np.concatenate([_NODES, _CHECKS]) + 1) / 2
        inset = jnp.minimum(2.0**-52, width / 1024)
        values = jax.vmap(probe)(jnp.clip(points, start + inset, start + width - inset))
        miss = jnp.abs(jnp.tensordot(_PREDICT, values[:ORDER], 1) - values[ORDER:]).max(axis=0)
        size = jnp.abs(values).max(axis=0)
        # Rounding of the value, and of the time at which it is taken.
        return miss, miss - _NOISE * (size + jnp.ptp(values, axis=0) / width / 4), size

    # Cell i of level l is entry 2^l + i. It is clear if nothing within it fails.
    finest = (resolution - 1).bit_length()
    widths = 0.5 ** np.repeat(np.arange(finest + 1), 2 ** np.arange(finest + 1))
    _, misses, sizes = jax.vmap(survey)(
        (jnp.arange(len(widths)) + 1) * widths - 1, jnp.asarray(widths)
    )
    share = tolerance / (2 * len(weights))
    allowed = (
        jnp.full(sizes.shape[1:], _LOOSER * share).at[-1].set(jnp.inf).at[0].set(share / weights)
    )
    # Each row is also held to its own size, whatever its units, unless it is all rounding noise.
    relative = _LOOSER * share * sizes.max(axis=0)
    noisy = jnp.mean(misses[2**finest - 1 :] > relative[None], axis=0) > 0.25
    allowed = jnp.where(noisy, allowed, jnp.minimum(allowed, relative))

    passed = ~jnp.any(misses > allowed[None], axis=(1, 2))
    layers = [passed[2**finest - 1 :]]
    for k in reversed(range(finest)):
        layers.insert(0, passed[2**k - 1 : 2 ** (k + 1) - 1] & layers[0].reshape(-1, 2).all(axis=1))
    clear = jnp.concatenate([jnp.ones(1, bool), *layers])

    def walk(carry: _Walk) -> _Walk:
        cell, count, edges, total = carry
        depth = 63 - lax.clz(cell)
        width = 1 / (1 << depth)
        start = cell * width - 1
        miss, excess, _ = survey(start, width)
        error, fine = miss[0] @ weights * width, ~jnp.any(excess > allowed)
        take = (fine & (clear[cell] | (depth > finest))) | (depth >= DEEPEST)
        following = (cell + 1) // ((cell + 1) & -(cell + 1))
        edges = edges.at[count + 1].set(jnp.where(take, start + width, 1))
        cell = jnp.where(take, jnp.where(following == 1, 0, following), 2 * cell)
        return _Walk(
            cell, count + take, edges, total + jnp.where(take | jnp.isnan(error), error, 0)
        )

    start = _Walk(
        jnp.ones((), int), jnp.zeros((), int), jnp.ones(most + 1).at[0].set(0), jnp.zeros(())
    )
    cell, _, edges, total = lax.while_loop(lambda c: (c.cell > 0) & (c.taken < most), walk, start)
    return edges, jnp.where(cell == 0, total, jnp.nan)
