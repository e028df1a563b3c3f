"""The singular values of a state of one charge, found block by block."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxdyn.model.lattice import Sides
from jaxdyn.model.sectors import Sector
from jaxdyn.spectra.leading import is_worth_it, leading_values
from jaxdyn.spectra.singular_values import singular_values

Stacks = Sequence[Complex[Array, "blocks m n"]]


def _descending(values: Array, *others: Array) -> list[Array]:
    order = jnp.argsort(lax.stop_gradient(values), descending=True)
    return [x[order] for x in (values, *others)]


def all_values(stacks: Stacks, noise: Float[Array, ""], length: int) -> tuple[Array, Array]:
    """So many values, descending, and their spreads. Those that are cut off must be zeros."""
    found = [jax.vmap(singular_values, (0, None))(stack, noise) for stack in stacks]
    joined = (jnp.concatenate([x.ravel() for x in kind]) for kind in zip(*found, strict=True))
    values, spreads = _descending(*(jnp.pad(x, (0, max(length - len(x), 0))) for x in joined))
    return values[:length], spreads[:length].at[-1].add(spreads[length:].sum())


class Largest(NamedTuple):
    """The largest values and their spreads, the same summed over the rest, and each one's error."""

    values: Float[Array, " count"]
    spreads: Float[Array, " count"]
    rest: Float[Array, ""]
    rest_spread: Float[Array, ""]
    error: Float[Array, ""]


def largest_values(stacks: Stacks, noise: Float[Array, ""], count: int) -> Largest:
    """So many of the largest values of all blocks."""
    small = [x for x in stacks if not is_worth_it(min(x.shape[1:]), count)]
    size = sum(len(x) * min(x.shape[1:]) for x in small)
    found = [all_values(small, noise, size)] if small else []
    rest = error = jnp.zeros(())
    for stack in stacks:
        if is_worth_it(min(stack.shape[1:]), count):
            values, rests, errors = lax.map(lambda x: leading_values(x, count, noise), stack)
            found.append((values.ravel(), 0 * values.ravel()))
            rest, error = rest + rests.sum(), jnp.hypot(error, jnp.linalg.norm(errors))
    found.append((jnp.zeros(count),) * 2)
    values, spreads = _descending(*map(jnp.concatenate, zip(*found, strict=True)))
    rest += jnp.sum((values**2 + spreads)[count:])
    return Largest(values[:count], spreads[:count], rest, spreads[count:].sum(), error)


def length_of(sector: Sector, sides: Sides, charge: int | None) -> int:
    """The number of values: as many as in the whole space, unless they are too many to list."""
    rows, columns = (tuple(sector.dims[site] for site in side) for side in sides)
    height = math.prod(rows) if charge is None else Sector(rows, charge).dim
    if (whole := min(height, math.prod(columns))) <= 2**15:
        return whole
    blocks = (x for x in sector.blocks(sector.bases(*sides)) if charge in (None, x.charge))
    return max(sum(min(len(x.rows), len(x.columns)) for x in blocks), 1)
