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


@pytest.fixture
def leaves_a_picture(tmp_path, monkeypatch):
    """Run an example in a folder of its own, where it has to save one picture."""
    monkeypatch.chdir(tmp_path)
    yield
    assert len(list(tmp_path.glob("*.png"))) == 1


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Slow tests of these kinds run in CI. All methods on eight devices would take too long."""
    kinds = "tests/platform/", "test_mutations.py", "kill_9"
    for item in items:
        is_of_a_kind = any(x in item.nodeid for x in kinds) and "on_eight" not in item.nodeid
        if is_of_a_kind and item.get_closest_marker("slow"):
            item.add_marker("platform")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """In CI a test runs or fails."""
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"skipped in CI: {report.longrepr}"
    return report
