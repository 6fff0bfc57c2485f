"""Work in which many threads write to a few addresses."""

from functools import partial

import jax
import numpy as np
from scipy import stats

import jaxmc
from benchmarks.checklist import models
from benchmarks.checklist.findings import estimates, mean_of, note
from benchmarks.timing import compare, digits
from jaxmc import distributions as dist
from jaxmc import mcmc, mrf


def _time(*runs):
    return compare(*(partial(jax.jit(run), jax.random.key(0)) for run in runs), repeats=2)


def quantile(size):
    draws = size.pick(2**28, 2**24, 2**20)
    options = {"f": lambda x: x, "p": dist.Normal(0.0, 1.0), "num_samples": draws}
    ours, mean = _time(
        partial(jaxmc.quantile, level=0.99, **options), partial(jaxmc.expectation, **options)
    )
    text = f"{digits(1e9 * ours.run / draws)} ns a draw, {ours.run.over(mean.run)}× a mean"
    return note(text) & estimates(ours.result, stats.norm.ppf(0.99))


def clusters(size, field):
    """In the ordered phase, where one cluster holds most sites."""
    side, chains, sweeps = size.pick(256, 64, 16), 32, 64
    model = mrf.Ising(mrf.lattice((side, side), periodic=True), 1.0, field, 1 / 0.6)

    def run(kernel, key):
        sizes = {"num_chains": chains, "num_warmup": sweeps - 1, "num_draws": 1}
        arguments = key, model.log_density, np.ones((side, side), np.int32)
        return mcmc.sample(*arguments, kernel=kernel(model), store=model.energy, **sizes).draws

    ours, gibbs = _time(partial(run, mrf.SwendsenWang), partial(run, mrf.BlockGibbs))
    each = 1e9 * ours.run / (side**2 * chains * sweeps)
    text = f"{digits(each)} ns a site and sweep, {ours.run.over(gibbs.run)}× BlockGibbs"
    return note(text) & mean_of(ours.result / side**2, models.ising_energy(0.6), "energy")


def hierarchy(size):
    rows, groups, chains = size.pick((20_000, 50, 256), (2000, 20, 32), (200, 5, 32))
    log_density, exact = models.hierarchy(rows, groups)
    options = {"num_chains": chains, "num_draws": 200}
    arguments = jax.random.key(0), lambda x: x, log_density, np.zeros(groups + 1)
    (ours,) = compare(partial(mcmc.expectation, *arguments, **options), repeats=1)
    each = 1e9 * ours.run / rows / float(ours.result.num_evaluations)
    return note(f"{digits(each)} ns a row and gradient") & estimates(ours.result, exact)


def checks(size):
    return {
        "quantile": partial(quantile, size),
        "SwendsenWang": partial(clusters, size, 0.0),
        # Too weak to move the energy, but each cluster has to sum it.
        "SwendsenWang in a field": partial(clusters, size, 1e-12),
        "hierarchical model": partial(hierarchy, size),
    }
