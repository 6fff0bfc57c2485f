"""Writes the samples of results that hold a proposal, events and modes.

python -m tests.ecosystem.format_2_fitted tests/ecosystem/format_2_fitted.tar.xz
"""

import sys

import jax
import jax.numpy as jnp

from jaxmc import checkpoint, importance
from jaxmc.distributions._checks.tails import RareLastBit, RareLastClass
from tests.ecosystem import released


def results():
    key = jax.random.key(0)
    area = importance.integrate(key, jnp.sin, 0.0, jnp.pi, num_samples=4096)
    return {
        "area": area,
        "events": importance.events(key, jnp.sin, area.proposal, num_samples=200),
        "modes": importance.Modes(jnp.array([1.0, -1.0]), jnp.array([0.75, 0.25]), jnp.zeros(2)),
        "choices": [RareLastBit(0.1), RareLastClass([0.9, 0.1])],
    }


if __name__ == "__main__":
    released.pack(lambda folder: checkpoint.save(folder / "fitted", results()), sys.argv[1])
