"""Singular value decompositions in double precision that do not give up."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jaxtyping import Array

# Up to this size QR iteration costs little more, and leaves the BLAS threads asleep. Once woken,
# they spin on the kernel's cores for longer than the rest of such a gradient takes.
_QUIET_SIZE = 64


def safe_svd(matrix: Array, *, vectors: bool = True) -> Any:
    """The thin SVD. Where divide-and-conquer fails to converge, QR iteration takes over."""

    svd = functools.partial(lax.linalg.svd, full_matrices=False, compute_uv=vectors)
    default, by_qr = (
        functools.partial(svd, algorithm=x) for x in (None, lax.linalg.SvdAlgorithm.QR)
    )
    if vectors and max(matrix.shape[-2:]) <= _QUIET_SIZE:
        first = lax.platform_dependent(matrix, cpu=by_qr, default=default)
    else:
        first = default(matrix)

    def failed(carry: tuple[Any, Array]) -> Array:
        return carry[1] & jnp.isnan(carry[0][1] if vectors else carry[0]).any()

    def retry(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        # XLA would hoist, and always run, a retry that did not depend on the carry.
        return by_qr(jnp.where(carry[1], matrix, 0)), jnp.array(False)

    # Under vmap a conditional would run both branches; a loop runs only if some member needs it.
    return lax.while_loop(failed, retry, (first, jnp.isfinite(matrix).all()))[0]


def host_svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`safe_svd` in NumPy, for shapes that depend on the data."""
    try:
        return tuple(np.linalg.svd(matrix, full_matrices=False))  # type: ignore[return-value]
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
