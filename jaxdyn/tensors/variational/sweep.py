"""One sweep of one-site TDVP (Haegeman et al., arXiv:1408.5056), which widens its bases as it goes.

Each tensor is evolved forwards, and the matrix on the next bond backwards. Between the two, the
bond chooses its basis. It keeps the state, and also the part of Kψ that the fixed basis on the
right cannot hold. So a product state finds its long couplings, and an unused direction is given
to whatever needs it most (as in Gleis, Li and von Delft, arXiv:2207.14712).

What is then still outside both bases is (1 − P)Kψ, with P the projector on the tangent space. Its
norm is the rate at which the projection errs (Lubich, From Quantum to Classical Molecular
Dynamics, EMS 2008). The shares of the bonds are orthogonal. They include terms of every range, and
come from a random sketch, so they are estimates.

A chain is held in its *left form*, with isometries on all sites but the last. A sweep begins at
that site, and so gives the left form of the mirrored chain.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxdyn.precision.dense import joined_legs, leading_range, qr, random_phases, times
from jaxdyn.tensors.frames import Stack, mirrored
from jaxdyn.tensors.generators.generator import Cores, mirrored_cores
from jaxdyn.tensors.variational.environments import Effective, extended, opened, outer, turned
from jaxdyn.tensors.variational.krylov import exponential

# The most vectors of a Krylov space. A step that needs more is too long.
KRYLOV = 20
# The weight of the directions that a bond might take in, beside those of the state.
_WIDENING = 0.5
# The sketches of so many sites in a row differ.
_SKETCHES = 61


class Losses(NamedTuple):
    """Estimates, as shares of the state's norm.

    Attributes:
        bonds: What the projection misses, and what the bonds give up.
        series: The error of the exponentials.
    """

    bonds: Float[Array, "*stack"]
    series: Float[Array, "*stack"]


class Swept(NamedTuple):
    """The chain after a sweep, and what each site and each bond was before it was evolved."""

    chain: Stack
    sites: Stack
    bonds: Complex[Array, "sites bond bond"]
    losses: Losses


def _behind(left: Stack, cores: Cores) -> tuple[Array, Array]:
    """For the left of each site: its environment, and a sketch of what the basis there misses.

    The sketch has the legs of an environment. Its first counts random sums of the states that
    the operators reach, and that the basis lacks.
    """
    sites, bond, d, _ = left.shape
    rows = max(16, bond // 2)
    random = jnp.asarray(random_phases(rows, (bond + rows) * d + _SKETCHES))

    def step(both: Array, site: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        core, tensor, number = site
        reached, basis = opened(both, core, tensor), tensor.reshape(-1, bond)
        inside = times(basis.conj().T, reached[: bond * d])
        outside = reached.at[: bond * d].add(-times(basis, inside))
        sketch = times(
            lax.dynamic_slice_in_dim(random, number % _SKETCHES, len(outside), 1), outside
        )
        return jnp.vstack([inside, sketch]).reshape(both.shape), both

    first = jnp.pad(outer(left, cores), ((0, rows), (0, 0), (0, 0)))
    found = lax.scan(step, first, (cores, left, jnp.arange(sites)))[1]
    return found[:, :bond], found[:, bond:]


def _leading(state: Array, others: Array) -> Array:
    """As many directions as `state` has columns, which hold most of it and of `others`.

    The sweeps that follow go on with the same iteration.
    """
    bond = state.shape[1]
    both, mixing = jnp.hstack([state, others]), random_phases(bond + others.shape[1], bond)
    return leading_range(both, times(both, jnp.asarray(mixing)))


def _squared(x: Array) -> Array:
    return jnp.sum(x.real**2 + x.imag**2)


def sweep(chain: Stack, cores: Cores, tolerance: Array) -> Swept:
    """exp(−iK) on a chain in its left form. The result is that of the mirrored chain.

    `tolerance` is that of each exponential.
    """
    sites, bond = chain.shape[:2]
    rights, sketches = map(turned, _behind(chain, cores))
    norm = jnp.linalg.norm(chain[-1])

    def step(front: tuple[Array, Array], site: tuple) -> tuple[tuple[Array, Array], tuple]:
        (left, matrix), (tensor, core, right, sketch, is_last) = front, site
        before = joined_legs(matrix, tensor)
        on_site = Effective(left, core, right)
        centre, site_error = exponential(on_site, before, 1.0, tolerance, KRYLOV)
        state, missed = centre.reshape(-1, bond), times(opened(left, core, centre), sketch)
        basis = _leading(state, _WIDENING * missed)
        bra, isometry = basis.conj().T, basis.reshape(centre.shape)
        matrix, left = times(bra, state), extended(left, core, isometry)
        on_bond = Effective(left, None, right * ~is_last)
        moved, bond_error = exponential(on_bond, matrix, -1.0, tolerance, KRYLOV)
        outside = (state - times(basis, matrix), missed - times(basis, times(bra, missed)))
        lost = jnp.stack([*map(_squared, outside), site_error**2 + bond_error**2])
        return (left, moved), (jnp.where(is_last, centre, isometry), before, matrix, lost)

    data = (
        mirrored(chain),
        mirrored_cores(cores),
        rights,
        sketches,
        jnp.arange(sites) == sites - 1,
    )
    first = (outer(chain, cores), jnp.eye(bond, dtype=complex))
    moved, befores, matrices, lost = lax.scan(step, first, data)[1]
    given_up, missed, series = jnp.sqrt(lost.sum(axis=0))
    losses = Losses((given_up + missed) / jnp.where(norm > 0, norm, 1), series)
    return Swept(moved, befores, matrices, losses)


def distance(first: Stack, second: Stack) -> Float[Array, ""]:
    """‖first − second‖ for two left forms. An overlap would hide all that is under 1e-8.

    The basis of `second` is split at each bond into its part `within` that of `first`, and a
    triangle for the rest.
    """
    bond = first.shape[1]

    def onward(parts: Array, tensor: Array) -> tuple[Array, Array]:
        within, rest = joined_legs(parts, tensor).reshape(2, -1, bond)
        return within, rest

    def step(parts: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        basis, (reached, rest) = pair[0].reshape(-1, bond), onward(parts, pair[1])
        within = times(basis.conj().T, reached)
        outside = jnp.vstack([reached - times(basis, within), rest])
        return jnp.stack([within, qr(outside)[1]]), None

    start = jnp.zeros((2, bond, bond), complex).at[0, 0, 0].set(1)
    reached, rest = onward(lax.scan(step, start, (first[:-1], second[:-1]))[0], second[-1])
    return jnp.sqrt(_squared(reached - first[-1].reshape(-1, bond)) + _squared(rest))
