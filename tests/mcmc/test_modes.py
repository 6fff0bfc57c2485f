"""A mode that some chain was in is never lost, and no coordinate goes unjudged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from jaxmc import MonteCarloWarning, Status, mcmc, mrf
from jaxmc import distributions as dist
from jaxmc.mcmc._mixing import Past, judge_draws
from tests.helpers import assert_estimates, keys

KEY = jax.random.key(0)
DIM = 10
BRIEF = mcmc.HMC(max_steps=32)  # between two modes, trajectories would be long
slow = pytest.mark.slow


def first(x):
    return x[0]


def ridge_and_ball(p, x):
    """A thin ridge, tilted against all axes and maybe bent; and a ball of mass 1."""
    across = x.sum() / DIM**0.5
    along = jnp.sum((x - x.mean()) ** 2) / p["length"] ** 2
    ridge = -along / 2 - ((across - p["bend"] * along) / p["thin"]) ** 2 / 2
    ridge += p["log_mass"] - jnp.log(p["thin"]) - (DIM - 1) * jnp.log(p["length"])
    ball = -jnp.sum(((x - p["centre"]) / p["radius"]) ** 2) / 2 - DIM * jnp.log(p["radius"])
    return jnp.logaddexp(ridge, ball)


def from_both(on_ridge=16, unit=1.0, log_mass=0.0, chains=32, kernel=BRIEF, **changes):
    lengths = {"length": 1.0, "thin": 1e-4, "bend": 0.0, "radius": 1e-2, "gap": 30.0} | changes
    p = {name: np.float32(unit * x) for name, x in lengths.items()}
    p |= {"centre": -p["gap"] * np.eye(DIM, dtype="f")[0], "log_mass": log_mass}
    starts = mcmc.PerChain(np.where(np.arange(chains)[:, None] < on_ridge, 0, p["centre"]))
    options = {"kernel": kernel, "num_draws": 100, "reparameterize": False}
    return mcmc.sample(KEY, Partial(ridge_and_ball, p), starts, **options)


RIDGES = [
    {},
    {"on_ridge": 1},
    {"unit": 1e4},
    {"unit": 1e-4},
    {"bend": 0.3},
    {"radius": 1e-4, "thin": 1e-5, "gap": 1.0},
]


@pytest.mark.parametrize(
    "case",
    [
        *RIDGES,
        pytest.param({"chains": 1024, "kernel": mcmc.MALA()}, marks=slow),
        *(pytest.param(x | {"kernel": mcmc.DifferentialEvolution()}, marks=slow) for x in RIDGES),
    ],
)
def test_a_ridge_with_half_of_the_mass_is_no_trap(case):
    with pytest.warns(MonteCarloWarning, match="CHAINS_DISAGREE"):
        chains = from_both(**case)
    assert chains.details["restarted_chains"] == 0


def test_a_ridge_with_no_mass_is_left():
    chains = from_both(on_ridge=4, log_mass=-300.0)
    assert chains.ok and chains.details["restarted_chains"] == 4


def two_modes(shift, x):
    return jnp.logaddexp(-x @ x / 2, -(x - shift) @ (x - shift) / 2)


def one_apart(chains, shift):
    return mcmc.PerChain(np.where(np.arange(chains)[:, None] == 5, shift, 0.0))


@pytest.mark.parametrize(
    ("chains", "draws"), [(256, 200), pytest.param(4096, 4, marks=slow)], ids=["long", "short"]
)
def test_one_chain_in_a_second_mode_is_seen_among_many(chains, draws):
    def run(shift):
        model = Partial(two_modes, shift)
        options = {"kernel": BRIEF, "num_draws": draws, "reparameterize": False}
        return mcmc.sample(KEY, model, one_apart(chains, shift), **options), model

    assert run(np.zeros(DIM))[0].ok
    for shift in (np.full(DIM, 4.0), 14 * np.eye(DIM)[3]):
        with pytest.warns(MonteCarloWarning, match="another mode"):
            found, model = run(shift)
        assert found.details["cut_off_chains"] == 1
        with pytest.warns(MonteCarloWarning, match="another mode"):
            found.expectation(first, model)


@slow
def test_a_chain_apart_is_seen_where_f_does_not_show_it():
    @jax.jit
    def status(shift):
        model, starts = (
            Partial(two_modes, shift),
            mcmc.PerChain(jnp.zeros((96, 2)).at[5].set(shift)),
        )
        options = {"kernel": mcmc.RandomWalk(0.5), "num_draws": 4000}
        return mcmc.expectation(KEY, first, model, starts, **options).status

    assert (status(jnp.zeros(2)), status(jnp.array([0, 12.0]))) == (0, Status.CHAINS_DISAGREE)


@slow
@pytest.mark.parametrize("shape", ["heavy tails", "ring", "modes that mix"])
def test_valleys_and_tails_alone_cut_no_chain_off(shape):
    def log_density(x):
        return {
            "heavy tails": -3 * jnp.log1p(x**2 / 5).sum(),
            "ring": -2 * (jnp.linalg.norm(x) - 4) ** 2,
            "modes that mix": two_modes(jnp.array([3.0, 0]), x),
        }[shape]

    def run(key):
        options = {"num_chains": 1024, "num_draws": 4, "reparameterize": False}
        chains = mcmc.sample(key, log_density, np.ones(2), kernel=BRIEF, **options)
        return chains.details["cut_off_chains"]

    assert not jax.lax.map(run, keys(10)).any()


@jax.jit
def disagree(draws):
    past = Past(jnp.int32(400), num_steps=1000)
    return jax.vmap(lambda x: judge_draws(x, x[0], past, len(x)).disagree.any())(draws)


@pytest.mark.parametrize(("draws", "chains"), [(16, 256), (8, 4096)])
def test_a_few_snapshots_tell_a_stray_chain_from_a_heavy_tail(draws, chains):
    rng, shape = np.random.default_rng(0), (50, draws, 3, chains)
    assert not disagree(rng.standard_cauchy(shape)).any()
    assert disagree(rng.normal(size=shape) + 4 * (np.arange(chains) == 5)).all()


@pytest.mark.parametrize("call", ["sample", pytest.param("expectation", marks=slow)])
def test_every_coordinate_is_judged(call):
    def status(gap):
        def propose(key, x):  # exact for all but x[1], which keeps to its side
            return jax.random.normal(key, x.shape).at[1].add(gap * jnp.sign(x[1]))

        starts = mcmc.PerChain(jnp.zeros((32, 2050)).at[:, 1].set(jnp.arange(32) - 7.5))
        options = {"kernel": mcmc.MetropolisHastings(propose), "num_warmup": 10, "num_draws": 32}
        if call == "sample":
            return mcmc.sample(KEY, lambda x: 0 * x[0], starts, **options).status
        return mcmc.expectation(KEY, first, lambda x: 0 * x[0], starts, **options).status

    status = jax.jit(status)
    assert status(0.0) == 0 and status(6.0) & Status.CHAINS_DISAGREE.value


def pinned(barrier, s):
    """s[0] picks whether s[1] is in {0, 1} or in {2, 3}, but for a `barrier`."""
    return jnp.where(s[1] // 2 == s[0], jnp.log(jnp.where(s[0] == 1, 0.3, 0.7)), -barrier)


def second(s):
    return s[1]


@pytest.mark.parametrize("dtype", [int, pytest.param(float, marks=slow)])
@pytest.mark.parametrize("barrier", [np.inf, 40.0])
def test_a_coordinate_that_no_chain_moved_is_doubtful(barrier, dtype):
    problem = second, Partial(pinned, barrier), np.zeros(2, dtype)
    with pytest.warns(MonteCarloWarning, match="no chain ever moved"):
        estimate = mcmc.expectation(KEY, *problem, kernel=mcmc.Enumerate(4))
    assert estimate.details["unmoved_coordinates"] == 1


@slow
def test_tempering_moves_a_pinned_coordinate():
    kernel = mcmc.ParallelTempering(mcmc.Enumerate(4), num_temperatures=6, max_temperature=40)
    estimate = mcmc.expectation(KEY, second, Partial(pinned, 40.0), np.zeros(2, int), kernel=kernel)
    assert_estimates(estimate, (1.4 * 0.5 + 0.6 * 2.5) / 2, max_stderr=0.03)


@slow
def test_a_coordinate_that_settled_or_is_held_is_no_fault():
    def log_density(p):
        return 40.0 * p["sure"] - (p["x"] - p["given"]) ** 2 / 2

    kernel = mcmc.Gibbs({"sure": mcmc.Enumerate(2), "x": lambda p: dist.Normal(p["given"], 1.0)})
    init = {"sure": 0, "given": 3, "x": 0.0}
    estimate = mcmc.expectation(KEY, lambda p: p["x"], log_density, init, kernel=kernel)
    assert_estimates(estimate, 3, max_stderr=0.01)
    assert mcmc.resume(estimate.state, log_density, kernel=kernel).ok


@pytest.mark.parametrize(
    "kernel", [lambda _: mcmc.Enumerate([-1, 1]), pytest.param(mrf.BlockGibbs, marks=slow)]
)
def test_a_clamped_site_is_no_fault(kernel):
    model = mrf.Ising(mrf.chain(4), 0.5).clamp([0], [1])
    problem = lambda s: s, model.log_density, model.random_state
    estimate = mcmc.expectation(KEY, *problem, kernel=kernel(model))
    assert_estimates(estimate, np.tanh(0.5) ** np.arange(4), max_stderr=0.01)
