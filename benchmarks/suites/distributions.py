"""Draws a second, beside JAX's and SciPy's samplers. JAX gets default keys and float32."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.stats.sampling import NumericalInversePolynomial

from benchmarks.timing import compare, print_table
from jaxmc import distributions as dist

DRAWS = 1_000_000


def _sampler(p):
    key = jax.random.key(0)
    return lambda: p.sample(key, (DRAWS,))


def _jitted(sample, *parameters):
    key, compiled = jax.random.key(0), jax.jit(sample)
    return lambda: compiled(key, *parameters)


def _normal():
    peer = _jitted(lambda key: jax.random.normal(key, (DRAWS,)))
    return _sampler(dist.Normal()), "jax.random.normal", peer, None


def _gamma(a):
    peer = _jitted(lambda key, a: jax.random.gamma(key, a, (DRAWS,)), a)
    return _sampler(dist.Gamma(a, 1.0)), "jax.random.gamma", peer, 5


def _gamma_beside_numpy(a):
    rng = np.random.default_rng(0)
    return _sampler(dist.Gamma(a, 1.0)), "NumPy", lambda: rng.standard_gamma(a, DRAWS, "f4"), None


def _poisson(rate):
    peer = _jitted(lambda key, rate: jax.random.poisson(key, rate, (DRAWS,)), rate)
    return _sampler(dist.Poisson(rate)), "jax.random.poisson", peer, 1


def _binomial(count, probs):
    peer = _jitted(lambda key, *law: jax.random.binomial(key, *law, (DRAWS,)), count, probs)
    return _sampler(dist.Binomial(count, probs)), "jax.random.binomial", peer, 1


def _categorical(classes):
    probs = jnp.asarray(np.random.default_rng(0).dirichlet(np.ones(classes)))
    peer = _jitted(lambda key, probs: jax.random.choice(key, classes, (DRAWS,), p=probs), probs)
    return _sampler(dist.Categorical(probs)), "jax.random.choice", peer, 2


def _truncated_normal(low, high):
    frozen, rng = stats.truncnorm(low, high), np.random.default_rng(0)
    ours = _sampler(dist.TruncatedNormal(0.0, 1.0, low, high))
    return ours, "scipy.stats.truncnorm", lambda: frozen.rvs(DRAWS, random_state=rng), 10


def _from_density(log_density, low, high):
    class Density:
        def pdf(self, x):
            return np.exp(log_density(np, x))

    ours = dist.FromDensity(lambda x: log_density(jnp, x), low, high)
    # At the accuracy that float32 allows, SciPy's table is smaller than with its default.
    peer = NumericalInversePolynomial(
        Density(), center=1.0, domain=(low, high), u_resolution=1e-6, random_state=0
    )
    return _sampler(ours), "NumericalInversePolynomial", lambda: peer.rvs(DRAWS), 1


CASES = {
    "Normal": _normal,
    "Gamma(0.3)": lambda: _gamma(0.3),
    "Gamma(2.5)": lambda: _gamma(2.5),
    "Gamma(2.5), NumPy": lambda: _gamma_beside_numpy(2.5),
    "Poisson(0.01)": lambda: _poisson(0.01),
    "Poisson(3)": lambda: _poisson(3.0),
    "Poisson(1e7)": lambda: _poisson(1e7),
    "Binomial(10, 0.001)": lambda: _binomial(10.0, 0.001),
    "Binomial(1e7, 0.3)": lambda: _binomial(1e7, 0.3),
    "Categorical, 1000 classes": lambda: _categorical(1000),
    "TruncatedNormal on [-1, 2]": lambda: _truncated_normal(-1.0, 2.0),
    "TruncatedNormal on [50, inf)": lambda: _truncated_normal(50.0, np.inf),
    "FromDensity, exp(-x^4)": lambda: _from_density(lambda xp, x: -(x**4), -np.inf, np.inf),
    "FromDensity, x^2 exp(-x)": lambda: _from_density(
        lambda xp, x: 2 * xp.log(x) - x, 1e-30, np.inf
    ),
}


def run(options):
    rows = []
    for name, case in CASES.items():
        if options.only in name:
            sample, peer_name, peer_sample, target = case()
            ours, peer = compare(sample, peer_sample)
            rates = [DRAWS / timing.run / 1e6 for timing in (ours, peer)]
            ratios = [peer.run.over(ours.run), target or ""]
            rows.append([name, peer_name, *rates, *ratios, ours.compile, peer.compile])
    header = ["case", "peer", "M draws/s", "peer M draws/s", "ratio", "target"]
    print_table([*header, "compile s", "peer compile s"], rows)
