"""A function that changes where several rare coins fall together."""

import jax.numpy as jnp
import pytest
from jax import random

from jaxmc import Status, gradient
from jaxmc import distributions as dist
from tests.core.test_refusals import mean
from tests.helpers import assert_estimates

slow = pytest.mark.slow
COINS = [
    pytest.param(random.bernoulli, id="random", marks=slow),
    pytest.param(lambda key, p, shape: dist.Bernoulli(p).sample(key, shape), id="ours"),
]


def loss(coin, count, together, prize):
    def f(key, p):
        fell = coin(key, p, (count,))
        return fell.sum() + prize * jnp.all(fell[:together])

    return mean(f, dist.Key(), 10_000)


@pytest.mark.parametrize("coin", COINS)
@pytest.mark.parametrize(
    ("count", "together", "p"),
    [(2, 2, 0.002), pytest.param(20, 2, 0.001, marks=slow), pytest.param(3, 3, 0.005, marks=slow)],
)
@pytest.mark.filterwarnings("ignore::jaxmc.MonteCarloWarning")
def test_a_prize_that_no_draw_wins_is_refused_or_in_the_error_bar(coin, count, together, p):
    slope = gradient(loss(coin, count, together, 1e7))(p)
    exact = count + 1e7 * together * p ** (together - 1)
    is_refused = jnp.isnan(slope.value) and slope.status & Status.UNRESOLVED_INTEGRAL
    assert is_refused or abs(slope.value - exact) < 4 * slope.stderr


@slow  # 60 coins fall, so a score errs by 0.26, and a kernel by about twice that
@pytest.mark.parametrize("coin", COINS)
@pytest.mark.parametrize(("p", "prize", "max_stderr"), [(0.003, 1.0, 0.7), (0.1, 100.0, 4)])
def test_a_small_prize_or_a_common_one_is_right(coin, p, prize, max_stderr):
    assert_estimates(gradient(loss(coin, 2, 2, prize))(p), 2 + 2 * p * prize, max_stderr)
