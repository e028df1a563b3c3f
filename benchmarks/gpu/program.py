"""Compiling for an A100 that is not there, and reading the optimised program."""

import collections
import functools
import math
import re
from dataclasses import dataclass, field

import jax
from jax.experimental import topologies

MEMORY = 85_100_068_864
_DEVICE = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": MEMORY,
    "memory_bandwidth": 2_039_040_000_000,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
_BYTES = {"c128": 16, "f64": 8, "s64": 8, "u64": 8, "pred": 1}
_LAUNCHES = ("fusion", "custom-call", "copy", "sort")
_TRAFFIC = ("all-gather", "all-reduce", "all-to-all", "collective-permute", "reduce-scatter")


@functools.cache
def mesh(devices: int) -> jax.sharding.Mesh:
    numbers = " ".join(f"{key}: {value}" for key, value in _DEVICE.items())
    config = (
        'platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-80GB" '
        f"gpu_device_info {{ cuda_compute_capability {{ major: 8 }} {numbers} }}"
    )
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=config, topology=f"1x1x{devices}"
    )
    return jax.sharding.Mesh(topology.devices, ("devices",))


def compiled(function, shape: tuple[int, ...], devices: int = 1):
    argument = jax.ShapeDtypeStruct(
        shape, float, sharding=jax.NamedSharding(mesh(devices), jax.P())
    )
    # Both of these would ask a real device.
    options = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_cub_radix_sort": False}
    return jax.jit(function).lower(argument).compile(options)


@dataclass
class Loop:
    """One turn of a loop for which the host waits, with all that it runs without waiting.

    `counts` has its launches, the passes and copies of a whole state among them, its applications
    of H, those that make a second image in the same launch, its calls of a solver, and the bytes
    that it receives from other devices.
    """

    counts: collections.Counter = field(default_factory=collections.Counter)
    inner: list["Loop"] = field(default_factory=list)
    largest_transfer: int = 0

    def walk(self):
        yield self
        for loop in self.inner:
            yield from loop.walk()

    def total(self, key: str) -> int:
        return sum(loop.counts[key] for loop in self.walk())


def _arrays(text: str) -> list[tuple[int, int]]:
    """The entries and the bytes of each array that is named."""
    found = re.findall(r"\b([a-z]+\d*)\[([\d,]*)\]", text)
    sizes = [math.prod(map(int, filter(None, dims.split(",")))) for _, dims in found]
    return [(n, n * _BYTES.get(kind, 4)) for n, (kind, _) in zip(sizes, found, strict=True)]


def read(program, amplitudes: int) -> Loop:
    """The loops of a program, in which a whole state or batch has this many amplitudes."""
    computations, lines = {}, []
    for line in program.as_text().splitlines():
        if header := re.match(r"(ENTRY )?%(\S+) \(", line):
            lines = computations[header[2]] = [line]
            if header[1]:
                top = header[2]
        elif line.startswith("  "):
            lines.append(line)

    def large(text: str) -> bool:
        return any(entries >= amplitudes for entries, _ in _arrays(text))

    def add(name: str, loop: Loop, times: int) -> Loop:
        for line in computations[name][1:]:
            if not (found := re.search(r" = (.*?) ([a-z][a-z-]*)\(%?", line)):
                continue
            result, kind = found.groups()
            callee = (re.search(r"(?:body|calls|to_apply)=%([\w.-]+)", line) or [None, None])[1]
            trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            if kind in ("call", "async-start") or (kind == "while" and trips):
                add(callee, loop, times * (int(trips[1]) if trips else 1))
            elif kind == "while":
                loop.inner.append(add(callee, Loop(), 1))
            elif kind == "conditional":
                names = re.findall(r"%([\w.-]+)", line.partition("computations={")[2].split("}")[0])
                loop.inner += [add(branch, Loop(), 1) for branch in names]
            elif kind.removesuffix("-start") in _TRAFFIC:
                size = max(size for _, size in _arrays(result))
                loop.counts["bytes"] += times * size
                loop.largest_transfer = max(loop.largest_transfer, size)
            elif kind in _LAUNCHES:
                body = computations[callee] if kind == "fusion" else [result]
                whole = large(body[0])
                loop.counts["launches"] += times
                loop.counts["copies" if kind == "copy" else "passes"] += times * whole
                loop.counts["solver calls"] += times * ("solver" in line.partition("metadata")[0])
                moves = (x for x in body if " reverse(" in x or (" gather(" in x and large(x)))
                applies = any("jit(apply_hops)" in x for x in moves)
                loop.counts["applications"] += times * applies
                images = sum(large(x) for x in re.findall(r"c128\[[\d,]*\]", result))
                loop.counts["second images"] += times * (applies and images > 1)
        return loop

    return add(top, Loop(), 1)
