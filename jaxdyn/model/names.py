"""Operators by name. Their matrices follow from the kinds and dimensions of their sites.

A *word* is one or more names joined by `*`, and is the product of their matrices on one site.
"""

import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex

from jaxdyn.model.kinds import Kind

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
# The parity of the levels empty, up, down and both. A site without spin has the first two.
ODD = np.array([False, True, True, False])
# These anticommute. A spinful site has the levels empty, up, down, and both: up† down† |0>.
_FERMIONIC = {
    "c": QUBIT["+"],
    "up": np.kron(QUBIT["I"], QUBIT["+"]),
    "down": np.kron(QUBIT["+"], QUBIT["Z"]),
}
_FERMIONIC |= {f"{name}+": matrix.T for name, matrix in _FERMIONIC.items()}
_FIXED = QUBIT | _FERMIONIC | {"n_up": np.diag([0, 1, 0, 1]), "n_down": np.diag([0, 0, 1, 1])}
_FIXED["F"] = np.diag([1, -1, -1, 1])

# The names below are the library's own. Users do not type them.
# A Jordan–Wigner string: the parity of a site that is a fermion, and nothing on any other.
STRING = "JW"
# What these names mean for a fermion with spin. Fitting a term to one adds the suffix.
_SUFFIX = "_f"
_RAISING = _FIXED["up+"] @ _FIXED["down"]
_SPINFUL = {
    "n": _FIXED["n_up"] + _FIXED["n_down"],
    "Sx": (_RAISING + _RAISING.T) / 2,
    "Sy": (_RAISING - _RAISING.T) / 2j,
    "Sz": (_FIXED["n_up"] - _FIXED["n_down"]) / 2,
    "S+": _RAISING,
    "S-": _RAISING.T,
}
_OF_FERMIONS = {name: x for name, x in _FIXED.items() if name not in QUBIT}
_OF_FERMIONS |= {name + _SUFFIX: x for name, x in _SPINFUL.items()}
# A minus sign; a factor of 2 for a spin 1/2 alone; and a boson's n, less its middle level.
MINUS, PAULI, CENTRED = "-1", "pauli", "dn"

_SPINS = ("Sx", "Sy", "Sz", "S+", "S-")
# The names that suit each kind of site, with two levels and with more.
_SUITED = {
    "spin": ((*_SPINS, *"XYZ+-01n"), _SPINS),
    "boson": ((*BOSONIC, "n", "top", "0", "1"), (*BOSONIC, "n", "top")),
    "fermion": (
        ("c", "c+", "n", "Z", "0", "1"),
        ("up", "up+", "down", "down+", "n_up", "n_down", "F", *_SPINFUL),
    ),
}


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


def _library_own(d: int) -> dict[str, Matrix]:
    one = np.eye(d)
    return {
        STRING: _FIXED["Z" if d == 2 else "F"],
        MINUS: -one,
        PAULI: 2 * one if d == 2 else one,
        CENTRED: -_for_any(d)["Sz"],
    }


def as_typed(names: str) -> str:
    """Names as a user would recognise them."""
    return names.replace(_SUFFIX, "").replace(f"*{PAULI}", "")


def matrix_of(word: str, d: int) -> Matrix:
    """The matrix of a word, on a site of dimension `d`."""
    known = _FIXED | _OF_FERMIONS | _for_any(d) | _library_own(d)
    for name in word.split("*"):
        if (own := len(known[name])) != d:
            raise ValueError(
                f'"{as_typed(name)}" acts on a site of dimension {own}, and this one has {d}. Set '
                "the lattice's local_dim, or use a name that suits it."
            )
    return functools.reduce(np.matmul, (known[x].astype(complex) for x in word.split("*")))


def fermion_dims(word: str) -> set[int]:
    """The dimensions of the fermions that a word names: 2, 4 or none."""
    return {len(_OF_FERMIONS[x]) for x in word.split("*") if x in _OF_FERMIONS}


def is_odd(word: str) -> bool:
    """Whether a word changes the parity of a site, if that is a fermion."""
    flips = (*_FERMIONIC, "X", "Y", "+", "-")
    return sum(name in flips for name in word.split("*")) % 2 == 1


def check_suits(word: str, site: int, kind: Kind, d: int) -> None:
    """Raise unless each name of a word suits a site of the kind that the user gave it."""
    suited = _SUITED[kind][d > 2]
    unseen = ("I", STRING, MINUS, *[CENTRED] * (kind == "boson"))
    for name in as_typed(word).split("*"):
        if name not in (*suited, *unseen):
            raise ValueError(
                f'"{name}" does not suit site {site}, which is a {kind} of dimension {d}. Use one '
                f"of {' '.join(suited)}, or a matrix; or change the lattice's kind."
            )


def meaning(word: str, is_fermion: bool, d: int) -> str:
    """A word as one site reads it. It is empty for a string that passes over the site."""
    names = word.split("*")
    if not is_fermion:
        return "*".join(x for x in names if x != STRING)
    return "*".join(x + _SUFFIX * (d == 4 and x in _SPINFUL) for x in names)


def as_letters(words: Sequence[str]) -> tuple[str | None, int]:
    """Words on qubits as a string and a sign, if they are one. Free fermions need strings."""
    letters, sign = "", 1
    for matrix in (matrix_of(word, 2) for word in words):
        equal = [(x, s) for x in "XYZ+-01" for s in (1, -1) if (matrix == s * QUBIT[x]).all()]
        if not equal:
            return None, 1
        letters, sign = letters + equal[0][0], sign * equal[0][1]
    return letters, sign


def times_string(names: Sequence[str]) -> list[str]:
    """The factors on one site, times a string from the right. Two strings cancel."""
    return [*names[:-1]] if [*names[-1:]] == [STRING] else [*names, STRING]


def with_strings(words: Sequence[str], support: Sequence[int]) -> tuple[str, tuple[int, ...]]:
    """A product in the order given, as one word for each site that it and its strings reach."""
    factors = [
        (x, site) for word, site in zip(words, support, strict=True) for x in word.split("*")
    ]
    odd = [x for x, _ in factors if x in _FERMIONIC]
    first = min(support) if len(odd) % 2 == 0 else 0
    sites = range(first, max(support) + 1) if odd else dict.fromkeys(support)
    on: dict[int, list[str]] = {site: [] for site in sites}
    for name, site in factors:
        on[site].append(name)
        for earlier in range(first, site) if name in _FERMIONIC else ():
            on[earlier] = times_string(on[earlier])
    kept = {site: "*".join(x or ["I"]) for site, x in on.items() if set(x) - {"I"}}
    kept = kept or {support[0]: "I"}
    return " ".join(kept.values()), tuple(kept)
