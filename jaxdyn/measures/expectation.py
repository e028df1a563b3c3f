"""Expectation values of sums of local terms."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Complex

from jaxdyn.model.hamiltonian import Hamiltonian, crossed_only
from jaxdyn.model.lattice import Lattice, fermions_of
from jaxdyn.model.terms import Terms
from jaxdyn.states.measurable import Measurable, check_state
from jaxdyn.support.checks import require_float64, warn


def expectation(
    state: Measurable, observable: Terms | Hamiltonian | Sequence[Terms | Hamiltonian]
) -> Complex[Array, "..."]:
    """<ψ|O|ψ> or tr(ρO).

    Args:
        state: A state from any method, or a stack of them.
        observable: A sum of terms, which need not be Hermitian; a `Hamiltonian`, for its energy
            with the controls off; or a list of either.

    Returns:
        A complex number for each state and, along the last axis, each observable of a list. There
        is a warning if the state's `.error` leaves a mean open by over 0.01 of its norm. A light
        cone refuses such a mean, or under `jit` makes it NaN.

    >>> state = jd.product_state(jd.Lattice((2,)), "0+")
    >>> expectation(state, [jd.terms("Z", [0]), jd.terms("X", [1], 2.0)]).real.round(9).tolist()
    [1.0, 2.0]
    """
    check_state(state, "expectation")
    if not isinstance(observable, Sequence) or isinstance(observable, str):
        return state._means([checked_observable(observable, state.lattice)])[0]
    if not observable:
        raise ValueError("The list of observables is empty. Give one or more.")
    if any(isinstance(x, list | tuple) for x in observable):
        return jnp.stack([expectation(state, x) for x in observable], axis=-1)
    return jnp.stack(state._means([checked_observable(x, state.lattice) for x in observable]), -1)


def checked_observable(observable: object, lattice: Lattice) -> Terms:
    """`observable`, a sum of terms or the drift of a model, fitted to `lattice`."""
    require_float64()
    observable = observable.drift if isinstance(observable, Hamiltonian) else observable
    if not isinstance(observable, Terms):
        raise TypeError(f"observable must be made by terms(), got {type(observable).__name__}.")
    if fermions_of(lattice) and (crossed := crossed_only(lattice, [observable])):
        warn(
            f"The observable's Jordan–Wigner string crosses site {min(crossed)}, so that is taken "
            "for a fermion, though the model did not. Say what each site is, with Lattice(kind=)."
        )
    return observable.fitted(lattice)
