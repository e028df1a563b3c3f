"""The spectra of a long lattice at some cuts, with the bounds of their windows."""

import collections
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxdyn._checks import PrecisionWarning, is_traced, known, warn
from jaxdyn.drives.drive import Drive, as_drive
from jaxdyn.dynamics.engine import explain_failure
from jaxdyn.dynamics.evolve import evolve
from jaxdyn.dynamics.propagator import propagator
from jaxdyn.lightcone.derivatives import guarded, width_for
from jaxdyn.lightcone.geometry import HORIZON, Place
from jaxdyn.lightcone.nodes import groups_of, unique_rows
from jaxdyn.lightcone.shells import log_size, shells_of
from jaxdyn.lightcone.windows import Cone, amplitudes_that_fit, in_order
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Cut
from jaxdyn.model.lindbladian import knowing_kinds
from jaxdyn.model.parity import ODD, exchanges_fermions
from jaxdyn.model.states import State, factors_of
from jaxdyn.spectra import schmidt as exact
from jaxdyn.spectra.spectrum import Spectrum, changed, padded

_CURE = (
    "That is the bound of the light cone's window, or rounding. Take a wider window, with a "
    "smaller error= or a larger width=. Beneath 1e-13 or so, rounding needs digits= as well."
)
_CURE_OF_WINDOW = (
    "The light cone's window may be too narrow to hold so many values: take a wider one. Beneath "
    "1e-13 or so, rounding needs more digits as well."
)


def cone_for(model: Hamiltonian, state: State | None) -> Cone:
    """The cone of a model, whose sites also have the kinds that the start knows of."""
    if not isinstance(model, Hamiltonian):
        return Cone.of(model)
    return Cone.of(knowing_kinds(model, (model if state is None else state).lattice))


def only_member(stack: Spectrum) -> Spectrum:
    """The spectrum in a stack of one."""
    return jax.tree.map(lambda x: x[0], stack)


def _window_spectrum(
    model: Hamiltonian,
    start: State | None,
    sector: Any,
    note: Any,
    drive: Drive,
    digits: int | None,
) -> Spectrum:
    if start is None:
        return exact.schmidt(propagator(model, drive), note)
    state = evolve(model, start, drive, digits=digits, sector="off" if digits else sector)
    return exact.schmidt(state, note)


def _warn_of_mixed_parity(cone: Cone, state: State | None, place: Place) -> None:
    """The signs of a cut that reorders fermions are local only if their parity is definite."""
    lattice = cone.model.lattice
    if not cone.fermions or not exchanges_fermions(lattice, np.flatnonzero(place.side).tolist()):
        return
    factors = None if state is None else known(factors_of(state))
    is_mixed = False
    if factors is not None:
        present = factors[sorted(cone.fermions), :4] != 0
        odd = ODD[: present.shape[1]]
        is_mixed = bool(np.any(present[:, odd].any(axis=1) & present[:, ~odd].any(axis=1)))
    for _, group in groups_of(cone.model):
        if set(group.dims) == {2}:
            is_fermion = np.isin(group.supports, sorted(cone.fermions)).astype(int)
            is_mixed |= bool(np.any(is_fermion @ np.transpose(group.shifts) % 2))
    if is_mixed:
        warn(
            "This cut reorders fermions whose parity is not definite. Their signs then pass "
            "any window, and its bound leaves them out. Cut after a count of leading sites.",
            PrecisionWarning,
        )


def _window_spectra(
    cone: Cone,
    state: State | None,
    drive: Drive,
    places: Sequence[Place],
    width: int,
    digits: int | None,
) -> Spectrum:
    """The stacked spectra of the windows themselves, as if nothing lay beyond them."""
    windows = []
    for place in places:
        _warn_of_mixed_parity(cone, state, place)
        sites = np.sort(place.order[:width])
        windows.append((sites, tuple(np.flatnonzero(place.side[sites]).tolist())))
    results = cone.over(_window_spectrum, state, windows, drive, digits)
    longest = max(found.values.shape[-1] for _, found in results)
    return in_order([(which, padded(found, longest)) for which, found in results])


def at_cut(
    model: Hamiltonian,
    state: State | None,
    drive: Drive | ArrayLike,
    cut: Cut,
    width: Any,
    digits: int | None,
    bounded: bool,
) -> Spectrum:
    """The spectrum of a state or the propagator; unless `bounded`, that of the window alone."""
    if bounded:
        return only_member(spectra_at(model, state, drive, [cut], None, width, digits))
    cone, drive = cone_for(model, state), as_drive(drive, len(model.controls))
    place = cone.geometry.at_cut(cut, model.lattice)
    found = only_member(_window_spectra(cone, state, drive, [place], width, digits))
    return changed(found, _cure=_CURE_OF_WINDOW) if width < model.lattice.size else found


def spectra_at(
    model: Hamiltonian,
    state: State | None,
    drive: Drive | ArrayLike,
    cuts: Any,
    error: ArrayLike | None,
    width: int | None,
    digits: int | None,
    alone: bool = True,
) -> Spectrum:
    """The stack of spectra at `cuts`. Unless `alone`, each may stand for other cuts."""
    cone = cone_for(model, state)
    if digits is not None and state is None:
        raise TypeError("digits= is for pure states. Leave it out.")
    drive = as_drive(drive, len(model.controls))
    geometry, power = cone.geometry, 2 if state is None else 1
    places, piecewise = [geometry.at_cut(cut, model.lattice) for cut in cuts], cone.piecewise(drive)
    cells, room = cone.cells(piecewise), amplitudes_that_fit(digits, state is None)
    is_given = width is not None
    width = width_for(cone, places, piecewise, cells, error, width, room)
    found = _window_spectra(cone, state, drive, places, width, digits)
    explain_failure(found.floor)
    if width == model.lattice.size:
        return found
    # One of several cuts may stand for others, which have more sites on their shorter side.
    size = log_size(geometry, places[0]) if alone else np.log(geometry.dims).sum() / 2
    shells = shells_of(geometry, places, width, cone.strengths, cells, size)
    windows = [(place, width) for place in places]
    return Spectrum(
        guarded(found.values, cone, windows, piecewise, cells) if is_given else found.values,
        found.floor + cone.leaks(windows, cells),
        found._spread,
        found._relative,
        _log_size=power * float(size),
        _cure=_CURE,
        _shells=shells * np.array([[[power], [1.0]]]),
    )


def surroundings(cone: Cone, state: State | None, cuts: np.ndarray) -> np.ndarray:
    """A number for each cut, the same where the model and the start look the same all around."""
    model, size = cone.model, cone.model.lattice.size
    reach = int(np.ptp(cone.geometry.nodes.sites, axis=1).max(initial=0))
    if is_traced((model, state)) or reach > 8 or len(model.lattice.shape) > 1:
        return cuts
    marks: list[list[Any]] = [[d] for d in model.lattice.dims]
    for site, factor in enumerate([] if state is None else np.asarray(factors_of(state)).tolist()):
        marks[site] += factor
    for g, group in enumerate(group for part in model.parts for group in part.groups):
        for support, strength in zip(
            group.supports, np.asarray(group.strength).tolist(), strict=True
        ):
            marks[support[0]].append((g, strength, *(x - support[0] for x in support)))
    seen: dict[Any, int] = collections.defaultdict(lambda: len(seen))
    labels, half = np.array([seen[tuple(mark)] for mark in marks]), HORIZON // 2 + 2 * reach + 1
    if any(model.lattice.periodic) or size < 2 * half:
        return cuts
    around = np.lib.stride_tricks.sliding_window_view(np.pad(labels + 1, half), 2 * half)
    return unique_rows(around[cuts].astype(np.int32))[1]
