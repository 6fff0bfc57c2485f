"""The process that runs a part. With no arguments, it tells the device."""

import importlib
import sys
import time
import traceback
import warnings

import jax

from benchmarks.checklist.findings import FAIL, SKIPPED, Finding, Size
from benchmarks.checklist.parts import PARTS
from benchmarks.checklist.runner import Row, send
from jaxmc import MonteCarloWarning

_OPTIONAL = {"blackjax", "numpyro", "orbax", "tqdm"}


def attempt(check):
    try:
        return check()
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name in _OPTIONAL:
            return Finding(SKIPPED, f"{error.name} is not installed")
        traceback.print_exc()
        words = " ".join(str(error).replace("|", " ").split())
        return Finding(FAIL, f"{type(error).__name__}: {words:.200}")


def run(part, size, only, done):
    warnings.simplefilter("ignore", MonteCarloWarning)  # the rows name each status
    module = importlib.import_module(f"benchmarks.checklist.parts.{PARTS[part].module}")
    checks = module.checks(Size(size), *PARTS[part].arguments)
    names = [name for name in checks if only in name]
    send(names)
    for name in names[int(done) :]:
        start = time.perf_counter()
        send(Row(name, *attempt(checks[name]), round(time.perf_counter() - start, 1)))


if __name__ == "__main__":
    if sys.argv[1:]:
        run(*sys.argv[1:])
    else:
        device = jax.devices()[0]
        send([device.platform, f"{device.device_kind}, JAX {jax.__version__}"])
