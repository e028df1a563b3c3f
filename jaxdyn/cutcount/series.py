"""Taylor coefficients of a function Φ(λ), and the sum of its phase branches.

Φ is an `Evolution`, or any analytic function of a complex vector that is written in JAX.
"""

import itertools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxdyn.cutcount.branches import MAX_BRANCHES, MAX_ORDER, phase_branches
from jaxdyn.cutcount.generating_function import Evolution, line_jet
from jaxdyn.support.checks import integer, known, require_memory
from jaxdyn.support.guards import nan_unless

Function = Callable[[Array], Array]

# Branches are evaluated together up to this many numbers.
_BATCH_SIZE = 2**19


def taylor_series(phi: Function, point: ArrayLike, direction: ArrayLike, order: int) -> Array:
    """(1/s!) d^s/dx^s Φ(point + x · direction) at x = 0, stacked for s = 0, …, `order`.

    Where Φ uses an operation that Taylor mode lacks, such as `expm`, the coefficients come from
    its values on the circle |x| = 1 instead. They are NaN if that has not converged.

    Args:
        phi: A function of λ, such as an `Evolution`.
        point, direction: Arrays of shape (cuts,).
        order: The highest power of x.

    Returns:
        An array of shape (order + 1, *shape of Φ).

    >>> print(taylor_series(lambda lam: jnp.exp(lam[0]), [0.0], [1.0], 2).real)
    [1.  1.  0.5]
    """
    integer(order, "order", 0, MAX_ORDER)
    origin, step = jnp.asarray(point, complex), jnp.asarray(direction, complex)
    if isinstance(phi, Evolution):
        if not origin.shape == step.shape == (len(phi.regions),):
            raise ValueError(f"Give one number for each of the {len(phi.regions)} cuts.")
        return phi.series(origin, step, order)[0]
    try:
        jax.eval_shape(lambda a, b: line_jet(phi, a, b, order), origin, step)
    except (
        KeyError,
        NotImplementedError,
        TypeError,
        AssertionError,
        jax.errors.UnexpectedTracerError,
    ):
        return _on_circle(phi, origin, step, order)
    return line_jet(phi, origin, step, order)


def _on_circle(phi: Function, point: Array, direction: Array, order: int) -> Array:
    count = 2 * order + 48
    values = lax.map(
        lambda x: phi(point + x * direction), np.exp(2j * np.pi * np.arange(count) / count)
    )
    series = jnp.fft.fft(values, axis=0) / count
    converged = jnp.abs(series[-4:]).max() <= 1e-13 * jnp.abs(values).max()
    if (flag := known(converged)) is not None and not flag:
        raise ValueError(
            "Φ is not analytic out to |x| = 1, or varies too fast. Shorten the direction."
        )
    return series[: order + 1] * nan_unless(converged)


def _as_it_is(phi: Function) -> Function:
    """`phi` under a new identity, so that no program compiled for its old variables is reused."""
    return phi if isinstance(phi, Evolution) else lambda lam: phi(lam)


@eqx.filter_jit
def _weighted_sum(
    phi: Function, points: Array, directions: Array, weights: Array, order: int, lowest: int
) -> Array:
    """Σ_b weights[b] Σ_{lowest ≤ s ≤ order} of the series along line b."""
    shape = jax.eval_shape(lambda: phi(points[0]))
    what = f"A series of order {order} in {shape.size:,} numbers"
    cure = "Lower the order or the size."
    require_memory(16 * 6 * (order + 1) * shape.size, what, cure)
    rounds = -(-len(points) // max(_BATCH_SIZE // (shape.size * (order + 1)), 1))
    size = -(-len(points) // rounds)

    def chunks(x: Array) -> Array:
        padded = jnp.pad(x, [(0, rounds * size - len(x))] + [(0, 0)] * (x.ndim - 1))
        return padded.reshape(rounds, size, *x.shape[1:])

    def add(total: Array, chunk: tuple[Array, Array, Array]) -> tuple[Array, None]:
        sums = jax.vmap(lambda a, b: taylor_series(phi, a, b, order)[lowest:].sum(axis=0))(
            *chunk[:2]
        )
        return total + jnp.tensordot(chunk[2], sums, 1), None

    data = (chunks(points), chunks(directions), chunks(weights))
    return lax.scan(jax.checkpoint(add), jnp.zeros(shape.shape, complex), data)[0]


def coefficient(phi: Function, index: Sequence[int]) -> Array:
    """The coefficient of λ^index in Φ(λ), at a cost polynomial in its order.

    Along λ = x z, the coefficient of x^|s| is homogeneous in z. Averaging it over the roots of
    unity of order s_p + 1 in each z_p keeps the powers that are at least s_p, and only λ^s has
    those.

    Args:
        phi: A function of λ, such as an `Evolution`.
        index: The power s_p of each λ_p.

    Returns:
        An array of the shape of Φ.

    >>> print(f"{coefficient(lambda lam: jnp.exp(lam[0] * lam[1]), [1, 1]).real:.6f}")
    1.000000
    """
    powers = np.array([integer(s, "A power", 0, MAX_ORDER) for s in index])
    integer(int(np.prod(powers + 1.0)), "The product of (power + 1) over the cuts", 1, MAX_BRANCHES)
    phases = np.exp(
        2j * np.pi * np.array(list(itertools.product(*map(range, powers + 1)))) / (powers + 1)
    )
    weights, order = np.prod(phases.conj() ** powers, axis=1) / len(phases), int(powers.sum())
    return _weighted_sum(_as_it_is(phi), 0 * phases, phases, weights, order, order)


def native_parts(
    phi: Function, n_cuts: int, order: int, progress: Callable[[float], None] | None = None
) -> Array:
    """For each native cut, the sum of its branches. The parts add up to Φ(1, …, 1), to `order`.

    A branch twists the other cuts by its phases, and expands in the terms across its own.

    Args:
        phi: A function of λ, such as an `Evolution`.
        n_cuts, order: ℓ and m.
        progress: Called with the fraction done.

    Returns:
        An array of shape (n_cuts, *shape of Φ).

    >>> print(f"{native_parts(lambda lam: 1 + lam[0], 1, 1).sum().real:.6f}")
    2.000000
    """
    parts, phi = [], _as_it_is(phi)
    for cut in phase_branches(n_cuts, order):
        own = np.arange(n_cuts) == cut.native_cut
        parts.append(
            _weighted_sum(
                phi,
                cut.phases * ~own,
                cut.phases * own,
                jnp.asarray(cut.coefficients),
                cut.max_insertions,
                0,
            )
        )
        if progress is not None:
            jax.block_until_ready(parts[-1])
            progress(len(parts) / n_cuts)
    return jnp.stack(parts)
