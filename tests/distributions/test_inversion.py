import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr, ndtri
from scipy import stats

from jaxmc import distributions as dist
from tests.helpers import assert_mean

KEY = jax.random.key(0)
LEVELS = np.linspace(0.01, 0.99, 15)

SMOOTH = {
    "exponential quantile": (lambda: dist.FromQuantile(lambda u: -jnp.log1p(-u)), stats.expon),
    "normal quantile": (lambda: dist.FromQuantile(ndtri), stats.norm),
    "normal cdf": (lambda: dist.FromCDF(ndtr), stats.norm),
    "cdf that overflows": (
        lambda: dist.FromCDF(lambda x: 0.5 + x / (2 * jnp.sqrt(2 + x * x))),
        stats.t(2),
    ),
    "cdf on a tiny interval": (
        lambda: dist.FromCDF(lambda x: (x * 1e9) ** 2, 0.0, 1e-9),
        stats.beta(2, 1, scale=1e-9),
    ),
}


def agrees_with_scipy(name, tolerance):
    make, reference = SMOOTH[name]
    x = reference.ppf(LEVELS)

    @jax.jit
    def run(p):
        return p.quantile(LEVELS), p.cdf(x), p.log_prob(x), p.sample(KEY, (5000,))

    quantile, cdf, log_prob, draws = run(make())
    np.testing.assert_allclose(reference.cdf(np.asarray(quantile, float)), LEVELS, atol=tolerance)
    np.testing.assert_allclose(cdf, LEVELS, atol=tolerance)
    np.testing.assert_allclose(log_prob, reference.logpdf(x), atol=50 * tolerance)
    assert stats.kstest(draws, reference.cdf).pvalue > 1e-3


@pytest.mark.parametrize("name", SMOOTH)
def test_agrees_with_scipy(name):
    agrees_with_scipy(name, 1e-6)


@pytest.mark.parametrize("name", ["exponential quantile", "cdf that overflows"])
def test_agrees_with_scipy_in_float64(name):
    with jax.enable_x64():
        agrees_with_scipy(name, 1e-14)


def test_generalised_inverse_of_jumps_and_flats():
    def cdf(x):  # an atom at 0, uniform on [0, 1], a gap, an atom at 2 and uniform on [3, 4]
        return (1 + jnp.clip(x, 0, 1) + (x >= 2) + jnp.clip(x - 3, 0, 1)) / 4

    p = dist.FromCDF(cdf, 0.0, 4.0)
    u = [0.0, 0.1, 0.25, 0.375, 0.5, 0.501, 0.75, 0.875, 1.0]
    np.testing.assert_allclose(p.quantile(u), [0, 0, 0, 0.5, 1, 2, 2, 3.5, 4], rtol=1e-6)
    log_prob = p.log_prob([-1.0, 0.0, 0.5, 1.5, 2.0, 3.5, 5.0])
    np.testing.assert_allclose(np.exp(log_prob), [0, 0.25, 0.25, 0, 0.25, 0.25, 0], rtol=1e-6)
    x = np.asarray(p.sample(KEY, (20_000,)))
    assert_mean(np.stack([x == 0, x == 2, x > 3], -1), 0.25, 4e-3)
    assert not np.any((x > 1) & (x < 3) & (x != 2))


def test_quantile_with_steps_has_masses():
    p = dist.FromQuantile(lambda u: jnp.where(u <= 0.25, 1, 3))
    x = [0.0, 1.0, 2.0, 3.0, 4.0]
    np.testing.assert_allclose(np.exp(p.log_prob(x)), [0, 0.25, 0, 0.75, 0], rtol=1e-6)
    np.testing.assert_allclose(p.cdf(x), [0, 0.25, 0.25, 1, 1], rtol=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dist.FromQuantile(lambda u: -u), "never fall"),
        (lambda: dist.FromQuantile(lambda u: jnp.ones(2)), "scalar"),
        (lambda: dist.FromCDF(lambda x: jnp.exp(-x), 0.0, np.inf), "from 0 to 1"),
        (lambda: dist.FromCDF(lambda x: x, 0.0, 0.5), "from 0 to 1"),
        (lambda: dist.FromCDF(lambda x: x, 1.0, 0.0), "less than high"),
    ],
)
def test_what_is_no_distribution_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
