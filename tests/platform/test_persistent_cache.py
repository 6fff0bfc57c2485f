"""A second process finds the library's programs in JAX's persistent cache."""

import pytest

from tests.platform import processes

PROGRAM = """
import sys
import jax

name, folder, seed = sys.argv[1:]
jax.config.update("jax_compilation_cache_dir", folder)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
from tests.platform.methods import METHODS
METHODS[name](jax.random.key(int(seed)), jax.numpy.float32(0.5 + int(seed) / 10), 1, None)
"""
SLOW = ["mcmc.sample", "importance.probability", "rejection.sample", "annealing.log_normalizer"]


@pytest.mark.heavy
@pytest.mark.parametrize(
    "name", ["expectation", *(pytest.param(x, marks=pytest.mark.platform) for x in SLOW)]
)
def test_another_key_and_other_data_compile_nothing(name, tmp_path):
    def stored_after(seed):
        processes.run("-c", PROGRAM, name, tmp_path, seed)
        return {path.name for path in tmp_path.iterdir()}

    first = stored_after(0)
    assert any("jaxmc" in entry for entry in first) and stored_after(1) == first
