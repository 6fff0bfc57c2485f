"""Derivatives across steps, kinks and moving edges, each at 1e4 and at 1e6 draws."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate
from scipy.stats import norm

import jaxmc
from calibration.harness import Sound
from jaxmc import distributions as dist
from jaxmc import importance, mcmc, rejection

UNIT, WIDE = dist.Normal(0.0, 1.0), dist.Normal(0.0, 1.5)
STRIKE, VOLATILITY = 100.0, 0.2
# Black and Scholes, for a year at no interest and a spot at the strike
DIGITAL, DELTA = norm.cdf(-0.1), norm.cdf(0.1)
DIGITAL_DELTA = GAMMA = norm.pdf(0.1) / (STRIKE * VOLATILITY)


def price(spot, z, years=1.0):
    return spot * jnp.exp(VOLATILITY * years**0.5 * z - VOLATILITY**2 * years / 2)


def survives(barrier, spot, z):
    """Whether a price stays above the barrier at each of the dates, and its last value."""

    def step(state, z):
        is_alive, now = state[0], price(state[1], z, 1 / dates)
        return (jnp.where(now > barrier, is_alive, 0.0), now), None

    dates = len(z)
    return jax.lax.scan(step, (1.0, spot), z)[0]


def down_and_out(barrier, spot, dates):
    """The price of that call and its delta, by quadrature from the last date back."""
    sd = VOLATILITY / dates**0.5
    ends = np.log([barrier, STRIKE, 10 * STRIKE])
    nodes, weights = np.polynomial.legendre.leggauss(500)
    x = np.concatenate(
        [a + (b - a) * (nodes + 1) / 2 for a, b in zip(ends, ends[1:], strict=False)]
    )
    weights = np.concatenate([weights * width / 2 for width in np.diff(ends)])
    step = norm.pdf(x + sd**2 / 2, x[:, None], sd) * weights
    values = np.linalg.matrix_power(step, dates - 1) @ np.maximum(np.exp(x) - STRIKE, 0)
    z = (x + sd**2 / 2 - np.log(spot)) / sd
    terms = norm.pdf(z) / sd * weights * values
    return terms.sum(), terms @ z / (sd * spot)


def barrier_call(barrier, spot, z):
    is_alive, last = survives(barrier, spot, z)
    return is_alive * jnp.maximum(last - STRIKE, 0)


def plain(f, p=UNIT, **options):
    """`f(parameter, x)`, under `p` or `p(parameter)`."""
    return lambda n, key, a: jaxmc.expectation(
        key, functools.partial(f, a), p(a) if callable(p) else p, num_samples=n, **options
    )


def slope_of(run):
    """Its value is the first derivative, and so its gradient the second."""
    return lambda n, key, a: jaxmc.gradient(functools.partial(run, n, key))(a)


def half_square(x):
    return -(x**2) / 2


def cut_off(a):
    return lambda x: jnp.where(x > a, half_square(x), -jnp.inf)


def chains(n, key, f, log_density):
    options = {"kernel": mcmc.RandomWalk(), "num_warmup": 200, "num_draws": n // 50}
    return mcmc.expectation(key, f, log_density, 1.0, num_chains=50, **options)


def window(a, x):
    return jnp.where(x < a, 0.0, jnp.where(x < 0.55, 1.0, 5.0))


KNOTS = np.arange(-9, 10)
HAZARD = norm.pdf(0.5) / norm.sf(0.5)
TAIL = 0.5, norm.sf(0.5), -norm.pdf(0.5)
CUT_MEAN = 0.5, HAZARD, HAZARD * (HAZARD - 0.5)
CORNER = integrate.quad(lambda x: norm.pdf(x) * norm.sf(0.5 - x), 0.5, 9)[0]
# For each: the method, how to run it, the parameter, the value and its derivative.
PROBLEMS = {
    "a digital option's delta": (
        "plain",
        plain(lambda spot, z: price(spot, z) > STRIKE),
        *(STRIKE, DIGITAL, DIGITAL_DELTA),
    ),
    "a call's gamma": (
        "plain",
        slope_of(plain(lambda spot, z: jnp.maximum(price(spot, z) - STRIKE, 0))),
        *(STRIKE, DELTA, GAMMA),
    ),
    "a barrier in a scan of 8 dates": (
        "plain",
        plain(functools.partial(barrier_call, 90.0), dist.Normal(jnp.zeros(8), 1.0)),
        *(STRIKE, *down_and_out(90.0, STRIKE, 8)),
    ),
    "two thresholds that meet": (
        "plain",
        plain(lambda a, x: (x[0] > a) & (x[0] + x[1] > a), dist.Normal(jnp.zeros(2), 1.0)),
        *(0.5, CORNER, -norm.pdf(0.5) / 2 - norm.pdf(0.5, 0, 2**0.5) * norm.sf(0.5**1.5)),
    ),
    "two thresholds close together": (
        "plain",
        plain(window),
        *(0.5, norm.sf(0.5) + 4 * norm.sf(0.55), -norm.pdf(0.5)),
    ),
    "a threshold in a skewed tail": (
        "plain",
        plain(lambda a, x: jnp.exp(1.2 * x[0] + 1.6 * x[1]) > a, dist.Normal(jnp.zeros(2), 1.0)),
        *(np.exp(4.6), norm.sf(2.3), -norm.pdf(2.3) / (2 * np.exp(4.6))),
    ),
    "a floor": (
        "plain",
        plain(lambda a, x: jnp.floor(a * x) ** 2),
        0.8,
        (2 * KNOTS - 1) @ (norm.sf(KNOTS / 0.8) - (KNOTS <= 0)),
        (2 * KNOTS - 1) @ (norm.pdf(KNOTS / 0.8) * KNOTS / 0.64),
    ),
    "a sign, on Sobol points": (
        "plain",
        plain(
            lambda a, x: jnp.sign(x[0] + x[1] - a), dist.Normal(jnp.zeros(2), 0.5**0.5), qmc=True
        ),
        *(0.5, 2 * norm.sf(0.5) - 1, -2 * norm.pdf(0.5)),
    ),
    "a step on a moving support": (
        "plain",
        plain(lambda _, x: x > 1, lambda a: dist.Uniform(0.0, a)),
        *(3.0, 2 / 3, 1 / 9),
    ),
    "the curvature of E|x|": (
        "plain",
        slope_of(plain(lambda _, x: jnp.abs(x), lambda a: dist.Normal(a, 1.0))),
        *(0.5, 1 - 2 * norm.sf(0.5), 2 * norm.pdf(0.5)),
    ),
    "a threshold in the tail": (
        "importance",
        lambda n, key, a: importance.expectation(
            key, lambda x: x > a, UNIT, dist.Normal(4.0, 1.0), num_samples=n
        ),
        *(4.0, norm.sf(4), -norm.pdf(4)),
    ),
    "a weighted density that is cut off": (
        "importance",
        lambda n, key, a: importance.expectation(key, lambda x: x, cut_off(a), WIDE, num_samples=n),
        *CUT_MEAN,
    ),
    "a threshold in g": (
        "probability",
        lambda n, key, a: importance.probability(key, lambda x: a - x, UNIT, num_samples=n),
        *(4.0, norm.sf(4), -norm.pdf(4)),
    ),
    "a threshold on accepted draws": (
        "rejection",
        lambda n, key, a: rejection.expectation(
            key, lambda x: x > a, half_square, WIDE, 1.33, num_samples=n
        ),
        *TAIL,
    ),
    "a threshold on chains": (
        "mcmc",
        lambda n, key, a: chains(n, key, lambda x: x > a, half_square),
        *TAIL,
    ),
    "chains on a density that is cut off": (
        "mcmc",
        lambda n, key, a: chains(n, key, lambda x: x, cut_off(a)),
        *CUT_MEAN,
    ),
}

SOUND = [
    Sound(
        method,
        f"{problem}, 1e{power} draws",
        functools.partial(run, 10**power),
        *answers,
        max_seeds=seeds,
    )
    for power, seeds in ((4, np.inf), (6, 300))
    for problem, (method, run, *answers) in PROBLEMS.items()
]
BROKEN = []
