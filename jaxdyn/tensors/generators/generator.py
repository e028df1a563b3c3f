"""The K of dψ/dt = −iKψ as a chain of tensors: a Hamiltonian, or i times a Lindbladian."""

import itertools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from jaxdyn.locality.nodes import added_at, frozen
from jaxdyn.model.lindbladian import Lindbladian, Model
from jaxdyn.model.terms import Terms
from jaxdyn.support.checks import AnyArray, array_module, is_traced
from jaxdyn.tensors.generators.blocks import (
    AFTER,
    BEFORE,
    CROSSING,
    Block,
    from_the_left,
    from_the_right,
    product,
    summed,
)
from jaxdyn.tensors.generators.couplings import compressed_block
from jaxdyn.tensors.generators.strands import dissipators, exact_block, strands_of

Cores = Complex[Array, "sites channels d d channels"]


class Generator(eqx.Module):
    """The entries of all parts. A density matrix has the index ket + local_dim · bra on each site.

    Attributes:
        part: The part whose weight multiplies each entry. One past the last stands for none.
        rates: For each part, a bound on the norm of the terms that touch any one site.
        left_out: For each part, a bound on the norm of the couplings that it lacks.
        dims: Those of the sites. Zeros pad them all to the largest.
    """

    places: Int[AnyArray, "entries 3"]
    part: Int[AnyArray, " entries"]
    values: Complex[AnyArray, "entries d d"]
    rates: Float[AnyArray, " parts"]
    left_out: Float[AnyArray, " parts"]
    channels: int = eqx.field(static=True)
    dims: tuple[int, ...] = eqx.field(static=True)

    def cores(self, weights: Float[ArrayLike, " parts"]) -> Cores:
        """Σ_c weights[c] · K_c, with legs (left, out, in, right) on each site."""
        d, (site, left, right) = max(self.dims), self.places.T
        passing = np.diag(np.arange(self.channels) < CROSSING)
        ones = np.einsum("ab,oi->aoib", passing, np.eye(d, dtype=self.values.dtype))
        scaled = self.values * jnp.append(weights, 1)[self.part, None, None]
        return jnp.tile(ones, (len(self.dims), 1, 1, 1, 1)).at[site, left, :, :, right].add(scaled)


def mirrored_cores(cores: Cores) -> Cores:
    """The operator read from the other end, where what was before is after."""
    order = np.array([AFTER, BEFORE, *range(CROSSING, cores.shape[1])])
    return cores[::-1].swapaxes(1, -1)[:, order][..., order]


def adjoint_cores(cores: Cores) -> Cores:
    """The Hermitian conjugate."""
    return cores.swapaxes(2, 3).conj()


def generator_of(model: Model, allowed: Sequence[float], *, is_mixed: bool = False) -> Generator:
    """The generator for a state or, if `is_mixed`, for a density matrix.

    Args:
        allowed: For each part, the operator norm that may be left out of its couplings.
    """
    dims, parts = model.lattice.dims, model._closed.parts
    blocks = [
        compressed_block([*strands_of(part, max(dims))], dims, share / (1 + is_mixed))
        for part, share in zip(parts, allowed, strict=True)
    ]
    if is_mixed:
        blocks = [summed([from_the_left(x), from_the_right(x).times(-1)]) for x in blocks]
    if isinstance(model, Lindbladian):
        blocks[0] = summed([blocks[0], _dissipator(model).times(1j)])
    whole = summed(blocks)
    owner = np.repeat(np.arange(len(parts)), [len(x.places) for x in blocks])
    return Generator(
        whole.places,
        np.where(whole.ends_a_term, owner, len(parts)),
        _levels_first(whole, dims) if is_mixed else whole.values,
        rates_of(model),
        np.array([x.left_out for x in blocks]),
        CROSSING + int(whole.widths.max()),
        tuple(d ** (1 + is_mixed) for d in dims),
    )


def _dissipator(model: Lindbladian) -> Block:
    sites, d = model.lattice.size, max(model.lattice.dims)
    strands = itertools.chain.from_iterable(map(dissipators, strands_of(model.jumps, d)))
    blocks = [exact_block([*strands], sites, d * d)]
    for terms in model.collective:
        jump = exact_block([*strands_of(terms, d)], sites, d)
        square = product(jump.conjugate().transposed(), jump).times(-0.5)
        sandwich = product(from_the_left(jump), from_the_right(jump))
        blocks += [sandwich, from_the_left(square), from_the_right(square)]
    return summed(blocks)


def levels_of(dims: Sequence[int]) -> Int[np.ndarray, "sites d*d"]:
    """For each index ket + local_dim · bra of each site, its place in the padded square."""
    bra, ket = np.divmod(np.arange(max(dims) ** 2), max(dims))
    is_padding = np.maximum(bra, ket)[None] >= np.array(dims)[:, None]
    return np.argsort(is_padding, axis=1, stable=True)


def _levels_first(block: Block, dims: Sequence[int]) -> Complex[AnyArray, "entries d*d d*d"]:
    levels = levels_of(dims)[block.places[:, 0]]
    return block.values[np.arange(len(levels))[:, None, None], levels[..., None], levels[:, None]]


def rates_of(model: Model) -> Float[AnyArray, " parts"]:
    """For each part, a bound on the norm of the terms that touch any one site."""
    sites = model.lattice.size
    rates = [_rates(part, sites) for part in model._closed.parts]
    if isinstance(model, Lindbladian):
        rates[0] = rates[0] + _rates(model.jumps, sites, power=2)
        for sizes in (_rates(jump, sites) for jump in model.collective):
            rates[0] = rates[0] + sizes * sizes.sum()
    return array_module(*rates).stack(rates).max(axis=1)


def unit_cores(terms: Terms, dims: tuple[int, ...]) -> tuple[Cores, Float[AnyArray, ""]]:
    """A sum with nothing left out but rounding, over its norm on one site; and that norm."""
    block = compressed_block([*strands_of(terms, max(dims))], dims, 0)
    rate = _rates(terms, len(dims)).max()
    rate = rate + (rate == 0)
    is_real = not is_traced(block.values) and not block.values.imag.any()
    values = block.values.real if is_real else block.values
    channels = CROSSING + int(block.widths.max())
    whole = Generator(block.places, 1 * ~block.ends_a_term, values, rate, 0 * rate, channels, dims)
    return _cores(whole, 1 / rate), rate


_cores = jax.jit(Generator.cores)


def _rates(terms: Terms, sites: int, power: int = 1) -> Float[AnyArray, " sites"]:
    """For each site, the sum over the terms that touch it of a bound on their norms."""
    total: AnyArray = np.zeros(sites)
    for group in terms.groups:
        strengths, entries = frozen([group.strength, group.entries])
        xp = array_module(strengths, entries)
        sizes = (xp.abs(strengths) * xp.abs(entries).max(axis=-1).sum()) ** power
        total = total + added_at((sites,), np.array(group.supports), sizes[:, None])
    return total


@jax.jit
def are_equal(first: Cores, second: Cores) -> Array:
    """Whether two operators agree, to about 1e-6 of their Frobenius norm."""

    def inner(a: Cores, b: Cores) -> Array:
        def step(overlaps: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
            moved = jnp.einsum("ab,aoic,boid->cd", overlaps, pair[0].conj(), pair[1])
            return moved / a.shape[2], None

        start = jnp.zeros((a.shape[1], b.shape[1]), complex).at[BEFORE, BEFORE].set(1)
        return lax.scan(step, start, (a, b))[0][AFTER, AFTER].real

    both = inner(first, first) + inner(second, second)
    return both - 2 * inner(first, second) <= 1e-12 * both
