"""What every distribution promises, and the same for other libraries' distributions."""

import importlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmc import distributions as dist
from jaxmc.distributions._interop import protocol
from tests.distributions.families import cases
from tests.helpers import assert_mean

KEY = jax.random.key(0)

# Each is valid at t = 0.5 and invalid at t = -1.
MAKERS = {
    "Uniform": lambda t: dist.Uniform(0.0, t),
    "Normal": lambda t: dist.Normal(jnp.zeros((2, 3)), t),
    "LogNormal": lambda t: dist.LogNormal(0.0, t),
    "Exponential": dist.Exponential,
    "Gumbel": lambda t: dist.Gumbel(0.0, t),
    "Cauchy": lambda t: dist.Cauchy(0.0, t),
    "StudentT": dist.StudentT,
    "Gamma": dist.Gamma,
    "Beta": lambda t: dist.Beta(1.0, t),
    "Dirichlet": lambda t: dist.Dirichlet([1.0, t]),
    "TruncatedNormal": lambda t: dist.TruncatedNormal(0.0, 1.0, 0.0, t),
    "Bernoulli": dist.Bernoulli,
    "Categorical": lambda t: dist.Categorical([1.0, 1.0, t]),
    "MultivariateNormal": lambda t: dist.MultivariateNormal([1, 2], [[1, 0.3], [0.3, t]]),
    "MultivariateStudentT": lambda t: dist.MultivariateStudentT(t, [1, 2], np.eye(2)),
    "Mixture": lambda t: dist.Mixture([t, 1.0], [dist.Normal(), dist.Exponential()]),
    "Product": lambda t: dist.Product({"a": dist.Normal(0.0, t), "b": [dist.Bernoulli(t)]}),
    "FromQuantile": lambda t: dist.FromQuantile(lambda u: t * u),
    "FromCDF": lambda t: dist.FromCDF(lambda x: x / t, 0.0, t),
}
COSTLY = {"StudentT", "Beta", "Dirichlet", "TruncatedNormal", "MultivariateStudentT", "Gamma"}


@pytest.mark.parametrize("name", MAKERS)
def test_invalid_parameter_raises_when_it_is_known(name):
    with pytest.raises(ValueError, match="invalid parameter"):
        MAKERS[name](-1.0)


@pytest.mark.parametrize("name", cases(MAKERS, slow=COSTLY | {"FromCDF", "FromQuantile"}))
def test_contract(name):
    @jax.jit
    @jax.vmap
    def run(t):
        p = MAKERS[name](t)
        z = jax.random.normal(jax.random.key(1), (2000, protocol.standard_size(p)))
        both = p.sample(KEY, (2000,)), jax.vmap(lambda z: protocol.from_standard(p, z))(z)
        free, rebuild = protocol.unconstrain(p)
        moved = rebuild(jax.tree.map(lambda x: x - 3, free))
        log_probs = p.log_prob(both[0]), rebuild(free).log_prob(both[0])
        return both, log_probs, protocol.invalid(p), protocol.invalid(moved)

    results = run(np.array([0.5, -1.0]))
    (drawn, mapped), (log_prob, rebuilt), invalid, moved_invalid = jax.device_get(results)
    assert invalid.tolist() == [False, True]
    assert not moved_invalid[0]
    chex.assert_shape(log_prob, (2, 2000))
    assert np.isfinite(log_prob[0]).all()
    assert np.isnan(log_prob[1]).all()
    np.testing.assert_allclose(rebuilt[0], log_prob[0], rtol=1e-5, atol=1e-5)
    chex.assert_trees_all_equal_shapes_and_dtypes(drawn, mapped)
    for x, y in zip(jax.tree.leaves(drawn), jax.tree.leaves(mapped), strict=True):
        assert np.all(np.isnan(x[1]) | (x[1] == -1))
        columns = (np.asarray(draws)[0].reshape(2000, -1).T for draws in (x, y))
        assert min(test.pvalue for test in map(stats.ks_2samp, *columns)) > 1e-4


@pytest.mark.parametrize("name", MAKERS)
def test_gradient_lowers_for_accelerators(name):
    def total(t, key):
        p = MAKERS[name](t)
        source = jax.lax.stop_gradient(p) if name == "Mixture" else p  # its weights have no path
        return p.log_prob(source.sample(key, (3000,))).sum()

    program = jax.export.export(jax.jit(jax.value_and_grad(total)), platforms=["cuda", "tpu"])
    text = program(0.5, KEY).mlir_module()
    assert "callback" not in text
    assert "xf64" not in text


def test_keys_of_any_kind_and_no_reuse():
    p = dist.Product([dist.Normal(), dist.Normal(), MAKERS["Mixture"](0.5), dist.Bernoulli(0.5)])
    assert p.sample(jax.random.PRNGKey(0)) == p.sample(KEY)
    with jax.debug_key_reuse(True):
        first, second, *_ = p.sample(jax.random.key(0, impl="rbg"), 5000)
        jax.jit(lambda key: dist.Beta(1.0, 2.0).sample(key, 5000)).trace(KEY)
    assert_mean(first * second, 0.0, 0.02)


def test_to_standard_undoes_from_standard():
    p = dist.Product([MAKERS[name](0.5) for name in ("MultivariateNormal", "Gumbel", "Cauchy")])
    z = jnp.array([1.0, -2.0, 9.0, -9.0])
    back = jax.jit(lambda z: protocol.to_standard(p, protocol.from_standard(p, z)))(z)
    np.testing.assert_allclose(back, z, rtol=1e-5)


def test_moved_normal_keeps_its_density_and_covariance_in_step():
    free, rebuild = protocol.unconstrain(MAKERS["MultivariateNormal"](0.5))
    p = rebuild({"loc": free["loc"] + 1, "root": jnp.array([[0.5, 9.0], [-1.0, 0.2]])})
    exact = stats.multivariate_normal(p.mean, p.cov).logpdf([0.0, 1.0])
    np.testing.assert_allclose(p.log_prob([0.0, 1.0]), exact, rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: dist.Normal().sample(0), TypeError, "PRNG key"),
        (lambda: dist.Normal().sample(KEY, (-1,)), ValueError, "shape"),
        (lambda: dist.Normal(np.zeros(2), np.ones(3)), ValueError, "broadcast"),
        (lambda: dist.Normal(np.zeros(2)).log_prob(np.ones(3)), ValueError, "has shape"),
        (lambda: dist.Normal(np.nan), ValueError, "loc must be finite"),
        (lambda: dist.Bernoulli(0.5, logits=0.0), TypeError, "either"),
        (lambda: dist.Categorical(1.0), ValueError, "last axis"),
        (lambda: dist.MultivariateNormal([0, 0], [1, 1]), ValueError, "a matrix"),
        (lambda: dist.Mixture([1.0], [dist.Normal()] * 2), ValueError, "one weight for each"),
        (lambda: dist.Mixture([1, 1], [dist.Normal(), dist.Normal([0, 0])]), ValueError, "same"),
        (lambda: dist.Mixture([1, 1], [dist.Normal(), dist.Bernoulli(0.5)]), ValueError, "same"),
        (lambda: dist.Product({"a": 1.0}), TypeError, "must be a distribution"),
        (lambda: dist.Product({"a": dist.Normal()}).log_prob({"b": 0.0}), ValueError, "structure"),
    ],
)
def test_misuse(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("library", ["numpyro.distributions", "distrax"])
def test_foreign_distribution_as_a_part(library):
    box = importlib.import_module(library).Uniform(jnp.zeros(2), jnp.full(2, 2.0))
    p = dist.Product({"x": dist.Mixture([1, 3], [box, dist.Normal([4, 4], 1.0)])})
    assert_mean(p.sample(KEY, (5000,))["x"], 3.25, 0.03)
    x = np.array([[1.0, 1.0], [5.0, 1.0]])
    exact = np.array([1 / 16, 0]) + 0.75 * stats.norm(4).pdf(x).prod(-1)
    np.testing.assert_allclose(p.log_prob({"x": x}), np.log(exact), rtol=1e-5)
    assert protocol.standard_size(p) is None
    assert not protocol.is_pathwise(box)
