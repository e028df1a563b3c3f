"""Whether terms conserve the charge. They are added up first, so that XX + YY does."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxdyn._checks import is_traced
from jaxdyn.dynamics.operator.layout import Layout, layout_of
from jaxdyn.dynamics.operator.tables import checked_tables, norm_bound, scatter, term_numbers
from jaxdyn.model.lindbladian import Model
from jaxdyn.model.sectors import Sector
from jaxdyn.model.terms import Terms
from jaxdyn.precision import ROUNDOFF

# Terms cancel if what they leave is within this share of their sizes, as 3 · 0.1 − 0.3 is.
_CANCELLED = 8 * ROUNDOFF


def stand_ins(arrays: Sequence[Any]) -> Complex[np.ndarray, " numbers"]:
    """The arrays, joined on the host. Arbitrary numbers replace traced ones, and never cancel."""
    rng = np.random.default_rng(0)
    flat = (1 + rng.random(x.size) if is_traced(x) else np.ravel(np.asarray(x)) for x in arrays)
    return np.concatenate([np.zeros(0, complex), *flat])


def any_sector(parts: Sequence[Terms], dims: tuple[int, ...]) -> Layout:
    """A layout with the slots that `parts` have in every sector."""
    return layout_of(parts, dims, Sector(dims, 0))


def cancels(layout: Layout, strengths: np.ndarray, entries: np.ndarray) -> bool:
    """Whether these numbers leave nothing in the slots that change the charge."""
    chosen = layout.breaking[layout.target % layout.n_slots]
    values = strengths[layout.strength_index[chosen]] * entries[layout.entry_index[chosen]]
    re, im, gross = (
        np.bincount(layout.target[chosen], x) for x in (values.real, values.imag, np.abs(values))
    )
    return bool(np.all(np.hypot(re, im) <= _CANCELLED / 2 * gross))


def conserves(parts: Sequence[Terms], dims: tuple[int, ...]) -> bool:
    """Whether each part conserves the charge, whatever its traced numbers may be."""
    groups = [group for part in parts for group in part.groups]
    numbers = (stand_ins([getattr(x, key) for x in groups]) for key in ("strength", "entries"))
    return cancels(any_sector(parts, dims), *numbers)


def tables_within(
    layout: Layout, model: Model, parts: Sequence[Terms]
) -> tuple[Complex[Array, "parts slots"], Float[Array, " parts"]]:
    """The tables, and the norm of what a sector leaves out of them. A breach makes both NaN."""
    if layout.sector is None:
        return checked_tables(layout, model, parts), jnp.zeros(len(parts))
    left_out = _breach(layout, parts)
    return checked_tables(layout, model, _watched(layout, parts)) * (
        1 + 0 * left_out.sum()
    ), left_out


def _breach(layout: Layout, parts: Sequence[Terms]) -> Float[Array, " parts"]:
    strengths, entries = term_numbers(lax.stop_gradient(parts))
    values = strengths[layout.strength_index] * entries[layout.entry_index]
    left = jnp.abs(scatter(layout, values)) * layout.breaking
    sound = jnp.all(left <= _CANCELLED * scatter(layout, jnp.abs(values)))
    return jnp.where(sound, norm_bound(layout, left), jnp.nan)


def _watched(layout: Layout, parts: Sequence[Terms]) -> Sequence[Terms]:
    """`parts`, with a derivative of NaN in each strength that has to stay zero to conserve."""
    strengths, entries = term_numbers(lax.stop_gradient(parts))
    filled = (entries[layout.entry_index] != 0) * layout.breaking[layout.target % layout.n_slots]
    alone = filled & (scatter(layout, 1.0 * filled).ravel()[layout.target] == 1)
    flags = jnp.zeros(len(strengths)).at[layout.strength_index].add(1.0 * alone) > 0

    def numbers(sums: Sequence[Terms]) -> list[Array]:
        return [group.strength for part in sums for group in part.groups]

    own = list(map(jnp.asarray, numbers(parts)))
    each = jnp.split(flags, np.cumsum([len(x) for x in own], dtype=int))
    return eqx.tree_at(numbers, parts, list(map(_unless, own, each))) if own else parts


@jax.custom_jvp
def _unless(x: Array, flags: Array) -> Array:
    return x


_unless.defjvp(lambda p, t: (_unless(*p), t[0] * jnp.where(p[1], jnp.nan, 1)))
