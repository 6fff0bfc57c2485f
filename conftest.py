"""Test set-up shared by `tests/` and the docstring examples."""

import gc
import importlib
import os

import jax
import pytest

# Compilation is most of the suite's time, and these flags halve it. Later versions of JAX lack the
# first, and are tested as users run them. XLA reads the flags when its backend starts.
if jax.__version_info__ < (0, 11):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1 "
        "--xla_llvm_disable_expensive_passes=true --xla_cpu_parallel_codegen_split_count=1",
    )


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    """Run a test in both precisions."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture(scope="module")
def accelerator_sizes():
    """Trace with an accelerator's chunks, and with no program that was traced with a CPU's."""
    jax.clear_caches()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        yield
    jax.clear_caches()


@pytest.fixture
def leaves_a_picture(tmp_path, monkeypatch):
    """Run an example in a folder of its own, where it has to save one picture."""
    monkeypatch.chdir(tmp_path)
    yield
    assert len(list(tmp_path.glob("*.png"))) == 1


def pytest_configure():
    """ArviZ loads NumPyro lazily. `import numpyro.distributions` after it leaves that broken."""
    importlib.import_module("numpyro")


def pytest_collection_finish():
    """Collect garbage seldom. Tracing makes many small objects, and JAX's caches keep them."""
    gc.set_threshold(50_000, 20, 20)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """In CI a test runs or fails."""
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"skipped in CI: {report.longrepr}"
    return report
