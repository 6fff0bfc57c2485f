"""The default sampler beside NUTS and ChEES, in effective draws a second with warm-up included."""

import functools

import arviz
import jax
import numpy as np

from benchmarks import nutpie_peer, posteriors, samplers
from benchmarks.timing import compare, geometric_mean, print_table, timed
from jaxmc import mcmc

SEEDS = 5
BRIEF = 3  # seconds


def columns(draws):
    return posteriors.columns(jax.tree.map(lambda x: np.asarray(x, float), draws))


def lowest_ess(draws):
    return min(
        float(min(arviz.ess(x, method="bulk"), arviz.ess(x, method="tail", prob=(0.05, 0.95))))
        for x in columns(draws).values()
    )


def accuracy(run, reference):
    """Over the seeds: the worst error in combined standard errors, R-hat, and the runs not ok."""
    errors, rhats, flagged = [], [], 0
    for seed in range(SEEDS):
        draws, _, chains = run(jax.random.key(seed))
        flagged += int(~chains.ok)
        for name, x in columns(draws).items():
            mean, stderr = reference[name]
            errors.append(abs(x.mean() - mean) / np.hypot(stderr, arviz.mcse(x)))
            rhats.append(arviz.rhat(x))
    return [float(np.max(errors)), f"{float(np.max(rhats)):.4f}", flagged]


def nuts_peers(posterior, options):
    """Vmapped chains wait for the longest trajectory, and on a CPU that seldom pays."""
    peers = {
        metric: samplers.blackjax_nuts(posterior, False, metric) for metric in samplers.METRICS
    }
    if options.quick:
        return peers
    vmapped = {
        f"{x}, vmapped": samplers.blackjax_nuts(posterior, True, x) for x in samplers.METRICS
    }
    return peers | vmapped | {"NumPyro": samplers.numpyro_nuts(posterior, False)}


def rate_of(run):
    """Effective draws a second, and the seconds of compilation."""
    key = jax.random.key(0)
    compiling, program = timed(lambda: run.lower(key).compile())
    seconds, (draws, *_) = timed(lambda: program(key))
    if seconds < BRIEF:  # a program's first run has a fixed cost, which would show
        seconds = np.median([timed(lambda: program(key))[0] for _ in range(3)])
    return float(np.nan_to_num(lowest_ess(draws) / seconds)), compiling


def nutpie_rate(posterior):
    runs = (nutpie_peer.sample(posterior, low_rank) for low_rank in (False, True))
    best = max(np.nan_to_num(lowest_ess(draws)) / gradients for draws, gradients in runs)
    return float(best / nutpie_peer.gradient_seconds(posterior))


def speed(name, ours, posterior, options):
    """A row of the table."""
    rate, compiling = rate_of(ours)
    peers = {label: rate_of(run) for label, run in nuts_peers(posterior, options).items()}
    best, charged = max(peers, key=peers.get), nutpie_rate(posterior)
    chees = "-" if options.quick else rate_of(samplers.blackjax_chees(posterior))[0]
    ratios = rate / peers[best][0], rate / charged
    return [
        name,
        rate,
        best,
        *ratios,
        rate / peers["diagonal"][0],
        chees,
        compiling,
        peers[best][1],
    ]


SPEED = ["target", "ESS/s", "best NUTS", "× that", "× nutpie", "× diagonal NUTS", "ChEES ESS/s"]
SPEED += ["compiling, s", "that NUTS compiling, s"]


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
    chosen = functools.partial(posteriors.chosen, options=options)
    speeds, accuracies = [], []
    if options.posteriordb is None:
        print("Pass --posteriordb FOLDER to run the eight posteriors of posteriordb.\n")
    for name in chosen(posteriors.POSTERIORDB if options.posteriordb else []):
        with jax.enable_x64(posteriors.needs_float64(name)):
            posterior, reference = posteriors.load(options.posteriordb, name)
            ours, short = samplers.jaxmc_default(posterior), name.split("-")[0]
            speeds.append(speed(short, ours, posterior, options))
            accuracies.append([short, *accuracy(ours, reference)])
            jax.clear_caches()
    if speeds:
        print_table(["target", "worst error / stderr", "worst R-hat", "flagged of 5"], accuracies)
        print_table(SPEED, speeds)
        print(f"Geometric mean over the best NUTS: {geometric_mean([x[3] for x in speeds]):.3g}")
        print(f"Median over nutpie: {np.median([x[4] for x in speeds]):.3g}\n")
    if large := {name: posteriors.LARGE[name]() for name in chosen(posteriors.LARGE)}:
        rows = [speed(name, samplers.jaxmc_default(p), p, options) for name, p in large.items()]
        print_table(SPEED, rows)
    if chosen(["scaling"]):
        scaling()
