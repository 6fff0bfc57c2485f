"""Every size that was chosen for the hardware."""

import os

import jax

# Numbers that one pass of a loop handles. A CPU wants them in its cache; an accelerator wants
# enough of them to hide the cost of launching a kernel.
_CHUNK_ELEMENTS = {"cpu": 2**16}
_ACCELERATOR_CHUNK_ELEMENTS = 2**22


def chunk_size(elements_each: int) -> int:
    """How many items, of so many numbers each, to process at a time."""
    elements = _CHUNK_ELEMENTS.get(jax.default_backend(), _ACCELERATOR_CHUNK_ELEMENTS)
    return max(1, elements // max(1, elements_each))


def memory_bytes() -> int | None:
    """The memory of one device, if it can be found out."""
    device = jax.local_devices()[0]
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return int(limit)
    if device.platform == "cpu" and hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return None
