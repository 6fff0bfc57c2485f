"""Generates gradient problems with exact slopes from seeds, and judges `jaxmc.gradient` on them.

    problem      what all problems share
    functions    steps, kinks and roots in a function of draws from `p`, under each method
    simulators   functions that draw from their key, in loops and branches
    report       the problem of a seed, the runs and the targets

A structure is a class, and its numbers are traced, so it compiles once for all of its seeds. To
add one, subclass `Problem` and name it in `report.STRUCTURES`.
"""
