"""Factorisations in double precision that neither give up nor hang."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jaxtyping import Array

from jaxdyn.precision.jacobi import jacobi_svd
from jaxdyn.support import native, unstable
from jaxdyn.support.pytrees import Tree
from jaxdyn.support.rules import Arrays, Rule

# Up to this size QR iteration costs little more, and leaves the BLAS threads asleep. Once woken,
# they spin on the kernel's cores for longer than the rest of such a gradient takes.
_QUIET_SIZE = 64
# Up to this size a GPU takes a whole batch at once. Its own solver does so only up to 32.
_BATCHED_SIZE = 256
# Sums of up to this many numbers round little, whatever the numbers.
_SHORT = 64
_BY_QR = lax.linalg.SvdAlgorithm.QR


def singly(factorise: Callable[[Array], Tree], matrix: Array) -> Tree:
    """`factorise(matrix)`, without a reverse pass. Under vmap a CPU takes one matrix at a time.

    No batch may reach LAPACK whole. JAX would share it out among its threads and wait for them,
    so that as many batches at once as there are cores would wait for ever.
    """
    in_turn = unstable.sequential_vmap(lambda x: factorise(x))
    return lax.platform_dependent(matrix, cpu=in_turn, default=factorise)


@jax.custom_jvp
def safe_eigh(matrix: Array) -> Arrays:
    """The ascending eigenvalues of a Hermitian matrix, and its eigenvectors."""
    return tuple(singly(jnp.linalg.eigh, matrix))


@safe_eigh.defjvp
def _(primals: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
    (matrix,), (moved,) = primals, tangents
    (values, basis), one = safe_eigh(matrix), jnp.eye(len(matrix))
    change = basis.conj().T @ ((moved + moved.conj().T) / 2) @ basis
    mixing = (1 - one) / (values[None] - values[:, None] + one) * change
    return (values, basis), (jnp.diagonal(change).real, basis @ mixing)


def safe_svd(matrix: Array) -> Arrays:
    """The thin SVD, by an algorithm of this device whose error is a few roundings of the norm."""
    return _Svd(vectors=True)((), (matrix,))


def safe_svdvals(matrix: Array) -> Array:
    """The values of `safe_svd` alone."""
    (values,) = _Svd(vectors=False)((), (matrix,))
    return values


@dataclasses.dataclass(frozen=True)
class _Svd(Rule):
    """A rule, so that only the form of the device at hand is traced. It has no derivatives."""

    vectors: bool
    lapack: bool = False

    def value(self, fixed: Arrays, inputs: Arrays) -> Arrays:
        return (_on_cpu if self.lapack else _on_gpu)(inputs[0], self.vectors)

    def pullback(self, *arguments: object) -> Arrays:  # type: ignore[override]
        raise NotImplementedError("Differentiate singular_values(), not the SVD itself.")

    def shapes(self, fixed: Arrays, inputs: Arrays) -> Sequence[jax.ShapeDtypeStruct]:
        (matrix,) = inputs
        (m, n), kind, size = matrix.shape, matrix.dtype, min(matrix.shape)
        values = jax.ShapeDtypeStruct((size,), np.dtype(float))
        u, vh = jax.ShapeDtypeStruct((m, size), kind), jax.ShapeDtypeStruct((size, n), kind)
        return (u, values, vh) if self.vectors else (values,)

    def on_cpu(self) -> Rule:
        return _Svd(self.vectors, not native.gpu_form())


def _svd(matrix: Array, vectors: bool, algorithm: lax.linalg.SvdAlgorithm | None) -> Arrays:
    stirred = _stirred(_stirred(matrix, 0, 1), 1, 1)
    if not vectors:
        return (
            lax.linalg.svd(stirred, full_matrices=False, compute_uv=False, algorithm=algorithm),
        )
    u, values, vh = lax.linalg.svd(
        stirred, full_matrices=False, compute_uv=True, algorithm=algorithm
    )
    return _stirred(u, 0, -1), values, _stirred(vh, 1, -1)


def _stirred(matrix: Array, axis: int, sign: int) -> Array:
    """`matrix` with its rows or columns rotated in pairs, each by another angle.

    A solver sums long rows from end to end. Where the entries are equal, as in |+…+>, all the
    roundings then point one way, and add up to thousands.
    """
    size = matrix.shape[axis]
    if size <= _SHORT:
        return matrix
    index = jnp.expand_dims(jnp.arange(size // 2), 1 - axis)
    cos, sin = (f(sign * (index * (5**0.5 - 1) / 2 % 1)) for f in (jnp.cos, jnp.sin))
    if jnp.iscomplexobj(matrix):
        sin *= jnp.exp(1j * index)
    a, b, odd = jnp.split(matrix, [size // 2, size // 2 * 2], axis)
    return jnp.concatenate([cos * a - sin.conj() * b, sin * a + cos * b, odd], axis)


def _on_gpu(matrix: Array, vectors: bool) -> Arrays:
    """QR iteration, or our own rotations under vmap. The solver's default is less accurate."""
    by_qr = functools.partial(_svd, vectors=vectors, algorithm=_BY_QR)
    if min(matrix.shape) > _BATCHED_SIZE:
        return by_qr(matrix)
    chosen = unstable.custom_vmap(lambda x: by_qr(x))

    @chosen.def_vmap
    def together(
        size: int, batched: list[bool], matrices: Array
    ) -> tuple[Arrays, tuple[bool, ...]]:
        found = jax.vmap(functools.partial(jacobi_svd, vectors=vectors))(matrices)
        return found, jax.tree.map(lambda _: True, found)

    return chosen(matrix)


def _on_cpu(matrix: Array, vectors: bool) -> Arrays:
    """As `singly`, where the device is already known."""
    return unstable.sequential_vmap(lambda x: _by_lapack(x, vectors))(matrix)


def _by_lapack(matrix: Array, vectors: bool) -> Arrays:
    """Where divide-and-conquer fails to converge, QR iteration takes over."""
    first = _svd(matrix, vectors, _BY_QR if vectors and max(matrix.shape) <= _QUIET_SIZE else None)
    failed = jnp.isnan(first[1 if vectors else 0]).any() & jnp.isfinite(matrix).all()
    return lax.cond(failed, lambda: _svd(matrix, vectors, _BY_QR), lambda: first)


def host_svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`safe_svd` in NumPy, for shapes that depend on the data."""
    try:
        return tuple(np.linalg.svd(matrix, full_matrices=False))  # type: ignore[return-value]
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
