"""What this process may use: its device, its memory and its cores, under every limit set on it."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import psutil

from jaxdyn.support import unstable

_PROC = Path("/proc/self")
# The address space that compiling takes, for its threads and their heaps.
_RESERVE = 2**28


def device() -> jax.Device:
    """The device on which new arrays are placed."""
    chosen = unstable.default_device()
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


@functools.cache
def _control_groups() -> list[Path]:
    """The folders of this process's control groups and of their ancestors, in either version."""
    try:
        groups, mounts = ((_PROC / x).read_text().splitlines() for x in ("cgroup", "mountinfo"))
    except OSError:
        return []
    folders = []
    for fields in map(str.split, mounts):
        root, mount, kind, options = fields[3], Path(fields[4]), fields[-3], fields[-1].split(",")
        for _, controllers, path in (line.split(":", 2) for line in groups):
            named = {"memory", "cpu"}.intersection(controllers.split(","), options)
            if (kind == "cgroup" and named) or (kind == "cgroup2" and not controllers):
                # A container sees its own group as the top of the mount.
                inner = Path(path).relative_to(root) if Path(path).is_relative_to(root) else Path()
                folders += [mount / part for part in (inner, *inner.parents)]
    return folders


def _limits(*names: str) -> Iterator[list[int]]:
    """The numbers in these files, for each control group in which they set a limit."""
    for folder in _control_groups():
        with contextlib.suppress(OSError, ValueError):
            found = [int(word) for name in names for word in (folder / name).read_text().split()]
            if min(found) > 0:
                yield found


def host_memory() -> int:
    """Bytes that new work can have on the host. What is in use counts against a limit."""
    process, room = psutil.Process(), [psutil.virtual_memory().total]
    used = process.memory_info()
    for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
        room += [limit - used.rss for (limit,) in _limits(name)]
    if psutil.LINUX:
        for resource, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
                room.append(limit - taken - _RESERVE)
    return max(min(room), 0)


def device_memory() -> int:
    """Bytes that new work can have on the chosen device."""
    return int((device().memory_stats() or {}).get("bytes_limit", 0)) or host_memory()


def cores() -> int:
    """The cores that this process can keep busy."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = (*_limits("cpu.max"), *_limits("cpu.cfs_quota_us", "cpu.cfs_period_us"))
    # Threads beyond a quota would use it up by spinning.
    return max(min([count or 1, *(math.floor(time / period) for time, period in quotas)]), 1)


def device_mesh() -> jax.sharding.Mesh:
    """Every device of every process, of the kind that is the default, along one axis."""
    return jax.sharding.Mesh(np.array(jax.devices(device().platform)), ("devices",))


def largest_chunk() -> int:
    """The most members that are worth taking at once. A GPU needs thousands to be kept busy."""
    return 32 if device().platform == "cpu" else 4096
