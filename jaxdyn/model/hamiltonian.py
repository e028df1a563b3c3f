"""Controlled Hamiltonians."""

import collections
from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxdyn._checks import known
from jaxdyn.model.lattice import Lattice
from jaxdyn.model.terms import TermGroup, Terms, shifted

HERMITIAN_TOLERANCE = 1e-12


class Hamiltonian(eqx.Module):
    """H(t) = drift + Σ_c u_c(t) · controls[c].

    The drift and each control must be Hermitian: a term that is not needs its conjugate on the
    same sites. `drift` may be None.

    Args:
        lattice: The sites.
        drift: The terms that are always on.
        controls: One sum of terms for each control.

    >>> Hamiltonian(jd.Lattice((1,)), None, [jd.terms("X", [0])])
    Hamiltonian(Lattice((1,)), Terms(), controls=[Terms(1 X on (0,))])
    """

    lattice: Lattice
    drift: Terms
    controls: tuple[Terms, ...]

    def __init__(self, lattice: Lattice, drift: Terms | None, controls: Sequence[Terms] = ()):
        if not isinstance(lattice, Lattice):
            raise TypeError(f"lattice must be a Lattice, such as Lattice((12,)); got {lattice!r}.")
        if isinstance(controls, Terms):
            raise TypeError("controls must be a list with one sum of terms for each control.")
        self.lattice = lattice
        parts = []
        for index, part in enumerate([Terms() if drift is None else drift, *controls]):
            name = f"controls[{index - 1}]" if index else "drift"
            if not isinstance(part, Terms):
                raise TypeError(f"{name} must be made by terms(), got {type(part).__name__}.")
            parts.append(part.fitted(lattice))
            _check_hermitian(parts[-1], name)
        self.drift, self.controls = parts[0], tuple(parts[1:])

    def __repr__(self) -> str:
        controls = [*map(repr, self.controls[:3]), *["…"] * (len(self.controls) > 3)]
        return f"Hamiltonian({self.lattice!r}, {self.drift!r}, controls=[{', '.join(controls)}])"

    @property
    def parts(self) -> tuple[Terms, ...]:
        """The drift, then the controls."""
        return (self.drift, *self.controls)


def _check_hermitian(part: Terms, name: str) -> None:
    by_sites: dict[frozenset[int], list[Any]] = collections.defaultdict(list)
    numbers = [(group, known(group.entries), known(group.strength)) for group in part.groups]
    # The common case needs no look at each of 100,000 terms.
    if all(
        entries is not None
        and (strength is None or not strength.imag.any())
        and not _defect([(group, group.supports[0], entries, 1.0)])
        for group, entries, strength in numbers
    ):
        return
    for group, entries, strength in numbers:
        for index, support in enumerate(group.supports):
            value = None if strength is None else strength[index]
            by_sites[frozenset(support)].append((group, support, entries, value))
    for members in by_sites.values():
        if any(entries is None for _, _, entries, _ in members):
            continue
        if any(value is None for *_, value in members):
            # Traced strengths are judged when the model runs, but a term with no partner is
            # wrong for every value.
            members = [(g, s, e, 1.0 if v is None else v) for g, s, e, v in members]
            if sum(_defect([member]) > HERMITIAN_TOLERANCE for member in members) != 1:
                continue
        if _defect(members) > HERMITIAN_TOLERANCE:
            group, support, _, value = max(members, key=lambda member: _defect([member]))
            raise ValueError(
                f"The {name} is not Hermitian: the term {group.name} on {support}, of strength "
                f"{value:.6g}, lacks its conjugate. Add the conjugate term on the same sites, "
                "with the conjugate strength."
            )


def _defect(members: Iterable[tuple[TermGroup, tuple[int, ...], np.ndarray, complex]]) -> float:
    """The relative size of the anti-Hermitian part of some terms that share their sites."""
    total: dict[tuple[int, ...], np.ndarray] = {}
    scale = 0.0
    for group, support, entries, strength in members:
        order = np.argsort(support)
        dims = [group.dims[i] for i in order]
        scale = max(scale, np.abs(strength * entries).max())
        for shift, row in zip(group.shifts, entries, strict=True):
            key = tuple(shift[i] for i in order)
            row = (strength * row).reshape(group.dims).transpose(order).ravel()
            total[key] = total.get(key, 0) + row
    defect = 0.0
    for shift, row in total.items():
        partner = total.get(tuple(-s % d for s, d in zip(shift, dims, strict=True)), 0 * row)
        defect = max(defect, np.abs(row - partner[shifted(shift, dims)].conj()).max())
    return defect / scale if scale else 0.0
