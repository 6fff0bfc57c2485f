"""The calls behind `format_1_user_states.tar.xz`: results of chains inside the user's own types.

The archive is never written again, and these calls must stay as they are. Each of its folders was
written by the release of that name:

    PYTHONPATH=<a checkout of e52c90b or 7bf1b60> python -P tests/ecosystem/user_states.py FOLDER
"""

import sys
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmc import checkpoint, constraints, mcmc
from jaxmc import distributions as dist


class State(NamedTuple):
    """It has the name of a class of jaxmc's."""

    a: Any
    b: Any


class Trainer(eqx.Module):
    estimate: Any
    states: dict
    kernel: Any
    activation: Any
    epoch: int
    name: str = eqx.field(static=True, default="first (of two)")


def log_density(p):
    """Both means are 2."""
    return jnp.log(p.a) - p.a - (p.b - p.a) ** 2 / 2


def b_of(p):
    return p.b


def b_given_a(p):
    return dist.Normal(p.a, 1.0)


def trainer(epoch):
    kernel = mcmc.Gibbs({"a": mcmc.RandomWalk(), "b": b_given_a})
    key, problem = jax.random.key(0), (log_density, State(1.0, 0.0))
    options = {"constraints": State(constraints.positive, None), "num_chains": 16}
    estimate = mcmc.expectation(key, b_of, *problem, **options)
    blocks = mcmc.sample(key, *problem, kernel=kernel, **options).state
    return Trainer(estimate, {"blocks": blocks}, kernel, jax.nn.relu, epoch)


if __name__ == "__main__":
    checkpoint.save(sys.argv[1], trainer(7))
