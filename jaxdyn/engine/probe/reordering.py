"""A model of fermions, as it reads once the sites of one side come first.

A hop within one side may have a string over sites of the other, and would pass for a term that
crosses the cut. The exchange signs S take such strings away: S is a product of controlled signs on
pairs of sites, so S O S is O times the parity of each partner of a site on which O is odd.
"""

import collections
from collections.abc import Sequence

import numpy as np

from jaxdyn.model.groups import Support, TermGroup, from_names
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import fermions_of
from jaxdyn.model.names import MINUS, is_odd, times_string
from jaxdyn.model.terms import Terms
from jaxdyn.support.checks import warn

Partners = dict[int, list[int]]


def _conjugated(
    words: Sequence[str], support: Support, partners: Partners
) -> tuple[str, Support, int]:
    """S O S for one product, as its names, its sites and a sign."""
    factors = {site: word.split("*") for site, word in zip(support, words, strict=True)}
    odd = [x for x, word in zip(support, words, strict=True) if x in partners and is_odd(word)]
    flips = sum(names.count(MINUS) for names in factors.values())
    factors = {site: [x for x in names if x not in (MINUS, "I")] for site, names in factors.items()}
    for site in odd:
        for partner in partners[site]:
            factors[partner] = times_string(factors.get(partner, []))
            # Of two odd partners, the parity that the first brings has to pass the second.
            flips += partner in odd and partner > site
    kept = {site: "*".join(names) for site, names in sorted(factors.items()) if names}
    kept = kept or {support[0]: "I"}
    return " ".join(kept.values()), tuple(kept), (-1) ** flips


def _group_in_front(group: TermGroup, partners: Partners, dims: tuple[int, ...]) -> Terms:
    if not group.words:
        return Terms((group,))
    alike = collections.defaultdict(list)
    for index, support in enumerate(group.supports):
        names, sites, sign = _conjugated(group.words, support, partners)
        alike[names, tuple(dims[site] for site in sites), sign].append((index, sites))
    found = Terms()
    for (names, shape, sign), members in alike.items():
        own = group.placed(*zip(*members, strict=True))
        found += Terms((from_names(names, own.supports, own.strength, shape),)) * sign
    return found


def model_in_front(model: Hamiltonian, side: Sequence[int]) -> Hamiltonian | None:
    """S H S, for the exchange signs of `side`. It is None if some matrix hides what is odd."""
    fermions, inside = sorted(fermions_of(model.lattice)), set(side)
    partners = {
        x: [y for y in fermions if (x in inside) != (y in inside) and (y < x) == (x in inside)]
        for x in fermions
    }
    for group in (group for part in model.parts for group in part.groups if not group.words):
        moved = np.array(group.supports)[:, np.any(group.shifts, axis=0)]
        if any(partners.get(site) for site in moved.ravel().tolist()):
            warn(
                f"The {group.name} moves fermions without naming them, so a string that passes "
                "over the cut counts as part of V. Use names such as c+ and c, or number the sites "
                "so that the cut's come first."
            )
            return None
    dims = model.lattice.dims
    drift, *controls = (
        sum((_group_in_front(group, partners, dims) for group in part.groups), Terms())
        for part in model.parts
    )
    # If only strings crossed the cut then χ is zero, which a term of no strength gives.
    if not any(part.crossing(side).groups for part in (drift, *controls)):
        drift += next(x for part in model.parts if (x := part.crossing(side)).groups) * 0.0
    return Hamiltonian(model.lattice, drift, controls)
