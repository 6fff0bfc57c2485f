"""log Z with the defaults, on the problems of nested samplers and on generated mixtures."""

import argparse
import warnings

import jax
import numpy as np

from benchmarks import evidence
from benchmarks.timing import print_row, print_table, timed
from jaxmc import MonteCarloWarning, annealing

KEYS, MIXTURES, FIRST_MIXTURE = 10, 300, 1000
GOOD_ERROR, WRONG = 0.02, 4  # the latter in error bars
COLUMNS = ["problem", "runs", "ok", "wrong and ok", "right, ok and to 0.02", "covered"]
COLUMNS += ["RMSE", "largest miss", "evaluations, median", "seconds, median"]


def measure(problem, seed):
    key = jax.random.key(seed)
    seconds, found = timed(
        lambda: annealing.log_normalizer(key, problem.log_density, problem.prior)
    )
    numbers = found.ok, abs(found.value - problem.log_z), found.stderr, found.num_evaluations
    return [*map(float, numbers), seconds]


def summary(runs):
    ok, misses, stderr, evaluations, seconds = np.transpose(runs)
    ok, is_right = ok > 0, misses < WRONG * stderr
    counts = ok, ok & ~is_right, ok & is_right & (stderr <= GOOD_ERROR), misses < 1.96 * stderr
    errors = np.sqrt(np.mean(misses**2)), misses.max(), *np.median([evaluations, seconds], 1)
    return [len(runs), *(int(x.sum()) for x in counts), *map(float, errors)]


def run(options: argparse.Namespace) -> None:
    warnings.simplefilter("ignore", MonteCarloWarning)  # the table has the verdict
    print_table(COLUMNS, [])
    table = []
    for name, make in evidence.TABLE.items():
        if options.only in f"table: {name}":
            problem = make()
            table += (runs := [measure(problem, seed) for seed in range(KEYS)])
            print_row([name, *summary(runs)])
    if len(table) > KEYS:
        print_row(["all of those", *summary(table)])
    if options.only in "two planets":
        problem = evidence.planets()
        print_row(["two planets", *summary([measure(problem, seed) for seed in range(KEYS)])])
    if options.only in "mixtures":
        seeds = range(FIRST_MIXTURE, FIRST_MIXTURE + MIXTURES // (3 if options.quick else 1))
        print_row(["mixtures", *summary([measure(evidence.mixture(x), x) for x in seeds])])
