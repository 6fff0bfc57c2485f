"""The loops of a sampler as XLA compiles them for an A100. These are counts, not timings."""

import blackjax
import jax
import jax.numpy as jnp

from benchmarks import compilers, posteriors
from benchmarks.timing import print_table
from jaxmc import mcmc

CHAINS, STEPS = 2048, 1000
LOG_DENSITY, INIT, *_ = posteriors.logistic_regression(500, 12)


def ours(kernel):
    return lambda key: mcmc.sample(key, LOG_DENSITY, INIT, kernel=kernel, num_chains=CHAINS)


def peer(key):
    hmc = blackjax.hmc(LOG_DENSITY, 0.1, jnp.ones(len(INIT)), 8)

    def step(states, key):
        states = jax.vmap(hmc.step)(jax.random.split(key, CHAINS), states)[0]
        return states, states.position

    states = jax.vmap(hmc.init)(jnp.zeros((CHAINS, len(INIT))))
    with jax.named_scope("steps"):
        return jax.lax.scan(step, states, jax.random.split(key, STEPS))


def run(options):
    try:
        device = compilers.a100()
    except (RuntimeError, NotImplementedError):
        print("Run `make .venv/cuda`, and set PYTHONPATH=.venv/cuda and JAX_PLATFORMS=cpu.\n")
        return
    kernels = {"default": None, "MALA": mcmc.MALA(), "RandomWalk": mcmc.RandomWalk()}
    rows = []
    for name, call in ({x: ours(k) for x, k in kernels.items()} | {"BlackJAX HMC": peer}).items():
        (loop,) = (
            x
            for x in compilers.loops(compilers.compile_for(device, call))
            if x.is_over_steps and "/mapped/" not in x.name
        )
        inner = [f"{x.launches}, count {x.count or 'unknown'}" for x in loop.inner]
        rows.append([name, loop.count, loop.conditionals, loop.launches, "; ".join(inner) or "-"])
    print_table(["sampler", "known count", "conditionals", "launches a step", "inner loops"], rows)
