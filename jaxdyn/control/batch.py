"""One function over many inputs: in chunks that fit memory, on every device of every process."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.linalg  # noqa: F401 (JAX takes its LAPACK from here)
import threadpoolctl
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding, PartitionSpec

from jaxdyn._checks import integer
from jaxdyn.model.states import device_mesh


def batched(function: Callable[..., Any], *, chunk: int = 32) -> Callable[..., Any]:
    """Like `jax.jit(jax.vmap(function))`, for batches of any size.

    Each device takes at most `chunk` members at a time. Under `jax.distributed` every process
    passes the whole batch. The results are NumPy arrays, the same in every process.

    >>> batched(lambda x: x.sum(), chunk=2)(np.ones((3, 4))).tolist()
    [4.0, 4.0, 4.0]
    """
    integer(chunk, "chunk", 1)
    mesh = device_mesh()
    split = PartitionSpec(*mesh.axis_names)
    mapped = jax.vmap(function)
    if mesh.size > 1:
        mapped = jax.shard_map(mapped, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    compiled, pools = jax.jit(mapped), threadpoolctl.ThreadpoolController()

    def place(x: np.ndarray) -> Any:
        if mesh.size == 1:
            return x
        return jax.make_array_from_callback(x.shape, NamedSharding(mesh, split), x.__getitem__)

    def fetch(x: jax.Array) -> np.ndarray:
        return np.asarray(
            x if x.is_fully_addressable else multihost_utils.process_allgather(x, True)
        )

    def run(*inputs: Any) -> Any:
        inputs = jax.tree.map(np.asarray, inputs)
        sizes = {len(x) if x.ndim else 0 for x in jax.tree.leaves(inputs)}
        if len(sizes) != 1 or 0 in sizes:
            raise ValueError(
                f"All inputs need one leading batch axis, not empty; got sizes {sizes}."
            )
        total = sizes.pop()
        rounds = -(-total // (chunk * mesh.size))
        size = mesh.size * -(-total // (rounds * mesh.size))
        results = []
        for first in range(0, total, size):
            # The last member fills up a short chunk, so that there is one shape to compile.
            index = np.minimum(np.arange(first, first + size), total - 1)
            # The members keep the cores busy, and idle BLAS threads would spin beside them.
            with pools.limit(limits=1 if size > 1 else None, user_api="blas"):
                outputs = compiled(*jax.tree.map(lambda x, i=index: place(x[i]), inputs))
                results.append(jax.tree.map(fetch, outputs))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:total], *results)

    return run
