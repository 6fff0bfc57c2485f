"""Prints the coverage of sound problems, and how often broken ones are flagged."""

import argparse
import importlib
import pkgutil
import sys
from pathlib import Path

from calibration.harness import SEEDS, Accuracy, measure

COVERAGE = ["coverage", "bias (z)", "gradient coverage", "gradient bias (z)"]


def print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def describe(accuracy: Accuracy | None) -> list[str]:
    return [f"{accuracy.coverage:.1%}", f"{accuracy.bias:+.1f}"] if accuracy else ["", ""]


def main() -> int:
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    names = [x.name for x in modules if not x.ispkg and x.name not in ("harness", "__main__")]
    parser = argparse.ArgumentParser(prog="python -m calibration")
    parser.add_argument("areas", nargs="*", help=f"any of {', '.join(names)}; all by default")
    parser.add_argument("--seeds", type=int, default=SEEDS)
    parser.add_argument("--only", default="", help="run the rows whose names contain this")
    options = parser.parse_args()
    if unknown := set(options.areas) - set(names):
        parser.error(f"no area named {', '.join(unknown)}; choose from {', '.join(names)}")
    areas = [importlib.import_module(f"calibration.{name}") for name in options.areas or names]

    passes = []
    for kind, title, columns in [
        ("SOUND", "Sound problems: coverage 92 to 98%, |z| ≤ 4, at most 2% flagged", COVERAGE),
        ("BROKEN", "Problems built to fail: at least 95% flagged", []),
    ]:
        print(f"\n{title} ({options.seeds} seeds)\n")
        print_row("method", "problem", *columns, "flagged", "verdict")
        print_row(*["---"] * (len(columns) + 4))
        for row in (row for area in areas for row in getattr(area, kind)):
            if options.only in f"{row.method} {row.problem}":
                outcome = measure(row, options.seeds)
                cells = describe(outcome.value) + describe(outcome.gradient) if columns else []
                verdict = "ok" if outcome.passed else "FAILED"
                print_row(row.method, row.problem, *cells, f"{outcome.flagged:.1%}", verdict)
                passes.append(outcome.passed)
    print(f"\n{sum(passes)} of {len(passes)} rows passed")
    return 0 if passes and all(passes) else 1


if __name__ == "__main__":
    sys.exit(main())
