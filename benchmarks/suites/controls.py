"""What Stein controls gain on posterior means, in mean squared error times run time."""

import arviz
import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks import posteriors, samplers
from benchmarks.suites.posteriors import columns
from benchmarks.timing import geometric_mean, print_table, timed
from jaxmc import mcmc

KEYS = 20
LONG = 20_000  # draws of each chain behind a reference, in float64


def means(posterior, seed, **options):
    log_density, init, constraints, report = posterior
    key = jax.random.key(seed)
    estimate = mcmc.expectation(key, report, log_density, init, constraints=constraints, **options)
    return np.float64([ravel_pytree(x)[0] for x in (estimate.value, estimate.stderr)])


def nuts_cost(posterior, metric):
    """ArviZ's squared error of each mean, times the seconds of the run."""
    key = jax.random.key(0)
    program = samplers.blackjax_nuts(posterior, False, metric).lower(key).compile()
    seconds, (draws, *_) = min((timed(lambda: program(key)) for _ in range(2)), key=lambda x: x[0])
    return seconds * np.array([arviz.mcse(x) for x in columns(draws).values()]) ** 2


def measure(posterior, reference, options):
    runs = [
        [timed(lambda s=seed, c=c: means(posterior, s, control_variates=c)) for c in ("auto", None)]
        for seed in range(KEYS)
    ]
    seconds = np.median([[x[0] for x in pair] for pair in runs], 0)
    values, bars = np.transpose([[x[1] for x in pair] for pair in runs], (2, 0, 1, 3))
    errors = values - reference[0]
    ours, plain = seconds[:, None] * np.mean(errors**2, 0)
    covered = np.abs(errors[:, 0]) < 1.96 * np.hypot(bars[:, 0], reference[1])
    row = [np.median(plain / ours), seconds[0] / seconds[1], 100 * covered.mean()]
    if not options.quick:
        row.append(np.nanmin([np.median(nuts_cost(posterior, x) / ours) for x in samplers.METRICS]))
    return list(map(float, row))


def run(options):
    if options.posteriordb is None:
        print("Pass --posteriordb FOLDER to run this suite.\n")
        return
    rows = []
    for name in posteriors.chosen(posteriors.POSTERIORDB, options):
        with jax.enable_x64(True):
            reference = means(posteriors.load(options.posteriordb, name)[0], KEYS, num_draws=LONG)
        with jax.enable_x64(jax.config.jax_enable_x64 or posteriors.needs_float64(name)):
            posterior = posteriors.load(options.posteriordb, name)[0]
            rows.append([name.split("-")[0], *measure(posterior, reference, options)])
    header = ["posterior", "× no controls", "time over theirs", "coverage, %", "× the best NUTS"]
    print_table(header[: len(rows[0])], rows)
    print(f"Geometric mean over no controls: {geometric_mean([row[1] for row in rows]):.3g}\n")
