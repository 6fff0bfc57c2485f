"""The default sampler beside the vectorised peers, in effective draws a second.

The posteriors are linear regressions with an unknown scale. The times include the warm-up.
"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from benchmarks import posteriors, samplers
from benchmarks.checklist import models
from benchmarks.checklist.findings import FAIL, SKIPPED, Finding, agrees, goal, holds, is_ok, note
from benchmarks.timing import digits, timed
from jaxmc import diagnostics, mcmc

WARMUP = 400  # of the peers; ours takes at most as many steps
OURS = "jaxmc, jit"


class Job(NamedTuple):
    problems: int
    chains: int
    draws: int
    rows: int
    features: int

    def __str__(self):
        problems = f"{self.problems} posteriors × " * (self.problems > 1)
        return f"{problems}{self.chains} chains × {self.draws}"


# At the full size, on a CPU, and quick.
JOBS = {
    "chains": [Job(1, 64, 1000, 1000, 25), Job(1, 64, 500, 200, 10), Job(1, 16, 200, 50, 3)],
    "crowd": [Job(1, 4096, 250, 1000, 25), Job(1, 1024, 100, 50, 3), Job(1, 64, 100, 50, 3)],
    "batch": [Job(1000, 4, 250, 50, 3), Job(100, 4, 250, 50, 3), Job(10, 4, 250, 50, 3)],
}
TARGETS = {"crowd": 10, "batch": 5}
PEERS = {
    "BlackJAX NUTS": partial(samplers.blackjax_nuts, vectorized=True),
    "NumPyro NUTS": partial(samplers.numpyro_nuts, vectorized=True),
    "BlackJAX ChEES": samplers.blackjax_chees,
    "BlackJAX NUTS, dense": partial(samplers.blackjax_nuts, vectorized=True, metric="dense"),
}


def ours(job, posterior, key):
    sizes = {"num_chains": job.chains, "num_draws": job.draws}
    chains = mcmc.sample(key, *posterior[:2], constraints=posterior.constraints, **sizes)
    return chains.draws, chains.status


def theirs(peer, job, posterior, key):
    return peer(posterior, chains=job.chains, warmup=WARMUP, draws=job.draws)(key)[0], None


def _time(run, is_jitted):
    """Seconds to the first answer, then the seconds and result of a call that compiles nothing."""
    key, compiling = jax.random.key(0), 0.0
    if is_jitted:
        compiling, run = timed(lambda: jax.jit(run).lower(key).compile())
    first = timed(partial(run, key))
    is_long = is_jitted and first[0] > 15  # then what a first call pays besides does not count
    return compiling + first[0], *(first if is_long else timed(partial(run, jax.random.key(1))))


def measure(job, sampler, is_jitted=True):
    """Return its ESS a second, and a finding on its draws."""
    x, y, exact = models.linear_data(job.rows, job.features, job.problems)

    def one(key, y):
        return sampler(job, posteriors.regression(x, y, lambda _: 0.0), key)

    def batch(key):
        return jax.vmap(one, out_axes=(2, 0))(jax.random.split(key, len(y)), y)

    run = batch if job.problems > 1 else lambda key: one(key, y[0])
    first, seconds, (draws, status) = _time(run, is_jitted)
    shape = job.chains, job.draws, job.problems, -1
    draws = np.concatenate([np.reshape(draws[name], shape) for name in ("beta", "sigma")], -1)
    ess = np.minimum(diagnostics.ess_bulk(draws), diagnostics.ess_tail(draws))
    rate = float(np.nan_to_num(ess).min(-1).sum()) / seconds
    # Under flat priors, the exact means of the coefficients are those of least squares.
    beta = draws[..., :-1]
    found = agrees(beta.mean((0, 1), float), diagnostics.mcse(beta), exact)
    if status is None:  # a peer's miss is no failure of ours
        found = note(found.text + ", which is off" * (found.verdict == FAIL))
    elif job.problems == 1:
        found &= is_ok(status)
    else:
        share = np.mean(np.asarray(status) == 0)
        found &= holds(share >= 0.9, f"{share:.0%} ok")
    return rate, note(f"{digits(rate)} ESS/s; first answer {digits(first)} s") & found


def checks(size, kind):
    job, rates = size.pick(*JOBS[kind]), {}

    def row(name, *arguments):
        rates[name], found = measure(job, *arguments)
        return found

    def ratio():
        peers = {name: rate for name, rate in rates.items() if name in PEERS}
        if OURS not in rates or not peers:
            return Finding(SKIPPED, "it needs the rows of jaxmc and of a peer")
        best = max(peers, key=peers.get)
        times, target = rates[OURS] / peers[best], TARGETS.get(kind)
        text = f"{digits(times)}× {best}"
        return goal(size, times >= target, text, f"{target}×") if target else note(text)

    calls = {} if job.problems > 1 else {"jaxmc, bare": (ours, False)}
    calls[OURS] = (ours,)
    # ChEES learns from many chains. A quick run tries every peer on the crowd alone.
    peers = [x for x in PEERS if job.chains > 4 or "ChEES" not in x]
    for name in peers[:1] if size == "quick" and kind != "crowd" else peers:
        calls[name] = (partial(theirs, PEERS[name]),)
    rows = {f"{job}: {name}": partial(row, name, *call) for name, call in calls.items()}
    return rows | {f"{job}: over the best peer": ratio}
