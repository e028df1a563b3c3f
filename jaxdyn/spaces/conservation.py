"""Whether terms conserve the charge. They are added up first, so that XX + YY does."""

import collections
from collections.abc import Collection, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lindbladian import Model
from jaxdyn.model.terms import Terms
from jaxdyn.precision import ROUNDOFF
from jaxdyn.spaces.full import Full
from jaxdyn.spaces.layout import Layout, layout_of
from jaxdyn.spaces.sector import Sector
from jaxdyn.spaces.signs import DOWNS, UPS
from jaxdyn.spaces.space import Space
from jaxdyn.spaces.tables import checked_tables, norm_bound, scatter, term_numbers
from jaxdyn.support.checks import AnyArray, is_traced
from jaxdyn.support.guards import nan_unless, nan_with
from jaxdyn.support.pytrees import replaced

# Terms cancel if what they leave is within this share of their sizes, as 3 · 0.1 − 0.3 is.
CANCELLED = 8 * ROUNDOFF


def stand_ins(arrays: Sequence[AnyArray]) -> Complex[np.ndarray, " numbers"]:
    """The arrays, joined on the host. Arbitrary numbers replace traced ones, and never cancel."""
    rng = np.random.default_rng(0)
    flat = (1 + rng.random(x.size) if is_traced(x) else np.ravel(np.asarray(x)) for x in arrays)
    return np.concatenate([np.zeros(0, complex), *flat])


def any_sector(parts: Sequence[Terms], dims: tuple[int, ...]) -> Layout:
    """A layout with the slots that `parts` have in every sector."""
    return layout_of(parts, Sector(dims, 0))


def changing_numbers(layout: Layout, sites: Collection[int]) -> Bool[np.ndarray, " slots"]:
    """For each slot, whether it changes the number of up or of down fermions on these sites."""
    flags = np.zeros(layout.n_slots, bool)
    for hop in layout.hops:
        dims = [layout.dims[site] for site in hop.sites]
        counted = np.array([site in sites for site in hop.sites])
        before = hop.levels(layout.dims)
        after = (before + hop.shift) % dims
        for table in (UPS, DOWNS):
            flags[hop.slots] |= (table[after[:, counted]] - table[before[:, counted]]).sum(1) != 0
    return flags


def cancels(
    layout: Layout, strengths: np.ndarray, entries: np.ndarray, slots: np.ndarray | None = None
) -> bool:
    """Whether these numbers leave nothing in the `slots`: by default, those that change charge."""
    chosen = (layout.breaking if slots is None else slots)[layout.target % layout.n_slots]
    values = strengths[layout.strength_index[chosen]] * entries[layout.entry_index[chosen]]
    re, im, gross = (
        np.bincount(layout.target[chosen], x) for x in (values.real, values.imag, np.abs(values))
    )
    return bool(np.all(np.hypot(re, im) <= CANCELLED / 2 * gross))


def conserves(
    parts: Sequence[Terms], dims: tuple[int, ...], spinful: Collection[int] | None = None
) -> bool:
    """Whether each part conserves the charge, whatever its traced numbers may be.

    Given the `spinful` sites, it is about their numbers of up and of down fermions instead.
    """
    groups = [group for part in parts for group in part.groups]
    strengths, entries = (
        stand_ins([getattr(x, k) for x in groups]) for k in ("strength", "entries")
    )
    layout = any_sector(parts, dims) if spinful is None else layout_of(parts, Full(dims))
    slots = None if spinful is None else changing_numbers(layout, spinful)
    return cancels(layout, strengths, entries, slots)


def tables_within(
    layout: Layout, model: Model, parts: Sequence[Terms]
) -> tuple[Complex[Array, "parts slots"], Float[Array, " parts"]]:
    """The tables, and the norm of what a sector leaves out of them. A breach makes both NaN."""
    if not layout.breaking.any():
        defect = layout.space.defect
        left_out = jnp.stack([defect * part.norm_bound if defect else 0.0 for part in parts])
        return checked_tables(layout, model, parts), left_out
    left_out = breach(layout, parts)
    tables = checked_tables(layout, model, watched(layout, parts, layout.breaking))
    return tables * nan_with(left_out.sum()), left_out


def held_to(space: Space, model: Hamiltonian) -> tuple[Hamiltonian, Float[Array, " parts"]]:
    """`tables_within` for code that works from the terms: a breach makes the model NaN."""
    if space.is_whole:
        return model, jnp.zeros(len(model.parts))
    layout = layout_of(model.parts, space)
    left_out, parts = breach(layout, model.parts), watched(layout, model.parts, layout.breaking)
    drift, *controls = (part * nan_with(left_out.sum()) for part in parts)
    return replaced(model, drift=drift, controls=tuple(controls)), left_out


def _contributions(layout: Layout, parts: Sequence[Terms]) -> Complex[Array, " contributions"]:
    strengths, entries = term_numbers(lax.stop_gradient(parts))
    return strengths[layout.strength_index] * entries[layout.entry_index]


def breach(layout: Layout, parts: Sequence[Terms]) -> Float[Array, " parts"]:
    """The norm of what changes the charge in each part. It is NaN if that is more than rounding."""
    values = _contributions(layout, parts)
    left = jnp.abs(scatter(layout, values)) * layout.breaking
    sound = jnp.all(left <= CANCELLED * scatter(layout, jnp.abs(values)))
    return jnp.where(sound, norm_bound(layout, left), jnp.nan)


def rounding_in(
    layout: Layout, parts: Sequence[Terms], table: Complex[Array, " slots"]
) -> Bool[Array, " slots"]:
    """Which slots of a table hold no more than the rounding of the largest terms."""
    gross = scatter(layout, jnp.abs(_contributions(layout, parts))).max(initial=0)
    return jnp.abs(lax.stop_gradient(table)) <= CANCELLED * gross


def watched(
    layout: Layout,
    parts: Sequence[Terms],
    leaving: Bool[ArrayLike, " slots"],
    *,
    all_at_zero: bool = False,
) -> Sequence[Terms]:
    """`parts`, with a derivative of NaN in each strength that alone keeps a `leaving` slot empty.

    With `all_at_zero`, so too in the strengths that share such a slot and are all zero.
    """
    strengths, entries = term_numbers(lax.stop_gradient(parts))
    filled = (entries[layout.entry_index] != 0) & jnp.asarray(leaving)[
        layout.target % layout.n_slots
    ]
    alone = scatter(layout, 1.0 * filled) == 1
    if all_at_zero:
        alone |= scatter(layout, jnp.abs(_contributions(layout, parts))) == 0
    blamed = 1.0 * (filled & alone.ravel()[layout.target])
    flags = jnp.zeros(len(strengths)).at[layout.strength_index].add(blamed) > 0

    def numbers(sums: Sequence[Terms]) -> list[Array]:
        return [group.strength for part in sums for group in part.groups]

    own = list(map(jnp.asarray, numbers(parts)))
    each = jnp.split(flags, np.cumsum([len(x) for x in own], dtype=int))
    return eqx.tree_at(numbers, parts, list(map(_unless, own, each))) if own else parts


@jax.custom_jvp
def _unless(x: Array, flags: Array) -> Array:
    return x


_unless.defjvp(lambda p, t: (_unless(*p), t[0] * nan_unless(~p[1])))


def unwatched(parts: Sequence[Terms], dims: tuple[int, ...]) -> list[Array]:
    """The traced numbers in which a derivative may leave a sector without `watched` seeing it.

    Those are the entries of a matrix, and the strengths of terms that keep the charge only
    together, as XX and YY do. The reverse pass cannot tell whether they move together.
    """
    found = []
    for part in filter(is_traced, parts):
        moving = [group for group in part.groups if np.any(group.shifts)]
        flipped = [
            {
                frozenset(np.array(sites)[np.array(shift, bool)])
                for sites in x.supports
                for shift in x.shifts
            }
            - {frozenset()}
            for x in moving
        ]
        users = collections.Counter(sites for own in flipped for sites in own)
        for group, own in zip(moving, flipped, strict=True):
            found.append(group.entries)
            if is_traced(group.strength) and any(users[sites] > 1 for sites in own):
                alone = Terms((group.with_known_entries(),))
                found += [group.strength] * (not conserves([alone], dims))
    return list(filter(is_traced, found))
