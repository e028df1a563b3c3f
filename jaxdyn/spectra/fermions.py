"""Schmidt spectra of quadratic fermion chains, under any drive.

The terms here are spin strings, by the Jordan–Wigner map with n = |1><1|, so a short chain can be
given to `evolve` as well.
"""

import itertools
import math
import warnings
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxdyn._checks import PrecisionWarning, integer, known, numbers
from jaxdyn.drives.drive import Drive, as_piecewise
from jaxdyn.drives.schedule import schedule_of
from jaxdyn.dynamics import majorana
from jaxdyn.dynamics.evolve import check_pair, evolve
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.states import State
from jaxdyn.model.terms import Terms, terms
from jaxdyn.spectra.schmidt import extended_spectrum_of, spectrum_of
from jaxdyn.spectra.spectrum import ENTROPY_GAP, SOFT_WIDTH, Spectrum

__all__ = ["hopping", "pairing", "potential", "schmidt"]

# The ∫‖A‖dt for which the window is sized when the true one is traced.
_ASSUMED_ACTION = 8.0


def potential(sites: Iterable[int], strength: Any = 1.0) -> Terms:
    """Σ μ_j c_j† c_j."""
    return terms("1", sites, strength)


def hopping(pairs: Iterable[tuple[int, int]], strength: Any = 1.0) -> Terms:
    """Σ t c_i† c_j + h.c. over the pairs (i, j)."""
    return _quadratic("-+", pairs, strength)


def pairing(pairs: Iterable[tuple[int, int]], strength: Any = 1.0) -> Terms:
    """Σ Δ c_i† c_j† + h.c. over the pairs (i, j)."""
    return _quadratic("--", pairs, strength)


def _quadratic(ends: str, pairs: Iterable[tuple[int, int]], strength: Any) -> Terms:
    listed, total = np.array(list(pairs)).reshape(-1, 2), Terms()
    gaps = listed[:, 1] - listed[:, 0]
    if not gaps.all():
        raise ValueError("Each pair needs two different sites. For a single site use potential().")
    with jax.ensure_compile_time_eval():
        values = jnp.broadcast_to(numbers(strength, "strength"), gaps.shape)
        for gap in np.unique(gaps).tolist():
            supports = [range(i, j + np.sign(gap), np.sign(gap)) for i, j in listed[gaps == gap]]
            word = ends[0] + "Z" * (abs(gap) - 1) + ends[1]
            chosen = values[gaps == gap] * (-1 if ends == "--" and gap < 0 else 1)
            conjugate = word.translate(str.maketrans("+-", "-+"))
            total += terms(word, supports, chosen) + terms(conjugate, supports, chosen.conj())
    return total


class FermionSpectrum(eqx.Module):
    """A product of two-level spectra, with the methods of a `Spectrum`.

    Entropies count every mode. Tails and ranks are exact up to the number of `values` listed.

    Attributes:
        modes: The stack of (cos θ_k, sin θ_k), with their own floor.
    """

    modes: Spectrum
    # The leading values, and then the norm of all the others as one more.
    _leading: Spectrum

    @property
    def values(self) -> Float[Array, " count"]:
        """The largest many-body Schmidt values."""
        return self._leading.values[:-1]

    @property
    def floor(self) -> Float[Array, ""]:
        """A bound on the absolute error of each value and each tail."""
        return self._leading.floor

    def _listed(self, rank: ArrayLike) -> Array:
        fits = jnp.asarray(rank) <= len(self.values)
        if (value := known(fits)) is not None and not value.all():
            raise ValueError(
                f"That needs more than the {len(self.values)} values listed. Raise count=."
            )
        return fits

    def tail(self, rank: ArrayLike) -> Float[Array, "*rank"]:
        """As for a `Spectrum`."""
        return jnp.where(self._listed(rank), 1, jnp.nan) * self._leading.tail(rank)

    def log_tail(self, rank: ArrayLike) -> Float[Array, "*rank"]:
        """As for a `Spectrum`."""
        return jnp.where(self._listed(rank), 1, jnp.nan) * self._leading.log_tail(rank)

    def rank(self, eps: ArrayLike) -> Int[Array, "*eps"]:
        """As for a `Spectrum`."""
        rank = self._leading.rank(eps)
        return jnp.where(self._listed(rank), rank, -1)

    def soft_rank(self, eps: ArrayLike, width: ArrayLike = SOFT_WIDTH) -> Float[Array, "*eps"]:
        """As for a `Spectrum`. The values beyond the list must be too small to count."""
        far = self._leading.values[-1] <= jnp.asarray(eps) * jnp.exp(-20 * width)
        fits = self._listed(jnp.where(far, 0, len(self.values) + 1))
        return jnp.where(fits, 1, jnp.nan) * self._leading.soft_rank(eps, width)

    def renyi(self, alpha: ArrayLike) -> Float[Array, "*alpha"]:
        """As for a `Spectrum`."""
        with warnings.catch_warnings(action="ignore", category=PrecisionWarning):
            entropy = self.modes.renyi(alpha).sum(axis=0)
        if known(entropy) is not None:
            lower, upper = lax.stop_gradient(self).renyi_bounds(alpha)
            if (gap := known(jnp.max(upper - lower))) is not None and gap > ENTROPY_GAP:
                message = (
                    f"Modes beneath the floor could raise renyi({alpha}) by {gap:.2g}. Pass "
                    "more digits=."
                )
                warnings.warn(message, PrecisionWarning, stacklevel=2)
        return entropy

    def renyi_bounds(self, alpha: ArrayLike) -> tuple[Float[Array, "*alpha"], ...]:
        """As for a `Spectrum`."""
        return tuple(bound.sum(axis=0) for bound in self.modes.renyi_bounds(alpha))


def _leak(action: Any, hops: int) -> Any:
    """A bound on the paths of `hops` or more hops in Γ, whose two indices both move."""
    ratio = 2 * action / (hops + 1)
    first = jnp.exp(hops * jnp.log(2 * action) - math.lgamma(hops + 1))
    return jnp.where(ratio < 1, jnp.minimum(first / (1 - ratio), 2), 2)


def schmidt(
    model: Hamiltonian,
    state: State,
    drive: Drive | ArrayLike,
    *,
    cut: int,
    digits: int | None = None,
    window: int | None = None,
    count: int = 4096,
) -> FermionSpectrum:
    """The spectrum of `evolve(model, state, drive)` at `cut`, for a chain of any length.

    Args:
        window: How many sites on each side of the cut to simulate. What the others could do is
            bounded, and counted in the floor. By default the window makes that negligible; under
            `jit` or `vmap` it is sized for strengths and times of order 1, so give it for more.
        count: How many many-body values to list.
    """
    check_pair(model, state)
    n = model.lattice.size
    integer(cut, "cut, a count of leading sites,", 1, n - 1)
    frame, spins = majorana.orientation(state)
    with jax.ensure_compile_time_eval():
        bands = [majorana.diagonals(part, frame, n)[1] for part in model.parts]
        norms = jnp.stack([jnp.abs(lax.stop_gradient(band)).max(axis=1).sum() for band in bands])
        schedule = lax.stop_gradient(schedule_of(as_piecewise(drive, model.controls, 1e-6)[0]))
        action = (
            1.001 * schedule.widths @ (jnp.abs(schedule.coefficients).sum(axis=1) @ norms) + 1e-5
        )
        reach = max([1] + [max(s) - min(s) for part in model.parts for _, _, s in part.each()])
        if window is None:
            value = known(action)
            guess = _ASSUMED_ACTION if value is None else float(value)
            target = 1e-3 * 10.0 ** -(digits or 14)
            window = reach * next(
                k for k in itertools.count(4, 4) if k >= n or _leak(guess, k) < target
            )
    sites = range(max(cut - integer(window, "window", reach), 0), min(cut + window, n))
    leak = _leak(action, window // reach) if len(sites) < n else 0.0
    correlations = evolve(
        *majorana.correlation_problem(model, frame, spins, sites), drive, digits=digits
    )
    return _spectrum(
        correlations,
        jnp.asarray(leak),
        2 * (cut - sites[0]),
        min(cut, n - cut),
        integer(count, "count", 1, 2**22),
    )


@eqx.filter_jit
def _spectrum(state: State, leak: Array, split: int, n_modes: int, count: int) -> FermionSpectrum:
    size, error = state.lattice.local_dim, state.error + leak
    gamma = state.vector.reshape(size, size)
    # The block across the cut has singular values sin 2θ, each twice, and so sees θ itself where
    # the eigenvalues of one side would see θ². Near θ = π/4 the cosine is the better guide.
    if state._limbs is None or state.digits is None:
        across = spectrum_of(gamma[:split, split:], error)
    else:
        block = state._limbs.reshape(-1, 2, size, size)[..., :split, split:]
        across = extended_spectrum_of(block, error, state.digits, jnp.sqrt(size))
    inside = spectrum_of(
        gamma[:split, :split] if 2 * split <= size else gamma[split:, split:], error
    )
    sine, cosine = (x.reshape(-1, 2).mean(axis=1) for x in (across.values, inside.values[::-1]))
    angles = jnp.pad(jnp.arctan2(sine, cosine) / 2, (0, n_modes - len(sine)))
    angles = jnp.where(angles <= across.floor, 0, angles)
    pairs = jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1)
    modes = Spectrum(pairs, jnp.full(n_modes, 2 * across.floor), None, across._relative)

    def include(carry: tuple[Array, Array], pair: Array) -> tuple[tuple[Array, Array], None]:
        products = jnp.sort(jnp.outer(pair, carry[0]).ravel(), descending=True)
        return (products[:count], carry[1] + jnp.sum(products[count:] ** 2)), None

    (values, rest), _ = lax.scan(include, (jnp.eye(1, count)[0], jnp.zeros(())), pairs[: len(sine)])
    norm = jnp.where(rest > 0, jnp.sqrt(jnp.where(rest > 0, rest, 1)), 0)
    floor = 2 * across.floor * math.sqrt(n_modes)
    return FermionSpectrum(modes, Spectrum(jnp.append(values, norm), floor, None, across._relative))
