"""The one place that goes from a question to a method, for Python and for the jobs."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from jaxdyn.drives.drive import Drive, as_drive, recorded
from jaxdyn.drives.family import Family
from jaxdyn.locality.cone import OutOfReach
from jaxdyn.methods.exact import Exact
from jaxdyn.methods.experiment import Experiment, Probe, Survey
from jaxdyn.methods.light_cone import LightCone
from jaxdyn.methods.method import Method, check_method
from jaxdyn.methods.questions import Questions
from jaxdyn.methods.tensor import Tensor
from jaxdyn.model.lattice import Cut
from jaxdyn.model.lindbladian import Model, check_model
from jaxdyn.spaces.sector import Sector
from jaxdyn.states.abilities import Task, supports
from jaxdyn.states.measurable import BoundedState, check_pair
from jaxdyn.states.state import State
from jaxdyn.support.checks import PrecisionWarning, eagerly, is_known, is_traced, warn
from jaxdyn.tensors.staircase import range_of

# An exact gradient within so many bytes costs less than it would to size another method.
_SMALL = 10 * 2**20
# So many amplitudes need no second look at the memory.
_FITS_ANYWHERE = 2**20
# Terms whose sites are no further apart than this have a narrow light cone.
_SHORT_RANGE = 2


def plan(
    model: Model,
    state: BoundedState | None,
    drive: Drive | Family | ArrayLike,
    *,
    cut: Cut,
    rank: int | Sequence[int] | None = None,
    alpha: float | Sequence[float] | None = None,
    epsilon: float | Sequence[float] | None = None,
    method: Method | None = None,
) -> Method:
    """The cheapest method that resolves some questions and their gradients, with all its sizes.

    It evolves a few trial states. A tail is resolved when the floor is under 1e-3 of it, and an
    entropy when its bounds are within 1e-5. There is a warning if the best method falls short.

    Args:
        model: A `Hamiltonian` or a `Lindbladian`.
        state: The start, or None for the spectrum of the propagator.
        drive: A drive, a time with the controls off, or a family. For a family a window's bound
            covers every drive, and the depth of the questions is that of a few typical ones.
        cut: A count of leading sites, or a collection of sites.
        rank, alpha, epsilon: One or more ranks of tails, orders of entropies, or errors of ranks.
        method: Keep to this method, and choose only the sizes that it leaves open.

    Returns:
        One of `jaxdyn.methods`, for `method=`. It is static, so it serves under `jit`. It prints
        with the reason for the choice, and its cost.

    >>> chain = jd.Lattice((6,))
    >>> print(plan(jd.models.xxz(chain), jd.product_state(chain, "010101"), 1.0, cut=3, rank=2))
    Exact()
      reason: the whole state is small, and double precision resolves log_tail(2)
      cost: 64 amplitudes, and about 0.0391 MiB for a gradient
    """
    questions = Questions.of(rank, alpha, epsilon)
    if not questions.labels:
        raise TypeError("plan() needs a question. Give rank=, alpha= or epsilon=.")
    return planned(
        experiment_of(model, state, cut, questions, method), drive, is_free=method is None
    ).method


def experiment_of(
    model: Model, state: BoundedState | None, cut: Cut, questions: Questions, method: Method | None
) -> Experiment:
    """An experiment from a user's arguments, which are checked."""
    check_model(model)
    if state is not None:
        check_pair(model, state)
    check_method(method)
    side, _ = model.lattice.sides(cut)
    method = dataclasses.replace(method or Exact(), _account="")
    probe: Probe = "propagator" if state is None else "state"
    cut = len(side) if side[-1] == len(side) - 1 else side
    return Experiment(
        model,
        state,
        cut,
        questions,
        method,
        probe,
        raises_digits=getattr(method, "digits", None) is None,
    )


def planned(
    experiment: Experiment, drive: Drive | Family | ArrayLike, *, is_free: bool
) -> Experiment:
    """The experiment by the method of `plan`. Unless it `is_free`, that is of the kind that it
    has."""
    if not isinstance(drive, Family):
        drive = recorded(as_drive(drive, len(experiment.model.controls)))
    if not is_known((experiment.model, experiment.start, drive)):
        raise TypeError(
            "A method cannot be planned for numbers that jit or vmap trace. Call plan() outside, "
            "for a typical drive or a family, and pass its result as method=."
        )

    def choose(model: Model, start: BoundedState | None, drive: Drive | Family) -> Experiment:
        is_same = not is_traced((experiment.model, experiment.start))
        own = (
            experiment
            if is_same
            else dataclasses.replace(experiment, model=model, start=start, _programs={})
        )
        survey = (
            Survey.of_family(drive, gradients=True)
            if isinstance(drive, Family)
            else Survey.of_drive(drive, gradients=True)
        )
        choice = cheapest(own, survey, _resolving, is_free=is_free)
        method = _with_account(choice, survey)
        return experiment.by(method)

    return eagerly(choose, experiment.model, experiment.start, drive)


class Choice(NamedTuple):
    """An experiment by the chosen method, before and after it was sized, and why that was
    chosen."""

    unsized: Experiment
    sized: Experiment
    reason: str


Sizing = Callable[[Experiment, Survey], Experiment]


def fitted(experiment: Experiment, survey: Survey) -> Experiment:
    """The experiment with the window or the bond that resolves its questions."""
    return experiment.method._fitted(experiment, survey)


def for_search(experiment: Experiment, survey: Survey) -> Experiment:
    """The experiment with the window or the bond that is enough to lead a search."""
    return experiment.method._for_search(experiment, survey)


def _resolving(experiment: Experiment, survey: Survey) -> Experiment:
    """`fitted`, and at the precision that the questions need."""
    experiment = fitted(experiment, survey)
    if not experiment._may_raise_digits:
        return experiment
    if len(survey.drives) > 1:
        return experiment.settled_for_most(survey.drives)
    return experiment.settled(survey.drives[0])[0]


def checked(experiment: Experiment, *, gradients: bool) -> Experiment:
    """The experiment at its first precision. It raises if its method cannot serve it."""
    experiment = experiment.at_first_digits()
    experiment.method._require(experiment.request)
    if experiment.method._is_sized:
        _ = experiment.n_values
        if gradients:
            experiment.require_gradient_memory()
    return experiment


def _whole_if_it_fits(experiment: Experiment, *, gradients: bool) -> Experiment:
    """`checked`, for an exact state that nobody asked for. It has to fit without its symmetries.

    One that fits only with them takes minutes to list, and its spectrum needs all its basis states.
    """
    method = experiment.method
    if (
        isinstance(method, Exact)
        and experiment.task is Task.STATE
        and isinstance(experiment.start, State)
    ):
        space = method._space(experiment, products=0)
        if space.dim > _FITS_ANYWHERE:
            plain = Exact(method.digits, space if isinstance(space, Sector) else "off")
            checked(experiment.by(plain), gradients=gradients)
    return checked(experiment, gradients=gradients)


def whole_or_light_cone(experiment: Experiment, cone: LightCone, *, gradients: bool) -> Experiment:
    """The choice of a config that names no method: the whole state whenever it fits."""
    try:
        return _whole_if_it_fits(experiment, gradients=gradients)
    except MemoryError as error:
        too_large = _first_sentence(error)
    try:
        cone._require(experiment.request)
    except TypeError as refusal:
        raise MemoryError(f"{too_large}. {refusal}") from None
    experiment.report(
        f"An exact state of {experiment.model.lattice.size} sites does not fit in memory."
    )
    return checked(experiment.by(cone), gradients=gradients)


def _first_sentence(error: Exception) -> str:
    """The cause of a refusal, without its cure."""
    return str(error).partition(". ")[0].rstrip(".")


def cheapest(experiment: Experiment, survey: Survey, sizing: Sizing, *, is_free: bool) -> Choice:
    """The cheapest method that `sizing` succeeds with. Unless it `is_free`, only its own is
    tried."""
    if not is_free:
        unsized = checked(experiment, gradients=True)
        return Choice(unsized, sizing(unsized, survey), "it was asked for")
    failures, whole = [], None
    try:
        whole = _whole_if_it_fits(experiment.by(Exact()), gradients=True)
    except (MemoryError, TypeError) as error:
        is_memory = isinstance(error, MemoryError)
        failures.append(
            "an exact state does not " + ("fit in memory" if is_memory else "serve this start")
        )
    if whole is not None and whole.gradient_bytes <= _SMALL:
        return Choice(whole, sizing(whole, survey), "the whole state is small")
    # An MPS has a larger floor than an exact state, so it is the last resort.
    for method in (LightCone(),) if whole else (LightCone(), Tensor()):
        need = method._need(experiment.request)
        if not supports(method.abilities, need.task, need.features):
            continue
        try:
            unsized = checked(experiment.by(method), gradients=True)
            sized = sizing(unsized, survey)
        except (ValueError, MemoryError) as error:
            failures.append(_first_sentence(error))
            continue
        if whole is None:
            return _or_an_mps(Choice(unsized, sized, "; ".join(failures)), survey, sizing)
        if 4 * sized.gradient_bytes <= whole.gradient_bytes:
            return Choice(unsized, sized, "a window is far smaller than the whole state")
    if whole is not None:
        return Choice(whole, sizing(whole, survey), "no smaller window serves")
    reasons = "; ".join(x[0].lower() + x[1:] for x in failures)
    raise OutOfReach(
        f"No method resolves {', '.join(experiment.questions.labels)} here: {reasons}. Shorten the "
        "time or ask for less depth, or choose a method yourself, with certified=False if need be."
    )


def _or_an_mps(choice: Choice, survey: Survey, sizing: Sizing) -> Choice:
    """Long couplings on a chain soon need a very large window, where a small bond still serves."""
    experiment, model = choice.sized, choice.sized.model
    is_large = experiment.method._state_bytes(experiment) > 16 * _FITS_ANYWHERE
    is_chain = len(model.lattice.shape) == 1 and range_of(model) > _SHORT_RANGE
    if not (isinstance(experiment.method, LightCone) and is_large and is_chain):
        return choice
    try:
        unsized = checked(choice.unsized.by(Tensor()), gradients=True)
        return Choice(unsized, sizing(unsized, survey), f"{choice.reason}; a window would be large")
    except (TypeError, ValueError, MemoryError):
        return choice


def _with_account(choice: Choice, survey: Survey) -> Method:
    """The method, with what it prints. It warns of the questions that are left open."""
    experiment, labels = choice.sized, np.array(choice.sized.questions.labels)
    resolved = np.mean([experiment.read(drive).resolved for drive in survey.drives], axis=0) >= 0.5
    precision = "double precision" if experiment.digits is None else f"{experiment.digits} digits"
    means = precision if experiment.space else f"this size at {precision}"
    verb = "resolve" if experiment.space and experiment.digits else "resolves"
    outcome = [f"{means} {verb} {', '.join(labels[resolved])}"] * bool(resolved.any())
    if not resolved.all():
        outcome.append(words := f"the floor may change {', '.join(labels[~resolved])}")
        warn(
            f"The best method is {experiment.method}, and {words}. The values there may be exact "
            "zeros.",
            PrecisionWarning,
        )
    cost = experiment.method._cost(experiment, survey)
    account = f"\n  reason: {choice.reason}, and {', but '.join(outcome)}\n  cost: {cost}"
    return dataclasses.replace(experiment.method, _account=account)
