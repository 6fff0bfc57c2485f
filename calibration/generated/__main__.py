"""Prints how often each method is quietly wrong on generated problems, and each failure."""

import argparse
import sys

from calibration.generated.methods import METHODS
from calibration.generated.problems import FAMILIES
from calibration.generated.report import (
    MAX_FALSE_ALARMS,
    MAX_WRONG,
    MIN_COVERAGE,
    Run,
    Summary,
    run_all,
)

COLUMNS = ["problems", "ok and 5 errors off", "coverage", "benign flagged", "width"]
TIMES = ["run (CPU s)", "compile (CPU s)"]


def print_row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |")


def print_table(runs: list[Run], by_family: bool) -> bool:
    """Print a row for each method and one for all, and return whether all met the targets."""
    print(
        f"\nTargets: at most {MAX_WRONG:.1%} ok and over 5 errors off, coverage of "
        f"{MIN_COVERAGE:.0%} or more, at most {MAX_FALSE_ALARMS:.0%} of benign runs flagged\n"
    )
    print_row("method", *COLUMNS, *TIMES, "verdict")
    print_row(*["---"] * (len(COLUMNS + TIMES) + 2))
    rows: dict[str, list[Run]] = {}
    for run in sorted(runs, key=lambda run: list(METHODS).index(run.method)):
        title = METHODS[run.method].title + f" ({run.family})" * by_family
        rows.setdefault(title, []).append(run)
    has_passed = True
    for title, row in {**rows, "all": runs}.items():
        summary = Summary.of(row)
        # One method has too few runs to measure shares this small.
        missed = summary.missed_targets(() if title == "all" else ("wrong", "false alarms"))
        verdict = f"FAILED: {', '.join(missed)}" if missed else "ok"
        times = f"{summary.seconds:.1f}", f"{summary.compile_seconds:.0f}"
        print_row(title, *summary[:4], f"{summary.width:.2f}", *times, verdict)
        has_passed &= not missed
    return has_passed


def print_checks(runs: list[Run]) -> None:
    """Print what each named check is needed for: the runs that it alone flags, and are far off."""
    print()
    print_row("check", "flagged", "alone", "alone and 3 errors off", "alone and benign")
    print_row(*["---"] * 5)
    flagged = [run for run in runs if run.status]
    for name in sorted({name for run in flagged for name in run.causes}):
        alone = [run for run in flagged if run.causes == [name]]
        off, benign = sum(not x.is_within(3) for x in alone), sum(x.is_false_alarm for x in alone)
        print_row(name, sum(name in x.causes for x in flagged), len(alone), off, benign)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m calibration.generated")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=5000, help="the number of seeds")
    parser.add_argument("--methods", nargs="+", default=(), choices=list(METHODS))
    parser.add_argument("--families", nargs="+", default=(), choices=[x.name for x in FAMILIES])
    parser.add_argument("--float64", action="store_true")
    parser.add_argument("--bare", action="store_true", help="call each method outside of jit")
    parser.add_argument("--by-family", action="store_true", help="split each method's row")
    parser.add_argument("--by-check", action="store_true", help="add a row for each named check")
    options = parser.parse_args()

    seeds = range(options.first, options.first + options.count)
    precision = "float64" if options.float64 else "float32"
    runs = []
    for run in run_all(seeds, options.methods, options.families, precision, options.bare):
        runs.append(run)
        if run.is_wrong or run.is_false_alarm or options.count == 1:
            print(run, flush=True)
    if not runs:
        parser.error("none of these seeds has a problem for these methods and families")
    if options.by_check:
        print_checks(runs)
    return 0 if print_table(runs, options.by_family) else 1


if __name__ == "__main__":
    sys.exit(main())
