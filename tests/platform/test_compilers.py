"""The programs that XLA's own compilers make for an A100 and a TPU v5e. Nothing here runs."""

import functools
import math
import re

import jax
import pytest

from benchmarks import compilers, posteriors
from jaxmc import mcmc
from tests.platform.methods import METHODS, length_to_fill_chunks

pytestmark = [pytest.mark.compiler, pytest.mark.usefixtures("accelerator_sizes")]
DEVICES = {"a100": functools.cache(compilers.a100), "tpu": functools.cache(compilers.tpu_v5e)}

# Their step loops hold the loop of a trajectory, a slice or a cluster, whose length is random.
RANDOM_WORK = {"mcmc.expectation", "mcmc.sample", "mcmc.resume", "mcmc.NUTS", "mcmc.Slice"}
RANDOM_WORK |= {"mrf.SwendsenWang"}
# CI compiles every kernel's loop, and of the other methods one for each kind of program.
KINDS = {"expectation/qmc", "sample", "rejection.expectation"}
KINDS |= {"importance.probability", "annealing.log_normalizer", "annealing.minimize"}
KINDS |= {x for x in METHODS if x.startswith(("mcmc", "mrf"))}
KINDS -= {"mcmc.sample", "mcmc.resume", "mcmc.MALA"}  # whose loops are those of HMC
NAMES = [x if x in KINDS else pytest.param(x, marks=pytest.mark.slow) for x in METHODS]


def compiled(device, name):
    def run(key, a):
        return jax.tree.leaves(METHODS[name](key, a, length_to_fill_chunks(name), None))

    return compilers.compile_for(DEVICES[device](), run, 0.5)


def step_loops(hlo):
    return [loop for loop in compilers.loops(hlo) if loop.is_over_steps]


@pytest.mark.parametrize("name", NAMES)
def test_on_an_a100_no_step_waits_for_the_host(name):
    hlo = compiled("a100", name)
    assert "fusion(" in hlo
    if name in ("expectation/qmc", "rejection.expectation"):
        shapes = re.findall(r"f32\[([\d,]+)\]", hlo)
        assert max(math.prod(map(int, x.split(","))) for x in shapes) >= 2**18, "a CPU's chunks"
    steps = step_loops(hlo)
    if name.startswith(("mcmc", "mrf")):
        assert steps and all(loop.count >= 8 for loop in steps)
    for loop in steps:
        assert loop.count and not loop.conditionals
        if name.startswith(("mcmc", "mrf")) and name not in RANDOM_WORK:
            assert all(inner.count for inner in loop.inner)


def test_on_an_a100_a_step_of_the_default_sampler_takes_few_launches():
    log_density, init, *_ = posteriors.logistic_regression(500, 12)

    def run(key):
        return mcmc.sample(key, log_density, init, num_chains=2048)

    hlo = compilers.compile_for(DEVICES["a100"](), run)
    (loop,) = (x for x in step_loops(hlo) if "/mapped/" not in x.name)
    assert (loop.count, loop.conditionals, len(loop.inner)) == (8, 0, 1)
    assert loop.launches <= 19


@pytest.mark.parametrize("name", NAMES)
def test_it_compiles_for_a_tpu(name):
    assert "estimated_cycles" in compiled("tpu", name)
