"""Steps, kinks and roots in a function of draws from `p`, under each method."""

import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

import jaxmc
from calibration.generated.parts import Array, log_uniform, sign, sometimes
from calibration.gradients.problem import Problem, normal_density, panel
from jaxmc import distributions as dist
from jaxmc import importance


class Smooth(Problem):
    frequency: float
    curvature: float

    @staticmethod
    def draw(rng, loc, scale):
        at = loc + scale * rng.normal()
        return {"at": at, "frequency": log_uniform(rng, 0.3, 3), "curvature": rng.normal()}

    def p(self, t):
        return dist.Normal(t, self.scale)

    def f(self, x, t):
        z = self.standard(x)
        return jnp.cos(self.frequency * z) + self.curvature * z**2

    def exact(self, t):
        u, k = self.standard(t), self.frequency
        return np.cos(k * u) * np.exp(-k * k / 2) + self.curvature * (u * u + 1)


class Call(Problem):
    """A kink, in the volatility."""

    strike: float

    @staticmethod
    def draw(rng, loc, scale):
        at = log_uniform(rng, 0.02, 0.8)
        return {"at": at, "strike": scale * np.exp(at * rng.uniform(-2, 2))}

    def p(self, t):
        return dist.LogNormal(jnp.log(self.scale) - t * t / 2, t)

    def f(self, x, t):
        return jnp.maximum(x - self.strike, 0) / self.scale

    def exact(self, t):
        d = np.log(self.scale / self.strike) / t - t / 2
        return ndtr(d + t) - self.strike / self.scale * ndtr(d)


class Threshold(Problem):
    """A step in a skewed law, whose density may have a pole at its end."""

    shape: float

    @staticmethod
    def draw(rng, loc, scale):
        shape = log_uniform(rng, 0.6, 5)
        return {"at": scale * log_uniform(rng, 0.02, 5) ** (1 / shape), "shape": shape}

    def p(self, t):
        return dist.Weibull(self.shape, self.scale)

    def f(self, x, t):
        return x > t

    def exact(self, t):
        return np.exp(-((t / self.scale) ** self.shape))


class Argmax(Problem):
    """A probit choice among three, in the utility of the first."""

    others: Array
    prizes: Array

    @staticmethod
    def draw(rng, loc, scale):
        at, *others = loc + scale * rng.uniform(-1, 1, 3)
        return {"at": at, "others": np.array(others), "prizes": rng.normal(size=3)}

    def p(self, t):
        return dist.Normal(jnp.zeros(3), self.scale)

    def f(self, x, t):
        return self.prizes[jnp.argmax(x + jnp.append(t, self.others))]

    def exact(self, t):
        means, (z, weights) = self.standard(np.append(t, self.others)), panel(-9, 9)
        beats = ndtr(z + (means[:, None] - means)[..., None])
        return self.prizes @ (beats.prod(1) / ndtr(z) * normal_density(z)) @ weights


class Searchsorted(Problem):
    """A tariff with five bands, in a shift of the demand."""

    edges: Array
    tariff: Array

    @staticmethod
    def draw(rng, loc, scale):
        edges = loc + scale * np.sort(rng.uniform(-2, 2, 4))
        return {"at": scale * rng.uniform(-1, 1), "edges": edges, "tariff": rng.normal(size=5)}

    def f(self, x, t):
        return self.tariff[jnp.searchsorted(self.edges, x + t)]

    def exact(self, t):
        return self.tariff[0] + np.diff(self.tariff) @ ndtr(-self.standard(self.edges - t))


class Digitize(Problem):
    """A tax whose rate goes by bracket, in a factor on all incomes."""

    edges: Array
    rates: Array

    @staticmethod
    def draw(rng, loc, scale):
        edges, rates = scale * np.sort(log_uniform(rng, 0.4, 3, 3)), np.sort(rng.random(4))
        return {"at": log_uniform(rng, 0.7, 1.5), "edges": edges, "rates": rates}

    def p(self, t):
        return dist.LogNormal(jnp.log(self.scale), 0.5)

    def f(self, x, t):
        return self.rates[jnp.digitize(t * x, self.edges)] * t * x / self.scale

    def exact(self, t):
        above = ndtr(np.log(t * self.scale / self.edges) / 0.5 + 0.5)
        return t * np.exp(0.125) * (self.rates[0] + np.diff(self.rates) @ above)


class Remainder(Problem):
    """The time since the last bus, in a delay."""

    period: float

    @staticmethod
    def draw(rng, loc, scale):
        period = scale * log_uniform(rng, 1, 5)
        return {"at": period * rng.random(), "period": period}

    def f(self, x, t):
        return (x + t) % self.period / self.scale

    def exact(self, t):
        k = 2 * np.pi * np.arange(1, 20) / self.period  # the sawtooth's Fourier series
        waves = np.sin(k * (self.loc + t)) * np.exp(-((k * self.scale) ** 2) / 2) / k
        return (self.period / 2 - 2 * waves.sum()) / self.scale


class Signbit(Problem):
    """A step on an oblique line, whose height varies along it."""

    tilt: float
    penalty: float

    @staticmethod
    def draw(rng, loc, scale):
        at = loc + scale * rng.uniform(-2, 2)
        return {"at": at, "tilt": rng.normal(), "penalty": rng.normal()}

    def p(self, t):
        return dist.Product((dist.Normal(self.loc, self.scale), dist.Normal(0.0, 1.0)))

    def f(self, x, t):
        is_short = jnp.signbit(x[0] - t + self.tilt * self.scale * x[1])
        return jnp.where(is_short, self.penalty, x[1])

    def exact(self, t):
        spread = np.hypot(1, self.tilt)
        u = self.standard(t) / spread
        return self.penalty * ndtr(u) + self.tilt / spread * normal_density(u)


class Floor(Problem):
    """The whole periods that a part lasts, in their length."""

    @staticmethod
    def draw(rng, loc, scale):
        return {"at": scale * log_uniform(rng, 0.05, 3)}

    def p(self, t):
        return dist.Exponential(1 / self.scale)

    def f(self, x, t):
        return jnp.floor(x / t)

    def exact(self, t):
        return 1 / (np.exp(t / self.scale) - 1)


class Wave(Problem):
    """A step times a wave."""

    frequency: float
    phase: float

    @staticmethod
    def draw(rng, loc, scale):
        at, phase = loc + scale * rng.uniform(-2, 2), rng.uniform(0, 2 * np.pi)
        return {"at": at, "frequency": log_uniform(rng, 0.5, 10), "phase": phase}

    def f(self, x, t):
        return (x > t) * jnp.cos(self.frequency * self.standard(x) + self.phase)

    def exact(self, t):
        z, weights = panel(self.standard(t), 8)
        return weights @ (np.cos(self.frequency * z + self.phase) * normal_density(z))


class NoisyCount(Problem):
    """A threshold on a count plus noise, whose density is a comb."""

    rate: float
    noise: float

    @staticmethod
    def draw(rng, loc, scale):
        rate, noise = log_uniform(rng, 1, 50), log_uniform(rng, 0.02, 1)
        count = np.round(rate + rate**0.5 * rng.uniform(-1, 1.5))
        return {"at": count + noise * rng.uniform(-2, 2), "rate": rate, "noise": noise}

    def p(self, t):
        return dist.Product((dist.Poisson(self.rate), dist.Normal(0.0, self.noise)))

    def f(self, x, t):
        return x[0] + x[1] > t

    def exact(self, t):
        counts = np.arange(200)
        return stats.poisson.pmf(counts, self.rate) @ ndtr((counts - t) / self.noise)


class NarrowComponent(Problem):
    """A threshold in or beside a narrow component of a mixture."""

    share: float
    centre: float
    width: float

    @staticmethod
    def draw(rng, loc, scale):
        centre = loc + scale * rng.uniform(-1.5, 1.5)
        width = max(scale * log_uniform(rng, 3e-3, 0.3), 1e-4 * abs(loc))  # a thousand floats
        at = centre + width * rng.uniform(-2, 2) * sometimes(rng, 0.3, 4, 1)
        return {"at": at, "share": log_uniform(rng, 0.02, 0.5), "centre": centre, "width": width}

    def p(self, t):
        parts = [dist.Normal(self.loc, self.scale), dist.Normal(self.centre, self.width)]
        return dist.Mixture(jnp.array([1 - self.share, self.share]), parts)

    def f(self, x, t):
        return x > t

    def exact(self, t):
        wide, narrow = ndtr(-self.standard(t)), ndtr((self.centre - t) / self.width)
        return (1 - self.share) * wide + self.share * narrow


class Product(Problem):
    """A threshold on a product of normals, whose density has a pole at zero."""

    @staticmethod
    def draw(rng, loc, scale):
        return {"at": scale * log_uniform(rng, 0.02, 3)}

    def p(self, t):
        return dist.Normal(jnp.zeros(2), jnp.array([self.scale, 1.0]))

    def f(self, x, t):
        return x[0] * x[1] > t

    def exact(self, t):
        logs, weights = panel(-7, 2.3)
        a = np.exp(logs)
        return 2 * weights @ (a * normal_density(a) * ndtr(-t / self.scale / a))


class Root(Problem):
    """The flow over a weir. Its pathwise derivative has no variance for a power of up to 1/2."""

    power: float

    @staticmethod
    def draw(rng, loc, scale):
        power = sometimes(rng, 0.5, rng.uniform(0.3, 1.5), 0.5)
        return {"at": loc + scale * rng.uniform(-1.5, 1.5), "power": power}

    def f(self, x, t):
        return (jnp.maximum(x - t, 0) / self.scale) ** self.power

    def exact(self, t):
        s, weights = panel(0, 1.8)  # the fourth root of the excess
        return weights @ (4 * s ** (3 + 4 * self.power) * normal_density(self.standard(t) + s**4))


class TailLoss(Problem):
    """A rare step, from a given proposal."""

    centre: float

    @staticmethod
    def draw(rng, loc, scale):
        at = loc + scale * rng.uniform(2, 5)
        return {"at": at, "centre": at + scale * rng.uniform(-0.5, 0.5), "offset": 0.0}

    def estimate(self, key, t):
        def f(x):
            return self.gain * (x > t) * self.standard(x)

        proposal = dist.Normal(self.centre, self.scale)
        return importance.expectation(key, f, self.p(t), proposal, num_samples=self.num_samples)

    def exact(self, t):
        return normal_density(self.standard(t))


class SteppedDensity(Problem):
    """An unnormalised density that steps where `f` does."""

    height: float

    @staticmethod
    def draw(rng, loc, scale):
        at = loc + scale * rng.uniform(-1.5, 1.5)
        return {"at": at, "height": sign(rng) * rng.uniform(0.3, 2)}

    def estimate(self, key, t):
        def log_density(x):
            return -(self.standard(x) ** 2) / 2 + jnp.where(x > t, self.height, 0)

        f, proposal = lambda x: self.in_units(x > t), dist.Normal(self.loc, 1.5 * self.scale)
        return importance.expectation(key, f, log_density, proposal, num_samples=self.num_samples)

    def exact(self, t):
        above = np.exp(self.height) * ndtr(-self.standard(t))
        return above / (above + ndtr(self.standard(t)))


class Failure(Problem):
    """The chance that a sum of five loads passes a capacity, in that capacity."""

    loads: Array

    num_samples = 20_000

    @staticmethod
    def draw(rng, loc, scale):
        loads = rng.random(5)
        loads *= scale / np.linalg.norm(loads)
        return {"at": loc + scale * rng.uniform(2, 5.5), "loads": loads, "offset": 0.0, "gain": 1.0}

    def estimate(self, key, t):
        g, p = lambda x: t - self.loc - self.loads @ x, dist.Normal(jnp.zeros(5), 1.0)
        return importance.probability(key, g, p, num_samples=self.num_samples)

    def exact(self, t):
        return ndtr((self.loc - t) / np.linalg.norm(self.loads))


class ValueAtRisk(Problem):
    """A quantile of a loss with an atom at zero, in the holding of one of two assets."""

    level: float
    deductible: float

    @staticmethod
    def draw(rng, loc, scale):
        at, level = rng.uniform(0.3, 2), 1 - log_uniform(rng, 0.005, 0.4)
        deductible = ndtri(level - log_uniform(rng, 0.02, 0.5)) * np.hypot(1, at)
        return {"at": at, "level": level, "deductible": deductible}

    def estimate(self, key, t):
        def loss(x):
            return self.in_units(jnp.maximum(t * x[0] + x[1] - self.deductible, 0))

        p = dist.Normal(jnp.zeros(2), 1.0)
        return jaxmc.quantile(key, loss, p, self.level, num_samples=self.num_samples)

    def exact(self, t):
        return np.sqrt(1 + t * t) * ndtri(self.level) - self.deductible
