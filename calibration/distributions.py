"""Expectations whose gradients pass through each kind of sampler in `jaxmc.distributions`."""

import math

import jax.numpy as jnp

import jaxmc
from calibration.harness import Broken, Sound
from jaxmc import distributions as dist


def _mean(make, f=lambda x: x):
    return lambda key, theta: jaxmc.expectation(key, f, make(theta), num_samples=4096)


def _two_boxes(w):
    return dist.FromCDF(lambda x: w * jnp.clip(x, 0, 1) + (1 - w) * jnp.clip(x - 3, 0, 1), 0.0, 4.0)


def _two_modes(w):
    return dist.FromDensity(
        lambda x: jnp.logaddexp(jnp.log(w) - x**2, jnp.log1p(-w) - (x - 9) ** 2)
    )


def _quartic(c):
    return dist.FromDensity(lambda x: -c * x**4)


def _above(a):
    return dist.TruncatedNormal(0.0, 1.0, a, math.inf)


def _weibull(rate):
    return dist.FromQuantile(lambda u: jnp.sqrt(-jnp.log1p(-u)) / rate)


def _many_components(w):
    return dist.Mixture([w, 1, 1, 1, 1], [dist.Normal(w * k, 1.0) for k in range(5)])


_QUARTIC = math.gamma(0.75) / math.gamma(0.25)
_WEIBULL = math.gamma(1.5)

SOUND = [
    Sound("Gamma", "mean, in a shape of 0.5", _mean(dist.Gamma), 0.5, 0.5, 1.0),
    Sound("Beta", "mean, in a", _mean(lambda a: dist.Beta(a, 3.0)), 2.0, 0.4, 0.12),
    Sound("StudentT", "variance, in df", _mean(dist.StudentT, jnp.square), 22.0, 1.1, -0.005),
    Sound("TruncatedNormal", "mean, in the bound", _mean(_above), 1.0, 1.525135, 0.800902),
    Sound("Mixture", "mean, in a weight and the means", _mean(_many_components), 1.0, 2.0, 1.6),
    Sound("FromQuantile", "Weibull mean, in the rate", _mean(_weibull), 1.0, _WEIBULL, -_WEIBULL),
    Sound("FromCDF", "mass that crosses a gap", _mean(_two_boxes), 0.3, 2.6, -3.0),
    Sound("FromDensity", "exp(-c x^4)", _mean(_quartic, jnp.square), 1.0, _QUARTIC, -_QUARTIC / 2),
    Sound("FromDensity", "mass that crosses a valley", _mean(_two_modes), 0.3, 6.3, -9.0),
]

BROKEN = [
    Broken("FromDensity", "infinite mass", lambda key: _mean(_quartic)(key, jnp.zeros(()))),
]
