"""Rare events from 300 and 1000 evaluations, beside a normal on the design point."""

import argparse
import warnings

import jax
import numpy as np
from scipy import optimize

from benchmarks.integrals import EVENTS
from benchmarks.timing import print_row, print_table
from jaxmc import MonteCarloWarning, black_box, importance
from jaxmc.distributions._interop.protocol import from_standard, standard_size

SEEDS, BUDGETS = 5, (1000, 300)
METHODS = "gradient", "black box", "design point"


def ours(case, budget, is_boxed):
    g, p = case.g, case.p()
    if is_boxed:
        g = black_box(jax.jit(jax.vmap(g)), vectorized=True)
    for seed in range(SEEDS):
        found = importance.probability(jax.random.key(seed), g, p, num_samples=budget)
        yield found.value, found.stderr, found.ok


def design_point(case, budget):
    """Find it by SLSQP with the gradient, and draw the rest from a unit normal there."""
    p = case.p()

    def g(z):
        return case.g(from_standard(p, z))

    one, slope, many, size = (
        jax.jit(g),
        jax.jit(jax.grad(g)),
        jax.jit(jax.vmap(g)),
        standard_size(p),
    )
    edge = {"type": "eq", "fun": lambda z: float(one(z)), "jac": lambda z: np.float64(slope(z))}
    for rng in map(np.random.default_rng, range(SEEDS)):
        options = {"jac": True, "constraints": edge, "method": "SLSQP", "tol": 1e-3}
        found = optimize.minimize(lambda z: (z @ z / 2, z), rng.normal(0, 0.1, size), **options)
        z = found.x + rng.normal(size=(budget, size))
        terms = (many(z) < 0) * np.exp(found.x @ found.x / 2 - z @ found.x)
        terms = terms[: max(budget - found.nfev, 2)]
        yield terms.mean(), terms.std() / len(terms) ** 0.5, True


def run(options: argparse.Namespace) -> None:
    warnings.simplefilter("ignore", MonteCarloWarning)  # the table has the verdicts
    print_table(["event", *(f"RMSE % at {n}, {x}" for n in BUDGETS for x in METHODS)], [])
    table = []
    for name, case in (x for x in EVENTS.items() if options.only in x[0]):
        runs = [[ours(case, n, False), ours(case, n, True), design_point(case, n)] for n in BUDGETS]
        value, stderr, ok = np.float64([list(x) for row in runs for x in row]).T
        table.append([value / case.exact - 1, np.abs(value - case.exact) < 1.96 * stderr, ok])
        print_row([name, *100 * np.sqrt(np.mean(table[-1][0] ** 2, 0))])
    misses, covered, ok = np.swapaxes(table, 0, 1)
    print_row(["median", *100 * np.median(np.sqrt(np.mean(misses**2, 1)), 0)])
    print_row(["ok", *ok.mean((0, 1))])
    print_row(["of those, covered", *np.sum(covered * ok, (0, 1)) / ok.sum((0, 1))])
