import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from jaxmc import MonteCarloError, MonteCarloWarning, Status, constraints, mcmc
from jaxmc import distributions as dist
from tests.helpers import assert_estimates

KEY = jax.random.key(0)


def identity(x):
    return x


def family(p, x):
    """One density for many cases, so that they share a compilation."""
    modes = jnp.logaddexp(-((x - p["gap"]) ** 2) / 2, -((x + p["gap"]) ** 2) / 2)
    return jnp.where(x > p["edge"], modes, p["outside"]) + p["shift"]


def walk(init=0.0, scale=2.4, warmup=400, **changes):
    p = {"gap": 0.0, "edge": -np.inf, "outside": -np.inf, "shift": 0.0} | changes
    kernel = mcmc.RandomWalk(scale)
    return mcmc.expectation(KEY, identity, Partial(family, p), init, kernel=kernel)


@pytest.mark.parametrize("shift", [0.0, 1e4, -1e4])
def test_shifted_density_changes_nothing(shift):
    assert_estimates(walk(shift=shift), 0, max_stderr=0.015)


@pytest.mark.parametrize(
    ("case", "status"),
    [
        ({"gap": 20.0}, Status.CHAINS_DISAGREE),
        ({"scale": 1e-3}, Status.CHAINS_DISAGREE),
        ({"scale": 1e9}, Status.STUCK_CHAINS),
        ({"edge": -1.0, "outside": np.nan}, Status.NAN_DENSITY),
        ({"shift": 1e8}, Status.COARSE_DENSITY),
    ],
)
def test_doubtful_runs_warn(case, status):
    with pytest.warns(MonteCarloWarning, match=status.name):
        estimate = walk(**case)
    assert not estimate.ok and np.isfinite(estimate.value)
    if status == Status.STUCK_CHAINS:
        assert np.isnan(estimate.ess)
    if status == Status.NAN_DENSITY:
        assert estimate.details["nan_proposals"] > 1000
        assert abs(estimate.value - 0.287600) < 4 * estimate.stderr < 0.06


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ({"edge": 0.0, "init": -1.0}, "no valid start"),
        ({"edge": 0.0, "init": -1.0, "outside": np.nan}, "no valid start"),
        ({"init": np.nan}, "no valid start"),
        ({"edge": -2.5, "outside": np.inf}, "INVALID_DENSITY"),
    ],
)
def test_invalid_runs_raise(case, message):
    with pytest.raises(MonteCarloError, match=message):
        walk(**case)


def test_invalid_start_is_nan_under_vmap():
    def run(init):
        options = {"kernel": mcmc.RandomWalk(2.0), "constraints": constraints.positive}
        return mcmc.sample(KEY, lambda x: -x, init, **options)

    chains = jax.vmap(run)(jnp.array([-1.0, 1.0]))
    assert np.asarray(chains.ok).tolist() == [False, True]
    assert np.isnan(chains.draws[0]).all() and np.all(chains.draws[1] > 0)
    with pytest.raises(MonteCarloError, match="1 of 2.*\n.*INVALID_START"):
        chains.check()


def test_constant_f_is_no_failure_but_an_unseen_event_is():
    def run(f):
        return mcmc.expectation(KEY, f, lambda x: -(x**2) / 2, 0.0, kernel=mcmc.RandomWalk(2.4))

    constant = run(lambda x: 3.0)
    assert (constant.value, constant.stderr, constant.ok) == (3, 0, True)
    with pytest.warns(MonteCarloWarning, match="NO_HITS"):
        run(lambda x: x > 9)


def test_equal_draws_are_stuck():
    kernel = mcmc.Gibbs({0: lambda p: dist.Categorical([0.0, 1.0])})
    with pytest.warns(MonteCarloWarning, match="STUCK"):
        chains = mcmc.sample(KEY, lambda p: 0.0 * p[0], (1,), kernel=kernel, num_chains=2)
    assert np.isnan(chains.details["ess"])


def test_one_draw_of_one_chain_runs_and_is_flagged():
    options = {"num_chains": 1, "num_warmup": 1, "num_draws": 1}
    with pytest.warns(MonteCarloWarning, match="TOO_FEW_DRAWS"):
        estimate = mcmc.expectation(KEY, identity, lambda x: -(x**2) / 2, 0.0, **options)
    assert np.isfinite(estimate.value) and np.isnan(estimate.stderr)


def test_many_short_chains_that_remember_their_start_are_flagged():
    options = {"kernel": mcmc.RandomWalk(0.02), "num_chains": 1024, "num_draws": 1}
    with pytest.warns(MonteCarloWarning):
        mcmc.expectation(KEY, identity, lambda x: -(x**2) / 2, 1.0, **options)
