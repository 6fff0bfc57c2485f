"""Large models on simulated data, in NumPyro as its users write them, and two lattice fields.

Each model is a function of a NumPy generator and a size. It returns a NumPyro model with no
arguments, and the values that made its data.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as nd
from scipy.special import expit


def irt(rng, size=500, items=20):
    """Two parameters an item, and an ability for each of `size` persons."""
    ability, difficulty = rng.normal(size=size), rng.normal(0.3, 1.0, items)
    slope = np.exp(rng.normal(0, 0.4, items))
    answers = rng.random((size, items)) < expit(slope * (ability[:, None] - difficulty))

    def model():
        mean = numpyro.sample("mean", nd.Normal(0, 2))
        spreads = numpyro.sample("spreads", nd.HalfNormal(jnp.ones(2)))
        b = numpyro.sample("difficulty", nd.Normal(mean, spreads[0]).expand([items]))
        a = numpyro.sample("slope", nd.LogNormal(0, spreads[1]).expand([items]))
        theta = numpyro.sample("ability", nd.Normal(0, 1).expand([size]))
        numpyro.sample("answers", nd.Bernoulli(logits=a * (theta[:, None] - b)), obs=1.0 * answers)

    return model, {"ability": ability, "difficulty": difficulty, "slope": slope}


def horseshoe(rng, size=250, rows=300):
    """Ten of `size` coefficients are not zero (Carvalho, Polson and Scott 2010)."""
    x = rng.normal(size=(rows, size))
    beta = np.where(np.arange(size) < 10, rng.choice([-1, 1], size) * rng.uniform(0.2, 1, size), 0)
    y = x @ beta + rng.normal(size=rows)

    def model():
        local = numpyro.sample("local", nd.HalfCauchy(jnp.ones(size)))
        overall = numpyro.sample("overall", nd.HalfCauchy(1.0))
        unscaled = numpyro.sample("unscaled", nd.Normal(0, 1).expand([size]))
        coefficients = numpyro.deterministic("beta", overall * local * unscaled)
        noise = numpyro.sample("noise", nd.HalfNormal(2.0))
        numpyro.sample("y", nd.Normal(jnp.dot(x, coefficients), noise), obs=y)

    return model, {"beta": beta, "noise": 1.0}


def volatility(rng, size=2000):
    """The log scale of Student returns is a random walk (Hoffman and Gelman 2014)."""
    path = np.cumsum(rng.normal(0, 0.05, size))
    returns = np.exp(path) * rng.standard_t(10, size)

    def model():
        step = numpyro.sample("step", nd.Exponential(50.0))
        s = numpyro.sample("path", nd.GaussianRandomWalk(step, size))
        freedom = numpyro.sample("freedom", nd.Exponential(0.1))
        numpyro.sample("returns", nd.StudentT(freedom, 0.0, jnp.exp(s)), obs=returns)

    return model, {"path": path, "step": 0.05, "freedom": 10.0}


def local_level(rng, size=5000):
    level = np.cumsum(rng.normal(0, 0.1, size))
    y = level + rng.normal(size=size)

    def model():
        step = numpyro.sample("step", nd.HalfNormal(1.0))
        noise = numpyro.sample("noise", nd.HalfNormal(2.0))
        path = numpyro.sample("level", nd.GaussianRandomWalk(step, size))
        numpyro.sample("y", nd.Normal(path, noise), obs=y)

    return model, {"level": level, "step": 0.1, "noise": 1.0}


def regression(rng, size=1000, rows=100_000):
    """Logistic, with ten covariates and an intercept for each of `size` groups."""
    x, group = rng.normal(size=(rows, 10)), rng.integers(size, size=rows)
    beta, intercepts = rng.normal(0, 0.5, 10), rng.normal(-0.5, 0.7, size)
    y = rng.random(rows) < expit(x @ beta + intercepts[group])

    def model():
        mean = numpyro.sample("mean", nd.Normal(0, 2))
        spread = numpyro.sample("spread", nd.HalfNormal(1.0))
        a = numpyro.sample("intercepts", nd.Normal(mean, spread).expand([size]))
        b = numpyro.sample("beta", nd.Normal(0, 1).expand([10]))
        numpyro.sample("y", nd.Bernoulli(logits=jnp.dot(x, b) + a[group]), obs=1.0 * y)

    return model, {"beta": beta, "intercepts": intercepts, "spread": 0.7}


MODELS = {x.__name__: x for x in (irt, horseshoe, volatility, local_level, regression)}


def phi4(field, hopping=0.2707, coupling=0.022):
    """Near the critical point, in the lattice form of Nicoli et al. (2021)."""
    bonds = field * (jnp.roll(field, 1, 0) + jnp.roll(field, 1, 1))
    return jnp.sum(2 * hopping * bonds - (1 - 2 * coupling) * field**2 - coupling * field**4)


def xy(angles, beta=1.0):
    return beta * sum(jnp.cos(angles - jnp.roll(angles, 1, axis)).sum() for axis in (0, 1))
