"""The posterior and the evidence of a model that is written in NumPyro.

The prior is conjugate, so both have exact answers.
"""

import jax
import numpy as np
import numpyro
import numpyro.distributions as nd
from matplotlib.figure import Figure
from numpyro.infer.util import initialize_model
from scipy import stats
from scipy.special import gammaln

from jaxmc import distributions as dist
from jaxmc import importance, mcmc

COUNTS = np.array([3, 5, 2, 4])
SHAPE, RATE = 2 + COUNTS.sum(), 1 + len(COUNTS)  # of the posterior


def model():
    rate = numpyro.sample("rate", nd.Gamma(2.0, 1.0))
    numpyro.sample("counts", nd.Poisson(rate), obs=COUNTS)


def exact_answers():
    return SHAPE / RATE, gammaln(SHAPE) - SHAPE * np.log(RATE) - gammaln(COUNTS + 1).sum()


def plot(rates):
    figure, grid = Figure(figsize=(6, 3.5), layout="constrained"), np.linspace(0, 7, 200)
    axes = figure.subplots()
    axes.hist(np.ravel(rates), 60, density=True, color="lightgray", label="draws")
    axes.plot(grid, stats.gamma.pdf(grid, SHAPE, scale=1 / RATE), label="exact posterior")
    axes.set(xlabel="rate", ylabel="density")
    axes.legend()
    figure.savefig("numpyro_evidence.png")


def main(small: bool = False):
    keys = jax.random.split(jax.random.key(0), 3)
    start, potential, constrain, _ = initialize_model(keys[0], model)

    def log_joint(z):  # of the unconstrained sites, with all its constants
        return -potential(z)

    chains = mcmc.sample(keys[1], log_joint, start.z)
    mean = chains.expectation(lambda z: constrain(z)["rate"], log_joint)

    # The evidence is the mean of joint / q, for a q with heavy tails around the draws.
    q = dist.Product(
        jax.tree.map(lambda x: dist.StudentT(4.0, x.mean((0, 1)), x.std((0, 1))), chains.draws)
    )
    options = {"num_samples": 10_000 if small else 1_000_000, "log": True}
    evidence = importance.expectation(
        keys[2], lambda z: log_joint(z) - q.log_prob(z), q, q, **options
    )
    exact = exact_answers()
    print(f"mean rate: {mean}; exact: {exact[0]}")
    print(f"log evidence: {evidence}; exact: {exact[1]:.5f}")
    plot(jax.vmap(constrain)({"rate": chains.draws["rate"].ravel()})["rate"])
    return (mean, evidence), exact


if __name__ == "__main__":
    main()
