"""Generates problems with exact answers from seeds, and judges every method on them.

A problem is a model and a function `f`. Both act on independent latent coordinates z, which a
frame hides behind units, offsets, a rotation, a hierarchy or bounds. So every exact answer is a
few integrals in one dimension.

    quadrature   those integrals, in float64
    parts        what all parts share
    shapes       the terms of a log density
    frames       the maps from x to z, and the density that they give
    inputs       the models that are distributions
    payoffs      the terms of `f`, and the functions for quantiles and events
    problems     the families, and the problem of a seed
    benign       the rule for what must not be flagged
    methods      each call, with its exact answer
    report       the runs, the table and the targets

The types of a problem's parts are static and their numbers are traced, so each family compiles once
for each method. To extend it, write a part or a method and name it in `problems.FAMILIES`.
"""
