"""A check that bosons have levels enough."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxdyn import lightcone
from jaxdyn.app.measure import Meter
from jaxdyn.app.run import say
from jaxdyn.drives.drive import Drive
from jaxdyn.dynamics.expectation import expectation
from jaxdyn.model.lattice import declared_kinds
from jaxdyn.model.lindbladian import Lindbladian, Model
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
    sums = (
        model.parts
        if not isinstance(model, Lindbladian)
        else (*model.hamiltonian.parts, model.jumps, *model.collective)
    )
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


def top_level(meter: Meter, drives: Sequence[Drive]) -> dict[str, float]:
    """What a summary says of the most that a boson's top level holds. It warns if that is large."""
    problem, sector = meter.problem, meter.sector
    model: Any = problem.model
    sites = _boson_sites(model)
    if not sites or meter.probe == "propagator":
        return {}
    # A site that has room for all the particles cuts nothing off.
    sites = [x for x in sites if sector is None or model.lattice.dims[x] <= sector.charge]
    if meter.route.method == "lightcone":
        sites = sorted(sites, key=lambda x: abs(x - problem.cut()[-1] - 0.5))[:2]
    tops = [terms("top", [site]) for site in sites]

    def populations(drive: Drive) -> Any:
        if meter.route.method == "lightcone":
            window = (model, problem.start(), drive)
            return [lightcone.expectation(*window, x, width=meter.route.window).value for x in tops]
        often = meter.route.method == "exact" and meter.bytes_at(None) <= _SMALL
        times = drive.duration * np.arange(_TIMES + 1) / _TIMES if often else None
        return jax.numpy.atleast_2d(expectation(meter.state(drive, None, times=times), tops))

    if not sites:
        return {"top_population": 0.0}
    found = np.real(list(map(jax.jit(populations), drives))).reshape(-1, len(sites))
    # A population that is NaN leaves the summary open, and hides no warning of the others.
    most = np.nan_to_num(found).max(axis=0)
    if most.max() > _LARGE:
        say(
            f"Warning: the top level of site {sites[most.argmax()]} holds a population of "
            f"{most.max():.2g}, so the results depend on where the bosons are cut off. Raise "
            "model.local_dim."
        )
    return {"top_population": float(found.max())}
