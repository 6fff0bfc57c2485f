import arviz
import numpy as np
import pytest
from scipy.special import logsumexp

from jaxmc import diagnostics

N = 4000


def cases():
    rng = np.random.default_rng(0)
    normal = rng.normal(size=N)
    return {
        "heavy": 0.9 * rng.exponential(size=N),
        "lognormal": normal,
        "bounded": np.log(rng.uniform(size=N)),
        "shifted": 2 * normal + 1e3,
        "mostly zero": np.where(np.arange(N) < 60, normal, -np.inf),
    }


def smoothed_by_arviz(log_weights):
    if hasattr(arviz, "psislw"):
        return arviz.psislw(log_weights)
    from arviz_stats.base import array_stats  # of ArviZ 1, which takes log likelihoods

    # It rounds the tail's size down and counts weights of zero, unless `r_eff` sets that size.
    size = min(np.ceil(3 * N**0.5), np.isfinite(log_weights).sum())
    return array_stats.psislw(-log_weights, r_eff=9 * N / (size + 0.5) ** 2)


@pytest.mark.parametrize("name", cases())
def test_agrees_with_arviz(name, precision):
    log_weights = cases()[name].astype(precision)
    expected, k = smoothed_by_arviz(log_weights.astype(float))
    tolerance = 1e-3 if precision == "float32" else 1e-8
    np.testing.assert_allclose(diagnostics.pareto_k(log_weights), k, atol=tolerance)
    smoothed = np.asarray(diagnostics.pareto_smooth(log_weights), float)
    # Weights that tie may be ranked in either order.
    np.testing.assert_allclose(
        np.sort(smoothed - logsumexp(smoothed)), np.sort(expected), atol=5 * tolerance
    )


def test_recovers_a_known_shape():
    quantiles = -np.log((np.arange(N) + 0.5) / N)
    for k in (0.3, 0.6, 0.9):
        assert diagnostics.pareto_k(k * quantiles) == pytest.approx(k, abs=0.03)


def test_degenerate_weights():
    zeros = np.zeros(N)
    assert diagnostics.pareto_k(zeros) == -np.inf
    np.testing.assert_array_equal(diagnostics.pareto_smooth(zeros), zeros)
    assert diagnostics.pareto_k(np.r_[zeros[1:], 5.0]) == np.inf
    assert diagnostics.pareto_k([0.0, 1.0, 2.0]) == np.inf
    assert np.isnan(diagnostics.pareto_k(np.r_[zeros[1:], np.nan]))
    with pytest.raises(ValueError, match="one axis"):
        diagnostics.pareto_k(np.zeros((4, 100)))
