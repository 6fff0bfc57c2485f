"""Stein controls: where they gain, and where their identity fails and they have to stand back."""

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from calibration.harness import Sound
from jaxmc import constraints, mcmc

NORMAL = stats.norm()


def row(problem, log_density, f, dim, value, gradient=None, max_seeds=np.inf, **options):
    """`log_density(t, x)` is taken at t = 1."""

    def run(key, t):
        settings = {"num_draws": 200, "reparameterize": False} | options
        return mcmc.expectation(key, f, lambda x: log_density(t, x), np.full(dim, 0.5), **settings)

    return Sound("mcmc controls", problem, run, 1.0, value, gradient, max_seeds=max_seeds)


def normal(t, x):
    return -jnp.sum((x - t) ** 2) / 2


def ridge(t, x):
    """The difference of the coordinates is 300 times as narrow as they are."""
    return -((x[0] - t) ** 2) / 2 - (300 * (x[1] - x[0])) ** 2 / 2


def gamma(t, x):
    return jnp.sum(2 * jnp.log(x) - t * x)


def student(freedom):
    return lambda t, x: -(freedom + 1) / 2 * jnp.log1p((x - t) ** 2 / freedom).sum()


def two_modes(t, x):
    return jnp.logaddexp(normal(t + 1.5, x[0]), normal(t - 1.5, x[0])) + normal(0, x[1:])


def cut_off(edge):
    return lambda t, x: jnp.where(x[0] > edge, normal(t, x), -jnp.inf)


def stepped(t, x):
    return normal(t, x) + 0.05 * (x[0] > 1)


def features(x):
    """A line, a square, a wave and an event, of the first coordinate."""
    return jnp.stack([x[0], x[0] ** 2, jnp.cos(x[0]), x[0] > 2])


WAVE = np.exp(-0.5)
OF_NORMAL = (
    np.array([1, 2, WAVE * np.cos(1), NORMAL.sf(1)]),
    np.array([1, 2, -WAVE * np.sin(1), NORMAL.pdf(1)]),
)
POSITIVE = {"constraints": constraints.positive}
GAMMA = stats.gamma(3)
OF_GAMMA = np.array([3, special.digamma(3), GAMMA.sf(2)]), np.array([-3, -1, -2 * GAMMA.pdf(2)])


def of_gamma(x):
    return jnp.stack([x[0], jnp.log(x[0]), x[0] > 2])


def line_and_event(x):
    return jnp.stack([x[0], x[0] > 2])


def of_student(freedom):
    return np.array([1, stats.t.sf(1, freedom)]), np.array([1, stats.t.pdf(1, freedom)])


def of_cut_off(edge):
    kept = stats.truncnorm(edge - 1, np.inf, loc=1)
    return np.array([kept.mean(), kept.sf(2)])


OF_MODES = (
    np.array([1, NORMAL.sf([-0.5, 2.5]).mean()]),
    np.array([1, NORMAL.pdf([0.5, 2.5]).mean()]),
)
TILT = 2 * np.tanh(0.025)
SOUND = [
    row("normal", normal, features, 1, *OF_NORMAL),
    row("normal, 10 dimensions", normal, features, 10, *OF_NORMAL),
    row("normal, 100 dimensions", normal, features, 100, *OF_NORMAL, max_seeds=300),
    row("normal, 1000 dimensions", normal, features, 1000, OF_NORMAL[0], max_seeds=100),
    row("normal, four chains", normal, features, 3, *OF_NORMAL, num_chains=4, num_draws=1000),
    row("normal, a crowd", normal, features, 3, *OF_NORMAL, num_chains=1024, num_draws=4),
    row("a narrow ridge", ridge, features, 2, *OF_NORMAL),
    row("gamma", gamma, of_gamma, 1, *OF_GAMMA, **POSITIVE),
    row("gamma, 10 dimensions", gamma, of_gamma, 10, *OF_GAMMA, **POSITIVE),
    row("gamma, 200 dimensions", gamma, of_gamma, 200, *OF_GAMMA, max_seeds=100, **POSITIVE),
    row("Laplace", lambda t, x: -jnp.abs(x - t).sum(), lambda x: x[0], 2, 1, 1),
    row("Student's t, 10 degrees", student(10), line_and_event, 3, *of_student(10)),
    row("Student's t, 4 degrees", student(4), line_and_event, 2, *of_student(4), num_draws=1000),
    row("two modes", two_modes, line_and_event, 2, *OF_MODES, num_draws=500),
    row("cut off", cut_off(0.0), line_and_event, 2, of_cut_off(0.0), num_draws=500),
    row("cut off where no draw goes", cut_off(-3.5), line_and_event, 2, of_cut_off(-3.5)),
    row("a small step", stepped, lambda x: x[0], 2, 1 + TILT * NORMAL.pdf(0)),
]
BROKEN = []
