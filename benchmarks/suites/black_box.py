"""NumPy posteriors, one point at a time, beside emcee with its default move.

jaxmc starts from zeros. From there some of emcee's walkers are stranded, so it gets a head start:
its walkers are draws from the posterior.
"""

import functools

import arviz
import jax
import numpy as np

import jaxmc
from benchmarks import posteriors
from benchmarks.timing import Spread, print_table, timed
from jaxmc import mcmc

CHAINS, WARMUP, DRAWS, SEEDS = 32, 1000, 4000, 3


def regression(features, y, prior_scale):
    """Of the coefficients, and then the log of the noise."""

    def log_density(x):
        residuals, sigma = y - features @ x[:-1], np.exp(x[-1])
        prior = -x[:-1] @ x[:-1] / prior_scale**2 / 2 - np.log1p((sigma / 2.5) ** 2)
        return prior - residuals @ residuals / sigma**2 / 2 - (len(y) - 1) * x[-1]

    return log_density, features.shape[1] + 1


def kidiq(data):
    features = np.stack([np.ones_like(data["mom_iq"]), data["mom_iq"]], axis=1)
    return regression(features, data["kid_score"], np.inf)


def ark(data):
    y = data["y"]
    features = np.stack([np.ones(len(y) - 5)] + [y[5 - k : -k] for k in range(1, 6)], axis=1)
    return regression(features, y[5:], 10)


def eight_schools(data):
    def log_density(x):
        z, mu, tau = x[:8], x[8], np.exp(x[9])
        residuals = (data["y"] - mu - tau * z) / data["sigma"]
        return x[9] - np.log1p((tau / 5) ** 2) - (z @ z + (mu / 5) ** 2 + residuals @ residuals) / 2

    return log_density, 10


MODELS = {
    "kidiq-kidscore_momiq": kidiq,
    "arK-arK": ark,
    "eight_schools-eight_schools_noncentered": eight_schools,
}


def ours(log_density, start, seed):
    box, options = jaxmc.black_box(log_density), {"num_warmup": WARMUP, "num_draws": DRAWS}
    return mcmc.sample(jax.random.key(seed), box, np.zeros_like(start[0]), **options).draws


def theirs(log_density, start, seed):
    import emcee

    np.random.seed(seed)
    sampler = emcee.EnsembleSampler(*start.shape, log_density)
    sampler.run_mcmc(start, WARMUP + DRAWS)
    return sampler.get_chain(discard=WARMUP).swapaxes(0, 1)


def measure(sampler, log_density, start, seed):
    """The lowest bulk ESS for each evaluation, and each second."""
    seconds, draws = timed(lambda: sampler(log_density, start, seed))
    ess = min(arviz.ess(np.asarray(draws)[..., i]) for i in range(start.shape[1]))
    return ess / (CHAINS * (WARMUP + DRAWS)), ess / seconds


def run(options):
    if options.posteriordb is None:
        print("Pass --posteriordb FOLDER to run this suite.\n")
        return
    rows = []
    for name in posteriors.chosen(MODELS, options):
        log_density, dim = MODELS[name](posteriors.read_data(options.posteriordb, name))
        with np.errstate(all="ignore"):
            first, draws = timed(functools.partial(ours, log_density, np.zeros((1, dim)), SEEDS))
            model = log_density, np.float64(draws[:, -1])
            runs = [[measure(x, *model, seed) for x in (ours, theirs)] for seed in range(SEEDS)]
        own = np.median(runs, 0)[0]
        compiling = first - own[0] * CHAINS * (WARMUP + DRAWS) / own[1]
        each, rate = (Spread(x) for x in np.transpose([np.divide(*pair) for pair in runs]))
        rows.append([name.split("-")[0], own[0], each, own[1], rate, compiling])
    print_table(
        ["posterior", "ESS an evaluation", "× emcee's", "ESS/s", "× emcee's ESS/s", "compile s"],
        rows,
    )
