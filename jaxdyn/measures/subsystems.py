"""Reduced states, and the measures between subsystems."""

import functools
import math
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxdyn.measures.mixed import eigenvalue_floor, entropy, if_positive, refuse_if_open
from jaxdyn.measures.schmidt import schmidt
from jaxdyn.model.lattice import Lattice, sublattice
from jaxdyn.precision.linalg import safe_eigh
from jaxdyn.spaces.signs import matrix_in_front
from jaxdyn.spectra import margins
from jaxdyn.spectra.margins import ABSOLUTE_MARGIN, unless
from jaxdyn.states.matrices import DensityMatrix
from jaxdyn.states.measurable import Measurable, check_state
from jaxdyn.support.bound import NOISE
from jaxdyn.support.checks import integer, require_memory
from jaxdyn.support.pytrees import for_each


def _checked_sites(sites: Iterable[int], lattice: Lattice, name: str) -> tuple[int, ...]:
    if not isinstance(sites, Iterable):
        raise TypeError(f"{name} must be a collection of sites, such as [{sites}].")
    chosen = tuple(integer(x, f"A site of {name}", 0, lattice.size - 1) for x in sites)
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"{name} must list one or more sites, each once; got {list(chosen)}.")
    return chosen


def reduced(x: Measurable, sites: Iterable[int]) -> DensityMatrix:
    """The density matrix of some sites, with all others traced out.

    Args:
        x: A pure or a mixed state from any method, or a stack of them.
        sites: The sites to keep. They become sites 0, 1, … in the order given. Fermions get
            their signs, so an operator on these sites has the same mean as in `x`.

    Returns:
        A `DensityMatrix`, or a stack of them. Its `.error` follows from that of `x`.

    >>> bell = jd.State(jd.Lattice((2,)), [0.6, 0, 0, 0.8])
    >>> reduced(bell, [1]).matrix.real.round(2).tolist()
    [[0.36, 0.0], [0.0, 0.64]]
    """
    check_state(x, "reduced")
    kept = _checked_sites(sites, x.lattice, "sites")
    size = 32 * sublattice(x.lattice, kept).dim ** 2 * math.prod(getattr(x, "_stack", ()))
    require_memory(size, f"A density matrix on {len(kept)} sites", "Keep fewer, or use schmidt().")
    return x._reduced(kept)


def mutual_information(
    x: Measurable, a: Iterable[int], b: Iterable[int], alpha: ArrayLike = 1
) -> Float[Array, "..."]:
    """S(a) + S(b) − S(a ∪ b), in nats.

    Args:
        x: A pure or a mixed state from any method, or a stack of them.
        a, b: Two collections of sites that share none.
        alpha: The order of the entropies.

    Returns:
        One number for each state and each order.

    >>> bell = jd.State(jd.Lattice((2,)), [0.5**0.5, 0, 0, 0.5**0.5])
    >>> print(f"{mutual_information(bell, [0], [1]):.4f}")
    1.3863
    """
    check_state(x, "mutual_information")
    lattice = x.lattice
    first, second = _checked_sites(a, lattice, "a"), _checked_sites(b, lattice, "b")
    if shared := set(first) & set(second):
        raise ValueError(f"a and b share site {min(shared)}. Give two that share none.")

    def of(sites: tuple[int, ...]) -> Float[Array, "..."]:
        # Schmidt values are the roots of the eigenvalues, and so see twice as deep.
        if (cut := x._cut_around(sites)) is None:
            return entropy(reduced(x, sites), alpha)
        return schmidt(x, cut).renyi(alpha) if len(sites) < lattice.size else jnp.zeros(())

    return of(first) + of(second) - of(first + second)


def negativity(rho: Measurable, sites: Iterable[int]) -> Float[Array, "*batch"]:
    """(‖ρ^Γ‖₁ − 1)/2 at unit trace, which is zero for a separable state.

    For fermions Γ is the ordinary partial transpose, once `sites` have moved to the front with
    their signs.

    Args:
        rho: A mixed or a pure state, or a stack of them.
        sites: The sites on which Γ transposes.

    Returns:
        One number for each state of the stack.

    >>> print(f"{negativity(jd.State(jd.Lattice((2,)), [0.6, 0, 0, 0.8]), [0]):.2f}")
    0.48
    """
    check_state(rho, "negativity")
    chosen = _checked_sites(sites, rho.lattice, "sites")
    if not isinstance(rho, DensityMatrix):
        if (cut := rho._cut_around(chosen)) is None:
            return negativity(reduced(rho, rho.lattice.sites), chosen)
        if len(chosen) == rho.lattice.size:
            return refuse_if_open(0 * getattr(rho, "error", jnp.zeros(())), "The negativity")
        # For a pure state ‖ρ^Γ‖₁ is the squared sum of the Schmidt values (Vidal and Werner, 2002).
        return jnp.expm1(schmidt(rho, cut).renyi(0.5)) / 2
    found, kinked = _negativity(rho, chosen)
    found = margins.with_kink(
        refuse_if_open(found, "The negativity"), kinked, rho.error, "The negativity"
    )
    return if_positive(found, rho)


@functools.partial(jax.jit, static_argnums=1)
def _negativity(rho: DensityMatrix, sites: tuple[int, ...]) -> tuple[Array, Array]:
    """The negativity, and whether it has a kink."""
    dims, n = rho.lattice.dims, rho.lattice.size
    order = [(i + n * (i % n in sites)) % (2 * n) for i in range(2 * n)]

    def one(rho: DensityMatrix) -> tuple[Array, Array]:
        signed = matrix_in_front(rho.matrix, rho.lattice, sites)
        turned = signed.reshape(dims * 2).transpose(order).reshape(rho.matrix.shape)
        values, trace, floor = safe_eigh(turned)[0], jnp.trace(turned).real, eigenvalue_floor(rho)
        noise = jnp.minimum(floor, NOISE * trace)
        open_ = ~(floor * math.sqrt(len(turned)) <= ABSOLUTE_MARGIN * trace)
        found = unless(open_, jnp.sum(-values * (values < -noise)) / trace + 0.0, trace)
        return found, margins.has_gap_to_zeros(values, noise)

    return for_each(one, rho)
