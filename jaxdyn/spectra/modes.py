"""The spectrum of a Gaussian state: a product of modes (cos θ_k, sin θ_k), from its correlations.

Second derivatives at ties and zeros need each angle's *spread*, which singular_values.py explains.
"""

import math
import warnings
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxdyn.spectra import margins
from jaxdyn.spectra.base import BaseSpectrum, depth_of
from jaxdyn.spectra.renyi import checked_orders, entropy
from jaxdyn.spectra.singular_values import TIE
from jaxdyn.spectra.spectrum import SOFT_WIDTH, Spectrum
from jaxdyn.support.bound import NOISE, Bound
from jaxdyn.support.checks import PrecisionWarning, known
from jaxdyn.support.printing import brief, largest

_CURE = (
    "Take a wider window=, which under jit or vmap is not chosen to fit. Beneath 1e-13 or so, "
    "rounding needs more digits= as well."
)


class FermionSpectrum(BaseSpectrum, eqx.Module):
    """A product of two-level spectra, with the methods of a `Spectrum`.

    Entropies count every mode. Tails and ranks are exact up to the number of `values` listed.

    Attributes:
        modes: The stack of (cos θ_k, sin θ_k), with their own floor.

    >>> model = jd.Hamiltonian(jd.Lattice((2,)), jd.fermions.hopping([(0, 1)]))
    >>> spectrum = jd.fermions.schmidt(model, jd.product_state(model.lattice, "01"), 0.1, cut=1)
    >>> print(f"{spectrum.tail(1):.6f}")
    0.099833
    """

    modes: Spectrum
    # The leading values, and then the norm of all the others as one more.
    _leading: Spectrum
    # The first angles, and their spreads where they are not zero.
    _ties: Float[Array, "2 angles"] | None = None

    def __repr__(self) -> str:
        modes = self.modes.floor.shape[-1]
        return f"FermionSpectrum({brief(self.values)}, {modes} modes, floor {largest(self.floor)})"

    @property
    def values(self) -> Float[Array, " count"]:
        """The largest many-body Schmidt values."""
        return self._leading.values[:-1]

    @property
    def floor(self) -> Float[Array, ""]:
        """A bound on the absolute error of each value and each tail."""
        return self._leading.floor

    @property
    def bound(self) -> Bound:
        """The floor as one object."""
        return self._leading.bound

    def _entropy_range(self, alpha: Float[np.ndarray, " n"]) -> Sequence[Float[Array, " n"]]:
        return self.renyi_bounds(alpha)

    def _log_ranks(self, depths: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return np.log(self.rank(np.exp(-depths)))

    @property
    def _log_count(self) -> float:
        return math.log(2) * len(self.modes.values)

    @property
    def _clear_depth(self) -> float:
        return depth_of(jnp.maximum(100 * self.floor, 2 * self._leading.values[-1]))

    def _unlisted(self, rank: ArrayLike) -> Array:
        beyond = jnp.asarray(rank) > len(self.values)
        if (value := known(beyond)) is not None and value.any():
            raise ValueError(
                f"That needs more than the {len(self.values)} values listed. Raise count=."
            )
        return beyond

    def tail(self, rank: ArrayLike) -> Float[Array, "*rank"]:
        """As for a `Spectrum`."""
        return margins.unless(self._unlisted(rank), self._leading.tail(rank), self.values[0])

    def log_tail(self, rank: ArrayLike) -> Float[Array, "*rank"]:
        """As for a `Spectrum`."""
        return margins.unless(self._unlisted(rank), self._leading.log_tail(rank), self.values[0])

    def rank(self, eps: ArrayLike) -> Int[Array, "*eps"]:
        """As for a `Spectrum`."""
        rank = self._leading.rank(eps)
        return jnp.where(self._unlisted(rank), -1, rank)

    def soft_rank(self, eps: ArrayLike, width: ArrayLike = SOFT_WIDTH) -> Float[Array, "*eps"]:
        """As for a `Spectrum`. The values beyond the list must be too small to count."""
        far = self._leading.values[-1] <= jnp.asarray(eps) * jnp.exp(-20 * width)
        beyond = self._unlisted(jnp.where(far, 0, len(self.values) + 1))
        return margins.unless(beyond, self._leading.soft_rank(eps, width), self.values[0])

    def renyi(self, alpha: ArrayLike) -> Float[Array, "*alpha"]:
        """As for a `Spectrum`."""
        with warnings.catch_warnings(action="ignore", category=PrecisionWarning):
            total = self.modes.renyi(alpha).sum(axis=0)
        if self._ties is not None:
            total += _from_ties(*self._ties, checked_orders(alpha))
        lower, upper = lax.stop_gradient(self).renyi_bounds(
            lax.stop_gradient(checked_orders(alpha))
        )
        open_ = margins.too_wide(lower, upper, self.modes._coarse[0])
        self.modes._refuse(open_, f"renyi({alpha})")
        margins.flag_gap(upper - lower, alpha, lambda: _CURE)
        return margins.unless(open_, total, self.modes.values[0, 0])

    def renyi_bounds(self, alpha: ArrayLike) -> tuple[Float[Array, "*alpha"], ...]:
        """As for a `Spectrum`."""
        return tuple(bound.sum(axis=0) for bound in self.modes.renyi_bounds(alpha))


@jax.jit
def _from_ties(angles: Array, spreads: Array, alpha: Array) -> Float[Array, "*alpha"]:
    """Σ_k E_α''(θ_k) q_k / 2, which is zero but for its second derivatives."""

    def curvature(angle: Array, order: Array) -> Array:
        def of_mode(x: Array) -> Array:
            return entropy(jnp.stack([jnp.cos(x), jnp.sin(x)]), jnp.ones(2, bool), order)

        return jax.jacfwd(jax.jacfwd(of_mode))(jnp.where(angle > 1e-100, angle, 0.5))

    each = jax.vmap(jax.vmap(curvature, (0, None)), (None, 0))
    return (each(*lax.stop_gradient((angles, alpha.ravel()))) @ spreads).reshape(alpha.shape) / 2


def _angles(across: Spectrum, inside: Spectrum) -> tuple[Array, Array]:
    """Each mode's angle and spread, from values sin 2θ and cos 2θ that each occur twice."""
    # The smaller of the two is the better guide to θ.
    by_sine = across.values < 0.7
    guide = jnp.where(by_sine, across.values, inside.values[::-1])
    spread = jnp.where(by_sine, across._spread, inside._spread[::-1]) / (1 - guide**2)
    double = jnp.arcsin(guide) + guide / jnp.sqrt(1 - guide**2) * spread / 2
    double = jnp.where(guide <= jnp.where(by_sine, across.floor, inside.floor), 0 * guide, double)
    pairs = jnp.where(by_sine, double, jnp.pi / 2 - double).reshape(-1, 2) / 2
    return pairs.mean(axis=1), spread.reshape(-1, 2).mean(axis=1) / 4 + pairs.var(axis=1)


def _products(angles: Array, spreads: Array, count: int) -> tuple[Array, Array]:
    """The largest products and the norm of the rest, with what the spreads add to their squares.

    A spread of tied modes moves their angles apart, so it counts each mode's own curvature less
    the mixed derivative in two of them. `slopes` are the derivatives in the previous angle.
    """
    fixed = lax.stop_gradient(angles)
    follows = jnp.append(False, fixed[:-1] - fixed[1:] <= 2 * TIE * fixed[:-1] + NOISE)
    shared = follows * (spreads + jnp.roll(spreads * ~follows, 1))

    def include(
        carry: tuple[Array, ...], mode: tuple[Array, ...]
    ) -> tuple[tuple[Array, ...], None]:
        (values, gains, slopes, rest, rest_gain), (angle, own, mixed) = carry, mode
        pair, signs = jnp.stack([jnp.cos(angle), jnp.sin(angle)]), jnp.array([-1.0, 1.0])
        weights, rate, bend = lax.stop_gradient(
            (values**2, signs * jnp.sin(2 * angle), signs * jnp.cos(2 * angle))
        )
        gains = jnp.outer(pair**2, gains) + own * jnp.outer(bend, weights)
        gains -= mixed / 2 * jnp.outer(rate, slopes)
        products = jnp.outer(pair, values).ravel()
        order = jnp.argsort(products, descending=True)
        products, gains, slopes = (
            x.ravel()[order] for x in (products, gains, jnp.outer(rate, weights))
        )
        lost = (rest + jnp.sum(products[count:] ** 2), rest_gain + gains[count:].sum())
        return (products[:count], gains[:count], slopes[:count], *lost), None

    start = (jnp.eye(1, count)[0], *jnp.zeros((2, count)), *jnp.zeros(2))
    (values, gains, _, rest, rest_gain), _ = lax.scan(include, start, (angles, spreads, shared))
    norm = jnp.where(rest == 0, 0, jnp.sqrt(jnp.where(rest == 0, 1, rest)))
    return jnp.append(values, norm), jnp.append(gains, rest_gain)


def spectrum_of_modes(
    across: Spectrum, inside: Spectrum, leak: Float[Array, ""], n_modes: int, count: int
) -> FermionSpectrum:
    """The spectrum, from those of the correlations across the cut and on one side of it.

    `leak` bounds what the sites outside the window could do. It raises the floor, but is no noise.
    """
    angles, spreads = _angles(across, inside)
    floor, null = 2 * (across.floor + leak), angles == 0

    def each_mode(first: Array, second: Array) -> Array:
        return jnp.pad(jnp.stack([first, second], axis=1), ((0, n_modes - len(angles)), (0, 0)))

    pairs = each_mode(jnp.cos(angles), jnp.sin(angles)).at[len(angles) :, 0].set(1)
    gained = each_mode(0 * spreads, spreads * null)
    modes = Spectrum(
        pairs, jnp.full(n_modes, floor), gained, across._relative, _noise=0.0, _cure=_CURE
    )
    values, gains = _products(angles, spreads, count)
    leading = Spectrum(values, floor * n_modes**0.5, gains, across._relative, _cure=_CURE)
    return FermionSpectrum(modes, leading, jnp.stack([angles, spreads * ~null]))
