"""The default sampler beside NUTS and ChEES, in effective draws a second with warm-up included."""

import functools

import arviz
import jax
import numpy as np

from benchmarks import posteriors, samplers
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


def speed(name, ours, posterior, options):
    """A row of the table."""
    key = jax.random.key(0)
    peers = {
        f"{label}{', vmapped' * vectorized}": make(posterior, vectorized)
        for label, make in [
            ("BlackJAX", samplers.blackjax_nuts),
            ("NumPyro", samplers.numpyro_nuts),
        ]
        for vectorized in ([False] if options.quick else [False, True])
    }
    runs = {"jaxmc": ours} | peers
    if not options.quick:
        runs["ChEES"] = samplers.blackjax_chees(posterior)
    first, later = {}, {}
    for label, run in runs.items():
        compiling, program = timed(lambda run=run: run.lower(key).compile())
        later[label] = timed(lambda program=program: program(key))
        first[label] = compiling + later[label][0]
        if later[label][0] < BRIEF:  # a program's first run has a fixed cost, which would show
            later[label] = timed(lambda program=program: program(key))
    ess = {label: lowest_ess(result[0]) for label, (_, result) in later.items()}
    rate = {label: ess[label] / seconds for label, (seconds, _) in later.items()}
    best = max(peers, key=lambda label: np.nan_to_num(rate[label]))
    per_gradient = [ess[label] / float(later[label][1][1]) for label in ("jaxmc", best)]
    return [
        name,
        rate["jaxmc"] / rate[best],
        rate["jaxmc"],
        rate[best],
        best,
        rate.get("ChEES", "-"),
        *per_gradient,
        first["jaxmc"],
        min(first[label] for label in peers),
    ]


SPEED = ["target", "ratio", "jaxmc ESS/s", "NUTS", "best NUTS", "ChEES"]
SPEED += ["jaxmc ESS/gradient", "NUTS", "jaxmc first call s", "NUTS"]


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
        print(f"Geometric mean of the ratios: {geometric_mean([row[1] for row in speeds]):.3g}\n")
    if large := {name: posteriors.LARGE[name]() for name in chosen(posteriors.LARGE)}:
        rows = [speed(name, samplers.jaxmc_default(p), p, options) for name, p in large.items()]
        print_table(SPEED, rows)
    if chosen(["scaling"]):
        scaling()
