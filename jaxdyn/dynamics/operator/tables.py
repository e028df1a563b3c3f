"""The numbers that fill a layout, and H·ψ in JAX."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from jaxdyn.dynamics.operator.layout import Hop, Layout, layout_of, restriction
from jaxdyn.dynamics.operator.sector import apply_in_sector, enclosure_in_sector
from jaxdyn.model.groups import shifted
from jaxdyn.model.hamiltonian import HERMITIAN_TOLERANCE
from jaxdyn.model.lattice import LocalDim, per_site
from jaxdyn.model.lindbladian import Lindbladian, Model, doubled
from jaxdyn.model.sectors import Sector
from jaxdyn.model.terms import Terms
from jaxdyn.precision.fixed import exponent_above, two_to

# A table, as one array for each hop of its layout, or None.
Hops = tuple[Any, ...]
# The shared memory of a GPU holds this many sums at a time.
_MOST_SUMS = 128


def vectorised(model: Model, sector: Sector | None = None) -> tuple[tuple[Terms, ...], Layout]:
    """The parts of K in dx/dt = −iKx, and their layout. An open system's x is ρ as a vector."""
    copies, parts = (2, doubled(model)) if isinstance(model, Lindbladian) else (1, model.parts)
    return parts, layout_of(parts, model.lattice.dims * copies, sector)


def operator_of(model: Model) -> tuple[Layout, Complex[Array, "parts slots"]]:
    """The layout of `vectorised`, and its tables."""
    parts, layout = vectorised(model)
    return layout, checked_tables(layout, model, parts)


def checked_tables(
    layout: Layout, model: Model, parts: Sequence[Terms]
) -> Complex[Array, "parts slots"]:
    """The tables of `vectorised` parts. They are NaN if traced terms are not Hermitian."""
    if not isinstance(model, Lindbladian):
        return hermitian_tables(layout, parts)
    return tables_of(layout, parts) * (1 + 0 * norm_bound(*operator_of(model.hamiltonian)).sum())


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
        # A GPU would scatter complex numbers one at a time.
        if jnp.iscomplexobj(x):
            return jax.lax.complex(added(x.real), added(x.imag))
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


def enclosure(layout: Layout, table: Hops) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The centre and the radius of an interval that holds the spectrum of a Hermitian table."""
    if layout.sector is not None:
        low, high = enclosure_in_sector(layout, table)
        return (high + low) / 2, (high - low) / 2
    centre = radius = jnp.zeros(())
    for hop, values in zip(layout.hops, table, strict=True):
        if any(hop.shift):
            radius += jnp.abs(values).max()
        else:
            low, high = values.real.min(), values.real.max()
            centre, radius = centre + (high + low) / 2, radius + (high - low) / 2
    return centre, radius


def cancelled(
    layout: Layout, parts: Sequence[Terms], norms: Float[Array, " parts"]
) -> Float[Array, " parts"]:
    """How far the sizes of each part's terms go beyond twice the norm of their sum.

    Terms that cancel leave their rounding errors behind, which that norm does not show.
    """
    strengths, entries = map(jnp.abs, term_numbers(jax.lax.stop_gradient(parts)))
    gross = scatter(layout, strengths[layout.strength_index] * entries[layout.entry_index])
    return jnp.maximum(norm_bound(layout, gross) - 2 * norms, 0)


def by_hop(layout: Layout, table: Inexact[Array, " slots"], part: int = 0) -> Hops:
    """The table of each hop. Given the `part` that it is for, those that are empty are None."""
    filled = layout.hops_of(part)
    return tuple(table[hop.slots] if hop in filled else None for hop in layout.hops)


def mixed(layout: Layout, tables: Complex[Array, "parts slots"], weights: Any) -> Hops:
    """Σ_c weights[c] · tables[c]. A GPU mixes all hops of one size in one launch."""
    parts = [by_hop(layout, table, part) for part, table in enumerate(tables)]
    return tuple(
        sum(weights[part] * x for part, x in enumerate(hop) if x is not None)
        for hop in zip(*parts, strict=True)
    )


def apply(
    layout: Layout, table: Inexact[Array, " slots"], state: Inexact[Array, "*b dim"]
) -> Inexact[Array, "*b dim"]:
    """H·ψ."""
    return apply_hops(layout, by_hop(layout, table), state)


@functools.partial(jax.jit, static_argnums=0)
def apply_hops(
    layout: Layout, table: Hops, state: Inexact[Array, "*b dim"]
) -> Inexact[Array, "*b dim"]:
    """H·ψ, as flips and broadcasts that XLA fuses into a single kernel."""
    if layout.sector is not None:
        return apply_in_sector(layout, table, state)
    total = jnp.zeros_like(state)
    for hop, values in zip(layout.hops, table, strict=True):
        if values is not None:
            shape = hop_shape(layout, hop)
            values = values.reshape([1] + [n if axis % 2 else 1 for axis, n in enumerate(shape)])
            total += (values * move(layout, hop, state).reshape(-1, *shape)).reshape(state.shape)
    return total


def overlaps(
    layout: Layout,
    tables: Complex[Array, "parts slots"],
    bras: Sequence[Complex[Array, "*b dim"]],
    ket: Complex[Array, "*b dim"],
    pairs: Sequence[tuple[int, int]],
) -> Float[Array, " pairs"]:
    """Re <bras[j]|H_c|ket> for each of the pairs (j, c), in one pass."""
    parts = sorted({c for _, c in pairs})
    images = {c: apply_hops(layout, by_hop(layout, tables[c], c), ket) for c in parts}
    products = [(bras[j].conj() * images[c]).real for j, c in pairs]
    groups = (_sums(products[i : i + _MOST_SUMS]) for i in range(0, len(pairs), _MOST_SUMS))
    return jnp.concatenate([jnp.zeros(0), *groups])


@jax.custom_jvp
def _sums(arrays: list[Array]) -> Array:
    """The sum of each array, by one reduction. XLA would join only a few separate ones."""
    zeros, axes = [np.float64(0)] * len(arrays), range(arrays[0].ndim)
    return jnp.stack(jax.lax.reduce(arrays, zeros, lambda a, b: list(map(jnp.add, a, b)), axes))


_sums.defjvp(lambda primals, tangents: (_sums(*primals), _sums(*tangents)))


def correlation(
    layout: Layout, bra: Complex[Array, "*b dim"], ket: Complex[Array, "*b dim"]
) -> Complex[Array, " slots"]:
    """The derivative of <bra|H|ket> in each slot of the table. It takes a pass for each hop."""
    empty = jnp.zeros(layout.n_slots, complex)
    return jax.vjp(lambda table: apply(layout, table, ket), empty)[1](bra.conj())[0]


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
