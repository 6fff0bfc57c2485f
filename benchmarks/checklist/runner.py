"""Runs each part in a process of its own, so that a crash or a hang costs no other part.

This process starts no backend: it would hold the device's memory.
"""

import contextlib
import json
import os
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks.checklist.findings import FAIL
from benchmarks.checklist.parts import PARTS

_ROOT = Path(__file__).parents[2]
_WORKER = "benchmarks.checklist.worker"
_MARK = "checklist: "  # sets a message apart from whatever else is printed


class Row(NamedTuple):
    name: str
    verdict: str
    found: str
    seconds: float | str = ""


def send(message):
    print(f"\n{_MARK}{json.dumps(message)}", flush=True)


def receive(process):
    for line in process.stdout:
        if line.startswith(_MARK):
            yield json.loads(line.removeprefix(_MARK))


@contextlib.contextmanager
def started(module, *arguments, limit=450, **variables):
    """A Python process with these variables set. It outlives neither the block nor the limit."""
    env = os.environ | variables
    if (platforms := env.get("JAX_PLATFORMS")) and "cpu" not in platforms.split(","):
        env["JAX_PLATFORMS"] += ",cpu"  # for callbacks
    command = [sys.executable, "-m", module, *map(str, arguments)]
    with subprocess.Popen(command, cwd=_ROOT, env=env, text=True, stdout=subprocess.PIPE) as child:
        timer = threading.Timer(limit, child.kill)
        timer.start()
        try:
            yield child
        finally:
            timer.cancel()
            child.kill()


def find_device():
    """Its platform, and its name with JAX's version."""
    with started(_WORKER) as worker:
        return next(receive(worker), None) or sys.exit("JAX could start no device.")


def rows(part, size, only, limit):
    """Yield the rows of a part. After a crash, a new process goes on with the next row."""
    deadline, done = time.monotonic() + limit, 0
    flags = f"{os.environ.get('XLA_FLAGS', '')} {PARTS[part].xla_flags}".strip()
    names = ["set-up"]
    while done < len(names) and (left := deadline - time.monotonic()) > 0:
        with started(_WORKER, part, size, only, done, limit=left, XLA_FLAGS=flags) as worker:
            messages = receive(worker)
            names = next(messages, names)
            for message in messages:
                yield Row(*message)
                done += 1
            status = worker.wait()
        if done < len(names) and time.monotonic() < deadline:
            yield Row(names[done], FAIL, f"its process ended with status {status}")
            done += 1
    for name in names[done:]:
        yield Row(name, FAIL, f"the part's {limit:g} s ran out: use --only or --limit")
