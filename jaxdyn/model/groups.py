"""One operator on several supports, kept by its cyclic diagonals."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact, Int

from jaxdyn.model.lattice import LocalDim, compact, per_site
from jaxdyn.model.names import MINUS, ODD, as_letters, as_typed, matrix_of, meaning
from jaxdyn.support.checks import AnyArray, integer, is_traced, on_host
from jaxdyn.support.pytrees import replaced

Support = tuple[int, ...]
Shift = tuple[int, ...]

MAX_STRING = 20
MAX_ROWS = 2**MAX_STRING
# A product with more rows than this holds its Jordan–Wigner string as a sign.
_MOST_WRITTEN_OUT = 512


def shifted(shift: Shift, local_dim: LocalDim) -> np.ndarray:
    """For each basis state of a few sites, the state with `shift` added site by site, mod d."""
    dims = per_site(local_dim, len(shift))
    states = np.arange(math.prod(dims)).reshape(dims)
    return np.roll(states, [-s for s in shift], range(len(shift))).ravel()


def reversed_shift(shift: Shift, dims: Sequence[int]) -> Shift:
    """The shift that undoes this one."""
    return tuple(-x % d for x, d in zip(shift, dims, strict=True))


def restriction(sites: Sequence[int], support: Sequence[int], dims: Sequence[int]) -> np.ndarray:
    """For each basis state of `sites`, its index on `support`; absent sites count as 0."""
    index = np.zeros(1, np.int64)
    for site in sites:
        stride = (
            math.prod(dims[x] for x in support[support.index(site) + 1 :]) if site in support else 0
        )
        index = (index[:, None] + stride * np.arange(dims[site])).ravel()
    return index


def parities(sites: Sequence[int], string: Sequence[int], dims: Sequence[int]) -> np.ndarray:
    """For each basis state of `sites`, the parity of those of them that are on the string."""
    parity = np.zeros(1, np.int64)
    for site in sites:
        odd = ODD[: dims[site]] if site in string else np.zeros(dims[site], bool)
        parity = (parity[:, None] ^ odd).ravel()
    return parity


def beside_string(each: Sequence[int], string: Sequence[int]) -> tuple[int, ...]:
    """Of one number for each site of a support, those of the sites that are not on its string."""
    return tuple(x for k, x in enumerate(each) if k not in string)


def count_rows(dims: Sequence[int], string: Sequence[int]) -> int:
    """The rows of a group on sites of these dimensions. Its string counts as one qubit."""
    return math.prod(beside_string(dims, string)) * (2 if string else 1)


def _string_of(words: Sequence[str], dims: Sequence[int]) -> tuple[int, ...]:
    """The factors of a long product that are the parity of their site. One factor stays out."""
    if math.prod(dims) <= _MOST_WRITTEN_OUT:
        return ()
    string = [
        k
        for k, (word, d) in enumerate(zip(words, dims, strict=True))
        if d in (2, 4) and np.array_equal(matrix_of(word, d), np.diag(1 - 2 * ODD[:d]))
    ]
    return tuple(string[1:] if len(string) == len(dims) else string)


def _product(
    words: Iterable[str], dims: Iterable[int], string: Sequence[int] = ()
) -> tuple[np.ndarray, tuple[Shift, ...]]:
    """The entries and the shifts of a product of words. Its dense matrix is never formed."""
    entries, shifts = np.ones((1, 1), complex), [tuple[int, ...]()]
    for k, (word, d) in enumerate(zip(words, dims, strict=True)):
        matrix, rows = matrix_of(word, d), np.arange(d)
        own = np.unique(-np.subtract(*np.nonzero(matrix)) % d).tolist() or [0]
        if k not in string:
            entries = np.kron(entries, matrix[rows, (rows + np.array(own)[:, None]) % d])
        shifts = [(*shift, s) for shift in shifts for s in own]
    return np.kron(entries, [1, -1]) if string else entries, tuple(shifts)


def string_entries(letters: str) -> np.ndarray:
    """The one entry in each row of a string's matrix."""
    return _product(letters, [2] * len(letters))[0][0]


class Place(NamedTuple):
    """Where one cyclic diagonal of one term acts. Its sites ascend, as do its string's."""

    sites: Support
    shift: Shift
    string: Support

    @staticmethod
    def sorted(
        sites: Support, shift: Shift, string: Support, values: np.ndarray
    ) -> tuple["Place", np.ndarray]:
        """The place, and `values`, which have an axis for each site and then one for the string."""
        order = sorted(range(len(sites)), key=sites.__getitem__)
        sites, shift = (tuple(x[k] for k in order) for x in (sites, shift))
        return Place(sites, shift, tuple(sorted(string))), values.transpose(*order, -1)


class TermGroup(eqx.Module):
    """One operator M, placed on several supports with a strength for each.

    M is kept by its cyclic diagonals, entries[s, i] = M[i, i + shifts[s]], since H·ψ costs one
    pass for each of them. A Pauli string has a single one. The shifts depend on the dimensions of
    the sites, which are a guess from M's size until `Terms.fitted` has met a lattice. Until
    then an operator given by `names` has sites of dimension 1.

    A long Jordan–Wigner string would double the rows with each site. So the factors listed in
    `string` count as one last qubit, whose level is their joint parity.
    """

    entries: Complex[Array, "shifts rows"]
    strength: Inexact[Array, " supports"]
    supports: tuple[Support, ...] = eqx.field(static=True)
    shifts: tuple[Shift, ...] = eqx.field(static=True)
    local_dim: int | tuple[int, ...] = eqx.field(static=True)
    letters: str | None = eqx.field(static=True)
    names: str | None = eqx.field(static=True, default=None)
    string: tuple[int, ...] = eqx.field(static=True, default=())

    @property
    def dims(self) -> tuple[int, ...]:
        """The dimension of each site of a support."""
        return per_site(self.local_dim, len(self.shifts[0]))

    @property
    def row_shape(self) -> tuple[int, ...]:
        """The rows as an array: an axis for each site beside the string, and one for its parity."""
        return (*beside_string(self.dims, self.string), 2 if self.string else 1)

    @property
    def columns(self) -> Int[np.ndarray, "shifts rows"]:
        """The column in which each entry stands."""
        moves = ((*beside_string(shift, self.string), 0) for shift in self.shifts)
        return np.stack([shifted(shift, self.row_shape) for shift in moves])

    def diagonals(
        self, support: Support, entries: np.ndarray
    ) -> Iterator[tuple[Place, np.ndarray]]:
        """Each cyclic diagonal of a term with these entries, as `Place.sorted` gives it."""
        sites, string = beside_string(support, self.string), tuple(support[k] for k in self.string)
        for shift, row in zip(self.shifts, entries.reshape(-1, *self.row_shape), strict=True):
            yield Place.sorted(sites, beside_string(shift, self.string), string, row)

    def written_out(self) -> "TermGroup":
        """The same operator with a row for each basis state of its sites, as dense methods need."""
        if not self.string:
            return self
        if math.prod(self.dims) > MAX_ROWS:
            raise ValueError(
                f"This method needs the term on sites {self.supports[0]} as a matrix, which with "
                f"its Jordan–Wigner string has over {MAX_ROWS:,} rows. Use methods.Exact(), or "
                "number the sites so that those of a term lie closer."
            )
        sites = range(len(self.dims))
        rows = 2 * restriction(sites, beside_string(sites, self.string), self.dims)
        with jax.ensure_compile_time_eval():
            entries = self.entries[:, rows + parities(sites, self.string, self.dims)]
        return replaced(self, entries=entries, string=())

    @property
    def name(self) -> str:
        """What error messages call this operator."""
        rows, given = self.entries.shape[-1], self.letters or self.names
        return f'"{as_typed(given)}"' if given else f"{rows}×{rows} matrix"

    @property
    def words(self) -> list[str]:
        """The word or the letter on each site of a support. A matrix has none."""
        return list(self.letters or "") if self.names is None else self.names.split()

    def with_known_entries(self) -> "TermGroup":
        """The group, with the entries that its words stand for in place of traced ones."""
        if not self.words or not is_traced(self.entries):
            return self
        return replaced(self, entries=_product(self.words, self.dims, self.string)[0])

    @property
    def matrix(self) -> Complex[Array, "rows rows"]:
        """M as a dense matrix."""
        whole = self.written_out()
        rows = np.arange(whole.entries.shape[-1])
        with jax.ensure_compile_time_eval():
            empty = jnp.zeros((len(rows), len(rows)), complex)
            return empty.at[rows[None], whole.columns].set(whole.entries)

    def on(self, dims: tuple[int, ...]) -> "TermGroup":
        """The same operator on sites of these dimensions, which multiply to its size."""
        if dims == self.dims:
            return self
        if self.names is not None:
            return from_names(self.names, self.supports, self.strength, dims)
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

    def _reversed(self) -> "TermGroup":
        """A group with the opposite shifts and no words, whose entries are yet to be replaced."""
        shifts = tuple(reversed_shift(shift, self.dims) for shift in self.shifts)
        return replaced(self, shifts=shifts, letters=None, names=None)

    def adjoint(self) -> "TermGroup":
        """The Hermitian conjugates of the terms."""
        group = self._reversed()
        entries = jnp.take_along_axis(self.entries, group.columns, axis=1).conj()
        return replaced(group, entries=entries, strength=self.strength.conj())

    def flipped(self) -> "TermGroup":
        """The terms once each level k has become d − 1 − k. That changes the parity of a qubit."""
        entries = self.entries[:, ::-1]
        if self.string and [self.dims[k] for k in self.string].count(2) % 2 == 0:
            entries = entries[:, np.arange(entries.shape[1]) ^ 1]
        return replaced(self._reversed(), entries=entries)

    def placed(self, chosen: Iterable[int], supports: Iterable[Support]) -> "TermGroup":
        """The `chosen` terms of this group, moved to new supports."""
        index = np.fromiter(chosen, int)
        # Known strengths stay known, and need no gather to be compiled for each length.
        return replaced(self, strength=on_host(self.strength)[index], supports=tuple(supports))


def fitted_group(group: TermGroup, dims: tuple[int, ...], fermions: frozenset[int]) -> TermGroup:
    """A group whose supports all have sites alike, fitted to them."""
    first = group.supports[0]
    shape, own = tuple(dims[site] for site in first), math.prod(group.dims)
    if group.names is None:
        if (rows := math.prod(shape)) != own:
            raise ValueError(
                f"The term {group.name} has shape {(own, own)}, but its sites {first} have "
                f"dimensions {shape}, which need shape {(rows, rows)}. Give a {rows}×{rows} matrix."
            )
        return group.on(shape)
    words = [meaning(w, x in fermions, dims[x]) for w, x in zip(group.words, first, strict=True)]
    if words == group.words:
        return group.on(shape)
    kept = [k for k, word in enumerate(words) if word]
    return from_names(
        " ".join(words[k] for k in kept),
        tuple(tuple(support[k] for k in kept) for support in group.supports),
        group.strength,
        tuple(shape[k] for k in kept),
    )


def from_names(
    names: str, supports: tuple[Support, ...], strength: Array, dims: tuple[int, ...]
) -> TermGroup:
    """A group from one word for each site."""
    string = _string_of(names.split(), dims)
    if math.prod(beside_string(dims, string)) > MAX_ROWS:
        raise ValueError(
            f"The term on sites {supports[0]} has over {MAX_ROWS:,} rows. Use fewer sites in one "
            "term, or fewer levels."
        )
    entries, shifts = _product(names.split(), dims, string)
    letters, sign = as_letters(names.split()) if set(dims) == {2} else (None, 1)
    with jax.ensure_compile_time_eval():
        if sign < 0:
            return from_names(f"{MINUS}*{names}", supports, -strength, dims)
        return TermGroup(
            jnp.asarray(entries), strength, supports, shifts, compact(dims), letters, names, string
        )


def from_string(op: str, supports: tuple[Support, ...], strength: Array) -> TermGroup:
    """A group from one letter for each qubit."""
    # Identities do not belong to the support: "ZI" does not cross a cut.
    active = [i for i, letter in enumerate(op) if letter != "I"] or [0]
    letters, dims = "".join(op[i] for i in active), [2] * len(active)
    string = _string_of(letters, dims)
    name = "The number of letters in a term other than I and Z"
    integer(len(letters) - len(string), name, 1, MAX_STRING)
    entries, shifts = _product(letters, dims, string)
    supports = tuple(tuple(support[i] for i in active) for support in supports)
    return TermGroup(jnp.asarray(entries), strength, supports, shifts, 2, letters, None, string)


def from_matrix(matrix: Array, supports: tuple[Support, ...], strength: Array) -> TermGroup:
    """A group from a dense matrix."""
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
    filled: AnyArray,
) -> TermGroup:
    """`filled` marks the entries that may be nonzero, for a matrix that is traced."""
    rows = np.arange(len(matrix))
    columns = {s: shifted(s, dims) for s in itertools.product(*map(range, dims))}
    # An entry that is being differentiated matters even where it is zero.
    value = np.asarray(filled if is_traced(matrix) else matrix)
    shifts = [s for s in columns if value[rows, columns[s]].any()] or [(0,) * len(dims)]
    entries = matrix[rows[None], np.stack([columns[s] for s in shifts])]
    return TermGroup(entries, strength, supports, tuple(shifts), compact(dims), None)
