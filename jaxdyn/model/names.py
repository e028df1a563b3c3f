"""Operators by name. Their matrices follow from the dimensions of the sites that they meet.

A *word* is one or more names joined by `*`, and is the product of their matrices on one site.
"""

import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex

Matrix = Complex[np.ndarray, "d d"]

QUBIT = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
    "+": np.eye(2, k=1),
    "-": np.eye(2, k=-1),
    "0": np.diag([1, 0]),
    "1": np.diag([0, 1]),
}
BOSONIC = ("b", "b+")
# These anticommute. A spinful site has the levels empty, up, down, and both: up† down† |0>.
_FERMIONIC = {
    "c": QUBIT["+"],
    "up": np.kron(QUBIT["I"], QUBIT["+"]),
    "down": np.kron(QUBIT["+"], QUBIT["Z"]),
}
_FERMIONIC |= {f"{name}+": matrix.T for name, matrix in _FERMIONIC.items()}
_FIXED = QUBIT | _FERMIONIC | {"n_up": np.diag([0, 1, 0, 1]), "n_down": np.diag([0, 0, 1, 1])}
# The parity of the fermions on a site, which Jordan–Wigner strings are made of.
_PARITY = {2: "Z", 4: "F"}
_FIXED["F"] = np.diag([1, -1, -1, 1])


@functools.lru_cache(maxsize=16)
def _for_any(d: int) -> dict[str, Matrix]:
    k = np.arange(1.0, d)
    lower, spin = np.diag(np.sqrt(k), 1), np.diag(np.sqrt(k * (d - k)), 1)
    return {
        "I": np.eye(d),
        "Sx": (spin + spin.T) / 2,
        "Sy": (spin - spin.T) / 2j,
        "Sz": np.diag((d - 1) / 2 - np.arange(d)),
        "S+": spin,
        "S-": spin.T,
        "b": lower,
        "b+": lower.T,
        "n": np.diag(np.arange(d)),
        "top": np.diag(np.arange(d) == d - 1),
    }


def checked_words(op: str) -> list[str]:
    """The word of each site."""
    names = list(_for_any(2) | _FIXED)
    for name in op.replace("*", " * ").split() if op.strip() else [op]:
        if name not in names and (
            name != "*" or "" in (x for w in op.split() for x in w.split("*"))
        ):
            close = [x for x in names if x.lower() == name.lower()]
            hint = f' Did you mean "{close[0]}"?' if close else ""
            raise ValueError(
                f'Unknown operator "{op}". Its letters must be among {" ".join(QUBIT)}; or give '
                "names, with a space between sites and * between factors on one site: "
                f"{' '.join(x for x in names if x not in QUBIT)}.{hint}"
            )
    return op.split()


def matrix_of(word: str, d: int) -> Matrix:
    """The matrix of a word, on a site of dimension `d`."""
    known = _FIXED | _for_any(d)
    for name in word.split("*"):
        if (own := len(known[name])) != d:
            raise ValueError(
                f'"{name}" acts on a site of dimension {own}, and this one has {d}. Set the '
                "lattice's local_dim, or use a name that suits it."
            )
    return functools.reduce(np.matmul, (known[x].astype(complex) for x in word.split("*")))


def as_letters(words: Sequence[str]) -> tuple[str | None, int]:
    """Words on qubits as a string and a sign, if they are one. Free fermions need strings."""
    letters, sign = "", 1
    for matrix in (matrix_of(word, 2) for word in words):
        equal = [(x, s) for x in "XYZ+-01" for s in (1, -1) if (matrix == s * QUBIT[x]).all()]
        if not equal:
            return None, 1
        letters, sign = letters + equal[0][0], sign * equal[0][1]
    return letters, sign


def with_strings(words: Sequence[str], support: Sequence[int]) -> tuple[str, tuple[int, ...]]:
    """A product in the order given, as one word for each site that it and its strings reach."""
    factors = [
        (x, site) for word, site in zip(words, support, strict=True) for x in word.split("*")
    ]
    odd = [(_PARITY[len(_FIXED[x])], site) for x, site in factors if x in _FERMIONIC]
    first = min(support) if len(odd) % 2 == 0 else 0
    sites = range(first, max(support) + 1) if odd else dict.fromkeys(support)
    on: dict[int, list[str]] = {site: [] for site in sites}
    for name, site in factors:
        on[site].append(name)
        for earlier in range(first, site) if name in _FERMIONIC else ():
            parity, own = _PARITY[len(_FIXED[name])], on[earlier]
            on[earlier] = own[:-1] if own[-1:] == [parity] else [*own, parity]
    kept = {site: "*".join(x or ["I"]) for site, x in on.items() if set(x) - {"I"}}
    kept = kept or {support[0]: "I"}
    return " ".join(kept.values()), tuple(kept)
