"""What Stein controls gain on posterior means, in mean squared error times run time."""

import functools

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks import posteriors
from benchmarks.suites.posteriors import nuts_on
from benchmarks.timing import Headline, Spread, geometric_mean, print_table, timed
from jaxmc import mcmc

KEYS = 20
LONG = 20_000  # draws of each chain behind a reference, in float64


def means(posterior, seed, **options):
    log_density, init, constraints, report = posterior
    key = jax.random.key(seed)
    estimate = mcmc.expectation(key, report, log_density, init, constraints=constraints, **options)
    return np.float64([ravel_pytree(x)[0] for x in (estimate.value, estimate.stderr)])


def measure(posterior, reference, peers):
    calls = [functools.partial(means, posterior, control_variates=c) for c in ("auto", None)]
    runs = [[timed(functools.partial(call, seed)) for call in calls] for seed in range(KEYS)]
    seconds = np.median([[x[0] for x in pair] for pair in runs], 0)
    values, bars = np.transpose([[x[1] for x in pair] for pair in runs], (2, 0, 1, 3))
    errors = values - reference[0]
    ours, plain = seconds[:, None] * np.mean(errors**2, 0)
    covered = np.abs(errors[:, 0]) < 1.96 * np.hypot(bars[:, 0], reference[1])
    best = min(peers.values(), key=lambda x: np.nan_to_num(np.median(x.cost / ours), nan=np.inf))
    gains = Spread(plain / ours), Spread(best.cost / ours)
    return [*gains, seconds[0] / seconds[1], 100 * covered.mean(), runs[0][0][0], best.first]


def run(options):
    if (folder := options.posteriordb) is None:
        print("Pass --posteriordb FOLDER to run this suite.\n")
        return None
    rows = []
    for name in posteriors.chosen(posteriors.POSTERIORDB, options):
        with jax.enable_x64(jax.config.jax_enable_x64 or posteriors.needs_float64(name)):
            posterior, peers = (
                posteriors.load(folder, name)[0],
                nuts_on(folder, name, options.quick),
            )
            with jax.enable_x64(True):
                reference = means(posteriors.load(folder, name)[0], KEYS, num_draws=LONG)
            rows.append([name.split("-")[0], *measure(posterior, reference, peers)])
    if not rows:
        return None
    header = ["posterior", "× no controls", "× the best NUTS", "time over no controls"]
    print_table([*header, "coverage, %", "first answer, s", "that NUTS's, s"], rows)
    plain, nuts, _, _, *waits = np.float64([row[1:] for row in rows]).T
    print(f"Over no controls, the geometric mean is {Spread(plain, geometric_mean)}.")
    names = "posterior means", "the best NUTS", "1 / (squared error × time)"
    return Headline(*names, Spread(nuts), *np.median(waits, 1))
