"""Prints how often a gradient is quietly wrong, flagged or refused, and the seeds of failures."""

import argparse
import collections
import sys

import numpy as np

from calibration.generated.__main__ import TIMES, print_row
from calibration.generated.report import MAX_WRONG, MIN_COVERAGE
from calibration.gradients.report import MAX_WITHHELD, MODES, STRUCTURES, Run, Summary, run_all

COLUMNS = ["ok and 5 errors off", "coverage", "flagged", "of those, off", "refused", "width"]


def print_table(runs: list[Run]) -> bool:
    """Print a row for each structure and one for all, and return whether that met the targets."""
    print(
        f"\nTargets: at most {MAX_WRONG:.1%} ok and over 5 errors off, coverage of "
        f"{MIN_COVERAGE:.0%} or more, at most {MAX_WITHHELD:.0%} withheld: flagged or refused\n"
    )
    print_row("structure", *COLUMNS, "stderr / exact", *TIMES, "verdict")
    print_row(*["---"] * (len(COLUMNS + TIMES) + 3))
    rows = collections.defaultdict(list)
    for run in runs:
        rows[run.family].append(run)
    for title, row in {**rows, "all": runs}.items():
        summary = Summary.of(row)
        scores, missed = summary.scores, summary.missed_targets(title != "all")
        shares = scores.wrong, scores.covered, *summary[1:]
        noise = [run.stderr / abs(run.answer.value) for run in row if not run.is_refused]
        times = f"{scores.seconds:.1f}", f"{scores.compile_seconds:.0f}"
        verdict = f"FAILED: {', '.join(missed)}" if missed else "ok"
        print_row(
            title,
            *shares,
            f"{scores.width:.2f}",
            f"{np.median(noise or np.nan):.2g}",
            *times,
            verdict,
        )
    return not missed


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m calibration.gradients")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=2000, help="the number of seeds")
    parser.add_argument("--structures", nargs="+", default=(), choices=list(STRUCTURES))
    parser.add_argument("--mode", default="forward", choices=list(MODES))
    parser.add_argument("--float64", action="store_true")
    parser.add_argument("--shown", type=int, default=3, help="runs withheld, of each kind")
    options = parser.parse_args()

    seeds = range(options.first, options.first + options.count)
    precision = "float64" if options.float64 else "float32"
    runs, seen = [], collections.Counter()
    for run in run_all(seeds, options.structures, options.mode, precision):
        runs.append(run)
        seen[kind := (run.family, run.status)] += 1
        if run.is_wrong or (run.status and seen[kind] <= options.shown) or options.count == 1:
            print(run, flush=True)
    if not runs:
        parser.error("none of these seeds has a problem of these structures")
    return 0 if print_table(runs) else 1


if __name__ == "__main__":
    sys.exit(main())
