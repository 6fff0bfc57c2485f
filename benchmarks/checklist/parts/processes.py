"""One key in two processes, and a run that is killed and goes on, here and on the CPU.

Only the children use the device, one at a time. Each of them runs this module.
"""

import functools
import shutil
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

from benchmarks.checklist import models
from benchmarks.checklist.findings import agrees, holds, is_ok
from benchmarks.checklist.runner import receive, send, started
from jaxmc import checkpoint, mcmc

LOG_DENSITY, EXACT = models.hierarchy(500, 10)
WARMUP, DRAWS, EVERY = 400, 1200, 400


def child(directory=None):
    arguments = jax.random.key(0), lambda x: x, LOG_DENSITY, np.zeros(len(EXACT))
    options, step = {"num_warmup": WARMUP, "num_draws": DRAWS}, 0
    if directory is None:
        estimate = mcmc.expectation(*arguments, **options)
    else:
        if _has_checkpoint(directory):
            saved = checkpoint.load(directory)
            step = int(getattr(saved, "state", saved).step)
        estimate = checkpoint.expectation(*arguments, directory=directory, every=EVERY, **options)
    found = {name: getattr(estimate, name).tolist() for name in ("value", "stderr", "status")}
    send(found | {"step": step, "platform": jax.default_backend()})


def _has_checkpoint(directory):
    return any(not save.suffix for save in Path(directory).glob("save-*"))


def _run(*directory, **variables):
    with started(__name__, *directory, **variables) as process:
        if found := list(receive(process)):
            return found[0]
        raise RuntimeError(f"the run ended with status {process.wait()}")


def _is_right(run):
    return agrees(run["value"], run["stderr"], EXACT) & is_ok(run["status"])


def _repeats(run, other):
    """Only a CPU promises equal bits."""
    is_equal = run["value"] == other["value"]
    return holds(is_equal or run["platform"] != "cpu", "equal bits" if is_equal else "other bits")


@functools.cache
def _killed():
    """The directory of a run that was killed after its first checkpoint."""
    import orbax  # noqa: F401, so that the row is skipped without it

    directory = tempfile.TemporaryDirectory()
    with started(__name__, directory.name) as process:
        while process.poll() is None and not _has_checkpoint(directory.name):
            time.sleep(0.005)
    return directory


def _resumed(**variables):
    with tempfile.TemporaryDirectory() as copy:
        run = _run(shutil.copytree(_killed().name, Path(copy, "run")), **variables)
    text = f"from step {run['step']} of {WARMUP + DRAWS}"
    return run, holds(0 < run["step"] < WARMUP + DRAWS, text) & _is_right(run)


def twice():
    run = _run()
    return _repeats(run, _run()) & _is_right(run)


def resumed():
    run, found = _resumed()
    with tempfile.TemporaryDirectory() as unbroken:
        return _repeats(run, _run(unbroken)) & found


def checks(size):
    return {
        "one key in two processes": twice,
        "killed and resumed": resumed,
        "its checkpoint on the CPU": lambda: _resumed(JAX_PLATFORMS="cpu")[1],
    }


if __name__ == "__main__":
    child(*sys.argv[1:])
