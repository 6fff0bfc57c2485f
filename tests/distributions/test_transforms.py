import jax
import numpy as np
from scipy import stats

from jaxmc import distributions as dist
from tests.helpers import assert_mean

KEY = jax.random.key(0)
UNIFORMS = np.random.default_rng(0).random((2, 50_000), np.float32)


def assert_independent_normals(x, y):
    assert min(stats.kstest(z, "norm").pvalue for z in (x, y, (x + y) / 2**0.5)) > 1e-3
    assert stats.kstest(x * x + y * y, stats.chi2(2).cdf).pvalue > 1e-3


def test_box_muller():
    assert_independent_normals(*np.asarray(jax.jit(dist.box_muller)(*UNIFORMS)))
    assert dist.box_muller(0.0, 0.0) == (0, 0)


def test_polar_form_keeps_the_unit_disc():
    x, y, accepted = map(np.asarray, jax.jit(dist.box_muller_polar)(*UNIFORMS))
    assert_mean(accepted, np.pi / 4, 2e-3)
    assert_independent_normals(x[accepted], y[accepted])
    assert np.isnan(x[~accepted]).all()


def test_uniform_from_fair_bits():
    u = dist.uniform_from_bits(dist.Bernoulli(0.5).sample(KEY, (20_000, 32)))
    assert stats.kstest(u, "uniform").pvalue > 1e-3
    assert dist.uniform_from_bits(np.ones(64, bool)) < 1
