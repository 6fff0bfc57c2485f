"""Walks, Gaussian processes and fields, which the warm-up rotates, and many angles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jaxmc import Status, constraints, mcmc
from jaxmc._core.arrays import host_mode, xp
from jaxmc.mcmc._reparameterize.rotation import fit_rotation, idle_rotations, rotate
from tests.helpers import assert_estimates, assert_mean, keys

KEY = jax.random.key(0)
slow = pytest.mark.slow


def proposed(gradients):
    """The rotation of one leaf [..., draws], and its gradients as columns."""
    columns = xp.asarray(gradients.reshape(-1, gradients.shape[-1]), np.float32)
    (idle,) = idle_rotations(xp.asarray(gradients, np.float32), np.float32)
    is_training = np.arange(columns.shape[1]) % 4 < 3
    weights = (xp.asarray(x, np.float32) for x in (is_training, ~is_training))
    return fit_rotation(idle, columns, *weights), columns


@pytest.mark.parametrize("shape", [(40,), (300,), (20, 17), (3, 300)])
def test_a_rotation_is_orthogonal_and_used_only_where_neighbours_pull(shape):
    noise = np.random.default_rng(0).normal(size=(*shape, 1000))
    with host_mode():
        assert not proposed(noise)[0].is_used
        rotation, x = proposed(noise - np.roll(noise, 1, -2))
        assert rotation.is_used
        turned = rotate((rotation,), x)
        np.testing.assert_allclose((turned**2).sum(0), (x**2).sum(0), rtol=1e-4)
        np.testing.assert_allclose(rotate((rotation,), turned, back=True), x, atol=1e-4)


@pytest.mark.parametrize("size", [300, 301])
@pytest.mark.parametrize(("start", "end"), [(0, 0), (0, 1), (1, 0), (1, 1)])
def test_a_long_walk_gets_the_waves_that_suit_its_ends(size, start, end):
    ties = np.eye(size)[[0, -1]] * np.array([[start], [end]]) * 2**0.5
    steps = np.vstack([np.diff(np.eye(size), axis=0), ties, 0.05 * np.eye(size)])
    with host_mode():
        rotation, _ = proposed(steps.T @ np.random.default_rng(0).normal(size=(len(steps), 1000)))
        turned = np.asarray(rotate((rotation,), xp.asarray(steps.T, np.float32)))
        np.testing.assert_allclose(rotate((rotation,), turned, back=True), steps.T, atol=1e-5)
    precision = turned @ turned.T
    np.testing.assert_allclose(precision, np.diag(np.diag(precision)), atol=1e-4)


def latent(covariance, scale):
    """Unit noise on a Gaussian vector whose scale is unknown, and the exact mean of its log."""
    rng, (variances, vectors) = np.random.default_rng(0), np.linalg.eigh(covariance)
    size, precision = len(variances), np.linalg.inv(covariance)
    y = vectors @ (scale * variances**0.5 * rng.normal(size=size)) + rng.normal(size=size)

    def log_density(p):
        x, v = p["x"], p["v"]
        prior = -x @ precision @ x * jnp.exp(-2 * v) / 2 - size * v - (v + 1) ** 2 / 2
        return prior - jnp.sum((y - x) ** 2) / 2

    v = np.linspace(-7, 4, 4001)
    totals = 1 + np.exp(2 * v)[:, None] * variances
    logs = -np.sum((y @ vectors) ** 2 / totals + np.log(totals), 1) / 2 - (v + 1) ** 2 / 2
    return log_density, {"v": 0.0, "x": np.zeros(size)}, special.softmax(logs) @ v


def walk(size):
    return latent(1.0 + np.minimum.outer(*2 * [np.arange(size)]), 0.1)


def process(size):
    """With Matérn's kernel of order 3/2, at scattered places."""
    places = np.sort(np.random.default_rng(1).uniform(0, 10, size))
    gaps = 3**0.5 * np.abs(places - places[:, None])
    return latent((1 + gaps) * np.exp(-gaps) + 1e-3 * np.eye(size), 1.0)


@slow
@pytest.mark.parametrize(
    ("model", "size", "wrap"),
    [(walk, 100, jax.jit), (walk, 400, jax.jit), (walk, 400, None), (process, 60, None)],
)
def test_an_unknown_scale_of_a_latent_path(model, size, wrap):
    log_density, init, exact = model(size)

    def run(key):
        return mcmc.sample(key, log_density, init, num_chains=16, num_draws=400)

    chains = (wrap(run) if wrap else run)(KEY)
    chains.check()
    assert_mean(chains.draws["v"].mean(1), exact, max_stderr=0.02)


@slow
def test_a_long_walk_from_a_known_start_whose_data_say_little():
    log_density, init, exact = latent(1.0 + np.minimum.outer(*2 * [np.arange(300)]), 0.04)
    chains = mcmc.sample(KEY, log_density, init, num_chains=16, num_draws=500)
    chains.check()
    assert_mean(chains.draws["v"].mean(1), exact, max_stderr=0.02)


@slow
def test_a_free_field_is_sampled_in_its_modes():
    def log_density(x):
        bonds = sum(jnp.sum((x - jnp.roll(x, 1, axis)) ** 2) for axis in (0, 1))
        return -(bonds + 0.01 * jnp.sum(x**2)) / 2

    waves = 2 - 2 * np.cos(np.arange(24) * np.pi / 12)
    chains = mcmc.sample(KEY, log_density, np.zeros((24, 24)), num_chains=8, num_draws=400)
    exact = np.mean(1 / (0.01 + waves + waves[:, None]))
    assert_estimates(chains.expectation(lambda x: jnp.mean(x**2), log_density), exact, 0.01)
    assert chains.info["num_steps"].mean() < 15  # a diagonal metric needs some 100
    assert "rotated x" in chains.summary().verdict


def bonds(angles):
    return jnp.mean(jnp.cos(jnp.diff(angles)))


def open_chain(key, beta, **options):
    def log_density(angles):
        return beta * 39 * bonds(angles)

    options |= {"constraints": constraints.circular, "num_chains": 16, "num_draws": 250}
    return mcmc.expectation(key, bonds, log_density, jnp.zeros(40), **options)


def mean_cosine(beta):
    return special.i1e(beta) / special.i0e(beta)


def test_many_angles_need_no_ring():
    estimate = open_chain(KEY, 1.0)
    assert_estimates(estimate, mean_cosine(1.0), max_stderr=0.004)
    assert estimate.state.current.position.shape == (40, 16)


@slow
@pytest.mark.parametrize("kernel", [None, mcmc.NUTS()])
def test_a_batch_of_chains_of_angles_and_their_slopes(kernel):
    def run(key, beta):
        return jax.value_and_grad(lambda x: open_chain(key, x, kernel=kernel).value)(beta)

    values, slopes = jax.jit(jax.vmap(run, (0, None)))(keys(12), 2.0)
    mean = mean_cosine(2.0)
    assert_mean(values, mean, max_stderr=0.001)
    assert_mean(slopes, 1 - mean / 2 - mean**2, max_stderr=0.004)


def ring(size, beta):
    def log_density(angles):
        return beta * jnp.cos(angles - jnp.roll(angles, 1)).sum()

    return log_density, jnp.zeros(size)


def wells(size, tilt):
    return lambda x: jnp.sum(40 * jnp.cos(2 * x) + tilt * jnp.cos(x)), jnp.zeros(size)


@pytest.mark.filterwarnings("ignore::jaxmc.MonteCarloWarning")
@pytest.mark.parametrize(
    "model",
    [wells(4, 0.5), *(pytest.param(x, marks=slow) for x in (ring(64, 8), wells(400, 0.5)))],
)
def test_stiff_angles_meet_their_other_wells(model):
    def order(x):
        return jnp.cos(x).mean() ** 2 + jnp.sin(x).mean() ** 2

    estimate = mcmc.expectation(KEY, order, *model, constraints=constraints.circular)
    assert estimate.status & Status.CHAINS_DISAGREE


@slow
@pytest.mark.parametrize("wrap", [jax.jit, lambda f: f])
def test_wells_with_no_mass_raise_no_alarm(wrap):
    def run(key):
        options = {"constraints": constraints.circular}
        return mcmc.expectation(key, lambda x: jnp.cos(x).mean(), *wells(40, 20), **options)

    x = np.linspace(-np.pi, np.pi, 4000, endpoint=False)
    exact = special.softmax(40 * np.cos(2 * x) + 20 * np.cos(x)) @ np.cos(x)
    assert_estimates(wrap(run)(KEY), exact, max_stderr=1e-5)


@slow
def test_angles_at_their_cut_beside_a_funnel():
    concentrations = np.geomspace(0.1, 1e4, 40)

    def log_density(p):
        is_inside = (p["turn"] > 0) & (p["turn"] <= 2 * np.pi)
        turn = jnp.where(is_inside, concentrations * (jnp.cos(p["turn"]) - 1), -jnp.inf)
        v, x = p["v"], p["x"]
        return turn.sum() - v**2 / 8 - jnp.sum(x**2 * jnp.exp(-v) + v) / 2

    init = {"turn": np.full(40, 0.1), "v": 0.0, "x": np.zeros(5)}
    chains = mcmc.sample(KEY, log_density, init, constraints={"turn": constraints.circular})
    turns = np.asarray(chains.draws["turn"], float)
    assert chains.ok and turns.min() > 0 and turns.max() <= np.float32(2 * np.pi)
    gaps = (1 - np.cos(turns)) / (1 - mean_cosine(concentrations))
    assert_mean(gaps.mean((1, 2)), 1, max_stderr=0.005)
    assert_mean((chains.draws["v"] ** 2).mean(1), 4, max_stderr=0.15)


@slow
@pytest.mark.parametrize(("size", "beta"), [(64, 1.5), (100, 100.0)])
@pytest.mark.parametrize("seed", range(4))
def test_a_ring_that_turns_freely_or_never_is_right(size, beta, seed):
    def bond(x):
        return jnp.cos(x - jnp.roll(x, size // 8)).mean()

    ratios = special.ive(np.arange(-60, 62), beta) / special.ive(0, beta)
    near, far = ratios[1:] ** (size // 8), ratios[:-1] ** (size - size // 8)
    options = {"constraints": constraints.circular}
    estimate = mcmc.expectation(jax.random.key(seed), bond, *ring(size, beta), **options)
    assert_estimates(estimate, near @ far / np.sum(ratios**size), max_stderr=0.003)
