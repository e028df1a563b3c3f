"""The terms of free fermions, and Hubbard models, whose control is the interaction."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Lattice, taken_for
from jaxdyn.model.terms import Strength, Terms, terms
from jaxdyn.support.checks import numbers


def _hopping(particle: str, lattice: Lattice, hopping: ArrayLike) -> Terms:
    op, amplitude = f"{particle}+ {particle}", numbers(hopping, "hopping")
    with jax.ensure_compile_time_eval():
        back = terms(op, [bond[::-1] for bond in lattice.bonds], jnp.conj(amplitude))
    return -(terms(op, lattice.bonds, amplitude) + back)


def bose_hubbard(
    lattice: Lattice,
    *,
    hopping: ArrayLike = 1.0,
    interaction: ArrayLike = 1.0,
    potential: ArrayLike = 0.0,
) -> Hamiltonian:
    """H = −Σ (J b_i† b_j + h.c.) + (U + u(t))/2 Σ n_i (n_i − 1) + Σ V_i n_i.

    Args:
        lattice: Its sites hold up to `local_dim` − 1 bosons each.
        hopping: J, which may be complex: one number, or one for each bond.
        interaction, potential: U and V: one number, or one for each site.

    Returns:
        A `Hamiltonian` with one control.

    >>> bose_hubbard(jd.Lattice((3,), 4)).controls
    (Terms(0.5 b+*b+*b*b on 3 supports),)
    """

    def pairs(strength: ArrayLike) -> Terms:
        return terms("b+*b+*b*b", lattice.sites, strength) * 0.5

    drift = _hopping("b", lattice, hopping) + pairs(interaction)
    drift += terms("n", lattice.sites, potential)
    return Hamiltonian(taken_for(lattice, "boson"), drift, [pairs(1.0)])


def fermi_hubbard(
    lattice: Lattice,
    *,
    hopping: ArrayLike = 1.0,
    interaction: ArrayLike = 1.0,
    potential: ArrayLike = 0.0,
) -> Hamiltonian:
    """H = −Σ_σ (J c_iσ† c_jσ + h.c.) + (U + u(t)) Σ n_i↑ n_i↓ + Σ V_i (n_i↑ + n_i↓).

    Args:
        lattice: Sites of dimension 4, whose levels are empty, ↑, ↓ and ↑↓.
        hopping: J, which may be complex: one number, or one for each bond.
        interaction, potential: U and V: one number, or one for each site.

    Returns:
        A `Hamiltonian` with one control.

    >>> fermi_hubbard(jd.Lattice((3,), 4)).controls
    (Terms(1 n_up*n_down on 3 supports),)
    """
    drift = terms("n_up*n_down", lattice.sites, interaction)
    for spin in ("up", "down"):
        drift += _hopping(spin, lattice, hopping) + terms(f"n_{spin}", lattice.sites, potential)
    return Hamiltonian(lattice, drift, [terms("n_up*n_down", lattice.sites)])


def potential(sites: Iterable[int], strength: Strength = 1.0) -> Terms:
    """Σ μ_j c_j† c_j.

    Args:
        sites: The sites j.
        strength: μ: one number, or one for each site.

    Returns:
        The sum, as `Terms`.

    >>> potential([0], 0.5)
    Terms(0.5 1 on (0,))
    """
    return terms("1", sites, strength)


def hopping(pairs: Iterable[tuple[int, int]], strength: Strength = 1.0) -> Terms:
    """Σ t c_i† c_j + h.c. over the pairs (i, j).

    Args:
        pairs: Pairs of different sites.
        strength: One complex number, or one for each pair.

    Returns:
        The sum, as `Terms`.

    >>> hopping([(0, 2)])
    Terms(1 -Z+ on (0, 1, 2) + 1 +Z- on (0, 1, 2))
    """
    return _quadratic("c+ c", "c+ c", pairs, strength)


def pairing(pairs: Iterable[tuple[int, int]], strength: Strength = 1.0) -> Terms:
    """Σ Δ c_i† c_j† + h.c. over the pairs (i, j).

    Args:
        pairs: Pairs of different sites.
        strength: One complex number, or one for each pair.

    Returns:
        The sum, as `Terms`.

    >>> pairing([(0, 1)])
    Terms(1 -- on (0, 1) + 1 ++ on (0, 1))
    """
    return _quadratic("c+ c+", "c c", pairs, strength)


def _quadratic(
    op: str, conjugate: str, pairs: Iterable[tuple[int, int]], strength: Strength
) -> Terms:
    """`op` on each pair (i, j), and `conjugate` on (j, i), as strings on qubits."""
    listed = np.array(list(pairs)).reshape(-1, 2)
    if (listed[:, 0] == listed[:, 1]).any():
        raise ValueError("Each pair needs two different sites. For a single site use potential().")
    with jax.ensure_compile_time_eval():
        values = jnp.broadcast_to(numbers(strength, "strength"), len(listed))
        total = terms(op, listed, values) + terms(conjugate, listed[:, ::-1], values.conj())
    return Terms(tuple(group.on((2,) * len(group.dims)) for group in total.groups))
