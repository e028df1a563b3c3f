"""Evolution in the C++ kernel: describing a layout to it, and calling it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdyn._machine import host_memory
from jaxdyn._native import call
from jaxdyn.dynamics.hops import Layout, restriction
from jaxdyn.model.terms import shifted

# The kernel keeps this many amplitudes in registers; kChunk in kernel/plan.h.
_CHUNK = 32
# The radius of a step of the reverse pass, and the vectors that it then stores.
_REVERSE_STEPS = ((6.0, 68), (1.0, 42), (0.1, 30))


@functools.lru_cache(maxsize=256)
def _plan(layout: Layout) -> np.ndarray:
    """The layout as the integers that kernel/plan.h reads.

    The last few sites form a row. A *move* adds one contiguous run of the state to a row; which
    run, and with which coefficients, is its *entry* for the values of the other sites. A hop that
    stays out of the row is one move with scalar coefficients; any other is one move for each
    distance by which it shifts the row, with a coefficient for each column. Qubits have rows of
    five sites, and their shifts are XORs, so each of their hops is a single move.
    """
    d, n = layout.local_dim, layout.n_sites

    def cost(k: int) -> float:
        return -(-(d**k) // _CHUNK) * _CHUNK / d**k * (n + k)

    k = (
        min(n, 5)
        if d == 2
        else min((k for k in range(1, n + 1) if k == 1 or d**k <= 512), key=cost)
    )
    columns, width = d**k, -(-(d**k) // _CHUNK) * _CHUNK
    row_sites, column_sites = range(n - k), range(n - k, n)
    outer_sites, inner_sites = row_sites[: (n - k) // 2], row_sites[(n - k) // 2 :]
    entries: list[tuple[int, int, bool]] = []
    outer, inner, moves, source = [], [], [], []
    for hop in layout.hops:
        shift = dict(zip(hop.sites, hop.shift, strict=True))
        above = [site for site in hop.sites if site < n - k]
        row = restriction(above, row_sites, d)
        jumps = row[shifted(tuple(shift[site] for site in above), d)] - row if above else [0]
        first_slots = hop.slots.start + restriction(above, hop.sites, d)
        slots = restriction(column_sites, hop.sites, d)
        slides = shifted(tuple(shift.get(site, 0) for site in column_sites), d) - np.arange(columns)
        wide = len(above) < len(hop.sites)
        mask = sum(s << n - 1 - site for site, s in shift.items()) if d == 2 else 0
        slides *= d > 2
        for slide in np.unique(slides):
            moves.append((len(entries), len(entries) + len(jumps), mask >> k, mask % columns))
            outer.append(len(entries) + restriction(outer_sites, above, d))
            inner.append(restriction(inner_sites, above, d))
            for jump, first in zip(jumps, first_slots, strict=True):
                entries.append((jump, slide, wide))
                padded = np.pad(
                    np.where(slides == slide, first + slots, -1),
                    (0, width - columns),
                    constant_values=-1,
                )
                source.append(padded if wide else [first])
    hops = [(hop.slots.start, hop.slots.stop, not any(hop.shift)) for hop in layout.hops]
    sizes = (
        len(outer[0]),
        len(inner[0]),
        columns,
        width,
        len(outer),
        len(entries),
        len(hops),
        d == 2,
    )
    pieces = [sizes, np.transpose(outer), np.transpose(inner), entries, moves, hops, *source]
    return np.concatenate([np.ravel(piece) for piece in pieces]).astype(np.int64)


def _call(name: str, layout: Layout, results: Any, *args: Array, **flags: Any) -> Any:
    return call(name, results, *args, plan=_plan(layout), **flags)


def propagate(
    layout: Layout, tolerance: Array, stops: Array, tables: Array, weights: Array, states: Array
) -> Array:
    """The kernel's form of `chebyshev._propagate`."""
    result = jax.ShapeDtypeStruct((len(stops), *states.shape), states.dtype)
    return _call("propagate", layout, result, tolerance, stops, tables, weights, states)


def pull_back(layout: Layout, every_slot: bool, drift: bool, *args: Array) -> tuple[Array, ...]:
    """The kernel's form of `chebyshev._pull_back`.

    The tables' cotangent is right only with `every_slot`, and the drift's weights only with
    `drift`.
    """
    _, _, tables, weights, outputs, _ = args
    results = (tables, weights, jax.ShapeDtypeStruct(outputs.shape[1:], outputs.dtype))
    vector, room = 16 * layout.dim, host_memory()
    # The program may be meant for another device, so a refusal waits until the kernel runs.
    radius = next((x for x, count in _REVERSE_STEPS if count * vector < room), 0.0)
    flags = dict(every_slot=np.bool_(every_slot), first_part=np.int64(not drift))
    return tuple(_call("pull_back", layout, results, *args, **flags, longest=np.float64(radius)))


def taylor(layout: Layout, table: Array, states: Array) -> Array:
    """exp(−iA)·ψ for ‖A‖ ≤ 2. Both may have a leading axis of coefficients in some parameter."""
    series = states.reshape(-1, *states.shape[-2:])
    result = _call("taylor", layout, series, table.reshape(len(series), -1), series)
    return result.reshape(states.shape)


def series(layout: Layout, table: Array, factors: Array, limbs: Array, states: Array) -> Array:
    """The kernel's form of `extended_series._sum`."""
    return _call("series", layout, states, table, factors, limbs.astype(jnp.int64), states)


def series_pull_back(
    layout: Layout, table: Array, factors: Array, limbs: Array, states: Array, adjoints: Array
) -> tuple[Array, ...]:
    """The kernel's form of `extended_series._pull_back`."""
    args = (table, factors, limbs.astype(jnp.int64), states, adjoints)
    return tuple(_call("series_pull_back", layout, (table, states), *args))
