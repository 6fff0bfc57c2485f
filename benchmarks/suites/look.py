"""What the look for a funnel costs the posteriors that need no map."""

import functools
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

from benchmarks import posteriors, samplers
from benchmarks.suites.first_answer import environment
from benchmarks.suites.posteriors import lowest_ess
from benchmarks.timing import Spread, print_table, timed

REPEATS, KEYS = 3, 3


def measure(folder, name, looks):
    """The seconds to the first answer, and the median ESS/s of the later ones."""
    run = samplers.jaxmc_default(posteriors.load(folder, name)[0])
    first, *later = (
        timed(functools.partial(run, jax.random.key(seed), reparameterize=looks))
        for seed in range(1 + KEYS)
    )
    return first[0], np.median([lowest_ess(draws) / seconds for seconds, (draws, _) in later])


def in_a_fresh_process(*arguments):
    command = [sys.executable, "-m", __name__, *map(str, arguments)]
    done = subprocess.run(command, env=environment(), check=True, capture_output=True)
    return np.array(done.stdout.split(), float)


def run(options):
    if options.posteriordb is None:
        print("Pass --posteriordb FOLDER to run this suite.\n")
        return
    rows = []
    for name in posteriors.chosen(posteriors.POSTERIORDB, options):
        figures = functools.partial(in_a_fresh_process, options.posteriordb, name)
        ratios = [figures(True) / figures(False) for _ in range(REPEATS)]
        rows.append([name.split("-")[0], *map(Spread, np.transpose(ratios))])
    print_table(["posterior", "first answer, over that without", "ESS/s, over that without"], rows)


if __name__ == "__main__":
    folder, name, looks = sys.argv[1:]
    jax.config.update("jax_enable_x64", posteriors.needs_float64(name))
    print(*measure(Path(folder), name, looks == "True"))
