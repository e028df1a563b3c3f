"""Reading and replacing the value at a key of a config, such as model.terms[0].strength."""

import re
from collections.abc import Sequence

from pydantic import BaseModel

from jaxdyn.app.config import Config

Step = str | int


def steps_of(key: str) -> list[Step]:
    """The names and indices along a key."""
    if not re.fullmatch(r"\w+(\.\w+|\[\d+\])+", key):
        raise ValueError(f'"{key}" is no key. Write one as "model.terms[0].strength".')
    return [int(x) if x.isdigit() else x for x in re.findall(r"\w+", key)]


def _child(parent: object, step: Step, key: str) -> object:
    if isinstance(parent, BaseModel) and step in type(parent).model_fields:
        return getattr(parent, str(step))
    if isinstance(parent, list) and isinstance(step, int) and step < len(parent):
        return parent[step]
    if isinstance(parent, dict) and step in parent:
        return parent[step]
    raise ValueError(f'The config has no "{key}". Give that key a value, or check its spelling.')


def value_at(config: Config, key: str) -> object:
    """What the config has at a key, or None if it is left out."""
    here: object = config
    for step in steps_of(key):
        here = _child(here, step, key)
    return here


def with_value(config: Config, key: str, value: object) -> Config:
    """The config with another value at a key. That is not checked, and so may be traced."""

    def changed(parent: object, steps: Sequence[Step]) -> object:
        step, *rest = steps
        old = _child(parent, step, key)
        new = changed(old, rest) if rest else value
        if isinstance(parent, BaseModel):
            return parent.model_copy(update={str(step): new})
        if isinstance(parent, dict):
            return parent | {step: new}
        assert isinstance(parent, list)
        return [new if i == step else x for i, x in enumerate(parent)]

    result = changed(config, steps_of(key))
    assert isinstance(result, Config)
    return result
