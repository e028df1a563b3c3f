"""Open systems."""

import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxdyn._checks import warn
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Lattice, compact, sublattice
from jaxdyn.model.terms import TermGroup, Terms, shifted


class Lindbladian(eqx.Module):
    """dρ/dt = −i[H(t), ρ] + Σ_j (L_j ρ L_j† − ½{L_j† L_j, ρ}).

    Each term of `jumps`, times its strength, is one L_j; a decay rate γ is a strength √γ. So a sum
    of terms is several independent jumps, and a collective one is a single matrix on its sites.

    Args:
        hamiltonian: H(t), with its lattice and its controls.
        jumps: A sum of terms, a list of sums, or None.

    >>> site = jd.Lattice((1,))
    >>> model = Lindbladian(jd.Hamiltonian(site, None), jd.terms("+", [0]))
    >>> print(f"{jd.evolve(model, jd.product_state(site, '1'), 1.0).matrix[1, 1].real:.4f}")
    0.3679
    """

    hamiltonian: Hamiltonian
    jumps: Terms

    def __init__(self, hamiltonian: Hamiltonian, jumps: Terms | Sequence[Terms] | None):
        if not isinstance(hamiltonian, Hamiltonian):
            raise TypeError(f"hamiltonian must be a Hamiltonian, got {type(hamiltonian).__name__}.")
        listed: Any = jumps if isinstance(jumps, list | tuple) else [] if jumps is None else [jumps]
        if not all(isinstance(item, Terms) for item in listed):
            raise TypeError('jumps must be made by terms(), as in terms("-", sites, rate**0.5).')
        if isinstance(jumps, list | tuple) and any(len(item.groups) > 1 for item in listed):
            warn(
                "Each term of a sum in jumps is an independent jump operator, unlike a sum in "
                "QuTiP's c_ops. Write one collective jump as a single matrix on all its sites, as "
                "in terms(np.kron(a, one) + np.kron(one, a), [(0, 1)]). If independent jumps are "
                "meant, list the terms apart.",
            )
        self.hamiltonian, self.jumps = hamiltonian, sum(listed, Terms()).fitted(hamiltonian.lattice)

    def __repr__(self) -> str:
        return f"Lindbladian({self.hamiltonian!r}, jumps={self.jumps!r})"

    @property
    def lattice(self) -> Lattice:
        """The Hamiltonian's lattice."""
        return self.hamiltonian.lattice

    @property
    def controls(self) -> tuple[Terms, ...]:
        """The Hamiltonian's controls."""
        return self.hamiltonian.controls


Model = Hamiltonian | Lindbladian


def check_model(model: object) -> None:
    """Raise unless `model` is one."""
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a Hamiltonian or a Lindbladian, got {type(model).__name__}."
        )


def _on(group: TermGroup, *offsets: int) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(site + k for k in offsets for site in support) for support in group.supports)


def _both_sides(group: TermGroup, n: int) -> Terms:
    """ρ → Kρ − ρK†."""
    rest = (group.shifts, group.local_dim, None)
    ket = TermGroup(group.entries, group.strength, _on(group, n), *rest)
    return Terms(
        (ket, TermGroup(group.entries.conj(), -group.strength.conj(), group.supports, *rest))
    )


def _dissipator(group: TermGroup, n: int) -> Terms:
    d, rate = group.dims, (group.strength * group.strength.conj()).real
    pairs = list(itertools.product(group.shifts, repeat=2))
    entries = jnp.kron(group.entries.conj(), group.entries)
    jump = TermGroup(
        entries, 1j * rate, _on(group, 0, n), tuple(a + b for a, b in pairs), compact(d + d), None
    )
    shifts = tuple(sorted({tuple(((np.subtract(b, a)) % d).tolist()) for a, b in pairs}))
    square = group.matrix.conj().T @ group.matrix
    loss = square[np.arange(len(square))[None], np.stack([shifted(s, d) for s in shifts])]
    return Terms((jump,)) + _both_sides(
        TermGroup(loss, -0.5j * rate, group.supports, shifts, group.local_dim, None), n
    )


def doubled(model: Lindbladian) -> tuple[Terms, ...]:
    """The parts of K in d vec(ρ)/dt = −iK vec(ρ), on the n bra sites and then the n kets."""
    n = model.lattice.size
    parts = [
        sum((_both_sides(g, n) for g in part.groups), Terms()) for part in model.hamiltonian.parts
    ]
    return (sum((_dissipator(group, n) for group in model.jumps.groups), parts[0]), *parts[1:])


def restricted(model: Model, sites: Sequence[int]) -> Model:
    """The terms of `model` that lie wholly on `sites`, as a model on a chain of that many."""
    if isinstance(model, Lindbladian):
        inner = restricted(model.hamiltonian, sites)
        assert isinstance(inner, Hamiltonian)
        return Lindbladian(inner, model.jumps.within(sites))
    drift, *controls = (part.within(sites) for part in model.parts)
    return Hamiltonian(sublattice(model.lattice, sites), drift, controls)
