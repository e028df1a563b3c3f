"""The numbers that fill a layout, and H·ψ in JAX."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from jaxdyn.dynamics.operator.layout import Hop, Layout, layout_of, restriction
from jaxdyn.model.hamiltonian import HERMITIAN_TOLERANCE
from jaxdyn.model.lattice import LocalDim, per_site
from jaxdyn.model.lindbladian import Lindbladian, Model, doubled
from jaxdyn.model.terms import Terms, shifted
from jaxdyn.precision.fixed import exponent_above, two_to


def vectorised(model: Model) -> tuple[tuple[Terms, ...], Layout]:
    """The parts of K in dx/dt = −iKx, and their layout. An open system's x is ρ as a vector."""
    copies, parts = (2, doubled(model)) if isinstance(model, Lindbladian) else (1, model.parts)
    return parts, layout_of(parts, model.lattice.dims * copies)


def operator_of(model: Model) -> tuple[Layout, Complex[Array, "parts slots"]]:
    """The layout and the tables of `vectorised`. They are NaN if traced terms are not Hermitian."""
    parts, layout = vectorised(model)
    if not isinstance(model, Lindbladian):
        return layout, hermitian_tables(layout, parts)
    return layout, tables_of(layout, parts) * (
        1 + 0 * norm_bound(*operator_of(model.hamiltonian)).sum()
    )


def term_numbers(parts: Sequence[Terms]) -> tuple[Complex[Array, " s"], Complex[Array, " e"]]:
    """All strengths and all matrix entries, in the order that a layout indexes them."""
    groups = [group for part in parts for group in part.groups]
    empty = jnp.zeros(0, complex)
    return (
        jnp.concatenate([empty, *(group.strength for group in groups)]),
        jnp.concatenate([empty, *(group.entries.ravel() for group in groups)]),
    )


def scatter(
    layout: Layout, contributions: Inexact[Array, "*b n"]
) -> Inexact[Array, "*b parts slots"]:
    """Add the contributions into their slots."""
    batch = contributions.shape[:-1]

    def added(x: Array) -> Array:
        flat = jnp.zeros((*batch, layout.n_parts * layout.n_slots), x.dtype)
        return flat.at[..., layout.target].add(x).reshape(*batch, layout.n_parts, -1)

    if not jnp.iscomplexobj(contributions):
        return added(contributions)
    # The leading bits add up exactly, so that many terms in one slot round no more than one does.
    fixed = jax.lax.stop_gradient(contributions)
    grain = exponent_above(jnp.abs(fixed).max(initial=0)) - 30
    leading = jnp.round(fixed * two_to(-grain)) * two_to(grain)
    return added(leading) + added(contributions - leading)


def tables_of(layout: Layout, parts: Sequence[Terms]) -> Complex[Array, "parts slots"]:
    """The tables of each part, in complex128."""
    strengths, entries = term_numbers(parts)
    return scatter(layout, strengths[layout.strength_index] * entries[layout.entry_index])


def hermitian_tables(layout: Layout, parts: Sequence[Terms]) -> Complex[Array, "parts slots"]:
    """The tables made exactly Hermitian, or NaN if traced numbers are far from it."""
    tables = tables_of(layout, parts)
    adjoint = tables[:, layout.partner].conj()
    sound = jnp.abs(tables - adjoint).max() <= 100 * HERMITIAN_TOLERANCE * jnp.abs(tables).max()
    return (tables + adjoint) * jnp.where(sound, 0.5, jnp.nan)


def norm_bound(layout: Layout, tables: Complex[Array, "*b slots"]) -> Float[Array, "*b"]:
    """A bound on the operator norm, and on every row sum and column sum."""
    sizes = jnp.abs(jax.lax.stop_gradient(tables))
    return sum((sizes[..., hop.slots].max(-1) for hop in layout.hops), jnp.zeros(()))


def cancelled(
    layout: Layout, parts: Sequence[Terms], norms: Float[Array, " parts"]
) -> Float[Array, " parts"]:
    """How far the sizes of each part's terms go beyond twice the norm of their sum.

    Terms that cancel leave their rounding errors behind, which that norm does not show.
    """
    strengths, entries = map(jnp.abs, term_numbers(jax.lax.stop_gradient(parts)))
    gross = scatter(layout, strengths[layout.strength_index] * entries[layout.entry_index])
    return jnp.maximum(norm_bound(layout, gross) - 2 * norms, 0)


def apply(
    layout: Layout, table: Inexact[Array, " slots"], state: Inexact[Array, "*b dim"]
) -> Inexact[Array, "*b dim"]:
    """H·ψ, as flips and broadcasts that XLA fuses into a single kernel."""
    total = jnp.zeros_like(state)
    for hop in layout.hops:
        shape = hop_shape(layout, hop)
        product = table[hop.slots].reshape(
            [1] + [n if axis % 2 else 1 for axis, n in enumerate(shape)]
        ) * move(layout, hop, state).reshape(-1, *shape)
        total += product.reshape(state.shape)
    return total


def hop_shape(layout: Layout, hop: Hop) -> list[int]:
    """A state's shape with each of the hop's sites on an odd axis, and the rest merged."""
    dims, shape, previous = layout.dims, [], -1
    for site in hop.sites:
        shape += [math.prod(dims[previous + 1 : site]), dims[site]]
        previous = site
    return [*shape, math.prod(dims[previous + 1 :])]


def move(layout: Layout, hop: Hop, state: Inexact[Array, "*b dim"]) -> Inexact[Array, "*b dim"]:
    """ψ[i + shift] for every i."""
    moved = state.reshape(-1, *hop_shape(layout, hop))
    for i, shift in enumerate(hop.shift):
        if shift:
            axis = 2 * i + 2
            moved = (
                jnp.flip(moved, axis) if moved.shape[axis] == 2 else jnp.roll(moved, -shift, axis)
            )
    return moved.reshape(state.shape)


def dense(part: Terms, n_sites: int, local_dim: LocalDim) -> np.ndarray:
    """A sum of terms with known numbers, as a matrix on the host."""
    dims = per_site(local_dim, n_sites)
    matrix, rows = np.zeros((math.prod(dims),) * 2, complex), np.arange(math.prod(dims))
    for group, index, support in part.each():
        entries = np.asarray(group.entries) * np.asarray(group.strength)[index]
        local = restriction(range(n_sites), support, dims)
        for shift, row in zip(group.shifts, entries, strict=True):
            moves = dict(zip(support, shift, strict=True))
            matrix[rows, shifted(tuple(moves.get(s, 0) for s in range(n_sites)), dims)] += row[
                local
            ]
    return matrix
