"""Thousands of short chains: the gradients in sequence until the crowd has the right moments.

These are counts, and hold on any device.
"""

from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import optax
from blackjax.adaptation.laps import laps

from benchmarks import posteriors, samplers
from benchmarks.timing import geometric_mean, print_table
from jaxmc import mcmc
from jaxmc.mcmc._kernel import BLOCK
from jaxmc.mcmc._options import check_fresh
from jaxmc.mcmc._sample import run_chains
from jaxmc.mcmc._state import EVALUATIONS, Plan

CHAINS = 4096
BUDGET = 500  # gradients; a method that needs more is credited with this many
MAX_BIAS = 0.01  # squared, over the variance


class Trace(NamedTuple):
    gradients: np.ndarray  # [steps], so far
    moments: np.ndarray  # [steps, quantities], the crowd's means of their squares


def ours(key, log_density, start, squares):
    """The default sampler, from its search for a start to the end of its warm-up or the budget."""

    def advance(source, steps):
        return run_chains(Plan(source, 1, max_steps=np.int32(steps)), log_density, mcmc.HMC()).state

    # A resumed run does not shorten its warm-up, so each block is reached from the start.
    fresh = check_fresh(key, None, start, None, CHAINS, None, 1, None)
    state, gradients, moments = advance(fresh, 0), [], []
    resumptions = 0  # each evaluates the density once more
    while (step := int(state.step) + 1) <= state.num_warmup and max(gradients, default=0) < BUDGET:
        is_open = step % BLOCK == 0 and step < state.num_warmup // 2
        state = advance(fresh, step) if is_open else advance(state, 1)
        resumptions = 0 if is_open else resumptions + 1
        gradients.append(np.ceil(state.counts[EVALUATIONS] / CHAINS) - resumptions)
        moments.append(squares(state.current.position.T))
    return Trace(np.array(gradients), np.array(moments))


def starts(key, start):
    return jax.vmap(start)(jax.random.split(jax.random.fold_in(key, 1), CHAINS))


def chees(key, log_density, start, squares):
    def trace(state, info, _):
        return Trace(info.num_integration_steps.max(), squares(state.position))

    warmup = blackjax.chees_adaptation(
        log_density,
        CHAINS,
        max_leapfrog_steps=16,
        mass_matrix_estimation="diagonal",
        mass_matrix_window_fraction=0.1,
        adaptation_info_fn=trace,
    )
    steps = warmup.run(key, starts(key, start), 0.1, optax.adam(0.25), BUDGET // 5)[1]
    return Trace(np.cumsum(steps.gradients), steps.moments)


def meads(key, log_density, start, squares):
    warmup = blackjax.meads_adaptation(
        log_density, CHAINS, adaptation_info_fn=lambda state, *_: squares(state.position)
    )
    return Trace(np.arange(1, BUDGET + 1), warmup.run(key, starts(key, start), BUDGET)[1])


def late_adjusted(key, log_density, start, squares):
    dim, mesh = len(start(key)), jax.sharding.Mesh(jax.devices()[:1], ("chains",))
    options = {"observables_for_bias": lambda x: squares(x[None]), "contract": lambda x: x}
    info, cost, *_ = laps(
        log_density, start, dim, BUDGET // 2, BUDGET // 2, CHAINS, mesh, key, **options
    )
    first, second = (info[phase]["bias"] for phase in ("phase_1", "phase_2"))
    steps = np.concatenate([np.ones(len(first)), cost * info["phase_2"]["steps_per_sample"]])
    return Trace(np.cumsum(steps), np.concatenate([first, second]))


PEERS = {"ChEES": chees, "MEADS": meads, "LAPS": late_adjusted}


def measure(posterior, reference, peers):
    """The gradients that each method needs, then those of our whole warm-up, and its last bias."""
    key, (log_density, start, report) = jax.random.key(0), samplers.unconstrained(posterior)
    draws = posteriors.columns(samplers.jaxmc_default(posterior)(key)[0])
    variance = np.array([np.var(np.asarray(draws[name], float) ** 2) for name in reference])
    exact = np.array([mean for mean, _ in reference.values()])

    @jax.jit
    def squares(positions):
        named = posteriors.columns(report(positions[None]))
        return jnp.stack([jnp.mean(named[name] ** 2) for name in reference])

    def biases(method):
        gradients, moments = method(key, log_density, start, squares)
        return gradients, np.max((np.asarray(moments, float) - exact) ** 2 / variance, axis=1)

    def needed(gradients, bias):
        return int(np.min(gradients[bias < MAX_BIAS], initial=BUDGET))

    gradients, bias = biases(ours)
    others = [needed(*biases(peer)) for peer in peers.values()]
    whole = int(gradients[-1]) if gradients[-1] < BUDGET else f"over {BUDGET}"
    return [needed(gradients, bias), *others, whole, float(bias[-1])]


def run(options):
    if options.posteriordb is None:
        print("Pass --posteriordb FOLDER to run this suite.\n")
        return
    peers, rows = {} if options.quick else PEERS, []
    for name in posteriors.chosen(posteriors.POSTERIORDB, options):
        with jax.enable_x64(posteriors.needs_float64(name)):
            loaded = posteriors.load(options.posteriordb, name, "mean_squared_value")
            rows.append([name.split("-")[0], *measure(*loaded, peers)])
            jax.clear_caches()
    print_table(["posterior", "jaxmc", *peers, "jaxmc's whole warm-up", "its last bias"], rows)
    if peers:
        ratio = geometric_mean([row[1] / min(row[2:-2]) for row in rows])
        print(f"Geometric mean of jaxmc over the best peer: {ratio:.2f}\n")
