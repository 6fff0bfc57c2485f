"""Derivatives of draws, against differences of SciPy's quantiles and exact moments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr, ndtri
from scipy import stats

import jaxmc
from jaxmc import distributions as dist
from jaxmc._core.gradients.continuity.analysis import find_jumps
from jaxmc._core.jaxpr.primitives import score
from jaxmc.distributions._interop import protocol
from tests.distributions.families import cases
from tests.helpers import assert_estimates, assert_mean

KEY = jax.random.key(0)
LEVELS = np.array([1e-4, 0.2, 0.5, 0.9, 0.999], np.float32)


def truncnorm(loc, scale, low, high):
    return stats.truncnorm((low - loc) / scale, (high - loc) / scale, loc, scale)


def normal_density(loc, scale, low, high):
    return dist.FromDensity(lambda x: -(((x - loc) / scale) ** 2) / 2, low, high)


def weibull_cdf(shape):
    return dist.FromCDF(lambda x: -jnp.expm1(-(x**shape)), 0.0, np.inf)


def differences(fn, point, step=1e-4):
    """Central differences of `fn`, with the parameters on the last axis."""
    steps = step * np.eye(len(point))
    return np.stack([(fn(point + h) - fn(point - h)) / (2 * step) for h in steps], -1)


CASES = {
    "Gamma": (dist.Gamma, stats.gamma, [[0.3], [4.0], [900.0]]),
    "Beta": (dist.Beta, stats.beta, [[0.5, 3.0], [40.0, 2.0]]),
    "StudentT": (dist.StudentT, stats.t, [[1.5], [30.0]]),
    "TruncatedNormal": (dist.TruncatedNormal, truncnorm, [[1, 2, 0, 3], [0, 1, 12, 13]]),
    "FromDensity": (normal_density, truncnorm, [[1, 2, 0, 3]]),
    "FromCDF": (weibull_cdf, stats.weibull_min, [[1.5]]),
}


def check_derivative(name, transform, exact_transform, tolerance):
    make, reference, points = CASES[name]
    derivative = jax.jit(transform(lambda theta: make(*theta).quantile(LEVELS)))
    for point in np.array(points, float):
        exact = exact_transform(lambda theta: reference(*theta).ppf(LEVELS.astype(float)), point)
        np.testing.assert_allclose(derivative(point), exact, rtol=tolerance, atol=tolerance / 50)


@pytest.mark.parametrize("name", cases(CASES, slow=set(CASES) - {"Gamma", "FromCDF"}))
def test_gradient_of_the_quantile(name):
    check_derivative(name, jax.jacrev, differences, 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_hessian_of_the_quantile_through_a_scan(name):
    def hessian(fn):
        return jax.hessian(lambda theta: jax.lax.map(lambda _: fn(theta), jnp.arange(2))[0])

    def twice(fn, point):
        return differences(lambda x: differences(fn, x, 1e-3), point, 1e-3)

    with jax.enable_x64():
        check_derivative(name, hessian, twice, 1e-3)


def gradient_of_mean(make, theta, n=50_000):
    """The hybrid estimator's derivative of E[x], one for each draw."""

    def terms(theta):
        x, log_prob = protocol.reparameterize(make(theta), KEY, n)
        return (x.T * jnp.exp(score(log_prob))).T

    return jax.jit(lambda theta: jax.jvp(terms, (theta,), (1.0,))[1])(theta)


def two_normals(w):
    return dist.Mixture([w, 1 - w], [dist.Normal(jnp.full(2, w), 1.0), dist.Normal([3, 3], 1.0)])


def two_boxes(w):
    return dist.FromCDF(lambda x: w * jnp.clip(x, 0, 1) + (1 - w) * jnp.clip(x - 3, 0, 1), 0.0, 4.0)


def geometric(q):
    return dist.FromCDF(lambda x: 1 - q ** (jnp.floor(x) + 1), 0.0, np.inf)


def two_modes(w):
    return dist.FromDensity(
        lambda x: jnp.logaddexp(jnp.log(w) - x**2, jnp.log1p(-w) - (x - 9) ** 2)
    )


@pytest.mark.parametrize(
    ("make", "theta", "exact", "max_stderr"),
    [
        (lambda a: dist.TruncatedNormal(0.0, 1.0, a, np.inf), 1.0, 0.800902, 1e-3),
        (lambda high: dist.Uniform(0.0, high), 2.0, 0.5, 2e-3),
        pytest.param(lambda a: dist.Gamma(a, 2.0), 0.4, 0.5, 4e-3, marks=pytest.mark.slow),
        (lambda rate: dist.FromQuantile(lambda u: -jnp.log1p(-u) / rate), 2.0, -0.25, 2e-3),
        (two_normals, 0.3, -2.4, 0.03),
        (two_boxes, 0.3, -3.0, 0.02),
        pytest.param(geometric, 0.5, 4.0, 0.1, marks=pytest.mark.slow),
        pytest.param(two_modes, 0.3, -9.0, 0.05, marks=pytest.mark.slow),
    ],
    ids=["bound", "support", "shape", "quantile", "weights", "gap", "atoms", "valley"],
)
def test_gradient_of_the_mean(make, theta, exact, max_stderr):
    assert_mean(gradient_of_mean(make, theta), exact, max_stderr)


@pytest.mark.slow
def test_truncated_normal_has_sound_gradients_fifty_deviations_out():
    def summary(theta):
        p = dist.TruncatedNormal(*theta, np.inf)
        return p.sample(KEY, (20_000,)), p.log_prob(50.03125)

    point = np.array([0.0, 1.0, 50.0])
    draws, log_prob = jax.jit(jax.jacfwd(summary))(point)
    exact = differences(lambda t: truncnorm(*t, np.inf).mean(), point)
    assert_mean(draws, exact, [1e-5, 1e-3, 1e-5])
    exact = differences(lambda t: truncnorm(*t, np.inf).logpdf(50.03125), point)
    np.testing.assert_allclose(log_prob, exact, rtol=1e-3)


@pytest.mark.parametrize(
    "make",
    [
        lambda t: dist.MultivariateNormal(jnp.zeros(1), jnp.ones((1, 1)) / t**2),
        pytest.param(lambda t: dist.FromQuantile(lambda u: ndtri(u) / t), marks=pytest.mark.slow),
        pytest.param(lambda t: dist.FromCDF(lambda x: ndtr(t * x)), marks=pytest.mark.slow),
        pytest.param(lambda t: normal_density(0, 1 / t, -np.inf, np.inf), marks=pytest.mark.slow),
    ],
)
def test_score_gradient_of_a_step_under_jit(make):
    def estimate(t):
        return jaxmc.expectation(KEY, lambda x: jnp.all(x > 1), make(t), num_samples=100_000)

    assert_estimates(jax.jit(jaxmc.gradient(estimate))(1.0), -stats.norm.pdf(1), 3e-3)


def test_an_atom_that_moves_is_warned_of():
    def draw(place):
        return dist.FromCDF(lambda x: (1.0 * (x >= place) + x) / 2, 0.0, 1.0).sample(KEY)

    with pytest.raises(ValueError, match="moves a step"):
        jax.jit(jax.grad(draw)).trace(0.5)


@pytest.mark.parametrize(
    "make",
    [
        lambda t: dist.Cauchy(t, t),
        lambda t: dist.Gumbel(t, t),
        lambda t: dist.LogNormal(t, t),
        lambda t: dist.StudentT(t, t, t),
        lambda t: dist.Gamma(t, t),
        lambda t: dist.Beta(t, t),
        lambda t: dist.TruncatedNormal(t, t, 0.0, 1.0),
        lambda t: dist.Dirichlet(t * jnp.ones(2)),
        lambda t: dist.MultivariateStudentT(t, t, t * jnp.eye(2)),
        lambda t: dist.Mixture([t, 1], [dist.Normal(t), dist.Exponential(t)]),
    ],
)
def test_a_switch_of_formulas_is_not_taken_for_a_moving_support(make):
    point = jax.eval_shape(lambda: make(1.0).sample(KEY))
    assert find_jumps(lambda x, t: make(t).log_prob(x), point, 1.0).parameters == [False]
