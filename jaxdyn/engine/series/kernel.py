"""Evolution in the C++ kernel, with derivatives of every order.

A tangent obeys the same equation as the state, with a source: dψ' = −iH ψ' − iH' ψ. So the two are
the *blocks* of one longer vector, under a generator with more parts, and that system has tangents
of its own. Each tangent is scaled to the size of what it is a tangent of, for then one tolerance
serves both.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxdyn.precision.fixed import exponent_above, two_to
from jaxdyn.spaces.layout import Layout
from jaxdyn.spaces.tables import norm_bound
from jaxdyn.support.checks import require_memory
from jaxdyn.support.guards import instantiated
from jaxdyn.support.machine import host_memory
from jaxdyn.support.native import call
from jaxdyn.support.rules import Arrays
from jaxdyn.support.unstable import SymbolicZero

Tables = Complex[Array, "parts slots"]
Weights = Float[Array, "steps degree+1 parts"]
# The fixed arguments, and then the arrays.
_Arguments = tuple[Arrays, Array, Array, Array]
_Reversed = tuple[Arrays, Array, Array, Array, Array, Array]

# The vectors that the reverse pass may keep for the state and for its adjoint, and the others that
# it needs. With fewer it takes shorter steps. Constant Hermitian steps store only part of a series.
_MOST_TERMS, _FEWEST_TERMS, _FEWEST_IF_CONSTANT, _OTHER_VECTORS = 48, 12, 8, 8


@dataclasses.dataclass(frozen=True)
class System:
    """Part c adds block b to block b | masks[c], if those two have no bit in common."""

    layout: Layout
    hermitian: bool
    masks: tuple[int, ...]
    blocks: int = 1

    @property
    def links(self) -> np.ndarray:
        groups = sorted(set(self.masks))
        links = [
            (g, b, b | mask)
            for g, mask in enumerate(groups)
            for b in range(self.blocks)
            if not b & mask
        ]
        return _described(self.blocks, self.hermitian, [*map(groups.index, self.masks)], links)


class Wanted(NamedTuple):
    """Whether the cotangents of the tables are needed, and those of each part's weights."""

    tables: bool
    weights: tuple[bool, ...]


def _described(
    blocks: int, hermitian: bool, groups: list[int], links: list[tuple[int, int, int]]
) -> np.ndarray:
    """The integers that kernel/system.h reads."""
    head = (max(groups) + 1, blocks, hermitian, len(links))
    return np.concatenate([head, groups, np.ravel(links)]).astype(np.int64)


def _propagate(layout: Layout, links: np.ndarray, fixed: Arrays, *args: Array) -> Array:
    result = jax.ShapeDtypeStruct((len(fixed[1]), *args[-1].shape), complex)
    # Beside states and results the kernel needs three vectors, and is quicker with a fourth.
    roomy = np.bool_(16 * (result.size + args[-1].size + 5 * layout.dim) <= host_memory())
    flags = dict(plan=layout.kernel_plan, links=links, roomy=roomy)
    return call("propagate", result, *fixed, *args, **flags)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def propagate(
    system: System,
    fixed: Arrays,
    tables: Tables,
    weights: Weights,
    states: Complex[Array, "columns blocks dim"],
) -> Complex[Array, "outputs columns blocks dim"]:
    """The states at the stops. `fixed` is as for a `Series`."""
    return _propagate(system.layout, system.links, fixed, tables, weights, states)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def pull_back(
    system: System, wanted: Wanted, fixed: Arrays, tables: Tables, weights: Weights, *vectors: Array
) -> Arrays:
    """The cotangents of `propagate`'s inputs, from its states, outputs and their cotangents."""
    layout, size = system.layout, 16 * system.blocks * system.layout.dim
    what = f"A gradient through {layout.dim:,} amplitudes"
    fewest = _FEWEST_IF_CONSTANT if system.hermitian and weights.shape[1] == 1 else _FEWEST_TERMS
    require_memory(size * (2 * fewest + _OTHER_VECTORS), what, "Use fewer sites.", host=True)
    most = np.clip((host_memory() // size - _OTHER_VECTORS) // 2, fewest, _MOST_TERMS)
    adjoint = tables if system.hermitian else tables[:, layout.partner].conj()
    inputs = (tables, weights, vectors[0])
    flags = dict(wanted=np.array(wanted.weights, np.int64), every_slot=np.bool_(wanted.tables))
    flags |= dict(plan=layout.kernel_plan, links=system.links, most=np.int64(most))
    return tuple(call("pull_back", inputs, *fixed, *inputs, adjoint, *vectors[1:], **flags))


def _paired(first: Array, second: Array) -> Array:
    return jnp.concatenate([first, second], axis=-2)


def _with_tangent(
    system: System, primals: Sequence[Array], tangents: Sequence[Array]
) -> tuple[System, Arrays, Array]:
    """The system that carries a tangent too, its three inputs, and the scale of that tangent.

    It has the old parts; then those with the weights' tangent; then any with the tables'.
    """
    (tables, weights, states), (tables_dot, weights_dot, states_dot) = primals, tangents
    added = [(tables, instantiated(weights_dot))]
    added += [(tables_dot, weights)] * (not isinstance(tables_dot, SymbolicZero))
    size, change = (
        jnp.linalg.norm(jax.lax.stop_gradient(instantiated(x))) for x in (states, states_dot)
    )
    action = sum(jnp.abs(w).sum(axis=(0, 1)) @ norm_bound(system.layout, t) for t, w in added)
    exponent = exponent_above(action + jnp.where(size > 0, change / size, 0))
    shrink = two_to(-exponent)
    added = [(t * shrink, w) if i else (t, w * shrink) for i, (t, w) in enumerate(added)]
    masks = system.masks + tuple(mask | system.blocks for mask in system.masks) * len(added)
    inputs = (
        jnp.concatenate([tables, *(t for t, _ in added)]),
        jnp.concatenate([weights, *(w for _, w in added)], axis=-1),
        _paired(states, instantiated(states_dot) * shrink),
    )
    return (
        System(system.layout, system.hermitian, masks, 2 * system.blocks),
        inputs,
        two_to(exponent),
    )


@functools.partial(propagate.defjvp, symbolic_zeros=True)
def _(system: System, primals: _Arguments, tangents: _Arguments) -> tuple[Array, Array]:
    (fixed, *point), (_, *changes) = primals, tangents
    longer, inputs, scale = _with_tangent(system, point, changes)
    outputs, moved = jnp.split(propagate(longer, fixed, *inputs), 2, axis=-2)
    return outputs, moved * scale


@functools.partial(pull_back.defjvp, symbolic_zeros=True)
def _(
    system: System, wanted: Wanted, primals: _Reversed, tangents: _Reversed
) -> tuple[Arrays, Arrays]:
    # The tangent of ∇(c·ψ) is ∇(c'·ψ + c·ψ'), which is one reverse pass of the longer system.
    fixed, *point, outputs, cotangents = primals
    _, *moves, outputs_dot, cotangents_dot = tangents
    longer, inputs, scale = _with_tangent(system, point, moves)
    outputs = _paired(outputs, instantiated(outputs_dot) / scale)
    cotangents = _paired(instantiated(cotangents_dot), cotangents * scale)
    parts = len(system.masks)
    each = (*wanted.weights, *[False] * parts, *wanted.weights)[: len(longer.masks)]
    tables, weights, states = pull_back(
        longer, Wanted(wanted.tables, each), fixed, *inputs, outputs, cotangents
    )
    weights = weights[..., :parts] + (weights[..., 2 * parts :] if len(each) > 2 * parts else 0)
    changes = (tables[:parts] + tables[parts : 2 * parts], weights, states[:, : system.blocks])
    return pull_back(system, wanted, *primals), changes


def exponential_of_jets(
    layout: Layout,
    degree: int,
    table: Complex[Array, "orders slots"],
    states: Complex[Array, "orders columns dim"],
) -> Complex[Array, "orders columns dim"]:
    """exp(−iA)·ψ, where both are power series in some parameter, and A ends at `degree`."""
    orders, table = len(states), table[: degree + 1]
    links = [(j, s, s + j) for j in range(len(table)) for s in range(orders - j)]
    fixed = (jnp.asarray(1e-17), jnp.ones(1, int), jnp.zeros(1, int))
    args = (table, jnp.ones((1, 1, len(table))), states.swapaxes(0, 1))
    described = _described(orders, False, list(range(len(table))), links)
    return _propagate(layout, described, fixed, *args)[0].swapaxes(0, 1)
