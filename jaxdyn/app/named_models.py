"""The models that a config can ask for by name."""

import inspect
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jaxdyn import models
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Lattice
from jaxdyn.model.terms import Terms
from jaxdyn.support.checks import is_traced


class _Named(NamedTuple):
    """A function of `jaxdyn.models`, and what a config calls its controls."""

    build: Callable[..., Hamiltonian]
    controls: tuple[str, ...]


_MODELS = {
    "mixed_field_ising": _Named(models.mixed_field_ising, ("x",)),
    "exponential_couplings": _Named(models.exponential_couplings, ("x",)),
    "xxz": _Named(models.xxz, ("x",)),
    "rydberg": _Named(models.rydberg, ("omega", "delta")),
    "pxp": _Named(models.pxp, ("delta",)),
    "bose_hubbard": _Named(models.bose_hubbard, ("u",)),
    "fermi_hubbard": _Named(models.fermi_hubbard, ("u",)),
}


def named_parts(
    name: str, lattice: Lattice, parameters: Mapping[str, object]
) -> tuple[Lattice, dict[str | None, Terms]]:
    """The model's lattice, and its terms by the name of their control. The drift has None."""
    if name not in _MODELS:
        raise ValueError(f'there is no model "{name}". Choose from {", ".join(_MODELS)}.')
    build, controls = _MODELS[name]
    _, *known = inspect.signature(build).parameters
    if unknown := [key for key in parameters if key not in known]:
        raise ValueError(f'"{name}" has no parameter "{unknown[0]}". It takes {", ".join(known)}.')
    model = build(lattice, **{key: _array(key, x) for key, x in parameters.items()})
    return model.lattice, dict(zip((None, *controls), model.parts, strict=True))


def _array(key: str, given: object) -> object:
    try:
        return given if is_traced(given) else np.array(given)
    except ValueError:
        raise ValueError(f"the rows of {key} differ in length. Make them alike.") from None
