"""What a CPU can prove of the programs for GPUs and TPUs. Nothing here is compiled."""

import functools
import inspect
import re

import jax
import pytest

import jaxmc
from tests.platform.methods import ESTIMATORS, METHODS, USER_WIDTH, with_gradient

QUICK = {
    "expectation/qmc",
    "rejection.expectation",
    "mcmc.expectation",
    "mrf.BlockGibbs",
    "annealing.log_normalizer",
}


def length(name):
    """Several chunks, even of an accelerator's size.

    Chains stay below 256 MB of draws, where their gradient changes once to a nested loop.
    """
    return 64 if name.startswith(("mcmc", "mrf")) else 1024


def cases(quick):
    return [x if x in quick else pytest.param(x, marks=pytest.mark.slow) for x in METHODS]


@pytest.fixture(scope="module", autouse=True)
def accelerator_sizes():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        yield
    jax.clear_caches()


@functools.cache
def lowered(name, factor=1):
    """The lines of the program for CUDA and TPU. Tracing it also checks that no key is reused."""
    run = with_gradient(name, factor * length(name))
    program = jax.jit(lambda key, a: jax.tree.leaves(run(key, a)))
    with jax.debug_key_reuse(True):
        exported = jax.export.export(program, platforms=["cuda", "tpu"])(jax.random.key(0), 0.5)
    return [line for line in exported.mlir_module().splitlines() if not line.startswith("#loc")]


def test_every_public_method_and_kernel_is_listed():
    for module in (
        jaxmc,
        jaxmc.annealing,
        jaxmc.importance,
        jaxmc.mcmc,
        jaxmc.mrf,
        jaxmc.rejection,
    ):
        for name in set(module.__all__) - {"accept", "Kernel", "HMC"}:  # HMC is the default
            value = getattr(module, name)
            is_method = inspect.isfunction(value) and "key" in inspect.signature(value).parameters
            if is_method or (inspect.isclass(value) and issubclass(value, jaxmc.mcmc.Kernel)):
                assert f"{module.__name__}.{name}".removeprefix("jaxmc.") in METHODS


@pytest.mark.parametrize("name", cases(QUICK))
def test_the_program_suits_an_accelerator(name):
    lines = lowered(name)
    assert not [x for x in lines if re.search(r"callback|infeed|outfeed|stablehlo\.(send|recv)", x)]
    assert not [x for x in lines if re.search(r"[<x]f64>", x)]

    products = [x for x in lines if re.search(r"stablehlo\.(dot|convolution).*f32>", x)]
    users = [x for x in products if re.search(rf"[<x]{USER_WIDTH}x", x)]
    assert not [x for x in products if "HIGHEST" not in x]
    assert users or name not in ESTIMATORS or name == "annealing.log_normalizer"


@pytest.mark.parametrize("name", cases({"expectation/qmc", "mrf.BlockGibbs"}))
def test_the_program_does_not_grow_with_the_run(name):
    assert len(lowered(name, 4)) <= 1.02 * len(lowered(name))
