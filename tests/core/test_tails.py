"""Regions that hold much of the variance, and that few draws reach or none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxmc
from calibration.generated.report import run_all
from jaxmc import MonteCarloWarning, annealing, importance, mcmc, rejection
from jaxmc import distributions as dist
from jaxmc._core.statistics.tails.lines import is_continuous
from jaxmc._core.statistics.tails.march import march
from jaxmc._core.statistics.tails.ridge import find_ridge
from tests.helpers import assert_estimates, keys

UNIT, KEY, SF = dist.Normal(0.0, 1.0), jax.random.key(0), stats.norm.sf
slow = pytest.mark.slow


def normals(dim, scale=1.0):
    return dist.Normal(jnp.zeros(dim), scale)


def normal(x):
    return -jnp.sum(x**2) / 2


def loss(x):
    return x + 1e6 * (x > 4.5)


def repeated(run, count):
    def once(key):
        estimate = run(key)
        return estimate.value, estimate.stderr, estimate.ok

    return map(np.asarray, jax.jit(lambda keys: jax.lax.map(once, keys))(keys(count)))


def assert_covers(run, exact, count, max_stderr, least_ok=0.9):
    """Nearly all runs are ok, and their coverage is within three of its errors from 95%."""
    value, stderr, ok = repeated(run, count)
    assert ok.mean() >= least_ok
    assert np.median(stderr) <= max_stderr
    covered = np.abs(value - exact)[ok] <= 1.96 * stderr[ok]
    assert covered.mean() >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / ok.sum())


def plain(f, p, num_samples=10**4, **options):
    return lambda key: jaxmc.expectation(key, f, p, num_samples=num_samples, **options)


def chains(f, log_density, init=0.0, **options):
    return lambda key: mcmc.expectation(key, f, log_density, init, reparameterize=False, **options)


class Laplace:
    def sample(self, key, shape=()):
        return jax.random.laplace(key, shape)

    def log_prob(self, x):
        return -jnp.abs(x) - np.log(2)


def wide_component(x):
    return jnp.logaddexp(normal(x), np.log(5e-4 / 100) + normal(x / 100))


def oblique_component(x):
    along, across = 0.8 * x[0] + 0.6 * x[1], 0.6 * x[0] - 0.8 * x[1]
    return jnp.logaddexp(normal(along), np.log(2e-5 / 50) + normal(along / 50)) + normal(across)


DOUBTFUL = {
    "a loss": plain(loss, UNIT, 10**5),
    "a loss, few draws": plain(loss, UNIT, 100),
    "a loss, antithetic": plain(loss, UNIT, antithetic=True),
    "in a sum": plain(lambda x: x[0] + 1e5 * (x.sum() > 4.2 * 30**0.5), normals(30)),
    "a smooth one": plain(lambda x: x[0] + 1e6 * jax.nn.sigmoid(20 * x[7] - 90), normals(8)),
    "a window": plain(lambda x: x + 1e6 * ((x - 0.3) ** 2 < 1e-10), UNIT),
    "a slab": plain(lambda x: x[0] + 1e6 * ((x.sum() > 3) & (x.sum() < 3.0001)), normals(9)),
    "three at once": plain(lambda u: u.sum() + 1e6 * (u < 0.02).all(), dist.Uniform(jnp.zeros(3))),
    "three failures": plain(lambda b: b.sum() + 1e6 * (b == 0).all(), dist.Bernoulli([0.98] * 3)),
    "two causes": plain(
        lambda x: x[0] + 1e6 * x[1] * x[2],
        dist.Product([UNIT, dist.Bernoulli(1e-3), dist.Bernoulli(0.01)]),
    ),
    "a rare class": plain(lambda k: jnp.array([0, 1e7, 1])[k], dist.Categorical([1, 1e-6, 1])),
    "a small component's tail": plain(
        lambda x: x[0] + 1e5 * (x[1] < -28),
        dist.Product([UNIT, dist.Mixture([0.99, 0.01], [UNIT, dist.Normal(-10.0, 5.0)])]),
    ),
    "that of a vector": plain(
        lambda x: x[0] + 1e5 * (x[1:].sum() < -54),
        dist.Mixture([0.99, 0.01], [normals(10), normals(10, 5.0)]),
    ),
    "another library's": plain(lambda x: x + 1e7 * (x > 13), Laplace()),
    "infinite variance": plain(lambda x: jnp.exp(0.4 * x**2), UNIT, 4096),
    "a tolerance": plain(lambda x: x + 1e4 * (x > 3.9), UNIT, 10**6, target_stderr=0.01),
    "rejection": lambda key: rejection.expectation(
        key, loss, normal, dist.Normal(0.0, 2.0), 1.7, num_samples=10**4
    ),
    "importance": lambda key: importance.expectation(
        key, loss, normal, dist.Normal(0.0, 1.1), num_samples=4096
    ),
}
DOUBTFUL_AND_SLOW = {
    "one tiny component of several": plain(
        lambda x: x + 1e6 * (abs(x - 50) < 8),
        dist.Mixture([1e6, 2, 1.5, 1, 1], [UNIT, UNIT, dist.Normal(50.0, 1.0), UNIT, UNIT]),
    ),
    "annealing": lambda key: annealing.expectation(key, loss, normal, dist.Normal(0.0, 3.0)),
    "random walk": chains(loss, normal, kernel=mcmc.RandomWalk()),
    "a wide component": chains(jnp.square, wide_component),
    "an oblique one": chains(lambda x: x[0] ** 4, oblique_component, np.zeros(2)),
}


@pytest.mark.heavy
@pytest.mark.parametrize(
    "name", [*DOUBTFUL, *(pytest.param(x, marks=slow) for x in DOUBTFUL_AND_SLOW)]
)
def test_a_region_that_outweighs_the_rest_is_flagged(name):
    _, _, ok = repeated((DOUBTFUL | DOUBTFUL_AND_SLOW)[name], 20)
    assert not ok.any()


@pytest.mark.slow
def test_the_bar_holds_the_tail_of_one_among_many_nested_components():
    many = dist.Mixture(np.ones(20), [normals(3, 5.0 if k == 7 else 1.0) for k in range(20)])
    p = dist.Product([UNIT, dist.Mixture([0.1, 0.9], [many, normals(3)])])
    _, stderr, ok = repeated(plain(lambda x: x[0] + 1e5 * (x[1][2] > 20), p), 20)
    ratio = np.median(stderr) / (1e5 * np.sqrt(0.1 / 20 * SF(4) / 10**4))
    assert not ok.any() and 0.3 < ratio < 3


def test_the_message_names_the_cause_and_the_bar_holds_the_loss():
    with pytest.warns(MonteCarloWarning, match="a tail or a rare region"):
        estimate = jaxmc.expectation(KEY, loss, UNIT, num_samples=1000)
    assert estimate.details["unseen_tail"]
    # The true standard error, within the grid's resolution
    assert 0.3 < estimate.stderr / (1e6 * np.sqrt(SF(4.5) / 1000)) < 3


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("run", "exact", "max_stderr"),
    [
        (plain(lambda x: jnp.exp(x.sum() / 30**0.5), normals(30), 4096), np.exp(0.5), 0.04),
        (plain(lambda x: 1e30 * x + 1e30 * (x > 6), UNIT, 100), 0, 1.1e29),
        (plain(lambda u: u**-0.3, dist.Uniform(), 2**14, qmc=True), 1 / 0.7, 2e-3),
        (
            plain(lambda u: (abs(u - 0.3) + 1e-9) ** -0.3, dist.Uniform(), 2**14, qmc=True),
            (0.3**0.7 + 0.7**0.7) / 0.7,
            3e-3,
        ),
        (plain(jnp.square, dist.Mixture([0.9, 0.1], [UNIT, dist.Normal(3.0, 2.0)])), 2.2, 0.065),
        (plain(jnp.exp, UNIT, 2048, qmc=True), np.exp(0.5), 0.012),
        (
            plain(lambda x: jnp.maximum(x[0] - 1, x[1] - 4) > 0, normals(8), 2**14, qmc=True),
            1 - (1 - SF(1)) * (1 - SF(4)),
            2e-4,
        ),
    ],
    ids=[
        "lognormal",
        "far step",
        "Sobol, pole",
        "Sobol, inner pole",
        "mixture",
        "Sobol, exp",
        "Sobol, region",
    ],
)
def test_a_tail_that_does_not_is_covered(run, exact, max_stderr):
    assert_covers(run, exact, 300, max_stderr)


def slope_on_sobol_points(f, p, parameter, **options):
    def run(key):
        def estimator(a):
            return jaxmc.expectation(key, lambda x: f(a, x), p(a), num_samples=2048, qmc=True)

        return jaxmc.gradient(estimator, **options)(parameter)

    return run


@pytest.mark.parametrize(
    ("f", "p", "exact", "variance"),
    [
        (lambda _, x: jnp.exp(x), lambda a: dist.Normal(0.0, a), np.exp(0.5), 5 * np.e**2 - np.e),
        pytest.param(lambda _, x: x**2, dist.Exponential, -4, 80, marks=slow),
        pytest.param(
            lambda a, x: jnp.sin(x[1]) + (a - 1) * jnp.exp(x[0]),
            lambda _: normals(2),
            np.exp(0.5),
            np.e**2 - np.e,
            marks=slow,
        ),
    ],
    ids=["exp", "exponential", "the derivative's alone"],
)
def test_the_tail_of_a_derivative_on_sobol_points_is_covered(f, p, exact, variance):
    """The bar is still under half of that from independent draws."""
    assert_covers(slope_on_sobol_points(f, p, 1.0), exact, 600, (variance / 2048) ** 0.5 / 2)


@pytest.mark.heavy
@pytest.mark.parametrize("mode", ["reverse", pytest.param("forward", marks=slow)])
def test_a_cusp_at_the_end_of_a_line_leaves_a_derivative_its_bar(mode):
    def f(_, x):
        return (x - 1) ** 0.8 + abs(x - 1.5) ** 0.8

    slope = slope_on_sobol_points(f, lambda a: dist.Uniform(a, a + 1), 1.0, mode=mode)(KEY)
    assert_estimates(slope, 1.0, max_stderr=0.01)


def mean_under(log_density, f, breaks):
    def integral(g):
        pieces = zip(breaks, breaks[1:], strict=False)
        return sum(integrate.quad(g, a, b, epsabs=0)[0] for a, b in pieces)

    return integral(lambda x: f(x) * np.exp(log_density(x))) / integral(
        lambda x: np.exp(log_density(x))
    )


@pytest.mark.parametrize(("loc", "max_stderr"), [(7, 1e-3), pytest.param(6, 5e-3, marks=slow)])
@pytest.mark.slow
def test_controls_cover_a_kink_that_the_chains_seldom_pass(loc, max_stderr):
    def lasso(x):
        return -((x - loc) ** 2) / 2 - 3 * abs(x)

    exact = mean_under(lasso, lambda x: x, [-10, 0, 20])
    assert_covers(chains(lambda x: x, lasso, 1.0), exact, 60, max_stderr)


@slow
def test_controls_cover_a_soft_wall_and_a_rare_part_of_f():
    def wall(x):
        return -x * x / 2 - 100 * (x > 4) * (x - 4) ** 2

    exact = mean_under(wall, np.square, [-10, 4, 6])
    assert_covers(chains(jnp.square, wall), exact, 60, 0.02, least_ok=0.5)  # some runs diverge
    ramp = chains(lambda x: x + 100 * jnp.maximum(x - 4.5, 0), normal)
    assert_covers(ramp, 100 * (stats.norm.pdf(4.5) - 4.5 * SF(4.5)), 60, 2e-3)


@slow
def test_a_mode_past_a_valley_is_flagged():
    def two_modes(x):
        return jnp.logaddexp(normal(x), normal(x - 10) - 2)

    start = mcmc.PerChain(jnp.zeros(32))
    with pytest.warns(MonteCarloWarning, match="toward a mode that no draw reached"):
        chains(lambda x: x, two_modes, start, kernel=mcmc.RandomWalk(1.0))(KEY)


@slow
def test_a_second_region_that_a_fit_did_not_find_is_flagged_and_a_single_one_is_not():
    def run(key, second):
        def g(x):
            return jnp.minimum(5.9 - x[0], second - x[1])

        return importance.probability(key, g, normals(8), num_samples=2**14)

    both = jax.jit(lambda second: jax.lax.map(lambda key: run(key, second), keys(40)))
    for second, least_ok in (6.2, 0), (50.0, 0.9):
        found = both(second)
        assert found.ok.mean() >= least_ok
        errors = abs(found.value - SF(5.9) - SF(second)) / found.stderr
        assert np.all(errors[found.ok] < 4)


@pytest.mark.parametrize(
    ("p", "furthest_centre"),
    [
        (UNIT, 0),
        (dist.Mixture([0.98, 0.02, 1e-9], [dist.Normal(x, 1.0) for x in (-1.0, 1.2, 50.0)]), 1.2),
    ],
    ids=["normal", "mixture"],
)
def test_a_black_box_is_probed_within_its_budget_and_near_its_draws(p, furthest_centre):
    seen = []

    def f(x):
        seen.extend(x)
        return x + 1e5 * (x > 4.2)

    with pytest.warns(MonteCarloWarning, match="HEAVY_TAILS"):
        box = jaxmc.black_box(f, vectorized=True, like=0.0)
        estimate = jaxmc.expectation(KEY, box, p, num_samples=2**14)
    assert 2**14 - 32 < estimate.num_evaluations == len(seen) <= 2**14  # in whole rows of draws
    assert 2**14 * SF(np.abs(seen).max() - furthest_centre) > 1e-3


def test_a_curve_that_is_pinned_at_its_start_is_no_missed_event():
    t = np.array([0.0, 0.5, 1.0])
    estimate = plain(lambda x: (x * t, jnp.exp(1j * t * x)), dist.Normal(1.0, 1.0))(KEY)
    estimate.check()
    exact = t, np.exp(1j * t - t**2 / 2)
    for value, stderr, right in zip(estimate.value, estimate.stderr, exact, strict=True):
        assert np.all(np.abs(value - right) <= 4 * stderr) and stderr.max() < 0.011


def test_a_formula_that_goes_on_outside_the_support_raises_no_alarm():
    class Exponential:
        def sample(self, key, shape=()):
            return jax.random.exponential(key, shape)

        def log_prob(self, x):
            return -x

    assert_estimates(plain(jnp.square, Exponential())(KEY), 2, max_stderr=0.06)


@pytest.mark.parametrize(
    ("log_density", "least", "most"),
    [
        (lambda t: -(t**2) / 2, 7, 12),
        (lambda t: -((1000 * t) ** 2) / 2, 6e-3, 12e-3),
        (lambda t: -jnp.log1p(t**2), 1e3, 1e6),
        (lambda t: jnp.where(t < 2, 0.0, -jnp.inf), 1.99, 2),
    ],
    ids=["normal", "narrow", "Cauchy", "wall"],
)
def test_a_line_reaches_the_end_of_the_density(log_density, least, most):
    nodes, _ = march(log_density, jnp.ones(()), np.inf)
    assert least < nodes[-1] < most


def test_coarse_floats_are_told_from_discrete_values():
    z = np.random.default_rng(0).normal(size=(2, 256, 50)).astype(np.float32)
    assert is_continuous(jnp.asarray(z[0] + 1e6)).all()
    assert not is_continuous(jnp.round(jnp.asarray(3 * z[1] + 1e3))).any()


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_the_ridge_of_a_component_that_no_draw_met_is_found(unit):
    draws = unit * np.random.default_rng(0).normal(size=(32, 2)).astype(np.float32)
    ridge = jax.jit(lambda draws: find_ridge(lambda x: oblique_component(x / unit), draws))(draws)
    along, across = np.array([[0.8, 0.6], [0.6, -0.8]]) @ ridge / unit
    assert 0.5 < abs(along) < 2 and abs(across) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mcmc", "annealing"])
def test_the_bar_holds_a_large_loss_in_a_sliver_beside_a_wall(method):
    (found,) = run_all([161349], [method])
    assert found.is_within(4) and found.stderr < 5
