import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmc import distributions as dist
from tests.helpers import assert_mean

KEY = jax.random.key(0)
MEAN = np.array([1.0, -2.0, 0.5])
COV = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 0.5]])
ROOT = np.array([[1.0, 0.5], [0.25, -1.0], [0.75, 2.0]])


def outer(x):
    return x[:, :, None] * x[:, None, :]


@pytest.mark.parametrize("method", ["cholesky", "eigh"])
def test_normal_agrees_with_scipy_singular_or_not(method, precision):
    for cov in (COV, ROOT @ ROOT.T):
        p = dist.MultivariateNormal(MEAN, cov, method=method)
        x = np.asarray(p.sample(KEY, (50_000,)), float)
        assert_mean(x, MEAN, 0.01)
        assert_mean(outer(x - MEAN), cov, 0.03)
        np.testing.assert_allclose(p.cov, cov, atol=1e-5)
        assert np.isfinite(p.log_prob(x)).all()
        points = MEAN + np.random.default_rng(0).normal(size=(50_000, 2)) @ ROOT.T
        exact = stats.multivariate_normal(MEAN, cov, allow_singular=True).logpdf(points)
        np.testing.assert_allclose(p.log_prob(points), exact, rtol=100 * np.finfo(precision).eps)
    assert abs((x - MEAN) @ np.cross(*ROOT.T)).max() < 1e-4
    assert np.all(p.log_prob(x + 0.1) == -np.inf)


def test_singular_nearly_singular_badly_scaled_and_indefinite_in_one_batch():
    covs = np.array(
        [
            [[1, 1], [1, 1]],
            [[1, 0.9999], [0.9999, 1]],
            [[1e12, 0.5], [0.5, 1e-12]],
            [[1, 2], [2, 1]],
        ]
    )
    draw = jax.vmap(lambda cov: dist.MultivariateNormal(0.0, cov).sample(KEY, (50_000,)))
    singular, close, scaled, indefinite = np.asarray(draw(covs), float)
    np.testing.assert_allclose(singular[:, 0], singular[:, 1], rtol=1e-6)
    assert_mean(singular[:, 0] ** 2, 1.0, 0.01)
    assert_mean((close[:, 0] - close[:, 1]) ** 2, 2e-4, 2e-6)
    assert_mean(outer(scaled * [1e-6, 1e6]), [[1, 0.5], [0.5, 1]], 0.01)
    assert np.isnan(indefinite).all()


@pytest.mark.parametrize(
    "cov", [[[1, 2], [2, 1]], [[1, 0], [0, -1e-9]], [[1, 0.5], [0, 1]], [[1, np.nan], [np.nan, 1]]]
)
def test_a_matrix_that_is_no_covariance_is_refused(cov):
    with pytest.raises(ValueError, match="positive semi-definite"):
        dist.MultivariateNormal([0, 0], cov)


@pytest.mark.parametrize(("method", "root"), [("eigh", np.eye(3)), ("cholesky", ROOT)])
def test_gradient_at_repeated_and_zero_eigenvalues(method, root):
    def covariance(root):
        return dist.MultivariateNormal(0.0, root @ root.T, method=method).cov

    exact = jax.jacobian(lambda root: root @ root.T)(root)
    np.testing.assert_allclose(jax.jit(jax.jacrev(covariance))(root), exact, atol=1e-5)


def test_student_agrees_with_scipy(precision):
    for df in (0.7, 5.0, 1e6):
        p = dist.MultivariateStudentT(df, MEAN, COV)
        x = np.asarray(p.sample(KEY, (2000,)), float)
        exact = stats.multivariate_t(MEAN, COV, df).logpdf(x)
        np.testing.assert_allclose(
            p.log_prob(x), exact, rtol=1e-5 if precision == "float32" else 1e-8
        )
        radius = np.sum((x - MEAN) @ np.linalg.inv(COV) * (x - MEAN), -1) / 3
        assert stats.kstest(radius, stats.f(3, df).cdf).pvalue > 1e-3


def test_dirichlet_agrees_with_scipy(precision):
    for a in ([0.5, 2.0, 7.0], [3e4, 1e4, 2e4]):
        p = dist.Dirichlet(a)
        x = np.asarray(p.sample(KEY, (600,)), float)
        exact = stats.dirichlet(a).logpdf((x / x.sum(-1, keepdims=True)).T)
        np.testing.assert_allclose(
            p.log_prob(x), exact, atol=3e-4 if precision == "float32" else 1e-9
        )
        assert stats.kstest(x[:, 0], stats.beta(a[0], sum(a[1:])).cdf).pvalue > 1e-3
    assert np.all(p.log_prob(jnp.array([[0.5, 0.5, 0.5], [1.2, -0.1, -0.1]])) == -np.inf)
