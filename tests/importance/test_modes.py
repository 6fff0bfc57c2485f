"""What weighted draws tell of their modes, and how they go to ArviZ."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import evidence
from jaxmc import annealing, importance
from jaxmc import distributions as dist

KEY, slow = jax.random.key(0), pytest.mark.slow
CENTRES, SHARES = np.array([[4.0, 0], [-4, 1], [0, -5]]), np.array([0.6, 0.3, 0.1])


def three_modes(point):
    parts = jax.scipy.stats.norm.logpdf(point["x"], CENTRES, np.array([[1], [0.5], [0.3]]))
    return jax.nn.logsumexp(parts.sum(1), b=SHARES)


@pytest.fixture(scope="module")
def weighted():
    proposal = dist.Product({"x": dist.Normal(jnp.zeros(2), 4.0)})
    return importance.sample(KEY, three_modes, proposal, num_samples=100_000)


def test_each_mode_has_its_place_and_share(weighted):
    modes = weighted.modes(three_modes)
    np.testing.assert_allclose(modes.position["x"], CENTRES, atol=0.2)
    assert np.all(abs(modes.share - SHARES) < 4 * modes.stderr) and modes.stderr.max() < 0.02


def test_arviz_gets_as_many_draws_as_the_weights_are_worth(weighted):
    data = weighted.to_arviz(lambda point: point["x"])
    draws = np.asarray(data["posterior"]["x"])
    assert draws.shape == data["log_likelihood"]["y"].shape == (1, round(float(weighted.ess)), 2)
    assert np.all(abs(draws.mean(1) - SHARES @ CENTRES) < 4 * draws.std(1) / weighted.ess**0.5)


@slow
@pytest.mark.parametrize(
    ("name", "shares"),
    [
        ("shells, 10", [0.5, 0.5]),
        ("spike and slab", [0.5, 0.5]),
        ("Rosenbrock", [1]),
        ("funnel", [1]),
    ],
)
def test_shells_and_bent_ridges_stay_whole(name, shares):
    problem = evidence.TABLE[name]()
    modes = annealing.sample(KEY, problem.log_density, problem.prior).modes(problem.log_density)
    share, stderr = (x[: len(shares)] for x in modes[1:])
    assert np.all(abs(share - np.array(shares)) < 4 * stderr + 0.01) and stderr.max() < 0.03
