"""Hierarchical models as they are written, beside their rewrite by hand and beside NUTS."""

import functools

from benchmarks import hard_posteriors, posteriors, samplers
from benchmarks.suites.posteriors import measure
from benchmarks.timing import print_table


def run(options):
    if options.posteriordb is None:
        print("Pass --posteriordb FOLDER to run this suite.\n")
        return
    models, rows = hard_posteriors.rewritable(options.posteriordb), []
    for name in posteriors.chosen(models, options):
        written, rewritten = models[name](True), samplers.jaxmc_default(models[name](False))
        ours = measure(samplers.jaxmc_default(written))
        by_hand = measure(functools.partial(rewritten, reparameterize=False))
        nuts = measure(samplers.blackjax_nuts(written, vectorized=False))
        each = float(ours.per_gradient), ours.per_gradient.over(by_hand.per_gradient)
        rates = float(ours.rate), ours.rate.over(nuts.rate)
        rows.append([name, *each, *rates, ours.first, nuts.first])
    header = ["target", "ESS a gradient", "× by hand", "ESS/s", "× NUTS", "first answer, s"]
    print_table([*header, "NUTS's, s"], rows)
