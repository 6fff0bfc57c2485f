"""Refusing, before any work, what cannot fit in memory."""

import math
import os
from pathlib import Path

import jax
from jax.sharding import Mesh

from jaxmc._core.trees import PyTree

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def size_in_bytes(shapes: PyTree) -> int:
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(shapes))


def check_memory(what: str, size: float, remedy: str, mesh: Mesh | None = None) -> None:
    """Raise unless `size` bytes, the peak that `what` needs, fit on the devices of `mesh`."""
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        available = _host_bytes() * (jax.process_count() if mesh else 1)
    else:
        each = (device.memory_stats() or {}).get("bytes_limit", math.inf)
        available = each * (mesh.size if mesh else 1)
    if size > available:
        raise ValueError(
            f"{what} would need {size / 1e9:.3g} GB, but the memory is {available / 1e9:.3g} GB: "
            f"{remedy}"
        )


def _host_bytes() -> float:
    """The least of the machine's memory, a container's limit, and what `ulimit` leaves."""
    if os.name != "posix":
        return math.inf
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    limits = [page * os.sysconf("SC_PHYS_PAGES")]
    limits += [number for path in _CGROUP_LIMITS for number in _numbers_in(path)]
    pages = _numbers_in("/proc/self/statm") or [0] * 6
    for kind, used in [(resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])]:
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append(max(limit - page * used, 0))
    return min(limits)


def _numbers_in(path: str) -> list[int]:
    try:
        return [int(word) for word in Path(path).read_text().split()]
    except (OSError, ValueError):  # no such limit here, or the word "max"
        return []
