"""Fitted proposals: integrals beside vegas, and rare events. All in float32, over 20 seeds."""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
import vegas

from benchmarks.integrals import EVENTS, INTEGRALS, Event, Integral
from benchmarks.timing import Headline, Spread, Timing, compare, geometric_mean, print_table
from jaxmc import importance

SEEDS = 20
BUDGET = 200_000
REDUCED_BUDGET = 30_000


def with_vegas(case: Integral, seed: int) -> float:
    """As its manual advises: ten iterations to adapt and ten to keep, on a batched integrand."""
    generator = np.random.default_rng(seed)
    peer = vegas.Integrator(
        list(zip(case.low, case.high, strict=True)), ran_array_generator=generator.random
    )
    f = vegas.rbatchintegrand(lambda x: case.f(np, x))
    peer(f, nitn=10, neval=BUDGET // 20)
    return peer(f, nitn=10, neval=BUDGET // 20).mean


class Runs:
    """The estimates from all seeds."""

    def __init__(self, estimator, exact: float) -> None:
        runs = jax.device_get([estimator(jax.random.key(seed)) for seed in range(SEEDS)])
        self.errors = np.array([float(run.value) - exact for run in runs]) / abs(exact)
        self.sigmas = np.abs(self.errors * exact / [float(run.stderr) for run in runs])
        self.ok = np.array([run.status == 0 for run in runs])
        self.rmse = rms(self.errors)


def rms(errors) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


@functools.partial(jax.jit, static_argnames="budget")
def integrate(key, index, low, high, budget):
    """Cases of one dimension share a compilation; only the chosen integrand is evaluated."""
    branches = [functools.partial(c.f, jnp) for c in INTEGRALS.values() if len(c.low) == len(low)]
    f = functools.partial(jax.lax.switch, index, branches)
    return importance.integrate(key, f, low, high, num_samples=budget)


def integrator(case: Integral, budget: int):
    index = [c for c in INTEGRALS.values() if len(c.low) == len(case.low)].index(case)
    low, high = jnp.array(case.low, float), jnp.array(case.high, float)
    return lambda key: integrate(key, index, low, high, budget)


def time_integral(case: Integral) -> list[Timing]:
    key, budgets = jax.random.key(0), (BUDGET, REDUCED_BUDGET)
    ours = (functools.partial(integrator(case, budget), key) for budget in budgets)
    return compare(*ours, lambda: with_vegas(case, 0), repeats=5)


def integral_row(case: Integral) -> tuple[list[float], Runs]:
    ours, quick, peer = time_integral(case)
    runs, quick_runs = (Runs(integrator(case, n), case.exact) for n in (BUDGET, REDUCED_BUDGET))
    theirs = rms([with_vegas(case, seed) / case.exact - 1 for seed in range(SEEDS)])
    accuracy = [runs.rmse, theirs, theirs / runs.rmse]
    times = [1e3 * ours.run, 1e3 * peer.run]
    reduced = theirs / quick_runs.rmse, peer.run.over(quick.run)
    return [*accuracy, *times, *reduced, ours.first, peer.first], runs


@functools.partial(jax.jit, static_argnames=("branches", "budget"))
def probability(key, index, p, branches, budget):
    g = functools.partial(jax.lax.switch, index, branches)
    return importance.probability(key, g, p, num_samples=budget)


def event_runs(case: Event, budget: int) -> Runs:
    def shape(case: Event) -> tuple[int, ...]:
        return np.broadcast_shapes(*map(np.shape, jax.tree.leaves(case.p())))

    branches = tuple(other.g for other in EVENTS.values() if shape(other) == shape(case))
    p = jax.tree.map(lambda x: jnp.broadcast_to(x, shape(case)), case.p())
    index = branches.index(case.g)
    return Runs(lambda key: probability(key, index, p, branches, budget), case.exact)


def run(options: argparse.Namespace) -> Headline | None:
    all_runs, rows, headline = [], [], None
    for name, case in INTEGRALS.items():
        if options.only in name:
            row, runs = integral_row(case)
            rows.append([name, *row])
            all_runs.append(runs)
    if rows:
        figures = np.float64([row[1:] for row in rows]).T
        header = ["integral", "relative RMSE", "vegas's RMSE", "× lower", "ms", "vegas's ms"]
        header += [f"at {REDUCED_BUDGET}: × {what}" for what in ("lower", "faster")]
        means = ["geometric mean", *map(geometric_mean, figures[:-2]), "", ""]
        print_table([*header, "first call, s", "vegas's, s"], [*rows, means])
        # Cases share their programs, so only the first one waits as a user does.
        headline = Headline("integrals", "vegas", "1 / error", Spread(figures[2]), *rows[0][-2:])

    rows = []
    for name, case in EVENTS.items():
        if options.only in name:
            full, small = event_runs(case, 100_000), event_runs(case, 10_000)
            rows.append([name, 100 * full.rmse, 100 * small.rmse])
            all_runs.append(full)
    if rows:
        medians = np.median([row[1:] for row in rows], axis=0).tolist()
        print_table(["event", "RMSE % at 1e5", "at 1e4"], [*rows, ["median", *medians]])

    if all_runs:
        sigmas, ok = (np.hstack([getattr(x, name) for x in all_runs]) for name in ("sigmas", "ok"))
        print_table(
            ["runs", "within 2 stderr", "flagged", "worst ok run, in stderr"],
            [[len(ok), np.mean(sigmas <= 2), np.mean(~ok), np.max(sigmas * ok)]],
        )
    return headline
