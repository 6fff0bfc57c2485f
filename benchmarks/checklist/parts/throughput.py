"""Whole jitted calls beside the bare cost of their random numbers and `f`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from benchmarks.checklist import models
from benchmarks.checklist.findings import estimates, goal, mean_of, note
from benchmarks.suites import floor
from benchmarks.suites.mrf import sweeps
from benchmarks.timing import compare, digits
from jaxmc import distributions as dist
from jaxmc import importance, mrf
from jaxmc._core.random.keys import fast_key
from jaxmc._core.runtime.chunks import chunk_size
from jaxmc.mrf._kernel import seeds, uniform


def waves(x):
    return jnp.cos(x).prod()


def beside(run, f, p, dimension, draws):
    """Time `run(key)`, and so many draws of `f` alone. Return its result, the ratio and a note."""
    chunk = min(2 ** int(np.log2(chunk_size(dimension))), draws)
    calls = run, floor.alone(f, p, draws, chunk)
    ours, bare = compare(*(partial(jax.jit(x), jax.random.key(0)) for x in calls), repeats=3)
    text = f"{digits(1e9 * ours.run / draws)} ns a draw; first answer {digits(ours.first)} s"
    return ours.result, ours.run.over(bare.run), note(text)


def expectation(size, f, dimension, exact):
    draws = size.pick(2**30, 2**24, 2**21) // (8 if dimension > 1 else 1)
    p = dist.Normal(np.zeros(dimension), 1.0)
    run = partial(jaxmc.expectation, f=f, p=p, num_samples=draws)
    estimate, ratio, times = beside(run, f, p, dimension, draws)
    speed = goal(size, ratio <= 1.5, f"{ratio}× its random numbers and f", "1.5×")
    return speed & times & estimates(estimate, exact)


def integral(size):
    draws = size.pick(2**26, 2**20, 2**16)
    run = partial(importance.integrate, f=waves, low=np.zeros(4), high=1.0, num_samples=draws)
    estimate, ratio, times = beside(run, waves, dist.Uniform(np.zeros(4), 1.0), 4, draws)
    return note(f"{ratio}× its random numbers and f") & times & estimates(estimate, np.sin(1) ** 4)


def ising(size):
    side, chains, count = size.pick((1024, 32, 1000), (128, 32, 200), (32, 32, 100))
    model = mrf.Ising(mrf.lattice((side, side), periodic=True), 1.0, temperature=1 / 0.3)

    @jax.jit
    def noise(key):
        def sweep(top, key):
            numbers = uniform(*seeds(key, (side**2,), chains), top.dtype)
            return jnp.maximum(top, numbers.max()), None

        return jax.lax.scan(sweep, jnp.zeros(()), jax.random.split(fast_key(key), count))[0]

    ours, bare = compare(sweeps(model, chains, count), partial(noise, jax.random.key(0)), repeats=3)
    rate = side**2 * chains * count / ours.run / 1e9
    speed = goal(size, rate >= 100, f"{digits(rate)} updates a ns on {side} × {side}", "100")
    text = f"{ours.run.over(bare.run)}× its random numbers; first answer {digits(ours.first)} s"
    energies = jax.jit(jax.vmap(model.energy))(ours.result) / side**2
    return speed & note(text) & mean_of(energies, models.ising_energy(0.3), "energy")


def checks(size):
    return {
        "expectation, x²": partial(expectation, size, floor.normal, 1, -0.5),
        "expectation, Π cos x in 10 dimensions": partial(expectation, size, waves, 10, np.exp(-5)),
        "integrate, Π cos x in 4 dimensions": partial(integral, size),
        "Ising sweeps": partial(ising, size),
    }
