"""The numbers that fill a layout, and H·ψ in JAX."""

import functools
import math
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from jaxdyn.model.groups import restriction, shifted
from jaxdyn.model.hamiltonian import HERMITIAN_TOLERANCE
from jaxdyn.model.lattice import LocalDim, per_site
from jaxdyn.model.lindbladian import Lindbladian, Model
from jaxdyn.model.terms import Terms
from jaxdyn.precision.fixed import exponent_above, two_to
from jaxdyn.spaces.full import Full
from jaxdyn.spaces.layout import Layout, layout_of
from jaxdyn.spaces.space import Hops, Space
from jaxdyn.support.guards import nan_with
from jaxdyn.support.rules import Arrays

# The shared memory of a GPU holds this many sums at a time.
_MOST_SUMS = 128


def vectorised(model: Model, space: Space | None = None) -> tuple[tuple[Terms, ...], Layout]:
    """The parts of K in dx/dt = −iKx, and their layout. An open system's x is ρ as a vector."""
    parts = model._generator
    return parts, layout_of(parts, space or whole_space(model))


def whole_space(model: Model) -> Full:
    """The space of a model's states. That of a density matrix has the bra sites, then the kets."""
    return Full(model.lattice.dims * model._copies)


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
    return tables_of(layout, parts) * nan_with(norm_bound(*operator_of(model.hamiltonian)).sum())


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


def mixed(
    layout: Layout, tables: Complex[Array, "parts slots"], weights: Sequence[Array] | Array
) -> Arrays:
    """Σ_c weights[c] · tables[c]. A GPU mixes all hops of one size in one launch."""
    parts = [by_hop(layout, table, part) for part, table in enumerate(tables)]
    return tuple(
        functools.reduce(
            operator.add, (weights[part] * x for part, x in enumerate(hop) if x is not None)
        )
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
    """H·ψ, for a table that is already split by hop."""
    return layout.space.apply(layout, table, state)


def enclosure(layout: Layout, table: Hops) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The centre and the radius of an interval that holds the spectrum of a Hermitian table."""
    return layout.space.enclosure(layout, [x for x in table if x is not None])


def image_of(
    part: Terms, space: Space, states: Complex[Array, "*b dim"]
) -> Complex[Array, "*b dim"]:
    """A sum of terms, which need not be Hermitian, times each state."""
    layout = layout_of([part], space)
    return apply(layout, tables_of(layout, [part])[0], states)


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


def dense(part: Terms, n_sites: int, local_dim: LocalDim) -> np.ndarray:
    """A sum of terms with known numbers, as a matrix on the host."""
    dims = per_site(local_dim, n_sites)
    matrix, rows = np.zeros((math.prod(dims),) * 2, complex), np.arange(math.prod(dims))
    for group, index, support in part.each():
        entries = np.asarray(group.written_out().entries) * np.asarray(group.strength)[index]
        local = restriction(range(n_sites), support, dims)
        for shift, row in zip(group.shifts, entries, strict=True):
            moves = dict(zip(support, shift, strict=True))
            matrix[rows, shifted(tuple(moves.get(s, 0) for s in range(n_sites)), dims)] += row[
                local
            ]
    return matrix
