"""Spectra and expectation values of a long lattice, from windows of it."""

import collections
import math
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxdyn._checks import integer, is_traced
from jaxdyn._machine import device_memory
from jaxdyn.drives.drive import Drive, as_drive
from jaxdyn.dynamics import expectation as dense
from jaxdyn.dynamics.engine import explain_failure
from jaxdyn.dynamics.evolve import check_pair, evolve
from jaxdyn.dynamics.propagator import propagator
from jaxdyn.lightcone.geometry import HORIZON, Place
from jaxdyn.lightcone.nodes import frozen, unique_rows
from jaxdyn.lightcone.shells import log_size, shells_of
from jaxdyn.lightcone.windows import Cone
from jaxdyn.model.groups import TermGroup
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Cut
from jaxdyn.model.states import State, factors_of
from jaxdyn.model.terms import Terms
from jaxdyn.precision.fixed import limbs_for
from jaxdyn.spectra import schmidt as exact
from jaxdyn.spectra.spectrum import Spectrum, padded

_CURE = (
    "That is the bound of the light cone's window, or rounding. Pass a smaller error= or a larger "
    "width=, and beneath 1e-13 or so digits= as well."
)


class Bounded(NamedTuple):
    """A number, and a bound on its distance from the true one.

    Args:
        value: The number.
        error: The bound.

    >>> value, error = Bounded(0.5, 1e-9)
    >>> value
    0.5
    """

    value: Complex[Array, ""]
    error: Float[Array, ""]


def schmidt(
    model: Hamiltonian,
    state: State,
    drive: Drive | ArrayLike,
    *,
    cut: Cut,
    error: ArrayLike | None = None,
    width: int | None = None,
    digits: int | None = None,
) -> Spectrum:
    """The spectrum of `evolve(model, state, drive)` at `cut`, from a window about the cut.

    Args:
        model: A Hamiltonian on a lattice of any size.
        state: A `product_state`.
        drive: A drive, or a time with the controls off.
        cut: A count of leading sites, or a collection of sites.
        error: Take the smallest window whose bound is within this; 1e-10 by default.
        width: Take a window of this many sites in all. Numbers that `jit` or `vmap` trace need it.
        digits: As for `evolve`.

    Returns:
        The `Spectrum` of the whole lattice. Its floor includes the bound of the window.

    >>> chain = jd.Lattice((1000,))
    >>> model, start = jd.models.mixed_field_ising(chain), jd.product_state(chain, "+")
    >>> print(f"{schmidt(model, start, 0.3, cut=500, error=1e-6).renyi(2.0):.4f}")
    0.1582
    """
    return _first(_spectra(model, _product(model, state), drive, [cut], error, width, digits))


def operator_schmidt(
    model: Hamiltonian,
    drive: Drive | ArrayLike,
    *,
    cut: Cut,
    error: ArrayLike | None = None,
    width: int | None = None,
) -> Spectrum:
    """The spectrum of `propagator(model, drive)` at `cut`, from a window about the cut.

    Args:
        model, drive, cut, error, width: As for `schmidt`. A window costs as much as a state on
            twice its sites.

    Returns:
        The `Spectrum` of the whole propagator, with Σλ² = 1.

    >>> chain = jd.Lattice((1000,))
    >>> model = jd.Hamiltonian(chain, jd.terms("ZZ", chain.bonds))
    >>> print(f"{operator_schmidt(model, 0.1, cut=500).values[1]:.6f}")
    0.099833
    """
    return _first(_spectra(model, None, drive, [cut], error, width, None))


def spectra(
    model: Hamiltonian,
    state: State | None,
    drive: Drive | ArrayLike,
    *,
    cuts: Iterable[int] | None = None,
    error: ArrayLike | None = None,
    width: int | None = None,
    digits: int | None = None,
) -> Spectrum:
    """`schmidt` at many cuts. Windows with equal, known numbers are computed once.

    Args:
        state: A `product_state`, or None for the spectra of the propagator.
        cuts: Counts of leading sites. By default 1, 2, …, size − 1.
        model, drive, error, width, digits: As for `schmidt`. All windows have one width.

    Returns:
        A stack of spectra, one for each cut, padded with zeros.

    >>> chain = jd.Lattice((100,))
    >>> model = jd.Hamiltonian(chain, jd.terms("ZZ", chain.bonds))
    >>> spectra(model, jd.product_state(chain, "+"), 0.1).values.shape
    (99, 2)
    """
    cone, size = Cone.of(model), model.lattice.size
    state = None if state is None else _product(model, state)
    listed = range(1, size) if cuts is None else cuts
    chosen = np.array([integer(cut, "A cut", 1, size - 1) for cut in listed], int)
    if not len(chosen):
        raise ValueError("There is no cut. Give one or more, on two or more sites.")
    _, firsts, inverse = np.unique(_surroundings(cone, state, chosen), True, True)
    found = _spectra(model, state, drive, chosen[firsts], error, width, digits, False)
    return jax.tree.map(lambda x: x[inverse], found)


def cost(
    model: Hamiltonian,
    state: State | None,
    drive: Drive | ArrayLike,
    *,
    eps: ArrayLike,
    reduce: Literal["sum", "max"] = "sum",
    error: ArrayLike | None = None,
    width: int | None = None,
) -> Float[Array, "*eps"]:
    """The cost of compressing the whole chain: the sum or the largest of its bonds' soft ranks.

    Args:
        eps: The error allowed at each bond.
        reduce: How the bonds are joined. For each of them, use `spectra(...).soft_rank(eps)`.
        model, state, drive, error, width: As for `spectra`.

    Returns:
        One differentiable number for each ε.

    >>> chain = jd.Lattice((101,))
    >>> model = jd.Hamiltonian(chain, jd.terms("ZZ", chain.bonds))
    >>> round(float(cost(model, jd.product_state(chain, "+"), 0.3, eps=1e-4)))
    200
    """
    if reduce not in ("sum", "max"):
        raise ValueError(f'reduce must be "sum" or "max", got {reduce!r}.')
    ranks = spectra(model, state, drive, error=error, width=width).soft_rank(eps)
    return ranks.sum(axis=0) if reduce == "sum" else ranks.max(axis=0)


def expectation(
    model: Hamiltonian,
    state: State,
    drive: Drive | ArrayLike,
    observable: Terms,
    *,
    error: ArrayLike | None = None,
    width: int | None = None,
) -> Bounded:
    """<O> in `evolve(model, state, drive)`, from a window about each term of O.

    Args:
        observable: A sum of terms.
        model, state, drive, error, width: As for `schmidt`. `error` is for the whole sum.

    Returns:
        The complex `value`, and the bound `error`.

    >>> chain = jd.Lattice((1000,))
    >>> model = jd.Hamiltonian(chain, jd.terms("ZZ", chain.bonds))
    >>> found = expectation(model, jd.product_state(chain, "+"), 0.1, jd.terms("X", [500]))
    >>> print(f"{found.value.real:.6f}")
    0.960530
    """
    cone, state = Cone.of(model), _product(model, state)
    drive, observable = _drive(model, drive), dense.checked_observable(observable, model.lattice)
    if not observable.groups:
        return Bounded(jnp.zeros((), complex), jnp.zeros(()))
    places, sizes = [], []
    for group in observable.groups:
        diagonal = not np.any(group.shifts)
        places += [cone.geometry.about(support, diagonal) for support in group.supports]
        strength, entries = frozen([group.strength, group.entries])
        sizes.append(abs(strength) * abs(entries).max(axis=-1).sum())
    norms = (jnp if is_traced(sizes) else np).concatenate(sizes)
    least, cells = max(len(group.dims) for group in observable.groups), cone.cells(drive)
    room = amplitudes_that_fit(None)
    width = cone.width(places, cells, error, width, room, least=least, scale=2 * norms.sum())
    value, remaining, rounding = jnp.zeros((), complex), iter(places), list[Array]()
    for group in observable.groups:
        windows = []
        for support in group.supports:
            sites = np.sort(next(remaining).order[:width])
            note = (tuple(np.searchsorted(sites, support).tolist()), group.shifts, group.local_dim)
            windows.append((sites, note))
        means, errors = _in_order(cone.over(_mean, state, windows, drive, group.entries))
        value, rounding = value + means @ group.strength, [*rounding, errors]
    bounds = cone.leaks([(place, width) for place in places], cells) + jnp.concatenate(rounding)
    explain_failure(bounds)
    return Bounded(value, lax.stop_gradient(2 * norms @ bounds))


def _mean(
    model: Hamiltonian, start: State, sector: Any, note: Any, drive: Drive, entries: Array
) -> Any:
    state, term = evolve(model, start, drive, sector=sector), (note[0],)
    observable = Terms((TermGroup(entries, jnp.ones(1), term, note[1], note[2], None),))
    return dense.expectation(state, observable), state.error * (1 + state.error)


def amplitudes_that_fit(digits: int | None, operator: bool = False) -> float:
    """The size of the largest window whose evolution and spectrum fit the device."""
    count = device_memory() / (160 if digits is None else 320 * limbs_for(digits))
    return math.sqrt(count) if operator else count


def _product(model: Hamiltonian, state: State) -> State:
    check_pair(model, state)
    if not isinstance(state, State) or factors_of(state) is None:
        raise TypeError("A light cone starts from a product_state. For an MPS use evolve(bond=).")
    return state


def _drive(model: Hamiltonian, drive: Drive | ArrayLike) -> Drive:
    return as_drive(drive, len(model.controls))


def _first(stack: Spectrum) -> Spectrum:
    return jax.tree.map(lambda x: x[0], stack)


def _in_order(results: list[tuple[list[int], Any]]) -> Any:
    which, outputs = zip(*results, strict=True)
    order = np.argsort(np.concatenate(which))
    return jax.tree.map(lambda *xs: jnp.concatenate(xs)[order] if len(xs) > 1 else xs[0], *outputs)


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
        sites = np.sort(place.order[:width])
        windows.append((sites, tuple(np.flatnonzero(place.side[sites]).tolist())))
    results = cone.over(_window_spectrum, state, windows, drive, digits)
    longest = max(found.values.shape[-1] for _, found in results)
    return _in_order([(which, padded(found, longest)) for which, found in results])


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
        return _first(_spectra(model, state, drive, [cut], None, width, digits))
    cone = Cone.of(model)
    place = cone.geometry.at_cut(cut, model.lattice)
    return _first(_window_spectra(cone, state, _drive(model, drive), [place], width, digits))


def _spectra(
    model: Hamiltonian,
    state: State | None,
    drive: Drive | ArrayLike,
    cuts: Any,
    error: ArrayLike | None,
    width: int | None,
    digits: int | None,
    alone: bool = True,
) -> Spectrum:
    cone = Cone.of(model)
    if digits is not None and state is None:
        raise TypeError("digits= is for pure states. Leave it out.")
    drive, geometry, power = _drive(model, drive), cone.geometry, 2 if state is None else 1
    places, cells = [geometry.at_cut(cut, model.lattice) for cut in cuts], cone.cells(drive)
    width = cone.width(places, cells, error, width, amplitudes_that_fit(digits, state is None))
    found = _window_spectra(cone, state, drive, places, width, digits)
    explain_failure(found.floor)
    if width == model.lattice.size:
        return found
    # One of several cuts may stand for others, which have more sites on their shorter side.
    size = log_size(geometry, places[0]) if alone else np.log(geometry.dims).sum() / 2
    shells = shells_of(geometry, places, width, cone.strengths, cells, size)
    return Spectrum(
        found.values,
        found.floor + cone.leaks([(place, width) for place in places], cells),
        found._spread,
        found._relative,
        _log_size=power * float(size),
        _cure=_CURE,
        _shells=shells * np.array([[[power], [1.0]]]),
    )


def _surroundings(cone: Cone, state: State | None, cuts: np.ndarray) -> np.ndarray:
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
