"""Hierarchical models as they are written, beside their rewrite by hand and beside NUTS."""

import jax

from benchmarks import hard_posteriors, posteriors, samplers
from benchmarks.suites.posteriors import lowest_ess, rate_of
from benchmarks.timing import print_table, timed
from jaxmc import mcmc


def ours(posterior, **options):
    """The lowest ESS a gradient of the kept draws, ESS/s with the warm-up, and the first wait."""
    log_density, init, constraints, report = posterior

    def call():
        return mcmc.sample(jax.random.key(0), log_density, init, constraints=constraints, **options)

    first, (seconds, chains) = timed(call)[0], timed(call)
    ess = lowest_ess(jax.vmap(jax.vmap(report))(chains.draws))
    return ess / float(chains.info["num_steps"].sum()), ess / seconds, first


def run(options):
    if options.posteriordb is None:
        print("Pass --posteriordb FOLDER to run this suite.\n")
        return
    models, rows = hard_posteriors.rewritable(options.posteriordb), []
    for name in posteriors.chosen(models, options):
        written = models[name](True)
        (each, rate, first), by_hand = (
            ours(written),
            ours(models[name](False), reparameterize=False)[0],
        )
        nuts = rate_of(samplers.blackjax_nuts(written, vectorized=False))[0]
        rows.append([name, each, each / by_hand, rate, rate / nuts, first])
    print_table(
        ["target", "ESS a gradient", "× by hand", "ESS/s", "× NUTS", "first answer, s"], rows
    )
