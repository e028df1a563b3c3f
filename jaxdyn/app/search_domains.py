"""From a config to what its search runs over: a family of drives, and numbers of the model."""

import dataclasses
import re
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import ArrayLike

from jaxdyn.app.config import DriveSection, FreeNumbers
from jaxdyn.app.key_paths import value_at, with_value
from jaxdyn.app.problem import Problem, at_key
from jaxdyn.drives import families
from jaxdyn.drives.domains import Domain, box
from jaxdyn.drives.family import Family

# For each family: the key that sets its size, and the other keys that it takes.
_FAMILY_KEYS = {
    "piecewise": ("intervals", "free_times", "slew", "energy"),
    "bang_bang": ("switches",),
    "fourier": ("bandwidth", "slew", "energy"),
    "chebyshev": ("degree", "slew", "energy"),
    "spline": ("intervals", "slew", "energy"),
}
_OF_ANY_FAMILY = ("duration", "bounds", "ends", "joint")
_MAY_BE_FREE = re.compile(r"model\.((terms|jumps)\[\d+\]\.strength|parameters\.\w+|angles)")


def _ends_and_joint(drive: DriveSection, controls: list[str]) -> dict[str, object]:
    """Those two arguments of a family, with numbers in place of the controls' names."""
    ends, joint = drive.ends, drive.joint or []
    named = {"ends": list(ends) if isinstance(ends, dict) else []}
    for key, names in (named | {"joint": [x for limit in joint for x in limit.controls]}).items():
        if unknown := [name for name in names if name not in controls]:
            raise ValueError(f'drive.{key} names "{unknown[0]}", but the controls are {controls}.')
    return {
        "ends": [ends.get(name) for name in controls] if isinstance(ends, dict) else ends,
        "joint": [([controls.index(name) for name in x.controls], x.limit) for x in joint],
    }


def family_of(problem: Problem) -> Family:
    """The drives to search."""
    drive = problem.config.drive
    if not problem.controls:
        raise ValueError(
            'No term has a control, so there is nothing to optimise. Add control = "name".'
        )
    size, *options = _FAMILY_KEYS[drive.family]
    if unused := drive.model_fields_set - {*_OF_ANY_FAMILY, "family", size, *options}:
        raise ValueError(
            f'optimize does not use drive.{min(unused)} with family = "{drive.family}". It '
            f"takes {', '.join([*_OF_ANY_FAMILY, size, *options])}."
        )
    for key in ("duration", size):
        if getattr(drive, key) is None:
            raise ValueError(f'drive.{key} is missing. The family "{drive.family}" needs it.')
    bounds, keywords = problem.bounds(), {key: getattr(drive, key) for key in options}
    keywords |= _ends_and_joint(drive, problem.controls)
    with at_key("drive"):
        return getattr(families, drive.family)(
            getattr(drive, size), drive.duration, bounds, **keywords
        )


def boxes_of(problem: Problem, free: Sequence[FreeNumbers]) -> dict[str, Domain]:
    """A box for each number of the model that is searched, by its key."""
    boxes, ground = dict[str, Domain](), problem.config.model.ground
    for i, entry in enumerate(free):
        with at_key(f"optimize.free[{i}]"):
            if not _MAY_BE_FREE.fullmatch(entry.key) or entry.key in boxes:
                raise ValueError(
                    f'"{entry.key}" cannot be searched, or is named twice. Name model.terms[i].'
                    "strength, model.jumps[i].strength, model.parameters.NAME or model.angles."
                )
            written = np.asarray(value_at(problem.config, entry.key))
            if written.dtype.kind not in "if":
                raise ValueError(f"Give {entry.key} a real value too, by which to plan the method.")
            if (ground or problem.config.model.initial == "ground") and not (
                ground and ground.terms
            ):
                raise ValueError(
                    "The start is the ground state of a model that would change. Give it terms of "
                    "its own, as model.ground.terms."
                )
            low, high, _ = np.broadcast_arrays(entry.low, entry.high, written)
            boxes[entry.key] = box(low, high)
            # The model itself knows which shapes it can take.
            at_numbers(problem, {entry.key: written + 0 * low}).start_if_any()
    return boxes


def at_numbers(problem: Problem, numbers: Mapping[str, ArrayLike]) -> Problem:
    """The problem with these values, which may be traced, at their keys."""
    config = problem.config
    for key, value in numbers.items():
        config = with_value(config, key, value)
    varied = Problem.of(config, problem.folder)
    start = None if "model.angles" in numbers else problem.start_if_any()
    return dataclasses.replace(varied, known_start=start)
