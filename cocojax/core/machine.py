"""The cores and memory that a container's or a job's limits leave."""

import contextlib
import functools
import math
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath

import psutil

_MEMBERSHIPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# The address space is counted in such steps, so that plans do not change with each allocation.
_STEP_BYTES = 2**27


def available_cores() -> int:
    """The cores that the process may run on, or fewer if a quota would not keep them busy."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    return min([cores, *_core_quotas()])


def host_memory() -> int:
    """The bytes of memory that the process may use."""
    return min([psutil.virtual_memory().total, *_memory_limits(), *_address_space()])


def in_gb(size: float) -> str:
    """A number of bytes in GB, for a message. It may be too large for a float."""
    return f"{(int(size) + 5 * 10**8) // 10**9:,}" if size >= 1e11 else f"{size / 1e9:.3g}"


def _once_a_second(read: Callable[[], list[int]]) -> Callable[[], list[int]]:
    """Limits seldom change, and to read their dozen files takes a millisecond."""
    remembered = functools.lru_cache(1)(lambda *key: read())
    return lambda: remembered(int(time.monotonic()), _MEMBERSHIPS, _GROUPS)


@_once_a_second
def _core_quotas() -> list[int]:
    quotas = (
        _numbers(group, "cpu.max") or _numbers(group, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        for group in _groups("cpu")
    )
    return [math.ceil(each[0] / each[1]) for each in quotas if len(each) == 2 and min(each) > 0]


@_once_a_second
def _memory_limits() -> list[int]:
    files = ("memory.max", "memory.high", "memory.limit_in_bytes")
    return [n for group in _groups("memory") for file in files for n in _numbers(group, file)]


def _address_space() -> list[int]:
    """What `ulimit -v` leaves, if it is set. JAX maps gigabytes that it never fills."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return []
    with contextlib.suppress(psutil.Error, OSError):
        process = psutil.Process()
        if (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            used = process.memory_info()
            return [max(1, (limit - used.vms + used.rss) // _STEP_BYTES) * _STEP_BYTES]
    return []


def _groups(controller: str) -> Iterator[Path]:
    """The process's control group and all above it, in versions 1 and 2. Each one's limit binds.

    psutil knows nothing of these, and joblib and Dask read only the topmost.
    """
    try:
        lines = _MEMBERSHIPS.read_text(errors="replace").splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            own = PurePosixPath(path.lstrip("/"))
            mount = _GROUPS / controller if controllers else _GROUPS
            yield from (mount / group for group in (own, *own.parents))


def _numbers(group: Path, *files: str) -> list[int]:
    """None if a file is absent, or says "max"."""
    with contextlib.suppress(OSError, ValueError):
        return [int(word) for file in files for word in (group / file).read_text().split()]
    return []
