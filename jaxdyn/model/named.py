"""Common qubit models. Each has uniform controls; build a `Hamiltonian` for any other."""

import itertools

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Lattice, taken_for
from jaxdyn.model.terms import Terms, terms
from jaxdyn.support.checks import AnyArray, known, numbers, on_host, positive


def mixed_field_ising(
    lattice: Lattice,
    *,
    coupling: ArrayLike = 1.0,
    longitudinal: ArrayLike = 0.809,
    transverse: ArrayLike = 0.9045,
) -> Hamiltonian:
    """H = J Σ Z_i Z_j + h Σ Z_i + (g + u(t)) Σ X_i. The defaults give the standard model.

    Args:
        lattice: A lattice of qubits.
        coupling: J: one number, or one for each bond.
        longitudinal, transverse: The fields h and g: one number, or one for each site.

    Returns:
        A `Hamiltonian` with one control.

    >>> mixed_field_ising(Lattice((3,))).drift
    Terms(1 ZZ on 2 supports + 0.809 Z on 3 supports + 0.9045 X on 3 supports)
    """
    drift = terms("ZZ", lattice.bonds, coupling) + _fields(lattice, longitudinal, transverse)
    return _of_spins(lattice, drift, [terms("X", lattice.sites)])


def xxz(
    lattice: Lattice,
    *,
    coupling: ArrayLike = 1.0,
    anisotropy: ArrayLike = 1.0,
    field: ArrayLike = 0.0,
) -> Hamiltonian:
    """H = J Σ (X_i X_j + Y_i Y_j + Δ Z_i Z_j) + Σ h_i Z_i + u(t) Σ X_i, in Pauli matrices.

    Args:
        lattice: A lattice of qubits.
        coupling: J: one number, or one for each bond.
        anisotropy: Δ.
        field: h: one number, or one for each site.

    Returns:
        A `Hamiltonian` with one control.

    >>> xxz(Lattice((3,)), anisotropy=0.5).controls
    (Terms(1 X on 3 supports),)
    """
    xx, yy, zz = (terms(op, lattice.bonds, coupling) for op in ("XX", "YY", "ZZ"))
    drift = xx + yy + zz * anisotropy + terms("Z", lattice.sites, field)
    return _of_spins(lattice, drift, [terms("X", lattice.sites)])


def rydberg(
    lattice: Lattice,
    *,
    interaction: ArrayLike = 1.0,
    positions: ArrayLike | None = None,
    spacing: ArrayLike = 1.0,
) -> Hamiltonian:
    """H = Σ_{i<j} C₆/r⁶ n_i n_j + Ω(t)/2 Σ X_i − Δ(t) Σ n_i, with n = |1><1| and controls Ω, Δ.

    Args:
        lattice: A lattice of qubits.
        interaction: C₆, in your own units of frequency and length.
        positions: The coordinates of the atoms in place of the lattice's, of shape (sites,) or
            (sites, axes). They may be traced.
        spacing: The length of one step of the lattice, or of one unit of `positions`.

    Returns:
        A `Hamiltonian` with two controls.

    >>> rydberg(Lattice((3,)), interaction=64.0).drift
    Terms([64, 1, 64] 11 on 3 supports)
    """
    pairs, distance = _pairs(lattice) if positions is None else _pairs_at(lattice, positions)
    distance = distance * on_host(positive(spacing, "spacing"))
    controls = [terms("X", lattice.sites, 0.5), terms("1", lattice.sites, -1.0)]
    return _of_spins(lattice, terms("11", pairs, distance**-6) * interaction, controls)


def pxp(lattice: Lattice, *, rabi: ArrayLike = 1.0, detuning: ArrayLike = 0.0) -> Hamiltonian:
    """H = Σ Ω_i X_i Π_j P_j − (Δ + u(t)) Σ n_i, where P_j = |0><0| on each neighbour j of site i.

    Args:
        lattice: A lattice of qubits.
        rabi, detuning: Ω and Δ: one number, or one for each site.

    Returns:
        A `Hamiltonian` with one control.

    >>> pxp(Lattice((3,))).drift.groups[1].name
    '"X00"'
    """
    supports = [[site] for site in lattice.sites]
    for a, b in lattice.bonds:
        supports[a].append(b)
        supports[b].append(a)
    flips, drift = terms("X", lattice.sites, rabi).groups[0], Terms()
    for size in sorted(set(map(len, supports))):
        chosen = [site for site in lattice.sites if len(supports[site]) == size]
        strength = flips.placed(chosen, [(site,) for site in chosen]).strength
        drift += terms("X" + "0" * (size - 1), [supports[site] for site in chosen], strength)
    drift -= terms("1", lattice.sites, detuning)
    return _of_spins(lattice, drift, [terms("1", lattice.sites, -1.0)])


def exponential_couplings(
    lattice: Lattice,
    *,
    decay: ArrayLike = 1.0,
    coupling: ArrayLike = 1.0,
    longitudinal: ArrayLike = 0.809,
    transverse: ArrayLike = 0.9045,
) -> Hamiltonian:
    """The mixed-field Ising model with every pair coupled by J e^(−μ(r − 1)) Z_i Z_j.

    Args:
        lattice: A lattice of qubits.
        decay, coupling: μ and J.
        longitudinal, transverse: The fields h and g: one number, or one for each site.

    Returns:
        A `Hamiltonian` with one control.

    >>> len(exponential_couplings(Lattice((4,))).drift.groups[0].supports)
    6
    """
    pairs, distance = _pairs(lattice)
    couplings = terms("ZZ", pairs, np.e ** (-(distance - 1) * decay)) * coupling
    drift = couplings + _fields(lattice, longitudinal, transverse)
    return _of_spins(lattice, drift, [terms("X", lattice.sites)])


def _of_spins(lattice: Lattice, drift: Terms, controls: list[Terms]) -> Hamiltonian:
    return Hamiltonian(taken_for(lattice, "spin"), drift, controls)


def _fields(lattice: Lattice, longitudinal: ArrayLike, transverse: ArrayLike) -> Terms:
    return terms("Z", lattice.sites, longitudinal) + terms("X", lattice.sites, transverse)


def _pairs(lattice: Lattice) -> tuple[list[tuple[int, int]], np.ndarray]:
    pairs = list(itertools.combinations(lattice.sites, 2))
    return pairs, np.array([lattice.distance(a, b) for a, b in pairs])


def _pairs_at(
    lattice: Lattice, positions: ArrayLike
) -> tuple[list[tuple[int, int]], Float[AnyArray, " pairs"]]:
    points = on_host(numbers(positions, "positions", real=True))
    if points.ndim not in (1, 2) or len(points) != lattice.size:
        raise ValueError(
            f"positions needs the coordinates of each of {lattice.size} atoms, as its rows; got "
            f"shape {points.shape}."
        )
    points = points.reshape(lattice.size, -1)
    a, b = np.triu_indices(lattice.size, 1)
    distance = ((points[a] - points[b]) ** 2).sum(axis=1) ** 0.5
    if (value := known(distance)) is not None and not value.all():
        pair = value.argmin()
        raise ValueError(f"The atoms {a[pair]} and {b[pair]} are at one position. Move one.")
    return list(zip(a.tolist(), b.tolist(), strict=True)), distance
