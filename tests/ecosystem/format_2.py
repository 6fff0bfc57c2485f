"""The calls behind `format_2.tar.xz`, which holds every class that the format names.

The archive is never written again, and these calls must stay as they are. It was made by

    python -m tests.ecosystem.format_2 format_2.tar.xz

A class that is added to the format gets its sample in another archive, `format_2_*.tar.xz`.
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from jaxmc import annealing, checkpoint, constraints, importance, mcmc, mrf, rejection
from jaxmc import distributions as dist
from tests.ecosystem import released
from tests.ecosystem.released_0_2 import first, funnel

KEY = jax.random.key(0)


def bounded(p):
    """The angle is von Mises on (0, 2π), and the mean of x is 0.5."""
    is_inside = (p["turn"] > 0) & (p["turn"] <= 2 * np.pi)
    turn = jnp.where(is_inside, 4 * jnp.cos(p["turn"] - 3), -jnp.inf)
    return turn - 8 * (p["x"] - 0.5) ** 2 - jnp.sum((p["sorted"] - np.array([0, 3])) ** 2) / 2


def x_of(p):
    return p["x"]


def gammas(leaves):
    return released.gamma(jnp.stack(leaves))


def normal(x):
    return -(x**2) / 2


def runs():
    """The arguments of `checkpoint.expectation`, or with no `f` of `sample`, and the exact mean."""
    old = released.runs()
    sets = {
        "turn": constraints.circular,
        "x": constraints.interval(-4.0, 5.0),
        "sorted": constraints.ordered,
    }
    init = {"turn": 3.0, "x": 0.0, "sorted": jnp.array([0.0, 3.0])}
    evolution = {"kernel": mcmc.DifferentialEvolution(), "num_chains": 128, "store": x_of}
    tempering = mcmc.ParallelTempering(old["Gibbs"]["kernel"], temperatures=[1.0, 2.0])
    leaves = {"log_density": gammas, "init": 8 * (1.0,), "constraints": constraints.positive}
    cases = {
        "map": ({"log_density": funnel, "init": jnp.zeros(3), "f": first}, 0.0),
        "bounds": ({"log_density": bounded, "init": init, "constraints": sets} | evolution, 0.5),
        "tempering": (old["Gibbs"] | {"kernel": tempering}, 1.0),
        "leaves": (leaves | {"kernel": mcmc.RandomWalk(0.6)}, 2.0),
        "field": (old["BlockGibbs"], np.tanh(0.5)),
        "warm-up": (old["warm-up"], 2.0),  # stopped after 100 of its 400 steps
    }
    usual = {"key": KEY, "num_chains": 16}
    return {name: (usual | arguments, mean) for name, (arguments, mean) in cases.items()}


def distributions():
    cov = np.array([[1, 0.5], [0.5, 1]])
    families = [dist.Cauchy, dist.Gumbel, dist.Laplace, dist.LogNormal, dist.Normal, dist.Uniform]
    families += [dist.Beta, dist.Gamma, dist.InverseGamma, dist.VonMises, dist.Weibull]
    return dist.Product(
        [
            *(family(1.5, 2.0) for family in families),
            dist.Bernoulli(0.25),
            dist.Binomial(9, 0.5),
            dist.Categorical(logits=np.arange(3.0)),
            dist.Dirichlet(np.array([2.0, 3.0])),
            dist.GaussianCopula([dist.Exponential(2.0), dist.StudentT(3.0)], cov),
            dist.Mixture([0.3, 0.7], [dist.Normal(0.0, 1.0), dist.Normal(2.0, 1.0)]),
            dist.MultivariateStudentT(4.0, np.ones(2), cov),
            dist.Poisson(3.0),
            dist.Truncated(dist.Weibull(2.0), 0.5),
            dist.TruncatedNormal(0.0, 1.0, 1.0, 3.0),
        ]
    )


def objects():
    """All else that a user builds by a constructor."""
    graph = mrf.chain(3)
    names = "real", "circular", "simplex", "ordered", "cov_cholesky", "corr_cholesky"
    return {
        "kernels": [x["kernel"] for x in released.runs().values() if "kernel" in x],
        "contract": [mcmc.Clock(1, 2), mcmc.PerChain(jnp.zeros(2))],
        "constraints": [getattr(constraints, name) for name in names],
        "fields": [mrf.Potts(graph, 0.5, num_states=3).uniform, mrf.Pairwise(graph, np.eye(2))],
        "proposal": importance.Adaptive(dist.Normal(0.0, 1.0)),
        "key": dist.Key(),
        "FromCDF": dist.FromCDF(jax.nn.sigmoid),
        "FromDensity": dist.FromDensity(normal, num_cells=256),
        "FromQuantile": dist.FromQuantile(jnp.sqrt),
    }


def results():
    wide, few = dist.Normal(0.0, 2.0), {"num_samples": 64}
    return {
        "estimate": jaxmc.expectation(KEY, jnp.square, wide, num_samples=4096),
        "weighted": importance.sample(KEY, normal, wide, **few),
        "fit": importance.fit_proposal(KEY, lambda x: x > 8, wide),
        "bound": rejection.find_log_bound(KEY, normal, wide),
        "accepted": rejection.sample(KEY, normal, wide, log_bound=1.7, **few),
        "envelope": rejection.fit_proposal(KEY, normal, wide),
        "minimum": annealing.minimize(KEY, jnp.square, 1.0),
    }


def write(folder):
    p = distributions()
    x = jax.jit(lambda key: p.sample(key, (4,)))(KEY)
    checkpoint.save(folder / "distributions", (p, x, jax.jit(p.log_prob)(x)))
    checkpoint.save(folder / "objects", objects())
    found = results()
    for name, (arguments, _) in runs().items():
        if name == "warm-up":
            released.stop_in_warmup(arguments, folder / name)
        elif "f" in arguments:
            checkpoint.expectation(**arguments, directory=folder / name)
        else:
            chains = checkpoint.sample(**arguments, directory=folder / name, num_draws=8)
    checkpoint.save(folder / "results", found | {"summary": chains.summary()})


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the runs are too short for a good verdict
    released.pack(write, sys.argv[1])
