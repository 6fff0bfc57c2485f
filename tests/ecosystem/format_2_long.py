"""The call behind `format_2_long.tar.xz`: a run with a rotation, and with angles that have no ring.

The archive is never written again, and this call must stay as it is. It was made by

    python -m tests.ecosystem.format_2_long format_2_long.tar.xz
"""

import sys
import warnings

import jax.numpy as jnp
import numpy as np

from jaxmc import checkpoint, constraints
from tests.ecosystem import released
from tests.ecosystem.format_2 import KEY


def log_density(p):
    """The mean of every x is 1."""
    v, steps = p["v"], jnp.diff(p["x"], prepend=1.0)
    return jnp.cos(p["turn"]).sum() - v**2 / 4 - jnp.sum(steps**2 * jnp.exp(-v) + v) / 2


def first(p):
    return p["x"][0]


RUN = {
    "key": KEY,
    "f": first,
    "log_density": log_density,
    "init": {"turn": np.zeros(32), "v": 0.0, "x": np.zeros(16)},
    "constraints": {"turn": constraints.circular},
    "num_chains": 16,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the run is too short for a good verdict
    released.pack(
        lambda folder: checkpoint.expectation(**RUN, directory=folder / "long", num_draws=8),
        sys.argv[1],
    )
