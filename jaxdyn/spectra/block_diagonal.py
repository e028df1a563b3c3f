"""The singular values of a matrix that a symmetry makes block diagonal, found block by block."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxdyn.spectra.leading import is_worth_it, leading_values
from jaxdyn.spectra.matrices import COUNT_CURE, svd_rounding
from jaxdyn.spectra.singular_values import singular_values
from jaxdyn.spectra.spectrum import Spectrum
from jaxdyn.support.bound import NOISE

Stacks = Sequence[Complex[Array, "blocks m n"]]


def _descending(values: Array, *others: Array) -> list[Array]:
    order = jnp.argsort(lax.stop_gradient(values), descending=True)
    return [x[order] for x in (values, *others)]


def _all_values(stacks: Stacks, noise: Float[Array, ""], length: int) -> tuple[Array, Array]:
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


def _largest_values(stacks: Stacks, noise: Float[Array, ""], count: int) -> Largest:
    """So many of the largest values of all blocks."""
    small = [x for x in stacks if not is_worth_it(min(x.shape[1:]), count)]
    size = sum(len(x) * min(x.shape[1:]) for x in small)
    found = [_all_values(small, noise, size)] if small else []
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


def spectrum_of_blocks(
    stacks: Stacks, error: Float[Array, ""], length: int, count: int | None
) -> Spectrum:
    """The spectrum, filled up to `length` values, or only the `count` largest of them."""
    norm = jnp.sqrt(sum(jnp.linalg.norm(lax.stop_gradient(x)) ** 2 for x in stacks))
    floor = lax.stop_gradient(error + max(svd_rounding(x[0]) for x in stacks) * norm)
    noise = jnp.fmin(floor, NOISE * norm)
    if count is None or count >= length:
        values, spreads = _all_values(stacks, noise, length)
        return Spectrum(values, floor, spreads)
    largest = _largest_values(stacks, noise, count)
    return Spectrum(
        largest.values,
        floor + lax.stop_gradient(largest.error),
        largest.spreads,
        _rest=largest.rest,
        _rest_spread=largest.rest_spread,
        _unlisted=length - count,
        _cure=COUNT_CURE,
    )
