"""The lowest eigenvector of a Hermitian table, from products with it alone, and its derivatives.

Each round damps all but the lowest levels in the two best vectors, by a Chebyshev polynomial, and
then takes the best combinations of the old vectors and the new. Two vectors are needed to see a
degenerate level, and a few more are kept, for levels that lie close. This is Chebyshev-filtered
subspace iteration, as in the work of Zhou and Saad.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from jaxdyn.precision import ROUNDOFF
from jaxdyn.precision.linalg import singly
from jaxdyn.spaces.kernel_plans import polynomial
from jaxdyn.spaces.layout import Layout
from jaxdyn.spaces.tables import apply, by_hop, enclosure, norm_bound
from jaxdyn.support.native import on_cpu

Table = Complex[Array, " slots"]
Vectors = Inexact[Array, "count dim"]

# The polynomial damps all that lies this share of the spectrum's radius above the second level.
_DEGREE, _MARGIN, _KEPT = 40, 0.01, 4
_MOST_ROUNDS, _PATIENCE, _MOST_STEPS = 400, 2, 20_000
# The memory that a search takes, in complex vectors.
VECTORS = 24


class Lowest(NamedTuple):
    """A unit vector, its energy, a bound on ‖(H − E)ψ‖, and an estimate of the gap above it."""

    vector: Complex[Array, " dim"]
    energy: Float[Array, ""]
    residual: Float[Array, ""]
    gap: Float[Array, ""]


def _polynomial(layout: Layout, table: Table, degree: int, x: Vectors) -> Vectors:
    """T_degree(H) times each vector. Real ones, which need a real H, go in pairs."""
    if not jnp.iscomplexobj(x):
        image = _polynomial(layout, table, degree, lax.complex(*jnp.split(x, 2)))
        return jnp.concatenate([image.real, image.imag])

    def in_jax(table: Table, x: Vectors) -> Vectors:
        def term(_: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            older, newer = pair
            return newer, 2 * apply(layout, table, newer) - older

        first = apply(layout, table, x)
        return lax.fori_loop(1, degree, term, (x, first))[1] if degree > 1 else first

    return on_cpu(functools.partial(polynomial, layout, degree), in_jax, table, x)


def _shifted(layout: Layout, table: Table, energy: Array) -> Table:
    return table.at[layout.hops[0].slots].add(-energy)


def reached(layout: Layout, table: Table, first: Bool[Array, " dim"]) -> Bool[Array, " dim"]:
    """The basis states that some power of H connects with the `first` ones."""
    links = jnp.abs(lax.stop_gradient(table)).astype(complex)

    def grow(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        so_far, _ = carry
        more = so_far | (_polynomial(layout, links, 1, so_far[None].astype(complex))[0] != 0)
        return more, (more != so_far).any()

    return lax.while_loop(lambda carry: carry[1], grow, (first, jnp.array(True)))[0]


def _unit(x: Array, least: float) -> Array:
    norm = jnp.linalg.norm(x)
    return x * jnp.where(norm > least, 1 / norm, 0)


def _beside(basis: Vectors, new: Vectors) -> Vectors:
    """`new`, made orthonormal, and orthogonal to `basis`. One that adds nothing becomes zero."""
    for least in (0.0, 0.1):
        new -= (new @ basis.conj().T) @ basis
        first = _unit(new[0], least)
        new = jnp.stack([first, _unit(new[1] - jnp.vdot(first, new[1]) * first, least)])
    return new


class _Search(NamedTuple):
    """The best vectors, their energies and two residuals. A zero vector has the energy 2."""

    basis: Vectors
    energies: Float[Array, " kept"]
    residuals: Float[Array, " 2"]
    least: Float[Array, ""]
    stalled: Int[Array, ""]
    rounds: Int[Array, ""]

    @property
    def unfinished(self) -> Array:
        gap, (first, second) = self.energies[1] - self.energies[0], self.residuals
        settled = (first <= 16 * ROUNDOFF) | (self.stalled >= _PATIENCE)
        settled &= second <= jnp.maximum(gap / 8, 1e3 * ROUNDOFF)
        return ~settled & (self.rounds < _MOST_ROUNDS) & ~jnp.isnan(first)

    def extended(self, layout: Layout, table: Table, new: Vectors) -> "_Search":
        # Rayleigh–Ritz: diagonalise H within the span of the old vectors and the new.
        new = _beside(self.basis, new)
        both = jnp.concatenate([self.basis, new])
        columns = both.conj() @ _polynomial(layout, table, 1, new).T
        diagonal = jnp.append(self.energies, 2.0 * ~new.any(axis=1))
        matrix = jnp.diag(diagonal) + jnp.pad(columns, ((0, 0), (_KEPT, 0)))
        energies, mix = singly(lambda x: jnp.linalg.eigh(x, "U", symmetrize_input=False), matrix)
        basis = mix[:, :_KEPT].T @ both
        images = _polynomial(layout, table, 1, basis[:2])
        # Taking the energies afresh keeps roundings from adding up over the rounds.
        squares = jnp.sum(jnp.abs(basis[:2]) ** 2, axis=1)
        own = jnp.where(squares > 0.5, jnp.sum(basis[:2].conj() * images, axis=1).real / squares, 2)
        residuals = jnp.linalg.norm(images - own[:, None] * basis[:2], axis=1)
        # Near the level of rounding, a residual that no longer halves is as small as it gets.
        stalled = (residuals[0] < 1e-13) * (self.stalled + (residuals[0] > self.least / 2))
        return _Search(
            basis,
            energies[:_KEPT].at[:2].set(own),
            residuals,
            jnp.minimum(self.least, residuals[0]),
            stalled,
            self.rounds + 1,
        )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def lowest(layout: Layout, real: bool, table: Table, allowed: Bool[Array, " dim"]) -> Lowest:
    """The lowest state among the `allowed` basis states, which H must not leave."""
    centre, radius = enclosure(layout, by_hop(layout, table))
    radius = jnp.where(radius > 0, radius, jnp.maximum(jnp.abs(centre), 1e-150))
    unit = _shifted(layout, table, centre) / radius

    def turn(search: _Search) -> _Search:
        # The polynomial is small from this energy up.
        edge = jnp.minimum(search.energies[1] + _MARGIN, 0.75)
        damping = _shifted(layout, unit, (1 + edge) / 2) * 2 / (1 - edge)
        damped = functools.partial(_polynomial, layout, damping, _DEGREE)
        new = lax.cond(search.rounds > 0, damped, lambda _: random, search.basis[:2])
        return search.extended(layout, unit, new)

    random = _uniform((2, layout.dim), real) * allowed
    empty = jnp.zeros((_KEPT, layout.dim), random.dtype)
    start = _Search(empty, jnp.full(_KEPT, 2.0), jnp.ones(2), jnp.ones(()), *jnp.zeros(2, int))
    found = lax.while_loop(lambda search: search.unfinished, turn, start)
    energies, (first, second) = found.energies, found.residuals
    return Lowest(
        _unit(found.basis[0], 0.5).astype(complex),
        centre + radius * energies[0],
        radius * first + 4 * ROUNDOFF * norm_bound(layout, table),
        jnp.where(energies[1] > 1.5, np.inf, radius * (energies[1] - second - energies[0])),
    )


def _uniform(shape: tuple[int, ...], real: bool) -> Array:
    draws = jax.random.uniform(jax.random.key(0), (2 - real, *shape), minval=-1)
    return draws[0] if real else lax.complex(*draws)


@lowest.defjvp
def _(
    layout: Layout, real: bool, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Lowest, Lowest]:
    """δψ solves (H − E) δψ = −(δH − δE) ψ, and is orthogonal to ψ."""
    (table, allowed), found = primals, lowest(layout, real, *primals)
    psi, shifted = found.vector, _shifted(layout, table, found.energy)
    image = apply(layout, tangents[0], psi)
    change = jnp.vdot(psi, image).real
    # Lifting ψ itself makes the operator positive.
    lift = jnp.maximum(norm_bound(layout, shifted), 1e-150)

    def lifted(image: Array, x: Array) -> Array:
        return image + lift * jnp.vdot(psi, x) * psi

    def solve(b: Array) -> Array:
        return _conjugate_gradients(
            lambda x: lifted(_polynomial(layout, shifted, 1, x[None])[0], x), b * allowed
        )

    # On real and imaginary parts a Hermitian operator is symmetric, and needs no transpose.
    moved = lax.custom_linear_solve(
        functools.partial(_on_planes, lambda x: lifted(apply(layout, shifted, x), x)),
        ((source := change * psi - image).real, source.imag),
        lambda _, b: _on_planes(solve, b),
        symmetric=True,
    )
    return found, Lowest(lax.complex(*moved), change, 0 * change, 0 * change)


def _on_planes(
    function: Callable[[Array], Array], planes: tuple[Array, Array]
) -> tuple[Array, Array]:
    result = function(lax.complex(*planes))
    return result.real, result.imag


class _Descent(NamedTuple):
    """`square` is the squared norm of the residual."""

    solution: Complex[Array, " dim"]
    residual: Complex[Array, " dim"]
    direction: Complex[Array, " dim"]
    square: Float[Array, ""]
    steps: Int[Array, ""]


def _conjugate_gradients(
    operator: Callable[[Array], Array], b: Complex[Array, " dim"]
) -> Complex[Array, " dim"]:
    """The solution for a positive operator, or NaN if it is not found."""
    size = jnp.linalg.norm(b)

    def step(carry: _Descent) -> _Descent:
        x, left, direction, square, count = carry
        image = operator(direction)
        length = square / jnp.vdot(direction, image).real
        x, left = x + length * direction, left - length * image
        newest = jnp.vdot(left, left).real
        return _Descent(x, left, left + newest / square * direction, newest, count + 1)

    unit, goal = _unit(b, 0.0), (8 * ROUNDOFF) ** 2
    start = _Descent(jnp.zeros_like(b), unit, unit, jnp.vdot(unit, unit).real, jnp.array(0))
    x, _, _, square, _ = lax.while_loop(
        lambda c: (c.square > goal) & (c.steps < _MOST_STEPS), step, start
    )
    return x * jnp.where(square <= goal, size, jnp.nan)
