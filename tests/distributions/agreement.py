"""Compares a continuous family with SciPy's. The checklist for devices runs this too."""

import jax
import numpy as np
from scipy import stats

from tests.distributions.families import CASES, pair

LEVELS = np.array([2**-20, 1e-3, 0.05, 0.3, 0.5, 0.6, 0.9, 0.999, 1 - 2**-20], np.float32)
# In float64 it is SciPy's own rounding, at shapes of 1e5, that sets the tolerance.
TOLERANCE = {"float32": 4e-5, "float64": 1e-10}


def terms(p, x):
    """The log density of each coordinate, from a batch of scalar distributions."""
    return jax.vmap(lambda p, x: p.log_prob(x), (0, 1), 1)(p, x)


def assert_close(name, actual, expected, scale, counted):
    errors = np.where(counted, np.abs(np.asarray(actual, float) - expected) / scale, 0)
    assert counted.mean() > 0.5, name
    assert errors.max() <= 1, f"{name} is off by {errors.max():.3g} tolerances"


def agrees_with_scipy(name, precision, seed):
    p, reference = pair(name, seed)
    info, tolerance = np.finfo(precision), TOLERANCE[precision]
    low, high = reference.support()

    def representable(x):
        return (abs(x) > 1e3 * info.tiny) & (abs(x) < info.max) & (x > low) & (x < high)

    u = LEVELS.astype(float)[:, None] + np.zeros(CASES)
    quantiles = reference.ppf(u)
    x = quantiles.astype(precision).astype(float)
    log_prob, cdf, quantile = jax.jit(lambda p: (terms(p, x), p.cdf(x), p.quantile(u)))(p)
    assert log_prob.dtype == cdf.dtype == quantile.dtype == precision

    # Each error is relative to the result, plus what rounding the argument does to it.
    tail, density, counted = np.minimum(u, 1 - u), reference.pdf(x), representable(x)
    expected = reference.logpdf(x)
    scale = 1 + abs(expected) + abs(x) * density / tail
    assert_close("log_prob", log_prob, expected, tolerance * scale, counted)
    assert_close("cdf", cdf, reference.cdf(x), tolerance * (u + abs(x) * density), counted)
    assert_close("quantile", quantile, quantiles, tolerance * (abs(x) + tail / density), counted)

    # A draw stands for all the reals that round to it.
    draws = np.asarray(p.sample(jax.random.key(seed), (1000,)), float)
    assert np.all((draws > low) & (draws < high))
    spread = np.maximum(abs(draws) * info.eps, 1.01 * info.tiny)
    lower, upper = reference.cdf(draws - spread), reference.cdf(draws + spread)
    levels = lower + (upper - lower) * np.random.default_rng(seed).random(draws.shape)
    assert stats.kstest(levels, "uniform").pvalue.min() > 1e-3 / CASES
    assert stats.kstest(levels.ravel(), "uniform").pvalue > 1e-3
