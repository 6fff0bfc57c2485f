"""Resonances and many peaks from 1e6 evaluations, beside vegas. Bare calls in float32."""

import argparse
import functools
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import vegas

from benchmarks.hard_integrals import HARD
from benchmarks.timing import print_row, print_table
from jaxmc import MonteCarloWarning, importance

SEEDS, BUDGET = 10, 1_000_000


def ours(case, f, seed):
    low, high = np.float32(case.low), np.float32(case.high)
    found = importance.integrate(jax.random.key(seed), f, low, high, num_samples=BUDGET)
    return jax.block_until_ready(found)


def with_vegas(case, seed):
    limits = list(zip(case.low, case.high, strict=True))
    peer = vegas.Integrator(limits, ran_array_generator=np.random.default_rng(seed).random)
    f = vegas.rbatchintegrand(lambda x: case.f(np, x))
    peer(f, nitn=10, neval=BUDGET // 20)
    return peer(f, nitn=10, neval=BUDGET // 20).mean


def timed(call):
    """Give the results for all seeds, the time of the first, and the median of the others'."""
    results, times = [], [time.perf_counter()]
    for seed in range(SEEDS):
        results.append(call(seed))
        times.append(time.perf_counter())
    return results, np.diff(times)[0], np.median(np.diff(times)[1:])


def run(options: argparse.Namespace) -> None:
    warnings.simplefilter("ignore", MonteCarloWarning)  # the table has the verdicts
    header = ["integral", "right, ok, within 1%", "RMSE", "vegas's", "× lower"]
    print_table([*header, "first call, s", "later, s", "vegas's, s", "unweighting, %"], [])
    for name, case in (x for x in HARD.items() if options.only in x[0]):
        f = functools.partial(case.f, jnp)
        runs, first, later = timed(functools.partial(ours, case, f))
        theirs, _, their_time = timed(functools.partial(with_vegas, case))
        value, stderr, ok = np.float64([(x.value, x.stderr, x.ok) for x in runs]).T
        good = np.sum(ok * (np.abs(value - case.exact) < np.minimum(4 * stderr, case.exact / 100)))
        own, peer = (np.sqrt(np.mean((np.array(x) / case.exact - 1) ** 2)) for x in (value, theirs))
        events = functools.partial(importance.events, jax.random.key(SEEDS), f, num_samples=100_000)
        efficiency = 100 * np.median([events(x.proposal).efficiency for x in runs])
        print_row([name, int(good), own, peer, peer / own, first, later, their_time, efficiency])
