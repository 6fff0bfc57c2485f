"""Angles, truncations, copulas and keys."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxmc
from jaxmc import distributions as dist
from jaxmc import importance
from tests.helpers import assert_estimates, assert_mean

KEY = jax.random.key(0)
LEVELS = np.array([1e-3, 0.2, 0.5, 0.9, 0.999])


def test_von_mises_agrees_with_scipy(precision):
    tolerance = 1e-4 if precision == "float32" else 1e-9
    for loc, k in [(0.0, 1e-6), (1.0, 0.5), (3.0, 4.0), (-9.0, 30.0), (0.0, 1e6)]:
        p, law = dist.VonMises(loc, k), stats.vonmises(k, loc)
        x = np.asarray(p.quantile(LEVELS), float)
        below = law.cdf(x) - law.cdf(-np.pi)
        np.testing.assert_allclose(below, LEVELS, atol=tolerance)
        np.testing.assert_allclose(p.cdf(x), below, atol=tolerance)
        np.testing.assert_allclose(p.log_prob(x), law.logpdf(x), atol=tolerance)
        draws = np.asarray(p.sample(KEY, 50_000), float)
        assert np.abs(draws).max() <= np.pi
        assert stats.kstest(law.cdf(draws) - law.cdf(-np.pi), "uniform").pvalue > 1e-3


@pytest.mark.slow
def test_von_mises_gradients_across_the_cut():
    def mean(loc, k):
        return jaxmc.expectation(KEY, jnp.cos, dist.VonMises(loc, k), num_samples=200_000)

    length = special.i1(2.0) / special.i0(2.0)
    exact = [-np.sin(2.5) * length, np.cos(2.5) * (1 - length / 2 - length**2)]
    assert_estimates(jaxmc.gradient(mean, (0, 1))(2.5, 2.0), exact, max_stderr=3e-3)
    moved = jax.jacfwd(lambda x: jnp.cos(dist.VonMises(*x).sample(KEY, 200_000)))
    assert_mean(moved(jnp.array([2.5, 2.0])), exact, max_stderr=3e-3)


TRUNCATIONS = {
    "a far tail": (lambda: dist.Exponential(1.0), stats.expon(), 60.0, np.inf),
    "the middle": (lambda: dist.Gamma(2.0, 1.0), stats.gamma(2), 0.5, 3.0),
    "a lower tail": (lambda: dist.LogNormal(0.0, 1.0), stats.lognorm(1), -np.inf, 1e-3),
}


@pytest.mark.parametrize(
    "name",
    ["a far tail", *(pytest.param(x, marks=pytest.mark.slow) for x in list(TRUNCATIONS)[1:])],
)
def test_truncation_agrees_with_scipy(name):
    make, law, low, high = TRUNCATIONS[name]
    p = dist.Truncated(make(), low, high)

    def mass(x):
        return law.sf(low) - law.sf(x) if law.sf(low) < 0.5 else law.cdf(x) - law.cdf(low)

    x = np.asarray(p.quantile(LEVELS), float)
    np.testing.assert_allclose(mass(x) / mass(high), LEVELS, atol=2e-5)
    np.testing.assert_allclose(p.cdf(x), LEVELS, atol=2e-5)
    np.testing.assert_allclose(p.log_prob(x), law.logpdf(x) - np.log(mass(high)), atol=1e-4)
    draws = np.asarray(p.sample(KEY, 20_000), float)
    assert stats.kstest(mass(draws) / mass(high), "uniform").pvalue > 1e-3
    assert p.log_prob(min(high + 1, 1e30) if low < 0 else low - 0.1) == -np.inf


@pytest.mark.slow
def test_a_truncated_count_keeps_both_bounds():
    p, masses = dist.Truncated(dist.Poisson(3.0), 1, 4), stats.poisson(3).pmf(np.arange(1, 5))
    masses /= masses.sum()
    np.testing.assert_allclose(np.exp(p.log_prob(np.arange(6))), [0, *masses, 0], atol=1e-5)
    assert stats.chisquare(np.bincount(p.sample(KEY, 20_000))[1:], 20_000 * masses).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("f", [lambda x: x, lambda x: x > 2], ids=["smooth", "step"])
def test_gradients_in_the_base_and_in_a_bound(f):
    def mean(scale, low):
        p = dist.Truncated(dist.Weibull(2.0, scale), low)
        return jaxmc.expectation(KEY, f, p, num_samples=200_000)

    def exact(scale, low):
        law = stats.weibull_min(2, 0, scale)
        return integrate.quad(lambda x: f(x) * law.pdf(x), low, 20, points=[2])[0] / law.sf(low)

    slopes = [(exact(1.5 + a, 1 + b) - exact(1.5 - a, 1 - b)) / 2e-4 for a, b in 1e-4 * np.eye(2)]
    assert_estimates(jaxmc.gradient(mean, (0, 1))(1.5, 1.0), slopes, max_stderr=5e-3)


def copula(rho):
    marginals = [dist.LogNormal(0.0, 0.5), dist.Gumbel(1.0, 2.0), dist.Weibull(3.0, 1.0)]
    return dist.GaussianCopula(marginals, rho + (1 - rho) * jnp.eye(3))


MARGINALS = [stats.lognorm(0.5), stats.gumbel_r(1, 2), stats.weibull_min(3)]


def test_a_copula_has_its_marginals_and_its_density_far_into_the_tails():
    p, joint = copula(0.6), stats.multivariate_normal(cov=0.6 + 0.4 * np.eye(3))
    draws = np.asarray(p.sample(KEY, 20_000), float).T
    z = np.array([stats.norm.ppf(m.cdf(x)) for m, x in zip(MARGINALS, draws, strict=True)])
    assert_mean(np.stack([*z, *z**2, z[0] * z[2]], 1), [0, 0, 0, 1, 1, 1, 0.6], max_stderr=0.011)
    z = np.array([[0.3, -1.0, 0.5], [9.0, 8.0, 10.0]])
    x = np.array([m.isf(stats.norm.sf(c)) for m, c in zip(MARGINALS, z.T, strict=True)])
    alone = sum(m.logpdf(c) for m, c in zip(MARGINALS, x, strict=True))
    exact = alone + joint.logpdf(z) - stats.norm.logpdf(z).sum(1)
    np.testing.assert_allclose(p.log_prob(x.T), exact, rtol=1e-5)
    assert p.log_prob(np.array([-1.0, 0.0, 1.0])) == -np.inf


@pytest.mark.slow
def test_a_joint_failure_of_one_in_a_billion_and_its_gradient_in_the_correlation():
    reach, rho = 5.0, 0.6
    limits = np.array([m.isf(stats.norm.sf(reach)) for m in MARGINALS[:2]])

    def failure(rho):
        def g(x):
            return jnp.maximum(limits[0] - x[0], limits[1] - x[1])

        return importance.probability(KEY, g, copula(rho), num_samples=50_000)

    def slope(rho):  # Plackett's identity
        return stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).pdf([reach, reach])

    exact = stats.norm.sf(reach) ** 2 + integrate.quad(slope, 0, rho, epsabs=0)[0]
    assert_estimates(failure(rho), exact, max_stderr=0.01 * exact)
    assert_estimates(jaxmc.gradient(failure)(rho), slope(rho), max_stderr=0.03 * slope(rho))


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: dist.Truncated(dist.Normal(), 2.0, 1.0), ValueError, "must hold a mass"),
        (lambda: dist.Truncated(dist.Normal(), 50.0), ValueError, "TruncatedNormal"),
        (lambda: dist.Truncated(dist.Key(), 0.0), TypeError, "a cdf and a quantile"),
        (lambda: dist.GaussianCopula([dist.Normal()], [[2.0]]), ValueError, "ones on its diag"),
        (lambda: dist.GaussianCopula([dist.Normal()], np.eye(2)), ValueError, "d = 1"),
        (lambda: dist.GaussianCopula([dist.Poisson(1.0)], [[1.0]]), ValueError, "no atoms"),
    ],
)
def test_bad_input_is_named(make, error, words):
    with pytest.raises(error, match=words):
        make()


def test_a_function_simulates_from_its_key():
    def digital(drift):
        def f(key):
            return jax.random.normal(key, (4,)).sum() / 2 + drift > 1

        return jaxmc.expectation(KEY, f, dist.Key(), num_samples=100_000)

    assert_estimates(digital(0.0), stats.norm.sf(1), max_stderr=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["plain", "qmc", "importance"])
@pytest.mark.parametrize("is_step", [False, True])
def test_keys_beside_other_inputs_with_gradients_in_both(method, is_step):
    def mean(loc, scale):
        def f(x):
            y = x["start"] + scale * jax.random.normal(x["key"])
            return y > 1 if is_step else y**2

        p = dist.Product({"start": dist.Normal(loc, 1.0), "key": dist.Key()})
        if method == "importance":
            return importance.expectation(KEY, f, p, num_samples=2**17)
        return jaxmc.expectation(KEY, f, p, num_samples=2**17, qmc=method == "qmc")

    height = stats.norm.pdf(0.5, 0, 2**0.5)
    exact = [height, height / 4] if is_step else [1, 2]
    assert_estimates(jaxmc.gradient(mean, (0, 1))(0.5, 1.0), exact, 0.006 if is_step else 0.03)


@pytest.mark.slow
def test_a_key_drives_an_sde():
    import diffrax

    def second_moment(noise):
        def f(key):
            path = diffrax.VirtualBrownianTree(0.0, 1.0, 0.01, (), key)
            term = diffrax.ControlTerm(lambda *_: noise * jnp.ones(()), path)
            return (
                diffrax.diffeqsolve(term, diffrax.Euler(), 0.0, 1.0, 0.25, 0.0, max_steps=4).ys[0]
                ** 2
            )

        return jaxmc.expectation(KEY, f, dist.Key(), num_samples=10_000)

    assert_estimates(second_moment(2.0), 4, max_stderr=0.07)
    assert_estimates(jaxmc.gradient(second_moment)(2.0), 4, max_stderr=0.08)
