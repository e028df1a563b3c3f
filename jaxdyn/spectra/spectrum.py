"""Schmidt spectra, and the measures that are read from them."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxdyn.spectra import margins, readings
from jaxdyn.spectra.base import BaseSpectrum, depth_of
from jaxdyn.spectra.margins import COARSE
from jaxdyn.spectra.renyi import checked_orders
from jaxdyn.support.bound import NOISE, Bound, pickled_bound
from jaxdyn.support.checks import (
    AnyArray,
    PrecisionWarning,
    known,
    numbers,
    positive,
    require_float64,
    warn,
)
from jaxdyn.support.printing import brief, counted, largest, stack_of
from jaxdyn.support.pytrees import Stackable, replaced

SOFT_WIDTH = 0.5
_MIXED = (
    " The spectrum of a density matrix is its operator entanglement. For the entropy of a "
    "subsystem use entropy(reduced(rho, sites))."
)


class Spectrum(BaseSpectrum, Stackable):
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
            are rounded to float64, which adds a relative error of at most 1e-9. The small values of
            a first-order state are known far better: see `floors`.
        error_is_estimate: Whether the floor rests on the estimated gap of a `ground_state`.
        bound: The floor as one object, with whether it is proved and certified.

    >>> spectrum = Spectrum([0.8, 0.6], 1e-15)
    >>> spectrum, float(spectrum.tail(1))
    (Spectrum([0.8, 0.6], 2 values, floor 1e-15), 0.6)
    """

    values: Float[Array, "*batch n"]
    bound: Bound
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
    # The summed spreads of the values that follow the list. They are part of `_rest` too.
    _rest_spread: Float[Array, "*batch"] | None = None
    # For a factored state: slopes and offsets, each of which bounds the error of a value or a tail.
    _lines: Float[Array, "*batch 2 lines"] | None = None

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
        _rest_spread: Array | None = None,
    ):
        require_float64()
        self.values = jnp.asarray(values, float)
        self.bound, self._mixed = Bound(jnp.asarray(floor, float), "each value"), False
        self._rest_spread, self._lines = _rest_spread if _unlisted else None, None
        self._spread = jnp.zeros_like(self.values) if spread is None else spread
        self._relative, self._noise, self._log_size, self._cure = relative, _noise, _log_size, _cure
        self._rest, self._unlisted, self._shells = _rest if _unlisted else None, _unlisted, _shells

    def __repr__(self) -> str:
        size = stack_of(self.floor) + counted(self.values.shape[-1], "value")
        kind = ", operator entanglement of a density matrix" * self._mixed
        if self._lines is not None:
            kind += f", falling to {largest(self._lowest_floor)}"
        return f"Spectrum({brief(self.values)}, {size}, {self.bound.in_words('floor')}{kind})"

    @staticmethod
    def _upgraded(fields: dict[str, object]) -> dict[str, object]:
        return fields | {"bound": pickled_bound(fields, "each value", "floor")}

    @property
    def floor(self) -> Float[Array, "*batch"]:
        """A bound on the absolute error of each value."""
        return self.bound.value

    @property
    def floors(self) -> Float[Array, "*batch n"]:
        """A bound on the error of each value. For a first-order state it falls with the value."""
        return self._floor_at(self.values)

    def _floor_at(self, sizes: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        """A bound on the error of values, or of tails, of these sizes."""
        floor = jnp.broadcast_to(self.floor[..., None], sizes.shape)
        if self._lines is None:
            return floor
        slopes, offsets = self._lines[..., :1, :], self._lines[..., 1:, :]
        return jnp.minimum(
            floor, jnp.min(slopes * lax.stop_gradient(sizes)[..., None] + offsets, axis=-1)
        )

    @property
    def _lowest_floor(self) -> Float[Array, "*batch"]:
        """The size at which a value is no larger than its floor."""
        return self._size_above_floor(1)

    def _size_above_floor(self, times: float) -> Float[Array, "*batch"]:
        """The least size that is so many times its floor."""
        if self._lines is None:
            return times * self.floor
        room, offsets = 1 / times - self._lines[..., 0, :], self._lines[..., 1, :]
        return jnp.minimum(
            times * self.floor, jnp.where(room <= 0, jnp.inf, offsets / room).min(axis=-1)
        )

    @property
    def error_is_estimate(self) -> bool:
        """Whether the floor rests on an estimate."""
        return self.bound.is_estimate

    @property
    def _stack(self) -> tuple[int, ...]:
        return self.floor.shape

    def tail(self, rank: ArrayLike) -> Float[Array, "..."]:
        """ε_D = sqrt(Σ_{s>D} λ_s²), the norm lost by keeping the `rank` largest values.

        Its absolute error is within the floor. A tail beneath the floor comes with a warning, and
        is 0 if it is rounding noise.
        """
        tails, sunk = readings.each_of(readings.tail_of, self, _checked_ranks(rank))
        self._refuse(jnp.isnan(tails), f"tail({rank})")
        if (flags := known(sunk)) is not None and flags.any():
            message = f"{self._explain(f'tail({rank})')} Rounding noise counts as 0."
            warn(message, PrecisionWarning)
        return tails

    def log_tail(self, rank: ArrayLike) -> Float[Array, "..."]:
        """ln ε_D, the log of the norm lost by keeping the `rank` largest Schmidt values.

        Smooth wherever λ_D > λ_{D+1}; ties elsewhere in the spectrum do not matter.
        """
        logs = readings.each_of(readings.log_tail_of, self, _checked_ranks(rank))
        self._refuse(jnp.isnan(logs), f"log_tail({rank})")
        return logs

    def rank(self, eps: ArrayLike) -> Int[Array, "..."]:
        """D_ε = min{D : ε_D ≤ ε}, the fewest values that leave an error of at most `eps`."""
        errors = checked_errors(eps)
        ranks = readings.each_of(readings.rank_of, self, errors)
        self._refuse(ranks < 0, f"rank({eps})", errors)
        return ranks

    def soft_rank(self, eps: ArrayLike, width: ArrayLike = SOFT_WIDTH) -> Float[Array, "..."]:
        """Σ_D sigmoid(ln(ε_D/ε) / width): a smooth count that tends to D_ε as `width` → 0."""
        errors = checked_errors(eps)
        ranks = readings.each_of(readings.soft_rank_of, self, errors, positive(width, "width"))
        self._refuse(jnp.isnan(ranks), f"soft_rank({eps})", errors)
        return ranks

    def renyi(self, alpha: ArrayLike) -> Float[Array, "..."]:
        """E_α = ln(Σ p^α)/(1 − α) of the normalised weights p, for α in [0, ∞].

        Rounding noise counts as zero. At small α that can matter: `renyi_bounds` says how much,
        and outside `jit` a warning is given if it is more than 1e-3.
        """
        orders = checked_orders(alpha)
        entropies, gaps, kinked = readings.each_of(readings.renyi_of, self, orders)
        self._refuse(jnp.isnan(entropies), f"renyi({alpha})")
        margins.flag_gap(gaps, alpha, lambda: self._advice() + _MIXED * self._mixed)
        return margins.with_kink(entropies, kinked, self.floor, f"renyi({alpha})")

    def renyi_bounds(self, alpha: ArrayLike) -> tuple[Float[Array, "..."], ...]:
        """A lower and an upper bound on the true E_α, whatever lies beneath the floor."""
        return readings.each_of(readings.renyi_bounds_of, self, checked_orders(alpha))

    def _entropy_range(self, alpha: Float[np.ndarray, " n"]) -> Sequence[Float[Array, " n"]]:
        return self.renyi_bounds(alpha)

    def _log_ranks(self, depths: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return np.log(self.rank(np.exp(-depths)))

    @property
    def _log_count(self) -> float:
        return math.log(len(self.values) + self._unlisted)

    @property
    def _clear_depth(self) -> float:
        return depth_of(jnp.maximum(self._size_above_floor(100), 2 * self._rest_norm))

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
        return self._rest_norm > self._lowest_floor

    @property
    def _coarse(self) -> Bool[Array, "*batch"]:
        return self.floor > COARSE * self._norm

    @property
    def _noise_level(self) -> Float[Array, "*batch"]:
        return jnp.minimum(self._lowest_floor, self._noise * self._norm)

    def _exhausts(self, rank: AnyArray | int) -> Bool[Array, ""]:
        """Whether the true spectrum has no more than `rank` values."""
        size = self.values.shape[-1] + self._unlisted
        return jnp.asarray(rank >= size) & (
            self._log_size is None or self._log_size < math.log(size + 0.5)
        )

    def _refuse(self, open_: Array, question: str, depth: Array | None = None) -> None:
        margins.refuse(open_, lambda: self._explain(question, depth) + _MIXED * self._mixed)

    def _explain(self, question: str, depth: Array | None = None) -> str:
        values = np.asarray(known(self.values))
        floor = np.max(np.asarray(known(self._lowest_floor)))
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
        floor = np.max(np.asarray(known(self._lowest_floor)))
        target = min(floor, 1e-12) * 1e-12 if depth is None else np.min(np.asarray(known(depth)))
        digits = f"digits={margins.more_digits(target)} to evolve()."
        if np.any(known(self._coarse)):
            return f"That is the state's .error: lower any tolerance=, or pass {digits}"
        return f"Pass {digits}"


def read_from(spectrum: Spectrum, source: Bound) -> Spectrum:
    """The spectrum, as proved and as certified as the state that it was read from."""
    return replaced(spectrum, bound=source.for_measure(spectrum.floor, "each value"))


def widened(spectrum: Spectrum, error: Float[Array, "*batch"]) -> Spectrum:
    """The spectrum of a state that is so much less certain."""
    lines = spectrum._lines
    lines = None if lines is None else lines.at[..., 1, :].add(error[..., None])
    return replaced(
        spectrum, bound=replaced(spectrum.bound, value=spectrum.floor + error), _lines=lines
    )


def of_an_operator(spectrum: Spectrum) -> Spectrum:
    """The spectrum, marked as the operator entanglement of a density matrix."""
    return replaced(spectrum, _mixed=True)


def shortened(spectrum: Spectrum, count: int | None) -> Spectrum:
    """The `count` largest values of a whole spectrum, with the weight of the rest."""
    values, spread = spectrum.values, spectrum._spread
    if count is None or count >= values.shape[-1]:
        return spectrum
    return replaced(
        spectrum,
        values=values[..., :count],
        _spread=spread[..., :count],
        _rest=jnp.sum((values**2 + spread)[..., count:], axis=-1),
        _rest_spread=spread[..., count:].sum(axis=-1),
        _unlisted=values.shape[-1] - count,
    )


def padded(spectrum: Spectrum, length: int) -> Spectrum:
    """The spectrum with so many values: it is filled up with zeros, or loses some at its end."""
    widths = [(0, 0)] * spectrum.floor.ndim + [(0, max(length - spectrum.values.shape[-1], 0))]
    values, spread = (jnp.pad(x, widths)[..., :length] for x in (spectrum.values, spectrum._spread))
    return replaced(spectrum, values=values, _spread=spread)


def stacked(spectra: Sequence[Spectrum]) -> Spectrum:
    """Spectra of one kind, padded with zeros, along a new last axis of their stack."""
    longest, axis = max(x.values.shape[-1] for x in spectra), spectra[0].floor.ndim
    shared = {
        "_log_size": max((x._log_size for x in spectra if x._log_size is not None), default=None),
        "_unlisted": max(x._unlisted for x in spectra),
        "_cure": spectra[0]._cure,
        **({} if len(spectra) == 1 else {"_lines": None}),
    }

    def alike(x: Spectrum) -> Spectrum:
        none = jnp.zeros_like(x.floor) if shared["_unlisted"] else None
        rest, spread = (none if own is None else own for own in (x._rest, x._rest_spread))
        return replaced(padded(x, longest), _rest=rest, _rest_spread=spread, **shared)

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
