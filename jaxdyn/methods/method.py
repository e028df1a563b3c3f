"""The one question that a method answers: how is it evolved, and at what cost?"""

import dataclasses
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax
from jaxtyping import Array, ArrayLike, Float

from jaxdyn.drives.drive import Drive
from jaxdyn.model.lattice import Cut
from jaxdyn.model.lindbladian import Model
from jaxdyn.precision.fixed import MAX_DIGITS
from jaxdyn.spectra.spectrum import Spectrum
from jaxdyn.states.abilities import (
    DECLARATIONS,
    Abilities,
    Declaration,
    Feature,
    Need,
    Task,
    advice,
    in_words,
    supports,
)
from jaxdyn.states.measurable import BoundedState, Measurable
from jaxdyn.support.checks import integer, known, positive
from jaxdyn.support.printing import counted

if TYPE_CHECKING:
    from jaxdyn.methods.experiment import Experiment, Survey


class Request(NamedTuple):
    """A call of `evolve`, `first_order`, `propagator` or `ground_state`, with its input checked.

    Attributes:
        start: The state at time 0. For a ground state it is the seed, if there is one.
        cut: That of a first-order state.
        features: What the call asks for, apart from what the method's own fields do.
    """

    task: Task
    model: Model
    start: BoundedState | None = None
    drive: Drive | ArrayLike = 0.0
    times: Float[Array, " times"] | None = None
    tolerance: Float[Array, ""] | None = None
    cut: Cut | None = None
    features: Feature = Feature.NONE


@dataclasses.dataclass(frozen=True, repr=False)
class Method:
    """The base of all methods. One holds no array, so it passes into `jit` as it is.

    A subclass declares its `abilities`, and has a function for each task among them.

    Attributes:
        noun, usage: What messages call it, and the arguments with which they show it.
        config_name: What a config calls it, if the jobs can take it.
        cure, gradient_cure: What lowers its floor, and what mends a gradient that is NaN.
    """

    abilities: ClassVar[Abilities]
    noun: ClassVar[str]
    usage: ClassVar[str] = ""
    config_name: ClassVar[str | None] = None
    cure: ClassVar[str] = ""
    gradient_cure: ClassVar[str] = ""
    # Why `plan` chose it, and what it costs.
    _account: str = dataclasses.field(default="", compare=False, kw_only=True)

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)
        if cls.__module__.startswith(f"{__package__}."):
            DECLARATIONS.append(
                Declaration(cls.__name__, cls.usage, cls.config_name, cls.abilities, cls._obstacle)
            )

    def __repr__(self) -> str:
        return self._briefly + self._account

    @property
    def _briefly(self) -> str:
        given = (
            x for x in dataclasses.fields(self) if x.compare and getattr(self, x.name) != x.default
        )
        fields = ", ".join(f"{x.name}={getattr(self, x.name)!r}" for x in given)
        return f"{type(self).__name__}({fields})"

    def _set(self, **fields: object) -> None:
        """Put checked values in place of those given, from `__post_init__`."""
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    @property
    def _features(self) -> Feature:
        """What its own fields ask for."""
        return Feature.DIGITS if getattr(self, "digits", None) else Feature.NONE

    @staticmethod
    def _obstacle(need: Need) -> str | None:
        """Why it would fail on a problem, though it declares all that is needed."""
        return None

    def _need(self, request: Request) -> Need:
        features, model = request.features | self._features, request.model
        return Need(request.task, features, model.lattice, model, request.drive, request.start)

    def _advice(self, request: Request) -> str:
        """The other methods that can serve a request, or why none can."""
        return advice(self._need(request), besides=type(self).__name__)

    def _require(self, request: Request) -> None:
        """Refuse a request that it does not declare."""
        task, features, *_ = self._need(request)
        if supports(self.abilities, task, features):
            return
        lacking = features & ~self.abilities[task] if task in self.abilities else Feature.NONE
        what = task.value + f" with {in_words(lacking)}" * bool(lacking)
        raise TypeError(
            f"{self.noun[0].upper()}{self.noun[1:]} cannot {what}. {self._advice(request)}"
        )

    def _run(self, request: Request) -> Measurable:
        self._require(request)
        if request.task is Task.FIRST_ORDER:
            return self._first_order(request)
        if request.task is Task.GROUND_STATE:
            return self._ground_state(request)
        return self._propagator(request) if request.start is None else self._evolve(request)

    def _evolve(self, request: Request) -> Measurable:
        raise NotImplementedError

    def _first_order(self, request: Request) -> Measurable:
        raise NotImplementedError

    def _propagator(self, request: Request) -> Measurable:
        raise NotImplementedError

    def _ground_state(self, request: Request) -> Measurable:
        raise NotImplementedError

    # What follows is for `plan`. The defaults suit a method that has nothing to be sized.

    @property
    def _is_sized(self) -> bool:
        """Whether it needs no look at the numbers, and so serves under `jit`."""
        return True

    def _fitted(self, experiment: "Experiment", survey: "Survey") -> "Experiment":
        """The experiment by this method, sized so that it resolves the questions."""
        return experiment

    def _for_search(self, experiment: "Experiment", survey: "Survey") -> "Experiment":
        """The same, sized only so that a search is led the right way."""
        return self._fitted(experiment, survey)

    def _state_bytes(self, experiment: "Experiment") -> int:
        """The size of one state in double precision."""
        return 0

    def _cost(self, experiment: "Experiment", survey: "Survey") -> str:
        """The cost of one evolution, in words."""
        size = self._state_bytes(experiment)
        return (
            f"{counted(size // 16, 'amplitude')}, and about "
            f"{experiment.gradient_bytes / 2**20:,.3g} MiB for a gradient"
        )

    def _estimates(self, experiment: "Experiment") -> bool:
        """Whether its own share of the error is an estimate."""
        return False

    def _seconds(self, experiment: "Experiment", drive: Drive) -> float:
        """An estimate of the time of one evolution, or 0 if it has none."""
        return 0.0

    def _gradient_summary(
        self, experiment: "Experiment", drive: Drive, spectrum: Spectrum
    ) -> dict[str, object]:
        """What it can say of the error of a gradient."""
        return {}


def size_of(value: ArrayLike | None, name: str) -> float | None:
    """An error or a tolerance as a plain number, which a method needs in order to be static."""
    if value is None:
        return None
    if (number := known(positive(value, name))) is None:
        raise TypeError(
            f"{name}= sizes the method, so jit or vmap cannot trace it. Pass a plain number."
        )
    return float(number)


def checked_digits(digits: int | None) -> int | None:
    """`digits`, which is None or a number that the limbs can give."""
    return None if digits is None else integer(digits, "digits", 1, MAX_DIGITS)


def check_method(method: object) -> None:
    """Raise unless `method` is one, or None."""
    if method is not None and not isinstance(method, Method):
        raise TypeError(
            "method must be one of jaxdyn.methods, such as methods.LightCone(), or come from "
            f"plan(); got {method!r}."
        )
