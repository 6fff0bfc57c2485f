"""One run of a nested sampler, or of ours, on a problem of `evidence`. It prints JSON.

python -m benchmarks.nested dynesty spike
"""

import importlib.metadata
import json
import sys
import time

import jax
import numpy as np
from scipy import special

from benchmarks import evidence
from jaxmc import annealing

TIMEOUT = 300  # seconds, of nautilus


def on_cube(problem):
    """Give the log likelihood of one point of the unit cube, and the dimension."""
    size = problem.prior.sample(jax.random.key(0)).size
    return lambda u: problem.log_likelihood(problem.prior.quantile(u)), size


def jaxmc(problem):
    found = annealing.log_normalizer(jax.random.key(0), problem.log_density, problem.prior)
    return found.value, found.stderr, found.num_evaluations


def nautilus(problem):
    from nautilus import Sampler

    one, size = on_cube(problem)
    many = jax.jit(jax.vmap(one))
    sampler = Sampler(lambda u: u, lambda u: np.asarray(many(u)), size, vectorized=True, seed=0)
    sampler.run(timeout=TIMEOUT)
    return sampler.log_z, sampler.n_eff**-0.5, sampler.n_like


def dynesty(problem):
    from dynesty import NestedSampler

    one, size = on_cube(problem)
    one, rng = jax.jit(one), np.random.default_rng(0)
    sampler = NestedSampler(lambda u: float(one(u)), lambda u: u, size, rstate=rng)
    sampler.run_nested(print_progress=False)
    return sampler.results.logz[-1], sampler.results.logzerr[-1], sampler.ncall


def blackjax(problem, live=4000):
    import blackjax
    from blackjax.ns import utils

    start_key, key = jax.random.split(jax.random.key(0))
    points = problem.prior.sample(start_key, live)
    steps = 3 * points.shape[1]
    sampler = blackjax.nss(problem.prior.log_prob, problem.log_likelihood, steps, live // 2)
    state, step, dead = sampler.init(points), jax.jit(sampler.step), []
    while not state.integrator.logZ_live - state.integrator.logZ < -3:
        state, info = step(jax.random.fold_in(key, len(dead)), state)
        dead.append(info)
    log_z = special.logsumexp(utils.log_weights(key, utils.finalise(state, dead, False)), 0)
    # Each slice takes one evaluation at each end, and one for each expansion and shrinkage.
    slices = [x.update_info for x in dead]
    count = sum(np.sum(2 + x.num_expansions + x.num_shrink, dtype=float) for x in slices)
    return log_z.mean(), log_z.std(), live + count


SAMPLERS = {"jaxmc": jaxmc, "nautilus-sampler": nautilus, "dynesty": dynesty, "blackjax": blackjax}

if __name__ == "__main__":
    name, problem = sys.argv[1], evidence.TABLE[sys.argv[2]]()
    start = time.perf_counter()
    log_z, stderr, count = map(float, SAMPLERS[name](problem))
    figures = log_z - problem.log_z, stderr, count, time.perf_counter() - start
    rounded = (float(f"{x:.3g}") for x in figures)
    named = dict(zip(["miss", "stderr", "evaluations", "seconds"], rounded, strict=True))
    print(json.dumps({"version": importlib.metadata.version(name), **named}))
