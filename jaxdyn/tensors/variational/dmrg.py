"""One-site DMRG (White, Phys. Rev. Lett. 69, 2863 (1992)), on a Hamiltonian of unit local norm.

Each bond keeps the leading eigenvectors of its density matrix. The early sweeps add to that what
the terms across the bond make of the state, so that the bond can grow and change its charges
(White, arXiv:cond-mat/0508709). As in `sweep.py`, each sweep mirrors the chain.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdyn.precision.dense import joined_legs, times
from jaxdyn.precision.linalg import safe_eigh
from jaxdyn.tensors.frames import Stack, across, mirrored, right_form
from jaxdyn.tensors.generators.blocks import AFTER, CROSSING
from jaxdyn.tensors.generators.generator import Cores, mirrored_cores
from jaxdyn.tensors.progress import report_sweep
from jaxdyn.tensors.variational.charges import PADDING
from jaxdyn.tensors.variational.environments import (
    Effective,
    extended,
    on_the_left,
    on_the_right,
    opened,
    outer,
)
from jaxdyn.tensors.variational.krylov import lowest_in, space_of

# The Lanczos vectors for one tensor in one sweep, and for the gap.
_LANCZOS, _FOR_THE_GAP = 6, 100
# A Krylov space ends at this size of its next vector. Beyond it, rounding might leave the sector.
_EXHAUSTED = 1e-11
# Each sweep mixes in this share of what the last did. Under the least, it mixes in nothing.
_FADING, _LEAST_MIXING = 0.1, 1e-9
_MOST_ROUNDS = 40
# The search ends when a sweep there and back lowers the energy by this share of the variance.
_SETTLED = 3e-2


class Labelled(NamedTuple):
    """A chain in its left form, and the labels of the bond after each site."""

    chain: Stack
    labels: Int[Array, "sites bond"]

    def padded(self, bond: int) -> "Labelled":
        more = (0, bond - self.chain.shape[1])
        return Labelled(
            jnp.pad(self.chain, ((0, 0), more, (0, 0), more)),
            jnp.pad(self.labels, ((0, 0), more), constant_values=PADDING),
        )

    @property
    def before(self) -> Int[Array, "sites bond"]:
        """The labels of the bond before each site."""
        return jnp.roll(self.labels, 1, axis=0).at[0].set(PADDING).at[0, 0].set(0)


class Task(NamedTuple):
    """The Hamiltonian, the label that each level adds, and the label of the whole chain."""

    cores: Cores
    levels: Int[Array, "sites d"]
    total: Int[Array, ""]


def random_start(task: Task, labels: Int[Array, "sites bond"]) -> Labelled:
    """Generic tensors with these labels. They are in no canonical form."""
    state = Labelled(jnp.zeros(()), labels)
    allowed = state.before[..., None, None] + task.levels[:, None, :, None] == labels[:, None, None]
    allowed &= (labels < PADDING)[:, None, None]
    entries = np.random.default_rng(0).normal(size=allowed.shape)
    return Labelled(jnp.asarray(entries, task.cores.dtype) * allowed, labels)


def _leading(density: Array, labels: Int[Array, " rows"], count: int) -> tuple[Array, Array]:
    """The leading eigenvectors of a matrix of unit trace, each of one label, and their labels."""
    labels = jnp.minimum(labels, PADDING)
    distinct, block = jnp.unique(labels, return_inverse=True, size=len(labels), fill_value=PADDING)
    # Each block is shifted clear of the others, so that equal weights do not mix two labels.
    shifted = density * (block[:, None] == block[None]) + jnp.diag(2.0 * block)
    values, vectors = safe_eigh(shifted)
    own = jnp.round((values - 0.5) / 2).astype(int)
    weights = jnp.where(distinct[own] < PADDING, values - 2 * own, -1)
    chosen = jnp.argsort(-weights)[:count]
    kept = distinct[own[chosen]]
    return vectors[:, chosen] * ((labels[:, None] == kept[None]) & (kept < PADDING)[None]), kept


def _sweep(state: Labelled, task: Task, mixing: Array, optimises: Array) -> tuple[Labelled, Array]:
    """The mirrored chain after one sweep, and its energy."""
    chain, cores = mirrored(state.chain), mirrored_cores(task.cores)
    sites, bond, d, _ = chain.shape

    def step(front: tuple, site: tuple) -> tuple[tuple, tuple]:
        (left, matrix, behind), (tensor, core, right, levels, ahead, is_last) = front, site
        rows = (behind[:, None] + levels[None]).ravel()
        before = joined_legs(matrix, tensor)
        space = space_of(Effective(left, core, right), before, jnp.asarray(_EXHAUSTED), _LANCZOS)
        energy, lowest = lowest_in(space)
        centre = jnp.where(optimises, lowest, before).reshape(-1, bond)
        centre *= rows[:, None] + ahead[None] == task.total
        centre /= jnp.linalg.norm(centre)

        def mixed_in() -> Array:
            reached = opened(left, core, centre.reshape(tensor.shape))[:, CROSSING * bond :]
            gram = times(reached, reached.conj().T)
            return mixing * gram / jnp.maximum(jnp.trace(gram).real, 1e-30)

        density = times(centre, centre.conj().T)
        if cores.shape[1] > CROSSING:
            density += lax.cond(mixing > 0, mixed_in, lambda: 0 * density)
        basis, labels = _leading(density, rows, bond)
        isometry = basis.reshape(tensor.shape)
        kept = jnp.where(is_last, centre.reshape(tensor.shape), isometry)
        following = (extended(left, core, isometry), times(basis.conj().T, centre), labels)
        return following, (kept, labels, energy)

    first = (outer(chain, cores), jnp.eye(bond, dtype=chain.dtype), state.before[0])
    data = (
        *(chain, cores, on_the_right(chain, cores), task.levels[::-1], state.before[::-1]),
        jnp.arange(sites) == sites - 1,
    )
    chain, labels, energies = lax.scan(step, first, data)[1]
    return Labelled(chain, labels.at[-1].set(state.labels[-1])), energies[-1]


def variance_of(chain: Stack, cores: Cores) -> Float[Array, ""]:
    """‖(H − E)ψ‖² for a left form of unit norm, as a sum of squares in which nothing cancels.

    `outside` is the Gram matrix of what the operators on the left make outside the basis there.
    """
    bond, channels = chain.shape[1], cores.shape[1]

    def step(front: tuple[Array, Array], site: tuple[Array, Array]) -> tuple[tuple, None]:
        (left, outside), (core, tensor) = front, site
        reached, basis = opened(left, core, tensor), tensor.reshape(-1, bond)
        inside = times(basis.conj().T, reached)
        new = reached - times(basis, inside)
        # The ket of the Gram matrix passes the site, and then its bra.
        half = opened(outside.reshape(-1, channels, bond), core, tensor)
        half = half.reshape(channels, bond, len(core[0]), -1).conj()
        through = jnp.einsum("woiv,waoc->aivc", core, half).reshape(len(basis), -1)
        older = times(basis.T, through).reshape(bond, channels, -1).swapaxes(0, 1).conj()
        gram = older.reshape(outside.shape) + times(new.conj().T, new)
        return (inside.reshape(left.shape), gram), None

    start = (outer(chain, cores), jnp.zeros((channels * bond,) * 2, chain.dtype))
    outside = lax.scan(step, start, (cores, chain))[0][1]
    return jnp.abs(outside[AFTER * bond, AFTER * bond])


class Search(NamedTuple):
    """A search, after so many sweeps there and back. The last took `gain` off the energy."""

    state: Labelled
    energy: Float[Array, ""]
    gain: Float[Array, ""]
    variance: Float[Array, ""]
    mixing: Float[Array, ""]
    rounds: Int[Array, ""]


@functools.partial(jax.jit, static_argnames="reports")
def searched(
    state: Labelled, task: Task, mixing: float, is_random: bool, *, reports: bool
) -> Search:
    """Sweeps until the energy settles."""
    # The second sweep sees the chain mirrored.
    turned = Task(mirrored_cores(task.cores), task.levels[::-1], task.total)
    tasks = jax.tree.map(lambda *both: jnp.stack(both), task, turned)

    def there_and_back(now: Search) -> Search:
        def one(state: Labelled, own: tuple[Task, Array, Array]) -> tuple[Labelled, Array]:
            return _sweep(state, *own)

        mixings = now.mixing * jnp.array([1, _FADING])
        mixings *= mixings >= _LEAST_MIXING
        # A random chain has to be brought into its form first.
        optimises = jnp.array([(now.rounds > 0) | ~jnp.asarray(is_random), True])
        state, energies = lax.scan(one, now.state, (tasks, mixings * optimises, optimises))
        energy = energies[1]
        variance = lax.cond(
            mixings[1] > 0, lambda: now.variance, lambda: variance_of(state.chain, task.cores)
        )
        if reports:
            shape = jax.ShapeDtypeStruct((), energy.dtype)
            energy += jax.pure_callback(report_sweep, shape, now.rounds, state.chain.shape[1])
        return Search(
            state, energy, now.energy - energy, variance, mixings[1] * _FADING, now.rounds + 1
        )

    def unfinished(now: Search) -> Bool[Array, ""]:
        rounding = 1e-15 * len(state.chain)
        moves = jnp.abs(now.gain) > _SETTLED * now.variance + rounding
        return ((now.mixing > 0) | moves) & (now.rounds < _MOST_ROUNDS)

    zero = jnp.zeros(())
    first = Search(state, zero + np.inf, zero + np.inf, zero, zero + mixing, jnp.zeros((), int))
    return lax.while_loop(unfinished, there_and_back, first)


@jax.jit
def gap_of(state: Labelled, task: Task) -> Float[Array, ""]:
    """An estimate of the gap: that of the operator on the middle site (Chepiga and Mila,
    Phys. Rev. B 96, 054425 (2017)). It misses a level that differs only far from there, as at a
    free edge."""
    middle, bond = len(state.chain) // 2, state.chain.shape[1]

    # The weight moves to the middle, and leaves bases on the right that have their labels.
    def step(front: tuple[Array, Array], site: tuple[Array, Array]) -> tuple[tuple, Array]:
        (matrix, behind), (tensor, levels) = front, site
        centre = joined_legs(matrix, tensor).reshape(-1, bond)
        rows = (behind[:, None] + levels[None]).ravel()
        basis, labels = _leading(times(centre, centre.conj().T), rows, bond)
        return (times(basis.conj().T, centre), labels), basis.reshape(tensor.shape)

    first = (jnp.eye(bond, dtype=state.chain.dtype), state.before[0])
    after = (mirrored(state.chain[middle + 1 :]), task.levels[middle + 1 :][::-1])
    (matrix, ahead), rights = lax.scan(step, first, after)
    centre = state.chain[middle] @ matrix.T
    chain = jnp.concatenate([state.chain[: middle + 1], mirrored(rights)])
    left = on_the_left(chain[: middle + 1], task.cores[: middle + 1])[-1]
    operator = Effective(
        left, task.cores[middle], on_the_right(chain[middle:], task.cores[middle:])[0]
    )
    rows = state.before[middle][:, None] + task.levels[middle][None]
    allowed = rows[..., None] + ahead[None, None] == task.total
    energy = jnp.vdot(centre, operator(centre)).real

    # All that is not searched gets the largest gap that is believed, which is 2.
    def deflated(x: Array) -> Array:
        return x * allowed - centre * jnp.vdot(centre, x)

    def above(x: Array) -> Array:
        inside = deflated(x)
        return deflated(operator(inside) - energy * inside) + 2 * (x - inside)

    start = jnp.asarray(np.random.default_rng(0).normal(size=centre.shape), centre.dtype)
    return lowest_in(space_of(above, start, jnp.asarray(-1.0), _FOR_THE_GAP))[0]


@jax.jit
def slope_of(chain: Stack, cores: Cores) -> Float[Array, ""]:
    """‖P(K − <K>)ψ‖ with P the tangent projector: how fast a change of a left form moves <K>."""
    right, centres = right_form(chain)
    operators = Effective(on_the_left(chain, cores), cores, on_the_right(right, cores))
    images = across(chain, lax.map(lambda x: x[0](x[1]), (operators, centres)))
    return jnp.linalg.norm(images.at[-1].add(-chain[-1] * jnp.vdot(chain[-1], images[-1])))
