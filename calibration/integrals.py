"""`importance.integrate` on generated integrands over the cube, whose integrals are known.

python -m calibration.integrals --first 0 --count 1000
"""

import functools
import math
import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, special

from benchmarks.hard_integrals import lorentzian
from calibration.seeds import Run, main
from jaxmc import importance

PEAKS, DIMENSIONS, BUDGETS = 12, (2, 4, 8, 16), (10_000, 30_000, 100_000)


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
    kind, dimension, budget = list(KINDS)[seed % 5], DIMENSIONS[seed % 4], BUDGETS[seed % 3]
    f, arguments, exact = KINDS[kind](np.random.default_rng(seed), dimension)
    f = functools.partial(f, *map(jnp.asarray, arguments))
    found = importance.integrate(
        jax.random.key(seed), f, np.zeros(dimension), 1, num_samples=budget
    )
    return Run.of(kind, found, exact)


if __name__ == "__main__":
    sys.exit(main("integrals", run))
