"""Schmidt spectra, and the measures that are read from them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxdyn._checks import PrecisionWarning, known, numbers, positive, require_float64, warn
from jaxdyn._printing import brief, counted, largest, stack_of
from jaxdyn.model.stacks import Stackable, unchecked
from jaxdyn.spectra import margins
from jaxdyn.spectra.margins import ABSOLUTE_MARGIN, COARSE, NOISE, RELATIVE_MARGIN, unless
from jaxdyn.spectra.renyi import (
    bounds_with_rest,
    checked_orders,
    entropy,
    entropy_bounds,
    with_pool,
)

SOFT_WIDTH = 0.5
_MIXED = (
    " The spectrum of a density matrix is its operator entanglement. For the entropy of a "
    "subsystem use entropy(reduced(rho, sites))."
)


class Spectrum(Stackable):
    """Schmidt values λ, descending, with the floor that bounds their errors.

    A question that the floor leaves open raises a `PrecisionError`. Under `jit` or `vmap` nothing
    can be raised, so the answer and its derivatives are NaN, or −1 for a rank. A floor above 1e-9
    of the norm is *coarse*: it leaves an entropy or a tail open by more than 0.01, and a log tail
    or a rank by more than a tenth. Ranks, errors and orders may be arrays; their axes follow those
    of a stack of spectra. With `count=`, so is an answer that the values left out leave open: a
    rank at all, and an entropy or a soft rank by more than 0.01.

    Args:
        values: Descending Schmidt values, of shape (*batch, n).
        floor: A bound on their errors, of shape (*batch,).
        spread, relative: For the library's own use.

    Attributes:
        values: The Schmidt values. Their squares are the weights.
        floor: A bound on the absolute error of each value. Values computed at extended precision
            are rounded to float64, which adds a relative error of at most 1e-9.

    >>> spectrum = Spectrum([0.8, 0.6], 1e-15)
    >>> spectrum, float(spectrum.tail(1))
    (Spectrum([0.8, 0.6], 2 values, floor 1e-15), 0.6)
    """

    values: Float[Array, "*batch n"]
    floor: Float[Array, "*batch"]
    _spread: Float[Array, "*batch n"]
    _relative: float = eqx.field(static=True)
    # Values beneath both the floor and this share of the norm are rounding noise.
    _noise: float = eqx.field(static=True, default=NOISE)
    # For a truncated state: the log of its true number of values. Those that are zero or not
    # listed have a norm within the floor, all together.
    _log_size: float | None = eqx.field(static=True, default=None)
    # What lowers the floor, where more digits do not.
    _cure: str | None = eqx.field(static=True, default=None)
    # With count=: the summed squares of the values that follow the list, and their number.
    _rest: Float[Array, "*batch"] | None = None
    _unlisted: int = eqx.field(static=True, default=0)
    # For a light cone: the log rank at the end of each shell, and the log tail at its start.
    _shells: Float[Array, "*batch 2 shells"] | None = None
    # Whether it is that of a density matrix, taken as an operator.
    _mixed: bool = eqx.field(static=True, default=False)

    def __init__(
        self,
        values: ArrayLike,
        floor: ArrayLike,
        spread: Array | None = None,
        relative: float = 0.0,
        *,
        _noise: float = NOISE,
        _log_size: float | None = None,
        _cure: str | None = None,
        _rest: Array | None = None,
        _unlisted: int = 0,
        _shells: Array | None = None,
    ):
        require_float64()
        self.values, self.floor = jnp.asarray(values, float), jnp.asarray(floor, float)
        self._mixed = False
        self._spread = jnp.zeros_like(self.values) if spread is None else spread
        self._relative, self._noise, self._log_size, self._cure = relative, _noise, _log_size, _cure
        self._rest, self._unlisted, self._shells = _rest if _unlisted else None, _unlisted, _shells

    def __repr__(self) -> str:
        size = stack_of(self.floor) + counted(self.values.shape[-1], "value")
        kind = ", operator entanglement of a density matrix" * self._mixed
        return f"Spectrum({brief(self.values)}, {size}, floor {largest(self.floor)}{kind})"

    @property
    def _stack(self) -> tuple[int, ...]:
        return self.floor.shape

    def tail(self, rank: ArrayLike) -> Float[Array, "..."]:
        """ε_D = sqrt(Σ_{s>D} λ_s²), the norm lost by keeping the `rank` largest values.

        Its absolute error is within the floor. A tail beneath the floor comes with a warning, and
        is 0 if it is rounding noise.
        """
        tails, sunk = _each(_tail, self, _checked_ranks(rank))
        self._refuse(jnp.isnan(tails), f"tail({rank})")
        if (flags := known(sunk)) is not None and flags.any():
            message = f"{self._explain(f'tail({rank})')} Rounding noise counts as 0."
            warn(message, PrecisionWarning)
        return tails

    def log_tail(self, rank: ArrayLike) -> Float[Array, "..."]:
        """ln ε_D, the log of the norm lost by keeping the `rank` largest Schmidt values.

        Smooth wherever λ_D > λ_{D+1}; ties elsewhere in the spectrum do not matter.
        """
        logs = _each(_log_tail, self, _checked_ranks(rank))
        self._refuse(jnp.isnan(logs), f"log_tail({rank})")
        return logs

    def rank(self, eps: ArrayLike) -> Int[Array, "..."]:
        """D_ε = min{D : ε_D ≤ ε}, the fewest values that leave an error of at most `eps`."""
        errors = checked_errors(eps)
        ranks = _each(_rank, self, errors)
        self._refuse(ranks < 0, f"rank({eps})", errors)
        return ranks

    def soft_rank(self, eps: ArrayLike, width: ArrayLike = SOFT_WIDTH) -> Float[Array, "..."]:
        """Σ_D sigmoid(ln(ε_D/ε) / width): a smooth count that tends to D_ε as `width` → 0."""
        errors = checked_errors(eps)
        ranks = _each(_soft_rank, self, errors, positive(width, "width"))
        self._refuse(jnp.isnan(ranks), f"soft_rank({eps})", errors)
        return ranks

    def renyi(self, alpha: ArrayLike) -> Float[Array, "..."]:
        """E_α = ln(Σ p^α)/(1 − α) of the normalised weights p, for α in [0, ∞].

        Rounding noise counts as zero. At small α that can matter: `renyi_bounds` says how much,
        and outside `jit` a warning is given if it is more than 1e-3.
        """
        entropies, gaps = _each(_renyi, self, checked_orders(alpha))
        self._refuse(jnp.isnan(entropies), f"renyi({alpha})")
        margins.flag_gap(gaps, alpha, lambda: self._advice() + _MIXED * self._mixed)
        return entropies

    def renyi_bounds(self, alpha: ArrayLike) -> tuple[Float[Array, "..."], ...]:
        """A lower and an upper bound on the true E_α, whatever lies beneath the floor."""
        return _each(_renyi_bounds, self, checked_orders(alpha))

    @property
    def _norm(self) -> Float[Array, "*batch"]:
        listed = jnp.linalg.norm(lax.stop_gradient(self.values), axis=-1)
        return listed if self._rest is None else jnp.hypot(listed, self._rest_norm)

    @property
    def _rest_norm(self) -> Float[Array, "*batch"]:
        return jnp.zeros(()) if self._rest is None else jnp.sqrt(lax.stop_gradient(self._rest))

    @property
    def _shortened(self) -> Bool[Array, "*batch"]:
        """Whether `count=` has left out more than the floor hides."""
        return self._rest_norm > self.floor

    @property
    def _coarse(self) -> Bool[Array, "*batch"]:
        return self.floor > COARSE * self._norm

    @property
    def _noise_level(self) -> Float[Array, "*batch"]:
        return jnp.minimum(self.floor, self._noise * self._norm)

    def _exhausts(self, rank: Any) -> Bool[Array, ""]:
        """Whether the true spectrum has no more than `rank` values."""
        size = self.values.shape[-1] + self._unlisted
        return (rank >= size) & (self._log_size is None or self._log_size < math.log(size + 0.5))

    def _refuse(self, open_: Array, question: str, depth: Array | None = None) -> None:
        margins.refuse(open_, lambda: self._explain(question, depth) + _MIXED * self._mixed)

    def _explain(self, question: str, depth: Array | None = None) -> str:
        values, floor = np.asarray(known(self.values)), np.max(np.asarray(known(self.floor)))
        if np.isnan(floor) or not np.isfinite(values).all():
            return f"{question} has no answer: the state is not finite."
        if not values.any(axis=-1).all():
            return f"{question} has no answer: the state is zero. Check the start and the model."
        if np.any(known(self._shortened)):
            return (
                f"{question} is left open by the {values.shape[-1]} values that are listed, and "
                f"their floor of {floor:.1g}. {self._advice()}"
            )
        where = "is left open by" if np.any(known(self._coarse)) else "is below"
        return f"{question} {where} this spectrum's floor of {floor:.1g}. {self._advice(depth)}"

    def _advice(self, depth: Array | None = None) -> str:
        if np.any(known(self._shortened)):
            return "Raise count=, or leave it out."
        if self._cure is not None:
            return self._cure
        floor = np.max(np.asarray(known(self.floor)))
        target = min(floor, 1e-12) * 1e-12 if depth is None else np.min(np.asarray(known(depth)))
        digits = f"digits={margins.more_digits(target)} to evolve()."
        if np.any(known(self._coarse)):
            return f"That is the state's .error: lower any tolerance=, or pass {digits}"
        return f"Pass {digits}"


def changed(spectrum: Spectrum, **fields: Any) -> Spectrum:
    """A copy with other values in some fields."""
    return unchecked(Spectrum, **vars(spectrum) | fields)


def of_an_operator(spectrum: Spectrum) -> Spectrum:
    """The spectrum, marked as the operator entanglement of a density matrix."""
    return changed(spectrum, _mixed=True)


def shortened(spectrum: Spectrum, count: int) -> Spectrum:
    """The `count` largest values of a whole spectrum, with the weight of the rest."""
    values, spread = spectrum.values, spectrum._spread
    if count >= values.shape[-1]:
        return spectrum
    return changed(
        spectrum,
        values=values[..., :count],
        _spread=spread[..., :count],
        _rest=jnp.sum((values**2 + spread)[..., count:], axis=-1),
        _unlisted=values.shape[-1] - count,
    )


def padded(spectrum: Spectrum, length: int) -> Spectrum:
    """The spectrum, filled up with zeros to so many values."""
    widths = [(0, 0)] * spectrum.floor.ndim + [(0, length - spectrum.values.shape[-1])]
    values, spread = (jnp.pad(x, widths) for x in (spectrum.values, spectrum._spread))
    return changed(spectrum, values=values, _spread=spread)


def stacked(spectra: Sequence[Spectrum]) -> Spectrum:
    """Spectra of one kind, padded with zeros, along a new last axis of their stack."""
    longest, axis = max(x.values.shape[-1] for x in spectra), spectra[0].floor.ndim
    shared = {
        "_log_size": max((x._log_size for x in spectra if x._log_size is not None), default=None),
        "_unlisted": max(x._unlisted for x in spectra),
        "_cure": spectra[0]._cure,
    }

    def alike(x: Spectrum) -> Spectrum:
        rest = 0 * x.floor if x._rest is None and shared["_unlisted"] else x._rest
        return changed(padded(x, longest), _rest=rest, **shared)

    return jax.tree.map(lambda *xs: jnp.stack(xs, axis), *map(alike, spectra))


def _checked_ranks(rank: ArrayLike) -> Int[Array, "*rank"]:
    value = known(rank)
    ranks = jnp.asarray(rank)
    if not jnp.issubdtype(ranks.dtype, jnp.integer) or (value is not None and (value < 0).any()):
        raise ValueError(f"rank must be a whole number, zero or more; got {rank}.")
    return ranks


def checked_errors(eps: ArrayLike) -> Float[Array, "*eps"]:
    """`eps` as an array of errors above zero."""
    errors = numbers(eps, "eps", real=True)
    if (value := known(errors)) is not None and (value <= 0).any():
        raise ValueError(f"eps must be above zero, got {eps}.")
    return errors


@eqx.filter_jit
def _each(measure: Callable[..., Any], spectra: Spectrum, queries: Array, *options: Array) -> Any:
    """`measure` of every spectrum of a stack at every query."""
    require_float64()

    def function(spectrum: Spectrum, query: Array) -> Any:
        return measure(spectrum, query, *options)

    for _ in range(queries.ndim):
        function = jax.vmap(function, (None, 0))
    for _ in range(spectra.floor.ndim):
        function = jax.vmap(function, (0, None))
    return function(spectra, queries)


def _squared_tails(spectrum: Spectrum) -> tuple[Float[Array, " n"], Bool[Array, " n"], Array]:
    """Each ε_D² that is known, which of them are noise, and the weight that the noise gains."""
    weights, gains = spectrum.values**2 + spectrum._spread, spectrum._spread
    if (rest := spectrum._rest) is not None:
        weights, gains = jnp.append(weights, rest), jnp.append(gains, _gain(rest))
    squares = lax.cumsum(weights, reverse=True)
    noise = squares <= spectrum._noise_level**2
    return squares, noise, jnp.where(noise, lax.cumsum(gains, reverse=True), 0)


def _gain(weight: Array) -> Array:
    """Zero, with the derivatives of `weight`."""
    return weight - lax.stop_gradient(weight)


def _tail(spectrum: Spectrum, rank: Array) -> tuple[Array, Array]:
    """The tail, and whether it lies beneath the floor."""
    squares, noise, gained = _squared_tails(spectrum)
    listed, top = rank < len(squares), spectrum.values[0]
    # A tail that begins among the zeros has a kink.
    zero = margins.root_of_zero(gained[rank] * listed, ~listed | (rank <= jnp.sum(~noise)))
    tail = jnp.where(noise[rank] | ~listed, zero, jnp.sqrt(jnp.where(noise, 1, squares)[rank]))
    exact = spectrum._exhausts(rank)
    vague = ~exact & ~(spectrum.floor <= ABSOLUTE_MARGIN * spectrum._norm) & (top != 0)
    vague |= ~exact & ~listed & spectrum._shortened
    return unless(vague | (rank < 0), tail, top), ~exact & (tail <= spectrum.floor)


def _log_tail(spectrum: Spectrum, rank: Array) -> Array:
    squares = _squared_tails(spectrum)[0]
    listed = rank < len(squares)
    least = spectrum.floor / jnp.where(spectrum._coarse, RELATIVE_MARGIN, 1)
    sound = listed & (squares[rank] > least**2) & (rank >= 0)
    log = jnp.where(sound, jnp.log(jnp.where(sound, squares[rank], 1)) / 2, -jnp.inf)
    return unless(~sound & ~spectrum._exhausts(rank), log, spectrum.values[0])


def _open_count(spectrum: Spectrum, eps: Array, each: Callable[[Array], Array]) -> Array:
    """Whether the floor leaves open a count, to which `each` tail adds more as it grows."""
    squares, noise, _ = lax.stop_gradient(_squared_tails(spectrum))
    low, high = (
        each(jnp.where(noise, 0, jnp.maximum(jnp.sqrt(squares) + sign * spectrum.floor, 0))).sum()
        for sign in (-1, 1)
    )
    vague = spectrum._coarse & (high - low > jnp.maximum(RELATIVE_MARGIN * low, 1))
    # The tails beyond the list are anywhere between zero and the last one.
    unseen = float(spectrum._unlisted - 1) * each(spectrum._rest_norm)
    vague |= spectrum._shortened & (unseen > ABSOLUTE_MARGIN)
    return vague | ~(eps > spectrum.floor) | ~jnp.isfinite(squares[0])


def _rank(spectrum: Spectrum, eps: Array) -> Array:
    rank = jnp.sum(jnp.sqrt(_squared_tails(spectrum)[0]) > eps)
    return jnp.where(_open_count(spectrum, eps, lambda tails: tails > eps), -1, rank)


def _soft_rank(spectrum: Spectrum, eps: Array, width: Array) -> Array:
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


def _renyi(spectrum: Spectrum, alpha: Array) -> tuple[Array, Array]:
    """The entropy, and the distance between its bounds."""
    kept = spectrum.values > spectrum._noise_level
    estimate = entropy(spectrum.values, kept, alpha, spectrum._spread)
    if spectrum._rest is not None:
        # The rest counts as the fewest values that can hold it, unless it is noise.
        counts = spectrum._rest_norm > spectrum._noise_level
        rest, last = jnp.where(counts, spectrum._rest, 1), jnp.where(counts, spectrum.values[-1], 1)
        weight = rest / (rest + jnp.sum(spectrum.values**2 + spectrum._spread))
        pooled = with_pool(estimate, weight, jnp.maximum(jnp.log(rest / last**2), 0), alpha)
        estimate = jnp.where(counts, pooled, estimate)
    lower, upper = _renyi_bounds(*lax.stop_gradient((spectrum, alpha)))
    # What a window or count= leaves out is not rounding noise.
    partial = spectrum._shortened | (spectrum._shells is not None and spectrum.floor > NOISE)
    open_ = margins.too_wide(lower, upper, spectrum._coarse | partial) | jnp.isnan(estimate)
    return unless(open_, estimate, spectrum.values[0]), upper - lower


def _renyi_bounds(spectrum: Spectrum, alpha: Array) -> tuple[Array, Array]:
    margin = spectrum.floor + spectrum._relative * spectrum.values
    if spectrum._rest is None:
        return entropy_bounds(spectrum.values, margin, alpha, spectrum._log_size, spectrum._shells)
    rest = spectrum._rest_norm
    slack = spectrum.floor + spectrum._relative * rest
    log_count = spectrum._log_size or math.log(spectrum._unlisted)
    return bounds_with_rest(spectrum.values, margin, rest, slack, log_count, alpha)
