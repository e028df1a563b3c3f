"""Controlled Hamiltonians."""

import collections
from collections.abc import Iterable, Iterator, Sequence
from typing import ClassVar

import equinox as eqx
import numpy as np

from jaxdyn.model.groups import Place, TermGroup, reversed_shift
from jaxdyn.model.lattice import Lattice, fermions_of
from jaxdyn.model.names import STRING, fermion_dims
from jaxdyn.model.terms import Terms, with_named_fermions
from jaxdyn.support.checks import known, warn

HERMITIAN_TOLERANCE = 1e-12


class Hamiltonian(eqx.Module):
    """H(t) = drift + Σ_c u_c(t) · controls[c].

    The drift and each control must be Hermitian: a term that is not needs its conjugate on the
    same sites. `drift` may be None.

    Args:
        lattice: The sites. If they have no `kind`, the attribute has those that the terms show.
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
        given = {"drift": Terms() if drift is None else drift}
        given |= {f"controls[{index}]": part for index, part in enumerate(controls)}
        for name, part in given.items():
            if not isinstance(part, Terms):
                raise TypeError(f"{name} must be made by terms(), got {type(part).__name__}.")
        self.lattice = lattice_for(lattice, [*given.values()])
        parts = [part.fitted(self.lattice) for part in given.values()]
        for name, part in zip(given, parts, strict=True):
            _check_hermitian(part, name)
        self.drift, self.controls = parts[0], tuple(parts[1:])

    def __repr__(self) -> str:
        controls = [*map(repr, self.controls[:3]), *["…"] * (len(self.controls) > 3)]
        return f"Hamiltonian({self.lattice!r}, {self.drift!r}, controls=[{', '.join(controls)}])"

    @property
    def parts(self) -> tuple[Terms, ...]:
        """The drift, then the controls."""
        return (self.drift, *self.controls)

    # What follows is shared with a Lindbladian, which says what each member is.
    _copies: ClassVar[int] = 1

    @property
    def _closed(self) -> "Hamiltonian":
        return self

    @property
    def _sums(self) -> tuple[Terms, ...]:
        return self.parts

    @property
    def _generator(self) -> tuple[Terms, ...]:
        return self.parts


# One term, with its entries and its strength, or with None for those that are traced.
_Member = tuple[TermGroup, tuple[int, ...], np.ndarray | None, complex | None]


def _words_and_sites(parts: Sequence[Terms]) -> Iterator[tuple[str, tuple[int, ...]]]:
    for group in (group for part in parts for group in part.groups):
        for k, sites in enumerate(zip(*group.supports, strict=True)):
            yield group.words[k] if group.words else "matrix", sites


def crossed_only(lattice: Lattice, parts: Sequence[Terms]) -> set[int]:
    """The sites that these terms make fermions only because a string crosses them."""
    guessed = set(fermions_of(with_named_fermions(lattice, parts)) - fermions_of(lattice))
    for word, sites in _words_and_sites(parts) if guessed else ():
        if fermion_dims(word):
            guessed.difference_update(sites)
    return guessed


def lattice_for(lattice: Lattice, parts: Sequence[Terms]) -> Lattice:
    """The lattice of a model with these terms. It warns of a fermion that is a doubtful guess."""
    crossed, doubtful = crossed_only(lattice, parts), set[int]()
    for word, sites in _words_and_sites(parts) if crossed else ():
        if set(word.split("*")) - {STRING, "I", "n", "0", "1"}:
            doubtful |= crossed.intersection(sites)
    if doubtful:
        warn(
            f"A Jordan–Wigner string crosses site {min(doubtful)}, so it is taken for a fermion, "
            "though other terms treat it as a spin or a boson. Say what each site is, as in "
            'Lattice(..., kind=["fermion", "spin", "fermion"]).'
        )
    return with_named_fermions(lattice, parts)


def _check_hermitian(part: Terms, name: str) -> None:
    by_sites: dict[frozenset[int], list[_Member]] = collections.defaultdict(list)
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
    for listed in by_sites.values():
        members = [(g, s, e, 1.0 if v is None else v) for g, s, e, v in listed if e is not None]
        if len(members) < len(listed):
            continue
        # Traced strengths are judged when the model runs, but a term with no partner is wrong for
        # every value.
        is_hidden = any(value is None for *_, value in listed)
        if is_hidden and sum(_defect([x]) > HERMITIAN_TOLERANCE for x in members) != 1:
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
    total: dict[Place, np.ndarray] = {}
    scale = 0.0
    for group, support, entries, strength in members:
        scale = max(scale, np.abs(strength * entries).max())
        for place, values in group.diagonals(support, strength * entries):
            total[place] = total.get(place, 0) + values
    defect = 0.0
    for place, values in total.items():
        dims = values.shape[:-1]
        partner = total.get(place._replace(shift=reversed_shift(place.shift, dims)), 0 * values)
        moved = np.roll(partner, [-s for s in place.shift], range(len(dims)))
        defect = max(defect, np.abs(values - moved.conj()).max())
    return defect / scale if scale else 0.0
