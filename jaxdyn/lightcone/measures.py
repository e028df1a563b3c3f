"""The short forms of `methods.LightCone`, and what only a light cone can tell."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxdyn.drives.drive import Drive, as_drive
from jaxdyn.locality.cone import Cone, places_and_norms
from jaxdyn.locality.derivatives import derivative_bounds
from jaxdyn.measures.expectation import checked_observable
from jaxdyn.methods.calls import evolve, propagator
from jaxdyn.methods.light_cone import LightCone
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Cut
from jaxdyn.model.lindbladian import Model
from jaxdyn.model.terms import Terms
from jaxdyn.spectra.spectrum import Spectrum
from jaxdyn.states.state import State
from jaxdyn.support.checks import integer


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
    return evolve(model, state, drive, method=LightCone(error, width, digits))._spectrum(cut, None)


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
    return propagator(model, drive, method=LightCone(error, width))._spectrum(cut, None)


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
    method = LightCone(error, width, digits)
    whole = (
        propagator(model, drive, method=method)
        if state is None
        else evolve(model, state, drive, method=method)
    )
    size = model.lattice.size
    chosen = [
        integer(cut, "A cut", 1, size - 1) for cut in (range(1, size) if cuts is None else cuts)
    ]
    if not chosen:
        raise ValueError("There is no cut. Give one or more, on two or more sites.")
    return whole._spectra(chosen, None)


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
    model: Model,
    state: State,
    drive: Drive | ArrayLike,
    observable: Terms,
    *,
    error: ArrayLike | None = None,
    width: int | None = None,
) -> Bounded:
    """<O> in `evolve(model, state, drive)`, from a window about each term of O.

    Args:
        model: A `Hamiltonian` or a `Lindbladian`.
        observable: A sum of terms.
        state, drive, error, width: As for `schmidt`. `error` is for the whole sum.

    Returns:
        The complex `value`, and the bound `error`.

    >>> chain = jd.Lattice((1000,))
    >>> model = jd.Hamiltonian(chain, jd.terms("ZZ", chain.bonds))
    >>> found = expectation(model, jd.product_state(chain, "+"), 0.1, jd.terms("X", [500]))
    >>> print(f"{found.value.real:.6f}")
    0.960530
    """
    whole = evolve(model, state, drive, method=LightCone(error, width))
    (mean,) = whole._bounded_means([checked_observable(observable, whole.lattice)])
    return Bounded(mean.value, mean.error)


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
    if not isinstance(model, Hamiltonian):
        raise TypeError(f"derivative_bound() needs a Hamiltonian, got {type(model).__name__}.")
    cone = Cone.of(model)
    cells = cone.exposure(as_drive(drive, len(model.controls))).cells
    if observable is not None:
        observable = checked_observable(observable, cone.model.lattice)
        if not observable.groups:
            return jnp.zeros(())
        places, norms = places_and_norms(cone, observable)
        least, factors = max(len(group.dims) for group in observable.groups), 2 * norms
    elif cut is not None:
        places, least, factors = [cone.geometry.at_cut(cut, model.lattice)], 2, np.ones(1)
    width = cone.width(places, cells, None, integer(width, "width", 1), 0, least=least)
    return jnp.concatenate([derivative_bounds(cone, at, [width], cells) for at in places]) @ factors
