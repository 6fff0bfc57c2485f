"""Test set-up shared by `tests/` and the docstring examples."""

import jax
import pytest


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    """Run a test in both precisions."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param
