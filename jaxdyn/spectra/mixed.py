"""Reduced density matrices, and the measures of mixed states."""

import functools
import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from jaxdyn._checks import PrecisionWarning, integer, known, require_float64, require_memory, warn
from jaxdyn._linalg import safe_eigh, singly
from jaxdyn.model.blocks import traced_out
from jaxdyn.model.lattice import Lattice, sublattice
from jaxdyn.model.operators import DensityMatrix, assemble_mixed
from jaxdyn.model.parity import matrix_in_front
from jaxdyn.model.states import State, amplitudes_of, in_front, sector_of
from jaxdyn.precision import ROUNDOFF
from jaxdyn.spectra import margins, renyi
from jaxdyn.spectra.margins import ABSOLUTE_MARGIN, COARSE, NOISE, unless
from jaxdyn.spectra.schmidt import schmidt, svd_rounding
from jaxdyn.spectra.singular_values import singular_values

_CURE = "That is the .error of the state: lower any tolerance=."
# An eigenvalue below minus this share of the trace is more than the rounding of a user's matrix.
_NEGATIVE = 1e-6


def _checked_sites(sites: Iterable[int], lattice: Lattice, name: str) -> tuple[int, ...]:
    if not isinstance(sites, Iterable):
        raise TypeError(f"{name} must be a collection of sites, such as [{sites}].")
    chosen = tuple(integer(x, f"A site of {name}", 0, lattice.size - 1) for x in sites)
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"{name} must list one or more sites, each once; got {list(chosen)}.")
    return chosen


def _checked_state(x: object, name: str) -> Any:
    require_float64()
    if not isinstance(x, State | DensityMatrix):
        raise TypeError(f"{name}() needs a State or a DensityMatrix, got {type(x).__name__}.")
    return x


def _each(function: Any, *states: Any) -> Any:
    """`function` of single states, over stacks whose shapes broadcast from the left."""
    if not any(x.error.ndim for x in states):
        return function(*states)
    axes = [0 if x.error.ndim else None for x in states]
    if len({len(x) for x in states if x.error.ndim}) > 1:
        raise ValueError("The two stacks differ in length. Give equal ones, or one single state.")
    return jax.vmap(functools.partial(_each, function), axes)(*states)


def _refuse(answers: Array, question: str) -> Array:
    words = f"{question} is left open by more than 0.01, or the state is zero or not finite."
    margins.refuse(jnp.isnan(answers), lambda: f"{words} {_CURE}")
    return answers


@jax.jit
def _is_positive(rho: DensityMatrix) -> Bool[Array, "*batch"]:
    def one(rho: DensityMatrix) -> Array:
        slack = rho.error + _NEGATIVE * jnp.abs(jnp.trace(rho.matrix))
        factor = singly(jnp.linalg.cholesky, rho.matrix + slack * jnp.eye(len(rho.matrix)))
        return jnp.isfinite(factor).all() | ~rho.matrix.any()

    return _each(one, lax.stop_gradient(rho))


def _if_positive(answers: Array, *states: object) -> Array:
    """`answers`, with a warning if a matrix is no density matrix, or NaN if that is hidden."""
    for rho in (x for x in states if isinstance(x, DensityMatrix)):
        positive = _is_positive(rho)
        if (flags := known(positive)) is None:
            open_ = ~positive[(..., *[None] * (answers.ndim - positive.ndim))]
            answers = unless(open_, answers, answers)
        elif not flags.all():
            warn(
                "This matrix has a negative eigenvalue, so it is no density matrix, and the answer "
                "has no meaning. Set its negative eigenvalues to zero first.",
                PrecisionWarning,
            )
    return answers


def reduced(x: State | DensityMatrix, sites: Iterable[int]) -> DensityMatrix:
    """The density matrix of some sites, with all others traced out.

    Args:
        x: A pure or a mixed state, or a stack of them.
        sites: The sites to keep. They become sites 0, 1, … in the order given. Fermions get
            their signs, so an operator on these sites has the same mean as in `x`.

    Returns:
        A `DensityMatrix`, or a stack of them. Its `.error` follows from that of `x`.

    >>> bell = jd.State(jd.Lattice((2,)), [0.6, 0, 0, 0.8])
    >>> reduced(bell, [1]).matrix.real.round(2).tolist()
    [[0.36, 0.0], [0.0, 0.64]]
    """
    kept = _checked_sites(sites, _checked_state(x, "reduced").lattice, "sites")
    size = 32 * sublattice(x.lattice, kept).dim ** 2 * x.error.size
    require_memory(size, f"A density matrix on {len(kept)} sites", "Keep fewer, or use schmidt().")
    return _reduced(x, kept)


@functools.partial(jax.jit, static_argnums=1)
def _reduced(x: Any, kept: tuple[int, ...]) -> DensityMatrix:
    dims, lattice = x.lattice.dims, sublattice(x.lattice, kept)
    order = (*kept, *(site for site in x.lattice.sites if site not in kept))
    rows, rest = lattice.dim, x.lattice.dim // lattice.dim
    # Long sums of equal numbers round all one way.
    sector = sector_of(x) if isinstance(x, State) else None
    terms = rest if sector is None else min(rest, sector.dim)
    rounding = ROUNDOFF * (8 + min(terms, 256 + terms / 256))

    def one(x: Any) -> DensityMatrix:
        if isinstance(x, State):
            vector = amplitudes_of(in_front(x, kept), sector)
            if sector is None:
                split = vector.reshape(dims).transpose(order).reshape(rows, rest)
                matrix = split @ split.conj().T
            else:
                matrix = traced_out(sector, vector, (kept, order[len(kept) :]))
            norm = jnp.linalg.norm(vector)
            error = x.error * (2 * norm + x.error) + rounding * norm**2
        else:
            signed = matrix_in_front(x.matrix, x.lattice, kept)
            legs = signed.reshape(dims * 2).transpose(*order, *(len(dims) + i for i in order))
            matrix = jnp.einsum("arbr->ab", legs.reshape(rows, rest, rows, rest))
            error = math.sqrt(rest) * x.error + rounding * jnp.abs(jnp.trace(matrix))
        # The last term carries the mark that `margins.with_kink` reads.
        error = lax.stop_gradient(error) + (x.error - lax.stop_gradient(x.error))
        return assemble_mixed(lattice, matrix, error, x.error_is_estimate)

    return _each(one, x)


def _floor(rho: DensityMatrix) -> Float[Array, ""]:
    """A bound on the error of each eigenvalue."""
    return lax.stop_gradient(rho.error + svd_rounding(rho.matrix) * jnp.linalg.norm(rho.matrix))


def entropy(rho: DensityMatrix, alpha: ArrayLike = 1) -> Float[Array, "..."]:
    """ln(tr ρ^α)/(1 − α) of a density matrix scaled to unit trace; −tr ρ ln ρ at α = 1.

    Eigenvalues at the level of rounding count as zero. For a part of a pure state, `schmidt` sees
    much smaller ones.

    Args:
        rho: A density matrix, or a stack of them. For a subsystem, pass `reduced(x, sites)`.
        alpha: One order in [0, ∞], or an array of them.

    Returns:
        One number for each matrix and each order.

    >>> print(f"{entropy(jd.DensityMatrix(jd.Lattice((1,)), [[0.5, 0], [0, 0.5]])):.4f}")
    0.6931
    """
    if not isinstance(rho, DensityMatrix):
        raise TypeError(
            f"entropy() needs a DensityMatrix, got {type(rho).__name__}. For a subsystem pass "
            "reduced(state, sites), or use schmidt(state, cut).renyi(alpha)."
        )
    entropies, gaps, kinked = _entropies(rho, renyi.checked_orders(alpha))
    _refuse(entropies, f"entropy(alpha={alpha})")
    margins.flag_gap(gaps, alpha, lambda: "For a part of a pure state use schmidt().")
    entropies = margins.with_kink(entropies, kinked, rho.error, f"entropy(alpha={alpha})")
    return _if_positive(entropies, rho)


@jax.jit
def _entropies(rho: DensityMatrix, orders: Array) -> tuple[Array, Array, Array]:
    def one(rho: DensityMatrix) -> Any:
        trace = jnp.trace(rho.matrix).real
        floor = _floor(rho) / lax.stop_gradient(trace)
        noise = jnp.minimum(floor, NOISE)
        weights, spread = singular_values(rho.matrix / trace, noise)
        kept, fixed = weights > noise, lax.stop_gradient(weights)
        roots = jnp.sqrt(jnp.where(kept, weights, 1)) * kept
        margin = jnp.minimum(jnp.sqrt(floor), floor / jnp.sqrt(fixed))
        # What the zero eigenvalues gain, and the second derivatives at ties.
        gain = lax.stop_gradient(jnp.sum(weights * kept)) - jnp.sum(weights * kept)

        def at(alpha: Array) -> tuple[Array, Array, Array]:
            value = renyi.entropy(roots, kept, alpha)
            a, logs = lax.stop_gradient((jnp.minimum(alpha, 1e6), value + jnp.log(fixed + noise)))
            low = jnp.log(noise) + lax.stop_gradient(value)
            slope = -a * low * renyi.exprel((a - 1) * low)
            curvature = -a * jnp.exp(jnp.minimum((a - 1) * logs, 600)) / (fixed + noise)
            value += slope * gain + jnp.sum(kept * curvature * spread) / 2
            lower, upper = renyi.entropy_bounds(jnp.sqrt(fixed), margin, lax.stop_gradient(alpha))
            open_ = margins.too_wide(lower, upper, floor > COARSE) | jnp.isnan(value)
            kinked = (alpha <= 0.5) & margins.has_gap_to_zeros(fixed, noise)
            return unless(open_, value, weights[0]), upper - lower, kinked

        return jax.tree.map(lambda x: x.reshape(orders.shape), jax.vmap(at)(orders.ravel()))

    return _each(one, rho)


def mutual_information(
    x: State | DensityMatrix, a: Iterable[int], b: Iterable[int], alpha: ArrayLike = 1
) -> Float[Array, "..."]:
    """S(a) + S(b) − S(a ∪ b), in nats.

    Args:
        x: A pure or a mixed state, or a stack of them.
        a, b: Two collections of sites that share none.
        alpha: The order of the entropies.

    Returns:
        One number for each state and each order.

    >>> bell = jd.State(jd.Lattice((2,)), [0.5**0.5, 0, 0, 0.5**0.5])
    >>> print(f"{mutual_information(bell, [0], [1]):.4f}")
    1.3863
    """
    lattice = _checked_state(x, "mutual_information").lattice
    first, second = _checked_sites(a, lattice, "a"), _checked_sites(b, lattice, "b")
    if shared := set(first) & set(second):
        raise ValueError(f"a and b share site {min(shared)}. Give two that share none.")

    def of(sites: tuple[int, ...]) -> Any:
        if isinstance(x, DensityMatrix):
            return entropy(reduced(x, sites), alpha)
        return schmidt(x, sites).renyi(alpha) if len(sites) < lattice.size else 0.0

    return of(first) + of(second) - of(first + second)


def negativity(rho: DensityMatrix | State, sites: Iterable[int]) -> Float[Array, "*batch"]:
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
    lattice = _checked_state(rho, "negativity").lattice
    chosen = _checked_sites(sites, lattice, "sites")
    if isinstance(rho, State):
        if len(chosen) == lattice.size:
            return _refuse(0 * rho.error, "The negativity")
        # For a pure state ‖ρ^Γ‖₁ is the squared sum of the Schmidt values (Vidal and Werner, 2002).
        return jnp.expm1(schmidt(rho, chosen).renyi(0.5)) / 2
    found, kinked = _negativity(rho, chosen)
    found = margins.with_kink(_refuse(found, "The negativity"), kinked, rho.error, "The negativity")
    return _if_positive(found, rho)


@functools.partial(jax.jit, static_argnums=1)
def _negativity(rho: DensityMatrix, sites: tuple[int, ...]) -> tuple[Array, Array]:
    """The negativity, and whether it has a kink."""
    dims, n = rho.lattice.dims, rho.lattice.size
    order = [(i + n * (i % n in sites)) % (2 * n) for i in range(2 * n)]

    def one(rho: DensityMatrix) -> tuple[Array, Array]:
        signed = matrix_in_front(rho.matrix, rho.lattice, sites)
        turned = signed.reshape(dims * 2).transpose(order).reshape(rho.matrix.shape)
        values, trace, floor = safe_eigh(turned)[0], jnp.trace(turned).real, _floor(rho)
        noise = jnp.minimum(floor, NOISE * trace)
        open_ = ~(floor * math.sqrt(len(turned)) <= ABSOLUTE_MARGIN * trace)
        found = unless(open_, jnp.sum(-values * (values < -noise)) / trace + 0.0, trace)
        return found, margins.has_gap_to_zeros(values, noise)

    return _each(one, rho)


@jax.custom_jvp
def _root(matrix: Complex[Array, "n n"], noise: Array) -> Complex[Array, "n n"]:
    """The square root, with the eigenvalues under `noise` held at zero."""
    values, basis = safe_eigh(matrix)
    return (basis * jnp.sqrt(values * (values > noise))[None]) @ basis.conj().T


@_root.defjvp
def _(primals: Any, tangents: Any) -> Any:
    values, basis = safe_eigh(primals[0])
    roots = jnp.sqrt(values * (values > primals[1]))
    sums = roots[:, None] + roots[None]
    change = basis.conj().T @ tangents[0] @ basis * jnp.where(sums > 0, 1 / sums, 0)
    return (basis * roots[None]) @ basis.conj().T, basis @ change @ basis.conj().T


def fidelity(x: Any, y: Any) -> Float[Array, "*batch"]:
    """|<x|y>|² for pure states, and Uhlmann's (tr √(√ρ σ √ρ))² for mixed ones.

    Args:
        x, y: Each a `State` or a `DensityMatrix`, or a stack of them. An `MPS` may meet another, or
            a product state. Neither is normalised.

    Returns:
        One number for each member of the stack.

    >>> plus, zero = (jd.product_state(jd.Lattice((2,)), label) for label in "+0")
    >>> print(f"{fidelity(plus, zero):.2f}")
    0.25
    """
    chains = [hasattr(z, "overlap") for z in (x, y)]
    for z, is_chain in zip((x, y), chains, strict=True):
        if not is_chain:
            _checked_state(z, "fidelity")
    if x.lattice.dims != y.lattice.dims:
        raise ValueError("The two states have different sites. Build both on one lattice.")
    if chains[1] or (not chains[0] and isinstance(y, State)):
        x, y = y, x
    return _if_positive(_refuse(_fidelities(x, y), "The fidelity"), x, y)


def _overlap(x: State, y: State) -> Array:
    sector = sector_of(x) or sector_of(y)
    return jnp.vdot(amplitudes_of(x, sector), amplitudes_of(y, sector))


@jax.jit
def _fidelities(x: Any, y: Any) -> Array:
    def one(x: Any, y: Any) -> Array:
        error = 2 * (x.error + y.error)
        if isinstance(x, DensityMatrix):
            floors = [_floor(z) for z in (x, y)]
            a, b = (
                _root(z.matrix, jnp.minimum(f, NOISE)) for z, f in zip((x, y), floors, strict=True)
            )
            value = singular_values(a @ b, jnp.asarray(8 * svd_rounding(a)))[0].sum() ** 2
            error = 2 * jnp.sqrt(math.sqrt(len(a)) * sum(floors))
        elif isinstance(y, DensityMatrix):
            value = jnp.vdot(x.vector, y.matrix @ x.vector).real
        else:
            overlap = _overlap(x, y) if isinstance(x, State) else x.overlap(y)
            value = overlap.real**2 + overlap.imag**2
        return unless(~(error <= ABSOLUTE_MARGIN), value, value)

    return _each(one, x, y)
