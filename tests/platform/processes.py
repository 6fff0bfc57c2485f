"""Child processes, for what one process cannot show."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
TIMEOUT = 900


@contextlib.contextmanager
def started(*arguments, devices=1):
    """A Python process on so many CPU devices. It does not outlive the block."""
    # The processes talk over loopback alone, never through a proxy.
    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    env |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    command = [sys.executable, "-u", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=ROOT, env=env, text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def finish(process):
    """What the process printed, to stdout and to stderr. It must succeed."""
    out, err = process.communicate(timeout=TIMEOUT)
    assert process.returncode == 0, f"{out[-2000:]}\n{err[-4000:]}"
    return out, err


def run(*arguments, devices=1):
    with started(*arguments, devices=devices) as process:
        return finish(process)[0]
