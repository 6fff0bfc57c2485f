"""Run as a program on two devices: the library inside a user's `shard_map`, with its checks on."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from jaxmc import distributions as dist
from jaxmc import mcmc
from tests.helpers import assert_estimates, keys
from tests.platform.methods import with_gradient

KEY, MESH = jax.random.key(0), jax.make_mesh((2,), ("d",), (jax.sharding.AxisType.Auto,))
EACH, ALL = jax.P("d"), jax.P()


def on_devices(fn, *in_specs, out_specs=EACH):
    return jax.jit(jax.shard_map(fn, mesh=MESH, in_specs=in_specs, out_specs=out_specs))


def each_solves_its_own(name):
    def run(key, a):
        estimate, gradient = with_gradient(name)(key, a)
        return jnp.array([estimate.value, estimate.stderr, gradient])

    parameters = jnp.array([0.4, 0.6])
    rows = on_devices(lambda key, a: run(key[0], a[0])[None], EACH, EACH)(keys(2), parameters)
    for row, *problem in zip(np.asarray(rows), keys(2), parameters, strict=True):
        np.testing.assert_allclose(row, jax.jit(run)(*problem), rtol=0.02, atol=row[1])


def one_key_for_different_data():
    def mean(shared, own):
        p = dist.Normal(shared, 1.0)
        return jaxmc.expectation(KEY, lambda x: shared * own[0] * x, p, num_samples=1e5).value[None]

    def total(shared, own):
        return on_devices(mean, ALL, EACH)(shared, own).sum()

    gradients = jax.grad(total, (0, 1))(2.0, jnp.array([1.0, 3.0]))  # of shared² × Σ own
    np.testing.assert_allclose(jnp.hstack(gradients), [16, 4, 4], rtol=4 / 2 / 1e5**0.5)


def one_posterior_of_spread_data():
    def posterior_mean(data):
        def log_density(x):
            return -jax.lax.psum(jnp.sum((data - x) ** 2), "d") / 2

        return mcmc.expectation(KEY, lambda x: x, log_density, 0.0)

    assert_estimates(on_devices(posterior_mean, EACH, out_specs=ALL)(jnp.arange(4.0)), 1.5, 0.01)


def a_batch_on_two_devices():
    def draws(key, a):
        return jaxmc.sample(key, dist.Normal(a, 1.0), num_samples=2**14)

    batch, problems = jax.vmap(draws), (keys(20), jnp.arange(20.0))
    expected = batch(*problems)
    np.testing.assert_allclose(on_devices(batch, EACH, EACH)(*problems), expected, atol=1e-5)
    spread = jax.jit(batch)(*jax.device_put(problems, jax.NamedSharding(MESH, EACH)))
    np.testing.assert_allclose(spread, expected, atol=1e-5)
    assert spread.addressable_shards[0].data.shape == (10, 2**14)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        globals()[name]() if name in globals() else each_solves_its_own(name)
        print(name)
