"""Short forms of arrays and results."""

import jax
import numpy as np

from jaxdyn.support.checks import known


def brief(x: object, digits: int = 3, most: int = 3) -> str:
    """One number, or the first few of an array. A traced one has only a shape."""
    if not isinstance(x, jax.Array | np.ndarray | np.generic | float | int | complex):
        return "…"
    if (value := known(x)) is None:
        return "traced" + str(list(x.shape)) * bool(x.ndim)  # type: ignore[union-attr]
    value = value if value.imag.any() else value.real
    if not value.ndim:
        return f"{value.item():.{digits}g}"
    shown = [brief(row, digits, most) for row in value[: most if value.ndim == 1 else 2]]
    return f"[{', '.join(shown + ['…'] * (len(value) > len(shown)))}]"


def largest(x: object) -> str:
    """The largest of some bounds."""
    value = known(x) if isinstance(x, jax.Array | np.ndarray | float) else None
    return brief(x, 1) if value is None else f"{value.max(initial=0):.1g}"


def counted(count: int, noun: str) -> str:
    """A number with its noun."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def stack_of(bound: object) -> str:
    """The words for a stack, from one number for each of its members."""
    shape = getattr(bound, "shape", ())
    return f"stack of {'×'.join(map(str, shape))}, " * bool(shape)
