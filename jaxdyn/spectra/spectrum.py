"""Schmidt spectra, and the measures that are read from them."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxdyn._checks import PrecisionError, PrecisionWarning, known, numbers, positive
from jaxdyn.spectra.renyi import checked_orders, entropy, entropy_bounds

# An entropy whose bounds are further apart than this is flagged.
ENTROPY_GAP = 1e-3
SOFT_WIDTH = 0.5


class Spectrum(eqx.Module):
    """Schmidt values λ, descending, with the floor beneath which they are noise.

    A question whose answer lies beneath the floor raises a `PrecisionError`. Under `jit` or `vmap`
    nothing can be raised, so the answer is NaN, or −1 for a rank. Ranks, errors and orders may be
    arrays; their axes follow those of a stack of spectra.

    Attributes:
        values: The Schmidt values. Their squares are the weights.
        floor: A bound on the absolute error of each value. Values computed at extended precision
            are rounded to float64, which adds a relative error of at most 1e-9.
    """

    values: Float[Array, "*batch n"]
    floor: Float[Array, "*batch"]
    _spread: Float[Array, "*batch n"]
    _relative: float = eqx.field(static=True)

    def __init__(
        self,
        values: ArrayLike,
        floor: ArrayLike,
        spread: Array | None = None,
        relative: float = 0.0,
    ):
        self.values, self.floor = jnp.asarray(values, float), jnp.asarray(floor, float)
        self._spread = jnp.zeros_like(self.values) if spread is None else spread
        self._relative = relative

    def tail(self, rank: ArrayLike) -> Float[Array, "..."]:
        """ε_D = sqrt(Σ_{s>D} λ_s²), the norm lost by keeping the `rank` largest values.

        Its absolute error is within the floor. A tail beneath the floor is 0, with a warning.
        """
        logs = _each(_log_tail, self, _checked_ranks(rank))
        sunk = jnp.isnan(logs) & _per_spectrum(jnp.isfinite(self.values[..., 0]), logs)
        if (flags := known(sunk)) is not None and flags.any():
            warnings.warn(self._beneath(f"tail({rank})") + " It counts as 0.", PrecisionWarning, 2)
        return jnp.exp(jnp.where(sunk, -jnp.inf, logs))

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

        Values beneath the floor count as zero. At small α they can matter: `renyi_bounds` says
        how much, and outside `jit` a warning is given if it is more than 1e-3.
        """
        entropies = _each(_renyi, self, checked_orders(alpha))
        if known(entropies) is not None:
            self._refuse(jnp.isnan(entropies), f"renyi({alpha}): every value")
            lower, upper = lax.stop_gradient(self).renyi_bounds(lax.stop_gradient(alpha))
            if (gap := known(jnp.max(upper - lower, initial=0))) is not None and gap > ENTROPY_GAP:
                warnings.warn(
                    f"Values beneath this spectrum's floor could raise renyi({alpha}) by up to "
                    f"{gap:.2g}. See renyi_bounds(), or pass more digits= to evolve().",
                    PrecisionWarning,
                    stacklevel=2,
                )
        return entropies

    def renyi_bounds(self, alpha: ArrayLike) -> tuple[Float[Array, "..."], ...]:
        """A lower and an upper bound on the true E_α, whatever lies beneath the floor."""
        return _each(_renyi_bounds, self, checked_orders(alpha))

    def _refuse(self, unsound: Array, question: str, depth: Array | None = None) -> None:
        if (flags := known(unsound)) is not None and flags.any():
            raise PrecisionError(self._beneath(question, depth))

    def _beneath(self, question: str, depth: Array | None = None) -> str:
        floor = np.max(np.asarray(known(self.floor)))
        if not np.isfinite(floor):
            return f"{question} has no answer: the state is not finite."
        target = floor * 1e-12 if depth is None else np.min(np.asarray(known(depth)))
        digits = math.ceil(-math.log10(max(target, 1e-300))) + 4
        return (
            f"{question} is below this spectrum's floor of {floor:.1g}. "
            f"Pass digits={digits} to evolve()."
        )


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


def _per_spectrum(x: Array, like: Array) -> Array:
    return x.reshape(x.shape + (1,) * (like.ndim - x.ndim))


@eqx.filter_jit
def _each(measure: Callable[..., Any], spectra: Spectrum, queries: Array, *options: Array) -> Any:
    """`measure` of every spectrum of a stack at every query."""

    def function(spectrum: Spectrum, query: Array) -> Any:
        return measure(spectrum, query, *options)

    for _ in range(queries.ndim):
        function = jax.vmap(function, (None, 0))
    for _ in range(spectra.floor.ndim):
        function = jax.vmap(function, (0, None))
    return function(spectra, queries)


def _log_tails(spectrum: Spectrum) -> tuple[Float[Array, " n"], Array]:
    """ln ε_D for D = 0, …, n − 1, and which of them lie above the floor. The others hold 0."""
    squares = lax.cumsum(spectrum.values**2 + spectrum._spread, reverse=True)
    sound = squares > spectrum.floor**2
    return jnp.log(jnp.where(sound, squares, 1)) / 2, sound


def _log_tail(spectrum: Spectrum, rank: Array) -> Array:
    logs, sound = _log_tails(spectrum)
    # Multiplying by NaN spoils the gradient too, where selecting it would leave a sound-looking 0.
    poison = jnp.where((sound[rank] | (rank >= len(logs))) & (rank >= 0), 1, jnp.nan)
    return jnp.where(rank >= len(logs), -jnp.inf, logs[rank] * poison)


def _rank(spectrum: Spectrum, eps: Array) -> Array:
    tails = jnp.sqrt(lax.cumsum(spectrum.values**2, reverse=True))
    return jnp.where((eps > spectrum.floor) & jnp.isfinite(tails[0]), jnp.sum(tails > eps), -1)


def _soft_rank(spectrum: Spectrum, eps: Array, width: Array) -> Array:
    logs, sound = _log_tails(spectrum)
    count = jnp.sum(jnp.where(sound, jax.nn.sigmoid((logs - jnp.log(eps)) / width), 0))
    return count * jnp.where(_rank(spectrum, eps) >= 0, 1, jnp.nan)


def _renyi(spectrum: Spectrum, alpha: Array) -> Array:
    return entropy(spectrum.values, spectrum.values > spectrum.floor, alpha, spectrum._spread)


def _renyi_bounds(spectrum: Spectrum, alpha: Array) -> tuple[Array, Array]:
    margin = spectrum.floor + spectrum._relative * spectrum.values
    return entropy_bounds(spectrum.values, margin, alpha)
