"""Each continuous family beside its SciPy twin, with seeded parameters that reach to extremes."""

import numpy as np
from scipy import stats

from jaxmc import distributions as dist

CASES = 48


def _log_uniform(rng, low, high):
    return np.exp(rng.permutation(np.linspace(np.log(low), np.log(high), CASES)))


def _location_scale(rng):
    scale = _log_uniform(rng, 1e-12, 1e12)
    return scale * rng.normal(0, 3, CASES), scale


def _uniform(rng):
    low, width = _location_scale(rng)
    return low, low + width


def _truncated(rng):
    scale = _log_uniform(rng, 1e-6, 1e6)
    start = rng.choice([-1, 1], CASES) * _log_uniform(rng, 0.01, 100)
    width = _log_uniform(rng, 1e-3, 100)
    width[::4] = np.inf
    # The interval begins at zero, so that floats resolve it however far away `loc` is.
    flip = rng.choice([-1, 1], CASES)
    low, high = np.sort([np.zeros(CASES), flip * width * scale], 0)
    return -flip * start * scale, scale, low, high


class TruncatedReference:
    """`stats.truncnorm`, except close to a bound, where it keeps few digits of the distance.

    There the mass comes from quadrature of SciPy's density, and the quantile by Newton's method.
    """

    def __init__(self, loc, scale, low, high):
        self.scipy = stats.truncnorm((low - loc) / scale, (high - loc) / scale, loc, scale)
        self.loc, self.scale, self.low, self.high = loc, scale, low, high

    def support(self):
        return self.low, self.high

    def logpdf(self, x):
        middle = self.scipy.median()
        fall = (x - middle) * (x + middle - 2 * self.loc) / (2 * self.scale**2)
        return self.scipy.logpdf(middle) - fall

    def pdf(self, x):
        return np.exp(self.logpdf(x))

    def _near(self, bound, x):
        nodes, weights = np.polynomial.legendre.leggauss(8)
        gap = x - bound
        points = bound + np.multiply.outer((nodes + 1) / 2, gap)
        mass = abs(gap) / 2 * np.tensordot(weights, self.pdf(points), 1)
        return abs(gap) * (abs(x - self.loc) + self.scale) < self.scale**2, mass

    def cdf(self, x):
        near, mass = self._near(self.low, x)
        return np.where(near, mass, self.scipy.cdf(x))

    def _polish(self, x, tail, bound, sign):
        x = np.where(self._near(bound, x)[0] & (tail < 1e-9), bound, x)
        for _ in range(3):
            near, mass = self._near(bound, x)
            x = np.where(near, x + sign * (tail - mass) / self.pdf(x), x)
        return x

    def ppf(self, u):
        x = self.scipy.ppf(u)
        return np.where(
            u < 0.5, self._polish(x, u, self.low, 1), self._polish(x, 1 - u, self.high, -1)
        )

    def isf(self, v):
        loc, scale = self.loc, self.scale
        mirrored = TruncatedReference(-loc, scale, -self.high, -self.low)
        return -mirrored.ppf(v)


FAMILIES = {
    "Uniform": (_uniform, lambda low, high: stats.uniform(low, high - low)),
    "Normal": (_location_scale, stats.norm),
    "LogNormal": (
        lambda rng: (rng.normal(0, 5, CASES), _log_uniform(rng, 0.01, 5)),
        lambda loc, scale: stats.lognorm(scale, 0, np.exp(loc)),
    ),
    "Exponential": (
        lambda rng: (_log_uniform(rng, 1e-12, 1e12),),
        lambda rate: stats.expon(0, 1 / rate),
    ),
    "Gumbel": (_location_scale, stats.gumbel_r),
    "Laplace": (_location_scale, stats.laplace),
    "Weibull": (
        lambda rng: (_log_uniform(rng, 0.1, 100), _log_uniform(rng, 1e-12, 1e12)),
        lambda k, scale: stats.weibull_min(k, 0, scale),
    ),
    "InverseGamma": (
        lambda rng: (_log_uniform(rng, 0.4, 1e5), _log_uniform(rng, 1e-6, 1e6)),
        lambda a, scale: stats.invgamma(a, 0, scale),
    ),
    "Cauchy": (_location_scale, stats.cauchy),
    "StudentT": (lambda rng: (_log_uniform(rng, 0.4, 1e6), *_location_scale(rng)), stats.t),
    "Gamma": (
        lambda rng: (_log_uniform(rng, 0.01, 1e5), _log_uniform(rng, 1e-6, 1e6)),
        lambda a, rate: stats.gamma(a, 0, 1 / rate),
    ),
    "Beta": (lambda rng: (_log_uniform(rng, 0.01, 1e5), _log_uniform(rng, 0.01, 1e5)), stats.beta),
    "TruncatedNormal": (_truncated, TruncatedReference),
}


def cases(names, slow):
    """Test cases, of which those that take long to compile are left to the slow suite."""
    import pytest  # the checklist for devices reads this file without it

    return [pytest.param(name, marks=[pytest.mark.slow] * (name in slow)) for name in names]


def pair(name, seed=0):
    """A distribution with `CASES` coordinates, and SciPy's with the same parameters."""
    make, reference = FAMILIES[name]
    parameters = [np.float32(x).astype(float) for x in make(np.random.default_rng(seed))]
    return getattr(dist, name)(*parameters), reference(*parameters)
