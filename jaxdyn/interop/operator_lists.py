"""Sums of terms from the operator lists of QuSpin and Qiskit."""

import collections
import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxdyn.dynamics.operator.tables import dense
from jaxdyn.interop.optional import library
from jaxdyn.model.terms import Terms, terms

# For each value of QuSpin's flag, the sizes of x, y, z and of +, − against jaxdyn's letters.
_SCALES = {1: (1.0, 2.0), -1: (1.0, 1.0), 0: (0.5, 1.0)}

_String = tuple[str, tuple[int, ...], complex]


def _gathered(strings: Iterable[_String]) -> Terms:
    groups, total = collections.defaultdict(list), Terms()
    for word, sites, strength in strings:
        if len(set(sites)) == len(sites):
            groups[word].append((sites, strength))
            continue
        support = sorted(set(sites))
        factors = (
            dense(terms(x, [support.index(s)]), len(support), 2)
            for x, s in zip(word, sites, strict=True)
        )
        total += terms(functools.reduce(np.matmul, factors), [support], strength)
    for word, members in groups.items():
        supports, strengths = zip(*members, strict=True)
        total += terms(word, supports, np.real_if_close(strengths, tol=1e-300))
    return total


def from_quspin(static: Iterable[Any], *, pauli: int = 1) -> Terms:
    """The terms of a spin-1/2 list such as `[["zz", [[J, 0, 1]]], ["x", [[h, 0], [h, 1]]]]`.

    `pauli` is the flag of the QuSpin basis. With 1, its default, the matrices are Pauli's and "+"
    is X + iY. With −1 they are Pauli's and "+" is |0><1|. With 0 they are the spin operators.

    Args:
        static: QuSpin's list of strings and couplings.
        pauli: 1, −1 or 0.

    Returns:
        The sum, as `Terms`.

    >>> from_quspin([["zz", [[2.0, 0, 1]]]], pauli=0)
    Terms(0.5 ZZ on (0, 1))
    """
    if pauli not in _SCALES:
        raise ValueError(f"pauli must be 1, 0 or -1, as in the QuSpin basis; got {pauli!r}.")
    spin, ladder = _SCALES[pauli]
    sizes, strings = {"x": spin, "y": spin, "z": spin, "+": ladder, "-": ladder, "I": 1.0}, []
    for word, couplings, *function in static:
        if function:
            raise ValueError(
                f'"{word}" is from a dynamic list. Convert its first two items, as a control.'
            )
        if not set(word) <= set(sizes):
            raise ValueError(
                f'"{word}" is not a spin-1/2 operator. Its letters must be among x y z + - I.'
            )
        for strength, *sites in couplings:
            if len(sites) != len(word):
                raise ValueError(
                    f'"{word}" needs a strength and {len(word)} site(s), got {[strength, *sites]}.'
                )
            strings.append(
                (word.upper(), tuple(sites), strength * np.prod([sizes[x] for x in word]))
            )
    return _gathered(strings)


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
        (word or "I", tuple(sites) or (0,), complex(c))
        for word, sites, c in operator.to_sparse_list()
    )
