"""Chains that persist while an optimiser moves their density, as in variational Monte Carlo."""

import jax
import numpy as np
import pytest

from jaxmc import Status, mcmc


def trial_state(a):
    return lambda x: -2 * a * x**2


def energy(state, a):
    def local(x):
        return a + x**2 * (0.5 - 2 * a**2)

    found = mcmc.resume(state, trial_state(a), f=local, num_draws=10, restart=True)
    return found.state, (found.status, (found.value - (a / 2 + 1 / (8 * a))) / found.stderr)


@pytest.mark.slow
def test_small_moves_are_covered_and_a_jump_is_flagged_until_it_is_forgotten():
    steps = np.arange(420)
    widths = 1.5 ** np.cos(steps / 5) * np.where(steps < 400, 1, 6)
    options = {"kernel": mcmc.RandomWalk(), "num_chains": 2048, "num_draws": 1}
    state = mcmc.sample(jax.random.key(0), trial_state(1.5), 0.0, **options).state
    state = energy(state, 1.5)[0]
    status, errors = map(np.asarray, jax.lax.scan(energy, state, widths)[1])

    assert np.mean(status[:400] != 0) <= 0.02
    assert abs(np.mean(np.abs(errors[:400]) < 1.96) - 0.95) < 4 * (0.95 * 0.05 / 400) ** 0.5
    assert status[400] & Status.CHAINS_DISAGREE.value and not status[-5:].any()
    assert np.all(np.abs(errors[400:][status[400:] == 0]) < 4)
