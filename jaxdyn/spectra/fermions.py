"""Schmidt spectra of quadratic fermion chains, under any drive.

The terms here are spin strings, by the Jordan–Wigner map with n = |1><1|, so a short chain can be
given to `evolve` as well.
"""

import itertools
import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike

from jaxdyn._checks import integer, known, numbers
from jaxdyn.drives.drive import Drive, as_piecewise
from jaxdyn.drives.schedule import schedule_of
from jaxdyn.dynamics.evolve import check_pair, evolve
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.states import State
from jaxdyn.model.terms import Terms, terms
from jaxdyn.spectra import majorana
from jaxdyn.spectra.modes import FermionSpectrum, spectrum_of_correlations

# The ∫‖A‖dt for which the window is sized when the true one is traced.
_ASSUMED_ACTION = 8.0


def potential(sites: Iterable[int], strength: Any = 1.0) -> Terms:
    """Σ μ_j c_j† c_j.

    Args:
        sites: The sites j.
        strength: μ: one number, or one for each site.

    Returns:
        The sum, as `Terms`.

    >>> potential([0], 0.5)
    Terms(0.5 1 on (0,))
    """
    return terms("1", sites, strength)


def hopping(pairs: Iterable[tuple[int, int]], strength: Any = 1.0) -> Terms:
    """Σ t c_i† c_j + h.c. over the pairs (i, j).

    Args:
        pairs: Pairs of different sites.
        strength: One complex number, or one for each pair.

    Returns:
        The sum, as `Terms`.

    >>> hopping([(0, 2)])
    Terms(1 -Z+ on (0, 1, 2) + 1 +Z- on (0, 1, 2))
    """
    return _quadratic("c+ c", "c+ c", pairs, strength)


def pairing(pairs: Iterable[tuple[int, int]], strength: Any = 1.0) -> Terms:
    """Σ Δ c_i† c_j† + h.c. over the pairs (i, j).

    Args:
        pairs: Pairs of different sites.
        strength: One complex number, or one for each pair.

    Returns:
        The sum, as `Terms`.

    >>> pairing([(0, 1)])
    Terms(1 -- on (0, 1) + 1 ++ on (0, 1))
    """
    return _quadratic("c+ c+", "c c", pairs, strength)


def _quadratic(op: str, conjugate: str, pairs: Iterable[tuple[int, int]], strength: Any) -> Terms:
    """`op` on each pair (i, j), and `conjugate` on (j, i), as strings on qubits."""
    listed = np.array(list(pairs)).reshape(-1, 2)
    if (listed[:, 0] == listed[:, 1]).any():
        raise ValueError("Each pair needs two different sites. For a single site use potential().")
    with jax.ensure_compile_time_eval():
        values = jnp.broadcast_to(numbers(strength, "strength"), len(listed))
        total = terms(op, listed, values) + terms(conjugate, listed[:, ::-1], values.conj())
    return Terms(tuple(group.on((2,) * len(group.dims)) for group in total.groups))


def _leak(action: Any, hops: int) -> Any:
    """A bound on the paths of `hops` or more hops in Γ, whose two indices both move.

    The paths of the light cone bound a many-body operator, and so weigh all the terms of a layer
    together. These are the paths of one particle, which have a closed form at any width.
    """
    ratio = 2 * action / (hops + 1)
    first = jnp.exp(hops * jnp.log(2 * action) - math.lgamma(hops + 1))
    return jnp.where(ratio < 1, jnp.minimum(first / (1 - ratio), 2), 2)


def schmidt(
    model: Hamiltonian,
    state: State,
    drive: Drive | ArrayLike,
    *,
    cut: int,
    digits: int | None = None,
    window: int | None = None,
    count: int = 4096,
) -> FermionSpectrum:
    """The spectrum of `evolve(model, state, drive)` at `cut`, for a chain of any length.

    Args:
        model: A chain that the Jordan–Wigner map makes quadratic.
        state: A product state that is Gaussian.
        drive: A drive, or a time with the controls off.
        cut: A count of leading sites.
        digits: As for `evolve`.
        window: How many sites on each side of the cut to simulate. What the others could do is
            bounded, and counted in the floor. By default the window makes that negligible; under
            `jit` or `vmap` it is sized for strengths and times of order 1, so give it for more.
            An answer that too narrow a window leaves open is refused, or NaN.
        count: How many many-body values to list.

    Returns:
        A `FermionSpectrum`.

    >>> model = jd.Hamiltonian(jd.Lattice((2,)), hopping([(0, 1)]))
    >>> spectrum = schmidt(model, jd.product_state(model.lattice, "01"), 0.1, cut=1)
    >>> print(f"{spectrum.values[1]:.6f}")
    0.099833
    """
    check_pair(model, state)
    n = model.lattice.size
    integer(cut, "cut, a count of leading sites,", 1, n - 1)
    frame, spins = majorana.orientation(state)
    with jax.ensure_compile_time_eval():
        bands = [majorana.diagonals(part, frame, n)[1].sum(axis=0) for part in model.parts]
        norms = jnp.stack([jnp.abs(lax.stop_gradient(band)).max(axis=1).sum() for band in bands])
        schedule = lax.stop_gradient(schedule_of(as_piecewise(drive, model.controls, 1e-6)[0]))
        action = 1.001 * schedule.action(norms).sum() + 1e-5
        reach = max([1] + [max(s) - min(s) for part in model.parts for _, _, s in part.each()])
        if window is None:
            value = known(action)
            guess = _ASSUMED_ACTION if value is None else float(value)
            target = 1e-3 * 10.0 ** -(digits or 14)
            window = reach * next(
                k for k in itertools.count(4, 4) if k >= n or _leak(guess, k) < target
            )
    sites = range(max(cut - integer(window, "window", reach), 0), min(cut + window, n))
    leak = _leak(action, window // reach) if len(sites) < n else 0.0
    correlations = evolve(
        *majorana.correlation_problem(model, frame, spins, sites), drive, digits=digits
    )
    return spectrum_of_correlations(
        correlations,
        jnp.asarray(leak),
        2 * (cut - sites[0]),
        min(cut, n - cut),
        integer(count, "count", 1, 2**22),
    )
