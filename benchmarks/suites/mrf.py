"""Spin updates against THRML, scaling with the graph, and clusters at the critical point."""

import time

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.timing import Headline, compare, print_table, timed
from jaxmc import diagnostics, mcmc, mrf

CRITICAL_TEMPERATURE = 2 / np.log(1 + np.sqrt(2))


def sweeps(model, num_chains, num_sweeps):
    """A whole call of `mcmc.sample` that keeps the last state of each chain."""

    @jax.jit
    def run(key, model):
        return mcmc.sample(
            key,
            model.log_density,
            model.random_state,
            kernel=mrf.BlockGibbs(model),
            num_chains=num_chains,
            num_warmup=num_sweeps - 1,
            num_draws=1,
        ).draws[:, 0]

    model = jax.device_put(model)
    return lambda: run(jax.random.key(0), model)


def thrml_sweeps(edges, colours, couplings, field, temperature, num_chains, num_sweeps):
    """The same job in THRML, which is handed the two colour classes."""
    import thrml
    from thrml.models import IsingEBM, IsingSamplingProgram, hinton_init

    nodes = [thrml.SpinNode() for _ in colours]
    pairs = [(nodes[i], nodes[j]) for i, j in edges]
    model = IsingEBM(nodes, pairs, field, couplings, jnp.array(1 / temperature))
    blocks = [thrml.Block([nodes[i] for i in np.flatnonzero(colours == c)]) for c in (0, 1)]
    program = IsingSamplingProgram(model, blocks, [])
    schedule = thrml.SamplingSchedule(num_sweeps, 1, 1)

    @jax.jit
    @jax.vmap
    def run(key, start):
        return thrml.sample_states(key, program, schedule, start, [], [thrml.Block(nodes)])[0][0]

    start = hinton_init(jax.random.key(1), model, blocks, (num_chains,))
    keys = jax.random.split(jax.random.key(0), num_chains)
    return lambda: run(keys, start)


def updates(side=64, num_chains=64, num_sweeps=200, temperature=1 / 0.3):
    graph = mrf.lattice((side, side), periodic=True)
    couplings, field = jnp.ones(graph.num_edges), jnp.zeros(graph.num_sites)
    colours = np.indices(graph.shape).sum(0).ravel() % 2
    general = mrf.Ising(graph.edges, couplings, field, temperature)
    timings = compare(
        thrml_sweeps(graph.edges, colours, couplings, field, temperature, num_chains, num_sweeps),
        sweeps(general, num_chains, num_sweeps),
        sweeps(mrf.Ising(graph, 1.0, 0.0, temperature), num_chains, num_sweeps),
        repeats=5,
    )
    rows = []
    for name, timing in zip(["THRML", "general graph", "mrf.lattice"], timings, strict=True):
        spins = jnp.where(timing.result > 0, 1, -1).reshape(num_chains, -1)
        energy = float(jax.vmap(general.energy)(spins).mean()) / graph.num_sites
        each = timing.run / (graph.num_sites * num_chains * num_sweeps)
        rows.append([name, each * 1e9, timings[0].run.over(timing.run), timing.first, energy])
    print(f"{side} × {side} Ising lattice, {num_chains} chains; Onsager's energy is -0.7045\n")
    print_table(["sampler", "ns an update", "× THRML", "first answer, s", "energy a site"], rows)
    return Headline("Ising sweeps", "THRML", "updates/s", *rows[1][2:4], timings[0].first)


def scaling(num_chains=8):
    rng = np.random.default_rng(0)
    graphs = {
        "lattice": lambda n: mrf.lattice((round(n**0.5),) * 2, periodic=True),
        "random, with a hub": lambda n: mrf.Graph(
            np.stack(
                [np.tile(np.arange(1, n), 2), np.r_[rng.integers(np.arange(1, n)), [0] * (n - 1)]],
                1,
            )
        ),
    }
    rows = []
    for name, build in graphs.items():
        for num_sites in (10**4, 10**5, 10**6):
            start = time.perf_counter()
            graph = build(num_sites)
            seconds = time.perf_counter() - start
            (timing,) = compare(sweeps(mrf.Ising(graph, 0.3), num_chains, 20), repeats=1)
            size = sum(leaf.nbytes for leaf in jax.tree.leaves(graph))
            each = timing.run / (graph.num_edges * num_chains * 20)
            rows.append([name, graph.num_sites, seconds, size / graph.num_edges, each * 1e9])
    print(f"20 sweeps of {num_chains} chains, with the start and the checks\n")
    print_table(
        ["graph", "sites", "set-up s", "bytes an edge", "ns an edge, chain and sweep"], rows
    )


def critical(side=64, num_chains=16):
    model = mrf.Ising(mrf.lattice((side, side), periodic=True), 1.0, 0.0, CRITICAL_TEMPERATURE)
    rows = []
    # Each run is some fifty autocorrelation times long.
    for kernel, num_draws, thin in [(mrf.BlockGibbs, 500, 60), (mrf.SwendsenWang, 400, 1)]:

        @jax.jit
        def run(key, kernel=kernel, num_draws=num_draws, thin=thin):
            return mcmc.sample(
                key,
                model.log_density,
                jnp.ones((side, side), jnp.int8),
                kernel=kernel(model),
                num_chains=num_chains,
                num_warmup=num_draws * thin // 10,
                num_draws=num_draws,
                thin=thin,
            ).draws

        program = run.lower(jax.random.key(0)).compile()
        seconds, draws = timed(lambda program=program: program(jax.random.key(0)))
        order = jnp.abs(draws.mean((2, 3)))
        ess = float(diagnostics.ess_bulk(order))
        rows.append([kernel.__name__, seconds, ess, ess / seconds, float(order.mean())])
    print(f"Absolute magnetisation of {side} × {side} spins at the critical temperature\n")
    print_table(["kernel", "s", "bulk ESS", "ESS/s", "mean"], rows)


def run(options):
    results = {x: x() for x in (updates, scaling, critical) if options.only in x.__name__}
    return results.get(updates)
