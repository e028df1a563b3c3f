"""A change of the state, or a costate, carried through a sweep of TDVP beside the state.

No basis is differentiated, since that would divide by Schmidt values. The change is a chain of
twice the bond instead, and is evolved by TDVP itself. The first half of each of its bases is the
state's own. The second holds what the change has outside that, along the state's basis on the
other side. So it stays in the tangent space, and is never cut by its own Schmidt values.

A change of the operator acts where the state's own exponentials do. Going forwards it is a source
there, and going backwards it is read there.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex

from jaxdyn.precision.dense import joined_legs, qr, times
from jaxdyn.support.guards import nan_unless
from jaxdyn.support.pytrees import Tree
from jaxdyn.tensors.frames import Stack, across, mirrored
from jaxdyn.tensors.generators.generator import Cores, adjoint_cores, mirrored_cores
from jaxdyn.tensors.variational.environments import (
    Effective,
    extended,
    on_the_left,
    on_the_right,
    outer,
)
from jaxdyn.tensors.variational.krylov import exponential, shares_at, space_of
from jaxdyn.tensors.variational.sweep import KRYLOV, Swept

Wide = Complex[Array, "sites 2*bond d 2*bond"]

# A change has weight where the state has little, so its spaces are the larger.
_KRYLOV = 2 * KRYLOV
# The Gauss rule for the time within one exponential.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)


def _own(x: Array) -> Array:
    """The part of a wide tensor or matrix that lies within the state's bases."""
    return x[: len(x) // 2, ..., : x.shape[-1] // 2]


def _widened(x: Array) -> Array:
    return jnp.pad(x, [(0, len(x)), *[(0, 0)] * (x.ndim - 2), (0, x.shape[-1])])


def _containing(isometry: Array, columns: Array) -> Complex[Array, "2*bond*d 2*bond"]:
    """A basis that begins with the state's, and goes on with what `columns` have outside it."""
    bond = len(isometry)
    own = jnp.pad(isometry.reshape(-1, bond), ((0, len(columns) // 2), (0, 0)))
    return jnp.hstack([own, qr(jnp.hstack([own, columns]))[0][:, bond:]])


def wide_form(left: Stack, right: Stack, change: Stack) -> Wide:
    """The left form of a change, given as in a `Frame`."""
    bond, d = left.shape[1:3]

    def step(weight: Array, site: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        isometry, following, own = site
        columns = jnp.vstack([own, joined_legs(weight, following)]).reshape(-1, bond)
        basis = _containing(isometry, columns)
        return times(basis[:, bond:].conj().T, columns), (basis, columns)

    start = jnp.zeros((bond, bond), complex)
    bases, columns = lax.scan(step, start, (left, right, across(left, change)))[1]
    last = jnp.zeros_like(bases[-1]).at[:, 0].set(columns[-1, :, 0])
    return bases.at[-1].set(last).reshape(-1, 2 * bond, d, 2 * bond)


class _Local(NamedTuple):
    """For each site, or for each bond: the state's effective operator, and what it acts on."""

    operator: Effective
    start: Array


# From the wide operator, the wide tensor, the direction of time and the data of that place.
_Solver = Callable[[Effective, Array, float, Tree], tuple[Array, Effective | None]]


def _carried(
    wide: Wide, cores: Cores, bases: Stack, solve: _Solver[Tree], sites: Tree, bonds: Tree
) -> tuple[Wide, Effective, Effective]:
    """`sweep` for a wide chain, whose new bases contain `bases`. With it, what `solve` finds."""
    count, size = wide.shape[:2]
    wide, cores = mirrored(wide), mirrored_cores(cores)

    def step(front: tuple[Array, Array], site: tuple) -> tuple[tuple[Array, Array], tuple]:
        (left, matrix), (tensor, core, right, isometry, is_last, of_site, of_bond) = front, site
        before = joined_legs(matrix, tensor)
        centre, at_site = solve(Effective(left, core, right), before, 1.0, of_site)
        state = centre.reshape(-1, size)
        basis = _containing(isometry, state[:, : size // 2])
        left = extended(left, core, basis.reshape(centre.shape))
        on_bond = Effective(left, None, right * ~is_last)
        matrix, at_bond = solve(on_bond, times(basis.conj().T, state) * ~is_last, -1.0, of_bond)
        kept = jnp.where(is_last, centre, basis.reshape(centre.shape))
        return (left, matrix), (kept, at_site, at_bond)

    is_last = jnp.arange(count) == count - 1
    data = (wide, cores, on_the_right(wide, cores), bases, is_last, sites, bonds)
    return lax.scan(step, (outer(wide, cores), jnp.eye(size, dtype=complex)), data)[1]


def _operators(ahead: Stack, behind: Stack, cores: Cores) -> tuple[Effective, Effective]:
    """The state's operators on the sites and on the bonds, in a sweep from one form to another."""
    cores = mirrored_cores(cores)
    lefts, rights = on_the_left(behind, cores), on_the_right(mirrored(ahead), cores)
    # No bond follows the last site.
    on_bonds = Effective(jnp.roll(lefts, -1, axis=0), None, rights.at[-1].set(0))
    return Effective(lefts, cores, rights), on_bonds


def pushed(
    change: Wide, chain: Stack, swept: Swept, cores: Cores, moved: Cores, tolerance: Array
) -> Wide:
    """A change after the sweep of `chain`, in which the operator changes by `moved`."""
    operators, changes = jax.jvp(lambda x: _operators(chain, swept.chain, x), (cores,), (moved,))
    # The pair below is solved to one tolerance, so its two halves have to be of one size.
    norm = jnp.linalg.norm(chain[-1])
    scale = jnp.linalg.norm(change[-1]) / jnp.where(norm > 0, norm, 1) + jnp.abs(moved).max()
    scale = jnp.where(scale > 0, scale, 1)

    def solve(
        operator: Effective, x: Array, time: float, data: tuple[_Local, Effective]
    ) -> tuple[Array, None]:
        (own, start), changed = data

        # The exponential of a triangular pair gives the derivative of that of its diagonal.
        def on_pair(pair: Array) -> Array:
            image, source = jax.jvp(lambda k: k(_own(pair[1])), (own,), (changed,))
            return jnp.stack([operator(pair[0]) + _widened(source) / scale, _widened(image)])

        pair = jnp.stack([x / scale, _widened(start)])
        pair, error = exponential(on_pair, pair, time, tolerance, _KRYLOV)
        return pair[0] * scale * nan_unless(error <= tolerance), None

    sites, bonds = zip(map(_Local, operators, (swept.sites, swept.bonds)), changes, strict=True)
    return _carried(change, cores, swept.chain, solve, sites, bonds)[0]


def pulled(
    costate: Wide, chain: Stack, swept: Swept, cores: Cores, tolerance: Array
) -> tuple[Wide, Cores]:
    """A costate, as a ket, before the sweep of `chain`; and the cotangent of the operator."""
    operators, through = jax.vjp(lambda x: _operators(swept.chain, chain, mirrored_cores(x)), cores)
    nodes, weights = (_NODES + 1) / 2, _WEIGHTS / 2

    def solve(operator: Effective, x: Array, time: float, data: _Local) -> tuple[Array, Effective]:
        wide = space_of(operator, x, tolerance, _KRYLOV)
        own = space_of(data.operator, data.start, tolerance, _KRYLOV)
        of_costate = shares_at(wide, jnp.asarray(-time * np.append(1 - nodes, 1)))
        of_state = shares_at(own, jnp.asarray(time * nodes))
        # ∫ <costate(s)| −i δK |state(s)> ds, as a sum over the vectors of the state's space.
        meeting = -1j * time * (of_state.T * weights[None]) @ of_costate[:-1].conj()

        def add(k: Array, total: Effective) -> Effective:
            _, read = jax.vjp(lambda x: x(own.vectors[k]), data.operator)
            return jax.tree.map(
                jnp.add, total, *read(wide.combined(meeting[k].conj(), _own).conj())
            )

        found = lax.fori_loop(0, own.size, add, jax.tree.map(jnp.zeros_like, data.operator))
        sound = nan_unless(jnp.maximum(wide.error, own.error) <= tolerance)
        return wide.combined(of_costate[-1]) * sound, found

    # This sweep meets the sites in the opposite order, and each bond after the other of its sites.
    starts = (mirrored(swept.sites), jnp.roll(mirrored(swept.bonds), -1, axis=0))
    sites, bonds = map(_Local, operators, starts)
    adjoint = adjoint_cores(mirrored_cores(cores))
    costate, *found = _carried(costate, adjoint, chain, solve, sites, bonds)
    return costate, through(tuple(found))[0]
