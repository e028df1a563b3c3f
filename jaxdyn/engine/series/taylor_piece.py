"""One piece of a Taylor series in time, in double precision, as a GPU wants it.

The series has a fixed length, so the host never waits within it. Each term is one launch, which
also mixes the earlier terms into the vector that each control acts on next.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxdyn.spaces.layout import Layout
from jaxdyn.spaces.space import Hops
from jaxdyn.spaces.tables import apply_hops, by_hop, correlation, mixed, overlaps
from jaxdyn.support.loops import multiples, unrolled
from jaxdyn.support.rules import Arrays, Indices, Rule


class _Carry(NamedTuple):
    """The latest terms, newest first; the vector that each control acts on; what visits gather."""

    history: Arrays
    mixes: Arrays
    gathered: Array


@dataclasses.dataclass(frozen=True)
class TaylorPiece(Rule):
    """x(1) for dx/ds = Σ_c Σ_j series[j, c] s^j G_c x. The inputs are the G_c, `series` and x(0).

    The drift, G_0, has a constant weight.
    """

    layout: Layout
    n_terms: int

    def value(self, fixed: Arrays, inputs: Arrays) -> Arrays:
        def add(total: Array, _: Array, history: Arrays) -> tuple[Array, None]:
            return total + history[0], None

        tables, series, start = inputs
        return (start + self._sweep(tables, series, start, add)[1],)

    def pullback(
        self, fixed: Arrays, inputs: Arrays, outputs: Arrays, cotangents: Arrays, wanted: Indices
    ) -> Arrays:
        """The adjoint obeys the same recurrence from the last term down, and meets each x_n."""
        tables, series, start = inputs
        layout, adjoint, controls = self.layout, cotangents[0].conj(), range(1, len(tables))
        stored = self._sweep(tables, series, start, lambda last, _, xs: (xs[0], last), start)[2]

        def meet(bars: Array, term: Array, history: Arrays) -> tuple[Array, Array]:
            found = overlaps(layout, tables, history, term, [(0, 0), *pairs])
            if 0 in wanted:
                bras = (_mix(weights, history) for weights in series.T)
                bars += jnp.stack([correlation(layout, bra, term) for bra in bras])
            return bars, found

        pairs = [(j, c) for j in range(self._depth(series)) for c in controls]
        daggers = tables[:, layout.partner].conj()
        history, bars, found = self._sweep(
            daggers, series, adjoint, meet, jnp.zeros_like(tables), stored
        )
        series_bar = jnp.zeros_like(series).at[*np.array([(0, 0), *pairs]).T].set(found.sum(0))
        return bars, series_bar, history[0].conj()

    def _depth(self, series: Array) -> int:
        return min(len(series), self.n_terms)

    def _sweep(
        self,
        tables: Complex[Array, "parts slots"],
        series: Float[Array, "powers parts"],
        start: Complex[Array, "columns dim"],
        visit: Callable[[Array, Array, Arrays], tuple[Array, Array | None]],
        gathered: Array | None = None,
        stored: Complex[Array, "terms columns dim"] | None = None,
    ) -> tuple[Arrays, Array, Array]:
        """Run the recurrence, or with `stored` terms its adjoint, and `visit` it at each term.

        The visits carry `gathered`, which is a zero vector unless it is given.
        """
        layout, depth = self.layout, self._depth(series)
        # In a loop of more terms than the history has, none of them needs moving.
        unroll = max(depth + 1, 4)
        count = unroll * -(-self.n_terms // unroll)
        if depth == 1:
            parts: list[Hops] = [mixed(layout, tables, series[0])]
        else:
            parts = [by_hop(layout, series[0, 0] * tables[0])]
            parts += [by_hop(layout, tables[c], c) for c in range(1, len(tables))]

        def kets(history: Sequence[Array]) -> Arrays:
            return tuple(_mix(series[:, c], history) for c in range(1, len(parts)))

        def term(carry: _Carry, data: tuple[Array, Array]) -> tuple[_Carry, Array | None]:
            (history, mixes, gathered), (share, met) = carry, data
            images = zip(parts, (history[0], *mixes), strict=True)
            newest = sum(apply_hops(layout, table, ket) for table, ket in images)
            later = (share * (newest if stored is None else start + newest), *history[:-1])
            gathered, output = visit(gathered, met, later if stored is None else history)
            return lax.optimization_barrier((_Carry(later, kets(later), gathered), output))

        first = 1 if stored is None else 1 / count
        *history, zero = multiples(start, [first] + [0] * depth)
        shares = 1 / np.maximum(np.arange(count) + (stored is None), 1)
        end, outputs = unrolled(
            term,
            _Carry(tuple(history), kets(history), zero if gathered is None else gathered),
            (shares, stored),
            unroll,
            reverse=stored is not None,
        )
        return end.history, end.gathered, cast(Array, outputs)


def _mix(weights: Float[Array, " powers"], history: Sequence[Array]) -> Array:
    return sum((weights[j] * x for j, x in enumerate(history[1:], 1)), weights[0] * history[0])
