"""Whether the default sampler is right on real posteriors, and says so, over many keys."""

import warnings

import jax
import numpy as np

from benchmarks import hard_posteriors, posteriors
from benchmarks.timing import print_table
from jaxmc import MonteCarloWarning, mcmc

KEYS = 10
MAX_ERRORS, MAX_SD_ERROR = 4, 0.25  # a run is right within these, in every mean and sd


def moments(posterior, seed, **options):
    """Each quantity's mean, standard error and standard deviation; and the chains."""
    log_density, init, constraints, report = posterior
    with warnings.catch_warnings(category=MonteCarloWarning, action="ignore"):
        key = jax.random.key(seed)
        chains = mcmc.sample(key, log_density, init, constraints=constraints, **options)
    draws = jax.tree.map(lambda x: np.asarray(x, float), jax.vmap(jax.vmap(report))(chains.draws))
    return {
        name: (x.mean(), x.mean(1).std(ddof=1) / len(x) ** 0.5, x.std())
        for name, x in posteriors.columns(draws).items()
    }, chains


def published(folder, name):
    means = posteriors.read_reference(folder, name)
    squares = posteriors.read_reference(folder, name, "mean_squared_value")
    return {
        x: (mean, error, (squares[x][0] - mean**2) ** 0.5) for x, (mean, error) in means.items()
    }


def count(posterior, reference):
    """A row of the table."""
    kinds, mapped = [], 0
    for seed in range(KEYS):
        found, chains = moments(posterior, seed)
        (mean, error, sd), exact = (
            np.array([x[k] for k in reference]).T for x in (found, reference)
        )
        is_right = np.all(np.abs(mean - exact[0]) < MAX_ERRORS * np.hypot(error, exact[1]))
        is_right &= np.all(np.abs(sd / exact[2] - 1) < MAX_SD_ERROR)
        kinds.append((bool(is_right), bool(chains.ok)))
        mapped += chains.state.tuning.map is not None
    order = (True, True), (True, False), (False, False), (False, True)
    return [*map(kinds.count, order), mapped]


def run(options):
    if (folder := options.posteriordb) is None:
        print("Pass --posteriordb FOLDER to run this suite.\n")
        return
    rewritable, others = (
        hard_posteriors.rewritable(folder),
        hard_posteriors.ODES | posteriors.POSTERIORDB,
    )
    rows = []
    for name in posteriors.chosen(rewritable | others, options):
        if name in rewritable:
            by_hand = {"num_draws": 4000, "reparameterize": False}
            posterior, reference = (
                rewritable[name](True),
                moments(rewritable[name](False), KEYS, **by_hand)[0],
            )
        else:
            posterior, reference = (
                others[name](posteriors.read_data(folder, name)),
                published(folder, name),
            )
        with jax.enable_x64(jax.config.jax_enable_x64 or posteriors.needs_float64(name)):
            rows.append([name.split("-")[0], *count(posterior, reference)])
    header = ["right, ok", "right, flagged", "wrong, flagged", "wrong, ok", "a map was compiled"]
    print_table(["posterior", *header], rows)
