"""Sums of local terms: the one representation from which every method starts."""

import collections
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import SupportsIndex

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxdyn.model.groups import Support, TermGroup, fitted_group, from_matrix, from_string
from jaxdyn.model.lattice import Lattice, declared_kinds, fermions_of, with_fermions
from jaxdyn.model.names import QUBIT, STRING, check_suits, checked_words, fermion_dims, with_strings
from jaxdyn.support.checks import integer, known, numbers
from jaxdyn.support.printing import brief, counted

# One number, or one for each support.
Strength = ArrayLike | Sequence[complex]
# Sites, or tuples of sites.
Supports = Iterable[SupportsIndex | Iterable[SupportsIndex]]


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
        """The same sum, with each term told the sites that it acts on. Misfits are refused."""
        lattice = with_named_fermions(lattice, [self])
        dims, kinds, fermions = lattice.dims, declared_kinds(lattice), fermions_of(lattice)
        groups = []
        for group in self.groups:
            # Supports on which the operator is one matrix stay one group.
            alike: dict[tuple[object, ...], list[int]] = {}
            for index, support in enumerate(group.supports):
                if max(support) >= len(dims):
                    raise ValueError(
                        f"The term {group.name} on {support}: site {max(support)} is out of "
                        f"range. The lattice has sites 0 to {len(dims) - 1}."
                    )
                key: tuple[object, ...] = tuple(dims[site] for site in support)
                if kinds or (fermions and group.names):
                    key += tuple(kinds[site] if kinds else site in fermions for site in support)
                alike.setdefault(key, []).append(index)
            for chosen in alike.values():
                supports = [group.supports[i] for i in chosen]
                for word, site in zip(group.words, supports[0], strict=False) if kinds else ():
                    check_suits(word, site, kinds[site], dims[site])  # type: ignore[index]
                own = group if len(alike) == 1 else group.placed(chosen, supports)
                groups.append(fitted_group(own, dims, fermions))
        return Terms(tuple(groups))


def with_named_fermions(lattice: Lattice, parts: Iterable[Terms]) -> Lattice:
    """`lattice`, with the sites that fermion operators act on or cross taken for fermions.

    A string makes a fermion only of a site with the dimension of its own ends.
    """
    found: set[int] = set()
    for group in (group for part in parts for group in part.groups if group.names):
        ends, dims = set().union(*map(fermion_dims, group.words)), lattice.dims
        for k, word in enumerate(group.words if ends else ()):
            allowed = ends if STRING in word.split("*") else fermion_dims(word)
            sites = (support[k] for support in group.supports)
            found.update(site for site in sites if site < len(dims) and dims[site] in allowed)
    return with_fermions(lattice, found)


def terms(op: str | ArrayLike, supports: Supports, strength: Strength = 1.0) -> Terms:
    """Σ_j strength[j] · op, with `op` acting on `supports[j]`.

    `op` is a dense matrix on k sites, or a string of k letters for qubits: the Pauli matrices
    `I X Y Z`, `+` = |0><1|, `-` = |1><0|, and the projectors `0` and `1`. Its i-th factor acts on
    the i-th site of each support, whatever the order and the dimensions of those sites.
    `strength` is one number or one per support, and may be traced.

    It may also be k names with spaces between them, which adapt to the lattice: `Sx Sy Sz S+ S-`
    for spins; `b b+ n top` for bosons; `c c+` for spinless fermions, and `up up+ down down+ n_up
    n_down` for spinful ones, with their signs. There `n` counts both spins, and `Sx` and the
    others are the site's own spin. `*` multiplies on one site, as in `"n*n"`.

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
            _check_length(op, len(op), placed[0])
            return Terms((from_string(op, placed, values),))
        return Terms((from_matrix(numbers(op, "op").astype(complex), placed, values),))


def _supports(supports: Supports) -> tuple[Support, ...]:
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
