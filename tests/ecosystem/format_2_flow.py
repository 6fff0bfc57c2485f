"""Writes the sample of a proposal that holds a flow, with its density at one point.

python -m tests.ecosystem.format_2_flow tests/ecosystem/format_2_flow.tar.xz
"""

import sys

import jax
import jax.numpy as jnp

from jaxmc import checkpoint, importance
from jaxmc import distributions as dist
from tests.ecosystem import released

POINT = (1.0, 1.1)

