"""Densities, cdfs, quantiles and draws of the continuous families, in both precisions."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxmc.distributions._interop import protocol
from tests.distributions.agreement import agrees_with_scipy, assert_close
from tests.distributions.families import CASES, FAMILIES, cases, pair

COSTLY = {"StudentT", "Gamma", "InverseGamma", "Beta", "TruncatedNormal"}
FAR = stats.norm.cdf(-9)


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
