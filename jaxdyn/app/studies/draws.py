"""The first-order state of two chains of the standard model under seeded random drives."""

import functools

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxdyn.app.studies.stages import Arrays, Stage
from jaxdyn.drives import families
from jaxdyn.drives.drive import Drive
from jaxdyn.drives.polynomial import Polynomial
from jaxdyn.drives.pulse import Pulse
from jaxdyn.measures.schmidt import schmidt
from jaxdyn.methods.calls import first_order
from jaxdyn.model.lattice import Lattice
from jaxdyn.model.named import mixed_field_ising
from jaxdyn.spectra.spectrum import Spectrum
from jaxdyn.states.product import product_state


def spectrum_under(drive: Drive, sites: int, digits: int | None = None) -> Spectrum:
    """That of χ, for two chains of so many sites each."""
    chain = Lattice((2 * sites,))
    model, start = mixed_field_ising(chain), product_state(chain, "+")
    return schmidt(first_order(model, start, drive, cut=sites, digits=digits), sites)


def random_signs(intervals: int, draw: int = 0) -> tuple[float, ...]:
    """A field of ±1 on each of so many intervals. For 0 intervals there is no field."""
    generator = np.random.default_rng([intervals, draw] if draw else intervals)
    return tuple(generator.choice([-1.0, 1.0], intervals).tolist()) or (0.0,)


def random_waves(bandwidth: float, draw: int) -> Polynomial:
    """A field with a flat spectrum up to `bandwidth`, and the mean square of the random signs."""
    family = families.fourier(bandwidth, 1.0)
    weights = np.random.default_rng([family.size, draw]).normal(size=family.size)
    # A family shrinks a drive that passes its bounds, which these small weights cannot do.
    drive = family.drive(weights / np.abs(weights).sum())
    assert isinstance(drive, Polynomial)
    samples = np.asarray(drive((np.arange(16 * family.size) + 0.5) / (16 * family.size)))
    return Polynomial(drive.coefficients / np.sqrt(np.mean(samples**2)), 1.0)


# Draws of few intervals often coincide.
@functools.lru_cache(16)
def _under_signs(signs: tuple[float, ...], sites: int, digits: int | None) -> Arrays:
    spectrum = spectrum_under(Pulse(np.array(signs), 1.0), sites, digits)
    floor = spectrum.floor if digits else spectrum.floors
    return {"values": np.asarray(spectrum.values), "floor": np.asarray(floor)}


def stage_of_signs(sites: int, intervals: int, draw: int, digits: int | None) -> Stage:
    """It gives the `values` and their `floor`: one for all with `digits`, and else one each."""
    signs = random_signs(intervals, draw)
    return Stage(
        lambda _: _under_signs(signs, sites, digits), 3.0 ** (sites - 9) * (15 + intervals / 6)
    )


def stage_of_waves(sites: int, bandwidth: float, draw: int) -> Stage:
    """It gives the `values`, and a `floor` for each."""

    def compute(_: object) -> dict[str, ArrayLike]:
        spectrum = spectrum_under(random_waves(bandwidth, draw), sites)
        return {"values": spectrum.values, "floor": spectrum.floors}

    return Stage(compute, 3.0 ** (sites - 7) * (1 + bandwidth / 30))


def ranks_at(
    values: Float[np.ndarray, " n"], floor: ArrayLike, depths: ArrayLike
) -> Float[np.ndarray, " depths"]:
    """D_ε at ε = e^-depth, or NaN where the floor is over a quarter of ε.

    It is interpolated in ln ε_D between whole numbers, so that a small rank moves without jumps.
    """
    tails, depths = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1]), np.asarray(depths, float)
    ranks = np.interp(
        depths, -np.log(tails.clip(1e-300)), np.arange(len(values)), right=len(values)
    )
    floors = np.interp(np.exp(-depths), values[::-1], np.broadcast_to(floor, values.shape)[::-1])
    return np.where(4 * floors < np.exp(-depths), ranks, np.nan)
