"""Product states, from labels, levels or vectors."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from jaxdyn.model.lattice import Lattice
from jaxdyn.spaces.full import Full
from jaxdyn.states.state import State, assemble_state
from jaxdyn.states.storage import Product
from jaxdyn.support.bound import exact_in
from jaxdyn.support.checks import is_traced, known, numbers


def product_state(
    lattice: Lattice, spec: str | Sequence[ArrayLike | Sequence[complex]] | ArrayLike
) -> State:
    """A product state, with each site normalised.

    `spec` is one label for all sites, a string with a label for each site, or a level or a vector
    for each site. A digit labels a basis state, and `+` and `-` are (|0> ± |1>)/√2.

    Args:
        lattice: The sites.
        spec: Labels; whole numbers, such as occupations, of shape (sites,); or an array of shape
            (sites, local_dim).

    Returns:
        A `State` that keeps its factors, and so can be of any size.

    >>> product_state(jd.Lattice((2,)), "01").vector.real.tolist()
    [0.0, 1.0, 0.0, 0.0]
    """
    n, dims, d = lattice.size, lattice.dims, max(lattice.dims)
    if isinstance(spec, str):
        if len(spec) not in (1, n):
            raise ValueError(
                f'"{spec}" has {len(spec)} labels. Give one, or one for each of {n} sites.'
            )
        pairs = zip(spec * (n // len(spec)), dims, strict=True)
        spec = np.stack([_labelled(label, own, d) for label, own in pairs])
    elif _are_levels(spec):
        spec = np.eye(d)[_checked_levels(np.asarray(spec), dims)]
    elif min(dims) < d:
        vectors = [numbers(x, "A product state") for x in spec] if np.iterable(spec) else []
        if [x.shape for x in vectors] != [(own,) for own in dims]:
            raise ValueError(
                f"A product state needs one vector for each site, of lengths {dims}; got shapes "
                f"{[x.shape for x in vectors]}."
            )
        with jax.ensure_compile_time_eval():
            spec = jnp.stack([jnp.pad(x, (0, d - len(x))) for x in vectors])
    factors = numbers(spec, "A product state")
    if factors.shape != (n, d):
        raise ValueError(
            f"A product state needs one vector for each site, shape {(n, d)}; got {factors.shape}."
        )
    with jax.ensure_compile_time_eval():
        norms = jnp.linalg.norm(factors, axis=1, keepdims=True)
        if (value := known(norms)) is not None and not value.all():
            raise ValueError(f"The vector of site {value.argmin()} is zero. Give a nonzero one.")
        storage = Product(Full(dims), factors.astype(complex) / norms)
    return assemble_state(lattice, exact_in("2-norm"), storage)


def _are_levels(spec: object) -> bool:
    if isinstance(spec, np.ndarray | jax.Array):
        return spec.ndim == 1 and spec.dtype.kind in "iu" and not is_traced(spec)
    return isinstance(spec, Sequence) and all(isinstance(x, int | np.integer) for x in spec)


def _checked_levels(levels: np.ndarray, dims: tuple[int, ...]) -> np.ndarray:
    if len(levels) != len(dims):
        raise ValueError(f"Give a level for each of {len(dims)} sites; got {len(levels)}.")
    for site in np.flatnonzero((levels < 0) | (levels >= dims)):
        raise ValueError(
            f"Site {site} has the levels 0 to {dims[site] - 1}; got {levels[site]}. Choose one of "
            "them, or raise local_dim."
        )
    return levels


@functools.cache
def _labelled(label: str, local_dim: int, length: int) -> np.ndarray:
    basis = np.eye(min(local_dim, 10), length)
    vectors = {str(i): row for i, row in enumerate(basis)}
    vectors |= {"+": basis[0] + basis[1], "-": basis[0] - basis[1]}
    if label not in vectors:
        raise ValueError(f'Unknown state label "{label}". Use one of {" ".join(vectors)}.')
    return vectors[label]


def factors_of(state: object) -> Complex[Array, "sites d"] | None:
    """The vector of each site, padded with zeros, if `state` was made as a product."""
    storage = getattr(state, "_storage", None)
    return storage.factors if isinstance(storage, Product) else None
