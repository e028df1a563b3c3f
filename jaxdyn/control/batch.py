"""One function over many inputs: in chunks that fit memory, on every device of every process."""

import importlib
from collections.abc import Callable, Hashable, Iterator
from typing import Generic, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl
from jaxtyping import ArrayLike, PyTree

from jaxdyn.support import machine, unstable
from jaxdyn.support.checks import AnyArray, integer
from jaxdyn.support.machine import device_mesh, largest_chunk
from jaxdyn.support.progress import paced
from jaxdyn.support.pytrees import Tree

# The share of a device's memory that one chunk may take. The next is queued beside it.
_SHARE = 0.4
# Arrays that share their leading axis.
Batch: TypeAlias = PyTree[ArrayLike]


class Mapped(Generic[Tree]):
    """A function mapped over the leading axis of its inputs, whose results stay on the device."""

    def __init__(self, function: Callable[..., Tree], chunk: int | None):
        self._chunk = None if chunk is None else integer(chunk, "chunk", 1)
        self._mesh = mesh = device_mesh()
        self._split = jax.NamedSharding(mesh, jax.P(*mesh.axis_names))
        mapped, spec = jax.vmap(function), self._split.spec
        if mesh.size > 1:
            mapped = jax.shard_map(
                mapped, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False
            )
            self._compiled = jax.jit(mapped, out_shardings=jax.NamedSharding(mesh, jax.P()))
        else:
            self._compiled = jax.jit(mapped)
        # JAX takes its LAPACK from SciPy, which has to be loaded for its threads to be found.
        importlib.import_module("scipy.linalg")
        self._pools = threadpoolctl.ThreadpoolController()
        self._sizes: dict[Hashable, int] = {}

    def __call__(self, *inputs: Batch) -> Tree:
        first, *others = self.chunks(*inputs)
        return jax.tree.map(lambda *x: jnp.concatenate(x), first, *others) if others else first

    def chunks(self, *inputs: Batch, each: int | None = None) -> Iterator[Tree]:
        """The results, a chunk at a time. On a GPU none of them is waited for.

        With `each`, a device takes so many at a time, as in a program that is compiled already.
        """
        inputs = jax.tree.map(_local, inputs)
        sizes = {len(x) if x.ndim else 0 for x in jax.tree.leaves(inputs)}
        if len(sizes) != 1 or 0 in sizes:
            raise ValueError(
                f"All inputs need one leading batch axis, not empty; got sizes {sizes}."
            )
        total = sizes.pop()
        size = self._mesh.size * (each or self.chunk_for(*inputs))
        for first in range(0, total, size):
            # The members keep the cores busy, and idle BLAS threads would spin beside them.
            with self._pools.limit(limits=1 if size > 1 else None, user_api="blas"):
                outputs = self._compiled(*self._members(inputs, first, size))
                if machine.device().platform == "cpu":
                    jax.block_until_ready(outputs)
            outputs = jax.tree.map(_local, outputs)
            left = total - first
            yield outputs if left >= size else jax.tree.map(lambda x, n=left: x[:n], outputs)

    def _members(self, inputs: Batch, first: int, size: int) -> Batch:
        def taken(x: AnyArray) -> AnyArray:
            if size != len(x):
                # The last member fills up a short chunk, so that there is one shape to compile.
                x = x[np.minimum(np.arange(first, first + size), len(x) - 1)]
            if self._mesh.size == 1:
                return x
            return jax.make_array_from_callback(x.shape, self._split, x.__getitem__)

        return jax.tree.map(taken, inputs)

    def chunk_for(self, *inputs: Batch) -> int:
        """How many members of such inputs one device takes at a time."""
        leaves, tree = jax.tree.flatten(inputs)
        key = (tree, *((x.shape, x.dtype) for x in leaves))
        if key not in self._sizes:
            self._sizes[key] = self._fitting_chunk(inputs, len(leaves[0]))
        return self._sizes[key]

    def _fitting_chunk(self, inputs: Batch, total: int) -> int:
        """The compiler says how much memory a chunk takes."""
        devices, chunk = self._mesh.size, self._chunk or largest_chunk()
        while True:
            rounds = -(-total // (chunk * devices))
            chunk = -(-total // (rounds * devices))
            if self._chunk is not None or chunk == 1:
                return chunk
            members = jax.tree.map(
                lambda x, n=chunk * devices: jax.ShapeDtypeStruct(
                    (n, *x.shape[1:]), x.dtype, sharding=self._split if devices > 1 else None
                ),
                inputs,
            )
            use = self._compiled.lower(*members).compile().memory_analysis()
            assert use is not None
            need = use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes
            fits = int(chunk * _SHARE * machine.device_memory() / max(need, 1))
            if jax.process_count() > 1:
                fits = int(unstable.process_allgather(np.array(min(fits, chunk))).min())
            if fits >= chunk:
                return chunk
            chunk = max(fits, 1)


def _local(x: ArrayLike) -> AnyArray:
    """An array that this process holds whole, on its device if it is there already."""
    if not isinstance(x, jax.Array):
        return np.asarray(x)
    if len(x.devices()) == 1 or not x.is_fully_replicated:
        return x
    return x.addressable_data(0)


def batched(
    function: Callable[..., PyTree[ArrayLike]], *, chunk: int | None = None
) -> Callable[..., PyTree[np.ndarray]]:
    """Like `jax.jit(jax.vmap(function))`, for batches of any size, on every device.

    Args:
        function: A function of one member.
        chunk: The most members that one device takes at a time. By default as many as its memory
            holds, up to 32 on a CPU and 4,096 on a GPU.

    Returns:
        A function of whole batches, which gives NumPy arrays. Under `jax.distributed` every
        process passes the whole batch, and gets the same results.

    >>> batched(lambda x: x.sum(), chunk=2)(np.ones((3, 4))).tolist()
    [4.0, 4.0, 4.0]
    """
    mapped = Mapped(function, chunk)

    def run(*inputs: Batch) -> PyTree[np.ndarray]:
        results: list[PyTree[AnyArray]] = []
        total = max((len(x) for x in jax.tree.leaves(inputs) if np.ndim(x)), default=0)
        with paced("this batch", total) as advance:
            done = 0
            for outputs in mapped.chunks(*inputs):
                # A chunk is fetched only once the next is queued, so that the device never idles.
                results[-1:] = [*jax.device_get(results[-1:]), outputs]
                advance(done := done + max(map(len, jax.tree.leaves(outputs)), default=0))
        return jax.tree.map(lambda *parts: np.concatenate(parts), *results)

    return run
