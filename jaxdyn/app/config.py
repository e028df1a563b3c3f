"""The config file: its keys, their types, and errors that name the key."""

import difflib
import json
import math
import re
import tomllib
from pathlib import Path
from typing import Annotated, Literal, cast, get_args

import pydantic
from pydantic import BaseModel, ConfigDict, Field

from jaxdyn.app.files.text import read_bytes, stream_of
from jaxdyn.app.files.times import Times
from jaxdyn.control.steps import MAX_BATCH, RATE, STEPS
from jaxdyn.drives.pulse import MAX_INTERVALS
from jaxdyn.methods.experiment import Probe
from jaxdyn.model.kinds import Kind
from jaxdyn.precision.fixed import MAX_DIGITS
from jaxdyn.spectra.spectrum import SOFT_WIDTH

Real = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Order = Annotated[float, Field(ge=0)]
Natural = Annotated[int, Field(ge=0, lt=2**62)]
Dimension = Annotated[int, Field(ge=2, le=4096)]
Count = Annotated[int, Field(ge=1, le=MAX_BATCH)]
# A complex number is written as text, such as "0.5-1j".
Number = Real | str
Pair = Annotated[list[Real], Field(min_length=2, max_length=2)]
Digits = Annotated[int, Field(ge=1, le=MAX_DIGITS)] | Literal["auto", "off"]
MethodName = Literal["auto", "exact", "lightcone", "mps"]
# The keys that say how a spectrum is found.
ROUTE_KEYS = {"probe", "digits", "method", "window", "bond", "tolerance", "error", "certified"}
# The one key that each objective takes.
OBJECTIVE_KEYS = {
    "log_tail": "rank",
    "renyi": "alpha",
    "soft_rank": "epsilon",
    "fidelity": "target",
    "observable": "observable",
    "gate": "gate",
}
MeasureName = Literal[
    "log_tail", "renyi", "soft_rank", "fidelity", "observable", "gate", "duration"
]
Reals = Real | list[Real] | list[list[Real]]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _suggest(cls, data: object) -> object:
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                close = difflib.get_close_matches(key.lower(), cls.model_fields, 1)
                hint = (
                    f'Did you mean "{close[0]}"?'
                    if close
                    else f"The keys are {', '.join(cls.model_fields)}."
                )
                raise ValueError(f'unknown key "{key}". {hint}')
        return data


class Jump(_Section):
    op: str | list[list[Number]]
    on: Literal["sites", "bonds"] | list[int | list[int]]
    strength: Number | list[Number] = 1.0


class Term(Jump):
    control: str | None = None


class Observable(Jump):
    name: str | None = None


class Loss(Jump):
    collective: str | None = None


class Numbers(_Section):
    up: Natural
    down: Natural


class Ground(_Section):
    controls: list[Real] | dict[str, Real] | None = None
    terms: list[Jump] | None = None
    sector: Natural | str | list[int] | Numbers | None = None
    bond: Count | None = None


class ModelSection(_Section):
    lattice: list[int]
    local_dim: Dimension | list[Dimension] = 2
    periodic: bool | list[bool] = False
    kind: Kind | list[Kind] | None = None
    initial: str | list[int] | list[list[Number]] | None = None
    angles: Pair | list[Pair] | None = None
    ground: Ground | None = None
    cut: int | list[int] | None = None
    name: str | None = None
    parameters: dict[str, Number | list[Number] | list[list[Real]]] | None = None
    terms: list[Term] = []
    jumps: list[Loss] = []

    @pydantic.model_validator(mode="after")
    def _has_terms(self) -> "ModelSection":
        if self.name is None and self.parameters is not None:
            raise ValueError('parameters need a named model. Add one, as in name = "rydberg".')
        if self.name is None and "terms" not in self.model_fields_set:
            raise ValueError('terms is missing. Add it, or a named model, as in name = "rydberg".')
        return self


class JointLimit(_Section):
    controls: list[str]
    limit: Positive


class DriveSection(_Section):
    duration: Positive | Pair | None = None
    intervals: Annotated[int, Field(ge=1, le=MAX_INTERVALS)] | None = None
    amplitudes: list[Real] | list[list[Real]] | None = None
    edges: list[Real] | None = None
    file: str | None = None
    times: Times | None = None
    repeat: Count | None = None
    bounds: Pair | list[Pair] | dict[str, Pair] | None = None
    family: Literal["piecewise", "bang_bang", "fourier", "chebyshev", "spline"] = "piecewise"
    free_times: bool = False
    switches: Natural | None = None
    bandwidth: Positive | None = None
    degree: Natural | None = None
    slew: Positive | list[Positive] | None = None
    energy: Positive | list[Positive] | None = None
    ends: Real | list[Real] | dict[str, Real] | None = None
    joint: list[JointLimit] | None = None


class MeasuredSection(_Section):
    """The keys of every job that takes a spectrum."""

    probe: Probe = "state"
    digits: Digits = "auto"
    width: Positive = SOFT_WIDTH
    method: MethodName | None = None
    window: Annotated[int, Field(ge=2, le=MAX_BATCH)] | None = None
    bond: Count | Literal["auto"] | None = None
    tolerance: Positive | None = None
    error: Positive | None = None
    certified: bool | None = None


class Robustness(_Section):
    samples: Count = 8
    gain: Annotated[Real, Field(ge=0)] = 0.0
    offset: Annotated[Real, Field(ge=0)] = 0.0
    disorder: list[Jump] = []
    quantile: Annotated[Real, Field(ge=0, le=1)] | None = None


class Constraint(_Section):
    measure: MeasureName
    at_least: Real | None = None
    at_most: Real | None = None
    rank: Natural | None = None
    alpha: Order | None = None
    epsilon: Positive | None = None
    target: str | list[Number] | list[list[Number]] | None = None
    observable: list[Jump] | None = None
    gate: list[list[Number]] | None = None
    subspace: list[str | Natural] | None = None

    @pydantic.model_validator(mode="after")
    def _has_a_limit(self) -> "Constraint":
        if self.at_least is None and self.at_most is None:
            raise ValueError("a constraint needs at_least or at_most. Add one.")
        if self.at_least is not None and self.at_most is not None and self.at_least > self.at_most:
            raise ValueError("at_least is above at_most. Change one.")
        return self


class FreeNumbers(_Section):
    key: str
    low: Reals
    high: Reals


class SweepSection(_Section):
    key: str
    values: Annotated[list[int | Real], Field(min_length=1, max_length=10_000)]


class OptimizeSection(MeasuredSection):
    objective: MeasureName = "log_tail"
    rank: Natural | None = None
    alpha: Order | None = None
    epsilon: Positive | None = None
    maximize: bool = True
    starts: Count = 32
    steps: Count = STEPS
    learning_rate: Positive = RATE
    seed: Natural = 0
    random: Annotated[int, Field(ge=0, le=MAX_BATCH)] | None = None
    total_variation: Annotated[Real, Field(ge=0)] = 0.0
    average: Robustness | None = None
    target: str | list[Number] | list[list[Number]] | None = None
    observable: list[Jump] | None = None
    optimizer: Literal["adam", "lbfgs"] | None = None
    polish: Annotated[int, Field(ge=0, le=MAX_BATCH)] | None = None
    converged: Positive | None = None
    initial: str | None = None
    gate: list[list[Number]] | None = None
    subspace: list[str | Natural] | None = None
    constraints: list[Constraint] | None = None
    free: list[FreeNumbers] | None = None
    filter: Positive | None = None
    baselines: bool | None = None
    sweep: SweepSection | None = None


class GradientSection(MeasuredSection):
    rank: Natural | list[Natural] = []
    alpha: Order | list[Order] = []
    epsilon: Positive | list[Positive] = []


class SpectrumSection(GradientSection):
    alpha: Order | list[Order] = [0.5, 1.0, 2.0, math.inf]
    random: Count | None = None
    distribution: Literal["uniform", "extremes"] = "uniform"
    seed: Natural = 0
    file: str | None = None
    times: Count | Annotated[list[Annotated[Real, Field(ge=0)]], Field(min_length=1)] | None = None
    cuts: Annotated[list[int], Field(min_length=1)] | Literal["all"] | None = None
    observables: list[Observable] | None = None
    shots: Count | None = None


class DecomposeSection(_Section):
    cuts: list[int]
    order: Natural | None = None
    error: Positive | None = None
    epsilon: Positive = 1e-6


class MpoSection(_Section):
    error: Positive = 1e-6
    norm: Literal["operator", "frobenius"] = "operator"
    method: Literal["auto", "degree"] = "auto"
    block: Count | None = None


class RunSection(_Section):
    device: Literal["auto", "cpu", "gpu", "tpu"] = "auto"
    chunk: Count | None = None
    figures: Literal["png", "pdf", "svg"] = "png"
    checkpoint_seconds: Annotated[Real, Field(ge=0)] = 2.0
    rate: Positive | None = None


class Config(_Section):
    """A whole config file. Each job reads `model`, `drive`, `run` and its own section."""

    model: ModelSection
    drive: DriveSection
    run: RunSection = RunSection()
    optimize: OptimizeSection | None = None
    spectrum: SpectrumSection | None = None
    gradient: GradientSection | None = None
    decompose: DecomposeSection | None = None
    mpo: MpoSection | None = None


def keys_of(job: str) -> str:
    """The sections that a job reads, with their keys and defaults, as a Markdown list."""
    lines = []
    for name in ("model", "drive", job, "run"):
        kind = Config.model_fields[name].annotation
        fields = cast(type[BaseModel], (get_args(kind) or [kind])[0]).model_fields.items()
        keys = (
            key
            + f"={json.dumps(x.default, default=str)}"
            * (not x.is_required() and x.default not in (None, []))
            for key, x in fields
        )
        lines.append(
            f"- `[{name}]`: " + ", ".join(f"`{key}`" for key in keys).replace("Infinity", "inf")
        )
    return "\n".join(lines)


def _describe(error: pydantic.ValidationError, data: object) -> str:
    """One line for each key at fault, with the complaints of all the types that it may have."""
    faults: dict[str, tuple[object, list[str]]] = {}
    for fault in error.errors():
        place, here = "", data
        for step in fault["loc"]:
            if isinstance(here, list) and isinstance(step, int):
                place, here = f"{place}[{step}]", here[step]
            elif isinstance(here, dict) and (step in here or fault["type"] == "missing"):
                place, here = f"{place}.{step}", here.get(step)
        text = re.sub("^(Value error, |Input )", "", fault["msg"])
        text = "is missing. Add it." if fault["type"] == "missing" else text
        shown = None if fault["type"] in ("missing", "value_error") else here
        faults.setdefault(place.lstrip("."), (shown, []))[1].append(text)
    lines = []
    for place, (value, texts) in faults.items():
        if value is None or not any(
            other.startswith((f"{place}[", f"{place}.")) for other in faults
        ):
            got = "" if value is None else f"; got {value!r:.60}."
            lines.append(f"{place or 'top level'}: {', or '.join(dict.fromkeys(texts))}{got}")
    return "\n  ".join(lines[:8])


def validated(config: Config) -> Config:
    """A config that was changed after it was read, checked again."""
    data = config.model_dump(exclude_unset=True, warnings=False)
    try:
        return Config.model_validate(data)
    except pydantic.ValidationError as error:
        raise ValueError(_describe(error, data)) from None


def read_config(path: Path) -> Config:
    """The checked content of a config file."""
    content = read_bytes(path)
    try:
        data = tomllib.loads(stream_of(content).read().rstrip("\x1a"))
        return Config.model_validate(data)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}.") from None
    except pydantic.ValidationError as error:
        raise ValueError(f"{path} has errors:\n  {_describe(error, data)}") from None
    except RecursionError:
        raise ValueError(f"{path} nests its lists too deeply.") from None
    except ValueError as error:
        raise ValueError(f"{path} {error}") from None
