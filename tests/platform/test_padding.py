"""An accelerator's form of the loops, run on the CPU, gives what the CPU's own form gives."""

import chex
import jax
import numpy as np
import pytest

from jaxmc import mcmc
from tests.platform.methods import METHODS

SLOW = ["mcmc.Gibbs", "mrf.BlockGibbs", "rejection.sample", "importance.integrate"]


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    def switch():
        monkeypatch.setattr(jax.lax, "platform_dependent", lambda *x, cpu, default: default(*x))
        jax.clear_caches()

    yield switch
    jax.clear_caches()


@pytest.mark.platform
@pytest.mark.parametrize("name", ["mcmc.RandomWalk", *SLOW])
def test_work_that_is_done_and_dropped_leaves_no_trace(name, as_on_an_accelerator):
    def result():
        found = jax.jit(lambda: METHODS[name](jax.random.key(0), 0.5, 1, None))()
        assert found.ok
        return found

    skipping = result()
    as_on_an_accelerator()
    padding = result()
    if hasattr(skipping, "draws"):  # rounding may part chains in the end, but not their law
        a, b = np.asarray(skipping.draws), np.asarray(padding.draws)
        assert np.median(np.abs(a - b)) < 0.1
    else:
        assert abs(skipping.value - padding.value) < skipping.stderr
        np.testing.assert_allclose(padding.num_evaluations, skipping.num_evaluations, rtol=0.01)


@pytest.mark.platform
def test_dropped_moves_of_annealing_show_in_the_count_alone(as_on_an_accelerator):
    def result():
        with jax.enable_x64(True):  # in float32, rounding changes the temperatures
            method = METHODS["annealing.log_normalizer"]
            return jax.device_get(jax.jit(lambda: method(jax.random.key(0), 0.5, 1, None))())

    skipping = result()
    as_on_an_accelerator()
    padding = result()
    np.testing.assert_allclose(padding.value, skipping.value, rtol=1e-6)
    assert 1 < padding.num_evaluations / skipping.num_evaluations < 1.05


@pytest.mark.parametrize(
    "kernel", [mcmc.RandomWalk, pytest.param(mcmc.HMC, marks=pytest.mark.platform)]
)
def test_a_last_block_that_is_not_full_leaves_no_trace(kernel, as_on_an_accelerator):
    """HMC's warm-up multiplies rounding errors by ten every few steps, so this one is short."""

    def run():
        options = {"kernel": kernel(), "num_warmup": 21, "num_draws": 5, "thin": 3}
        problem = jax.random.key(0), lambda x: -(x @ x), np.zeros(3)
        with jax.enable_x64(True):
            chains = jax.jit(lambda: mcmc.sample(*problem, **options))()
            return jax.device_get(jax.tree.leaves(chains))

    skipping = run()
    as_on_an_accelerator()
    chex.assert_trees_all_close(skipping, run(), rtol=1e-5, atol=1e-5)
