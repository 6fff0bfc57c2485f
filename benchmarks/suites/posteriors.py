"""The default sampler beside NUTS and ChEES, in effective draws a second with warm-up included."""

import functools
from typing import NamedTuple

import arviz
import jax
import numpy as np

from benchmarks import nutpie_peer, posteriors, samplers
from benchmarks.timing import Headline, Spread, compare, geometric_mean, print_table, timed
from jaxmc import mcmc

KEYS = 3
HEADER = ["target", "ESS/s", "best NUTS", "× that NUTS", "× nutpie", "first answer, s"]
HEADER += ["that NUTS's, s", "× ChEES", "bare, × that NUTS"]


def columns(draws):
    return posteriors.columns(jax.tree.map(lambda x: np.asarray(x, float), draws))


def lowest_ess(draws):
    return min(
        float(min(arviz.ess(x, method="bulk"), arviz.ess(x, method="tail", prob=(0.05, 0.95))))
        for x in columns(draws).values()
    )


class Runs(NamedTuple):
    """Of one sampler, with several keys."""

    first: float  # seconds, with the compilation
    rate: Spread  # effective draws a second
    per_gradient: Spread  # of the kept draws
    cost: np.ndarray  # of each mean: ArviZ's squared error, times the seconds


def measure(run, keys=KEYS):
    first, figures, costs = timed(functools.partial(run, jax.random.key(keys)))[0], [], []
    for seed in range(keys):
        seconds, (draws, gradients) = timed(functools.partial(run, jax.random.key(seed)))
        figures.append(np.nan_to_num(lowest_ess(draws)) / np.array([seconds, float(gradients)]))
        costs.append([seconds * float(arviz.mcse(x)) ** 2 for x in columns(draws).values()])
    return Runs(first, *map(Spread, np.transpose(figures)), np.median(costs, 0))


def nuts_peers(posterior, quick):
    """Vmapped chains wait for the longest trajectory, and on a CPU that seldom pays."""
    peers = {x: samplers.blackjax_nuts(posterior, False, x) for x in samplers.METRICS}
    if not quick:
        peers |= {f"{x}, vmapped": samplers.blackjax_nuts(posterior, True, x) for x in peers}
        peers["NumPyro"] = samplers.numpyro_nuts(posterior, False)
    return {label: measure(run) for label, run in peers.items()}


@functools.cache
def nuts_on(folder, name, quick):
    """Suite `controls` reads the same runs."""
    return nuts_peers(posteriors.load(folder, name)[0], quick)


def nutpie_rate(posterior):
    runs = (nutpie_peer.sample(posterior, low_rank) for low_rank in (False, True))
    best = max(np.nan_to_num(lowest_ess(draws)) / gradients for draws, gradients in runs)
    return float(best / nutpie_peer.gradient_seconds(posterior))


def speed(posterior, peers, quick):
    """A row of the table. The rates are under `jit`, like the peers'; the first answer is bare."""
    sample = samplers.jaxmc_default(posterior)
    bare, ours = measure(sample), measure(jax.jit(sample))
    label, best = max(peers.items(), key=lambda x: x[1].rate)
    ratios = ours.rate.over(best.rate), Spread(ours.rate.figures / nutpie_rate(posterior))
    chees = "" if quick else ours.rate.over(measure(samplers.blackjax_chees(posterior)).rate)
    return [
        float(ours.rate),
        label,
        *ratios,
        bare.first,
        best.first,
        chees,
        bare.rate.over(best.rate),
    ]


def scaling():
    rows = []
    for dim in (1000, 10_000):
        scales = np.geomspace(0.1, 10, dim)
        target = posteriors.Posterior(lambda x, s=scales: -((x / s) ** 2).sum() / 2, np.zeros(dim))

        def estimate(key, target=target):
            options = {"kernel": mcmc.HMC(None, 8), "num_warmup": 100, "num_draws": 100}
            return mcmc.expectation(
                key, lambda x: x[:2], target.log_density, target.init, **options
            )

        compiled = jax.jit(estimate).lower(jax.random.key(0)).compile()
        seconds = compare(lambda run=compiled: run(jax.random.key(0)), repeats=1)[0].run
        memory = compiled.memory_analysis().temp_size_in_bytes
        rows.append([dim, 1e9 * seconds / (200 * 8 * 32 * dim), memory / (32 * dim)])
    print_table(["dimensions", "ns a coordinate and leapfrog step", "bytes a coordinate"], rows)


def run(options):
    chosen, folder, quick = (
        functools.partial(posteriors.chosen, options=options),
        options.posteriordb,
        options.quick,
    )
    rows = []
    if folder is None:
        print("Pass --posteriordb FOLDER to run the eight posteriors of posteriordb.\n")
    for name in chosen(posteriors.POSTERIORDB if folder else []):
        with jax.enable_x64(jax.config.jax_enable_x64 or posteriors.needs_float64(name)):
            row = speed(posteriors.load(folder, name)[0], nuts_on(folder, name, quick), quick)
            rows.append([name.split("-")[0], *row])
    large = {name: posteriors.LARGE[name]() for name in chosen([] if quick else posteriors.LARGE)}
    others = [[name, *speed(p, nuts_peers(p, quick), quick)] for name, p in large.items()]
    print_table(HEADER, rows + others)
    if chosen(["scaling"]):
        scaling()
    if not rows:
        return None
    nuts, nutpie, *waits = np.float64([row[3:7] for row in rows]).T
    print(f"Over the best NUTS, the geometric mean is {Spread(nuts, geometric_mean)}.")
    print(f"Over nutpie, the median is {Spread(nutpie)}.")
    return Headline("default sampler", "the best NUTS", "ESS/s", Spread(nuts), *np.median(waits, 1))
