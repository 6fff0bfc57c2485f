import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import jaxmc
from jaxmc import MonteCarloError, MonteCarloWarning, Status
from jaxmc import distributions as dist
from jaxmc.distributions._interop import protocol

INF = np.inf
LEVELS = ((np.arange(4000) + 0.5) / 4000).astype(np.float32)


def family(c, x):
    """Every case is this one function, so that they all share a compilation."""
    z, other = (x - c["loc"]) / c["scale"], (x - c["second"]) / c["width"]
    terms = {
        "square": z * z,
        "abs": abs(z),
        "log": jnp.log(z),
        "heavy": jnp.log1p(z * z),
        "wave": jnp.log1p(jnp.sin(z)),
        "shift": 1.0,
    }
    first = sum(jnp.where(c[name] == 0, 0, c[name] * term) for name, term in terms.items())
    second = jnp.where(c["box"], jnp.where(abs(other) < 0.5, 0, -INF), -other * other / 2)
    return jnp.logaddexp(first, second + jnp.log(c["weight"] / c["width"]))


def build(low=-INF, high=INF, point=0.0, **given):
    zero = ["loc", "second", "square", "abs", "log", "heavy", "wave", "shift", "box", "weight"]
    c = dict.fromkeys(zero, 0.0) | {"scale": 1.0, "width": 1.0} | given
    return dist.FromDensity(Partial(family, jax.tree.map(float, c)), low, high, points=[point])


def halves(first, second):
    return lambda x: (first.cdf(x) + second.cdf(x)) / 2


NORMAL = {"square": -0.5}
RESOLVED = {
    "normal": (NORMAL, stats.norm.cdf),
    "tiny": (NORMAL | {"scale": 1e-8}, stats.norm(0, 1e-8).cdf),
    "huge": (NORMAL | {"loc": 2e9, "scale": 1e9}, stats.norm(2e9, 1e9).cdf),
    "wide bounds": (NORMAL | {"low": -1e6, "high": 1e6}, stats.norm.cdf),
    "Cauchy": ({"heavy": -1}, stats.cauchy.cdf),
    "Pareto": ({"log": -1.5, "low": 1.0}, stats.pareto(0.5).cdf),
    "pole": ({"log": -0.5, "abs": -1, "low": 0.0}, stats.gamma(0.5).cdf),
    "kink": ({"abs": -1, "loc": 0.3}, stats.laplace(0.3).cdf),
    "flat": ({"low": 2.0, "high": 5.0}, stats.uniform(2, 3).cdf),
    "steps and a gap": (
        {"abs": -1, "scale": 0.01, "box": 1, "second": 3.3, "weight": 0.02},
        halves(stats.laplace(0, 0.01), stats.uniform(2.8)),
    ),
}
# Here the spacing of float32 near the mass, or in the log density, sets the error.
ROUNDED = {
    "far": (NORMAL | {"loc": 1000}, stats.norm(1000).cdf),
    "far tail": (NORMAL | {"low": 5.5, "high": 1e6}, stats.truncnorm(5.5, 1e6).cdf),
    "shifted": (NORMAL | {"shift": 1e4}, stats.norm.cdf),
    "far mode": (NORMAL | {"second": 700, "weight": 1}, halves(stats.norm, stats.norm(700))),
    "named spike": (
        NORMAL | {"second": 0.01, "width": 1e-5, "weight": 1, "point": 0.01},
        halves(stats.norm, stats.norm(0.01, 1e-5)),
    ),
}


@pytest.mark.parametrize("name", RESOLVED | ROUNDED)
def test_error_in_u_is_small_and_reported(name, precision):
    case, cdf = (RESOLVED | ROUNDED)[name]
    p = build(**case)
    x = p.quantile(LEVELS.astype(precision))
    exact = cdf(np.asarray(x, float))
    bound = 1e-10 if precision == "float64" else 1e-6 if name in RESOLVED else 1e-4
    assert p.ok
    assert abs(exact - LEVELS).max() <= p.u_error <= bound
    np.testing.assert_allclose(p.cdf(x), exact, atol=bound, rtol=0)


def test_normalised_density_draws_and_tails():
    p = build(log=2, abs=-1, low=0.0, shift=3)
    reference, x = stats.gamma(3), np.array([-1.0, 0.0, 0.1, 3.0, 200.0, INF])
    np.testing.assert_allclose(p.log_normalizer, 3 + np.log(2), rtol=1e-6)
    np.testing.assert_allclose(p.log_prob(x), [*reference.logpdf(x[:-1]), -INF], rtol=1e-5)
    assert stats.kstest(p.sample(jax.random.key(0), (50_000,)), reference.cdf).pvalue > 1e-3
    far = jax.jit(jax.vmap(protocol.from_standard, (None, 0)))(p, jnp.array([[-9.0], [9.0]]))
    tail = stats.norm.sf(9)
    np.testing.assert_allclose(far, [reference.ppf(tail), reference.isf(tail)], rtol=2e-4)


@pytest.mark.parametrize(
    "case",
    [
        {},
        {"square": 1},
        {"log": -1, "low": 1.0},
        {"log": -1, "low": 0.0, "high": 1.0},
        {"shift": -INF},
        NORMAL | {"log": 1e-9},
    ],
    ids=["flat", "growing", "1/x at infinity", "1/x at zero", "no mass", "NaN"],
)
def test_improper_density_is_an_error(case):
    with pytest.raises(MonteCarloError, match="could not be normalised"):
        build(**case)


def test_unresolved_density_is_flagged():
    with pytest.warns(MonteCarloWarning, match="not resolved"):
        p = build(wave=1, scale=1 / 300, low=0.0, high=10.0)
    assert p.status == Status.UNRESOLVED_DENSITY
    x = np.asarray(p.quantile(LEVELS), float)
    exact = (x + (1 - np.cos(300 * x)) / 300) / (10 + (1 - np.cos(3000)) / 300)
    assert 1e-4 < abs(exact - LEVELS).max() < p.u_error

    def mean(p):
        return jaxmc.expectation(jax.random.key(0), sum, dist.Product([p]), num_samples=999)

    assert jax.jit(lambda p: mean(p).status)(p) == Status.UNRESOLVED_DENSITY


@pytest.mark.slow
def test_built_under_jit_and_vmap():
    @jax.jit
    @jax.vmap
    def run(rate):
        p = dist.FromDensity(lambda x: -rate * x, 0.0, INF)
        return p.quantile(0.5), p.ok, protocol.invalid(p)

    median, ok, invalid = run(jnp.array([1.0, 1e4, -1.0]))
    np.testing.assert_allclose(median, np.log(2) / np.array([1, 1e4, np.nan]), rtol=1e-5)
    assert ok.tolist() == (~invalid).tolist() == [True, True, False]
