"""What a search runs over: a family of drives, a box of numbers, or several of those at once."""

import abc
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxdyn.drives.drive import Drive
from jaxdyn.support.checks import known, numbers
from jaxdyn.support.guards import clipped_rounding
from jaxdyn.support.unstable import quickly_compiled

if TYPE_CHECKING:
    from jaxdyn.drives.family import Family

Parameters = Float[Array, " size"]
# What an objective takes: a drive, an array, or a dict or tuple of those.
Point: TypeAlias = PyTree[Drive | Array]


class Held(NamedTuple):
    """The one drive of a point, with its duration and everything beside it held fixed.

    Attributes:
        place: Where the parameters of `family` lie among all the parameters.
        point_with: The point, with another drive in it.
    """

    family: "Family"
    place: slice
    point_with: Callable[[Drive], Point]


class Fit(NamedTuple):
    """The parameters nearest to some point, and their mean miss, in half ranges."""

    parameters: Parameters
    miss: float


class Domain(eqx.Module):
    """A map from parameters in [−1, 1] to what an objective takes."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of parameters."""

    @abc.abstractmethod
    def drive(self, parameters: Parameters) -> Point:
        """What the parameters stand for."""

    def sketch(self, parameters: Parameters) -> Point:
        """A drive with nearly the same effect that is quicker to evolve, for use in a search."""
        return self.drive(parameters)

    def sample(self, key: PRNGKeyArray) -> Parameters:
        """Random parameters from which to start a search."""
        return jax.random.uniform(key, (self.size,), minval=-1)

    def random(self, key: PRNGKeyArray) -> Parameters:
        """Random parameters of a strong drive, to compare a search with."""
        return self.sample(key)

    @abc.abstractmethod
    def _nearest(self, point: Point, *, stretch: bool = False) -> Fit:
        """The best fit to a point. With `stretch`, a drive of another duration is scaled to fit."""

    @property
    def _only_family(self) -> "Family | None":
        """Its family of drives, if it has exactly one."""
        return None

    def _held(self, parameters: Parameters) -> Held | None:
        """The point of these parameters as a function of its drive, if it has exactly one."""
        return None


class Box(Domain):
    low: Float[Array, "*shape"]
    high: Float[Array, "*shape"]

    def __repr__(self) -> str:
        return f"Family(Box, shape {self.low.shape})"

    @property
    def size(self) -> int:
        return self.low.size

    def drive(self, parameters: Parameters) -> Float[Array, "*shape"]:
        share = (jnp.reshape(parameters, self.low.shape) + 1) / 2
        values = (1 - share) * self.low + share * self.high
        return clipped_rounding(values, self.low, self.high)

    def _nearest(self, point: Point, *, stretch: bool = False) -> Fit:
        values = numbers(point, "The initial numbers of a box", real=True)
        if values.shape not in ((), self.low.shape):
            raise ValueError(
                f"The box has shape {self.low.shape}, but its initial numbers have {values.shape}."
            )
        half = (self.high - self.low) / 2
        wanted = ((values - self.low - half) / jnp.where(half > 0, half, 1)).ravel()
        found = wanted.clip(-1, 1)
        return Fit(found, float(jnp.sqrt(jnp.mean((wanted - found) ** 2))))


def box(low: ArrayLike, high: ArrayLike) -> Domain:
    """Arrays of bounded numbers, such as couplings, positions or the angles of a start.

    Args:
        low, high: The bounds of each number. They broadcast to the shape of the array.

    Returns:
        A family for `optimize`, alone or in a dict or tuple beside others.

    >>> print(box([0.0, 1.0], 3.0).drive(jnp.zeros(2)))
    [1.5 2. ]
    """
    least, most = numbers(low, "low", real=True), numbers(high, "high", real=True)
    try:
        least, most = jnp.broadcast_arrays(least, most)
    except ValueError:
        raise ValueError(
            f"low has shape {least.shape} and high has {most.shape}. Make them agree."
        ) from None
    if not least.size or ((empty := known(least > most)) is not None and empty.any()):
        raise ValueError(f"A box needs numbers with low ≤ high; got {low} and {high}.")
    return Box(least, most)


class Several(Domain):
    """A dict or a tuple of domains. Their parameters follow each other."""

    members: tuple[Domain, ...]
    layout: jax.tree_util.PyTreeDef = eqx.field(static=True)

    @property
    def size(self) -> int:
        return sum(member.size for member in self.members)

    def _places(self) -> Iterator[tuple[Domain, slice]]:
        ends = np.cumsum([member.size for member in self.members]).tolist()
        return ((x, slice(end - x.size, end)) for x, end in zip(self.members, ends, strict=True))

    def drive(self, parameters: Parameters) -> Point:
        return self.layout.unflatten([x.drive(parameters[at]) for x, at in self._places()])

    def sketch(self, parameters: Parameters) -> Point:
        return self.layout.unflatten([x.sketch(parameters[at]) for x, at in self._places()])

    def _keyed(self, key: PRNGKeyArray) -> Iterator[tuple[Domain, PRNGKeyArray]]:
        return zip(self.members, jax.random.split(key, len(self.members)), strict=True)

    def sample(self, key: PRNGKeyArray) -> Parameters:
        return jnp.concatenate([member.sample(own) for member, own in self._keyed(key)])

    def random(self, key: PRNGKeyArray) -> Parameters:
        return jnp.concatenate([member.random(own) for member, own in self._keyed(key)])

    def _nearest(self, point: Point, *, stretch: bool = False) -> Fit:
        try:
            parts = self.layout.flatten_up_to(point)
        except (TypeError, ValueError):
            shape = self.layout.unflatten(["…"] * len(self.members))
            raise ValueError(f"initial must have the shape of the family, {shape}.") from None
        fits = [x._nearest(y, stretch=stretch) for x, y in zip(self.members, parts, strict=True)]
        return Fit(jnp.concatenate([x.parameters for x in fits]), max(x.miss for x in fits))

    @property
    def _only_family(self) -> "Family | None":
        families = [x._only_family for x in self.members if x._only_family is not None]
        return families[0] if len(families) == 1 else None

    def _held(self, parameters: Parameters) -> Held | None:
        which = [i for i, x in enumerate(self.members) if x is self._only_family]
        if not which:
            return None
        member, place = list(self._places())[which[0]]
        own = member._held(parameters[place])
        parts = self.layout.flatten_up_to(self.drive(parameters))
        assert own is not None

        def point_with(drive: Drive) -> Point:
            return self.layout.unflatten([*parts[: which[0]], drive, *parts[which[0] + 1 :]])

        return Held(own.family, slice(place.start, place.start + own.family.size), point_with)


def as_domain(family: PyTree[Domain]) -> Domain:
    """What a user gave as a family, checked."""
    if isinstance(family, Domain):
        return family
    members, layout = jax.tree.flatten(family, lambda x: x is None or isinstance(x, Domain))
    if not members or not all(isinstance(member, Domain) for member in members):
        raise TypeError(
            "family must come from jaxdyn.families, as in families.piecewise(32, 1.0), or be a "
            "dict or a tuple of such families."
        )
    return Several(tuple(members), layout)


def starting_points(family: Domain, starts: int, seed: int) -> Float[Array, "starts size"]:
    """The parameters from which a search with this seed begins."""
    drawn = quickly_compiled(lambda key: jax.vmap(family.sample)(jax.random.split(key, starts)))
    return drawn(jax.random.key(seed))
