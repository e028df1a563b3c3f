"""Keys of a config that a job accepts, but that do nothing as the other keys stand."""

from collections.abc import Iterator

from pydantic import BaseModel

from jaxdyn.app.config import OBJECTIVE_KEYS, Config, GradientSection, OptimizeSection

# The keys of [drive] that shape a search.
_OF_A_FAMILY = (
    "family",
    "free_times",
    "switches",
    "bandwidth",
    "degree",
    "slew",
    "energy",
    "ends",
    "joint",
)
_JOBS = ("optimize", "spectrum", "gradient", "decompose", "mpo")


def idle_keys(config: Config, job: str) -> list[str]:
    """A warning for each key that is given and has no effect on `job`."""
    warnings = []
    for place, reason in dict(_idle_if_given(config, job)).items():
        name, key = place.split(".")
        section: BaseModel | None = getattr(config, name)
        if section is not None and key in section.model_fields_set:
            warnings.append(f"Warning: {place} has no effect {reason}. Leave it out.")
    return warnings


def _idle_if_given(config: Config, job: str) -> Iterator[tuple[str, str]]:
    section = getattr(config, job)
    if job != "optimize":
        for key in _OF_A_FAMILY:
            yield f"drive.{key}", f"on {job}, since it shapes only the search of optimize"
    if isinstance(section, GradientSection | OptimizeSection) and section.epsilon in (None, []):
        yield f"{job}.width", "without epsilon"
    if isinstance(section, OptimizeSection):
        yield from _of_optimize(section)
    if job == "spectrum" and section is not None:
        if section.random is None and section.shots is None:
            yield "spectrum.seed", "without spectrum.random"
        if section.random is None:
            yield "spectrum.distribution", "without spectrum.random"
        if section.cuts is not None:
            yield "model.cut", "beside spectrum.cuts"
    # The keys below are shared, and may be there for the job of another section.
    if any(getattr(config, other) is not None for other in _JOBS if other != job):
        return
    if job != "optimize":
        yield "run.rate", "without a search"
    if job != "optimize" and getattr(section, "random", None) is None:
        yield "drive.bounds", "without a search or random drives"
    if job in ("decompose", "mpo") or getattr(section, "probe", None) == "propagator":
        yield "model.initial", "on a propagator"
        yield "model.ground", "on a propagator"
    if job in ("decompose", "mpo"):
        yield "model.cut", f"on {job}"


def _of_optimize(section: OptimizeSection) -> Iterator[tuple[str, str]]:
    for objective, key in (*OBJECTIVE_KEYS.items(), ("soft_rank", "width"), ("gate", "subspace")):
        if objective != section.objective:
            yield f"optimize.{key}", f'with objective = "{section.objective}"'
    if section.optimizer == "lbfgs":
        yield "optimize.learning_rate", 'with optimizer = "lbfgs"'
    if section.baselines is False:
        yield "optimize.random", "with baselines = false"
    average = section.average
    if average is not None and not (average.gain or average.offset or average.disorder):
        yield "optimize.average", "without gain, offset or disorder"
