"""What each method's program shows, with its gradient. It is traced once, and never compiled."""

import inspect
import re

import jax
import jax.extend
import jax.numpy as jnp
import pytest

import jaxmc
from tests.helpers import strict
from tests.platform.methods import ESTIMATORS, METHODS, USER_WIDTH, with_gradient

pytestmark = pytest.mark.usefixtures("accelerator_sizes")
QUICK = {"expectation/qmc", "rejection.expectation", "mcmc.expectation", "mrf.BlockGibbs"}
NAMES = [x if x in QUICK else pytest.param(x, marks=pytest.mark.platform) for x in METHODS]
SLOW_KEY = jax.eval_shape(lambda: jax.random.key(0, impl="threefry4x32"))


def trace(name, factor=1):
    """Trace a run of several chunks, even of an accelerator's size, and refuse a reused key.

    Chains stay below 256 MB of draws, where their gradient changes once to a nested loop.
    """
    run = with_gradient(name, factor * (64 if name.startswith(("mcmc", "mrf")) else 1024))

    def leaves(key, a):
        result, gradient = run(key, a)
        assert result.status.dtype == jnp.int32
        return jax.tree.leaves((result, gradient))

    with jax.debug_key_reuse(True):
        return jax.jit(leaves).trace(SLOW_KEY, 0.5)


def equations(jaxpr, in_loop=False):
    """Yield every equation at any depth, and whether a loop holds it."""
    for equation in jaxpr.eqns:
        yield equation, in_loop
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from equations(inner, in_loop or equation.primitive.name in ("scan", "while"))


def test_every_public_method_and_kernel_is_listed():
    for module in (
        jaxmc,
        jaxmc.annealing,
        jaxmc.importance,
        jaxmc.mcmc,
        jaxmc.mrf,
        jaxmc.rejection,
    ):
        # HMC is the default, and a NumPyro model goes to `sample`.
        for name in set(module.__all__) - {"accept", "Kernel", "HMC", "sample_numpyro"}:
            value = getattr(module, name)
            is_method = inspect.isfunction(value) and "key" in inspect.signature(value).parameters
            if is_method or (inspect.isclass(value) and issubclass(value, jaxmc.mcmc.Kernel)):
                assert f"{module.__name__}.{name}".removeprefix("jaxmc.") in METHODS


@pytest.mark.heavy
@pytest.mark.parametrize("name", NAMES)
def test_the_program_is_strict_and_suits_an_accelerator(name):
    with strict():
        traced = trace(name)
    found = list(equations(traced.jaxpr.jaxpr))
    in_loops = {str(x.aval.dtype) for eqn, in_loop in found if in_loop for x in eqn.invars}
    assert str(SLOW_KEY.dtype) not in in_loops, "a slow kind of key reaches a loop"
    if name in QUICK or not re.fullmatch(r"\w+\.[A-Z]\w+", name):  # no kernel sees the length
        longer = list(equations(trace(name, 4).jaxpr.jaxpr))
        assert len(longer) <= 1.02 * len(found), "the program grows with the run"

    lines = traced.lower(lowering_platforms=("cuda", "tpu")).as_text().splitlines()
    assert not [x for x in lines if re.search(r"callback|infeed|outfeed|stablehlo\.(send|recv)", x)]
    assert not [x for x in lines if re.search(r"[<x]f64>", x)]

    products = [x for x in lines if re.search(r"stablehlo\.(dot|convolution).*f32>", x)]
    users = [x for x in products if re.search(rf"[<x]{USER_WIDTH}x", x)]
    assert not [x for x in products if "HIGHEST" not in x]
    assert users or name not in ESTIMATORS or name == "annealing.log_normalizer"
