"""The wait for a lowest ESS of 1000 on large models, compilation included, beside NumPyro's NUTS.

Each run has a fresh process. NumPyro runs one chain, and its time for the draws is scaled to that
ESS, which spares it a second compilation and any draws in excess.
"""

import json
import sys
import warnings

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import constrain_fn, initialize_model

from benchmarks.large_models import MODELS
from benchmarks.posteriors import chosen
from benchmarks.timing import in_fresh_process, print_row, print_table, timed
from jaxmc import diagnostics, mcmc

ESS = 1000
OPTIONS = {"num_chains": 8, "num_draws": 250, "target_ess": ESS, "max_draws": 2000}


def lowest_ess(draws):
    ess = diagnostics.ess_bulk(draws), diagnostics.ess_tail(draws)
    return float(min(np.min(x) for x in jax.tree.leaves(ess)))


def moments(draws):
    """The mean of each scalar, and its standard error."""
    scalars = {name: x for name, x in draws.items() if x.ndim == 2}
    return {name: [float(x.mean()), float(diagnostics.mcse(x))] for name, x in scalars.items()}


def ours(key, model):
    def sample():
        start, potential, constrain, _ = initialize_model(key, model)
        return mcmc.sample(key, lambda z: -potential(z), start.z, store=constrain, **OPTIONS)

    seconds, chains = timed(sample)
    return seconds, lowest_ess(chains.draws), bool(chains.ok), moments(chains.draws)


def nuts(key, model):
    # Left to itself, NumPyro constrains the draws with the whole likelihood of each, in 25 GB.
    constrain = jax.jit(lambda z: constrain_fn(model, (), {}, z, return_deterministic=True))
    options = {"num_warmup": 500, "num_samples": 1000, "progress_bar": False}
    run = MCMC(NUTS(model), postprocess_fn=constrain, **options)

    def sample():
        run.run(key, extra_fields=("num_steps",))
        return run.get_samples(group_by_chain=True)

    seconds, draws = timed(sample)
    ess, extra, state = lowest_ess(draws), run.get_extra_fields(), run.last_state
    # The cost of a leapfrog step, from a few more draws with no compilation.
    step = jax.jit(lambda x: jax.lax.scan(lambda x, _: advance(run, x), x, length=50)[1])
    program = step.lower(state).compile()
    more, counts = timed(lambda: program(state))
    drawing = more / float(counts.sum()) * float(extra["num_steps"].sum())
    return seconds + drawing * (ESS / ess - 1), ess, int(extra["diverging"].sum()), moments(draws)


def advance(run, state):
    state = run.sampler.sample(state, (), {})
    return state, state.num_steps


def run(options):
    header = ["model", "seconds", "lowest ESS", "ok", "NUTS's seconds", "over NUTS"]
    print_table([*header, "NUTS's ESS of 1000 draws", "its divergences", "errors apart"], [])
    for name in chosen(MODELS, options):
        own, peer = (in_fresh_process(__name__, name, x) for x in ("ours", "nuts"))
        pairs = np.array([[own[3][x], peer[3][x]] for x in own[3]])
        apart = np.abs(pairs[:, 0, 0] - pairs[:, 1, 0]) / np.hypot(*pairs[..., 1].T)
        print_row([name, *own[:3], peer[0], own[0] / peer[0], *peer[1:3], float(apart.max())])


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the table has the verdict
    model = MODELS[sys.argv[1]](np.random.default_rng(0))[0]
    print(json.dumps(globals()[sys.argv[2]](jax.random.key(0), model)))
