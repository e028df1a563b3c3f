"""A check that bosons have levels enough."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxdyn.drives.drive import Drive
from jaxdyn.measures.expectation import expectation
from jaxdyn.methods.experiment import Experiment
from jaxdyn.methods.light_cone import LightCone
from jaxdyn.model.lattice import declared_kinds
from jaxdyn.model.lindbladian import Model
from jaxdyn.model.names import BOSONIC
from jaxdyn.model.terms import terms

_LARGE = 1e-3
# A state of up to so many bytes is looked at so many times, and a larger one at the end alone.
_SMALL, _TIMES = 2**24, 8


def _boson_sites(model: Model) -> list[int]:
    """Declared bosons, or those that a ladder operator acts on. Two levels are hard-core."""
    if (kinds := declared_kinds(model.lattice)) is not None:
        dims = model.lattice.dims
        return [site for site, kind in enumerate(kinds) if kind == "boson" and dims[site] > 2]
    sums = (*model._sums, *getattr(model, "collective", ()))
    return sorted(
        {
            site
            for part in sums
            for group in part.groups
            for k, word in enumerate((group.names or "").split())
            if group.dims[k] > 2 and set(word.split("*")) & set(BOSONIC)
            for site in (support[k] for support in group.supports)
        }
    )


class TopPopulation(NamedTuple):
    """The most that a boson's top level holds.

    Attributes:
        largest: That population. It is NaN if any is.
        known: The largest of those that are not NaN.
        site: Its site, if it is large enough to matter.
    """

    largest: float = 0.0
    known: float = 0.0
    site: int | None = None


def top_population(experiment: Experiment, drives: Sequence[Drive]) -> TopPopulation | None:
    """The population of the bosons' top levels under these drives, or None if there are none."""
    model, sites = experiment.model, _boson_sites(experiment.model)
    if not sites or experiment.start is None:
        return None
    plain = experiment.with_digits(None)
    plain = dataclasses.replace(plain, probe="state")
    # A site that has room for all the particles cuts nothing off.
    if (charge := getattr(plain.space, "charge", None)) is not None:
        sites = [x for x in sites if model.lattice.dims[x] <= charge]
    if isinstance(plain.method, LightCone):
        # Each site costs a window, and only those at the cut bear on its spectrum.
        last = model.lattice.sides(experiment.cut)[0][-1]
        sites = sorted(sites, key=lambda x: abs(x - last - 0.5))[:2]
        plain = plain.by(dataclasses.replace(plain.method, certified=False))
    if not sites:
        return TopPopulation()
    tops = [terms("top", [x]) for x in sites]
    often = plain.space is not None and 16 * plain.space.dim <= _SMALL

    def populations(drive: Drive) -> Array:
        times = drive.duration * np.arange(_TIMES + 1) / _TIMES if often else None
        return expectation(plain.result(drive, times=times), tops)

    found = np.real(list(map(jax.jit(populations), drives))).reshape(-1, len(sites))
    most = np.nan_to_num(found).max(axis=0)
    return TopPopulation(
        float(found.max()), most.max(), sites[most.argmax()] if most.max() > _LARGE else None
    )
