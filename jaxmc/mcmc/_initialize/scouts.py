"""Scouts: every other chain starts with angles anywhere on their circles.

Only so do chains meet the other wells and winding numbers of a stiff model.
"""

import functools

import jax
import numpy as np
from jax import Array

from jaxmc._core.runtime.compile import phase
from jaxmc._core.trees import PyTree
from jaxmc.constraints._transform import Transform
from jaxmc.mcmc._initialize.search import MAX_ATTEMPTS
from jaxmc.mcmc._kernel import count_chains
from jaxmc.mcmc._noise import numbered_key


def mark_scouts(transform: Transform, position: PyTree) -> np.ndarray:
    return (np.arange(count_chains(position)) % 2 == 1) & transform.has_free_angles


@functools.partial(phase, is_brief=True)
def scatter(words: Array, transform: Transform, position: PyTree) -> PyTree:
    """Some scouts move all angles. Others move so few that their wells may still hold mass."""
    scouts = mark_scouts(transform, position)
    size = sum(x.size for x in jax.tree.leaves(position)) // len(scouts)
    shares = scouts * 0.25 ** (np.arange(len(scouts)) // 2 % ((size.bit_length() + 1) // 2))
    keys = jax.random.split(numbered_key(words, MAX_ATTEMPTS + 1), len(scouts))
    return jax.vmap(transform.scatter_angles, (0, -1, 0), -1)(keys, position, shares)
