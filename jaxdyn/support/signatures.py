"""Signatures that `help()` can show on a few lines."""

import inspect
import re
import types
from collections.abc import Iterable

from jaxtyping import ArrayLike

# What a union of many types is called in the source.
_NAMES = {inspect.formatannotation(ArrayLike).removeprefix("Union[").removesuffix("]"): "ArrayLike"}


class _Text(str):
    __repr__ = str.__str__


def _short(annotation: object) -> object:
    if annotation is inspect.Parameter.empty:
        return annotation
    text = inspect.formatannotation(annotation)
    for long, name in _NAMES.items():
        text = text.replace(long, name)
    text = re.sub(r"\b(?:[a-z_]\w*\.)+(?=\w)", "", text).replace("NoneType", "None")
    text = re.sub(r"Pulse(,| \|) Polynomial(,| \|) Smooth", "Drive", text)
    if text.startswith("Union[") and "[" not in text[6:]:
        text = text[6:-1].replace(", ", " | ")
    return _Text(text)


def shorten(things: Iterable[object]) -> None:
    """Give short names to the types in the signatures of these functions, classes and modules."""
    for thing in things:
        if isinstance(thing, types.ModuleType):
            shorten(getattr(thing, name) for name in thing.__all__)
        elif isinstance(thing, type):
            shorten(
                getattr(x, "method", x) for x in vars(thing).values() if not isinstance(x, type)
            )
        elif isinstance(thing, types.FunctionType) and thing.__module__.startswith("jaxdyn"):
            signature = inspect.signature(thing)
            thing.__signature__ = signature.replace(  # type: ignore[attr-defined]
                parameters=[
                    x.replace(annotation=_short(x.annotation))
                    for x in signature.parameters.values()
                ],
                return_annotation=_short(signature.return_annotation),
            )
