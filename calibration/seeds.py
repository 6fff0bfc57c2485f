"""The command that runs one generated problem for each seed, and judges the error bars."""

import argparse
import warnings
from typing import NamedTuple

import numpy as np

import jaxmc
from benchmarks.timing import print_table

MOST_WRONG, LEAST_COVERED = 0.003, 0.9


class Run(NamedTuple):
    group: str
    ok: bool
    miss: float  # relative, like the error
    error: float

    @staticmethod
    def of(group, found, exact):
        miss, error = float(found.value / exact - 1), float(found.stderr / abs(exact))
        return Run(group, bool(found.ok), miss, error)


def summary(runs):
    misses, errors = np.array([(x.miss, x.error) for x in runs if x.ok]).reshape(-1, 2).T
    z = np.abs(misses) / errors
    return len(runs), len(z), int(np.sum(z > 5)), np.mean(z < 1.96), np.median(np.abs(misses))


def main(module, run) -> int:
    parser = argparse.ArgumentParser(prog=f"python -m calibration.{module}")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=1000, help="the number of seeds")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jaxmc.MonteCarloWarning)  # the table has the verdicts
    runs = list(map(run, range(options.first, options.first + options.count)))
    groups = sorted({x.group for x in runs})
    rows = [[group, *summary([x for x in runs if x.group == group])] for group in groups]
    _, _, wrong, covered, _ = total = summary(runs)
    columns = ["problems", "runs", "ok", "of those, over 5 errors off", "covered", "median miss"]
    print_table(columns, [*rows, ["all", *total]])
    return int(wrong > MOST_WRONG * len(runs) or covered < LEAST_COVERED)
