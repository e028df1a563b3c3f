"""Sums of local terms: the one representation from which every method starts."""

import collections
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from jaxdyn._checks import integer, known, numbers
from jaxdyn._printing import brief, counted
from jaxdyn.model.lattice import Lattice, LocalDim, compact, per_site
from jaxdyn.model.names import QUBIT, as_letters, checked_words, matrix_of, with_strings

Support = tuple[int, ...]
Shift = tuple[int, ...]

MAX_STRING = 20
MAX_ROWS = 2**MAX_STRING


def shifted(shift: Shift, local_dim: LocalDim) -> np.ndarray:
    """For each basis state of a few sites, the state with `shift` added site by site, mod d."""
    dims = per_site(local_dim, len(shift))
    states = np.arange(math.prod(dims)).reshape(dims)
    return np.roll(states, [-s for s in shift], range(len(shift))).ravel()


def _product(words: Iterable[str], dims: Iterable[int]) -> tuple[np.ndarray, tuple[Shift, ...]]:
    """The entries and the shifts of a product of words. Its dense matrix is never formed."""
    entries, shifts = np.ones((1, 1), complex), [tuple[int, ...]()]
    for word, d in zip(words, dims, strict=True):
        matrix, rows = matrix_of(word, d), np.arange(d)
        own = np.unique(-np.subtract(*np.nonzero(matrix)) % d).tolist() or [0]
        entries = np.kron(entries, matrix[rows, (rows + np.array(own)[:, None]) % d])
        shifts = [(*shift, s) for shift in shifts for s in own]
    return entries, tuple(shifts)


def string_entries(letters: str) -> np.ndarray:
    """The one entry in each row of a string's matrix."""
    return _product(letters, [2] * len(letters))[0][0]


class TermGroup(eqx.Module):
    """One operator M, placed on several supports with a strength for each.

    M is kept by its cyclic diagonals, entries[s, i] = M[i, i + shifts[s]], since H·ψ costs one
    pass for each of them. A Pauli string has a single one. The shifts depend on the dimensions of
    the sites, which are a guess from M's size until `Terms.fitted` has met a lattice. Until
    then an operator given by `names` has sites of dimension 1.
    """

    entries: Complex[Array, "shifts rows"]
    strength: Inexact[Array, " supports"]
    supports: tuple[Support, ...] = eqx.field(static=True)
    shifts: tuple[Shift, ...] = eqx.field(static=True)
    local_dim: int | tuple[int, ...] = eqx.field(static=True)
    letters: str | None = eqx.field(static=True)
    names: str | None = eqx.field(static=True, default=None)

    @property
    def dims(self) -> tuple[int, ...]:
        """The dimension of each site of a support."""
        return per_site(self.local_dim, len(self.shifts[0]))

    @property
    def name(self) -> str:
        """What error messages call this operator."""
        rows, given = self.entries.shape[-1], self.letters or self.names
        return f'"{given}"' if given else f"{rows}×{rows} matrix"

    @property
    def matrix(self) -> Complex[Array, "rows rows"]:
        """M as a dense matrix."""
        rows = np.arange(self.entries.shape[-1])
        columns = np.stack([shifted(shift, self.local_dim) for shift in self.shifts])
        with jax.ensure_compile_time_eval():
            empty = jnp.zeros((len(rows), len(rows)), complex)
            return empty.at[rows[None], columns].set(self.entries)

    def on(self, dims: tuple[int, ...]) -> "TermGroup":
        """The same operator on sites of these dimensions, which multiply to its size."""
        if dims == self.dims:
            return self
        if self.names is not None:
            return _from_names(self.names, self.supports, self.strength, dims)
        ones = eqx.tree_at(lambda group: group.entries, self, np.ones(self.entries.shape))
        with jax.ensure_compile_time_eval():
            return _by_diagonals(self.matrix, self.supports, self.strength, dims, ones.matrix)

    def padded(self, d: int) -> "TermGroup":
        """The same operator on sites of dimension `d`. It is zero on the levels that they gain."""
        if set(self.dims) == {d}:
            return self
        ones = eqx.tree_at(lambda group: group.entries, self, np.ones(self.entries.shape))
        dims, widths = (d,) * len(self.dims), [(0, d - own) for own in self.dims * 2]
        with jax.ensure_compile_time_eval():
            matrix, filled = (
                jnp.pad(x.matrix.reshape(self.dims * 2), widths).reshape(math.prod(dims), -1)
                for x in (self, ones)
            )
            return _by_diagonals(matrix, self.supports, self.strength, dims, filled)

    def placed(self, chosen: Iterable[int], supports: Iterable[Support]) -> "TermGroup":
        """The `chosen` terms of this group, moved to new supports."""
        index = np.fromiter(chosen, int)
        # Known strengths stay known, and need no gather to be compiled for each length.
        traced = isinstance(self.strength, jax.core.Tracer)
        strength: Any = self.strength[index] if traced else np.asarray(self.strength)[index]
        return dataclasses.replace(self, strength=strength, supports=tuple(supports))


class Terms(eqx.Module):
    """A sum of local terms, made by `terms`. Sums add, subtract and scale by numbers.

    Args:
        groups: Leave it out for an empty sum.

    >>> terms("X", [0, 1]) - 2 * terms("ZZ", [(0, 1)])
    Terms(1 X on 2 supports + -2 ZZ on (0, 1))
    """

    groups: tuple[TermGroup, ...] = ()

    __array_ufunc__ = None

    def __repr__(self) -> str:
        shown = []
        for group in self.groups[:6]:
            values, count = known(group.strength), len(group.supports)
            equal = values is not None and np.all(values == values[0])
            where = group.supports[0] if count == 1 else counted(count, "support")
            name = group.name.strip('"')
            shown.append(
                f"{brief(group.strength[0] if equal else group.strength, 4)} {name} on {where}"
            )
        return f"Terms({' + '.join(shown + ['…'] * (len(self.groups) > 6))})"

    def __add__(self, other: "Terms") -> "Terms":
        return Terms(self.groups + other.groups) if isinstance(other, Terms) else NotImplemented

    def __radd__(self, other: int) -> "Terms":
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, factor: ArrayLike) -> "Terms":
        scale = numbers(factor, "The factor of a sum of terms")
        if scale.ndim:
            raise ValueError("Terms scale by one number; give strength= for one per support.")
        with jax.ensure_compile_time_eval():
            scaled = [eqx.tree_at(lambda g: g.strength, g, g.strength * scale) for g in self.groups]
        return Terms(tuple(scaled))

    __rmul__ = __mul__

    def __neg__(self) -> "Terms":
        return self * -1.0

    def __sub__(self, other: "Terms") -> "Terms":
        return self + -other

    @property
    def norm_bound(self) -> Float[Array, ""]:
        """A bound on the operator norm, from the sizes of the terms."""
        groups = jax.lax.stop_gradient(self.groups)
        if any(group.local_dim == 1 for group in groups):
            raise ValueError(
                "The size of a named operator depends on its sites. Use .fitted(lattice)."
            )
        sizes = (jnp.abs(g.strength).sum() * jnp.abs(g.entries).max(-1).sum() for g in groups)
        return sum(sizes, jnp.zeros(()))

    def each(self) -> Iterator[tuple[TermGroup, int, Support]]:
        """Every single term, as its group, its place in the group and its support."""
        for group in self.groups:
            for index, support in enumerate(group.supports):
                yield group, index, support

    def where(self, keep: Callable[[Support], bool], number: Callable[[int], int] = int) -> "Terms":
        """The terms whose supports pass `keep`, with each site renamed by `number`."""
        groups = []
        for group in self.groups:
            if chosen := [i for i, support in enumerate(group.supports) if keep(support)]:
                moved = (tuple(map(number, group.supports[i])) for i in chosen)
                groups.append(group.placed(chosen, moved))
        return Terms(tuple(groups))

    def within(self, sites: Iterable[int]) -> "Terms":
        """The terms that lie wholly on `sites`, which are renumbered 0, 1, … in that order."""
        number = {site: i for i, site in enumerate(sites)}
        return self.where(lambda support: all(x in number for x in support), number.__getitem__)

    def crossing(self, side: Iterable[int]) -> "Terms":
        """The terms with sites both inside and outside `side`."""
        inside = set(side)
        return self.where(lambda support: 0 < len(inside.intersection(support)) < len(support))

    def fitted(self, lattice: Lattice) -> "Terms":
        """The same sum, with each term told the dimensions of its sites. Misfits are refused."""
        groups, dims = [], lattice.dims
        for group in self.groups:
            alike: dict[tuple[int, ...], list[int]] = {}
            for index, support in enumerate(group.supports):
                if max(support) >= len(dims):
                    raise ValueError(
                        f"The term {group.name} on {support}: site {max(support)} is out of "
                        f"range. The lattice has sites 0 to {len(dims) - 1}."
                    )
                alike.setdefault(tuple(dims[site] for site in support), []).append(index)
            for shape, chosen in alike.items():
                supports, own, rows = (
                    [group.supports[i] for i in chosen],
                    group.dims,
                    math.prod(shape),
                )
                if rows != math.prod(own) and group.names is None:
                    raise ValueError(
                        f"The term {group.name} has shape {(math.prod(own),) * 2}, but its sites "
                        f"{supports[0]} have dimensions {shape}, which need shape {(rows, rows)}. "
                        f"Give a {rows}×{rows} matrix."
                    )
                groups.append(
                    (group if len(alike) == 1 else group.placed(chosen, supports)).on(shape)
                )
        return Terms(tuple(groups))


def terms(op: str | ArrayLike, supports: Iterable[Any], strength: Any = 1.0) -> Terms:
    """Σ_j strength[j] · op, with `op` acting on `supports[j]`.

    `op` is a dense matrix on k sites, or a string of k letters for qubits: the Pauli matrices
    `I X Y Z`, `+` = |0><1|, `-` = |1><0|, and the projectors `0` and `1`. Its i-th factor acts on
    the i-th site of each support, whatever the order and the dimensions of those sites.
    `strength` is one number or one per support, and may be traced.

    It may also be k names with spaces between them, which adapt to the lattice: `Sx Sy Sz S+ S-`
    for spins; `b b+ n top` for bosons; `c c+` for spinless fermions, and `up up+ down down+ n_up
    n_down` for spinful ones, with their signs. `*` multiplies on one site, as in `"n*n"`.

    Args:
        op: A string of k letters or k names, or a matrix on k sites.
        supports: Tuples of k sites, or plain sites for k = 1.
        strength: One number, or an array of shape (supports,).

    Returns:
        The sum, as `Terms`.

    >>> hopping = terms("+-", [(0, 2)], 0.5j) + terms("-+", [(0, 2)], -0.5j)
    >>> terms("b+ b", [(0, 1), (1, 0)], -1.0)
    Terms(-1 b+ b on 2 supports)
    """
    placed = _supports(supports)
    values = numbers(strength, "strength")
    if values.shape not in ((), (len(placed),)):
        raise ValueError(
            f"strength must be one number or one for each of the {len(placed)} supports, "
            f"got shape {values.shape}."
        )
    if not placed:
        return Terms()
    with jax.ensure_compile_time_eval():
        values = jnp.broadcast_to(values, (len(placed),))
        if isinstance(op, str) and not (op and set(op) <= set(QUBIT)):
            return named_terms(checked_words(op), placed, values)
        if isinstance(op, str):
            return Terms((_from_string(op, placed, values),))
        return Terms((_from_matrix(numbers(op, "op").astype(complex), placed, values),))


def _supports(supports: Iterable[Any]) -> tuple[Support, ...]:
    if not isinstance(supports, Iterable) or isinstance(supports, str):
        raise TypeError(
            "supports must list sites or tuples of sites, such as [0] or [(0, 1)]; got "
            f"{supports!r}."
        )
    placed: list[Support] = []
    for item in supports:
        sites = item if isinstance(item, Iterable) and getattr(item, "ndim", True) else (item,)
        support = tuple(integer(site, "A term's site", 0) for site in sites)
        if not support or len(set(support)) != len(support):
            raise ValueError(f"The support {support} must list one or more different sites.")
        if placed and len(support) != len(placed[0]):
            raise ValueError(
                f"The supports {placed[0]} and {support} differ in size. Call terms() for "
                "each size."
            )
        placed.append(support)
    return tuple(placed)


def _check_length(op: str, length: int, support: Support) -> None:
    if length != len(support):
        example = [tuple(range(length))] if length > 1 else [0]
        raise ValueError(
            f'"{op}" acts on {length} site(s), but the support {support} has '
            f"{len(support)}. Give supports such as {example}."
        )


def named_terms(words: Sequence[str], supports: Iterable[Support], strength: Array) -> Terms:
    """`terms` for a product of words. A site may occur more than once in a support."""
    alike = collections.defaultdict(list)
    for index, support in enumerate(supports):
        _check_length(" ".join(words), len(words), support)
        names, sites = with_strings(words, support)
        alike[names].append((index, sites))
    groups = []
    for names, members in alike.items():
        chosen, placed = zip(*members, strict=True)
        shifts = ((0,) * len(placed[0]),)
        own = strength[np.array(chosen)]
        groups.append(TermGroup(jnp.ones((1, 1), complex), own, placed, shifts, 1, None, names))
    return Terms(tuple(groups))


def _from_names(
    names: str, supports: tuple[Support, ...], strength: Array, dims: tuple[int, ...]
) -> TermGroup:
    if math.prod(dims) > MAX_ROWS:
        raise ValueError(
            f"The term on sites {supports[0]} has over {MAX_ROWS:,} rows, with any Jordan–Wigner "
            "string. Number the sites so that those of a term lie closer, or use fewer levels."
        )
    entries, shifts = _product(names.split(), dims)
    letters, sign = as_letters(names.split()) if set(dims) == {2} else (None, 1)
    with jax.ensure_compile_time_eval():
        if sign < 0:
            return _from_string(letters or "", supports, -strength)
        return TermGroup(
            jnp.asarray(entries), strength, supports, shifts, compact(dims), letters, names
        )


def _from_string(op: str, supports: tuple[Support, ...], strength: Array) -> TermGroup:
    _check_length(op, len(op), supports[0])
    # Identities do not belong to the support: "ZI" does not cross a cut.
    active = [i for i, letter in enumerate(op) if letter != "I"] or [0]
    integer(len(active), "The number of letters in a term other than I", 1, MAX_STRING)
    letters = "".join(op[i] for i in active)
    entries, shifts = _product(letters, [2] * len(letters))
    supports = tuple(tuple(support[i] for i in active) for support in supports)
    return TermGroup(jnp.asarray(entries), strength, supports, shifts, 2, letters)


def _from_matrix(matrix: Array, supports: tuple[Support, ...], strength: Array) -> TermGroup:
    sites = len(supports[0])
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or len(matrix) < 2**sites:
        raise ValueError(
            f"A matrix on {sites} site(s) must be square, with the product of their dimensions as "
            f"its size; got shape {matrix.shape}."
        )
    root = round(len(matrix) ** (1 / sites))
    dims = (root,) * sites if root**sites == len(matrix) else (len(matrix),) + (1,) * (sites - 1)
    return _by_diagonals(matrix, supports, strength, dims, np.ones(matrix.shape))


def _by_diagonals(
    matrix: Array,
    supports: tuple[Support, ...],
    strength: Array,
    dims: tuple[int, ...],
    filled: Any,
) -> TermGroup:
    """`filled` marks the entries that may be nonzero, for a matrix that is traced."""
    rows = np.arange(len(matrix))
    columns = {s: shifted(s, dims) for s in itertools.product(*map(range, dims))}
    # An entry that is being differentiated matters even where it is zero.
    value = np.asarray(filled if isinstance(matrix, jax.core.Tracer) else matrix)
    shifts = [s for s in columns if value[rows, columns[s]].any()] or [(0,) * len(dims)]
    entries = matrix[rows[None], np.stack([columns[s] for s in shifts])]
    return TermGroup(entries, strength, supports, tuple(shifts), compact(dims), None)
