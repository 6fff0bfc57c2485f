"""Keys, transfers and imports."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import mcmc, rejection
from tests.platform.methods import density, normal
from tests.platform.processes import run

KINDS = ["threefry2x32", "threefry4x32", "philox2x32", "philox4x32", "rbg", "unsafe_rbg", "legacy"]


def make_key(kind, seed=0):
    return jax.random.PRNGKey(seed) if kind == "legacy" else jax.random.key(seed, impl=kind)


@pytest.mark.parametrize(
    "kind",
    [x if x in ("rbg", "legacy") else pytest.param(x, marks=pytest.mark.platform) for x in KINDS],
)
def test_every_kind_of_key_gives_sound_estimates(kind):
    p = jaxmc.distributions.Uniform(0.0, 1.0)
    keys = jax.random.split(make_key(kind), 8)
    many = jax.vmap(lambda key: jaxmc.expectation(key, jnp.square, p, num_samples=4096))(keys)
    assert many.ok.all() and len(set(many.value.tolist())) == 8
    assert np.all(np.abs(many.value - 1 / 3) < 4 * many.stderr) and np.all(many.stderr < 0.005)


def bare_calls():
    key, p, q = jax.random.key(0), normal(0.0), normal(0.0, 2.0)
    log_density, bound, size = density(0.0), jnp.float32(5.5), {"num_samples": 2**14}
    return {
        "expectation": lambda: jaxmc.expectation(key, jnp.sum, p, **size),
        "rejection.sample": lambda: rejection.sample(key, log_density, q, bound, **size),
    }


@pytest.mark.parametrize("name", ["expectation", "rejection.sample"])
def test_a_call_of_one_program_reads_its_status_and_nothing_else(name, monkeypatch):
    call = bare_calls()[name]
    call()
    # A CPU's arrays are on the host already, so the guard is blind to reads. They are counted.
    reads, cls = [], type(jnp.zeros(()))
    value = cls._value
    monkeypatch.setattr(cls, "_value", property(lambda x: reads.append(x) or value.fget(x)))
    with jax.transfer_guard("disallow"):
        result = call()
    assert reads and all(x is result.status for x in reads)


def test_a_bare_driver_moves_its_arrays_under_a_transfer_guard():
    key, log_density, start = jax.random.key(0), density(0.0), jnp.zeros(3)
    with jax.transfer_guard("disallow"):
        estimate = mcmc.expectation(key, jnp.sum, log_density, start)
    assert estimate.ok and isinstance(estimate.value, jax.Array)


IMPORT = """
import sys, jax
before = dict(jax.config.values)
import jaxmc
extras = "arviz xarray orbax tensorstore tqdm matplotlib numpyro distrax equinox flowjax"
assert not set(extras.split()) & set(sys.modules), set(extras.split()) & set(sys.modules)
assert {name: jax.config.values[name] for name in before} == before
jax.config.update("jax_num_cpu_devices", 3)  # raises once a backend has started
print(jax.device_count())
"""


def test_importing_loads_no_extra_and_starts_no_backend():
    assert run("-c", IMPORT) == "3\n"


def test_callbacks_without_the_cpu_among_the_platforms_are_refused_with_the_remedy():
    key, before = jax.random.key(0), jax.config.jax_platforms  # the key starts the backend
    jax.config.update("jax_platforms", "cuda")
    try:
        with pytest.raises(RuntimeError, match="black box.*JAX_PLATFORMS=cuda,cpu"):
            jaxmc.black_box(np.sin)
        options = {"kernel": mcmc.RandomWalk(1.0), "progress": True}
        with pytest.raises(RuntimeError, match="progress.*JAX_PLATFORMS=cuda,cpu"):
            jax.eval_shape(lambda key: mcmc.sample(key, density(0.0), 0.0, **options), key)
    finally:
        jax.config.update("jax_platforms", before)
