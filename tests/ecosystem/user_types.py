"""The calls behind `format_1_user_types.tar.xz`: jaxmc's objects inside the user's own.

The archive is never written again, and these calls must stay as they are. It was made by

    PYTHONPATH=<a checkout of e52c90b>:. python -P tests/ecosystem/user_types.py ARCHIVE
"""

import sys
from typing import Any, NamedTuple

import jax

from jaxmc import checkpoint, mcmc
from jaxmc import distributions as dist
from tests.ecosystem.released import b_given_a, pack, pair, stop_in_warmup


class Prior(NamedTuple):
    law: Any
    weight: float


class Wrapped(mcmc.Kernel):
    def __init__(self, inner):
        self.inner = inner

    def step(self, key, target, state, tuning, clock):
        return self.inner.step(key, target, state, tuning, clock)


def prior(loc):
    return Prior(dist.Normal(loc, 2.0), loc / 4)


def run(scale=1.5):
    """The arguments of `checkpoint.sample`, for many chains. Both means are 1."""
    kernel = mcmc.Gibbs({"a": Wrapped(mcmc.RandomWalk(scale)), "b": b_given_a})
    problem = {"key": jax.random.key(0), "log_density": pair, "init": {"a": 0.0, "b": 0.0}}
    return problem | {"kernel": kernel, "num_chains": 128}


def write(folder):
    checkpoint.save(folder / "prior", prior(3.0))
    stop_in_warmup(run(), folder / "many")


if __name__ == "__main__":
    pack(write, sys.argv[1])
