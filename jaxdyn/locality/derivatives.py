"""What a window leaves out of a derivative.

A node of zero strength closes every path through it, so the value's bound can be 0 in a window that
the first small change would leave. All that follows rests on B(h): the bound that holds for every
model whose nodes differ from the given ones by at most h times some weights.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float, Inexact

from jaxdyn.locality.cone import ERROR, Cone, Exposure, Windows
from jaxdyn.locality.geometry import Place
from jaxdyn.locality.nodes import frozen
from jaxdyn.locality.paths import Cells, Weighted, least_leaks
from jaxdyn.model.windows import groups_of
from jaxdyn.support.checks import (
    AnyArray,
    PrecisionWarning,
    array_module,
    eagerly,
    is_traced,
    known,
    warn,
)
from jaxdyn.support.guards import derivative_order, handle_of, no_derivative

# The sizes h of a change, in units of `action_unit`.
_CHANGES = np.array([1, 0.3, 0.1, 0.03, 1e-2, 1e-3, 1e-4, 1e-6, 1e-9, 1e-12, 0])
# The degrees of the polynomials through which a derivative is bounded. All are odd.
_DEGREES = np.unique(2 * np.floor(1.1 ** np.arange(180)) - 1)
# Cauchy's estimate overrates a derivative about so many times more than B(0) overrates the value.
SLACK = 10
# A drive of less action than this hardly shows the paths that more time opens.
_INSTANT = 0.03
# A group with more spans than this is a coupling that decays, and is taken to go on decaying.
_FEW_SPANS = 3


class Variation(NamedTuple):
    """One way in which the model may change: its amplitudes, its times or its strengths.

    Attributes:
        inputs: The traced arrays that make the change.
        weights: How far each node moves, where the one that moves most has 1.
        is_in_time: Whether it changes the times. However short a drive is, a large change of those
            is a whole radian, where that of an amplitude shrinks with the drive.
    """

    inputs: list[Array]
    weights: Float[AnyArray, " nodes"]
    is_in_time: bool = False


def _variations(cone: Cone, exposure: Exposure) -> list[Variation]:
    """The ways of which some derivative may be taken."""
    found, sizes, drive = [], _magnitude(cone.strengths), exposure.drive
    if is_traced(drive.coefficients) and drive.n_controls:
        found.append(Variation([drive.coefficients], _relative(sizes[:, 1:]).max(axis=1)))
    if clocks := [x for x in (drive.edges, exposure.times) if x is not None and is_traced(x)]:
        # An interval of no length counts too, since it may open.
        amplitudes = _magnitude(frozen([drive.coefficients])[0]).sum(axis=1).max(axis=0)
        rates = sizes[:, 0] + sizes[:, 1:] @ amplitudes
        found.append(Variation(clocks, _relative(rates), is_in_time=True))
    numbers = [x for x in jax.tree.leaves(cone.model) if is_traced(x)]
    if numbers:
        found.append(Variation(numbers, _weights_of_strengths(cone)))
    return found


def _magnitude(x: AnyArray) -> AnyArray:
    return array_module(x).abs(x)


def _relative(sizes: Float[AnyArray, "nodes *parts"]) -> Float[AnyArray, "nodes *parts"]:
    largest = sizes.max(axis=0, initial=0)
    return sizes / (largest + (largest == 0))


def _weights_of_strengths(cone: Cone) -> Float[AnyArray, " nodes"]:
    """1 for each node with a traced term, whatever its strength is now."""
    nodes = cone.geometry.nodes
    weights: AnyArray = np.zeros(len(nodes.sites))
    for (_, group), start in zip(groups_of(cone.model), nodes.terms.starts, strict=False):
        if not is_traced(group):
            continue
        members = nodes.node_of[start : start + len(group.supports)]
        spans, span_of = np.unique(cone.geometry.spans[members], return_inverse=True)
        own: AnyArray = np.ones(len(members))
        if len(spans) > _FEW_SPANS:
            sizes = _magnitude(frozen([group.strength])[0])
            largest = _relative(_raised(np.zeros(len(spans)), span_of, sizes))
            own = (largest + (largest.max() == 0))[span_of]
        weights = _raised(weights, members, own)
    return weights


def _raised(values: AnyArray, index: np.ndarray, least: AnyArray) -> AnyArray:
    """`values`, raised to `least` at `index`. They stay on the host if they are there."""
    if not (isinstance(values, np.ndarray) and isinstance(least, np.ndarray)):
        return jnp.asarray(values).at[index].max(least)
    np.maximum.at(values := values.copy(), index, least)
    return values


@jax.jit
def action_unit(strengths: Float[AnyArray, "nodes parts"], cells: Cells) -> Float[Array, ""]:
    """A large change in ∫‖node‖dt: that of the strongest node, but no more than a radian."""
    return jnp.clip(jnp.max(jnp.abs(strengths) @ jnp.abs(cells).sum((0, 1)), initial=0), 1e-3, 1)


@jax.jit
def amplitude_unit(strengths: Float[AnyArray, "nodes parts"], cells: Cells) -> Float[Array, ""]:
    """The change of all controls that moves the node most driven by one `action_unit`."""
    strongest = jnp.max(jnp.abs(strengths[:, 1:]).sum(axis=1), initial=0) * cells[:, 0, 0].sum()
    return action_unit(strengths, cells) / jnp.where(strongest > 0, strongest, 1)


@jax.jit
def _inflated(paths: Weighted, cells: Cells, actions: Array) -> Float[Array, "changes windows"]:
    """The bounds when the last column of strengths acts too, with each of these ∫dt."""
    widths = cells[:, 0, 0]
    shares = jnp.where(widths.sum() > 0, widths / widths.sum(), 1 / len(widths))
    wider = jnp.pad(cells, ((0, 0), (0, 1), (0, 1)))
    return lax.map(lambda h: least_leaks(paths, wider.at[:, -1, -1].set(h * shares)), actions)


def _paths(cone: Cone, windows: Windows, weights: Float[AnyArray, " nodes"]) -> Weighted:
    xp = jnp if is_traced((cone.strengths, weights)) else np
    return cone.paths(windows, xp.column_stack([cone.strengths, weights]))


@jax.jit
def _changed_bounds(paths: Weighted, strengths: Array, cells: Cells) -> Array:
    return _inflated(paths, cells, action_unit(strengths, cells) * _CHANGES)


def _bounds_after_changes(
    cone: Cone, windows: Windows, cells: Cells, weights: Float[AnyArray, " nodes"]
) -> Float[AnyArray, "changes windows"]:
    """B(h) for each of `_CHANGES`."""
    paths = _paths(cone, windows, weights)
    return frozen([eagerly(_changed_bounds, paths, cone.strengths, cells)])[0]


def _estimate(
    bounds: Float[AnyArray, "changes windows"], order: int
) -> Float[AnyArray, " windows"]:
    """Cauchy's estimate of a Taylor coefficient of B, a series in h with no negative term."""
    return (bounds[:-1] / _CHANGES[:-1, None] ** order).min(axis=0)


def _unit(cone: Cone, cells: Cells) -> Float[AnyArray, ""]:
    return frozen([eagerly(action_unit, cone.strengths, cells)])[0]


def _moving(cone: Cone, exposure: Exposure) -> tuple[int, Float[AnyArray, " nodes"]]:
    """The order of the derivative that is seen to be taken, and the weights of what it moves."""
    order, weights, is_in_time = 0, np.zeros(len(cone.strengths)), False
    for variation in _variations(cone, exposure):
        if own := derivative_order(variation.inputs):
            order, weights = max(order, own), np.maximum(weights, variation.weights)
            is_in_time |= variation.is_in_time
    return order, weights / _unit(cone, exposure.cells) if is_in_time else weights


def width_for(
    cone: Cone,
    places: Sequence[Place],
    exposure: Exposure,
    error: float | None,
    given: int | None,
    amplitudes: float,
    *,
    least: int = 2,
    scale: ArrayLike = 1.0,
) -> int:
    """As `Cone.width`, and wider if a derivative that is being taken needs that to meet `error`."""
    cells = exposure.cells
    width = cone.width(places, cells, error, given, amplitudes, least=least, scale=scale)
    if given is not None:
        return width
    order, weights = _moving(cone, exposure)
    if not order:
        return width
    allowed, factor = (float(x) for x in frozen([ERROR if error is None else error, scale]))

    def estimate(width: int) -> float:
        bounds = _bounds_after_changes(cone, [(at, width) for at in places], cells, weights)
        return factor * float(_estimate(bounds, order).max()) / SLACK**order

    if estimate(width) <= allowed:
        return width
    # A reverse pass takes about four times the memory.
    widest = max(min(cone.widest(place, amplitudes / 4) for place in places), width)
    if estimate(widest) <= allowed:
        return next(x for x in range(width + 1, widest + 1) if estimate(x) <= allowed)
    width = min(width + 2 * order, widest)
    warn(
        f"No window that fits memory holds this derivative to error=. That of {width} sites is "
        f"good to about {estimate(width):.1g}. Raise error=.",
        PrecisionWarning,
    )
    return width


def _is_too_narrow(bounds: Float[AnyArray, "changes windows"], order: int) -> AnyArray:
    """Whether the derivative's error is far over the value's, and large enough to matter."""
    estimate, matters = _estimate(bounds, order), (bounds[0] / 5).clip(1e-3, 1e-2)
    return (estimate > 100**order * bounds[-1]) & (estimate > matters)


def guarded(
    values: Inexact[Array, "windows *shape"], cone: Cone, windows: Windows, exposure: Exposure
) -> Inexact[Array, "windows *shape"]:
    """`values` from windows of a width that the user gave.

    A derivative that its window cannot hold comes with a warning, or is NaN if numbers are traced.
    """
    cells = exposure.cells
    for inputs, weights, is_in_time in _variations(cone, exposure):
        if is_in_time:
            unit = _unit(cone, cells)
            weights = weights / (jnp if is_traced(unit) else np).where(unit < _INSTANT, unit, 1)
        bounds = _bounds_after_changes(cone, windows, cells, weights)
        if known(bounds) is None:
            shape = (-1, *[1] * (values.ndim - 1))
            first, second = (_is_too_narrow(bounds, n).reshape(shape) for n in (1, 2))
            values += no_derivative(
                jnp.broadcast_to(handle_of(inputs), values.shape), first, second
            )
        elif any(_is_too_narrow(bounds, n + 1).any() for n in range(derivative_order(inputs))):
            warn(
                f"A window of {windows[0][1]} sites holds the value, but not its derivative: a "
                "small change opens paths out of it. Pass a larger width=, or error= in its place.",
                PrecisionWarning,
            )
    return values


def _slope(bounds: Array, changes: Array, rate: Array) -> Array:
    """A bound on ‖g'(0)‖, if ‖g(s)‖ ≤ bounds[i] for |s| ≤ changes[i], and ‖g⁽ᵐ⁾‖ ≤ 2 rateᵐ.

    Interpolate g at the n + 1 extrema of the Chebyshev polynomial T_n on [−h, h], with n odd. The
    slope of the interpolant at 0 is at most n B(h)/h, as in Bernstein's inequality. It differs
    from g'(0) by at most 2^(1−n) h^(n+1) ‖g⁽ⁿ⁺²⁾‖/(n + 2)!, by the Hermite–Genocchi formula.
    """
    n, h = _DEGREES[:, None], changes[None]
    remainder = 8 * rate * jnp.exp((n + 1) * jnp.log(rate * h / 2) - gammaln(n + 3))
    return jnp.min(n * bounds[None] / h + remainder)


@jax.jit
def _slopes(
    paths: Weighted, strengths: Array, cells: Cells, inside: Array, whole: Array, partial: Array
) -> Float[Array, " windows"]:
    """The bounds of nested windows, of which those that leave out some site are `partial`.

    `inside` is the sum of the weights of each window's nodes, and `whole` that of all nodes.
    """
    duration = cells[:, 0, 0].sum()
    changes = _CHANGES[:-1] * amplitude_unit(strengths, cells)
    bounds = _inflated(paths, cells, changes * duration).T
    # W = U_0† U, and each of the two changes at a rate of ∫‖δH‖dt at most. That of the whole
    # lattice is large, so it pays to go by way of a larger window, whose own bound is small.
    direct = jax.vmap(lambda own: _slope(own, changes, 2 * duration * whole))(bounds)
    direct = jnp.where(partial, direct, 0)

    def by_way_of(larger: Array) -> Array:
        rate = 2 * duration * inside[larger]
        steps = jax.vmap(lambda own: _slope(own + bounds[larger], changes, rate))(bounds)
        return jnp.where(jnp.arange(len(bounds)) < larger, steps + direct[larger], jnp.inf)

    return jnp.minimum(direct, lax.map(by_way_of, jnp.arange(len(bounds))).min(axis=0))


def derivative_bounds(
    cone: Cone, place: Place, widths: Sequence[int], cells: Cells
) -> Float[Array, " widths"]:
    """Bounds on ‖∂(W − W_window)‖ along any change of the controls with |δu_c(t)| ≤ 1.

    The widths ascend.
    """
    nodes, weights = cone.geometry.nodes, _magnitude(cone.strengths[:, 1:]).sum(axis=1)
    nested = [*widths, min(2 * widths[-1] + 8, len(place.order))]
    xp = jnp if is_traced(weights) else np
    inside = xp.array([weights[nodes.touching(place.order[:n])].sum() for n in nested])
    partial = np.array(nested) < len(cone.geometry.dims)
    paths = _paths(cone, [(place, n) for n in nested], weights)
    return eagerly(_slopes, paths, cone.strengths, cells, inside, weights.sum(), partial)[:-1]
