"""Random-walk Metropolis beside vmapped BlackJAX: the same Gaussian, step size and default keys."""

import blackjax
import jax
import jax.numpy as jnp

from benchmarks.timing import Headline, compare, print_table
from jaxmc import mcmc

CASES = [(1024, 10, 1000), (4, 10, 50_000), (256, 100, 500)]  # chains, dimensions, steps


def measure(chains, dim, steps):
    scales, step_size = jnp.linspace(0.5, 2.0, dim), 2.0 / dim**0.5
    start, key = jnp.zeros((chains, dim)), jax.random.key(0)

    def log_density(x):
        return -0.5 * jnp.sum((x / scales) ** 2)

    @jax.jit
    def ours(key):
        kernel, init = mcmc.RandomWalk(step_size), mcmc.PerChain(start)
        return mcmc.sample(key, log_density, init, kernel=kernel, num_warmup=0, num_draws=steps)

    @jax.jit
    def theirs(key):
        walk = blackjax.normal_random_walk(log_density, jnp.full(dim, step_size))

        def step(states, key):
            states, info = jax.vmap(walk.step)(jax.random.split(key, chains), states)
            return states, (states.position, states.logdensity, info.acceptance_rate)

        return jax.lax.scan(step, jax.vmap(walk.init)(start), jax.random.split(key, steps))[1]

    a, b = compare(lambda: ours(key), lambda: theirs(key), repeats=9)
    rates = float(a.result.info["acceptance"].mean()), float(b.result[2].mean())
    assert abs(rates[0] - rates[1]) < 0.02, f"the two walks differ: acceptance {rates}"
    each = 1e9 / (chains * steps)
    return [f"{chains} × {dim}", a.run * each, b.run * each, b.run.over(a.run), a.first, b.first]


def run(options):
    rows = [measure(*case) for case in CASES if options.only in f"{case[0]}x{case[1]}"]
    header = ["chains × dims", "ns a step", "BlackJAX's, ns", "× BlackJAX", "first answer, s"]
    print_table([*header, "BlackJAX's, s"], rows)
    return rows and Headline(f"random walk, {rows[0][0]}", "BlackJAX", "steps/s", *rows[0][3:])
