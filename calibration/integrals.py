"""`importance.integrate` on generated integrands over the cube, whose integrals are known.

python -m calibration.integrals --first 0 --count 1000
"""

import argparse
import functools
import math
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, special

import jaxmc
from benchmarks.hard_integrals import lorentzian
from benchmarks.timing import print_table
from jaxmc import importance

PEAKS, DIMENSIONS, BUDGETS = 12, (2, 4, 8, 16), (10_000, 30_000, 100_000)
MOST_WRONG, LEAST_COVERED = 0.003, 0.9


def peaks(centres, widths, logs, x):
    return jnp.exp(logs - jnp.sum((x - centres) ** 2, 1) / (2 * widths**2)).sum()


def make_peaks(rng, dimension):
    """One to twelve, whose widths differ by up to a third."""
    centres = rng.uniform(0.2, 0.8, (PEAKS, dimension))
    widths = rng.uniform(0.03, 0.1) * rng.uniform(0.75, 1, PEAKS)
    masses = rng.uniform(0.3, 1, PEAKS) * (np.arange(PEAKS) < rng.choice([1, 2, 3, 6, PEAKS]))
    inside = sum(special.erf(x / widths[:, None] / 2**0.5) for x in (centres, 1 - centres)) / 2
    logs = special.xlogy(1, masses) - dimension * np.log(widths * math.sqrt(2 * math.pi))
    return peaks, (centres, widths, logs), masses @ inside.prod(1)


def sheets(pairings, centres, widths, x):
    return lorentzian(x[pairings].prod(2), centres, widths).prod(1).sum()


def make_sheets(rng, dimension):
    """Two channels, each with up to three resonances in products of two coordinates."""
    count = min(dimension // 2, 3)
    pairings = np.stack([rng.permutation(dimension)[: 2 * count].reshape(-1, 2) for _ in "ab"])
    centres, widths = rng.uniform(0.1, 0.6, (2, count)), 10 ** rng.uniform(-2.3, -1, (2, count))

    @np.vectorize
    def one(centre, width):
        density = lambda s: -lorentzian(s, centre, width) * math.log(s)  # noqa: E731
        return integrate.quad(density, 0, 1, points=[centre])[0]

    return sheets, (pairings, centres, widths), one(centres, widths).prod(1).sum()


def cusp(centres, rates, edges, x):
    return jnp.where(jnp.all(x < edges), jnp.exp(-rates @ jnp.abs(x - centres)), 0)


def make_cusp(rng, dimension):
    """Genz's continuous family, cut off along two axes."""
    centres, rates = rng.uniform(0.1, 0.6, dimension), 10 ** rng.uniform(0, 1.5, dimension)
    edges = np.where(np.arange(dimension) < 2, rng.uniform(0.6, 1, dimension), 1)
    sides = 2 - np.exp(-rates * centres) - np.exp(-rates * (edges - centres))
    return cusp, (centres, rates, edges), np.prod(sides / rates)


def wave(phase, rates, x):
    return jnp.cos(phase + rates @ x)


def make_wave(rng, dimension):
    phase, rates = np.asarray(rng.uniform(0, 6)), rng.uniform(0, 12 / dimension, dimension)
    exact = np.exp(1j * phase) * np.prod(np.expm1(1j * rates) / (1j * rates))
    return wave, (phase, rates), exact.real


def poles(powers, x):
    return jnp.prod(x**-powers)


def make_poles(rng, dimension):
    powers = rng.uniform(-1, 0.7, dimension)
    return poles, (powers,), np.prod(1 / (1 - powers))


KINDS = dict(peaks=make_peaks, sheets=make_sheets, cusp=make_cusp, wave=make_wave, poles=make_poles)  # noqa: C408


def run(seed):
    """Give the kind, the verdict, and the relative miss and error."""
    kind, dimension, budget = list(KINDS)[seed % 5], DIMENSIONS[seed % 4], BUDGETS[seed % 3]
    f, arguments, exact = KINDS[kind](np.random.default_rng(seed), dimension)
    f = functools.partial(f, *map(jnp.asarray, arguments))
    found = importance.integrate(
        jax.random.key(seed), f, np.zeros(dimension), 1, num_samples=budget
    )
    return kind, bool(found.ok), float(found.value / exact - 1), float(found.stderr / abs(exact))


def summary(runs):
    misses, errors = np.array([x[2:] for x in runs if x[1]]).reshape(-1, 2).T
    z = np.abs(misses) / errors
    return len(runs), len(z), int(np.sum(z > 5)), np.mean(z < 1.96), np.median(np.abs(misses))


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m calibration.integrals")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=1000, help="the number of seeds")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jaxmc.MonteCarloWarning)  # the table has the verdicts
    runs = list(map(run, range(options.first, options.first + options.count)))
    rows = [[kind, *summary([x for x in runs if x[0] == kind])] for kind in KINDS]
    _, _, wrong, covered, _ = total = summary(runs)
    columns = ["kind", "runs", "ok", "of those, over 5 errors off", "covered", "median miss"]
    print_table(columns, [*rows, ["all", *total]])
    return int(wrong > MOST_WRONG * len(runs) or covered < LEAST_COVERED)


if __name__ == "__main__":
    sys.exit(main())
