"""From a section of a config to an `Experiment`, and what the jobs say of one."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxdyn.app.config import GradientSection, MethodName, OptimizeSection
from jaxdyn.app.problem import Problem
from jaxdyn.app.run import say
from jaxdyn.drives.drive import Drive
from jaxdyn.methods.exact import Exact
from jaxdyn.methods.experiment import Experiment
from jaxdyn.methods.light_cone import LightCone
from jaxdyn.methods.planning import checked, whole_or_light_cone
from jaxdyn.methods.questions import Questions
from jaxdyn.methods.tensor import Tensor
from jaxdyn.methods.top_level import top_population
from jaxdyn.model.terms import Terms
from jaxdyn.states.abilities import Task
from jaxdyn.states.measurable import leaves_means_open
from jaxdyn.support.checks import AnyArray
from jaxdyn.support.pytrees import Tree

Section = GradientSection | OptimizeSection
_IMPLIED: dict[str, MethodName] = {"window": "lightcone", "bond": "mps", "tolerance": "mps"}


def _method_name(section: Section) -> MethodName:
    name: MethodName = section.method or "auto"
    for key, own in _IMPLIED.items():
        if getattr(section, key) is not None:
            if name not in ("auto", own):
                raise ValueError(f'{key} belongs to method = "{own}", not "{name}". Remove one.')
            name = own
    if name == "mps" and section.bond is None and section.error is None:
        raise ValueError(
            'bond is missing. method = "mps" needs it, as in bond = 64 or bond = "auto", or else '
            "error."
        )
    if section.error is not None and (section.window or isinstance(section.bond, int)):
        raise ValueError("error chooses the window or the bond, which is given too. Remove one.")
    if name == "exact" and (section.error is not None or section.certified is not None):
        raise ValueError(
            'error and certified belong to method = "lightcone" or "mps". Remove them.'
        )
    return name


def experiment_for(
    problem: Problem, section: Section, *, gradients: bool, observables: Sequence[Terms] = ()
) -> Experiment:
    """The experiment that a section asks for. Its window or its bond may have yet to be fitted."""
    name, certified = _method_name(section), section.certified is not False
    digits = section.digits if isinstance(section.digits, int) else None
    if section.probe == "first_order" and problem.config.model.jumps:
        raise ValueError('probe = "first_order" needs a model without jumps.')
    if digits and (name == "mps" or section.probe == "propagator" or problem.config.model.jumps):
        raise ValueError(
            'digits needs a pure state: no jumps, no MPS, and a probe other than "propagator".'
        )
    if problem.model.lattice.size == 1 and any(
        x not in (None, []) for x in (section.rank, section.alpha, section.epsilon)
    ):
        raise ValueError("model.cut: one site has no cut, and so no spectrum. Use more sites.")
    experiment = Experiment(
        problem.model,
        None if section.probe == "propagator" else problem.start(),
        problem.brief_cut,
        Questions.of(section.rank, section.alpha, section.epsilon, section.width),
        Exact(digits),
        section.probe,
        tuple(observables),
        raises_digits=section.digits == "auto",
        report=say,
    )
    cone = LightCone(section.error, section.window, digits, certified)
    if name == "auto":
        return whole_or_light_cone(experiment, cone, gradients=gradients)
    bond = None if section.bond == "auto" else section.bond
    methods = {
        "exact": experiment.method,
        "lightcone": cone,
        "mps": Tensor(bond, section.error, section.tolerance, certified),
    }
    return checked(experiment.by(methods[name]), gradients=gradients)


def inherited(problem: Problem, kind: type[Tree], keys: set[str]) -> Tree:
    """For a config with no section of this kind, one that asks what `[optimize]` asks."""
    source = problem.config.optimize
    return kind(**source.model_dump(include=keys, exclude_none=True) if source else {})


def chunk_for(problem: Problem, experiment: Experiment, copies: int = 1) -> int:
    """How many drives a device takes at a time."""
    return problem.config.run.chunk or experiment.chunk(copies)


def symbols_of(experiment: Experiment) -> list[str]:
    """A name for each answer, in TeX."""
    return experiment.questions.symbols(experiment.task.copies > 1)


def summary_of(experiment: Experiment, drives: Sequence[Drive]) -> dict[str, object]:
    """What a job's summary says of the way to its answers. It warns if bosons are cut off."""
    method, top = experiment.method, top_population(experiment, drives)
    if top is not None and top.site is not None:
        say(
            f"Warning: the top level of site {top.site} holds a population of {top.known:.2g}, so "
            "the results depend on where the bosons are cut off. Raise model.local_dim."
        )
    # The charge is that of the sector in which double precision would hold the state.
    space = experiment.with_digits(None).space if experiment.task is Task.STATE else None
    return {
        "digits": experiment.digits,
        "method": method.config_name,
        "window": getattr(method, "width", None),
        "bond": getattr(method, "bond", None),
        "certified": getattr(method, "certified", True),
        "charge": getattr(space, "charge", None),
        "error_is_estimate": experiment.error_is_estimate,
        "operator_entanglement": experiment.task.copies > 1,
    } | ({} if top is None else {"top_population": top.largest})


def announce(experiment: Experiment, resolved: Bool[AnyArray, "*drives answers"]) -> list[str]:
    """Say which precision was used, and warn of the answers that it leaves open."""
    labels = experiment.questions.labels
    if experiment.task is Task.OPEN and labels:
        say(
            "The state is a density matrix, so its spectrum and measures are those of operator "
            "entanglement, not of a subsystem."
        )
    if experiment.digits is not None:
        say(f"Precision: digits = {experiment.digits}.")
    if not getattr(experiment.method, "certified", True):
        say("These answers are uncertified: they are those of the approximation itself.")
    flags = np.ravel(np.atleast_2d(resolved).all(axis=0))
    unresolved = [label for label, fine in zip(labels, flags, strict=False) if not fine]
    if unresolved:
        say(
            f"Warning: {', '.join(unresolved)} could be changed by values at or beneath the floor, "
            "which may be exact zeros. An answer that rests on them is left "
            f"empty.{experiment.method.cure}"
        )
    return unresolved


def open_means(
    experiment: Experiment, names: Sequence[str], error: Float[AnyArray, "*times"]
) -> list[str]:
    """`names`, after a warning, if states with this error leave their means open."""
    if not names or not leaves_means_open(np.asarray(error)).any():
        return []
    say(
        f"Warning: the state's error is up to {np.nanmax(error):.2g}, so {', '.join(names)} may be "
        f"off by twice that times its norm.{experiment.method.cure}"
    )
    return list(names)
