"""Checks on input that work both eagerly and under JAX's transformations.

Nothing here calls back to the host, so that compiled programs stay exportable. A check raises
when it can see the values; when they are traced, the caller poisons its result with NaN instead.
"""

import operator
import sys
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import SupportsIndex, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxdyn.support import unstable
from jaxdyn.support.machine import device_memory, host_memory
from jaxdyn.support.pytrees import Tree

# An array on the host, where nothing compiles, or one that JAX may trace.
AnyArray = np.ndarray | Array
# The same, for a function whose result lies where its argument does.
SameArray = TypeVar("SameArray", np.ndarray, Array)

# Looking up the limits takes longer than work of this size does.
_NEGLIGIBLE_BYTES = 2**20
_LIBRARIES = ("jaxdyn", "jax", "equinox", "functools", "contextlib")


class PrecisionError(ValueError):
    """The answer would rest on values beneath the noise floor.

    >>> try:
    ...     jd.Spectrum([1.0, 1e-20], 1e-15).log_tail(1)
    ... except PrecisionError as error:
    ...     print("digits=" in str(error))
    True
    """


class PrecisionWarning(UserWarning):
    """The answer leaves out values beneath the noise floor that could change it.

    >>> with warnings.catch_warnings(action="ignore", category=PrecisionWarning):
    ...     print(jd.Spectrum([1.0, 1e-20], 1e-15).tail(1))
    0.0
    """


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Give a warning that points at the user's own line, however deep the call is."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def known(x: object) -> np.ndarray | None:
    """The value of `x`, or None while it is traced by `jit` or `vmap`."""
    x = unstable.concrete_value(x)
    return None if x is None else np.asarray(x)


def is_traced(tree: object) -> bool:
    """Whether some transformation of JAX is following any leaf of `tree`."""
    return any(map(unstable.is_tracer, jax.tree.leaves(tree)))


def runs_now(tree: object) -> bool:
    """Whether work on `tree` is done at once. It is not under `jit`, even if no leaf is traced."""
    return not is_traced((tree, jnp.zeros(())))


def numbers(x: object, name: str, *, real: bool = False) -> Array:
    """`x` as a finite float64 or complex128 array; known values stay known inside `jit`."""
    require_float64()
    try:
        array = jnp.asarray(x) if is_traced(x) else np.asarray(x)
        if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
            raise TypeError
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or an array of numbers, got {x!r}.") from None
    if real and jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real, got {array.dtype}.")
    value = known(array)
    if value is not None and not np.isfinite(value).all():
        index = np.argwhere(~np.isfinite(np.atleast_1d(value)))[0].tolist()
        where = f" at index {index}" if value.ndim else ""
        raise ValueError(f"{name} must be finite, but holds NaN or infinity{where}.")
    dtype = np.complex128 if jnp.iscomplexobj(array) else np.float64
    if is_traced(x):
        return jax.lax.convert_element_type(array, dtype)
    with jax.ensure_compile_time_eval():
        # JAX may share a NumPy array's memory, and the caller may go on to change it.
        return jnp.asarray(x if isinstance(x, jax.Array) else array.copy(), dtype)


def integer(x: object, name: str, low: int, high: int | None = None) -> int:
    """`x` as a Python integer in [low, high]."""
    try:
        if isinstance(x, bool) or not isinstance(x, SupportsIndex):
            raise TypeError
        value = operator.index(x)
    except TypeError:
        raise TypeError(f"{name} must be a plain integer, got {x!r}.") from None
    if value < low or (high is not None and value > high):
        span = f"at least {low}" if high is None else f"between {low} and {high}"
        raise ValueError(f"{name} must be {span}, got {value}.")
    return value


def require_memory(
    size: float, what: str, cure: str | Callable[[], str], *, host: bool = False
) -> None:
    """Refuse work of `size` bytes that cannot fit the device or `host`, before it allocates."""
    if size > _NEGLIGIBLE_BYTES and size > (room := host_memory() if host else device_memory()):
        estimate = f"about {size / 2**30:.3g}" if size < 1e300 else "over 1e290"
        raise MemoryError(
            f"{what} needs {estimate} GiB of memory, and this process can have "
            f"{room / 2**30:.3g} GiB {'on the host' if host else 'on its device'}. "
            + (cure if isinstance(cure, str) else cure())
        )


def require_float64() -> None:
    """Refuse to work where JAX would round every number to 32 bits."""
    if not unstable.float64_is_on():
        raise RuntimeError(
            "jaxdyn needs JAX's 64-bit mode, which was turned off after jaxdyn was imported. Call "
            'jax.config.update("jax_enable_x64", True), or work within jax.enable_x64(True).'
        )


def positive(x: object, name: str) -> Array:
    """`x` as one real number above zero."""
    checked = numbers(x, name, real=True)
    if checked.ndim or ((value := known(checked)) is not None and value <= 0):
        raise ValueError(f"{name} must be one number above zero, got {x}.")
    return checked


def is_known(tree: object) -> bool:
    """Whether every leaf has a value now, as it has under `grad` but not under `jit` or `vmap`."""
    return all(unstable.concrete_value(leaf) is not None for leaf in jax.tree.leaves(tree))


def eagerly(function: Callable[..., Tree], *arguments: object) -> Tree:
    """`function(*arguments)` without derivatives, and at once if the arguments are known."""
    if not is_known(arguments):
        return function(*lax.stop_gradient(arguments))
    with unstable.eval_context():
        return function(*jax.tree.map(unstable.concrete_value, arguments))


def on_host(x: AnyArray) -> AnyArray:
    """`x` as a NumPy array, on which nothing compiles, unless it is traced."""
    return x if is_traced(x) else np.asarray(x)


def array_module(*arrays: object) -> ModuleType:
    """NumPy if all the arrays are on the host, and otherwise `jax.numpy`."""
    return np if all(isinstance(x, np.ndarray | np.generic) for x in arrays) else jnp


def flag(x: object, name: str) -> bool:
    """`x`, which has to be True or False."""
    if not isinstance(x, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {x!r}.")
    return bool(x)
