"""A search as named arrays. Format 1 numbered its leaves, and format 2 names them."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxdyn.control.steps import Search

_PREFIX = "search/"


def _name_of(path: jax.tree_util.KeyPath) -> str:
    """Such as search/history. A state is named alike whether or not L-BFGS stands beside it."""
    name = jax.tree_util.keystr(path, simple=True, separator="/")
    return _PREFIX + name.replace("optimizer_state/first/", "optimizer_state/")


def arrays_of(search: Search) -> dict[str, object]:
    """The leaves of a search, by their names."""
    return {_name_of(path): leaf for path, leaf in jax.tree.leaves_with_path(search)}


def holds_a_search(arrays: Mapping[str, object]) -> bool:
    """Whether these arrays have a search, in either format."""
    return f"{_PREFIX}step" in arrays or f"{_PREFIX}0" in arrays


def restored(fresh: Search, saved: Mapping[str, np.ndarray]) -> Search:
    """`fresh` with its saved leaves. A search that had no polish lacks the memory of L-BFGS."""
    leaves, tree = jax.tree.flatten_with_path(fresh)
    names = [_name_of(path) for path, _ in leaves]
    if f"{_PREFIX}0" in saved:
        names = [f"{_PREFIX}{i}" for i in range(len(leaves))]
    elif lacking := [x for x in names if x not in saved and "/memory/" not in x]:
        raise ValueError(f"The checkpoint lacks {lacking[0]}. Start afresh, with --overwrite.")
    return jax.tree.unflatten(
        tree, [jnp.asarray(saved.get(x, leaf)) for x, (_, leaf) in zip(names, leaves, strict=True)]
    )
