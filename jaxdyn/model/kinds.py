"""What a site is: a spin, a boson or a fermion."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Literal, get_args

from jaxdyn.support import unstable
from jaxdyn.support.checks import warn

Kind = Literal["spin", "boson", "fermion"]
# The kind of every site, or one for each.
Kinds = Kind | tuple[Kind, ...]


def checked_kinds(kind: Kind | Sequence[Kind], dims: tuple[int, ...]) -> Kinds:
    """The kinds that a user gave for sites of these dimensions: one, if all are equal."""
    listed = isinstance(kind, Iterable) and not isinstance(kind, str)
    kinds = tuple(kind) if listed else (kind,) * len(dims)
    if len(kinds) != len(dims):
        raise ValueError(
            f"kind is one name, or one for each of {len(dims)} sites; got {len(kinds)}."
        )
    for site, (own, d) in enumerate(zip(kinds, dims, strict=True)):
        if own not in get_args(Kind):
            raise ValueError(f'kind must be "spin", "boson" or "fermion"; got {own!r}.')
        if own == "fermion" and d not in (2, 4):
            raise ValueError(
                f"A fermion has dimension 2, or 4 with spin, but site {site} has {d}. Change its "
                "local_dim or its kind."
            )
    return kinds[0] if len(set(kinds)) == 1 else kinds  # type: ignore[return-value]


@dataclasses.dataclass(frozen=True, eq=False)
class Inferred:
    """The kinds that a model gave to sites that the user left without one. They refuse no name.

    Only the fermions change a result, so only they are compared. The lattice of a spin model thus
    equals the lattice that it was built on, and their states are pytrees of one structure.
    """

    fermions: frozenset[int] = frozenset()
    others: Kind | None = None

    def __hash__(self) -> int:
        return hash(self.fermions)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Inferred):
            return NotImplemented
        if self.fermions == other.fermions:
            return True
        # A state learns of its fermions in the first turn of a lax.scan or a while_loop, and JAX
        # would refuse that as a change of structure. It is let through for that one check, and
        # never for a cache of compiled programs, where it would mix up fermions and spins.
        if not unstable.is_comparing_a_carry():
            return False
        warn(
            "The state that enters this loop does not know its fermions, so within the loop it has "
            'their signs only after evolve(). Give its lattice kind="fermion".'
        )
        return True
