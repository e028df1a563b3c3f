"""Windows of a long lattice: how wide they have to be, and a function run on many of them."""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxdyn._checks import integer, is_traced, known, positive
from jaxdyn._machine import device_memory
from jaxdyn.drives.drive import Drive, Piecewise, as_piecewise
from jaxdyn.dynamics.choose_sector import is_worth_a_sector
from jaxdyn.dynamics.operator.conservation import any_sector, cancels, stand_ins
from jaxdyn.lightcone.geometry import HORIZON, Geometry, Place, geometry_of
from jaxdyn.lightcone.nodes import groups_of, nodes_of, strengths_of
from jaxdyn.lightcone.paths import Cells, cells_of, leaks, paths_from, weighted
from jaxdyn.model.groups import TermGroup
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Lattice, fermions_of, with_fermions
from jaxdyn.model.sectors import Sector
from jaxdyn.model.states import State, assemble_state, factors_of
from jaxdyn.model.terms import Terms
from jaxdyn.precision.fixed import limbs_for

ERROR = 1e-10
# Over this many windows, the reverse pass computes each again instead of keeping its state.
_KEPT = 8


class Skeleton(NamedTuple):
    """A window without its numbers. A group is its part, supports, shifts, dimensions, letters."""

    dims: tuple[int, ...]
    n_parts: int
    groups: tuple[tuple[Any, ...], ...]
    fermions: tuple[int, ...] = ()

    def sums(self, strengths: Any, entries: Any) -> list[Terms]:
        """The drift and the controls."""
        parts: list[list[TermGroup]] = [[] for _ in range(self.n_parts)]
        for part, supports, shifts, *rest in self.groups:
            size = len(shifts) * math.prod(self.dims[site] for site in supports[0])
            own = (entries[:size].reshape(len(shifts), -1), strengths[: len(supports)])
            parts[part].append(TermGroup(*own, supports, shifts, *rest))
            strengths, entries = strengths[len(supports) :], entries[size:]
        return [Terms(tuple(x)) for x in parts]

    def charges(self, strengths: np.ndarray, entries: np.ndarray, factors: Any) -> list[int | None]:
        """For each of a stack of windows, its charge if it is known to keep one."""
        none: list[int | None] = [None] * len(strengths)
        if factors is None or is_traced(factors) or not is_worth_a_sector(self.dims):
            return none
        levels = np.nonzero(factors)[-1]
        if len(levels) > math.prod(factors.shape[:2]):
            return none
        layout = any_sector(self.sums(strengths[0], entries[0]), self.dims)
        kept = all(cancels(layout, *x) for x in zip(strengths, entries, strict=True))
        return levels.reshape(len(factors), -1).sum(axis=1).tolist() if kept else none

    def filled(self, strengths: Array, entries: Array, factors: Any) -> tuple[Hamiltonian, Any]:
        """The model and the start."""
        lattice = with_fermions(Lattice((len(self.dims),), self.dims), self.fermions)
        sums = self.sums(strengths, entries)
        model = Hamiltonian(lattice, sums[0], sums[1:])
        if factors is None:
            return model, None
        return model, assemble_state(lattice, jnp.zeros(()), factors=factors[:, : max(self.dims)])


@dataclasses.dataclass(frozen=True)
class Cone:
    """A long model, ready to be cut into windows."""

    model: Hamiltonian
    geometry: Geometry
    strengths: Float[Any, "nodes parts"]

    @staticmethod
    def of(model: Hamiltonian) -> "Cone":
        if not isinstance(model, Hamiltonian):
            raise TypeError(
                f"A light cone needs a Hamiltonian, got {type(model).__name__}. For the channel of "
                "a long chain use mpo()."
            )
        nodes = nodes_of(model)
        return Cone(model, geometry_of(model.lattice, nodes), strengths_of(model, nodes))

    @functools.cached_property
    def fermions(self) -> frozenset[int]:
        """The sites that are fermions."""
        return fermions_of(self.model.lattice)

    def piecewise(self, drive: Drive | ArrayLike) -> Piecewise:
        """The drive on intervals. A Smooth one is resolved as if each control had unit norm."""
        units = [Terms((TermGroup(jnp.ones((1, 2)), jnp.ones(1), ((0,),), ((0,),), 2, "I"),))]
        return as_piecewise(drive, units * len(self.model.controls))[0]

    def cells(self, drive: Drive | ArrayLike) -> Cells:
        """The drive, as the bounds take it. Known numbers stay known, under `jit` too."""
        return eagerly(cells_of, drive if isinstance(drive, Piecewise) else self.piecewise(drive))

    def leaks(self, windows: Sequence[tuple[Place, int]], cells: Cells) -> Float[Array, " windows"]:
        """The bound of each window, given as its place and its width."""
        nodes = self.geometry.nodes
        paths = [paths_from(nodes, place.roots, place.order[:width]) for place, width in windows]
        return eagerly(leaks, weighted(paths, self.strengths), cells)

    def widest(self, place: Place, amplitudes: float) -> int:
        """The most sites whose state has no more than so many amplitudes."""
        sizes = np.cumsum(np.log(self.geometry.dims[place.order]))
        return max(int(np.sum(sizes <= math.log(max(amplitudes, 1)) + 1e-9)), min(2, len(sizes)))

    def width(
        self,
        places: Sequence[Place],
        cells: Cells,
        error: ArrayLike | None,
        width: int | None,
        amplitudes: float,
        *,
        least: int = 2,
        scale: Any = 1.0,
    ) -> int:
        """`width`, or the least at which all places have `scale` times their bounds in `error`."""
        size = self.model.lattice.size
        if width is not None:
            if error is not None:
                raise TypeError("Give either error= or width=, not both.")
            return min(integer(width, "width", min(least, size)), size, HORIZON)
        allowed: Any = known(positive(ERROR if error is None else error, "error"))

        def bound(width: int) -> float:
            found = known(self.leaks([(place, width) for place in places], cells))
            if found is None or allowed is None or known(scale) is None:
                raise TypeError(
                    "A window cannot be fitted to numbers that jit or vmap trace. Pass width=, the "
                    "number of its sites; the floor is then traced too."
                )
            return float(np.max(found * known(scale)))

        low, high = min(least, size), max(min(self.widest(x, amplitudes) for x in places), least)
        if not (best := bound(high)) <= allowed:
            raise ValueError(too_far(best, high, f"error={allowed:.2g}") + _CURE)
        while low < high:
            middle = (low + high) // 2
            low, high = (low, middle) if bound(middle) <= allowed else (middle + 1, high)
        return high

    def over(
        self,
        function: Callable[..., Any],
        state: State | None,
        windows: Sequence[tuple[np.ndarray, Hashable]],
        *shared: Any,
    ) -> list[tuple[list[int], Any]]:
        """`function(model, start, sector, note, *shared)` on each window: (sites, note).

        Windows of one structure and charge are mapped together, and equal ones are computed once.
        For each kind, the result has the windows' numbers in the list, and their stacked outputs.
        """
        groups = groups_of(self.model)
        numbers = [_joined([getattr(g, key) for _, g in groups]) for key in ("strength", "entries")]
        if state is not None:
            numbers.append(_on_host(factors_of(state)))
        entry_starts = np.cumsum([0, *(group.entries.size for _, group in groups)])
        alike = collections.defaultdict(list)
        for i, (sites, note) in enumerate(windows):
            skeleton, terms, chosen = self._skeleton(groups, sites)
            entries = [np.zeros(0, int), *(np.arange(*entry_starts[g : g + 2]) for g in chosen)]
            alike[skeleton, note].append((i, terms, np.concatenate(entries), sites))
        plain = [stand_ins([getattr(g, key) for _, g in groups]) for key in ("strength", "entries")]
        kinds, results = collections.defaultdict(list), []
        for (skeleton, note), members in alike.items():
            _, *indices = map(np.array, zip(*members, strict=True))
            factors = None if state is None else numbers[2][indices[2]]
            charges = skeleton.charges(plain[0][indices[0]], plain[1][indices[1]], factors)
            for member, charge in zip(members, charges, strict=True):
                sector = "off" if charge is None else Sector(skeleton.dims, charge)
                kinds[skeleton, sector, note].append(member)
        for (skeleton, sector, note), members in kinds.items():
            which, *indices = zip(*members, strict=True)
            data = [x[np.array(index)] for x, index in zip(numbers, indices, strict=False)]
            inverse = None
            if not is_traced(data):
                rows = np.hstack([x.reshape(len(which), -1) for x in data])
                seen: dict[bytes, int] = {}
                firsts = [seen.setdefault(row.tobytes(), i) for i, row in enumerate(rows)]
                kept, inverse = np.unique(firsts, return_inverse=True)
                data = [x[kept] for x in data]
            data = [*map(jnp.asarray, data), None][:3]
            found = _mapped(function, skeleton, (sector, note), data, shared)
            if inverse is not None and len(which) > 1:
                found = jax.tree.map(lambda x, index=inverse: x[index], found)
            results.append((list(which), found))
        return results

    def _skeleton(self, groups: Any, sites: np.ndarray) -> tuple[Skeleton, np.ndarray, list[int]]:
        nodes, number = self.geometry.nodes, {site: i for i, site in enumerate(sites.tolist())}
        terms, supports = nodes.terms_within(sites), collections.defaultdict(list)
        for term, g in zip(terms, np.searchsorted(nodes.starts, terms, "right") - 1, strict=True):
            support = groups[g][1].supports[term - nodes.starts[g]]
            supports[g].append(tuple(number[site] for site in support))
        statics = tuple(
            (part, tuple(own), group.shifts, group.local_dim, group.letters)
            for own, (part, group) in ((own, groups[g]) for g, own in supports.items())
        )
        dims = tuple(self.geometry.dims[sites].tolist())
        fermions = tuple(k for site, k in number.items() if site in self.fermions)
        return Skeleton(dims, len(self.model.parts), statics, fermions), terms, list(supports)


_CURE = " Raise error=, or take an MPS with evolve(..., bond=)."


def too_far(best: float, width: int, aim: str) -> str:
    """The words for a time that no window reaches."""
    return (
        f"No window reaches {aim}: the widest that fits memory has {width} sites, and its bound is "
        f"{best:.2g}."
    )


def eagerly(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` without derivatives, and at once if the arguments are known."""
    leaves, tree = jax.tree.flatten(arguments)
    values = [known(x) for x in leaves]
    if any(x is None for x in values):
        return function(*lax.stop_gradient(arguments))
    with jax.core.eval_context():
        return function(*jax.tree.unflatten(tree, values))


def _on_host(x: Any) -> Any:
    return x if is_traced(x) else np.asarray(x)


def _joined(arrays: list[Array]) -> Any:
    flat = [np.zeros(0, complex), *(_on_host(x).ravel() for x in arrays)]
    return jnp.concatenate(flat) if is_traced(flat) else np.concatenate(flat)


@eqx.filter_jit
def _mapped(function: Any, skeleton: Skeleton, notes: Any, data: list[Any], shared: Any) -> Any:
    def one(numbers: list[Any]) -> Any:
        return function(*skeleton.filled(*numbers), *notes, *shared)

    if len(data[0]) == 1:
        first = functools.partial(jax.tree.map, lambda x: x[0])
        return jax.tree.map(lambda x: x[None], one(first(data)))
    return lax.map(jax.checkpoint(one) if len(data[0]) > _KEPT else one, data)


def amplitudes_that_fit(digits: int | None, operator: bool = False) -> float:
    """The size of the largest window whose evolution and spectrum fit the device."""
    count = device_memory() / (160 if digits is None else 320 * limbs_for(digits))
    return math.sqrt(count) if operator else count


def in_order(results: list[tuple[list[int], Any]]) -> Any:
    """The outputs of `Cone.over`, as one stack in the order of the windows."""
    which, outputs = zip(*results, strict=True)
    order = np.argsort(np.concatenate(which))
    return jax.tree.map(lambda *xs: jnp.concatenate(xs)[order] if len(xs) > 1 else xs[0], *outputs)
