"""Spectra and expectation values of a long lattice, from windows of it."""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxdyn._checks import integer, is_traced
from jaxdyn._guards import derivative_order
from jaxdyn.drives.drive import Drive, as_drive
from jaxdyn.dynamics import expectation as dense
from jaxdyn.dynamics.engine import explain_failure
from jaxdyn.dynamics.evolve import check_pair, evolve
from jaxdyn.lightcone.cuts import cone_for, only_member, spectra_at, surroundings
from jaxdyn.lightcone.derivatives import derivative_bounds, guarded, width_for
from jaxdyn.lightcone.geometry import Place
from jaxdyn.lightcone.nodes import frozen
from jaxdyn.lightcone.windows import Cone, amplitudes_that_fit, in_order
from jaxdyn.model.groups import TermGroup
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Cut
from jaxdyn.model.states import State, factors_of
from jaxdyn.model.terms import Terms
from jaxdyn.spectra.spectrum import Spectrum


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
    return only_member(
        spectra_at(model, _product(model, state), drive, [cut], error, width, digits)
    )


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
    return only_member(spectra_at(model, None, drive, [cut], error, width, None))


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
    _, firsts, inverse = np.unique(surroundings(cone, state, chosen), True, True)
    found = spectra_at(model, state, drive, chosen[firsts], error, width, digits, False)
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
    cone = cone_for(model, _product(model, state))
    drive = as_drive(drive, len(model.controls))
    observable = dense.checked_observable(observable, cone.model.lattice)
    if not observable.groups:
        return Bounded(jnp.zeros((), complex), jnp.zeros(()))
    places, norms = _places_and_norms(cone, observable)
    # A term whose strength is differentiated counts in full, even while it is zero.
    scale = 2 * (norms.clip(min=1) if derivative_order(observable) else norms).sum()
    piecewise, room, is_given = cone.piecewise(drive), amplitudes_that_fit(None), width is not None
    least, cells = max(len(group.dims) for group in observable.groups), cone.cells(piecewise)
    width = width_for(cone, places, piecewise, cells, error, width, room, least=least, scale=scale)
    remaining, results = iter(places), []
    for group in observable.groups:
        windows = []
        for support in group.supports:
            sites = np.sort(next(remaining).order[:width])
            note = (tuple(np.searchsorted(sites, support).tolist()), group.shifts, group.local_dim)
            windows.append((sites, note))
        results.append(in_order(cone.over(_mean, state, windows, drive, group.entries)))
    means, rounding = (jnp.concatenate(x) for x in zip(*results, strict=True))
    every = [(place, width) for place in places]
    if is_given:
        means = guarded(means, cone, every, piecewise, cells)
    bounds = cone.leaks(every, cells) + rounding
    explain_failure(bounds)
    strengths = jnp.concatenate([group.strength for group in observable.groups])
    return Bounded(means @ strengths, lax.stop_gradient(2 * norms @ bounds))


def derivative_bound(
    model: Hamiltonian,
    drive: Drive | ArrayLike,
    *,
    width: int,
    cut: Cut | None = None,
    observable: Terms | None = None,
) -> Float[Array, ""]:
    """A bound on what a window leaves out of a derivative in the controls, from any start.

    It holds along every change of the drive with |δu_c(t)| ≤ 1. So for a pulse it bounds the sum of
    the errors of all entries of the gradient in the amplitudes.

    Args:
        width: The sites of the window.
        cut: Bound the derivative of the state or the propagator, up to unitaries on the two sides.
        observable: Or bound the derivative of its mean.
        model, drive: As for `schmidt`.

    Returns:
        The bound. It leaves out rounding.

    >>> chain = jd.Lattice((1000,))
    >>> model = jd.Hamiltonian(chain, jd.terms("ZZ", chain.bonds), [jd.terms("X", chain.sites)])
    >>> off = jd.Pulse([0.0], 0.6)
    >>> [round(float(derivative_bound(model, off, cut=500, width=n)), 2) for n in (2, 4)]
    [0.29, 0.0]
    """
    if (cut is None) == (observable is None):
        raise TypeError("Give either cut= or observable=.")
    cone = cone_for(model, None)
    cells = cone.cells(as_drive(drive, len(model.controls)))
    if observable is not None:
        observable = dense.checked_observable(observable, cone.model.lattice)
        if not observable.groups:
            return jnp.zeros(())
        places, norms = _places_and_norms(cone, observable)
        least, factors = max(len(group.dims) for group in observable.groups), 2 * norms
    elif cut is not None:
        places, least, factors = [cone.geometry.at_cut(cut, model.lattice)], 2, np.ones(1)
    width = cone.width(places, cells, None, integer(width, "width", 1), 0, least=least)
    return jnp.concatenate([derivative_bounds(cone, at, [width], cells) for at in places]) @ factors


def _places_and_norms(cone: Cone, observable: Terms) -> tuple[list[Place], Float[Any, " terms"]]:
    """The place of each term of an observable, and a bound on its norm."""
    places, sizes = [], []
    for group in observable.groups:
        diagonal = not np.any(group.shifts)
        places += [cone.geometry.about(support, diagonal) for support in group.supports]
        strength, entries = frozen([group.strength, group.entries])
        sizes.append(abs(strength) * abs(entries).max(axis=-1).sum())
    return places, (jnp if is_traced(sizes) else np).concatenate(sizes)


def _mean(
    model: Hamiltonian, start: State, sector: Any, note: Any, drive: Drive, entries: Array
) -> Any:
    state, term = evolve(model, start, drive, sector=sector), (note[0],)
    observable = Terms((TermGroup(entries, jnp.ones(1), term, note[1], note[2], None),))
    return dense.expectation(state, observable), state.error * (1 + state.error)


def _product(model: Hamiltonian, state: State) -> State:
    check_pair(model, state)
    if not isinstance(state, State) or factors_of(state) is None:
        raise TypeError("A light cone starts from a product_state. For an MPS use evolve(bond=).")
    return state
