"""Densities, cdfs, quantiles and draws of the continuous families, in both precisions."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxmc.distributions._interop import protocol
from tests.distributions.families import CASES, FAMILIES, cases, pair

LEVELS = np.array([2**-20, 1e-3, 0.05, 0.3, 0.5, 0.6, 0.9, 0.999, 1 - 2**-20], np.float32)
COSTLY = {"StudentT", "Gamma", "InverseGamma", "Beta", "TruncatedNormal"}
FAR = stats.norm.cdf(-9)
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


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", FAMILIES)
def test_family_agrees_with_scipy(name):
    agrees_with_scipy(name, "float32", seed=0)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", cases(FAMILIES, slow=COSTLY - {"Gamma"}))
def test_family_agrees_with_scipy_in_float64(name):
    with jax.enable_x64():
        agrees_with_scipy(name, "float64", seed=0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", FAMILIES)
def test_family_agrees_with_scipy_for_more_parameters(name, precision):
    for seed in range(1, 5):
        agrees_with_scipy(name, precision, seed)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", cases(sorted(set(FAMILIES) - {"Uniform"}), slow=COSTLY))
def test_map_from_normals_is_exact_at_nine_sigma_and_inside_the_support_at_forty(name):
    p, reference = pair(name)
    z = np.array([-9.0, 9.0, -40.0, 40.0])[:, None] + np.zeros(CASES)
    x = np.asarray(jax.jit(jax.vmap(protocol.from_standard, (None, 0)))(p, z), float)
    low, high = reference.support()
    assert np.all((x > low) & (x < high))

    exact = np.stack([reference.ppf(FAR), reference.isf(FAR)])
    counted = (abs(exact) > 1e-35) & (abs(exact) < 1e38) & (exact > low) & (exact < high)
    scale = 4e-5 * (abs(exact) + FAR / reference.pdf(exact))
    assert_close("from_standard", x[:2], exact, scale, counted)
