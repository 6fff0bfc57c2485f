import shutil
import time
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxmc
from jaxmc import checkpoint, constraints, importance, mcmc, mrf
from jaxmc import distributions as dist
from jaxmc.checkpoint import CheckpointError, _files
from tests.helpers import assert_estimates
from tests.platform.processes import run, started


class Point(NamedTuple):
    x: float
    scale: float


def model(loc, p):
    return -((p.x - loc) ** 2) / 2 + 2 * jnp.log(p.scale) - p.scale


def first(p):
    return p.x


def arguments(**changes):
    return {
        "key": jax.random.key(0),
        "log_density": Partial(model, 3.0),
        "init": Point(0.0, 1.0),
        "kernel": mcmc.RandomWalk(),
        "constraints": {"scale": constraints.positive},
        "num_warmup": 500,
        "num_draws": 500,
        "thin": 2,
    } | changes


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("run")
    return path, checkpoint.sample(**arguments(), directory=path, every=400)


def test_the_draws_are_those_of_an_unbroken_run(finished):
    chains, unbroken = finished[1], mcmc.sample(**arguments())
    chex.assert_trees_all_equal((chains.draws, chains.info), (unbroken.draws, unbroken.info))
    chex.assert_trees_all_equal(chains.state, unbroken.state)


def funnel(x):
    return -(x[0] ** 2) / 18 - jnp.sum(x[1:] ** 2 * jnp.exp(-x[0]) + x[0]) / 2


@pytest.mark.filterwarnings("ignore::jaxmc.MonteCarloWarning")
def test_the_verdict_rests_on_every_stretch_once(tmp_path):
    options = {"kernel": mcmc.HMC(), "reparameterize": False, "num_warmup": 100, "num_draws": 402}
    problem = jax.random.key(0), funnel, jnp.zeros(30)
    unbroken = mcmc.sample(*problem, **options)
    for _ in range(2):  # the last stretch has two draws, and the second call reads all from disk
        chains = checkpoint.sample(*problem, **options, directory=tmp_path, every=200)
    assert chains.state.counted == unbroken.state.counted == 402
    ours, theirs = (x.state.monitors["stalls"] for x in (chains, unbroken))
    np.testing.assert_allclose(ours.steps, theirs.steps, rtol=0.02)
    np.testing.assert_allclose(ours.stands, theirs.stands, rtol=0.05)
    np.testing.assert_allclose(chains.details["bfmi"], unbroken.details["bfmi"], rtol=0.02)
    assert chains.status & unbroken.status & jaxmc.Status.LOW_BFMI


def crash_after(monkeypatch, writes):
    left, write = iter(range(writes)), _files.write

    def failing(*args):
        if next(left, None) is None:
            raise SystemExit
        write(*args)

    monkeypatch.setattr(_files, "write", failing)


@pytest.mark.parametrize("writes", [1, 3], ids=["in warm-up", "between draws and state"])
def test_a_run_goes_on_after_a_crash(finished, tmp_path, monkeypatch, capsys, writes):
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        crash_after(patch, writes)
        checkpoint.sample(**arguments(), directory=tmp_path, every=400)
    chains = checkpoint.sample(**arguments(), directory=tmp_path, every=400, progress=True)
    chex.assert_trees_all_equal(chains, finished[1])
    shown = capsys.readouterr().err
    assert "1500/1500" in shown and " 0/1500" not in shown


@pytest.mark.parametrize(
    "change",
    [
        {"key": jax.random.key(1)},
        {"log_density": Partial(model, 3.01)},
        {"init": Point(1.0, 1.0)},
        {"kernel": mcmc.RandomWalk(0.5)},
        {"num_warmup": 501},
    ],
    ids=lambda change: next(iter(change)),
)
def test_another_run_is_refused(finished, change):
    with pytest.raises(CheckpointError, match=f"another model or run: {next(iter(change))}"):
        checkpoint.sample(**arguments(**change), directory=finished[0], every=400)


def test_lost_draws_are_reported(finished, tmp_path):
    shutil.copytree(finished[0], tmp_path, dirs_exist_ok=True)
    shutil.rmtree(tmp_path / "draws-1")
    with pytest.raises(CheckpointError, match="lost draws-1"):
        checkpoint.sample(**arguments(), directory=tmp_path, every=400)


def test_a_saved_state_knows_its_model(finished, tmp_path):
    state, like, log_density = finished[1].state, Point(0.0, 1.0), Partial(model, 3.0)
    checkpoint.save(tmp_path, state, log_density=log_density)
    chex.assert_trees_all_equal(
        checkpoint.load(tmp_path, like=like, log_density=log_density), state
    )
    assert checkpoint.load(finished[0], like=like, log_density=log_density).step == 1500
    for other in (Partial(model, 3.01), lambda p: p.missing):
        with pytest.raises(CheckpointError, match="another model"):
            checkpoint.load(tmp_path, like=like, log_density=other)
    with pytest.raises(CheckpointError, match="another model.*shapes"):
        checkpoint.load(tmp_path, like=Point(jnp.zeros(2), 1.0))


def test_what_cannot_finish_is_refused_before_any_checkpoint(tmp_path):
    with pytest.raises(ValueError, match="GB.*mcmc.expectation"):
        checkpoint.sample(**arguments(num_draws=1e9, num_chains=4096), directory=tmp_path)
    with pytest.raises(jaxmc.MonteCarloError, match="INVALID_START"):
        checkpoint.sample(**arguments(init=Point(0.0, -1.0)), directory=tmp_path, every=400)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_finished_run_is_extended_but_not_shortened(finished, tmp_path):
    shutil.copytree(finished[0], tmp_path, dirs_exist_ok=True)
    longer = checkpoint.sample(**arguments(num_draws=650), directory=tmp_path, every=400)
    chex.assert_trees_all_equal(longer.draws, mcmc.sample(**arguments(num_draws=650)).draws)
    with pytest.raises(ValueError, match="has 650 draws"):
        checkpoint.sample(**arguments(), directory=tmp_path, every=400)


@pytest.mark.slow
def test_an_estimate_goes_on_after_a_crash(tmp_path, monkeypatch):
    def estimate(name, f=first):
        return checkpoint.expectation(**arguments(), f=f, directory=tmp_path / name, every=400)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        crash_after(patch, 3)
        estimate("broken")
    whole, plain = estimate("whole"), mcmc.expectation(**arguments(), f=first)
    chex.assert_trees_all_equal(estimate("broken"), whole)
    chex.assert_trees_all_equal(estimate("whole"), whole)
    assert_estimates(whole, 3.0, 0.03)
    np.testing.assert_allclose(whole.value, plain.value, rtol=1e-5)
    np.testing.assert_allclose(whole.stderr, plain.stderr, rtol=0.25)
    with pytest.raises(CheckpointError, match="f has other operations"):
        estimate("whole", lambda p: p.scale)


def other_kernels():
    ising = mrf.Ising(mrf.lattice((4, 4)), 0.2)
    spins = {"log_density": ising.log_density, "init": ising.random_state, "constraints": None}
    conditional = {"x": lambda p: dist.Normal(3.0, 1.0), "scale": mcmc.RandomWalk()}
    return {
        "HMC": {"kernel": None},
        "Gibbs": {"kernel": mcmc.Gibbs(conditional)},
        "BlockGibbs": {"kernel": mrf.BlockGibbs(ising), "store": ising.energy} | spins,
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", ["HMC", "Gibbs", "BlockGibbs"])
def test_other_kernels_go_on_after_a_crash(tmp_path, monkeypatch, name):
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        crash_after(patch, 1)
        checkpoint.sample(**arguments(**other_kernels()[name]), directory=tmp_path, every=300)
    again = arguments(**other_kernels()[name])
    chains = checkpoint.sample(**again, directory=tmp_path, every=300)
    chex.assert_trees_all_equal(chains.draws, mcmc.sample(**again).draws)


KILLED = """
import sys
from jaxmc import checkpoint
from tests.ecosystem.test_checkpoint_runs import arguments

checkpoint.sample(**arguments(), directory=sys.argv[1], every=20)
"""


@pytest.mark.platform
def test_kill_9_at_any_moment(finished, tmp_path):
    def newest():
        return max((int(x.stem[5:]) for x in tmp_path.glob("save-*")), default=0)

    steps = []
    # Nearly all of this run's time goes to writing, so that is where the kills land.
    for saves, delay in [(3, 0.0), (28, 0.01), (3, 0.05), (3, 0.2)]:
        goal = newest() + saves
        with started("-c", KILLED, tmp_path) as process:
            while newest() < goal:
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.002)
            time.sleep(delay)
            process.kill()
        steps.append(int(checkpoint.load(tmp_path, like=Point(0.0, 1.0)).step))
    assert steps == sorted(set(steps)) and steps[0] < 500 < steps[-1] < 1500
    chex.assert_trees_all_equal(
        checkpoint.sample(**arguments(), directory=tmp_path, every=400), finished[1]
    )


ELSEWHERE = """
import sys, jax
from jaxmc import checkpoint, distributions as dist, importance, mcmc

state, proposal = checkpoint.load(sys.argv[1])
draws = mcmc.resume(state, lambda p: -p["x"] ** 2 / 2).draws
arguments = jax.random.key(1), lambda x: x > 4, dist.Normal(0.0, 1.0), proposal
checkpoint.save(sys.argv[1], (draws, importance.expectation(*arguments, num_samples=10_000)))
"""


@pytest.mark.slow
def test_a_state_and_a_fitted_proposal_serve_a_new_process(tmp_path):
    def log_density(p):
        return -(p["x"] ** 2) / 2

    state = mcmc.sample(jax.random.key(0), log_density, {"x": 0.0}).state
    problem = lambda x: x > 4, dist.Normal(0.0, 1.0)
    proposal = importance.fit_proposal(jax.random.key(0), *problem).proposal
    checkpoint.save(tmp_path, (state, proposal))
    run("-c", ELSEWHERE, tmp_path)
    draws, tail = checkpoint.load(tmp_path)
    chex.assert_trees_all_equal(draws, mcmc.resume(state, log_density).draws)
    chex.assert_trees_all_equal(
        tail, importance.expectation(jax.random.key(1), *problem, proposal, num_samples=1e4)
    )
    assert_estimates(tail, 3.16712e-5, 1e-6)
