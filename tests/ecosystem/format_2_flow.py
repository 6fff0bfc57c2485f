"""Writes the sample of a proposal that holds a flow, with its density at some points.

python -m tests.ecosystem.format_2_flow tests/ecosystem/format_2_flow.tar.xz
"""

import sys

import jax
import jax.numpy as jnp

from jaxmc import checkpoint, importance
from jaxmc import distributions as dist
from tests.ecosystem import released


def results():
    key, p = jax.random.key(0), dist.Normal(jnp.zeros(2), 1.0)
    start = importance.Adaptive(p, family="flow")
    q = importance.fit_proposal(
        key, lambda x: jnp.exp(-9 * (x[1] - x[0] ** 2) ** 2), p, start
    ).proposal
    x = q.sample(key, 8)
    return q, x, q.log_prob(x)


if __name__ == "__main__":
    released.pack(lambda folder: checkpoint.save(folder / "flow", results()), sys.argv[1])
