"""The examples in docstrings may use `jd`, `jax`, `jnp` and `np` without importing them."""

import gc
from pathlib import Path

import pytest


@pytest.fixture(autouse=True, scope="session")
def _names_in_examples(doctest_namespace):
    import jax
    import numpy

    import jaxdyn

    doctest_namespace.update(jd=jaxdyn, jax=jax, jnp=jax.numpy, np=numpy)


@pytest.fixture(autouse=True)
def _room_to_compile():
    """Linux allows a process 65,530 memory maps, and each compiled program takes some."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        import jax

        jax.clear_caches()
        gc.collect()
