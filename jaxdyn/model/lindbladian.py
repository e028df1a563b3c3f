"""Open systems."""

from collections.abc import Sequence
from typing import ClassVar, TypeVar, cast

import equinox as eqx

from jaxdyn.model.groups import TermGroup
from jaxdyn.model.hamiltonian import Hamiltonian, lattice_for
from jaxdyn.model.jumps import as_one_term, each_alone, offset, pairs_of
from jaxdyn.model.lattice import Lattice, with_kinds_of
from jaxdyn.model.terms import Terms, with_named_fermions
from jaxdyn.support.checks import warn


class Lindbladian(eqx.Module):
    """dρ/dt = −i[H(t), ρ] + Σ_j (L_j ρ L_j† − ½{L_j† L_j, ρ}).

    Each term of `jumps`, times its strength, is one L_j; a decay rate γ is a strength √γ. So a sum
    of terms there is several independent jumps. A sum in `collective` is one L_j.

    Args:
        hamiltonian: H(t), with its lattice and its controls.
        jumps: A sum of terms, a list of sums, or None.
        collective: A sum of terms, or a list of sums.

    >>> site = jd.Lattice((1,))
    >>> model = Lindbladian(jd.Hamiltonian(site, None), jd.terms("+", [0]))
    >>> print(f"{jd.evolve(model, jd.product_state(site, '1'), 1.0).matrix[1, 1].real:.4f}")
    0.3679
    """

    hamiltonian: Hamiltonian
    jumps: Terms
    collective: tuple[Terms, ...] = ()

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        jumps: Terms | Sequence[Terms] | None = None,
        *,
        collective: Terms | Sequence[Terms] = (),
    ):
        if not isinstance(hamiltonian, Hamiltonian):
            raise TypeError(f"hamiltonian must be a Hamiltonian, got {type(hamiltonian).__name__}.")
        listed, sums = _as_list([] if jumps is None else jumps), _as_list(collective)
        if isinstance(jumps, list | tuple) and any(len(item.groups) > 1 for item in listed):
            warn(
                "Each term of a sum in jumps is an independent jump operator, unlike a sum in "
                "QuTiP's c_ops. Pass a sum that is one jump as collective=. If independent jumps "
                "are meant, list the terms apart."
            )
        lattice = lattice_for(hamiltonian.lattice, [*hamiltonian.parts, *listed, *sums])
        if lattice is not hamiltonian.lattice:
            hamiltonian = Hamiltonian(lattice, hamiltonian.drift, hamiltonian.controls)
        self.hamiltonian, self.jumps = hamiltonian, sum(listed, Terms()).fitted(lattice)
        self.collective = tuple(x.fitted(lattice) for x in sums if x.groups)

    def __repr__(self) -> str:
        collective = f", collective={list(self.collective)}" * bool(self.collective)
        return f"Lindbladian({self.hamiltonian!r}, jumps={self.jumps!r}{collective})"

    @property
    def lattice(self) -> Lattice:
        """The Hamiltonian's lattice."""
        return self.hamiltonian.lattice

    @property
    def controls(self) -> tuple[Terms, ...]:
        """The Hamiltonian's controls."""
        return self.hamiltonian.controls

    # How many legs its states have for each site.
    _copies: ClassVar[int] = 2

    @property
    def _closed(self) -> Hamiltonian:
        """The model without its jumps."""
        return self.hamiltonian

    @property
    def _sums(self) -> tuple[Terms, ...]:
        """The drift, the controls and, as one more part, the independent jumps."""
        return (*self.hamiltonian.parts, self.jumps)

    @property
    def _generator(self) -> tuple[Terms, ...]:
        """The parts of K in d vec(ρ)/dt = −iK vec(ρ), on the n bra sites and then the n kets."""
        n = self.lattice.size
        parts = [
            sum((_both_sides(g, n) for g in part.groups), Terms())
            for part in self.hamiltonian.parts
        ]
        products = [pairs_of(jump, self.lattice.dims) for jump in self.collective]
        for sandwiches, square in products + [each_alone(group, n) for group in self.jumps.groups]:
            parts[0] += sum((_both_sides(g, n) for g in (square * -0.5j).groups), sandwiches * 1j)
        return tuple(parts)


def _as_list(jumps: object) -> list[Terms]:
    listed = list(jumps) if isinstance(jumps, list | tuple) else [jumps]
    if not all(isinstance(item, Terms) for item in listed):
        raise TypeError('jumps must be made by terms(), as in terms("-", sites, rate**0.5).')
    return cast(list[Terms], listed)


Model = Hamiltonian | Lindbladian
AnyModel = TypeVar("AnyModel", bound=Model)


def check_model(model: object) -> None:
    """Raise unless `model` is one."""
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a Hamiltonian or a Lindbladian, got {type(model).__name__}."
        )


def knowing_kinds(model: AnyModel, other: Lattice) -> AnyModel:
    """`model`, on sites that also have the kinds which the lattice of a state knows of."""
    if isinstance(model, Lindbladian):
        if (closed := knowing_kinds(model.hamiltonian, other)) is model.hamiltonian:
            return model
        return Lindbladian(closed, model.jumps, collective=model.collective)  # type: ignore[return-value]
    # A model that was unpickled, or changed as a pytree, may name fermions that its lattice lacks.
    lattice = with_named_fermions(with_kinds_of(model.lattice, other), model.parts)
    if lattice is model.lattice:
        return model
    return Hamiltonian(lattice, model.drift, model.controls)  # type: ignore[return-value]


def _both_sides(group: TermGroup, n: int) -> Terms:
    """ρ → Kρ − ρK†."""
    rest = (group.shifts, group.local_dim, None, None, group.string)
    ket = TermGroup(group.entries, group.strength, offset(group, n), *rest)
    return Terms(
        (ket, TermGroup(group.entries.conj(), -group.strength.conj(), group.supports, *rest))
    )


def with_local_jumps(model: Model) -> Model:
    """`model`, with each collective jump as a single term on its sites."""
    check_model(model)
    if not isinstance(model, Lindbladian) or not model.collective:
        return model
    merged = (as_one_term(jump, model.lattice.dims) for jump in model.collective)
    return Lindbladian(model.hamiltonian, sum(merged, model.jumps))
