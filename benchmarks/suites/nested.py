"""log Z beside nested samplers, by the clock. They take minutes, so their figures are stored.

To time them again on your machine, delete `nested.json`.
"""

import argparse
import json
from pathlib import Path

from benchmarks.nested import SAMPLERS
from benchmarks.timing import in_fresh_process, print_row, print_table

STORED = Path(__file__).with_suffix(".json")
PROBLEMS = "spike", "spike and slab", "shells, 10", "Rosenbrock pairs"
COLUMNS = ["problem", "sampler", "miss", "its error bar", "evaluations", "seconds"]


def cost(run):
    """Give squared error × time. One run's miss is noise, unless its error bar rules it out."""
    error = run["miss"] if abs(run["miss"]) > 3 * run["stderr"] else run["stderr"]
    return error**2 * run["seconds"]


def run(options: argparse.Namespace) -> None:
    stored = json.loads(STORED.read_text()) if STORED.exists() else {}
    print_table([*COLUMNS, "error² × time, over ours"], [])
    for problem in (x for x in PROBLEMS if options.only in x):
        peers, ours = (
            stored.setdefault(problem, {}),
            in_fresh_process("benchmarks.nested", "jaxmc", problem),
        )
        for name in sorted(SAMPLERS.keys() - peers.keys() - {"jaxmc"}):
            peers[name] = in_fresh_process("benchmarks.nested", name, problem)
            STORED.write_text(json.dumps(stored, indent=1) + "\n")
        for name, found in {"jaxmc": ours, **peers}.items():
            version, *figures = found.values()
            print_row([problem, f"{name} {version}", *figures, cost(found) / cost(ours)])
