"""The examples in docstrings may use `jd`, `jax`, `jnp` and `np` without importing them."""

import pytest


@pytest.fixture(autouse=True, scope="session")
def _names_in_examples(doctest_namespace):
    import jax
    import numpy

    import jaxdyn

    doctest_namespace.update(jd=jaxdyn, jax=jax, jnp=jax.numpy, np=numpy)
