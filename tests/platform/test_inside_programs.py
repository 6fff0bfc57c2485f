"""The methods inside the modes and meshes of a user's program."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import distributions as dist
from tests.helpers import assert_estimates, strict
from tests.platform import processes
from tests.platform.methods import METHODS

QUICK = {"expectation/qmc", "mcmc.RandomWalk"}
NAMES = [x if x in QUICK else pytest.param(x, marks=pytest.mark.platform) for x in METHODS]


def test_the_users_own_code_is_still_checked():
    key, p = jax.random.key(0), dist.Normal(np.zeros((2, 3)), 1.0)

    def run():
        return jaxmc.expectation(key, lambda x: x + np.ones(3), p, num_samples=1000)

    assert run().ok
    with strict(), pytest.raises(ValueError, match="rank_promotion"):
        run()


def test_a_bare_call_takes_host_values_under_a_transfer_guard():
    key, data = jax.random.key(0), np.zeros(3)
    with strict():
        p = dist.MultivariateNormal(data, np.eye(3))
        estimate = jaxmc.expectation(key, lambda x: jnp.sum(x + data), p, num_samples=10_000)
    assert_estimates(estimate, 0, max_stderr=0.02)


@pytest.mark.platform
def test_bare_chains_take_host_values_under_a_transfer_guard():
    key, data = jax.random.key(0), np.ones(3)
    with strict():
        options = {"constraints": jaxmc.constraints.interval(-9.0, 11.0)}
        chains = jaxmc.mcmc.sample(key, lambda x: -jnp.sum((x - data) ** 2), [0, 0, 0], **options)
        table = chains.summary()
    assert np.all(np.abs(table.mean - 1) < 4 * table.mcse) and table.mcse.max() < 0.01


@pytest.mark.parametrize("name", NAMES)
def test_the_users_mesh(name):
    mesh = jax.make_mesh((1,), ("d",), axis_types=(jax.sharding.AxisType.Explicit,))

    def status(key, a):
        return METHODS[name](key, a, 1, None).status

    def each(keys, a):
        return status(keys[0], a[0])[None]

    with jax.set_mesh(mesh):
        keys, a = jax.device_put((jax.random.split(jax.random.key(0), 1), jnp.ones(1)), jax.P("d"))
        chex.assert_shape(jax.eval_shape(status, jax.random.key(0), 0.5), ())
        # All methods enter a `shard_map` by the same code, which has less to do without its checks.
        for checks in (True, False) if name in QUICK else (True,):
            spread = jax.shard_map(
                each, in_specs=jax.P("d"), out_specs=jax.P("d"), check_vma=checks
            )
            chex.assert_shape(jax.eval_shape(spread, keys, a), (1,))


@pytest.mark.heavy
def test_the_devices_of_a_shard_map_keep_their_gradients_apart():
    names = "expectation", "one_key_for_different_data", "a_batch_on_two_devices"
    assert processes.run("-m", "tests.platform.shards", *names, devices=2).split() == list(names)


@pytest.mark.platform
@pytest.mark.parametrize(
    "name",
    [
        "one_posterior_of_spread_data",
        "mcmc.expectation",
        "rejection.expectation",
        "importance.expectation",
    ],
)
def test_methods_in_a_shard_map_of_two_devices(name):
    assert name in processes.run("-m", "tests.platform.shards", name, devices=2)
