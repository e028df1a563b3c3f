"""The optional C++ kernel for the CPU: loading it, and choosing between it and pure JAX."""

import ctypes
import functools
import os
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxdyn.support import machine
from jaxdyn.support.checks import warn
from jaxdyn.support.pytrees import Tree

_PATH = Path(__file__).parents[1] / "_kernel.so"
_TARGETS = (
    "propagate",
    "pull_back",
    "polynomial",
    "series",
    "series_pull_back",
    "multiply",
    "matmul",
    "product",
    "qr",
    "krylov",
)


def _notice(cause: str, cure: str) -> None:
    if machine.device().platform == "cpu":
        warn(
            f"jaxdyn is using its slower pure-JAX kernel: {cause}. {cure}, or set "
            "JAXDYN_KERNEL=jax to silence this notice."
        )


@functools.cache
def _library() -> ctypes.CDLL | None:
    if os.environ.get("JAXDYN_KERNEL") in ("jax", "gpu"):
        return None
    if not _PATH.exists():
        _notice("its C++ kernel was not built", "Reinstall it with GCC or Clang at hand")
        return None
    try:
        library = ctypes.CDLL(str(_PATH))
        # With the backend running, a kernel that this jaxlib cannot call fails here and not later.
        jax.devices("cpu")
        for name in (f"jaxdyn_{target}" for target in _TARGETS):
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(library, name)), "cpu")
    except (OSError, RuntimeError, AttributeError) as error:
        _notice(
            f"its C++ kernel does not load under JAX {jax.__version__} ({error})",
            "Build it against this JAX, by installing setuptools and then jaxdyn with pip's "
            "--no-build-isolation --no-cache-dir",
        )
        return None
    library.jaxdyn_instructions.restype = ctypes.c_char_p
    return library


def available() -> bool:
    """Whether the C++ kernel can be used. The first call gives notice if it cannot."""
    return _library() is not None


def gpu_form() -> bool:
    """Whether a CPU is to run all that a GPU would, its SVD too, as the tests of that form ask."""
    return os.environ.get("JAXDYN_KERNEL") == "gpu"


def description() -> str:
    """The kernel that runs on the CPU, in words."""
    library = _library()
    if library is None:
        return "pure JAX"
    return f"C++ ({library.jaxdyn_instructions().decode()}, {_threads()} threads)"


def _threads() -> int:
    given = os.environ.get("JAXDYN_THREADS", "").strip()
    if given and not given.lstrip("+-").isdecimal():
        raise ValueError(
            f"JAXDYN_THREADS must be a whole number, got {given!r}. Or leave it unset."
        )
    return max(int(given), 1) if given else machine.cores()


def on_cpu(
    kernel: Callable[..., Tree] | None, reference: Callable[..., Tree], *args: Array
) -> Tree:
    """`kernel(*args)` on a CPU; `reference(*args)` on other devices and for tangents."""
    if kernel is None or not available():
        return reference(*args)
    chosen = jax.custom_jvp(lambda *xs: lax.platform_dependent(*xs, cpu=kernel, default=reference))
    chosen.defjvp(lambda primals, tangents: jax.jvp(reference, primals, tangents))
    return chosen(*args)


def call(
    target: str, results: PyTree[Array | jax.ShapeDtypeStruct], *args: Array, **flags: object
) -> PyTree[Array]:
    """Run an entry point of kernel/kernel.cc, whose outputs are shaped like `results`."""
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), results)
    function = jax.ffi.ffi_call(f"jaxdyn_{target}", shapes, vmap_method="broadcast_all")
    return function(*args, threads=np.int64(_threads()), **flags)


_LENDERS: weakref.WeakSet[object] = weakref.WeakSet()


def lend(owner: object, key: int, sizes: Sequence[int], arrays: Sequence[np.ndarray]) -> None:
    """Let the kernel read these arrays while `owner` lives. It is `Lent` in kernel/neighbours.h."""
    if (library := _library()) is None or owner in _LENDERS:
        return
    fields = np.array([*sizes, *(x.ctypes.data for x in arrays)], np.int64)
    if not library.jaxdyn_lend(ctypes.c_int64(key), ctypes.c_void_p(fields.ctypes.data)):
        raise MemoryError("jaxdyn ran out of memory for its tables. Use fewer sites.")
    _LENDERS.add(owner)

    def forget() -> None:
        library.jaxdyn_forget(ctypes.c_int64(key), ctypes.c_void_p(arrays[0].ctypes.data))

    weakref.finalize(owner, forget)
