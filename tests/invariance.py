"""Checks that a kernel keeps a law: start from exact draws, step, and compare."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxmc._core.random.keys import fast_key
from jaxmc._core.runtime.compile import compiled
from jaxmc.mcmc._kernel import Clock, Target, over_chains


@compiled
def advance(kernel, log_density, position, num_steps=3, power=None):
    """The positions [..., chains] after some steps with no warm-up, and the last info."""
    batched = over_chains(log_density)
    target = Target(batched) if power is None else Target(lambda x: power * batched(x), power=power)
    state = kernel.evaluate(target, position)

    def step(carry, turn):
        state, tuning, info = kernel.step(turn[0], target, *carry, Clock(turn[1], jnp.int32(0)))
        return (state, tuning), info

    turns = jax.random.split(fast_key(jax.random.key(0)), num_steps), jnp.arange(num_steps)
    (state, _), infos = jax.lax.scan(step, (state, kernel.init(target, state)), turns)
    return state.position, {name: x[-1] for name, x in infos.items()}


def assert_counts(counts, probabilities):
    """Independent draws with these `counts` pass a chi-squared test; rare cells are pooled."""
    assert not counts[probabilities == 0].any()
    expected = probabilities * counts.sum()
    rare = expected < 10
    cells = np.stack([np.append(x[~rare], x[rare].sum()) for x in (counts, expected)])
    assert stats.chisquare(*cells[:, cells[1] > 0]).pvalue > 1e-4


def assert_law(draws, cdf):
    assert stats.kstest(np.asarray(draws, float), cdf).pvalue > 1e-4
