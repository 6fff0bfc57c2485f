"""The recipes of docs/ecosystem.md, against exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import checkpoint, importance, mcmc, rejection
from jaxmc import distributions as dist
from tests.helpers import assert_estimates

KEY = jax.random.key(0)


@pytest.mark.slow
def test_a_numpyro_model_as_the_target():
    import numpyro
    import numpyro.distributions as nd
    from numpyro.infer.util import initialize_model

    def model(counts):
        rate = numpyro.sample("rate", nd.Gamma(2.0, 1.0))
        numpyro.sample("counts", nd.Poisson(rate), obs=counts)

    start, potential, constrain, _ = initialize_model(KEY, model, model_args=(np.array([3, 5, 2]),))
    mean = mcmc.expectation(KEY, constrain, lambda z: -potential(z), start.z)
    assert_estimates(mean, {"rate": 12 / 4}, 0.02)
    draws = mcmc.sample(KEY, lambda z: -potential(z), start.z, store=constrain).draws
    assert abs(draws["rate"].std() - 12**0.5 / 4) < 0.03


def foreign_normal(library, loc, scale):
    if library == "numpyro":
        import numpyro.distributions as module
    else:
        import distrax as module
    return module.Normal(loc, scale)


@pytest.mark.parametrize("library", ["numpyro", pytest.param("distrax", marks=pytest.mark.slow)])
def test_a_foreign_distribution_as_the_proposal(library):
    proposal = foreign_normal(library, 4.0, 1.0)
    p = dist.Normal(0.0, 1.0)
    tail = importance.expectation(KEY, lambda x: x > 4, p, proposal, num_samples=50_000)
    assert_estimates(tail, 3.16712e-5, 5e-7)


@pytest.mark.slow
@pytest.mark.parametrize("library", ["numpyro", "distrax"])
def test_a_foreign_distribution_in_rejection_and_in_a_gradient(library):
    arguments = lambda x: -(x**2) / 2, foreign_normal(library, 0.0, 2.0), 1.7
    assert_estimates(rejection.expectation(KEY, jnp.square, *arguments, num_samples=5e4), 1, 0.01)

    def second_moment(scale):
        p = foreign_normal(library, 0.0, scale)
        return jaxmc.expectation(KEY, jnp.square, p, num_samples=50_000)

    assert_estimates(jaxmc.gradient(second_moment)(1.5), 3.0, 0.1)


@pytest.mark.slow
def test_an_equinox_module_as_the_position(tmp_path):
    import equinox as eqx

    x = np.linspace(-1, 1, 20)[:, None]
    y = 2 * x + 1
    weights, rest = eqx.partition(eqx.nn.MLP(1, 1, 1, depth=0, key=KEY), eqx.is_inexact_array)

    def log_density(weights):
        return -jnp.sum((jax.vmap(eqx.combine(weights, rest))(x) - y) ** 2) / 2

    def prediction(weights):
        return eqx.combine(weights, rest)(jnp.ones(1))

    estimate = mcmc.expectation(KEY, prediction, log_density, weights)
    assert_estimates(estimate, 3.0, 0.01)
    checkpoint.save(tmp_path, estimate.state)
    state = checkpoint.load(tmp_path, like=weights)
    assert_estimates(mcmc.resume(state, log_density, f=prediction), 3.0, estimate.stderr)


@pytest.mark.slow
def test_an_equinox_module_as_the_parameters():
    import equinox as eqx

    class Tilted(eqx.Module):
        tilt: eqx.nn.MLP

        def __call__(self, x):
            return self.tilt(x) - x @ x / 2

    model = Tilted(eqx.nn.MLP(2, "scalar", 1, depth=0, key=KEY))

    def mean(model):
        return mcmc.expectation(KEY, lambda x: x[0], model, jnp.zeros(2)).value

    # The target is a unit normal around the weights. The gradient's error is about 0.01.
    slopes = eqx.filter_jit(eqx.filter_grad(mean))(model).tilt.layers[0]
    np.testing.assert_allclose(slopes.weight, [[1, 0]], atol=0.05)
    np.testing.assert_allclose(slopes.bias, 0, atol=1e-3)
