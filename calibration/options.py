"""Options on many Gaussian inputs, whose Sobol points are rotated."""

import functools

import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import jaxmc
from calibration.harness import Sound
from jaxmc import distributions as dist

SPOT, STRIKE, RATE, VOLATILITY = 100.0, 100.0, 0.05, 0.2


def log_returns(z):
    step = 1 / len(z)
    return jnp.cumsum((RATE - VOLATILITY**2 / 2) * step + VOLATILITY * step**0.5 * z)


def call(price):
    return np.exp(-RATE) * jnp.maximum(price - STRIKE, 0)


def arithmetic(spot, z):
    return call(spot * jnp.exp(log_returns(z)).mean())


def geometric(spot, z):
    return call(spot * jnp.exp(log_returns(z).mean()))


def digital(spot, z):
    return spot * jnp.exp(log_returns(z).mean()) > STRIKE


def basket(spot, z):
    """Assets with volatilities from 0.1 to 0.4, and a correlation of 0.5."""
    volatilities = np.linspace(0.1, 0.4, len(z))
    shocks = np.linalg.cholesky((np.eye(len(z)) + 1) / 2) @ z
    return call(spot * jnp.exp(RATE - volatilities**2 / 2 + volatilities * shocks).mean())


def exact(dates):
    """The price and the delta of `geometric`, and those of `digital` (Kemna and Vorst 1990)."""
    mean = (RATE - VOLATILITY**2 / 2) * (dates + 1) / (2 * dates)
    sd = VOLATILITY * ((dates + 1) * (2 * dates + 1) / 6) ** 0.5 / dates
    reach = (np.log(SPOT / STRIKE) + mean) / sd
    delta = np.exp(mean + sd**2 / 2 - RATE) * norm.cdf(reach + sd)
    price = SPOT * delta - np.exp(-RATE) * STRIKE * norm.cdf(reach)
    return (price, delta), (norm.cdf(reach), norm.pdf(reach) / (SPOT * sd))


def priced(payoff, size, num_samples=2**13, qmc=True):
    def run(key, spot):
        f, p = functools.partial(payoff, spot), dist.Normal(jnp.zeros(size), 1.0)
        return jaxmc.expectation(key, f, p, num_samples=num_samples, qmc=qmc)

    return run


def along_axes(scale, z):
    return jnp.cos(scale * z).sum()


def far_out(level, z):
    return jnp.exp(0.3 * z.sum() / len(z) ** 0.5) > level


def beyond(reach):
    """The level that `far_out` passes so many standard deviations out, and the exact answers."""
    level = np.exp(0.3 * reach)
    return level, norm.sf(reach), -norm.pdf(reach) / (0.3 * level)


WAVES = 6 * np.exp(-0.5)
SOUND = [
    Sound("qmc, rotated", "a geometric Asian call", priced(geometric, 64), SPOT, *exact(64)[0]),
    Sound("qmc, rotated", "a digital Asian", priced(digital, 16), SPOT, *exact(16)[1]),
    Sound("qmc, rotated", "a step in the tail", priced(far_out, 10), *beyond(2.4)),
    Sound("qmc, rotated", "a sum along the axes", priced(along_axes, 6), 1.0, WAVES, -WAVES),
]
BROKEN = []
