"""Refusing, before any work, what cannot fit in memory."""

import math
import os
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxmc._core.trees import PyTree

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# No call was seen to hold more arrays of its largest size at once: `Adaptive` draws hold about 20.
_MOST_ARRAYS = 32
IN_PARTS = "ask for fewer at a time, or use the matching `expectation`, which stores none"


def size_in_bytes(shapes: PyTree) -> int:
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(shapes))


def peak_bytes(largest: int) -> int:
    """Bound the memory of a program whose `largest` array has so many numbers."""
    return _MOST_ARRAYS * largest * jnp.result_type(float).itemsize


def check_memory(what: str, size: float, remedy: str, mesh: Mesh | None = None) -> None:
    """Raise unless `size` bytes, the peak that `what` needs, fit on the devices of `mesh`."""
    if size > (limit := available(mesh)):
        raise ValueError(
            f"{what} would need {size / 1e9:.3g} GB, but the memory is {limit / 1e9:.3g} GB: "
            f"{remedy}"
        )


def check_peak(
    what: str, program: Callable[[], PyTree], elements: int, remedy: str, mesh: Mesh | None = None
) -> None:
    """Raise unless `program`, whose largest array has about so many `elements`, fits in memory.

    It is compiled for this only if it comes near the limit.
    """
    if peak_bytes(elements) <= available(mesh):
        return
    traced, outputs = jax.make_jaxpr(program, return_shape=True)()
    check_memory(what, size_in_bytes(outputs), remedy, mesh)
    inputs = [jax.ShapeDtypeStruct(jnp.shape(x), jax.typeof(x).dtype) for x in traced.consts]
    run = jax.jit(lambda consts: jax.core.eval_jaxpr(traced.jaxpr, consts))
    if each := run.lower(inputs).compile().memory_analysis():
        peak = each.output_size_in_bytes + each.temp_size_in_bytes
        check_memory(what, peak * (mesh.size if mesh else 1), remedy, mesh)


def available(mesh: Mesh | None) -> float:
    """The bytes of all the devices of `mesh`, or of one, whether they are in use or not."""
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        return _host_bytes() * (jax.process_count() if mesh else 1)
    return (device.memory_stats() or {}).get("bytes_limit", math.inf) * (mesh.size if mesh else 1)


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
