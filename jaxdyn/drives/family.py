"""The base of the families of drives, and any family with its duration set free."""

import abc

import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxdyn.drives.domains import Domain, Fit, Held, Parameters, Point
from jaxdyn.drives.drive import Drive, as_drive
from jaxdyn.drives.fitting import nearest, stretched
from jaxdyn.drives.limits import Limits
from jaxdyn.support.guards import clipped_rounding
from jaxdyn.support.printing import brief, counted
from jaxdyn.support.pytrees import replaced


class Family(Domain):
    """The base of all families of drives. A new one gives `size` and `drive`.

    Args:
        duration, limits: The length of its longest drives, and what they keep to. The other
            functions here make both.

    >>> jd.families.piecewise(2, 1.0, bounds=[0, 4]).drive(jnp.array([-1.0, 0.5]))
    Pulse([0, 3], 2 intervals, duration 1)
    """

    duration: Float[Array, ""]
    limits: Limits

    def __repr__(self) -> str:
        return f"Family({self._name}, {counted(self.size, 'parameter')}, duration {self._span})"

    @property
    def _name(self) -> str:
        return type(self).__name__

    @property
    def _span(self) -> str:
        return brief(self.duration, 6)

    @property
    def n_controls(self) -> int:
        """How many controls its drives have."""
        return len(self.limits.low)

    @abc.abstractmethod
    def drive(self, parameters: Parameters) -> Drive:
        """The drive for parameters in [−1, 1]."""

    def _lasting(self, duration: Float[Array, ""]) -> "Family":
        """The family with the same parameters and limits, for a duration that is no longer."""
        return replaced(self, duration=duration)

    def _read_off(self, drive: Drive) -> ArrayLike | None:
        """The parameters of a drive, where they need no fit."""
        return None

    def _constant(self, levels: Float[Array, " controls"]) -> Parameters | None:
        """The parameters of its constant drive nearest to these levels, where they need no fit."""
        return None

    def _shape_at(self, levels: Float[Array, "*times controls"]) -> Float[Array, "*times controls"]:
        """Levels on the scale that runs from −1 to 1 between the bounds."""
        low, high = (jnp.broadcast_to(x, levels.shape) for x in (self.limits.low, self.limits.high))
        return (levels - low) / jnp.maximum((high - low) / 2, 1e-300) - 1

    def _nearest(self, point: Point, *, stretch: bool = False) -> Fit:
        drive = as_drive(point, self.n_controls)
        if not np.isclose(drive.duration, self.duration, 1e-6, 0):
            if not stretch:
                raise self._of_another_duration(drive)
            drive = stretched(drive, self.duration)
        return nearest(self, drive)

    def _of_another_duration(self, drive: Drive) -> ValueError:
        return ValueError(
            f"The initial drive lasts {drive.duration:g}, but the family's last {self._span}. "
            "Make them agree."
        )

    @property
    def _only_family(self) -> "Family":
        return self

    def _held(self, parameters: Parameters) -> Held:
        return Held(self, slice(0, self.size), lambda drive: drive)


class FreeDuration(Family):
    """The drives of `longest`, with one more parameter, the last, for their duration."""

    shortest: Float[Array, ""]
    longest: Family

    @property
    def _name(self) -> str:
        return self.longest._name

    @property
    def _span(self) -> str:
        return f"{brief(self.shortest, 6)} to {brief(self.duration, 6)}"

    @property
    def size(self) -> int:
        return self.longest.size + 1

    def _at(self, parameter: ArrayLike) -> Family:
        share = (jnp.asarray(parameter) + 1) / 2
        duration = (1 - share) * self.shortest + share * self.duration
        return self.longest._lasting(clipped_rounding(duration, self.shortest, self.duration))

    def drive(self, parameters: Parameters) -> Drive:
        return self._at(parameters[-1]).drive(parameters[:-1])

    def sketch(self, parameters: Parameters) -> Drive:
        return self._at(parameters[-1]).sketch(parameters[:-1])

    def sample(self, key: PRNGKeyArray) -> Parameters:
        own, rest = random.split(key)
        return jnp.append(self.longest.sample(rest), random.uniform(own, minval=-1))

    def random(self, key: PRNGKeyArray) -> Parameters:
        own, rest = random.split(key)
        return jnp.append(self.longest.random(rest), random.uniform(own, minval=-1))

    def _nearest(self, point: Point, *, stretch: bool = False) -> Fit:
        drive = as_drive(point, self.n_controls)
        span = jnp.maximum(self.duration - self.shortest, 1e-300)
        parameter = jnp.clip(2 * (drive.duration - self.shortest) / span - 1, -1, 1)
        family = self._at(parameter)
        if not stretch and not np.isclose(drive.duration, family.duration, 1e-6, 0):
            raise self._of_another_duration(drive)
        found, miss = family._nearest(drive, stretch=True)
        return Fit(jnp.append(found, parameter), miss)

    def _held(self, parameters: Parameters) -> Held:
        return self._at(parameters[-1])._held(parameters[:-1])
