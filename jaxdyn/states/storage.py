"""The one question that a storage answers: how are the amplitudes of a pure state held?"""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, Int, PRNGKeyArray, Shaped

from jaxdyn.model.lattice import Lattice
from jaxdyn.precision import fixed as fx
from jaxdyn.precision import peeling, wide_form
from jaxdyn.spaces.basis import charges_of, on_device
from jaxdyn.spaces.full import Full, Sharded
from jaxdyn.spaces.sector import Sector
from jaxdyn.spaces.signs import exchange_signs, sign_of
from jaxdyn.spaces.space import Space, Split
from jaxdyn.spectra.factored import Factors, factored_spectrum
from jaxdyn.spectra.matrices import extended_spectrum_of
from jaxdyn.spectra.spectrum import Spectrum, padded, shortened
from jaxdyn.states.shots import drawn, levels_of
from jaxdyn.support.checks import is_traced


class Start(NamedTuple):
    """A state as 2^exponent times numbers of norm at most 1: its factors, or its amplitudes.

    Real `numbers` are wide limbs, and have yet to be divided by 2^exponent.
    """

    numbers: Array
    is_product: bool
    exponent: Int[Array, ""]
    norm: Float[Array, ""]


class Storage(eqx.Module):
    """Amplitudes in a space. All but `amplitudes_in` and `weighted_by` are for single states."""

    space: Space = eqx.field(static=True)

    @property
    def precision(self) -> int | None:
        """The digits that it carries, or None for double precision."""
        return None

    @abc.abstractmethod
    def amplitudes_in(self, space: Space) -> Complex[Array, "*stack dim"]:
        """The amplitudes that lie in a space, in complex128."""

    @abc.abstractmethod
    def start_in(self, space: Space) -> Start:
        """The same in the most exact form at hand, for an engine that may have limbs."""

    @abc.abstractmethod
    def norm_outside(self, space: Space) -> Float[Array, ""]:
        """The norm of what does not lie in a space."""

    @abc.abstractmethod
    def norm(self) -> Float[ArrayLike, ""]:
        """The norm of the state, without its derivative."""

    @abc.abstractmethod
    def charge(self) -> int | None:
        """The charge, if it is known to have just one."""

    def unfolded(self) -> "Storage":
        """The same state with an amplitude for each basis state, as a cut or a sign needs it."""
        return self

    def weighted_by(self, weights: Shaped[Array, " dim"]) -> "Storage":
        """Each amplitude times 0, 1 or −1, which is exact in limbs too."""
        return Dense(self.space, self.amplitudes_in(self.space) * weights)

    def in_front(self, lattice: Lattice, sites: Sequence[int]) -> "Storage":
        """With the signs that fermions get when these sites come first. No leg is moved."""
        return self.weighted_by(exchange_signs(lattice, sites, self.space))

    def spectrum(self, error: Float[Array, ""], split: Split, count: int | None) -> Spectrum:
        """The Schmidt spectrum, for a state that is known to within `error`."""
        return self.space.spectrum(self.amplitudes_in(self.space), error, split, count)

    def shots(self, count: int, key: PRNGKeyArray) -> Int[Array, "shots sites"]:
        """The levels that a measurement of an unfolded state gives."""
        places = drawn(jnp.abs(self.amplitudes_in(self.space)) ** 2, count, key)
        codes = places if self.space.is_whole else on_device(self.space.codes)[places]
        return levels_of(codes, self.space.dims)

    @property
    def vectors(self) -> int:
        """The size of one state's amplitudes, in complex128 vectors."""
        return 1


class Product(Storage):
    """One vector for each site, padded with zeros. Expanding them would fix the precision."""

    factors: Complex[Array, "sites d"]

    def amplitudes_in(self, space: Space) -> Complex[Array, " dim"]:
        return space.from_factors(self.factors)

    def start_in(self, space: Space) -> Start:
        return Start(self.factors, True, jnp.zeros((), int), jnp.ones(()))

    def norm_outside(self, space: Space) -> Float[Array, ""]:
        return space.product_norm_outside(lax.stop_gradient(self.factors))

    def norm(self) -> Float[ArrayLike, ""]:
        return 1.0

    def shots(self, count: int, key: PRNGKeyArray) -> Int[Array, "shots sites"]:
        keys = jax.random.split(key, len(self.factors))
        return jax.vmap(drawn, (0, None, 0), 1)(jnp.abs(self.factors) ** 2, count, keys).astype(int)

    def levels(self) -> Int[np.ndarray, " sites"] | None:
        """The level of each site, if this is known to be a basis state."""
        if is_traced(self.factors):
            return None
        _, levels = np.nonzero(np.asarray(self.factors))
        return levels if len(levels) == len(self.factors) else None

    def charge(self) -> int | None:
        return None if (levels := self.levels()) is None else int(levels.sum())

    def in_front(self, lattice: Lattice, sites: Sequence[int]) -> Storage:
        if (levels := self.levels()) is None:
            return super().in_front(lattice, sites)
        # A basis state only gets an overall sign, and stays a product.
        signs = np.array([[sign_of(levels, lattice, sites)]] + [[1]] * (len(levels) - 1))
        return Product(self.space, self.factors * signs)


class Dense(Storage):
    """Every amplitude of the space, in complex128."""

    amplitudes: Complex[Array, "*stack dim"]

    def _moved(self, numbers: Inexact[Array, "*b own"], space: Space) -> Inexact[Array, "*b dim"]:
        return numbers if space == self.space else space.taken_from(self.space, numbers)

    def unfolded(self) -> Storage:
        space = self.space.unfolded
        return self if space is self.space else Dense(space, self.amplitudes_in(space))

    def amplitudes_in(self, space: Space) -> Complex[Array, "*stack dim"]:
        return self._moved(self.amplitudes, space)

    def start_in(self, space: Space) -> Start:
        norm = self.norm()
        exponent = fx.exponent_above(norm)
        return Start(self.amplitudes_in(space) * fx.two_to(-exponent), False, exponent, norm)

    def norm_outside(self, space: Space) -> Float[Array, ""]:
        amplitudes = lax.stop_gradient(self.amplitudes)
        if self.space.is_whole:
            return space.norm_outside(amplitudes)
        if space.is_whole or space == self.space:
            return jnp.zeros(())
        if isinstance(space, Sector) and self.charge() is not None:
            return jnp.linalg.norm(amplitudes) * (self.charge() != space.charge)
        back = self.space.taken_from(space, self._moved(amplitudes, space))
        return jnp.linalg.norm(amplitudes - back)

    def norm(self) -> Float[Array, ""]:
        return jnp.linalg.norm(lax.stop_gradient(self.amplitudes))

    def charge(self) -> int | None:
        if not self.space.is_whole:
            return getattr(self.space, "charge", None)
        if is_traced(self.amplitudes):
            return None
        charges = charges_of(self.space.dims, np)[np.asarray(self.amplitudes) != 0]
        return int(charges[0]) if len(charges) and not np.ptp(charges) else None


class InLimbs(Dense):
    """Amplitudes in fixed point, beside their nearest complex128 numbers."""

    limbs: Float[Array, "*stack limbs 2 dim"]
    digits: int = eqx.field(static=True)

    @property
    def precision(self) -> int:
        return self.digits

    @property
    def vectors(self) -> int:
        return 2 * self.limbs.shape[-3]

    def start_in(self, space: Space) -> Start:
        return super().start_in(space)._replace(numbers=self._moved(self.limbs, space))

    def weighted_by(self, weights: Shaped[Array, " dim"]) -> Storage:
        return InLimbs(self.space, self.amplitudes * weights, self.limbs * weights, self.digits)

    def spectrum(self, error: Float[Array, ""], split: Split, count: int | None) -> Spectrum:
        blocks, norm = self.space.blocks_across(self.limbs, split), jnp.linalg.norm(self.amplitudes)
        found = extended_spectrum_of(blocks, error, self.digits, norm)
        return shortened(padded(found, self.space.n_values(split)), count)


class Factored(Dense):
    """A product of two factors across the cut around `side`, beside its amplitudes."""

    factors: Factors
    side: tuple[int, ...] = eqx.field(static=True)

    def spectrum(self, error: Float[Array, ""], split: Split, count: int | None) -> Spectrum:
        if not _is_around(split, self.side):
            return super().spectrum(error, split, count)
        return shortened(factored_spectrum(self.factors, error), count)


class HalfDigits(Dense):
    """Amplitudes in fixed point, whose spectrum across one cut has twice the digits that they have.

    Attributes:
        limbs: The amplitudes over 2^exponent. They are widened only when they are worked with.
        values, floor: That spectrum.
    """

    limbs: Float[Array, "limbs 2 dim"]
    exponent: Int[Array, ""]
    values: Float[Array, " n"]
    floor: Float[Array, ""]
    digits: int = eqx.field(static=True)
    side: tuple[int, ...] = eqx.field(static=True)

    @property
    def precision(self) -> int:
        return self.digits

    @property
    def vectors(self) -> int:
        return 2 * self.limbs.shape[-3]

    @property
    def _widened(self) -> InLimbs:
        wide = wide_form.widen(self.limbs, self.exponent, 3 * len(self.limbs))
        return InLimbs(self.space, self.amplitudes, wide, self.digits)

    def start_in(self, space: Space) -> Start:
        return self._widened.start_in(space)

    def weighted_by(self, weights: Shaped[Array, " dim"]) -> Storage:
        return self._widened.weighted_by(weights)

    def spectrum(self, error: Float[Array, ""], split: Split, count: int | None) -> Spectrum:
        if not _is_around(split, self.side):
            return self._widened.spectrum(error, split, count)
        return shortened(Spectrum(self.values, self.floor, None, peeling.RELATIVE_ERROR), count)


def _is_around(split: Split, side: tuple[int, ...]) -> bool:
    return split.charge is None and side in (tuple(sorted(x)) for x in split.sides)


def pickled_storage(fields: dict[str, Any]) -> Storage:
    """The storage in a pickle of a state. Earlier releases had an optional field for each kind."""
    if "_storage" in fields:
        return fields["_storage"]
    dims, mesh = fields["lattice"].dims, fields.get("_mesh")
    space = fields.get("_sector") or (Full(dims) if mesh is None else Sharded(dims, mesh))
    if fields["_vector"] is None:
        return Product(space, fields["_factors"])
    if fields["_limbs"] is None:
        return Dense(space, fields["_vector"])
    return InLimbs(space, fields["_vector"], fields["_limbs"], fields["digits"])
