"""What each method declares that it supports. Refusals and the manual's table come from here."""

import enum
from collections.abc import Callable, Mapping
from typing import NamedTuple

from jaxtyping import ArrayLike

from jaxdyn.drives.drive import Drive
from jaxdyn.model.lattice import Lattice
from jaxdyn.model.lindbladian import Model


class Task(enum.Enum):
    """What a method is asked to make. The value completes "It cannot …"."""

    STATE = "evolve a pure state"
    OPEN = "evolve a density matrix"
    FIRST_ORDER = "take a first-order state"
    PROPAGATOR = "build a propagator"
    CHANNEL = "build a channel"
    GROUND_STATE = "find a ground state"

    @property
    def copies(self) -> int:
        """How many legs its result has for each site."""
        return {Task.OPEN: 2, Task.PROPAGATOR: 2, Task.CHANNEL: 4}.get(self, 1)


class Feature(enum.Flag):
    """What a call may ask for beside its task, and what may be read from the result."""

    NONE = 0
    TIMES = enum.auto()
    DIGITS = enum.auto()
    SECTOR = enum.auto()
    VECTOR_START = enum.auto()
    MPS_START = enum.auto()
    MIXED_START = enum.auto()
    TRACING = enum.auto()
    SCHMIDT = enum.auto()
    ANY_CUT = enum.auto()
    CHARGE = enum.auto()
    EXPECTATION = enum.auto()
    REDUCED = enum.auto()
    FIDELITY = enum.auto()
    SAMPLE = enum.auto()


WORDS = {
    Feature.TIMES: "`times=`",
    Feature.DIGITS: "`digits=`",
    Feature.SECTOR: "`sector=`",
    Feature.VECTOR_START: "a vector as its start",
    Feature.MPS_START: "an `MPS` as its start",
    Feature.MIXED_START: "a `DensityMatrix` as its start",
    Feature.TRACING: "`jit`, `vmap` or `grad`",
    Feature.SCHMIDT: "`schmidt`",
    Feature.ANY_CUT: "a cut of any sites",
    Feature.CHARGE: "`charge=`",
    Feature.EXPECTATION: "`expectation`",
    Feature.REDUCED: "`reduced` or `mutual_information`",
    Feature.FIDELITY: "`fidelity`",
    Feature.SAMPLE: "`sample`",
}
Abilities = Mapping[Task, Feature]


class Need(NamedTuple):
    """What is asked for. A measure knows the lattice, but no longer the rest."""

    task: Task
    features: Feature
    lattice: Lattice
    model: Model | None = None
    drive: Drive | ArrayLike | None = None
    start: object = None


class Declaration(NamedTuple):
    """What a method says of itself.

    Attributes:
        usage: The arguments with which a message shows it.
        config_name: Its name in a config, if the jobs can take it.
        obstacle: Why it would fail on this problem though it declares the need, or None. It is
            empty if that is not worth saying.
    """

    name: str
    usage: str
    config_name: str | None
    abilities: Abilities
    obstacle: Callable[[Need], str | None]


# Each method of the library enters itself.
DECLARATIONS: list[Declaration] = []


def _declared() -> list[Declaration]:
    return sorted(DECLARATIONS, key=lambda x: x.name)


def supports(abilities: Abilities, task: Task, features: Feature) -> bool:
    """Whether these abilities cover a task with all these features."""
    return task in abilities and features in abilities[task]


def in_words(features: Feature) -> str:
    """The features, for a message."""
    return " and ".join(WORDS[x].replace("`", "") for x in features)


def advice(need: Need, besides: str = "") -> str:
    """The methods that can meet a need, or why none can. So no two refusals point at each other."""
    able = [x for x in _declared() if supports(x.abilities, need.task, need.features)]
    obstacles = [(x, x.obstacle(need)) for x in able if x.name != besides]
    if free := [x for x, obstacle in obstacles if obstacle is None]:
        calls = " or ".join(f"methods.{x.name}({x.usage})" for x in free)
        keys = " or ".join(f'"{x.config_name}"' for x in free if x.config_name)
        return f"Use method={calls}" + f" (in a config, method = {keys})" * bool(keys) + "."
    reasons = "; ".join(obstacle for _, obstacle in obstacles if obstacle)
    return f"No method can do this here: {reasons}." if reasons else "No method can do this."


def table_of_abilities() -> str:
    """The table of the manual, in Markdown. It has a row for each task of each method."""
    rows = ["| Method | It can | With | And its result goes into |", "|---|---|---|---|"]
    for method in _declared():
        for task, features in method.abilities.items():
            inputs = [WORDS[x] for x in features if x.value < Feature.SCHMIDT.value]
            measures = [WORDS[x] for x in features if x.value >= Feature.SCHMIDT.value]
            cells = (f"`{method.name}`", task.value, "; ".join(inputs), "; ".join(measures))
            rows.append(f"| {' | '.join(cells)} |")
    return "\n".join(rows)
