"""Checks on input that work both eagerly and under JAX's transformations.

Nothing here calls back to the host, so that compiled programs stay exportable. A check raises
when it can see the values; when they are traced, the caller poisons its result with NaN instead.
"""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import psutil
from jaxtyping import Array


class PrecisionError(ValueError):
    """The answer would rest on values beneath the noise floor."""


class PrecisionWarning(UserWarning):
    """The answer leaves out values beneath the noise floor that could change it."""


def known(x: Any) -> np.ndarray | None:
    """The value of `x`, or None while it is traced by `jit` or `vmap`."""
    if isinstance(x, jax.core.Tracer):
        x = x.to_concrete_value()
    return None if x is None else np.asarray(x)


def is_traced(tree: Any) -> bool:
    """Whether some transformation of JAX is following any leaf of `tree`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def numbers(x: Any, name: str, *, real: bool = False) -> Array:
    """`x` as a finite float64 or complex128 array; known values stay known inside `jit`."""
    try:
        array: Any = jnp.asarray(x) if is_traced(x) else np.asarray(x)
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
        return jnp.asarray(x if isinstance(x, jax.Array) else array, dtype)


def integer(x: Any, name: str, low: int, high: int | None = None) -> int:
    """`x` as a Python integer in [low, high]."""
    try:
        if isinstance(x, bool):
            raise TypeError
        value = operator.index(x)
    except TypeError:
        raise TypeError(f"{name} must be a plain integer, got {x!r}.") from None
    if value < low or (high is not None and value > high):
        span = f"at least {low}" if high is None else f"between {low} and {high}"
        raise ValueError(f"{name} must be {span}, got {value}.")
    return value


def memory() -> int:
    """Bytes that the default device can hold."""
    stats = jax.local_devices()[0].memory_stats()
    return int((stats or {}).get("bytes_limit", 0)) or psutil.virtual_memory().total


def require_memory(size: float, what: str, cure: str) -> None:
    """Refuse work of `size` bytes that cannot fit, before any of it is allocated."""
    if size > memory():
        estimate = f"about {size / 2**30:.3g}" if size < 1e300 else "over 1e290"
        raise MemoryError(
            f"{what} needs {estimate} GiB of memory, and this device has "
            f"{memory() / 2**30:.3g} GiB. {cure}"
        )


def positive(x: Any, name: str) -> Array:
    """`x` as one real number above zero."""
    checked = numbers(x, name, real=True)
    if checked.ndim or ((value := known(checked)) is not None and value <= 0):
        raise ValueError(f"{name} must be one number above zero, got {x}.")
    return checked
