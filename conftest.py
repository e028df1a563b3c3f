"""The examples in docstrings may use `jd`, `jax`, `jnp` and `np` without importing them."""

import contextlib
import ctypes
import gc
from pathlib import Path

import psutil
import pytest

# The bytes that a process may keep between two tests.
_MEMORY = 1700 * 2**20
_limit = [_MEMORY]


@pytest.fixture(autouse=True, scope="session")
def _names_in_examples(doctest_namespace):
    import jax
    import numpy

    import jaxdyn

    doctest_namespace.update(jd=jaxdyn, jax=jax, jnp=jax.numpy, np=numpy)


@pytest.fixture(autouse=True)
def _room_to_compile():
    """Compiled programs fill memory, and the 65,530 memory maps that Linux allows a process."""
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists():
        return
    if maps.read_bytes().count(b"\n") > 35_000 or psutil.Process().memory_info().rss > _limit[0]:
        import jax

        jax.clear_caches()
        gc.collect()
        with contextlib.suppress(AttributeError):
            ctypes.CDLL(None).malloc_trim(0)
        # What cannot be given back must not make every later test compile afresh.
        _limit[0] = max(_MEMORY, psutil.Process().memory_info().rss + _MEMORY // 5)
