"""The map that the warm-up learns for funnels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from benchmarks import hard_posteriors
from jaxmc import checkpoint, mcmc
from jaxmc.mcmc._reparameterize.fit import fit_map
from jaxmc.mcmc._reparameterize.map import Map
from tests.helpers import assert_estimates, assert_mean

KEY = jax.random.key(0)
FUNNEL = hard_posteriors.funnel(6)[:2]
# Rubin (1981)
Y, SIGMA = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def test_a_map_is_a_bijection_with_the_jacobian_and_the_gradient_that_it_states():
    rng, picks = np.random.default_rng(0), np.eye(6)
    is_mapped = (np.arange(6) > 0)[:, None]
    mean = rng.normal(size=(3, 6, 3)) * is_mapped
    mean[:, 2, 1:] = mean[:, 4, 2:] = 0  # a hub follows only those before it
    arrays = rng.normal(size=(6, 1)), picks[:1], 2 * picks[[2, 4]], rng.normal(size=(2, 6, 2)), mean
    with jax.enable_x64(True):
        learned, z = Map(*map(jnp.asarray, arrays), is_mapped), rng.normal(size=(6, 1))
        point = jax.jit(learned.forward)(z)
        np.testing.assert_allclose(jax.jit(learned.inverse)(point.x).z, z, atol=1e-10)
        jacobian = jax.jit(jax.jacfwd(lambda z: learned.forward(z[:, None])[0][:, 0]))(z[:, 0])
        assert point.log_jacobian[0] == pytest.approx(np.linalg.slogdet(jacobian)[1])

        def log_density(z):
            return jnp.sin(learned.forward(z).x).sum() + learned.forward(z).log_jacobian[0]

        pulled = jax.jit(learned.pull_back)(point, jnp.cos(point.x))
        np.testing.assert_allclose(pulled, jax.jit(jax.grad(log_density))(z), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("groups", [8, 200])
def test_draws_from_the_mouth_alone_give_the_neck(groups):
    def log_density(x):
        v, mean, effects = x[0], x[1], x[2:]
        return -(v**2) / 18 - mean**2 / 2 - jnp.sum((effects - mean) ** 2 * jnp.exp(-v) + v) / 2

    def draws(v):
        mean = rng.normal(size=len(v))
        return np.vstack([v, mean, mean + np.exp(v / 2) * rng.normal(size=(groups, len(v)))])

    rng, gradient = np.random.default_rng(0), jax.vmap(jax.grad(log_density), 1, 1)
    x = jnp.asarray(draws(rng.uniform(-1, 3, 768)))
    learned = jax.jit(fit_map)(Map.identity(groups + 2, x.dtype), x, gradient(x), jnp.ones(768))
    mouth, neck = (learned.inverse(draws(np.full(4000, v))).z[2:].std(1) for v in (1.0, -6.0))
    np.testing.assert_allclose(neck / mouth, 1, atol=0.25)  # the widths in x differ 33-fold


def assert_is_neals_funnel(chains):
    assert chains.ok
    v = np.asarray(chains.draws["v"], float)
    white = np.asarray(chains.draws["x"]) * np.exp(-v / 2)[..., None]
    assert_mean(np.stack([v, v**2], -1).mean(1), [0, 9], max_stderr=0.2)
    assert_mean((v < -5).mean(1), stats.norm.cdf(-5 / 3), max_stderr=0.003)
    assert_mean((white**2).mean(1), 1, max_stderr=0.03)


def test_a_funnel_is_solved_as_it_is_written():
    chains = mcmc.sample(KEY, *FUNNEL)
    assert_is_neals_funnel(chains)
    assert chains.info["num_steps"].mean() < 5
    assert "reparameterised x, by the scales that follow v." in chains.summary().verdict


def test_a_bare_call_on_an_easy_target_holds_no_map():
    chains = mcmc.sample(KEY, lambda x: -x @ x / 2 + 0.9 * x[0] * x[1], np.zeros(2))
    assert chains.ok and chains.state.tuning.map is None


def test_the_keyword_is_checked():
    with pytest.raises(ValueError, match="reparameterize"):
        mcmc.sample(KEY, *FUNNEL, reparameterize="auto")


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"kernel": mcmc.NUTS()}, {"num_chains": 2048, "num_draws": 16}]
)
def test_other_runs_under_jit(options):
    assert_is_neals_funnel(jax.jit(lambda key: mcmc.sample(key, *FUNNEL, **options))(KEY))


@pytest.mark.slow
def test_each_member_of_a_batch_decides_for_itself():
    def run(slope):
        def log_density(x):
            return (
                -(x[0] ** 2) / 18 - jnp.sum(x[1:] ** 2 * jnp.exp(-slope * x[0]) + slope * x[0]) / 2
            )

        return mcmc.sample(KEY, log_density, np.zeros(4))

    chains = jax.vmap(run)(jnp.array([0.0, 1.0]))
    assert chains.ok.all() and chains.state.tuning.map.is_mapped.sum((1, 2)).tolist() == [0, 3]


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 1e-12])
def test_centred_eight_schools_against_quadrature(unit):
    def exact(shift):
        tau = np.linspace(0, 400, 400_001)[:, None]
        precision = 1 / (SIGMA**2 + tau**2)
        total, pull = precision.sum(1) + 1 / 25, precision @ (Y + shift)
        logs = (
            np.log(precision).sum(1)
            - np.log(total)
            - precision @ (Y + shift) ** 2
            + pull**2 / total
        )
        weights = np.exp(logs / 2) / (1 + (tau[:, 0] / 5) ** 2)
        return np.array([weights @ (pull / total), weights @ tau[:, 0]]) / weights.sum()

    def means(shift):
        model = hard_posteriors.eight_schools({"y": Y + shift, "sigma": SIGMA})

        def log_density(p):
            return model.log_density(jax.tree.map(lambda x: x / unit, p))

        def f(p):
            return jnp.stack([p["mu"], p["tau"]]) / unit

        init = jax.tree.map(lambda x: x * unit, model.init)
        return mcmc.expectation(KEY, f, log_density, init, constraints=model.constraints)

    assert_estimates(means(0.0), exact(0), max_stderr=0.06)
    if unit == 1:
        assert_estimates(jaxmc.gradient(means)(0.0), (exact(0.01) - exact(-0.01)) / 0.02, 0.03)


@pytest.mark.slow
def test_a_checkpointed_run_learns_a_map_and_keeps_it(tmp_path):
    checkpoint.sample(KEY, *FUNNEL, directory=tmp_path / "run", every=150, num_draws=150)
    chains = checkpoint.sample(KEY, *FUNNEL, directory=tmp_path / "run", every=150, num_draws=1050)
    assert_is_neals_funnel(chains)
    checkpoint.save(tmp_path / "state", chains.state)
    loaded = mcmc.resume(checkpoint.load(tmp_path / "state"), FUNNEL[0])
    np.testing.assert_array_equal(
        loaded.draws["v"], mcmc.resume(chains.state, FUNNEL[0]).draws["v"]
    )
    assert_is_neals_funnel(loaded)
