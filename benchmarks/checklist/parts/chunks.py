"""The rates of `throughput` with chunks smaller and larger than the device's own."""

from functools import partial
from unittest import mock

import jax

from benchmarks.checklist.findings import FAIL, note
from benchmarks.checklist.parts import throughput
from jaxmc._core.runtime import chunks


def with_chunks(elements, check):
    jax.clear_caches()  # they hold traces with other chunks
    with mock.patch.dict(chunks._CHUNK_ELEMENTS, {jax.default_backend(): elements}):
        found = check()
    return found if found.verdict == FAIL else note(found.text)  # no target holds here


def checks(size):
    powers = size.pick(range(20, 25), range(14, 19), (14, 18))
    kinds = size.pick(*[("expectation", "integrate")] * 2, "expectation, x²")
    return {
        f"2^{power}: {name}": partial(with_chunks, 2**power, check)
        for name, check in throughput.checks(size).items()
        if name.startswith(kinds)
        for power in powers
    }
