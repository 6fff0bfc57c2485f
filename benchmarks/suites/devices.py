"""Two CPU devices against one, and the kinds of key against each other."""

import argparse
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from benchmarks.timing import compare, print_table
from jaxmc import distributions as dist
from jaxmc import mcmc, rejection

KINDS = ["threefry2x32", "threefry4x32", "philox2x32", "philox4x32", "rbg", "unsafe_rbg"]


def cases():
    """Name: a function of a key and a mesh."""
    p, wide = dist.Normal(jnp.zeros(10), 1.0), dist.Normal(jnp.zeros(10), 1.2)
    design = np.random.default_rng(0).normal(size=(500, 10)).astype(np.float32)

    def logistic(w):
        return jax.nn.log_sigmoid(design @ w).sum() - w @ w / 2

    def product(x):
        return jnp.cos(x).prod()

    def chains(log_density, **options):
        start = jnp.zeros(10)
        return lambda key, mesh: mcmc.expectation(
            key, jnp.sum, log_density, start, mesh=mesh, **options
        )

    return {
        "expectation, 10 dimensions": lambda key, mesh: jaxmc.expectation(
            key, product, p, num_samples=2**21, mesh=mesh
        ),
        "rejection, 16% accepted": lambda key, mesh: rejection.expectation(
            key, jnp.sum, p.log_prob, wide, 1.83, num_samples=2**18, mesh=mesh
        ),
        "HMC, logistic regression, 32 chains": chains(logistic, num_draws=500),
        "random walk, normal, 1024 chains": chains(
            p.log_prob, kernel=mcmc.RandomWalk(), num_chains=1024
        ),
    }


def devices(only: str) -> None:
    key, rows = jax.random.key(0), []
    mesh = jax.make_mesh((jax.device_count(),), ("devices",))
    for name, case in cases().items():
        if only in name:
            calls = (lambda case=case, m=m: case(key, m).value for m in (None, mesh))
            one, all_ = compare(*calls, repeats=15)
            rows.append([name, float(one.run), float(all_.run), one.run.over(all_.run)])
    print_table(["case", "1 device (s)", f"{mesh.size} devices (s)", "speed-up"], rows)


def key_kinds() -> None:
    def normal(x):
        return -x * x / 2

    def walk(key):
        options = {"kernel": mcmc.RandomWalk(2.0), "num_chains": 4, "num_draws": 50_000}
        return mcmc.sample(key, normal, 0.0, **options).draws

    timings = compare(*(lambda k=k: walk(jax.random.key(0, impl=k)) for k in KINDS))
    fastest = min(timing.run for timing in timings)
    rows = [[kind, x.run, x.run / fastest] for kind, x in zip(KINDS, timings, strict=True)]
    print_table(["key", "random walk, 4 chains (s)", "time / fastest"], rows)


def run(options: argparse.Namespace) -> None:
    if options.only in "keys":
        key_kinds()
    if not any(options.only in name for name in cases()):
        return
    if jax.device_count() > 1:
        devices(options.only)
    elif jax.default_backend() == "cpu":  # the number of devices is fixed when JAX starts
        command = [sys.executable, "-m", __name__, options.only]
        env = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
        subprocess.run(command, env=env, cwd=Path(__file__).parents[2], check=True)


if __name__ == "__main__":
    devices(sys.argv[1])
