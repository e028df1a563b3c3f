"""Sums of terms from the operator lists of QuSpin and Qiskit."""

import collections
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxdyn.interop.optional import library
from jaxdyn.model.lattice import Lattice
from jaxdyn.model.names import CENTRED, PAULI
from jaxdyn.model.terms import Terms, named_terms, terms
from jaxdyn.support.checks import integer, numbers

# For each value of QuSpin's flag, the sizes of x, y, z and of +, − against jaxdyn's letters.
_SCALES = {1: (1.0, 2.0), -1: (1.0, 1.0), 0: (0.5, 1.0)}

# Each letter of a basis, as a sum of our words.
_Letters = dict[str, dict[str, complex]]
_Product = tuple[tuple[str, ...], tuple[int, ...], complex]


def _gathered(products: Iterable[_Product], qubits: bool = True) -> Terms:
    groups, total = collections.defaultdict(list), Terms()
    for words, sites, strength in products:
        groups[words, len(set(sites)) == len(sites)].append((sites, strength))
    for (words, apart), members in groups.items():
        supports, strengths = zip(*members, strict=True)
        values = numbers(np.real_if_close(strengths, tol=1e-300), "A strength")
        if qubits and apart:
            total += terms("".join(words), supports, values)
        else:
            named = named_terms(words, supports, values)
            total += named.fitted(Lattice((np.max(supports) + 1,))) if qubits else named
    return total


def _fermion(lower: str, number: str) -> _Letters:
    upper = f"{lower}+"
    letters: _Letters = {"+": {upper: 1}, "-": {lower: 1}, "n": {number: 1}}
    letters |= {"x": {upper: 1, lower: 1}, "y": {upper: 1j, lower: -1j}}
    return letters | {"z": {number: 1, "I": -0.5}, "I": {"I": 1}}


def _letters(basis: str, pauli: int) -> list[_Letters]:
    """Those before a bar, and any after it."""
    if pauli not in _SCALES:
        raise ValueError(f"pauli must be 1, 0 or -1, as in the QuSpin basis; got {pauli!r}.")
    sizes = dict(zip("xyz+-", np.repeat(_SCALES[pauli], [3, 2]).tolist(), strict=True))
    one: _Letters = {"I": {"I": 1}}
    # QuSpin heeds the flag for a spin 1/2 alone, and only the lattice will tell S.
    doubled = {"xyz": pauli != 0, "+-": pauli == 1}
    spin: _Letters = {x: {f"S{x}" + f"*{PAULI}" * on: 1} for xs, on in doubled.items() for x in xs}
    boson: _Letters = {"+": {"b+": 1}, "-": {"b": 1}, "n": {"n": 1}, "z": {CENTRED: 1}}
    known: dict[str, list[_Letters]] = {
        "qubit": [{x: {x.upper(): size} for x, size in sizes.items()} | one],
        "spin": [spin | one],
        "boson": [boson | one],
        "spinless_fermion": [_fermion("c", "n")],
        "spinful_fermion": [_fermion("up", "n_up"), _fermion("down", "n_down")],
    }
    if basis not in known:
        raise ValueError(f"basis must be one of {', '.join(known)}; got {basis!r}.")
    return known[basis]


def from_quspin(static: Iterable[Sequence[Any]], *, pauli: int = 1, basis: str = "qubit") -> Terms:
    """The terms of a list such as `[["zz", [[J, 0, 1]]], ["x", [[h, 0], [h, 1]]]]`.

    `pauli` is the flag of a spin-1/2 basis. With 1, its default, the matrices are Pauli's and "+"
    is X + iY. With −1 they are Pauli's and "+" is |0><1|. With 0 they are the spin operators. A
    larger spin has its spin operators whatever the flag, as in QuSpin.

    Args:
        static: QuSpin's list of strings and couplings.
        pauli: 1, −1 or 0.
        basis: `"qubit"`, `"spin"` for any S, `"boson"`, `"spinless_fermion"`, or
            `"spinful_fermion"` with strings such as `"+-|"`. The lattice gives S, or the levels.

    Returns:
        The sum, as `Terms`.

    >>> from_quspin([["zz", [[2.0, 0, 1]]]], pauli=0)
    Terms(0.5 ZZ on (0, 1))
    """
    species, products = _letters(basis, pauli), list[_Product]()
    for word, couplings, *function in static:
        if function:
            raise ValueError(
                f'"{word}" is from a dynamic list. Convert its first two items, as a control.'
            )
        parts = word.split("|")
        if len(parts) != len(species) or not set("".join(parts)) <= set(species[0]):
            raise ValueError(
                f'"{word}" is not a {basis.replace("qubit", "spin-1/2")} operator. Its letters '
                f"must be among {' '.join(species[0])}{', with one |' * (len(species) > 1)}. For "
                "another kind of particle, give basis=."
            )
        sums = [own[x].items() for part, own in zip(parts, species, strict=True) for x in part]
        for strength, *sites in couplings:
            if len(sites) != len(sums):
                raise ValueError(
                    f'"{word}" needs a strength and {len(sums)} site(s), got {[strength, *sites]}.'
                )
            support = tuple(integer(site, "A term's site", 0) for site in sites)
            for choice in itertools.product(*sums):
                words, factors = zip(*choice, strict=True)
                products.append((words, support, strength * math.prod(factors)))
    return _gathered(products, basis == "qubit")


def from_qiskit(operator: Any) -> Terms:
    """The terms of a `SparsePauliOp`. Qubit k, the k-th character from the right, becomes site k.

    Qiskit's vectors have qubit 0 least significant, so compare them after `reverse_qargs()`.

    Args:
        operator: A `SparsePauliOp`.

    Returns:
        The sum, as `Terms`.

    >>> from qiskit.quantum_info import SparsePauliOp
    >>> from_qiskit(SparsePauliOp("XI", 0.5))
    Terms(0.5 X on (1,))
    """
    if not isinstance(operator, library("qiskit.quantum_info", "qiskit").SparsePauliOp):
        raise TypeError(f"Give a SparsePauliOp, got {type(operator).__name__}.")
    return _gathered(
        (tuple(word or "I"), tuple(sites) or (0,), complex(c))
        for word, sites, c in operator.to_sparse_list()
    )
