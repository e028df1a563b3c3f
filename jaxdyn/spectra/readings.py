"""The measures of one `Spectrum`, under `jit`. An answer that the floor leaves open is NaN."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdyn.spectra import margins
from jaxdyn.spectra.margins import ABSOLUTE_MARGIN, RELATIVE_MARGIN, unless
from jaxdyn.spectra.renyi import bounds_with_rest, entropy, entropy_bounds, with_pool
from jaxdyn.support.bound import NOISE
from jaxdyn.support.checks import require_float64
from jaxdyn.support.pytrees import Tree

if TYPE_CHECKING:
    from jaxdyn.spectra.spectrum import Spectrum


@eqx.filter_jit
def each_of(
    measure: Callable[..., Tree], spectra: "Spectrum", queries: Array, *options: Array
) -> Tree:
    """`measure` of every spectrum of a stack at every query."""
    require_float64()

    def function(spectrum: "Spectrum", query: Array) -> Tree:
        return measure(spectrum, query, *options)

    for _ in range(queries.ndim):
        function = jax.vmap(function, (None, 0))
    for _ in range(spectra.floor.ndim):
        function = jax.vmap(function, (0, None))
    return function(spectra, queries)


def _squared_tails(spectrum: "Spectrum") -> tuple[Float[Array, " n"], Bool[Array, " n"], Array]:
    """Each ε_D² that is known, which of them are noise, and the weight that the noise gains."""
    weights, gains = spectrum.values**2 + spectrum._spread, spectrum._spread
    if (rest := spectrum._rest) is not None:
        gain = 0.0 if spectrum._rest_spread is None else spectrum._rest_spread
        weights, gains = jnp.append(weights, rest), jnp.append(gains, gain)
    squares = lax.cumsum(weights, reverse=True)
    noise = squares <= spectrum._noise_level**2
    return squares, noise, jnp.where(noise, lax.cumsum(gains, reverse=True), 0)


def tail_of(spectrum: "Spectrum", rank: Array) -> tuple[Array, Array]:
    """The tail, and whether it lies beneath the floor."""
    squares, noise, gained = _squared_tails(spectrum)
    listed, top = rank < len(squares), spectrum.values[0]
    # A tail that begins among the zeros has a kink.
    zero = margins.root_of_zero(gained[rank] * listed, ~listed | (rank <= jnp.sum(~noise)))
    tail = jnp.where(noise[rank] | ~listed, zero, jnp.sqrt(jnp.where(noise, 1, squares)[rank]))
    exact = spectrum._exhausts(rank)
    vague = ~exact & ~(spectrum.floor <= ABSOLUTE_MARGIN * spectrum._norm) & (top != 0)
    vague |= ~exact & ~listed & spectrum._shortened
    return unless(vague | (rank < 0), tail, top), ~exact & (tail <= spectrum._lowest_floor)


def log_tail_of(spectrum: "Spectrum", rank: Array) -> Array:
    squares = _squared_tails(spectrum)[0]
    listed = rank < len(squares)
    least = spectrum._lowest_floor / jnp.where(spectrum._coarse, RELATIVE_MARGIN, 1)
    sound = listed & (squares[rank] > least**2) & (rank >= 0)
    log = jnp.where(sound, jnp.log(jnp.where(sound, squares[rank], 1)) / 2, -jnp.inf)
    return unless(~sound & ~spectrum._exhausts(rank), log, spectrum.values[0])


def _open_count(spectrum: "Spectrum", eps: Array, each: Callable[[Array], Array]) -> Array:
    """Whether the floor leaves open a count, to which `each` tail adds more as it grows."""
    squares, noise, _ = lax.stop_gradient(_squared_tails(spectrum))
    floors = spectrum._floor_at(jnp.sqrt(squares))
    low, high = (
        each(jnp.where(noise, 0, jnp.maximum(jnp.sqrt(squares) + sign * floors, 0))).sum()
        for sign in (-1, 1)
    )
    vague = spectrum._coarse & (high - low > jnp.maximum(RELATIVE_MARGIN * low, 1))
    # The tails beyond the list are anywhere between zero and the last one.
    unseen = float(spectrum._unlisted - 1) * each(spectrum._rest_norm)
    vague |= spectrum._shortened & (unseen > ABSOLUTE_MARGIN)
    return vague | ~(eps > spectrum._lowest_floor) | ~jnp.isfinite(squares[0])


def rank_of(spectrum: "Spectrum", eps: Array) -> Array:
    rank = jnp.sum(jnp.sqrt(_squared_tails(spectrum)[0]) > eps)
    return jnp.where(_open_count(spectrum, eps, lambda tails: tails > eps), -1, rank)


def soft_rank_of(spectrum: "Spectrum", eps: Array, width: Array) -> Array:
    def shares(logs: Array) -> Array:
        return jax.nn.sigmoid((logs - jnp.log(eps)) / width)

    squares, noise, gained = _squared_tails(spectrum)
    rank = jnp.sum(jnp.where(noise, 0, shares(jnp.log(jnp.where(noise, 1, squares)) / 2)))
    # A tail of zero that gains weight counts as (ε_D/ε)^(1/width). Where the slope of that in the
    # weight is infinite, its slope at the level of rounding stands in.
    least = jnp.maximum(spectrum._noise_level, 1e-150)
    slope = lax.stop_gradient(jnp.where(width < 0.5, 0, shares(jnp.log(least)) / least**2))
    rank += slope * gained.sum()
    open_ = _open_count(spectrum, eps, lambda tails: shares(jnp.log(tails)))
    return unless(open_, rank, spectrum.values[0])


def renyi_of(spectrum: "Spectrum", alpha: Array) -> tuple[Array, Array, Array]:
    """The entropy, the distance between its bounds, and whether it has a kink."""
    kept = spectrum.values > spectrum._noise_level
    estimate = entropy(spectrum.values, kept, alpha, spectrum._spread)
    if spectrum._rest is not None:
        # The rest counts as the fewest values that can hold it, unless it is noise.
        counts = spectrum._rest_norm > spectrum._noise_level
        rest, last = jnp.where(counts, spectrum._rest, 1), jnp.where(counts, spectrum.values[-1], 1)
        weight = rest / (rest + jnp.sum(spectrum.values**2 + spectrum._spread))
        pooled = with_pool(estimate, weight, jnp.maximum(jnp.log(rest / last**2), 0), alpha)
        estimate = jnp.where(counts, pooled, estimate)
    lower, upper = renyi_bounds_of(*lax.stop_gradient((spectrum, alpha)))
    # What a window or count= leaves out is not rounding noise.
    partial = spectrum._shortened | (spectrum._shells is not None and spectrum.floor > NOISE)
    open_ = margins.too_wide(lower, upper, spectrum._coarse | partial) | jnp.isnan(estimate)
    values = (
        spectrum.values
        if spectrum._rest is None
        else jnp.append(spectrum.values, spectrum._rest_norm)
    )
    kinked = (alpha <= 0.5) & margins.has_gap_to_zeros(values, spectrum._noise_level)
    return unless(open_, estimate, spectrum.values[0]), upper - lower, kinked


def renyi_bounds_of(spectrum: "Spectrum", alpha: Array) -> tuple[Array, Array]:
    margin = spectrum.floors + spectrum._relative * spectrum.values
    if spectrum._rest is None:
        return entropy_bounds(spectrum.values, margin, alpha, spectrum._log_size, spectrum._shells)
    rest = spectrum._rest_norm
    slack = spectrum._floor_at(rest[None])[0] + spectrum._relative * rest
    log_count = spectrum._log_size or math.log(spectrum._unlisted)
    return bounds_with_rest(spectrum.values, margin, rest, slack, log_count, alpha)
