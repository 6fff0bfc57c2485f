"""Our timed rows again, in a process whose CUDA graphs capture `while` loops.

The first call records a graph and later ones replay it, so the answer of a later one is judged.
"""

from functools import partial

import jax

from benchmarks.checklist.findings import SKIPPED, Finding
from benchmarks.checklist.parts import sampling, throughput


def _sample(job):
    return sampling.measure(job, sampling.ours)[1]


def checks(size):
    if jax.default_backend() != "gpu":
        return {"CUDA graphs": lambda: Finding(SKIPPED, "this device is no GPU")}
    jobs = [size.pick(*sizes) for sizes in sampling.JOBS.values()]
    rows = {f"{job}: {sampling.OURS}": partial(_sample, job) for job in jobs}
    return rows | throughput.checks(size)
