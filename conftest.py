"""Test set-up shared by `tests/` and the docstring examples."""

import os

import jax
import pytest

# Compilation is most of the suite's time, and these flags halve it. Later versions of JAX lack the
# first, and are tested as users run them. XLA reads the flags when its backend starts.
if jax.__version_info__ < (0, 11):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1 "
        "--xla_llvm_disable_expensive_passes=true",
    )


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    """Run a test in both precisions."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param
