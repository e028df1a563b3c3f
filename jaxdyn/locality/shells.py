"""Bounds on the Schmidt values that lie beyond a window, which matter for α < 1.

Every larger window has a rank, and the tail beyond that rank is within its own bound. Near shells
come from the paths. Far ones come from a cruder count, in which all nodes that overlap are
neighbours, and each is weighted by e^(κ · span): a path to distance r then weighs e^(κ(r + 1)) or
more, and all of them together at most an exponential.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdyn.locality.geometry import HORIZON, Geometry, Place
from jaxdyn.locality.nodes import added_at
from jaxdyn.locality.paths import Cells, Weighted, both_sums, path_sums
from jaxdyn.support.checks import AnyArray, array_module

_KAPPA = np.array([0.1, 0.2, 0.35, 0.5, 0.7, 0.9, 1.2, 1.6, 2, 2.5, 3, 4, 5, 7, 10, 14])
# The distances of the far shells, beyond the last near one. The last is past every lattice.
_FAR = np.unique(np.ceil(40 * 1.03 ** np.arange(268))) - 39
_MOST_NODES = 1200


def log_size(geometry: Geometry, place: Place) -> float:
    """The log of the number of Schmidt values of a state."""
    logs = np.log(geometry.dims)
    return float(min(logs[place.side].sum(), logs[~place.side].sum()))


def _rates(
    geometry: Geometry, strengths: Float[AnyArray, "nodes parts"]
) -> Float[AnyArray, "2 parts kappa"]:
    """The most that begins at one site: a step of a path, and a first one across the cut."""
    xp = array_module(strengths)
    nodes, spans = geometry.nodes, geometry.spans
    site, node = nodes.on_site.nonzero()
    site, node = site[spans[node] > 0], node[spans[node] > 0]
    count = np.array([len(kind.moves) for kind in nodes.kinds], int)[nodes.kind[node]]
    # Σ 1/j² < 1.65 pays for the distances j from the cut at which a crossing term can begin.
    factors = np.stack([2.0 * (count - 1), 1.65 * count * spans[node] ** 2], axis=1)[..., None]
    sizes, shape = xp.abs(strengths[node]), (len(geometry.dims), 2, strengths.shape[1])
    logs, found = xp.log(xp.maximum(sizes, 5e-324)), []
    for kappa in _KAPPA:
        grown = xp.where(sizes > 0, xp.exp(xp.minimum(logs + kappa * spans[node, None], 600)), 0)
        found.append(added_at(shape, site, factors * grown[:, None]).max(axis=0))
    return xp.stack(found, axis=-1)


def shells_of(
    geometry: Geometry,
    places: Sequence[Place],
    width: int,
    strengths: Float[AnyArray, "nodes parts"],
    cells: Cells,
    whole: float,
) -> Float[Array, "places 2 shells"]:
    """For each shell, the log of a state's rank at its end, and of the tail at its start.

    No rank is over e^whole.
    """
    nodes, logs, windows, ranks, far = geometry.nodes, np.log(geometry.dims), [], [], []
    for place in places:
        order = place.order
        while len(order) > width and len(nodes.terms.within(order)) > _MOST_NODES:
            order = order[: max(width, len(order) * 3 // 4)]
        windows.append((place, order))
        sides = np.cumsum(logs[order] * [place.side[order], ~place.side[order]], axis=1).min(axis=0)
        radii = place.distances[len(order) - 1] + _FAR
        beyond = np.append(radii * place.crowd * logs.max(), np.inf)
        near = np.pad(sides[width:], (0, HORIZON - len(order)), constant_values=sides[-1])
        ranks.append(np.minimum(np.concatenate([near, beyond]), whole))
        far.append((radii, len(order), place.crowd))
    numbers = (np.array(x) for x in zip(*far, strict=True))
    rates = _rates(geometry, strengths)
    tails = _tails(
        both_sums(nodes, windows, strengths), cells, rates, np.arange(width, HORIZON + 1), *numbers
    )
    return jnp.stack([np.array(ranks), tails], axis=1)


@jax.jit
def _tails(
    paths: Weighted, cells: Cells, rates: Array, widths: Array, *far: Array
) -> Float[Array, "places shells"]:
    growth, opening = jnp.einsum("c,xck->xk", jnp.abs(cells).sum(axis=(0, 1)), rates)

    def one(data: tuple[Weighted, Array, Array, Array]) -> Array:
        both, radii, horizon, crowd = data

        def beyond(own: Weighted) -> AnyArray:
            total, rest = path_sums(own, cells)
            return (own.level[None] > jnp.minimum(widths, horizon)[:, None]) @ total + rest

        near = lax.map(beyond, both).min(axis=0)
        logs = (jnp.log(crowd * opening) + growth)[None] - (radii[:, None] + 1) * _KAPPA[None]
        return lax.cummin(jnp.clip(jnp.append(jnp.log(near), logs.min(axis=1)), -1e8, 0))

    return lax.map(one, (lax.stop_gradient(paths), *far))
