"""Runs the suites in `benchmarks/suites`: each is a module with a `run(options)` function."""

import argparse
import importlib
import os
import pkgutil
from pathlib import Path

import jax

from benchmarks import suites
from benchmarks.timing import print_table

HEADLINES = ["job", "peer", "measure", "× the peer", "first answer, s", "the peer's, s"]


def main() -> None:
    names = [module.name for module in pkgutil.iter_modules(suites.__path__)]
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(names)}; all by default")
    parser.add_argument("--posteriordb", type=Path, help="a clone of posteriordb")
    parser.add_argument("--only", default="", help="run the cases whose names contain this")
    parser.add_argument("--quick", action="store_true", help="leave out the slowest peers")
    options = parser.parse_args()
    if unknown := set(options.suites) - set(names):
        parser.error(f"no suite named {', '.join(unknown)}; choose from {', '.join(names)}")

    devices = jax.devices()
    print(
        f"JAX {jax.__version__}, {len(devices)} × {devices[0].device_kind}, {os.cpu_count()} cores"
    )
    headlines = []
    for name in options.suites or names:
        print(f"\n## {name}\n", flush=True)
        try:
            headlines.append(importlib.import_module(f"benchmarks.suites.{name}").run(options))
        except ModuleNotFoundError as error:
            parser.exit(1, f"{error}: install the peers with `pip install '.[bench]'`\n")
    if any(headlines):
        print("\n## Headlines\n")
        print_table(HEADLINES, list(filter(None, headlines)))


if __name__ == "__main__":
    main()
